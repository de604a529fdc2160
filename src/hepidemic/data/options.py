"""The reading options as a checked table, and their spelling in messages."""

import re
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, create_model

from hepidemic.files.toml import TomlTable
from hepidemic.reading_options import OPTIONS, TYPES, YEARS


def _as_text(entry: Any) -> Any:
    return str(entry) if isinstance(entry, Integral) and not isinstance(entry, bool) else entry


def _as_int(entry: Any) -> Any:
    return int(entry) if isinstance(entry, Integral) and not isinstance(entry, bool) else entry


def _as_dict(entry: Any) -> Any:
    return dict(entry) if isinstance(entry, Mapping) else entry


Label = Annotated[str, BeforeValidator(_as_text)]
"""A header or a cell. One such as 2019 may be given as a number."""


def _known_years(entry: str) -> str:
    if entry.lower() not in YEARS:
        raise ValueError('write the month in which a year begins or ends, such as "from-april" or "to-june"')
    return entry.lower()


_CHECKED: dict[str, Any] = {  # the options that need more than a check of their type
    "where": (Annotated[dict[str, Label], BeforeValidator(_as_dict)], Field(default_factory=dict)),
    "year": (Annotated[int, BeforeValidator(_as_int)] | None, None),
    "years": (Annotated[str, AfterValidator(_known_years)] | None, None),
}

if TYPE_CHECKING:

    class _Fields(TomlTable):
        def __getattr__(self, name: str) -> Any: ...

else:
    _Fields = create_model(
        "_Fields",
        __base__=TomlTable,
        **{
            name: _CHECKED.get(name, (Label | None if option.is_label else TYPES[name], option.default))
            for name, option in OPTIONS.items()
        },
    )


class ReadOptions(_Fields):
    """The checked options of `read`, which are keys of a study's [data.NAME] too. See `reading_options`."""


_CHOICES = "|".join(sorted((choice for option in OPTIONS.values() for choice in option.choices), key=len, reverse=True))
_MENTION = re.compile(
    rf"(?:--|\bthe key )(?P<name>{'|'.join(OPTIONS)}|population)\b"
    rf'(?: = {{ "(?P<column>[^"]*)" = "(?P<label>[^"]*)" }}|(?: =)? "(?P<text>[^"]*)"| (?P<choice>{_CHOICES})\b)?'
)


def respelt(message: str, spell: Callable[[str, str], str]) -> str:
    """A message with each option that it mentions written as `spell(name, value)`.

    The reader's messages are written for the command line, and a study and the workbench have other words.
    """

    def one(match: re.Match[str]) -> str:
        pair = match["column"] and f"{match['column']}={match['label']}"
        return spell(match["name"], pair or match["text"] or match["choice"] or "")

    return _MENTION.sub(one, message)


def mentioned(message: str) -> set[str]:
    """The options that a message points to."""
    return {match["name"] for match in _MENTION.finditer(message)}


def as_key(name: str, value: str) -> str:
    """An option as a study spells it."""
    if name == "where" and value:
        column, _, label = value.partition("=")
        return f'the key where = {{ "{column}" = "{label}" }}'
    return f'the key {name} = "{value}"' if value else f"the key {name}"
