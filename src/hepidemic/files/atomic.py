"""Files and folders that appear whole or not at all, and stay their owner's."""

import ctypes
import errno
import glob
import hashlib
import json
import os
import secrets
import shutil
import sys
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from hepidemic.errors import InputError

MANIFEST = ".hepidemic-files.json"
_IN_EVERY_REPORT = ("results.json", "report.html", "report.tex")
_SECONDS_TO_WAIT = 20  # for another run that is writing in the same place


def write_file(path: Path, content: bytes) -> None:
    """Replace one file atomically, keeping its permissions and any link to it. Raises OSError."""
    path = Path(os.path.realpath(path))
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise PermissionError(errno.EACCES, "it is write-protected, or not an ordinary file", str(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = _draft_beside(path)
    try:
        draft.write_bytes(content)
        _take_permissions(draft, path)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def check_folder(folder: Path, names: Iterable[str] = _IN_EVERY_REPORT) -> None:
    """Refuse an output folder in which the files `names` cannot be written."""
    folder = Path(os.path.realpath(folder))
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError("this is a file, not a folder", place=str(nearest), hint="Choose another --out.")
    ours = [folder / name for name in _written_before(folder)]
    for path in (nearest, *(file.parent for file in ours), *ours):
        if path.exists() and not os.access(path, os.W_OK | (os.X_OK if path.is_dir() else 0)):
            raise InputError(
                f"this {'folder' if path.is_dir() else 'file'} is write-protected",
                place=str(path),
                hint="Allow writing to it, or choose another --out.",
            )
    for path in (folder / name for name in names):
        if os.path.lexists(path) and path not in ours:
            raise InputError(
                "this file is in the way, and hepidemic did not write it",
                place=str(path),
                hint="Move it, or choose another --out.",
            )


def write_folder(folder: Path, files: Mapping[str, bytes]) -> dict[str, str]:
    """Put `files` in a folder, in place of those that an earlier call put there.

    A manifest records which files are ours, and their digests. No other file is ever removed or overwritten, and one
    of ours that was edited is kept under another name. Returns those names, each with its new one.
    """
    folder = Path(os.path.realpath(folder))
    try:
        with _one_at_a_time(folder.parent):
            check_folder(folder, files)
            for place in (folder, folder / "results"):  # what a killed run left
                for stale in place.parent.glob(f".{glob.escape(place.name[:50])}.draft-{'[0-9a-f]' * 8}"):
                    shutil.rmtree(stale, ignore_errors=True)
            if folder.exists():
                return _renew(folder, files)
            with _drafted(folder, files) as draft:
                draft.rename(folder)
            return {}
    except OSError as error:
        raise InputError(
            f"cannot write the results: {error.strerror}",
            place=str(folder),
            hint="Free some space, close any of its files that are open, or choose another --out.",
        ) from None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _draft_beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:50]}.draft-{secrets.token_hex(4)}")


def _take_permissions(new: Path, old: Path) -> None:
    """As far as this user and this file system allow."""
    with suppress(OSError):
        shutil.copymode(old, new)
        if sys.platform != "win32":
            os.chown(new, -1, old.stat().st_gid)
            os.chown(new, old.stat().st_uid, -1)


