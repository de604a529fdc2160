"""Bytes and text from a user's file."""

from pathlib import Path

from charset_normalizer import from_bytes

from hepidemic import limits
from hepidemic.errors import InputError, suggest
from hepidemic.files.confinement import check_readable

# A table has few words to judge by, so each rare encoding that is offered makes the common ones be mistaken more.
_ENCODINGS = [
    *("utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"),
    *("cp1252", "cp1251", "gb18030", "cp950", "cp932", "cp949"),
]


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    check_readable(path)
    try:
        if path.is_dir():
            raise InputError("this is a folder, not a file", place=str(path))
        limits.require(path.stat().st_size, limit, "bytes", str(path))
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        beside = [file.name for file in path.parent.glob("*") if file.is_file() and path.suffix in ("", file.suffix)]
        hint = suggest(path.name, beside) or "Check the path."
        raise InputError("there is no such file", place=str(path), hint=hint) from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read this file: {error}", place=str(path)) from None
    limits.require(len(content), limit, "bytes", str(path))
    return content


def decode(content: bytes, place: str, encoding: str | None = None) -> tuple[str, str]:
    """The text of a file, with plain line ends, and the name of its encoding."""
    if not encoding:
        # A table is mostly digits and marks, which the library would take for noise below a threshold of 1.
        found = from_bytes(content, steps=1, chunk_size=512, threshold=1, cp_isolation=_ENCODINGS).best()
        if found is None:
            raise InputError("this is not text, or it is damaged", place=place, hint="Save it again as UTF-8.")
        encoding = found.encoding.replace("_", "-")
    try:
        text = content.decode(encoding).rstrip("\0\x1a")
    except LookupError:
        raise InputError(
            f'unknown encoding "{encoding}"', place=place, hint="Try utf-8, latin-1, gbk, big5, cp932 or cp949."
        ) from None
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(
            f"this is not text in {encoding}, or it is damaged", place=place, hint="Save it again as UTF-8."
        )
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), encoding
