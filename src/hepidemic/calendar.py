"""Calendar time, and its conversion to a model's time.

An *instant* is a number of months since the start of year 0, with days as a fraction of their own
month. Years, quarters and months then begin at whole numbers, and `2020.25` is 1 April 2020.

A *period* is named as people say it: one of `Period`, "fortnight", "half-year", "half-month", "dekad" (a month's
days 1-10, 11-20 or the rest), or any number of units, such as "4-week period". It may begin on any day.
"""

import datetime
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from hepidemic.arrays import Array
from hepidemic.errors import InputError

Unit = Literal["day", "week", "month", "year", "hour", "minute", "second"]
Period = Literal["day", "week", "month", "quarter", "year"]
When = int | float | str | datetime.date
"""A time as a study gives it: `2004`, `2020.25`, `"2020-04"` or a date."""

DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25}
DAYS |= {"hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86400}
MONTHS = {"month": 1, "quarter": 3, "year": 12}
_EPOCH = 1970 * 12
_IN_DAYS = {"day": 1, "week": 7, "fortnight": 14}
_IN_MONTHS = {**MONTHS, "half-year": 6}
MONTH_PARTS = {"half-month": (0, 15), "dekad": (0, 10, 20)}
"""The days of a month that have passed when each of its parts begins."""


def _first_day(month: Array) -> Array:
    return (month - _EPOCH).astype(np.int64).astype("datetime64[M]").astype("datetime64[D]").astype(float)


def to_days(instant: ArrayLike) -> Array:
    """Days since 1 January 1970."""
    months = np.asarray(instant, float)
    month = np.floor(months)
    first = _first_day(month)
    return np.round(first + (months - month) * (_first_day(month + 1) - first), 8)


def from_days(days: ArrayLike) -> Array:
    """The inverse of `to_days`."""
    count = np.asarray(days, float)
    month = np.floor(count).astype(np.int64).astype("datetime64[D]").astype("datetime64[M]").astype(float)
    first = _first_day(month + _EPOCH)
    return month + _EPOCH + (count - first) / (_first_day(month + _EPOCH + 1) - first)


def of_date(date: datetime.date) -> float:
    """The instant at which a day begins."""
    return float(from_days(date.toordinal() - datetime.date(1970, 1, 1).toordinal()))


def iso_dates(instants: ArrayLike) -> list[str]:
    """The day that holds each instant, as `2004-01-31`."""
    return [str(day) for day in np.floor(to_days(instants)).astype(np.int64).astype("datetime64[D]")]


def period_of(count: int, unit: Literal["day", "month"]) -> str:
    """The name of a period of so many days or months."""
    named, larger = (_IN_DAYS, "week") if unit == "day" else (_IN_MONTHS, "year")
    several = f"{count}-{unit} period" if count % named[larger] else f"{count // named[larger]}-{larger} period"
    return next((name for name, size in named.items() if size == count), several)


def _size(period: str, units: Mapping[str, int]) -> int:
    several = re.fullmatch(r"(\d+)-(\w+) period", period)
    return int(several[1]) * units.get(several[2], 0) if several else units.get(period, 0)


def months_in(period: str) -> int:
    """The length of a period that is made of whole months. For any other it is 0."""
    return _size(period, _IN_MONTHS)


def days_in(period: str) -> float:
    """The mean length of a period."""
    if period in MONTH_PARTS:
        return DAYS["month"] / len(MONTH_PARTS[period])
    return float(_size(period, _IN_DAYS) or months_in(period) * DAYS["month"])


def periods_a_year(period: str) -> int:
    """The nearest whole number, and at least 1."""
    return max(round(DAYS["year"] / days_in(period)), 1)


def nearest_period(days: float) -> Period:
    """The common period whose length is most like so many days."""
    periods: tuple[Period, ...] = get_args(Period)
    return min(periods, key=lambda period: abs(math.log(DAYS[period] / days)))


def day_of_month(instant: ArrayLike) -> Array:
    """The days of its month that have passed at an instant."""
    return to_days(instant) - to_days(np.floor(instant))


def label(instant: float, period: str | None = None) -> str:
    """The period that begins at an instant, as people write it. By default, the shortest exact form."""
    day = iso_dates([instant])[0]
    if period is None:
        period = "year" if instant % 12 == 0 else "month" if instant % 1 == 0 else "day"
    if period in ("day", "week"):
        return day
    if period not in _IN_MONTHS or instant % months_in(period):
        return interval_label(instant, float(shift(instant, period)))
    if period in ("quarter", "half-year"):
        return f"{day[:-6]}-{period[0].upper()}{int(instant % 12) // months_in(period) + 1}"
    return str(int(day[:-6])) if period == "year" else day[:-3]


def interval_label(start: float, end: float) -> str:
    """An interval by its first and last year, month or day. An instant is given by its day."""
    unit = "day" if start == end or start % 1 or end % 1 else "month" if start % 12 or end % 12 else "year"
    first, last = label(start, unit), label(max(float(shift(end, unit, -1)), start), unit)
    return first if first == last else f"{first} to {last}"


def shift(instant: ArrayLike, period: str, count: ArrayLike = 1) -> Array:
    """The instant a whole number of periods later. Months keep their day, and 30 June leads to 31 July."""
    if period in MONTH_PARTS:
        month, part = np.divmod(_parts(instant, period) + count, len(MONTH_PARTS[period]))
        return from_days(to_days(month) + np.take(MONTH_PARTS[period], part.astype(int)))
    if not months_in(period):
        return from_days(to_days(instant) + np.multiply(count, days_in(period)))
    month = np.floor(np.asarray(instant, float)) + np.multiply(count, months_in(period))
    if not np.mod(instant, 1).any():
        return month
    passed, last = day_of_month(instant), to_days(month + 1) - 1
    closing = (passed >= 28) & (from_days(to_days(instant) + 1) % 1 == 0)
    return from_days(np.where(closing, last, np.minimum(to_days(month) + passed, last)))


def _parts(instant: ArrayLike, period: str) -> Array:
    """How many half-months or dekads have ended by an instant."""
    cuts = MONTH_PARTS[period]
    return np.floor(instant) * len(cuts) + np.searchsorted(cuts, day_of_month(instant), "right") - 1


def periods_between(first: ArrayLike, last: ArrayLike, period: str) -> Array:
    """How many periods, whole or not, lead from one instant to another."""
    if period in MONTH_PARTS:
        past = [to_days(instant) - to_days(shift(instant, period, 0)) for instant in (first, last)]
        return _parts(last, period) - _parts(first, period) + (past[1] - past[0]) / 16
    if months_in(period):
        months = np.floor(last) - np.floor(first) + (day_of_month(last) - day_of_month(first)) / 31
        return np.round(months / months_in(period), 9)
    return np.round((to_days(last) - to_days(first)) / days_in(period), 7)


def span(when: When, place: str = "") -> tuple[float, float]:
    """The instants at which a stated time begins and ends. A fraction of a year has no length."""
    if isinstance(when, datetime.date):
        return of_date(when), float(shift(of_date(when), "day"))
    text = str(when).strip()
    if match := re.fullmatch(r"(\d{4})[-/](\d\d?)(?:[-/](\d\d?))?", text):
        year, month, day = (int(part or 1) for part in match.groups())
        try:
            date = datetime.date(year, month, day)
        except ValueError as error:
            raise InputError(f'"{text}" is not a date: {error}', place=place) from None
        return span(date) if match[3] else (of_date(date), of_date(date) + 1)
    try:
        years = float(text)
    except ValueError:
        years = math.nan
    if not 0 <= years <= 9999:
        raise InputError(
            f'"{text}" is not a calendar time',
            place=place,
            hint='Write 2004, 2020.25, "2020-04" or 2020-04-01.',
        )
    months = round(years * 12, 9)
    return months, months + (12 if years.is_integer() else 0)


@dataclass(frozen=True)
class Clock:
    """Model time: `t` units since the instant `start`.

    With unit `year` each month lasts 1/12, unless `even_days` is set. That is for periods counted in
    days, where a week in February must not last longer than a week in March.
    """

    start: float
    unit: Unit
    even_days: bool = False

    def time(self, instant: ArrayLike) -> Array:
        """The model time of an instant."""
        return (self._count(np.asarray(instant, float)) - self._count(np.array(self.start))) / self._per_unit

    def instant(self, time: float) -> float:
        """The instant of a model time."""
        count = float(self._count(np.array(self.start))) + time * self._per_unit
        if self.unit not in MONTHS:
            return float(from_days(count))
        if self.unit == "year" and self.even_days:
            january = 12 * math.floor(count / 12)
            return float(from_days(np.interp(count, [january, january + 12], to_days([january, january + 12]))))
        return round(count, 9)

    def years(self, start: float, end: float) -> range:
        """The calendar years that overlap the interval between two instants."""
        return range(math.floor(start / 12), math.ceil(end / 12))

    @property
    def _per_unit(self) -> float:
        return MONTHS.get(self.unit, DAYS[self.unit])

    def _count(self, instant: Array) -> Array:
        """Days for the short units, and months for the long ones."""
        if self.unit not in MONTHS:
            return to_days(instant)
        if self.unit == "year" and self.even_days:
            january = 12 * np.floor(instant / 12)
            return january + 12 * (to_days(instant) - to_days(january)) / (to_days(january + 12) - to_days(january))
        return instant
