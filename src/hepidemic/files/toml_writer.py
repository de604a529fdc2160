"""The one writer of TOML. tomlkit spells every key and value, and keeps the comments of a file that is edited."""

from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.items import Item


def toml_item(value: Any, headings: int = 0) -> Item:
    """A value for a file. The first `headings` levels of tables get [headings], and deeper ones stay within a line."""
    if isinstance(value, Mapping):
        table = tomlkit.table(False) if headings > 0 else tomlkit.inline_table()
        for key, inner in value.items():
            table[key] = toml_item(inner, headings - 1)
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(toml_item, value))
        return array.multiline(len(value) > 1 and isinstance(value[0], Mapping))
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return tomlkit.item(int(value))
    return tomlkit.item(value)


def toml_key(*keys: str) -> str:
    """A key, or a dotted one, in quotes where it needs them."""
    return ".".join(tomlkit.key(key).as_string() for key in keys)


def toml_line(key: str, value: Any, comment: str = "", *, width: int = 0) -> str:
    """`key = value`, with the key padded to `width` and any comment in a column of its own."""
    text = f"{toml_key(key):{width}} = {toml_item(value).as_string()}"
    return f"{text:<34}  {toml_comment(comment)}" if comment else text


def toml_comment(text: str) -> str:
    """A comment on one line, without the words that hold characters which TOML forbids."""
    return f"# {' '.join(filter(str.isprintable, text.split()))}"


def toml_text(tables: Mapping[str, Any]) -> str:
    """A whole file, with no comments."""
    return tomlkit.dumps(tables)
