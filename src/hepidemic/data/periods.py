"""Dated figures as an unbroken run of periods, each with its true start and end."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hepidemic import calendar, limits
from hepidemic.arrays import Array
from hepidemic.data.dating import DATE, SPAN, period_start
from hepidemic.data.options import ReadOptions
from hepidemic.data.series import Series
from hepidemic.data.spacing import STATE_PERIODS, Dates
from hepidemic.errors import InputError, Notice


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
            hint="Correct the dates. If the rows are different series, keep them apart with --where or --by.",
        )
    if period and not len(stated) and options.kind != "prevalence":
        positions = calendar.periods_between(dated["start"].min(), dated["start"].to_numpy(), period).round()
        if dated["row"].is_unique:
            _check_order(dated, positions, period, file)
        trusted = options.period == period or options.empty or are_rare(dated["value"])
        if options.kind == "incidence" and period != "year" and not trusted:
            _check_steps(dated, positions, period, file)


def _check_order(dated: pd.DataFrame, positions: Array, period: str, file: str) -> None:
    """In rows that are otherwise in order, one that leaves its own place empty has a mistyped time."""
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
    """Rows for every second month may each count two months, and a file may change from days to weeks."""
    distinct, first = np.unique(positions, return_index=True)
    steps = np.diff(distinct)
    for run in np.split(np.arange(len(steps)), np.flatnonzero(np.diff(steps)) + 1):
        step = steps[run[0]] if len(run) else 1
        # So many equal steps in a row are no accident. Single rows go missing most easily.
        telling = 2 if step == calendar.periods_a_year(period) > 2 else 3 if step > 2 or len(run) == len(steps) else 5
        if step > 1 and len(run) >= telling:
            single = f"add --period {period}" if period in calendar.DAYS else "add --empty missing"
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
            hint="Check the dates, or read one sheet with --sheet.",
        )
    edges = [starts, ends]
    for gap in np.flatnonzero(starts[1:] > ends[:-1]) if period else ():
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
            f"weeks do not fit into {wanted}s", place=series.file, hint="Keep the weeks, or use --period year."
        )
    if series.kind == "prevalence":
        raise InputError(
            "prevalences cannot be added into longer periods", place=series.file, hint="Leave out --period."
        )

    def home(instants: Array, days: Array | int) -> Array:
        return period_start(calendar.shift(instants, "day", days), wanted, options.weeks or "iso", options.years)

    starts, ends = series.starts, series.ends
    lengths, slack = calendar.to_days(ends) - calendar.to_days(starts), 3 * (series.period == "week")
    homes = home(starts, lengths // 2)
    if not slack and (split := (home(starts, 0) != home(ends, -1)) | (lengths == 0)).any():
        raise InputError(
            f"this period does not lie within one {wanted}, and its count cannot be divided",
            place=series.place(int(split.argmax())),
            hint="Leave out --period. A fit takes the periods as they are.",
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