@contextmanager
def _one_at_a_time(parent: Path) -> Iterator[None]:
    """Runs that write in one place take turns, where the system can lock a folder."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            stack.callback(os.close, handle := os.open(parent, os.O_RDONLY))
            for _ in range(20 * _SECONDS_TO_WAIT):
                with suppress(BlockingIOError):
                    fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.05)
        yield


@contextmanager
def _drafted(place: Path, files: Mapping[str, bytes]) -> Iterator[Path]:
    """A hidden folder beside `place` that holds the files and their manifest, and is removed afterwards."""
    draft, digests = _draft_beside(place), {name: [_digest(files[name])] for name in sorted(files)}
    try:
        for name, content in {**files, MANIFEST: json.dumps(digests).encode()}.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(content)
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _written_before(folder: Path) -> dict[str, list[str]]:
    """Our files that are still there, each with the digests that it may have if nobody has edited it."""
    try:
        listed = json.loads((folder / MANIFEST).read_bytes())
        paths = {name: folder / name for name in listed}
        paths = {name: path for name, path in paths.items() if path.is_file() and path.resolve() == path}
        paths = {name: path for name, path in paths.items() if path.is_relative_to(folder)}
        if isinstance(listed, dict):
            return {name: list(listed[name]) for name in paths}
        # A manifest of names alone was written just after its files, so a later one has been edited.
        written = (folder / MANIFEST).stat().st_mtime_ns
        return {
            name: [_digest(path.read_bytes())] if path.stat().st_mtime_ns <= written else []
            for name, path in paths.items()
        }
    except (OSError, ValueError, TypeError):
        return {}


def _renew(folder: Path, files: Mapping[str, bytes]) -> dict[str, str]:
    """Change the files within the folder, which so keeps its identity, owner and permissions."""
    ours = _written_before(folder)
    allowed = ours | {name: [*ours.get(name, []), _digest(content)] for name, content in files.items()}
    edited = [name for name in ours if _digest((folder / name).read_bytes()) not in allowed[name]]
    renamed = {name: _name_for_edited(folder, name) for name in edited}
    alone = not edited and not Path.cwd().is_relative_to(folder) and not _holds_others(folder, ours)
    with _drafted(folder / "results", files) as draft:
        for name in ours.keys() & files.keys():
            _take_permissions(draft / name, folder / name)
        (draft / ".both").write_bytes(json.dumps(allowed).encode())
        (draft / ".both").replace(folder / MANIFEST)  # true of either run's files, should this one be killed
        moves = [(name, renamed.get(name, f"{draft.name}/.earlier-{i}")) for i, name in enumerate(ours)]
        moves += [(f"{draft.name}/{name}", name) for name in (*files, MANIFEST)]
        with ExitStack() as stack:
            _move_all(stack.enter_context(_out_of_sight(folder, draft)) if alone else folder, moves)
    for emptied in {(folder / name).parent for name in ours} - {folder}:
        with suppress(OSError):
            emptied.rmdir()
    return renamed


def _name_for_edited(folder: Path, name: str) -> str:
    path = Path(name)
    names = (path.with_stem(f"{path.stem}.edited{f'-{n}' if n > 1 else ''}") for n in count(1))
    return next(each for each in names if not os.path.lexists(folder / each)).as_posix()


def _holds_others(folder: Path, ours: Iterable[str]) -> bool:
    known = {MANIFEST, *ours, *(Path(name).parent.as_posix() for name in ours)}
    return folder.is_mount() or any(path.relative_to(folder).as_posix() not in known for path in folder.rglob("*"))


def _move_all(folder: Path, moves: Iterable[tuple[str, str]]) -> None:
    """Make every move or, after an error or Ctrl-C, none."""
    with ExitStack() as undo:
        for source, target in moves:
            (folder / target).parent.mkdir(parents=True, exist_ok=True)
            (folder / source).replace(folder / target)
            undo.callback((folder / target).replace, folder / source)
        undo.pop_all()


@contextmanager
def _out_of_sight(folder: Path, draft: Path) -> Iterator[Path]:
    """Where the folder is while a copy stands in for it, so that not even a kill shows it half changed.

    Where no copy can take its place in one step, the folder stays where it is.
    """
    aside, exchanged = _draft_beside(folder), False
    try:
        with suppress(OSError):
            aside.mkdir(mode=0o700)
            shutil.copytree(folder, aside, copy_function=os.link, ignore=lambda *_: [draft.name], dirs_exist_ok=True)
            _take_permissions(aside, folder)
            exchanged = _exchanged(aside, folder)
        yield aside if exchanged else folder
    finally:
        if exchanged and not _exchanged(aside, folder):
            raise OSError(errno.EIO, f"they are in {aside}, which could not be renamed")
        shutil.rmtree(aside, ignore_errors=True)


def _exchanged(first: Path, second: Path) -> bool:
    """Swap two folders in one step, which Linux can do on most file systems."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    here, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
    return rename is not None and rename(here, bytes(first), here, bytes(second), exchange) == 0
