"""What headers, titles and footnotes say of the time that a figure covers, beyond its date.

Examples are "12 months ending", "2021 (Jan-Jun)" and "Year (as at 31 December)".
"""

import re
from collections.abc import Sequence

import numpy as np

from hepidemic import calendar
from hepidemic.arrays import Array
from hepidemic.data.columns import Column
from hepidemic.data.dates import DATE, SPAN, Dated
from hepidemic.data.options import ReadOptions
from hepidemic.data.words import fold, means, month_number, stated_window
from hepidemic.errors import InputError, Notice
from hepidemic.reading_options import MONTH_NAMES

LEFT_OUT = "left out"  # in place of a period
_MONTH = rf"(?:{'|'.join(f'{name}|{name[:3]}' for name in MONTH_NAMES)}|sept)\b\.?"
_DAY = r"\d\d?(?:st|nd|rd|th)?\b"
_DATE = rf"\b(?:{_DAY} {_MONTH}|{_MONTH}(?: {_DAY})?)"
_UNFINISHED = r"\b(?:ytd|to date|so far|partial|part[- ]year|incomplete|(?:[1-9]|1[01]) months|weeks? \d)"


def as_stated(
    found: Dated,
    timing: Sequence[Column],
    measures: Sequence[Column],
    options: ReadOptions,
    place: str,
    notices: list[Notice],
) -> Dated:
    """The times of a table's figures, column after column, corrected by the table's own words."""
    table = measures[0].table
    starts, ends, periods = (each.reshape(len(measures), -1).copy() for each in vars(found).values())
    header = " ".join(column.header for column in timing) or " ".join(table.stack(0))
    wanted = [column for column in measures if options.value and column.answers_to(options.value)] or measures
    for i, measure in enumerate(measures):
        own = Dated(starts[i], ends[i], periods[i])
        if options.kind == "prevalence":
            _move_to_stated_day(own, [header, measure.name, *table.titles])
        elif options.kind == "incidence" and measure.role == "count" and measure in wanted and not any(measure.when):
            _apply_window(own, timing, measure, place)
    if options.kind != "prevalence" and (periods == "year").any():
        for i, measure in enumerate(measures):
            _cut_years(Dated(starts[i], ends[i], periods[i]), timing, measure, notices)
        whole = (periods == "year") & np.isnan(ends)
        if (cut := (periods == "year") & ~whole).any():
            ends[whole], periods[whole | cut] = starts[whole] + 12, SPAN
    return Dated(starts.ravel(), ends.ravel(), periods.ravel())


def _instant(date: str, year_start: Array) -> Array:
    """When a day such as "30 june", or a month, begins within the years that start at some instants."""
    month = month_number(re.sub(rf"{_DAY}|\W", "", date)) or 1
    day = int(re.sub(r"\D", "", date) or 1)
    return calendar.shift(year_start + (month - 1 - year_start) % 12, "day", day - 1)


def _move_to_stated_day(times: Dated, texts: Sequence[str]) -> None:
    """Put yearly prevalences on the day that a text names. A date with its own year is that of a download."""
    years = (times.periods == "year") & np.isfinite(times.starts)
    for text in map(fold, texts):
        text = re.sub(r"\b(year[- ]end|end[- ]of[- ](the )?year)\b", "at 31 december", text)
        text = re.sub(r"\bmid[- ]?year\b", "at 1 july", text)
        found = re.search(
            rf"(?:\b(?:at|as of|on) |\()({_DAY} {_MONTH}|{_MONTH} {_DAY})(?!,? \d| ?(?:-|–|to) ?\w)", text
        )
        if found:
            times.starts[years], times.periods[years] = _instant(found[1], times.starts[years]), DATE
            return


