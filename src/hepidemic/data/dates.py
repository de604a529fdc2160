"""From what a table's cells say about time to periods on the calendar."""

import datetime
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hepidemic import calendar
from hepidemic.arrays import Array
from hepidemic.calendar import Period
from hepidemic.data.cells import Mark, as_text, likely_decimal, mark_of, value_of
from hepidemic.data.columns import Column
from hepidemic.data.options import ReadOptions, as_flag
from hepidemic.data.times import When, full_year, when_of
from hepidemic.data.words import fold, means
from hepidemic.errors import InputError, Notice
from hepidemic.reading_options import MONTH_NAMES

DATE, SPAN = "date", "span"
"""In place of a period: a date whose period the other dates must show, and a stated start and end."""
_FINANCIAL = ("split", "financial")


def are_split_years(whens: Sequence[When]) -> bool:
    """Whether some times are split years, such as 2019/20."""
    follows = all(when.form == "year" and when.pair[0] == (when.year + 1) % 100 for when in whens)
    return follows and (len(set(whens)) > 1 or any(when.pair[0] > 12 for when in whens))


def run_over(whens: Sequence[When | None], order: Array, years: str | None, notices: list[Notice]) -> list[When | None]:
    """The times, with those after New Year moved into the next year.

    A year whose months run from April to March, or its weeks from 40 to 39, ends in the next calendar year.

    `order` lists positions in `whens` as they stand in the file.
    """
    parts: dict[int, dict[int, None]] = {}
    for when in (whens[i] for i in dict.fromkeys(order.tolist())):
        if when and not when.day and (part := when.week or when.month):
            parts.setdefault(when.year, {})[part] = None
    shortest = 2 if any(when and when.form in _FINANCIAL for when in whens) else 4
    firsts = {
        run[0]
        for run in map(list, parts.values())
        if len(run) >= shortest and (np.diff(run) < 0).sum() == 1 and run[-1] < run[0]
    }
    if len(firsts) != 1:
        return list(whens)
    (first,), unit = firsts, "week" if any(when and when.week for when in whens) else "month"
    named_for_end = bool(years and years.startswith("to-")) and not any(w and w.form == "split" for w in whens)
    message = (
        f"Each year in the file begins in {unit} {first}. It is taken to be named for the year that it begins in, "
        "and to end in the next."
    )
    if not years:
        notices.append(Notice("year_runs_over", message))
    return [
        w._replace(year=w.year + ((w.week or w.month) < first) - named_for_end, form="")
        if w and (w.week or w.month)
        else w
        for w in whens
    ]


