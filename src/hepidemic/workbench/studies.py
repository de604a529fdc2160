"""The user's studies: each one's address, its folder, and its workspace while the server runs."""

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
from hepidemic.workbench.arrival import Arrival
from hepidemic.workbench.bundle import safe_name, without_people
from hepidemic.workbench.editing import edited
from hepidemic.workbench.revision import STUDY, Revision
from hepidemic.workbench.study_folder import StudyFolder
from hepidemic.workbench.workspace import Sliders, Workspace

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


class Workspaces:
    """Every study, each under a key that cannot be guessed.

    Studies are kept in subfolders of `home`, or nowhere if it is None. `folder` is private, and holds their revisions.
    """

    def __init__(self, folder: Path, workers: int | None, home: Path | None = None) -> None:
        self.folder, self.workers, self.home = folder, workers, home
        self.open: dict[str, Workspace] = {}
        self._lock = threading.Lock()

    def new(self, like: Workspace | None = None) -> str:
        """An empty workspace, or a copy that goes its own way from now on."""
        space = self._workspace(secrets.token_urlsafe(16))
        if like:
            with like.lock:
                like.require_sound()
                space.commit(_copied(like.revision, space))
                space.history, space.outcome, space.drafts = space.history[-1:], like.outcome, dict(like.drafts)
                space.sliders = Sliders(dict(like.sliders.values), like.sliders.years)
        self.open[space.key] = space
        return space.key

    def _workspace(self, key: str, kept: StudyFolder | None = None) -> Workspace:
        return Workspace(self.folder / secrets.token_hex(4), self, key, kept)

    def get(self, key: str) -> Workspace | None:
        """A study as its folder has it at this moment."""
        with self._lock:
            if key not in self.open and _KEY.fullmatch(key) and self.home and (name := self._addresses().get(key)):
                self.open[key] = self._workspace(key, StudyFolder(self.home / name))
        space = self.open.get(key)
        return space if space and space.refresh() else None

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
        if space := self.open.pop(key, None):
            space.cancel()
        self.release(key)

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

    def close(self) -> None:
        for space in self.open.values():
            space.cancel()
        for job in (job for space in self.open.values() for job in (space.setup, space.run) if job):
            job.thread.join(2)


def _copied(old: Revision, space: Workspace) -> Revision:
    """A folder that was filled by hand may hold a line list. Its copy has only the counts."""
    arrivals = {name: Arrival(name, file.path.read_bytes()) for name, file in old.files.items()}
    changes, kept, withheld = without_people(old, arrivals)
    for error in withheld.values():
        raise error
    with space.scratch() as folder:
        files = {**old.files, **{name: file.saved(folder) for name, file in kept.items() if name not in old.files}}
        text = edited(old.text, changes) if changes else old.text
        return space.revision.next(text=text, adding=files, defaults=old.defaults, is_set_up=old.is_set_up)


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
