"""A file as it arrived, in memory. Nothing is written to a disk before it is known what the file holds."""

import hashlib
import io
import zipfile
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from hepidemic import limits
from hepidemic.data import Reading
from hepidemic.data.interpretation import interpret
from hepidemic.data.options import ReadOptions
from hepidemic.errors import InputError
from hepidemic.files.text import decode
from hepidemic.files.toml import validate
from hepidemic.workbench.patients import Contents, contents_of
from hepidemic.workbench.revision import File

_BY_START = {
    "a PDF": (b"%PDF",),
    "a picture": (b"\x89PNG", b"\xff\xd8\xff", b"GIF87a", b"GIF89a", b"II*\0", b"MM\0*"),
    "a word processor's document": (b"{\\rtf",),
    "a compressed archive that is not a zip file": (b"Rar!\x1a", b"7z\xbc\xaf"),
    "a database": (b"SQLite format",),
}
_BY_PART = {"word/document.xml": "a Word document", "ppt/presentation.xml": "a PowerPoint presentation"}
_BY_SUFFIX = {
    "a picture": (".bmp", ".webp", ".heic", ".avif", ".svg"),
    "a word processor's document": (".doc", ".odt", ".pages"),
    "a presentation": (".ppt", ".odp"),
}


@dataclass(frozen=True, eq=False)
class Arrival:
    """A file's name and bytes."""

    name: str
    content: bytes = field(repr=False)

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    @cached_property
    def contents(self) -> Contents:
        return contents_of(self.content, self.name)

    @property
    def text(self) -> str:
        """As a study or a model."""
        limits.require(len(self.content), limits.TOML_BYTES, "bytes", self.name)
        return decode(self.content, self.name)[0]

    def read(self, *, rates: bool = False, **options: Any) -> Reading:
        return interpret(self.content, self.name, validate(ReadOptions, options, ""), None, rates=rates)

    def saved(self, folder: Path) -> File:
        """Write it into a folder of its own inside `folder`."""
        path = folder / self.sha256[:16] / Path(self.name).name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(self.content)
        return File(path, self.sha256)

    def check_kind(self) -> None:
        """Refuse a file that is plainly no table, model or study, and say what it is."""
        kinds = [kind for kind, starts in _BY_START.items() if self.content.startswith(starts)]
        with suppress(zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
            parts = zipfile.ZipFile(io.BytesIO(self.content)).namelist()
            kinds += [kind for part, kind in _BY_PART.items() if part in parts]
        kinds += [kind for kind, suffixes in _BY_SUFFIX.items() if self.name.lower().endswith(suffixes)]
        if kinds:
            hint = "Nothing was changed. Put the figures into a spreadsheet or a CSV file, and drop that."
            raise InputError(f"this is {kinds[0]}, which the workbench cannot read", place=self.name, hint=hint)
        if not self.content.strip():
            raise InputError("this file is empty", place=self.name, hint="Nothing was changed. Export it again.")
