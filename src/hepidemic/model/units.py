"""Parameters given as a rate in another unit, or as a probability over a period."""

import re
from dataclasses import dataclass
from typing import Literal

from hepidemic.calendar import DAYS, Unit
from hepidemic.errors import InputError
from hepidemic.model.formula import Formula, named, number

TimeUnit = Literal["day", "week", "month", "year", "hour", "minute", "second", "time unit"]
"""A model's unit. The last is for an imported model that does not state its own, and has no calendar."""
CENTURY = {"day": 36525, "week": 5218, "month": 1200, "year": 100} | dict.fromkeys(
    ("hour", "minute", "second", "time unit"), 36525
)
"""A long time in each unit."""


@dataclass(frozen=True)
class Conversion:
    """How a stated value becomes a rate in the model's unit. `length` is `period` in that unit."""

    period: str
    length: float
    probability: bool

    def rate(self, name: str) -> Formula:
        """A probability p over a period is the constant rate -log(1 - p) over that period."""
        value = named(name)
        if self.probability:
            survival = Formula("+", (number(1), Formula("neg", (value,))))
            value = Formula("neg", (Formula("log", (survival,)),))
        inverse = round(1 / self.length, 12)
        if inverse.is_integer():
            return value if inverse == 1 else Formula("*", (value, number(inverse)))
        return Formula("/", (value, number(self.length)))

    def __str__(self) -> str:
        return f"probability over {self.period}" if self.probability else f"per {self.period}"


def calendar_unit(unit: TimeUnit, place: str) -> Unit:
    """A model's unit, where it must be tied to the calendar."""
    if unit != "time unit":
        return unit
    raise InputError(
        "the model does not state its unit of time",
        place=place,
        hint="Calendar times need a time_unit, such as day or year, in the study or in the model file.",
    )


def conversion(period: str, time_unit: TimeUnit, place: str, *, probability: bool) -> Conversion:
    """Read a period such as "month" or "6 months"."""
    unit = calendar_unit(time_unit, place)
    found = re.fullmatch(rf"\s*(?:(\d{{1,9}}(?:\.\d+)?)\s*|an? )?({'|'.join(DAYS)})s?\s*", period.lower())
    if not found or float(found[1] or 1) == 0:
        raise InputError(f'"{period}" is not a period', place=place, hint='Write "year", "week" or "6 months".')
    text = period.strip() if found[1] or not probability else f"1 {found[2]}"
    return Conversion(text, float(found[1] or 1) * DAYS[found[2]] / DAYS[unit], probability)
