"""Parameters given as a rate in another unit, or as a probability over a period."""

import re
from dataclasses import dataclass

from hepidemic.calendar import DAYS, Unit
from hepidemic.errors import InputError
from hepidemic.model.formula import Formula, named, number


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


def conversion(period: str, unit: Unit, place: str, *, probability: bool) -> Conversion:
    """Read a period such as "month" or "6 months"."""
    found = re.fullmatch(rf"\s*(?:(\d{{1,9}}(?:\.\d+)?)\s*|an? )?({'|'.join(DAYS)})s?\s*", period.lower())
    if not found or float(found[1] or 1) == 0:
        raise InputError(f'"{period}" is not a period', place=place, hint='Write "year", "week" or "6 months".')
    text = period.strip() if found[1] or not probability else f"1 {found[2]}"
    return Conversion(text, float(found[1] or 1) * DAYS[found[2]] / DAYS[unit], probability)
