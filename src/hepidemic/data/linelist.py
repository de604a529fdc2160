"""A line list, with one row for each case: its counts, and who its cases are.

Only counts ever leave this file: no row, and no cell that could identify one.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from hepidemic import calendar, limits
from hepidemic.arrays import Array
from hepidemic.data.cells import Mark, likely_decimal, mark_of, value_of
from hepidemic.data.columns import Column
from hepidemic.data.dates import DATE, period_start, to_calendar
from hepidemic.data.facts import TIMES, row_times, same_label, stated, time_columns
from hepidemic.data.options import ReadOptions, as_flag
from hepidemic.data.populations import Populations
from hepidemic.data.series import Series
from hepidemic.data.times import When
from hepidemic.errors import InputError, Notice, listing, suggest

UNKNOWN = "unknown"
_AGES = (0, 5, 15, 25, 35, 45, 55, 65)
_MOST_GROUPS = 60  # in a column that is described


def is_line_list(columns: Sequence[Column], options: ReadOptions) -> bool:
    """Whether a table has one row for each case.

    Rows are cases when nothing in them is a count. Numbers such as weights do not make a list of people a table.
    """
    timing = [column for column in columns if column.role in TIMES]
    counts = [column for column in columns if column.role in ("count", "rate")]
    if (
        not timing
        or any(any(column.when) for column in counts)
        or any(options.value and c.answers_to(options.value) for c in counts)
    ):
        return False
    dates = [
        c for c in timing if c.role == "serial" or (c.role == "time" and (c.times[0].day or c.times[0].form == "date"))
    ]
    numbered = [column for column in counts if _is_serial_number(column)]
    named = any(c.says("count", "value") and not c.says("code", "person", "age") and c not in numbered for c in counts)
    ages = any(c.says("age") and len(c.numbers) and (c.role == "age" or len(dates) > 1) for c in columns)
    keyed = any(
        c.says("person") or (c.role in ("code", "label") and c.says("code") and _identifies(c)) for c in columns
    )
    sexed = any(column.says("sex") for column in columns)
    if counts:
        return bool(dates) and not named and (ages or keyed or (sexed and bool(numbered)))
    repeats = len(np.unique(timing[0].codes)) < len(timing[0].codes)
    by_day = repeats or any(column.says("onset") for column in columns) or len(columns) == 1 or len(dates) > 1
    return ages or keyed or sexed or (bool(dates) and by_day)


def _is_serial_number(column: Column) -> bool:
    """Whether a column numbers the cases.

    Every row has its own, and they rise by a fixed step or all have the same many digits.
    """
    numbers = column.numbers
    if len(numbers) < 8 or len(np.unique(numbers)) < len(numbers):
        return False
    return len(set(np.diff(numbers))) == 1 or bool(numbers.min() >= 1e4 and np.ptp(numbers) < 0.02 * numbers.min())


def _identifies(column: Column) -> bool:
    """Whether most rows of a column differ, or it is headed as a name, an address or the like."""
    written = column.codes[column.codes > 0]
    distinct = len(np.unique(written))
    return distinct > max(0.5 * len(written), 8) or (distinct > 0.3 * len(written) and column.says("person", "code"))


@dataclass(frozen=True, eq=False)
class Cases:
    """The chosen rows of a line list. `starts` is NaN for a case with no date."""

    columns: Sequence[Column]
    rows: Array
    starts: Array
    period: calendar.Period  # how finely the cases are dated
    dated_by: str
    span: tuple[float, float]  # of the whole list

    def groups(self, column: Column) -> tuple[list[str], Array]:
        """A column's labels, with ages in bands, and each case's position among them."""
        codes, position = np.unique(column.codes[self.rows], return_inverse=True)
        cells = [column.table.sheet.cells[code] for code in codes.tolist()]
        texts = [
            column.table.sheet.text(code) if mark_of(cell) not in (Mark.EMPTY, Mark.DASH) else UNKNOWN
            for code, cell in zip(codes.tolist(), cells, strict=True)
        ]
        texts = [
            UNKNOWN if text.upper() in ("NA", "N/A", "NAN", "NULL", ".", "?", "UNKNOWN") else text for text in texts
        ]
        order = sorted(set(texts), key=lambda text: (text == UNKNOWN, text))
        if column.role == "age" and len(column.numbers):
            decimal = likely_decimal(cells)
            ages = [value_of(cell, decimal) if mark_of(cell) == Mark.NUMBER else -1 for cell in cells]
            order = [
                *(f"{low}-{high - 1}" for low, high in itertools.pairwise(_AGES)),
                f"{_AGES[-1]}+",
                UNKNOWN,
            ]
            texts = [order[np.searchsorted(_AGES, age, "right") - 1] if 0 <= age < 125 else UNKNOWN for age in ages]
        rank = {text: i for i, text in enumerate(order)}
        return order, np.array([rank[text] for text in texts], int)[position]

    def describable(self) -> list[Column]:
        """Age, and the columns that sort cases into a few large groups."""

        def coarse(column: Column) -> bool:
            distinct = len(np.unique(column.codes))
            return (
                not column.says("person", "code")
                and len(column.sample) > 0
                and distinct <= min(_MOST_GROUPS, max(3, len(column.codes) / 4))
            )

        return [
            c
            for c in self.columns
            if (c.role == "age" and len(c.numbers))
            or (c.role in ("label", "flag", "age") and coarse(c) and not _identifies(c))
        ]


def _column(columns: Sequence[Column], wanted: str, place: str) -> Column:
    for column in columns:
        if column.answers_to(wanted):
            if _identifies(column) and column.role != "age":
                raise InputError(
                    f"{column.header} could identify individuals, so cases are not picked or grouped by it",
                    place=place,
                    hint="Use a coarser column.",
                )
            return column
    raise InputError(
        f'there is no column "{wanted}"', place=place, hint=suggest(wanted, [column.header for column in columns])
    )


def find_cases(columns: Sequence[Column], options: ReadOptions, file: str, place: str, notices: list[Notice]) -> Cases:
    table = columns[0].table
    if options.value and options.value not in ("cases", "total"):
        raise InputError(
            f'this is a line list, so it has no series "{options.value}"',
            place=place,
            hint=f"Leave out {as_flag('value')}. Pick cases with {as_flag('where')}.",
        )
    timing = time_columns(columns, options, place, notices)
    whens, position = row_times(timing, options, place, notices, fill=False)
    if any(when and not when.year for when in whens):
        shared = stated(table, file, options, notices)
        whens = [when.merged(When(shared.year)) if when and shared else when for when in whens]
    real = [i for i, when in enumerate(whens) if when and when.year]
    found = to_calendar([when for when in whens if when and when.year], timing[0].header, options, notices)
    if not np.isfinite(found.starts).any():
        raise InputError(
            "no case has a date that can be read", place=place, hint=f"Name the column of dates with {as_flag('time')}."
        )
    starts = np.full(len(whens), np.nan)
    days = np.array([calendar.DAYS.get(name, 1 if name == DATE else np.inf) for name in found.periods])
    lengths, counts = np.unique(days[np.isfinite(found.starts)], return_counts=True)
    if np.isinf(lengths[counts.argmax()]):
        hint = "Date each case by a day, week, month, quarter or year, or count the cases of each period in a table."
        raise InputError("the cases are dated by ranges of time", place=place, hint=hint)
    period = calendar.nearest_period(lengths[counts.argmax()])
    longest = max(calendar.DAYS[period], calendar.DAYS[options.period or "month"])
    starts[real] = np.where(days <= longest, found.starts, np.nan)
    keep = np.count_nonzero(table.body, axis=1) > (0 if len(columns) < 3 else 1) - np.isfinite(starts[position])
    cases = Cases(
        columns,
        np.flatnonzero(keep),
        starts[position][keep],
        period,
        listing(c.header for c in timing),
        (np.nanmin(starts), np.nanmax(starts)),
    )
    for name, wanted in options.where.items():
        labels, group = cases.groups(_column(columns, name, place))
        matching = [i for i, label in enumerate(labels) if same_label(str(wanted), label)]
        if not (chosen := np.isin(group, matching)).any():
            raise InputError(f'no case has {name} = "{wanted}"', place=place, hint=suggest(str(wanted), labels))
        cases = Cases(columns, cases.rows[chosen], cases.starts[chosen], cases.period, cases.dated_by, cases.span)
    if undated := int(np.isnan(cases.starts).sum()):
        notices.append(
            Notice(
                "undated_cases",
                f"{undated:,} of {len(cases.rows):,} cases have no usable date in {cases.dated_by}, and are not "
                "in the series.",
            )
        )
    return cases


def count_cases(cases: Cases, options: ReadOptions, file: str, notices: list[Notice]) -> list[Series]:
    """Cases in each period, by month unless asked otherwise. A period with none is a zero."""
    period = options.period or ("month" if cases.period == "day" else cases.period)
    if period != cases.period and (calendar.DAYS[period] < calendar.DAYS[cases.period] or cases.period == "week"):
        raise InputError(
            f"cases that are dated by {cases.period} cannot be counted by {period}",
            place=file,
            hint=f"Leave out {as_flag('period')}.",
        )
    if options.kind != "incidence":
        raise InputError("a line list gives new cases in each period", place=file, hint=f"Leave out {as_flag('kind')}.")
    system = options.weeks or "iso"
    span = np.array(cases.span)
    first, last = span if period == cases.period else period_start(span, period, system, options.years)
    count = round(float(calendar.periods_between(first, last, period))) + 1
    limits.require(count, limits.PERIODS, "periods", file, "Check for a mistyped year.")
    starts, dated = calendar.shift(first, period, np.arange(count)), np.isfinite(cases.starts)
    index = np.searchsorted(starts, cases.starts[dated] + 1e-6, "right") - 1
    labels, group = (
        cases.groups(_column(cases.columns, options.by, file)) if options.by else ([""], np.zeros(len(dated), int))
    )
    limits.require(len(labels) * count, limits.CELLS, "groups times periods", file)
    table = (
        np.bincount(group[dated] * count + index, minlength=len(labels) * count)
        .reshape(len(labels), count)
        .astype(float)
    )
    # With this many cases, a last period that ends well before its close has been cut short.
    idle = float(
        calendar.to_days(calendar.shift(last, period)) - calendar.to_days(calendar.shift(cases.span[1], cases.period))
    )
    if idle * table.sum() / (count * calendar.DAYS[period]) > 3 and idle >= 2:
        notices.append(
            Notice(
                "unfinished_period",
                f"The list ends {idle:.0f} days before the end of its last {period}, which is probably unfinished.",
            )
        )
    return [
        Series(label or "cases", period, starts, values, file=file, group=label)
        for label, values in zip(labels, table, strict=True)
        if values.any() or not options.by
    ]


@dataclass(frozen=True)
class Group:
    """The cases of one group in a line list. `rate` is per 100,000 person-years, with an exact Poisson 95% interval."""

    cases: int
    share: float
    rate: float | None = None
    low: float | None = None
    high: float | None = None


def _group(cases: int, everyone: int, dated: int, person_years: float | None) -> Group:
    if not person_years:
        return Group(cases, cases / everyone)
    ends = (special.gammaincinv(dated, 0.025) if dated else 0.0, special.gammaincinv(dated + 1, 0.975))
    return Group(cases, cases / everyone, *(1e5 * float(value) / person_years for value in (dated, *ends)))


def describe(cases: Cases, populations: Populations | None) -> Mapping[str, Mapping[str, Group]]:
    """Count a line list's cases by each column and by year.

    Rates count the dated cases, over the whole months or years that the list covers.
    """
    period = cases.period if cases.period in calendar.MONTHS else "month"
    first, last = period_start(np.array(cases.span), period) + np.array([0, calendar.MONTHS[period]])
    covered = {
        year: (min(last, 12 * year + 12) - max(first, 12 * year)) / 12
        for year in range(int(first // 12), int(-(-last // 12)))
    }
    dated, everyone = np.isfinite(cases.starts), len(cases.rows)

    def exposure(column: str | None, label: str | None, years: Mapping[int, float]) -> float | None:
        sizes = [populations.size(column, label, year) if populations else None for year in years]
        return (
            sum((size or 0) * share for size, share in zip(sizes, years.values(), strict=True)) if all(sizes) else None
        )

    found = {"all": {"all": _group(everyone, everyone, int(dated.sum()), exposure(None, None, covered))}}
    for column in cases.describable():
        labels, group = cases.groups(column)
        counts = np.bincount(group, minlength=len(labels)).tolist()
        timed = np.bincount(group[dated], minlength=len(labels)).tolist()
        found[column.header] = {
            label: _group(count, everyone, known, exposure(column.header, label, covered))
            for label, count, known in zip(labels, counts, timed, strict=True)
            if count
        }
    by_year = np.bincount((cases.starts[dated] // 12).astype(int) - min(covered), minlength=len(covered)).tolist()
    found["year"] = {
        str(year): _group(count, everyone, count, exposure(None, None, {year: covered[year]}))
        for year, count in zip(covered, by_year, strict=True)
    }
    return found
