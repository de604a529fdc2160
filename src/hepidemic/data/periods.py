"""Dated figures as an unbroken run of periods, each with its true start and end.

What a column of dates stands for is told from its header and from how the dates are spaced.
"""

import re
from dataclasses import dataclass, replace
from typing import Literal, NoReturn

import numpy as np
import pandas as pd

from hepidemic import calendar, limits
from hepidemic.arrays import Array
from hepidemic.data.dates import DATE, SPAN, period_start
from hepidemic.data.options import ReadOptions, as_flag
from hepidemic.data.series import Series
from hepidemic.data.words import means
from hepidemic.errors import InputError, Notice

Side = Literal["first", "last"]
STATE_PERIODS = "give each period's first and last day, in columns headed start and end"
_USUAL = {"day": (1, 7, 14, 28), "month": (1, 2, 3, 4, 6, 12)}  # steps that two dates are enough to show


@dataclass(frozen=True)
class Periods:
    """The period of each date. `name` is empty if they are irregular, and `ends` is None if it follows from that.

    `assumed` says what was taken for granted, if anything was.
    """

    name: str
    starts: Array
    ends: Array | None = None
    assumed: str = ""


@dataclass(frozen=True)
class Dates:
    """Distinct dates in order, each with a row that holds it.

    `rare` says that the counts are so small that the file may list only the periods with cases.
    """

    instants: Array
    rows: Array
    header: str
    file: str
    options: ReadOptions
    rare: bool

    @property
    def days(self) -> Array:
        return np.floor(calendar.to_days(self.instants)).astype(int)

    @property
    def side(self) -> Side | None:
        """Which day of its period the header says that a date is."""
        header = re.sub(r"(?i)(?<=ed)[ _](to|from)\b", "", self.header)  # as in "reported to"
        first = means(header, "starting") or bool(re.search(r"(?i)\bw/[cb]\b", header))
        last = means(header, "ending") or bool(re.search(r"(?i)\b(w/e|as[ _](of|at))\b", header))
        return None if first == last else "first" if first else "last"

    def says(self, unit: str) -> bool:
        return means(self.header, unit) or self.options.period == unit

    def periods(self, notices: list[Notice]) -> Periods:
        if self.options.kind == "prevalence":
            found = self._measured()
        else:
            found = self._totalled() if self.options.kind == "cumulative" else self._counted()
        if found.assumed:
            last = calendar.shift(found.starts[0], found.name) if found.ends is None else found.ends[0]
            first = calendar.interval_label(found.starts[0], float(last))
            message = (
                f"Each date is taken as {found.assumed}, so row {self.rows[0]} covers {first}. If that is wrong, "
                f"head the column start or end, or {STATE_PERIODS}."
            )
            notices.append(Notice("period_from_dates", message))
        return found

    def _measured(self) -> Periods:
        """The periods of prevalences.

        A prevalence is taken on its date, unless the dates only name periods, as 1 January names a year.
        """
        try:
            found = self._counted()
        except InputError:
            return Periods("", self.instants, self.instants)
        if found.ends is not None:
            return Periods("", self.instants, self.instants)
        months = calendar.months_in(found.name)
        named = self.side == "first" or (not (self.instants % months).any() if months else means(self.header, "week"))
        if (named or found.name == "day") and np.array_equal(found.starts, self.instants):
            return Periods(found.name, self.instants)
        return Periods(found.name, self.instants, self.instants)

    def _totalled(self) -> Periods:
        """The periods of a running total.

        A running total holds all up to the end of its date, however the dates are spaced.
        """
        try:
            return self._counted()
        except InputError:
            if self.side == "first":
                raise
            return Periods("", self.instants, self.instants)

    def _counted(self) -> Periods:
        if self.options.period == "day" and not means(self.header, "week", "month", "year"):
            return Periods("day", self.instants)
        return self._by_parts_of_months() or self._by_months() or self._by_days()

    def _likely_side(self) -> Side:
        names_period = means(self.header, "week", "fortnight", "month", "quarter", "year")
        return self.side or ("last" if self.options.kind == "cumulative" and not names_period else "first")

    def _placed(self, name: str, side: Side, *, sure: bool) -> Periods:
        starts = self.instants if side == "first" else calendar.shift(calendar.shift(self.instants, "day"), name, -1)
        return Periods(name, starts, assumed="" if sure else f"the {side} day of one {name}")

    def _is_even(self) -> bool:
        return len(self.days) > 2 and np.ptp(np.diff(self.days)) == 0

    def _by_parts_of_months(self) -> Periods | None:
        sides: tuple[Side, ...] = (self.side,) if self.side else ("first", "last")
        for name, cuts in calendar.MONTH_PARTS.items():
            for side in sides:
                passed = calendar.day_of_month(calendar.from_days(self.days + (side == "last")))
                fits = np.isin(passed, cuts)
                shares = [np.mean(passed == cut) for cut in cuts]
                if len(passed) > 2 and fits.mean() >= 0.75 and min(shares) > 0.5 / len(cuts):
                    if fits.all():
                        return self._placed(name, side, sure=bool(self.side))
                    if not self._is_even():
                        self._refuse_odd(~fits, name)
        return None

    def _by_months(self) -> Periods | None:
        """Dates that fall on the same day of the month, or on its last."""
        passed = calendar.day_of_month(self.instants)
        closing = calendar.shift(self.instants, "day") % 1 == 0
        same = passed == np.bincount(passed.astype(int)).argmax()
        at_end = closing.sum() >= same.sum() and self.side != "first"
        fits = closing if at_end else same
        months = np.floor(self.instants).astype(int)
        if len(months) == 1:
            if self.says("week") or not (passed[0] == 0 or (at_end and means(self.header, "ending", "year", "month"))):
                return None
            step = next((calendar.MONTHS[unit] for unit in ("year", "quarter") if means(self.header, unit)), 1)
        elif fits.mean() < 0.6 or (self._is_even() and (not fits.all())):
            return None
        else:
            yearly = len(months[fits]) > 1 and not (np.diff(months[fits]) % 12).any()
            step, odd = (12, ~fits) if yearly else self._step(months[fits], "month", fits)
            if odd.any() or not step:
                self._refuse_odd(odd, calendar.period_of(step, "month") if step else "")
        name, day_one = calendar.period_of(step, "month"), not passed.any()
        if at_end:
            return self._placed(name, "last", sure=bool(self.side) or not ((months + 1) % step).any())
        if day_one and self.side == "last":
            return Periods(name, self.instants - step, assumed=f"the day after one {name} ends")
        if day_one and not self.side and not (months % step).any():
            plain = self._likely_side() == "first" and step in calendar.MONTHS.values()
            return self._placed(name, "first", sure=plain)
        middle = means(self.header, "middle") or (step <= 3 and not day_one and self._likely_side() == "first")
        if middle and not self.side and 12 % step == 0:
            return Periods(name, 1.0 * (months - months % step), assumed=f"a day within one calendar {name}")
        return self._placed(name, self._likely_side(), sure=bool(self.side))

    def _by_days(self) -> Periods:
        days = self.days
        if len(days) == 1:
            step = 14 if self.says("fortnight") else 7 if means(self.header, "week") else 1
            odd = np.zeros(1, bool)
        else:
            step, odd = self._step(days, "day", np.ones(len(days), bool))
        if (odd.any() or step <= 1) and (cut := self._weeks_cut_at_new_year()):
            return cut
        if step == 1 and (len(days) == 1 or np.median(np.diff(days)) <= 3):
            return Periods("day", self.instants)
        if step <= 1 or odd.any():
            listed = self.rare or self.options.empty == "zero" or self.options.period
            names_period = self.side or means(self.header, "week", "fortnight", "month", "quarter", "year")
            if listed and not names_period and (step <= 1 or len(days) < 5):
                return Periods("day", self.instants, assumed="a single day")
            self._refuse_odd(odd, calendar.period_of(step, "day") if step > 1 else "")
        name = calendar.period_of(step, "day")
        if step > 7 and step % 7 == 0:
            if self.options.period == "week":
                name = "week"
            elif means(self.header, "week") and not re.search(r"(?i)\d|two|four|bi|fortnight", self.header):
                self._refuse_odd(odd, "")
        side, sure = self._side_of_weeks() if name == "week" else (self._likely_side(), False)
        return self._placed(name, side, sure=sure)

    def _side_of_weeks(self) -> tuple[Side, bool]:
        """Which day of its week a date is, and whether that is sure. MMWR weeks end on Saturday, and ISO on Sunday."""
        system = self.options.weeks or ("mmwr" if means(self.header, "mmwr") else None)
        into_week = (self.days[-1] + (4 if system == "mmwr" else 3)) % 7
        if self.side:
            return self.side, True
        if system and into_week in (0, 6):
            return "last" if into_week else "first", True
        return self._likely_side(), into_week == 0 and self._likely_side() == "first"

    def _weeks_cut_at_new_year(self) -> Periods | None:
        """Weeks of which some stop at 31 December or begin on 1 January, and then keep their weekday or begin anew."""
        side = self.side or "first"
        edges = self.days + (side == "last")
        years = calendar.from_days(edges) // 12
        january, next_january = (calendar.to_days(12 * (years + more)) for more in (0, 1))
        new_year, steps = edges == january, np.diff(edges)
        if len(edges) < 4 or np.median(steps) != 7 or not new_year.any():
            return None
        if side == "first" and np.ptp(years) and not ((edges - january) % 7).any():
            longest = 7 if (edges - january == 364).any() else 9  # with no week 53, week 52 takes the last days
            starts, ends = edges, np.where(next_january - edges <= longest, next_january, edges + 7)
        else:
            weekly = (edges - edges[~new_year][0]) % 7 == 0
            # A cut has the usual day close on each side. Otherwise it is that day, mistyped.
            close = np.r_[side == "first", steps < 7] & np.r_[steps < 7, side == "last"]
            if not (weekly | (new_year & close)).all():
                return None
            if side == "first":
                starts, ends = edges, np.minimum(edges + 7, np.r_[edges[1:], np.inf])
            else:
                starts, ends = np.maximum(edges - 7, np.r_[-np.inf, edges[:-1]]), edges
        assumed = "" if self.side else "the first day of a week, with weeks cut at New Year"
        return Periods("week", calendar.from_days(starts), calendar.from_days(ends), assumed)

    def _step(self, positions: Array, unit: Literal["day", "month"], fits: Array) -> tuple[int, Array]:
        """The step between the dates that `fit`, in days or months, and all the dates that are out of step.

        The step is 0 if there is none. Rows may be absent, but a few dates do not make all the others half as long.
        """
        steps, odd = np.diff(positions), ~fits
        sizes, counts = np.unique(steps, return_counts=True)
        common, least = int(np.gcd.reduce(steps)), 7 if unit == "day" else 1

        def astray(step: int) -> Array:
            places, shares = np.unique(positions % step, return_counts=True)
            return positions % step != places[shares.argmax()]

        modes = sizes[counts == counts.max()][:9].tolist()
        usual = min([int(np.median(steps)), *modes], key=lambda s: astray(s).sum())
        stray = astray(usual)
        if common % least == 0 and self.says("week" if unit == "day" else "month") and stray.any():
            return least, odd
        if not stray.any():
            return (usual if usual in _USUAL[unit] or (steps == usual).sum() > max(len(steps) / 2, 1) else 0), odd
        tolerated = max(0.3 * len(stray), 1) if not self.rare or common < least else 1
        if stray.sum() > tolerated and common in sizes:
            return (common if common in _USUAL[unit] else 0), odd
        odd[fits] = stray
        return (usual if stray.mean() < 0.4 and (usual in _USUAL[unit] or counts.max() > 1) else 0), odd

    def _refuse_odd(self, odd: Array, name: str) -> NoReturn:
        at = int(odd.argmax()) if odd.any() else 1
        other = at - 1 if at else 1
        date, beside = calendar.iso_dates(self.instants[[at, other]])
        apart = f"{date} is {abs(self.days[at] - self.days[other])} days from {beside}"
        if name:
            message = f"{apart}, out of step with the other dates, which are one {name} apart"
            hint = f"Correct the date. If it is right, {STATE_PERIODS}."
        else:
            message = f"{apart}, and the dates do not show how long each period is"
            single = "week" if means(self.header, "week") else "day"
            hint = (
                f"Check the dates, or {STATE_PERIODS}. "
                f"If each row counts a single {single}, add {as_flag('period', single)}."
            )
        raise InputError(
            message,
            place=f"{self.file}, row {self.rows[at]}",
            hint=f"{hint} For surveys, add {as_flag('kind', 'prevalence')}.",
        )


