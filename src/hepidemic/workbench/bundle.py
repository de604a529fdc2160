"""A study with its model and data as one zip file, and back. A bundle that arrives is not trusted."""

import io
import json
import posixpath
import re
import stat
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xlsxwriter

from hepidemic import calendar, limits
from hepidemic.data import Reading, read
from hepidemic.errors import ComputationError, InputError, listing
from hepidemic.files.confinement import outside
from hepidemic.files.toml import read_toml
from hepidemic.library import model_names
from hepidemic.reading_options import OPTIONS
from hepidemic.workbench.editing import Keys, edited
from hepidemic.workbench.revision import STUDY, File, Revision

NOTES = ".workbench.json"  # which of the study's values were chosen for the user; `run` has no need of it
_READ_ME = """This is a hepidemic study, with its model and data.

To carry on with it, drop this zip file on the workbench (hepidemic serve).
To get its report and numbers from a terminal, unpack it and run:

    hepidemic run study.toml
"""
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def safe_name(name: str) -> str:
    """A name that is one file on every system. It is changed no more than it must be: a reader may take a year
    from it.
    """
    last = re.split(r"[\\/]", name)[-1]
    stem, suffix = posixpath.splitext("".join(c if c.isprintable() and c not in '<>:"|?*' else "_" for c in last))
    plain = (stem.encode()[:150].decode(errors="ignore") + suffix[:12]).strip(" .") or "file"
    return f"_{plain}" if _DEVICES.match(plain) else plain


def check_inside(name: str, place: str) -> None:
    """Refuse a path that leads out of the study's folder, on any system."""
    parts = re.split(r"[\\/]", name)
    if (
        not parts[0]
        or ":" in name
        or "\0" in name
        or any(_DEVICES.match(p) or re.fullmatch(r"\.[. ]+", p) for p in parts)
    ):
        raise outside(name[:200], place)


def pack(revision: Revision, line_lists: Mapping[str, Reading], scratch: Path) -> bytes:
    """`line_lists` has the reading of each series that is one. They go in as counts, so no person's row leaves."""
    contents: dict[str, Path] = {name: file.path for name, file in revision.files.items()}
    changes: dict[Keys, Any] = {}
    for number, (name, reading) in enumerate(line_lists.items(), 1):
        table, counts = revision.data[name], scratch / f"counts-of-list-{number}.xlsx"
        options = {"file": counts.name, **_write_counts(counts, reading, table)}
        changes |= {("data", name, key): options.get(key) for key in ("file", *OPTIONS)}
        contents.pop(posixpath.normpath(table["file"]), None)
        contents[counts.name] = counts
    if revision.tables.get("model") in model_names():
        changes["model",] = revision.model_path.name
        contents[revision.model_path.name] = revision.model_path
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        archive.writestr(STUDY, edited(revision.text, changes) if changes else revision.text)
        for name, path in contents.items():
            archive.write(path, name)
        archive.writestr("README.txt" if "README.txt" not in contents else "README-bundle.txt", _READ_ME)
        if revision.defaults is not None:
            archive.writestr(NOTES, json.dumps({"defaults": revision.defaults}))
    return buffer.getvalue()


def _write_counts(path: Path, reading: Reading, table: Mapping[str, Any]) -> dict[str, Any]:
    """Write a line list's series as a table, and give the options that read it back exactly."""
    by, where = table.get("by"), {key: str(label) for key, label in table.get("where", {}).items()}
    where.pop(by, None)
    rows: list[list[Any]] = [[f"{reading.period} beginning", *where, *([by] if by else []), "cases"]]
    for series in reading.series:
        labels = [*where.values(), *([series.group] if by else [])]
        days = calendar.iso_dates(series.starts)
        rows += [[day, *labels, int(n)] for day, n in zip(days, series.values, strict=True)]
    with xlsxwriter.Workbook(path, {"in_memory": True}) as book:  # unlike CSV, it keeps a label such as =1+1 as text
        sheet = book.add_worksheet("counts")
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                (sheet.write_string if isinstance(cell, str) else sheet.write_number)(i, j, cell)
    options: dict[str, Any] = {"value": "cases", "period": reading.period, "where": where, "by": by}
    options = {key: value for key, value in options.items() if value}
    back = read(path, **options).series
    if len(back) != len(reading.series) or not all(
        a.group == b.group and np.array_equal(a.starts, b.starts) and np.array_equal(a.values, b.values)
        for a, b in zip(back, reading.series, strict=False)
    ):
        hint = "Count the cases by month or year, and try again."
        raise ComputationError("the line list's counts cannot be written so that they read back the same", hint=hint)
    return options


def is_bundle(path: Path) -> bool:
    """Workbooks are zip files too, but hold no TOML."""
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith(".toml") for name in archive.namelist())
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return path.suffix.lower() == ".zip"


def unpack(path: Path, folder: Path) -> tuple[Path, dict[str, File], str | None]:
    """The bundle's study, its other files by their paths from the study, and its defaults."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = _extract(archive, folder, path.name)
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OSError):
        hint = "Download it again, or zip the study's folder without a password."
        raise InputError("this zip file is damaged or locked", place=path.name, hint=hint) from None
    tomls = [name for name in names if name.lower().endswith(".toml")]
    studies = [name for name in tomls if posixpath.basename(name) == STUDY] or [
        name for name in tomls if "model" in read_toml(folder / name)[0]
    ]
    if len(studies) != 1:
        what = f"several studies: {listing(studies)}" if studies else "no study"
        raise InputError(f"the bundle holds {what}", place=path.name, hint=f"It needs one, called {STUDY}.")
    study = folder / studies[0]
    files = {
        (folder / name).relative_to(study.parent).as_posix(): File.at(folder / name)
        for name in names
        if (folder / name).is_relative_to(study.parent)
    }
    try:
        defaults = json.loads(files[NOTES].path.read_bytes())["defaults"]
    except (KeyError, ValueError, TypeError, RecursionError):
        defaults = None
    return study, files, defaults if isinstance(defaults, str) else None


def _extract(archive: zipfile.ZipFile, folder: Path, place: str) -> list[str]:
    """Everything is checked before anything is written. `zipfile` reads no more of a member than its stated size."""
    members = [each for each in archive.infolist() if not each.is_dir() and "__MACOSX/" not in each.filename]
    limits.require(len(members), limits.BUNDLE_FILES, "files", place, "Zip just the study, its model and its data.")
    limits.require(sum(each.file_size for each in members), limits.UNPACKED_BYTES, "bytes once unpacked", place)
    for member in members:
        check_inside(member.filename, place)
        if stat.S_ISLNK(member.external_attr >> 16):
            raise InputError(f'"{member.filename}" is a link', place=place, hint="Put the file itself in the bundle.")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others unpack without a bound
            raise InputError("this kind of compression is not read", place=place, hint="Zip it with the usual method.")
    names = [posixpath.normpath(member.filename.replace("\\", "/")) for member in members]
    for member, name in zip(members, names, strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with archive.open(member) as source, (folder / name).open("xb") as target:
            while piece := source.read(1 << 20):
                target.write(piece)
    return names
