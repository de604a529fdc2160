"""What the calendar does to reports: seasons, working days, moving holidays and changes of definition."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from hepidemic import calendar
from hepidemic.arrays import Array
from hepidemic.errors import InputError, suggest

Holiday = str | tuple[float, ...]
"""One of `NAMES`, or the instants at which a holiday begins."""

# A calendar of the `holidays` package that has long had each one, its name there, and the days to add.
_SOURCES = {
    "easter": ("SG", "Good Friday", 2),
    "lunar_new_year": ("CN", "Spring Festival", 0),
    "eid_al_fitr": ("SG", "Eid al-Fitr", 0),
    "eid_al_adha": ("SG", "Eid al-Adha", 0),
    "diwali": ("SG", "Diwali", 0),
}
NAMES = tuple(_SOURCES)
_YEARS = range(1950, 2101)
_LONGEST_GAP = 390  # days from one occurrence to the next


def holiday_days(holiday: Holiday, first: float, last: float, place: str = "") -> Array:
    """The days, counted from 1970, on which a holiday begins. They must reach over the span of two instants."""
    if isinstance(holiday, str) and holiday not in NAMES:
        hint = f"{suggest(holiday, NAMES)} For any other, give a list of its dates."
        raise InputError(f'unknown holiday "{holiday}"', place=place, hint=hint)
    if isinstance(holiday, str):
        years = range(max(math.floor(first / 12) - 1, _YEARS.start), min(math.floor(last / 12) + 2, _YEARS.stop))
        days = np.array([day for year in years for day in _named(holiday, year)], float)
    else:
        days = np.unique(calendar.to_days(holiday))
    begin, end = calendar.to_days([first, last])
    edges = np.r_[begin, days[(days > begin) & (days < end)], end]
    if (gaps := np.diff(edges) > _LONGEST_GAP).any():
        after, before = calendar.iso_dates(calendar.from_days(edges[gaps.argmax() :][:2]))
        raise InputError(
            f"the holiday has no date between {after} and {before}",
            place=place,
            hint="List its date in every year of the data and of the forecast.",
        )
    return days


@cache
def _named(name: str, year: int) -> tuple[float, ...]:
    import holidays

    country, title, later = _SOURCES[name]
    observed_days = holidays.country_holidays(country, years=year, language="en_US", observed=False)
    days = np.unique(calendar.to_days([calendar.of_date(date) for date in observed_days.get_named(title)]))
    return tuple((days[np.diff(days, prepend=-np.inf) > 30] + later).tolist())


_HOLIDAY_WINDOWS = ((-14, -3), (-3, 7), (7, 28))  # days from its start: the run-up, the closure and the backlog


@dataclass(frozen=True)
class Reporting:
    """What the user declares about the reports of a series. `breaks` are instants at which their level may step."""

    seasons: bool = True
    holidays: tuple[Holiday, ...] = ()
    breaks: tuple[float, ...] = ()


@dataclass(frozen=True)
class Effects:
    """Columns [period, effect] that add to the log of a report, with the normal prior of each coefficient.

    The first `seasonal` columns are waves, whose `spreads` are relative. The last `breaks` columns are steps.
    """

    columns: Array
    means: Array
    spreads: Array
    seasonal: int
    breaks: int


def effects_of(
    starts: Array, period: str, reporting: Reporting, *, counted: bool, ends: Array | None = None
) -> Effects:
    """The calendar effects of some periods. `counted` reports add up events, so that closed days lower them."""
    ends = calendar.shift(starts, period) if ends is None else ends
    in_a_year = calendar.DAYS["year"] / calendar.days_in(period)
    harmonics = 6 if period == "day" else min(int(in_a_year / 2), 8)
    first, last = calendar.to_days(starts), calendar.to_days(ends)
    terms: list[tuple[Array, float, float]] = []
    if not reporting.seasons:
        harmonics = 0
    for harmonic in range(1, harmonics + 1):
        angle = np.pi * harmonic * ((starts + ends) % 24) / 12
        terms += [(wave, 0, harmonic**-0.3) for wave in (np.cos(angle), np.sin(angle)) if np.abs(wave).max() > 1e-6]
    seasonal = len(terms)
    if counted and reporting.seasons and period in ("month", "quarter"):
        opens, closes = (days.astype(np.int64).astype("datetime64[D]") for days in (first, last))
        weekdays = np.busday_count(opens, closes)
        terms.append((np.log(weekdays / (last - first) * 7 / 5), 0.25, 0.2))
    if reporting.seasons and period == "day":
        terms += [((np.floor(first) % 7 == day) - 1 / 7, 0, 0.7) for day in range(7)]
    holidays = reporting.holidays if in_a_year > 1 else ()  # every year has each holiday once
    for holiday in holidays:
        days = holiday_days(holiday, starts[0], ends[-1])
        for begin, end in _HOLIDAY_WINDOWS:
            overlap = np.minimum(last[:, None], days + end) - np.maximum(first[:, None], days + begin)
            terms.append((np.maximum(overlap, 0).sum(axis=1) / (last - first), 0, 0.3))
    terms += [(np.clip((ends - instant) / (ends - starts), 0, 1), 0, 0.7) for instant in reporting.breaks]
    columns = np.array([column for column, _, _ in terms]).reshape(len(terms), len(starts)).T
    means, spreads = (np.array([term[i] for term in terms], float) for i in (1, 2))
    return Effects(columns, means, spreads, seasonal, len(reporting.breaks))
