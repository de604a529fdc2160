"""What a user can say about a file. None of it is needed unless the file leaves a doubt."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypedDict

from hepidemic.calendar import Period
from hepidemic.data.series import Kind

Empty = Literal["zero", "missing"]
Decimal = Literal["point", "comma"]
Dates = Literal["day-first", "month-first"]
Weeks = Literal["iso", "mmwr"]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    time: str | None = None
    """The column of times."""
    value: str | None = None
    """The series wanted. "total" is the file's total, or else the sum of its series."""
    where: Mapping[str, str] = field(default_factory=dict)
    """Keep only the rows with these labels."""
    by: str | None = None
    """Give one series for each label in this column."""
    kind: Kind = "incidence"
    period: Period | None = None
    """Pick this kind of period from a file that mixes them, or add shorter periods up to it."""
    sheet: str | None = None
    """The name or number of one sheet or table."""
    year: int | None = None
    """The year of a file that does not give it."""
    empty: Empty | None = None
    """What an empty cell, a dash or an absent row means."""
    decimal: Decimal | None = None
    dates: Dates | None = None
    weeks: Weeks | None = None
    encoding: str | None = None


class ReadArguments(TypedDict, total=False):
    """The same, as keyword arguments."""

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
    encoding: str | None