def are_rare(values: pd.Series) -> bool:
    """Whether counts are so small that a file may list only the periods with cases."""
    seen = values.dropna()
    return bool(len(seen) and (seen % 1 == 0).all() and (seen > 0).all() and seen.median() <= 3)


def with_periods(frame: pd.DataFrame, options: ReadOptions, file: str, notices: list[Notice]) -> pd.DataFrame:
    """Facts whose dates and spans have become periods. A table with too few dates to tell is judged with the others."""
    starts, ends, names = (frame[key].to_numpy(copy=True) for key in ("start", "end", "period"))
    dated = np.flatnonzero((names == DATE) & np.isfinite(starts))
    tables = frame["table"].to_numpy()[dated] if "table" in frame else np.zeros(len(dated))
    if (pd.Series(starts[dated]).groupby(tables).nunique() < 3).any():
        tables = np.zeros(len(dated))
    for table in np.unique(tables):
        facts = dated[tables == table]
        instants, first, position = np.unique(starts[facts], return_index=True, return_inverse=True)
        part = frame.iloc[facts]
        rare = are_rare(part["value"][part["role"] == "count"])
        dates = Dates(instants, part["row"].to_numpy()[first], part["dated_by"].iloc[0], file, options, rare)
        found = dates.periods(notices)
        starts[facts], names[facts] = found.starts[position], found.name
        ends[facts] = np.nan if found.ends is None else found.ends[position]
    if (spans := (names == SPAN) & np.isfinite(starts)).any():
        names[spans] = _usual_period(*np.unique(np.column_stack([starts[spans], ends[spans]]), axis=0).T)
    return frame.assign(start=starts, end=ends, period=names)