def _apply_window(times: Dated, timing: Sequence[Column], measure: Column, place: str) -> None:
    """Give each count the length that a header states. Counts that then overlap are rolling totals."""
    rolling = [title for title in measure.table.titles if means(title, "rolling")]
    sources = [(timing[0].header, True)] if len(timing) == 1 else []
    sources += [(text, False) for text in (measure.name, *rolling)]
    stated = [(text, window) for text, dates in sources if (window := stated_window(text, over_dates=dates))]
    known = np.isfinite(times.starts) & np.isnan(times.ends)
    if not stated or len(set(times.periods[known])) != 1:
        return
    (text, (length, side)), period = stated[0], times.periods[known][0]
    if period == length:
        return
    starts = times.starts[known]
    if side == "first":
        ends = calendar.shift(starts, length)
    else:
        day_after = period == DATE and calendar.months_in(length) and not (starts % 1).any()
        ends = starts if day_after else calendar.shift(starts, "day" if period == DATE else period)
        starts = calendar.shift(ends, length, -1)
    days, first = np.unique(calendar.to_days(starts), return_index=True)
    steps = np.diff(days) / calendar.days_in(length)
    if len(steps) and np.median(steps) < 0.85:
        rows = measure.table.rows[known][first]
        at = int((steps < 0.85).argmax())
        raise InputError(
            f'by "{text[:60]}", this row and row {rows[at]} each cover one {length}, so they count the same cases',
            place=f"{place}, row {rows[at + 1]}",
            hint=f"Give each period's own count, or keep only rows that are one {length} apart.",
        )
    in_step = period == DATE and len(steps) and np.median(steps) < 1.15
    if in_step and text == timing[0].header and not re.search(r"\d", text):
        return  # the dates show the same periods, and are checked for one that is out of step
    times.starts[known], times.ends[known], times.periods[known] = starts, ends, SPAN


def _cut_years(times: Dated, timing: Sequence[Column], measure: Column, notices: list[Notice]) -> None:
    """Give an end to each year that a note cuts short. One whose note does not say where is left out."""
    sheet = measure.table.sheet
    if any(measure.when):
        labels = {measure.header: np.ones(len(times.starts), bool)}
    elif timing:
        noted = [code for code in np.unique(timing[0].codes).tolist() if not sheet.text(code).isdecimal()]
        labels = {sheet.text(code): timing[0].codes == code for code in noted}
    else:
        return
    for label, rows in labels.items():
        rows = rows & (times.periods == "year") & np.isfinite(times.starts)
        if not rows.any() or not (note := _note_of(label, sheet.cells)):
            continue
        start = times.starts[rows][0]
        part = _part_of_year(note, start)
        if part and 0 < part[1] - part[0] < 12:
            times.starts[rows], times.ends[rows] = part
        elif not part and re.search(_UNFINISHED, note):
            times.starts[rows], times.periods[rows] = np.nan, LEFT_OUT
            message = (
                f'"{label}" covers only part of a year, and is left out. To use it, name its months, as in '
                f"{start // 12:.0f} (Jan-Jun)."
            )
            notices.append(Notice("incomplete_period", message))


def _note_of(label: str, cells: Sequence[object]) -> str:
    """The words in brackets after a time, or those of the footnote that it points to."""
    if bracket := re.search(r"\d ?[(\[](.{2,})[)\]]", label):
        return fold(bracket[1])
    if mark := re.search(r"[*†‡§¹²³]+$", label):
        opening = re.compile(rf"{re.escape(mark[0])} ?\w")
        return next((fold(cell) for cell in cells if isinstance(cell, str) and opening.match(cell)), "")
    return ""


def _part_of_year(note: str, start: float) -> tuple[float, float] | None:
    """The start and end that a note gives to the year that begins at `start`."""
    year = np.array(start)
    if parts := re.fullmatch(r"([qh])([1-4])(?: ?(?:-|–|to) ?[qh]?([1-4]))?(?: only)?", note):
        months = 3 if parts[1] == "q" else 6
        return start + months * (int(parts[2]) - 1), start + months * int(parts[3] or parts[2])
    found = re.search(
        rf"(?:({_DATE}) ?(?:[-–]|to|through)|\b(?:to|until|through|as of|as at)) ?({_DATE})(?:,? (\d{{4}}))?", note
    )
    if not found:
        return None
    last = _instant(found[2], year)
    if found[3] and int(found[3]) != last // 12:  # the day on which the figures were taken out
        return None
    end = calendar.shift(last, "day" if re.search(r"\d", found[2]) else "month")
    return float(_instant(found[1], year)) if found[1] else start, float(end)
