"""What the calendar does to reports: seasons, working days, moving holidays and changes of definition."""

from dataclasses import dataclass

import numpy as np

from hepidemic import calendar
from hepidemic.arrays import Array
from hepidemic.projection.forecasting.holidays import Holiday, holiday_days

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
    """`counted` says that a report adds up events over its period, so that closed days lower it."""
    ends = calendar.shift(starts, period) if ends is None else ends
    in_a_year = calendar.DAYS["year"] / calendar.days_in(period)
    harmonics = 6 if period == "day" else min(int(in_a_year / 2), 8)
    first, last = calendar.to_days(starts), calendar.to_days(ends)
    terms: list[tuple[Array, float, float]] = []
    for harmonic in range(1, harmonics * reporting.seasons + 1):
        angle = np.pi * harmonic * ((starts + ends) % 24) / 12
        terms += [(wave, 0, harmonic**-0.3) for wave in (np.cos(angle), np.sin(angle)) if np.abs(wave).max() > 1e-6]
    seasonal = len(terms)
    if counted and reporting.seasons and period in ("month", "quarter"):
        opens, closes = (days.astype(np.int64).astype("datetime64[D]") for days in (first, last))
        weekdays = np.busday_count(opens, closes)
        terms.append((np.log(weekdays / (last - first) * 7 / 5), 0.25, 0.2))
    if reporting.seasons and period == "day":
        terms += [((np.floor(first) % 7 == day) - 1 / 7, 0, 0.7) for day in range(7)]
    for holiday in reporting.holidays if in_a_year > 1 else ():
        days = holiday_days(holiday, starts[0], ends[-1])
        for begin, end in _HOLIDAY_WINDOWS:
            overlap = np.minimum(last[:, None], days + end) - np.maximum(first[:, None], days + begin)
            terms.append((np.maximum(overlap, 0).sum(axis=1) / (last - first), 0, 0.3))
    terms += [(np.clip((ends - instant) / (ends - starts), 0, 1), 0, 0.7) for instant in reporting.breaks]
    columns = np.array([column for column, _, _ in terms]).reshape(len(terms), len(starts)).T
    means, spreads = (np.array([term[i] for term in terms], float) for i in (1, 2))
    return Effects(columns, means, spreads, seasonal, len(reporting.breaks))