def _usual_period(starts: Array, ends: Array) -> str:
    """The period that stated spans all have, or have but for a few that are cut short. Empty if there is none."""
    days = calendar.to_days(ends) - calendar.to_days(starts)
    months = calendar.period_of(max(round(np.median(days) / calendar.DAYS["month"]), 1), "month")
    for least in (1, 0.8):
        for name in (months, *calendar.MONTH_PARTS, calendar.period_of(round(np.median(days)), "day")):
            whole = (calendar.shift(starts, name) == ends) & (calendar.shift(starts, name, 0) == starts)
            if whole.mean() >= least:
                return name
    return ""


def check_sequence(dated: pd.DataFrame, period: str, options: ReadOptions, file: str) -> None:
    """Refuse times that cannot all be as they were read. `dated` holds the facts of one series."""
    stated = dated[["start", "end", "row"]].dropna().drop_duplicates(["start", "end"]).sort_values(["start", "end"])
    starts, ends, rows = (stated[key].to_numpy() for key in stated)
    if (overlaps := starts[1:] < ends[:-1]).any():
        at = int(overlaps.argmax())
        earlier, later = (calendar.interval_label(starts[i], ends[i]) for i in (at, at + 1))
        raise InputError(
            f"{later} overlaps {earlier} in row {rows[at]}",
            place=f"{file}, row {rows[at + 1]}",
            hint=(
                "Correct the dates. "
                f"If the rows are different series, keep them apart with {as_flag('where')} or {as_flag('by')}."
            ),
        )
    if period and not len(stated) and options.kind != "prevalence":
        positions = calendar.periods_between(dated["start"].min(), dated["start"].to_numpy(), period).round()
        if dated["row"].is_unique:
            _check_order(dated, positions, period, file)
        trusted = options.period == period or options.empty or are_rare(dated["value"])
        if options.kind == "incidence" and period != "year" and not trusted:
            _check_steps(dated, positions, period, file)