def settle(
    whens: Sequence[When | None], context: str, options: ReadOptions, place: str, notices: list[Notice]
) -> list[When | None]:
    """Decide, from all of a column's times together, what its pairs of numbers mean."""
    if any(when and when.through and when.through.pair for when in whens):  # both ends of a range are written alike
        ends = [when and when.through for when in whens]
        both = settle(
            [*(when and when._replace(through=None) for when in whens), *ends], context, options, place, notices
        )
        return [when and when._replace(through=end) for when, end in zip(both, both[len(whens) :], strict=False)]
    whens = _year_first(whens, options, place, notices)
    dates = [when for when in whens if when and when.form == "date"]
    pairs = [when for when in whens if when and when.form == "year"]
    day_first = _day_first(dates, options, place) if dates else True
    seasons = are_split_years(pairs)
    seconds = {when.pair[0] for when in pairs if 0 < when.pair[0] <= 53}
    says_week, says_month = (means(context, unit) for unit in ("week", "month"))
    unit = "month"
    if (says_week and not says_month) or options.weeks or (not says_month and len([n for n in seconds if n > 12]) > 3):
        unit = "week"
    elif means(context, "quarter") and max(seconds, default=0) <= 4:
        unit = "quarter"
    elif means(context, "half") and max(seconds, default=0) <= 2:
        unit = "half"
    halves = all(when.week <= 2 for when in whens if when) and not options.weeks and not says_week
    financial = means(context, "financial")

    def settled(when: When | None) -> When | None:
        if when and when.form == "S":
            return When(when.year).having("half", when.week) if halves else when._replace(form="")
        if when and financial and when == When(when.year):
            return when._replace(form="financial")
        if not when or when.form not in ("date", "year"):
            return when._replace(pair=()) if when and when.day else when
        if when.form == "date":
            day, month = when.pair[:2] if day_first else when.pair[1::-1]
            return When(when.year, 0, month or 99, 0, day or 99)
        if (
            unit == "month"
            and (when.pair[0] > 12 or (len(pairs) == 1 and When(when.year // 100 * 100 + when.pair[0] + 1) in whens))
            and when.pair[0] > when.year % 100 + 1
            and any(w and w == When(w.year) for w in whens)
        ):
            return When(form="pooled")  # 2010-15, among single years
        return When(when.year, form="split") if seasons else When(when.year).having(unit, when.pair[0] or 99)

    return list(map(settled, whens))


def _year_first(
    whens: Sequence[When | None], options: ReadOptions, place: str, notices: list[Notice]
) -> Sequence[When | None]:
    """The times, with their two-digit year at the right end.

    Dates such as 21.03.01 end with their year, unless they make a likelier series the other way round.
    """
    short = [when for when in whens if when and len(when.pair) == 3]
    if not short or options.dates in ("day-first", "month-first"):
        return whens
    if not options.dates:
        orders = [(2, 1, 0), (2, 0, 1)] if short[0].form == "date" else [(2, 1, 0)]
        first, last = _likeness(short, (0, 1, 2)), max(_likeness(short, order) for order in orders)
        example = ("/" if short[0].form == "date" else ".").join(f"{number:02}" for number in short[0].pair)
        if first > last > 0:
            hint = f"Say which with {as_flag('dates', 'year-first')} or {as_flag('dates', 'day-first')}."
            raise InputError(f"dates such as {example} could begin or end with their year", place=place, hint=hint)
        if first >= max(last, 0):
            side, other = ("begin", "day-first") if first > last else ("end", "year-first")
            message = (
                f"Dates such as {example} are taken to {side} with their year. "
                f"Use {as_flag('dates', other)} to say otherwise."
            )
            notices.append(Notice("date_order", message))
        if first <= last:
            return whens
    return [
        When(full_year(w.pair[0]), 0, w.pair[1] or 99, 0, w.pair[2] or 99) if w and len(w.pair) == 3 else w
        for w in whens
    ]


def _likeness(whens: Sequence[When], order: tuple[int, int, int]) -> int:
    """How like a series some dates are, with the year, month and day at these places.

    It is -1 if they cannot be, 2 if all begin or end a month, 1 if they are close together, and otherwise 0.
    """
    year, month, day = order
    try:
        dates = sorted({datetime.date(full_year(w.pair[year]), w.pair[month], w.pair[day]) for w in whens})
    except ValueError:
        return -1
    if any(all((date + datetime.timedelta(more)).day == 1 for date in dates) for more in (0, 1)):
        return 2
    return int(len(dates) > 1 and np.median(np.diff([date.toordinal() for date in dates])) <= 31)


def _day_first(dates: Sequence[When], options: ReadOptions, place: str) -> bool:
    if options.dates in ("day-first", "month-first"):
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
        else f"Say which with {as_flag('dates', 'day-first')} or {as_flag('dates', 'month-first')}."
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
        whens = [when_of(cell) or _serial(cell, column.table.sheet.day_zero) for cell in cells]
        return settle(whens, column.header, options, f"{place}, column {column.header}", notices), position
    numbers = [value_of(cell, "point") if mark_of(cell) == Mark.NUMBER else None for cell in cells]
    unit = column.unit or "day"
    return [
        When().having(unit, int(n) or 99) if n is not None else when_of(c) for n, c in zip(numbers, cells, strict=True)
    ], position


def _serial(cell: object, day_zero: datetime.date) -> When | None:
    """The date that a spreadsheet's number stands for. A spreadsheet holds a date as a count of days."""
    if (
        isinstance(cell, str | float)
        and mark_of(cell) == Mark.NUMBER
        and 10_000 < (days := value_of(cell, "point")) < 80_000
    ):
        return when_of(day_zero + datetime.timedelta(int(days)))
    return None


def plain_times(column: Column) -> Array:
    """A column of numbers that count time, as if in years. NaN where a cell holds none."""
    cells = [column.table.sheet.cells[code] for code in column.codes.tolist()]
    decimal = likely_decimal(cells)
    return np.array([value_of(cell, decimal) if mark_of(cell) == Mark.NUMBER else np.nan for cell in cells])


def week_start(year: int, week: int, system: str) -> datetime.date:
    """The first day of a numbered week.

    In both systems week 1 holds 4 January. ISO weeks begin on Monday, and MMWR weeks on Sunday.
    """
    fourth = datetime.date(year, 1, 4)
    days_into_week = fourth.isoweekday() % 7 if system == "mmwr" else fourth.weekday()
    return fourth + datetime.timedelta(7 * (week - 1) - days_into_week)


def _has_week(when: When, system: str) -> bool:
    return when.week <= 53 and week_start(when.year, when.week, system) < week_start(when.year + 1, 1, system)


@dataclass(frozen=True)
class Dated:
    """For each of some times: its first instant, its end if it states one, and its period, DATE or SPAN.

    The start is NaN if there is no such time.
    """

    starts: Array
    ends: Array
    periods: Array


def first_month(years: str | None) -> int:
    """The month in which a year begins, from the option `years`."""
    side, _, month = (years or "from-january").partition("-")
    return (MONTH_NAMES.index(month) + (side == "to")) % 12 + 1


def stated_years(text: str, *, split: bool) -> str | None:
    """The option `years`, as a header or title gives it in "Year ending 30 June".

    "April to March" does not say which end names the year, so it serves only years that are `split`, as 2019/20 is.
    """
    names = {name[:3]: name for name in MONTH_NAMES}
    month = rf"(?:\d\d?(?:st|th)? )?(?=(?:{'|'.join([*names, *MONTH_NAMES])})\b)([a-z]{{3}})[a-z]*"
    text = fold(text).replace("_", " ")
    if found := re.search(
        rf"years?,? \(?(?:(ending|ended|end|to)|beginning|starting|commencing) (?:in |on )?{month}", text
    ):
        return f"{'to' if found[1] else 'from'}-{names[found[2]]}"
    found = re.search(rf"\b{month} ?(?:to|through|[-–]) ?{month}", text)
    if split and found and first_month(f"from-{names[found[1]]}") == first_month(f"to-{names[found[2]]}"):
        return f"from-{names[found[1]]}"
    return None


def year_ranges(whens: Sequence[When | None]) -> list[When | None] | None:
    """Times such as 2010-2011 and 2012-2013 as ranges of whole years, if none then overlaps the next."""
    given = {when for when in whens if when}
    if len(given) < 2 or not all(w == When(w.year, form="split") or (w.form == "pooled" and w.pair) for w in given):
        return None
    ranges = {when: when.pair or (when.year, when.year + 1) for when in given}
    gaps = [later[0] - earlier[1] for earlier, later in itertools.pairwise(sorted(ranges.values()))]
    if min(gaps) != 1 or not any(when.form == "split" for when in given):
        return None
    return [when and When(ranges[when][0], through=When(ranges[when][1])) for when in whens]


def to_calendar(whens: Sequence[When], context: str, options: ReadOptions, notices: list[Notice]) -> Dated:
    """Times on the calendar, as far as each one alone can say."""
    weeks = [when for when in whens if when.week and not when.day]
    system: str = options.weeks or ("mmwr" if means(context, "mmwr") else "iso")
    if weeks and not options.weeks:
        other = "iso" if system == "mmwr" else "mmwr"
        if all(_has_week(when, other) for when in weeks) and not all(_has_week(when, system) for when in weeks):
            system = other
        name, day = ("ISO", "Monday") if system == "iso" else ("MMWR", "Sunday")
        notices.append(
            Notice(
                "week_system",
                f"Weeks are taken as {name} weeks, which begin on {day}. Use {as_flag('weeks')} to say otherwise.",
            )
        )
    if not options.years and (unplaced := next((w for w in whens if w.form in _FINANCIAL), None)):
        example = f"{unplaced.year}/{(unplaced.year + 1) % 100:02}" if unplaced.form == "split" else unplaced.year
        message = (
            f"The file does not say when its years begin, so {example} is taken to begin in January {unplaced.year}, "
            "and every date may be months out. "
            f"Say when with {as_flag('years', 'from-april')}, {as_flag('years', 'to-june')} or the like."
        )
        notices.append(Notice("split_years", message))
    starts, periods = _beginnings(whens, system, options.years)
    ends = np.full(len(whens), np.nan)
    spans = [i for i, when in enumerate(whens) if when.through]
    if spans:
        lasts = [w.through._replace(year=w.through.year or w.year, form=w.form) for w in whens if w.through]
        ends[spans], periods[spans] = _ends(starts[spans], *_beginnings(lasts, system, options.years)), SPAN
        starts[spans] = np.where(np.isnan(ends[spans]), np.nan, starts[spans])
    return Dated(starts, ends, periods)


def _beginnings(whens: Sequence[When], system: str, years: str | None) -> tuple[Array, Array]:
    """The first instant and the period of each time, whatever it runs through."""
    days, periods = np.full(len(whens), np.nan), np.full(len(whens), DATE, object)
    first = first_month(years)
    for i, when in enumerate(whens):
        year, month = when.year, when.month or max(3 * when.quarter - 2, 1)
        if first > 1 and (when.form in _FINANCIAL or not any(when[1:5])) and not when.week:
            year -= when.form != "split" and str(years).startswith("to-")
            month = when.month or (month + first - 2) % 12 + 1
            year += month < first
        try:
            if when.day:
                days[i] = datetime.date(year, when.month, when.day).toordinal()
            elif when.week:
                periods[i] = "week"
                days[i] = week_start(year, when.week, system).toordinal() if _has_week(when, system) else np.nan
            else:
                periods[i] = "month" if when.month else "quarter" if when.quarter else "year"
                days[i] = datetime.date(year, month, 1).toordinal()
        except ValueError:
            continue
    known = np.isfinite(days)
    days[known] = calendar.from_days(days[known] - datetime.date(1970, 1, 1).toordinal())
    return days, periods


def _ends(starts: Array, lasts: Array, periods: Array) -> Array:
    """When spans are over, from their last day or period. An end date that is the next span's start is not included."""
    ends, known = lasts.copy(), np.isfinite(starts + lasts)
    for period in set(periods[known]):
        own = known & (periods == period)
        follow = np.isin(lasts[own], starts[own]) & (lasts[own] > starts[own])
        firsts = not (lasts[own] % 1).any() and (lasts[own] > starts[own]).all()
        meets = np.isin(calendar.shift(lasts[own], "day"), starts[own])
        if period != DATE or not (firsts or follow.sum() > meets.sum()):
            ends[own] = calendar.shift(lasts[own], "day" if period == DATE else period)
    return ends


def period_start(starts: Array, period: Period, system: str = "iso", years: str | None = None) -> Array:
    """The start of the period that holds each instant."""
    if period in calendar.MONTHS:
        months = np.floor(starts)
        offset = first_month(years) - 1 if period == "year" else 0
        return months - (months - offset) % calendar.MONTHS[period]
    days = np.floor(calendar.to_days(starts))
    if period == "week":
        days = days - (days + (4 if system == "mmwr" else 3)) % 7
    return calendar.from_days(days)
