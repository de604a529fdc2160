"""What a user can say about a file. None of it is needed unless the file leaves a doubt."""

import re
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Annotated, Any, Literal, TypedDict

from pydantic import AfterValidator, BeforeValidator, Field

from hepidemic.calendar import Period
from hepidemic.data.series import Kind
from hepidemic.files.toml import Table


def _as_text(entry: Any) -> Any:
    return str(entry) if isinstance(entry, Integral) and not isinstance(entry, bool) else entry


def _as_int(entry: Any) -> Any:
    return int(entry) if isinstance(entry, Integral) and not isinstance(entry, bool) else entry


def _as_dict(entry: Any) -> Any:
    return dict(entry) if isinstance(entry, Mapping) else entry


Label = Annotated[str, BeforeValidator(_as_text)]
"""A header or a cell. One such as 2019 may be given as a number."""
Empty = Literal["zero", "missing"]
Decimal = Literal["point", "comma"]
Dates = Literal["day-first", "month-first", "year-first"]
Weeks = Literal["iso", "mmwr"]
MONTH_NAMES = "january february march april may june july august september october november december".split()
YEARS = [f"{side}-{month}" for side in ("from", "to") for month in MONTH_NAMES]


def _known_years(entry: str) -> str:
    if entry.lower() not in YEARS:
        raise ValueError('write the month in which a year begins or ends, such as "from-april" or "to-june"')
    return entry.lower()


class ReadOptions(Table):
    """The options of `read`, which are keys of a study's [data.NAME] too."""

    time: Label | None = None
    """The column of times."""
    value: Label | None = None
    """The series wanted. "total" is the file's total, or else the sum of its series."""
    where: Annotated[dict[str, Label], BeforeValidator(_as_dict)] = Field(default_factory=dict)
    """Keep only the rows with these labels."""
    by: Label | None = None
    """Give one series for each label in this column."""
    kind: Kind = "incidence"
    period: Period | None = None
    """Pick this kind of period from a file that mixes them, or add shorter periods up to it."""
    sheet: Label | None = None
    """The name or number of one sheet or table."""
    year: Annotated[int, BeforeValidator(_as_int)] | None = None
    """The year of a file that does not give it."""
    empty: Empty | None = None
    """What an empty cell, a dash or an absent row means."""
    decimal: Decimal | None = None
    dates: Dates | None = None
    weeks: Weeks | None = None
    years: Annotated[str, AfterValidator(_known_years)] | None = None
    """Financial years: with "from-april" 2019 begins in April 2019, and with "to-june" it ends in June 2019."""
    encoding: str | None = None


class ReadArguments(TypedDict, total=False):
    """The same names for type checkers, which cannot take keyword arguments from a class."""

    time: str | None
    value: str | None
    where: Mapping[str, str]
    by: str | None
    kind: Kind
    period: Period | None
    sheet: str | None
    year: int | None
    empty: Empty | None
    decimal: Decimal | None
    dates: Dates | None
    weeks: Weeks | None
    years: str | None
    encoding: str | None


OPTIONS = tuple(ReadOptions.model_fields)
_CHOICES = "|".join(
    [r"\w+-first|zero|missing|point|comma|iso|mmwr|cumulative|prevalence|day|week|month|quarter|year", *YEARS]
)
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