def _check_order(dated: pd.DataFrame, positions: Array, period: str, file: str) -> None:
    """Refuse a row whose time is out of order.

    In rows that are otherwise in order, one that leaves its own place empty has a mistyped time.
    """
    if len(positions) < 5:
        return
    positions = positions * np.sign(np.median(np.diff(positions)))
    due = np.r_[positions[1] - 1, positions[:-1] + 1]
    suspect = np.r_[False, positions[2:] - positions[:-2] == 2, False]
    if 0 < calendar.months_in(period) < 12:  # at either end, only a wrong year can be told from a gap
        whole_years = (positions - due) * calendar.months_in(period) % 12 == 0
        suspect[[0, -1]] = whole_years[[0, -1]] & ((np.diff(positions) != 1).sum() == 1)
    for at in np.flatnonzero(suspect & (positions != due))[:2]:
        if (np.diff(np.delete(positions, at)) > 0).all() and due[at] not in positions:
            raise InputError(
                f"{calendar.label(dated['start'].iloc[at], period)} is out of step with the rows beside it",
                place=f"{file}, row {dated['row'].iloc[at]}",
                hint="Correct the time. If it is right, add a row with no figure for the period that is absent.",
            )


def _check_steps(dated: pd.DataFrame, positions: Array, period: str, file: str) -> None:
    """Refuse steps between rows that belie their period.

    Rows for every second month may each count two months, and a file may change from days to weeks.
    """
    distinct, first = np.unique(positions, return_index=True)
    steps = np.diff(distinct)
    for run in np.split(np.arange(len(steps)), np.flatnonzero(np.diff(steps)) + 1):
        step = steps[run[0]] if len(run) else 1
        # So many equal steps in a row are no accident. Single rows go missing most easily.
        telling = 2 if step == calendar.periods_a_year(period) > 2 else 3 if step > 2 or len(run) == len(steps) else 5
        if step > 1 and len(run) >= telling:
            single = (
                f"add {as_flag('period', period)}" if period in calendar.DAYS else f"add {as_flag('empty', 'missing')}"
            )
            raise InputError(
                f"from here the rows are {step:.0f} {period}s apart, so it is unclear how long each one is",
                place=f"{file}, row {dated['row'].iloc[first[run[0]]]}",
                hint=f"If each counts a single {period}, {single}. Otherwise {STATE_PERIODS}.",
            )


