"""From what a table's cells say about time to periods on the calendar."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hepidemic import calendar
from hepidemic.arrays import Array
from hepidemic.calendar import Period
from hepidemic.data.columns import Column
from hepidemic.data.numbers import Mark, likely_decimal, mark_of, value_of
from hepidemic.data.options import ReadOptions
from hepidemic.data.sheet import as_text
from hepidemic.data.times import When, when_of
from hepidemic.data.words import means
from hepidemic.errors import InputError, Notice

PERIODS: tuple[Period, ...] = ("day", "week", "month", "quarter", "year")
_EXCEL_EPOCH = datetime.date(1899, 12, 30)


def are_split_years(whens: Sequence[When]) -> bool:
    """Times such as 2019/20."""
    follows = all(when.form == "year" and when.pair[0] == (when.year + 1) % 100 for when in whens)
    return follows and (len(set(whens)) > 1 or any(when.pair[0] > 12 for when in whens))


def run_over(whens: Sequence[When | None], order: Array, notices: list[Notice]) -> list[When | None]:
    """A year whose months run from April to March, or its weeks from 40 to 39, ends in the next calendar year.

    `order` lists positions in `whens` as they stand in the file.
    """
    parts: dict[int, dict[int, None]] = {}
    for when in (whens[i] for i in dict.fromkeys(order.tolist())):
        if when and not when.day and (part := when.week or when.month):
            parts.setdefault(when.year, {})[part] = None
    shortest = 2 if any(notice.code == "split_years" for notice in notices) else 4
    firsts = {
        run[0]
        for run in map(list, parts.values())
        if len(run) >= shortest and (np.diff(run) < 0).sum() == 1 and run[-1] < run[0]
    }
    if len(firsts) != 1:
        return list(whens)
    (first,), unit = firsts, "week" if any(when and when.week for when in whens) else "month"
    notices[:] = [notice for notice in notices if notice.code != "split_years"]
    message = (
        f"Each year in the file begins in {unit} {first}. It is taken to be named for the year that it begins in, "
        "and to end in the next."
    )
    notices.append(Notice("year_runs_over", message))
    return [w._replace(year=w.year + 1) if w and 0 < (w.week or w.month) < first else w for w in whens]


def settle(
    whens: Sequence[When | None], context: str, options: ReadOptions, place: str, notices: list[Notice]
) -> list[When | None]:
    """Decide, from all of a column's times together, what its pairs of numbers mean."""
    dates = [when for when in whens if when and when.form == "date"]
    pairs = [when for when in whens if when and when.form == "year"]
    day_first = _day_first(dates, options, place) if dates else True
    seasons = are_split_years(pairs)
    if seasons:
        message = (
            "Times such as 2004/05 are taken as years that begin in January of the first year. The true months "
            "are not known."
        )
        notices.append(Notice("split_years", message))
    seconds = {when.pair[0] for when in pairs if 0 < when.pair[0] <= 53}
    says_week, says_month = (means(context, unit) for unit in ("week", "month"))
    unit = "month"
    if (says_week and not says_month) or options.weeks or (not says_month and len([n for n in seconds if n > 12]) > 3):
        unit = "week"
    elif means(context, "quarter") and max(seconds, default=0) <= 4:
        unit = "quarter"

    def settled(when: When | None) -> When | None:
        if not when or when.form not in ("date", "year"):
            return when
        if when.form == "date":
            day, month = when.pair if day_first else when.pair[::-1]
            return When(when.year, 0, month or 99, 0, day or 99)
        if (
            unit == "month"
            and (when.pair[0] > 12 or (len(pairs) == 1 and When(when.year // 100 * 100 + when.pair[0] + 1) in whens))
            and when.pair[0] > when.year % 100 + 1
            and any(w and w == When(w.year) for w in whens)
        ):
            return When(form="pooled")  # 2010-15, among single years
        return When(when.year) if seasons else When(when.year).having(unit, when.pair[0] or 99)

    return list(map(settled, whens))


def _day_first(dates: Sequence[When], options: ReadOptions, place: str) -> bool:
    if options.dates:
        return options.dates == "day-first"
    first, second = (max(when.pair[i] for when in dates) > 12 for i in (0, 1))
    if first != second or all(when.pair[0] == when.pair[1] for when in dates):
        return first
    example = next(when for when in dates if when.pair[0] != when.pair[1])
    if not first and len(dates) > 2:  # no number is above 12, but only one reading may be evenly spaced
        even = []
        for day, month in ((0, 1), (1, 0)):
            days = sorted(
                {datetime.date(w.year, max(w.pair[month], 1), max(w.pair[day], 1)).toordinal() for w in dates}
            )
            even.append(max(np.diff(days)) <= 3.5 * min(np.diff(days)))
        if even[0] != even[1]:
            return bool(even[0])
    what = (
        "mix day-first and month-first"
        if first
        else f"such as {example.pair[0]:02}/{example.pair[1]:02}/{example.year} could be day-first or month-first"
    )
    hint = (
        "Correct them, so that all are one way."
        if first
        else "Say which with --dates day-first or --dates month-first."
    )
    raise InputError(f"the dates {what}", place=place, hint=hint)


def column_times(
    column: Column, options: ReadOptions, place: str, notices: list[Notice]
) -> tuple[list[When | None], Array]:
    """The time in each distinct cell of a column, and each row's position in that list."""
    codes, position = np.unique(column.codes, return_inverse=True)
    cells = [column.table.sheet.cells[code] for code in codes.tolist()]
    if column.role in ("time", "serial"):
        # A spreadsheet stores October, typed as 2004.10, as 2004.1.
        padded = any(re.fullmatch(r"\d{4}\.0[1-9]", as_text(cell)) for cell in cells)
        cells = [f"{as_text(c)}0" if padded and re.fullmatch(r"\d{4}\.[1-5]", as_text(c)) else c for c in cells]
        whens = [when_of(cell) or _serial(cell) for cell in cells]
        return settle(whens, column.header, options, f"{place}, column {column.header}", notices), position
    numbers = [value_of(cell, "point") if mark_of(cell) == Mark.NUMBER else None for cell in cells]
    unit = column.unit or "day"
    return [
        When().having(unit, int(n) or 99) if n is not None else when_of(c) for n, c in zip(numbers, cells, strict=True)
    ], position


def _serial(cell: object) -> When | None:
    """Excel counts days from the end of 1899."""
    if (
        isinstance(cell, str | float)
        and mark_of(cell) == Mark.NUMBER
        and 10_000 < (days := value_of(cell, "point")) < 80_000
    ):
        return when_of(_EXCEL_EPOCH + datetime.timedelta(int(days)))
    return None


def plain_times(column: Column) -> Array:
    """A column of numbers that count time, as if in years. NaN where a cell holds none."""
    cells = [column.table.sheet.cells[code] for code in column.codes.tolist()]
    decimal = likely_decimal(cells)
    return np.array([value_of(cell, decimal) if mark_of(cell) == Mark.NUMBER else np.nan for cell in cells])


def week_start(year: int, week: int, system: str) -> datetime.date:
    """In both systems week 1 holds 4 January. ISO weeks begin on Monday, and MMWR weeks on Sunday."""
    fourth = datetime.date(year, 1, 4)
    return fourth + datetime.timedelta(7 * (week - 1) - (fourth.weekday() + (system == "mmwr")) % 7)


def _has_week(when: When, system: str) -> bool:
    return when.week <= 53 and week_start(when.year, when.week, system) < week_start(when.year + 1, 1, system)


@dataclass(frozen=True)
class Dated:
    """For each of some times: its first instant and its place in PERIODS.

    The start is NaN if there is no such period.
    """

    starts: Array
    periods: Array


def to_calendar(
    whens: Sequence[When], context: str, options: ReadOptions, notices: list[Notice], *, regular: bool = True
) -> Dated:
    """With `regular`, dates that are all a week or a month apart stand for those periods."""
    weeks = [when for when in whens if when.week and not when.day]
    system: str = options.weeks or ("mmwr" if means(context, "mmwr") else "iso")
    if weeks and not options.weeks:
        other = "iso" if system == "mmwr" else "mmwr"
        if all(_has_week(when, other) for when in weeks) and not all(_has_week(when, system) for when in weeks):
            system = other
        name, day = ("ISO", "Monday") if system == "iso" else ("MMWR", "Sunday")
        notices.append(
            Notice(
                "week_system", f"Weeks are taken as {name} weeks, which begin on {day}. Use --weeks to say otherwise."
            )
        )
    starts, periods = np.full(len(whens), np.nan), np.zeros(len(whens), int)
    for i, when in enumerate(whens):
        try:
            if when.day:
                starts[i] = datetime.date(when.year, when.month, when.day).toordinal()
            elif when.week:
                starts[i], periods[i] = (
                    week_start(when.year, when.week, system).toordinal() if _has_week(when, system) else np.nan,
                    1,
                )
            else:
                starts[i] = datetime.date(when.year, when.month or max(3 * when.quarter - 2, 1), 1).toordinal()
                periods[i] = 2 if when.month else 3 if when.quarter else 4
        except ValueError:
            continue
    known = np.isfinite(starts)
    starts[known] = calendar.from_days(starts[known] - datetime.date(1970, 1, 1).toordinal())
    if regular and (days := known & (periods == 0)).any():
        period, move = _spacing(np.unique(starts[days]), context)
        starts[days], periods[days] = move(starts[days]), PERIODS.index(period)
    return Dated(starts, periods)


def _spacing(dates: Array, context: str) -> tuple[Period, Callable[[Array], Array]]:
    """The period that some dates stand for, and how to get from each date to its period's start."""
    days, months = calendar.to_days(dates), np.floor(dates)
    of_month, next_day = days - calendar.to_days(months), calendar.shift(dates, "day")
    if (of_month == 0).all() or (len(dates) > 1 and ((next_day % 1 == 0).all() or np.ptp(of_month) == 0)):
        step = (
            int(np.gcd.reduce(np.diff(months).astype(int))) if len(dates) > 1 else 12 if means(context, "year") else 1
        )
        period: Period = "year" if step % 12 == 0 else "quarter" if step % 3 == 0 and len(dates) > 2 else "month"
        return period, lambda starts: starts // calendar.MONTHS[period] * calendar.MONTHS[period]
    if (len(dates) > 1 or means(context, "week")) and not (np.diff(days) % 7).any():
        return "week", lambda starts: calendar.shift(starts, "day", -6 if means(context, "ending") else 0)
    return "day", lambda starts: starts


def period_start(starts: Array, period: Period, system: str = "iso") -> Array:
    """The start of the period that holds each instant."""
    if period in calendar.MONTHS:
        return starts // calendar.MONTHS[period] * calendar.MONTHS[period]
    days = np.floor(calendar.to_days(starts))
    return calendar.from_days(days - (days + (4 if system == "mmwr" else 3)) % 7 * (period == "week"))
