"""The user's studies: each one's address and its folder."""

import re
import secrets
import threading
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path

from hepidemic.errors import HepidemicError
from hepidemic.files.toml import parse_toml, validate
from hepidemic.study.schema import StudyFile
from hepidemic.workbench.bundle import safe_name
from hepidemic.workbench.revision import STUDY, Revision
from hepidemic.workbench.study_folder import StudyFolder

_ADDRESSES = ".addresses"  # a file for each key, which holds the name of that study's folder
_KEY = re.compile(r"[\w-]{22}", re.ASCII)


@dataclass(frozen=True)
class Listed:
    """A study on the first page. Its folder's name stands in for a title, and `step` is where it opens."""

    key: str
    title: str
    folder: str
    changed: datetime
    step: str
    is_broken: bool


class Studies:
    """The subfolders of `home`, each under a key that cannot be guessed. With no `home`, nothing is kept."""

    def __init__(self, home: Path | None) -> None:
        self.home = home
        self._lock = threading.Lock()

    def folder_for(self, key: str, revision: Revision) -> StudyFolder | None:
        """A new folder, named for what the study holds at first. The name stays, as scripts may come to use it."""
        if not self.home:
            return None
        names = [revision.tables.get("title"), *(Path(name).stem for name in reversed(revision.inputs))]
        words = re.sub(r"[\W_]+", "-", next(filter(None, names), "").lower())
        stem = safe_name(words[:40].strip("-") or "study")
        with self._lock:
            for number in count(1):
                path = self.home / (stem if number == 1 else f"{stem}-{number}")
                with suppress(FileExistsError):
                    path.mkdir(parents=True)
                    break
            for earlier, name in self._addresses().items():
                if name == path.name:  # of a folder that was removed by hand
                    self.forget(earlier)
            self._record(key, path)
        return StudyFolder(path)

    def forget(self, key: str) -> None:
        """A study's address leads nowhere from now on."""
        self.release(key)

    def folder_of(self, key: str) -> StudyFolder | None:
        """The folder that an address leads to."""
        if self.home and _KEY.fullmatch(key) and (name := self._addresses().get(key)):
            return StudyFolder(self.home / name)
        return None

    def release(self, key: str) -> None:
        """A study has no folder from now on."""
        if self.home:
            (self.home / _ADDRESSES / key).unlink(missing_ok=True)

    def _addresses(self) -> dict[str, str]:
        paths = sorted((self.home / _ADDRESSES).glob("*")) if self.home else []
        names = {path.name: path.read_bytes().decode(errors="surrogateescape") for path in paths if path.is_file()}
        return {key: name for key, name in names.items() if _KEY.fullmatch(key) and name == Path(name).name}

    def _record(self, key: str, folder: Path) -> str:
        (folder.parent / _ADDRESSES).mkdir(mode=0o700, exist_ok=True)
        (folder.parent / _ADDRESSES / key).write_bytes(folder.name.encode(errors="surrogateescape"))
        return key

    def listed(self) -> list[Listed]:
        """The last changed first. A folder that has not been seen before gets its address here."""
        if not self.home:
            return []
        studies = []
        with self._lock:
            keys = {name: key for key, name in self._addresses().items()}
            for path in self.home.glob(f"[!.]*/{STUDY}"):
                with suppress(OSError):  # it was removed this instant
                    key = keys.get(path.parent.name) or self._record(secrets.token_urlsafe(16), path.parent)
                    studies.append(_listed(key, path))
        return sorted(studies, key=lambda study: study.changed, reverse=True)


def _listed(key: str, path: Path) -> Listed:
    changed, tables, is_broken = datetime.fromtimestamp(path.stat().st_mtime).astimezone(), {}, False
    try:
        tables = parse_toml(StudyFolder(path.parent).text(), STUDY)
        validate(StudyFile, {"model": "not chosen yet"} | tables, STUDY)
    except HepidemicError:
        is_broken = True
    folder = path.parent.name.encode(errors="replace").decode()
    step = "model" if "model" in tables and not tables.get("data") else "data"
    return Listed(key, str(tables.get("title") or folder), folder, changed, step, is_broken)