def is_regular(values: pd.DataFrame, period: str) -> bool:
    """Whether values, by start, all last one period and lie a whole number of periods apart."""
    starts, ends = values.index.to_numpy(), values["end"].to_numpy()
    if not period or (np.isfinite(ends) & (ends != calendar.shift(starts, period))).any():
        return False
    return np.array_equal(
        calendar.shift(starts[0], period, calendar.periods_between(starts[0], starts, period).round()), starts
    )


def unbroken(values: pd.DataFrame, period: str, kind: str, file: str) -> pd.DataFrame:
    """Values that are not regular, by start, with an empty row for each stretch of time that has none."""
    starts, ends = values.index.to_numpy(), values["end"].to_numpy()
    if not period and np.isnan(ends).all():
        return values
    if period:
        count = float(calendar.periods_between(starts[0], starts[-1], period))
        limits.require(count, limits.PERIODS, "periods", file, "Check for a mistyped year.")
        ends = np.where(np.isnan(ends), calendar.shift(starts, period), ends)
    if np.array_equal(starts, ends):
        if kind == "cumulative":  # the first total has no beginning, and each of the others follows the one before
            ends = calendar.shift(starts, "day")
            return values.set_axis(np.r_[starts[0], ends[:-1]]).assign(end=np.r_[starts[0], ends[1:]])
        if period:
            positions = calendar.periods_between(starts[0], starts, period).round().astype(int)
            every = calendar.shift(starts[0], period, np.arange(positions[-1] + 1))
            every[positions] = starts
            return values.reindex(every).assign(end=every)
        return values
    if (overlaps := starts[1:] < ends[:-1]).any():
        raise InputError(
            f"this {period} begins before the one in row {values['row'].iloc[overlaps.argmax()]} has ended",
            place=f"{file}, row {values['row'].iloc[overlaps.argmax() + 1]}",
            hint=f"Check the dates, or read one sheet with {as_flag('sheet')}.",
        )
    edges = [starts, ends]
    if period:
        for gap in np.flatnonzero(starts[1:] > ends[:-1]):
            absent = np.arange(float(calendar.periods_between(ends[gap], starts[gap + 1], period)))
            edges.append(calendar.shift(ends[gap], period, absent[1:]))
    every = np.unique(np.concatenate(edges))
    return values.reindex(every[:-1]).assign(end=every[1:])


