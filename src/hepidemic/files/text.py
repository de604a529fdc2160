"""Bytes and text from a user's file."""

import codecs
from pathlib import Path

from hepidemic import limits
from hepidemic.errors import InputError, suggest

_MARKS = [
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_LEGACY = ["cp1252", "gb18030", "cp950", "cp932", "cp949", "cp1251"]


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    try:
        if path.is_dir():
            raise InputError("this is a folder, not a file", place=str(path))
        limits.require(path.stat().st_size, limit, "bytes", str(path))
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        beside = [file.name for file in path.parent.glob("*") if file.suffix == path.suffix]
        hint = suggest(path.name, beside) or "Check the path."
        raise InputError("there is no such file", place=str(path), hint=hint) from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read this file: {error}", place=str(path)) from None
    limits.require(len(content), limit, "bytes", str(path))
    return content


def decode(content: bytes, place: str) -> tuple[str, str]:
    """The text of a file, with plain line ends, and the name of its encoding."""
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeError:
        text = "\0"
    if "\0" in text.rstrip("\0") or text == "\0":
        raise InputError("this is not a text file, or it is damaged", place=place, hint="Save it again as UTF-8.")
    return text.rstrip("\0\x1a").lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), encoding


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        from charset_normalizer import from_bytes

        guess = from_bytes(content[:1_000_000].rpartition(b"\n")[0] or content, cp_isolation=_LEGACY).best()
        return guess.encoding if guess else "latin-1"
    return "utf-8"