def coarsened(series: Series, options: ReadOptions, notices: list[Notice], *, sparse: bool) -> Series:
    """Shorter periods added into the longer ones asked for. One that is not wholly covered is missing.

    A week belongs to the year that holds most of it, and no other period may lie in two. In a `sparse` file, where
    only periods with cases have rows, the coverage cannot be told.
    """
    wanted = options.period
    if not wanted or wanted == series.period:
        return series
    if series.period == "week" and wanted != "year":
        raise InputError(
            f"weeks do not fit into {wanted}s",
            place=series.file,
            hint=f"Keep the weeks, or use {as_flag('period', 'year')}.",
        )
    if series.kind == "prevalence":
        raise InputError(
            "prevalences cannot be added into longer periods", place=series.file, hint=f"Leave out {as_flag('period')}."
        )

    def home(instants: Array, days: Array | int) -> Array:
        return period_start(calendar.shift(instants, "day", days), wanted, options.weeks or "iso", options.years)

    starts, ends = series.starts, series.ends
    lengths = calendar.to_days(ends) - calendar.to_days(starts)
    slack = 3 if series.period == "week" else 0
    homes = home(starts, lengths // 2)
    if not slack and (split := (home(starts, 0) != home(ends, -1)) | (lengths == 0)).any():
        raise InputError(
            f"this period does not lie within one {wanted}, and its count cannot be divided",
            place=series.place(int(split.argmax())),
            hint=f"Leave out {as_flag('period')}. A fit takes the periods as they are.",
        )
    values = pd.Series(series.values).groupby(homes)
    whole = values.sum().where(values.count() == values.size())
    sums = values.last(skipna=False) if series.kind == "cumulative" else whole
    if not sparse:
        if calendar.to_days(starts[0]) - calendar.to_days(homes[0]) > slack and series.kind != "cumulative":
            sums.iloc[0] = np.nan
        if calendar.to_days(calendar.shift(homes[-1], wanted)) - calendar.to_days(ends[-1]) > slack:
            sums.iloc[-1] = np.nan
    if sums.isna().any():
        message = f"In {series.name}, {sums.isna().sum()} {wanted}(s) are not wholly covered, and are left missing."
        notices.append(Notice("incomplete_period", message))
    return replace(series, period=wanted, starts=sums.index.to_numpy(), values=sums.to_numpy(), rows=None, closes=None)
