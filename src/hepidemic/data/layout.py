"""Where the tables in a sheet are: which rows are titles, headers, data and notes."""

import datetime
import itertools
import re
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from hepidemic.arrays import Array
from hepidemic.data.cells import Cell, Mark, Sheet, mark_of
from hepidemic.data.times import when_of
from hepidemic.data.words import is_total, means

_SAMPLE = 300  # rows from which a column's kind is judged
_SPAN = re.compile(r"\d{4} ?(?:[-–/~]|to|a|bis|至) ?\d{4}\D{0,4}")


class Sort(IntEnum):
    BLANK = 0  # empty, or a mark for no figure
    NUMBER = 1
    TIME = 2
    TEXT = 3


def sort_of(cell: Cell) -> Sort:
    if isinstance(cell, datetime.date):
        return Sort.TIME
    mark = mark_of(cell)
    return (
        Sort.NUMBER
        if mark == Mark.NUMBER
        else Sort.BLANK
        if mark != Mark.TEXT
        else Sort.TIME
        if when_of(cell)
        else Sort.TEXT
    )


@dataclass(frozen=True, eq=False)
class SheetTable:
    """A table that was found on a sheet.

    `header` [level, column] and `body` [row, column] are cell codes. `rows` are the body's, counted from 1.
    """

    sheet: Sheet
    titles: list[str]
    header: Array
    body: Array
    rows: Array

    def stack(self, column: int) -> list[str]:
        """The header cells over a column, from the top. A merged cell reaches rightwards to the next one."""
        found = []
        for level, row in enumerate(self.header):
            start = column
            while (
                level < len(self.header) - 1 and start > 0 and not row[start] and not self.header[:level, start].any()
            ):
                start -= 1
            found.append(
                self.sheet.text(row[start]) if start == column or self.header[level + 1 :, column].any() else ""
            )
        return [text for text in dict.fromkeys(found) if text]


def sample_positions(count: int, most: int = _SAMPLE) -> Array:
    """Positions spread evenly through a list."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


class _Survey:
    """The sort of each of a sheet's cells.

    Sorts cells as they are needed, so that a column of a million names is never parsed.
    """

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.known = sheet, np.full(len(sheet.cells), -1, np.int8)

    def __call__(self, codes: Array) -> Array:
        for code in np.unique(codes[self.known[codes] < 0]).tolist():
            self.known[code] = sort_of(self.sheet.cells[code])
        return self.known[codes]

    def lists_times(self, row: Array) -> bool:
        """Whether a row is a header of years, months or weeks, though it may look like a row of numbers."""
        cells = [self.sheet.cells[code] for code in row[row > 0].tolist()]
        figures = [cell for cell in cells if sort_of(cell) in (Sort.NUMBER, Sort.TIME)]
        times = [when_of(cell) for cell in figures]
        spans = [cell for cell in figures if isinstance(cell, str) and _SPAN.fullmatch(cell)]
        single = [when for cell, when in zip(figures, times, strict=True) if cell not in spans]
        if spans and all(single) and len(single) < 3 and all(times):  # spans of years, and hardly a single one
            return len(figures) > 1
        times = single
        if len(figures) >= 2 and all(times):
            years = [when.year for when in times if when]
            steps = np.diff([year for year, _ in itertools.groupby(years)])
            one_kind = len({(bool(when.day or when.form == "date"), bool(when.year)) for when in times if when}) == 1
            dated = any(when.day or when.form == "date" for when in times if when)
            if dated:  # a case in a line list has a few dates too
                return one_kind and len(set(times)) == len(times) > 3
            ordered = len(set(np.sign(steps))) <= 1 or len(set(years)) < len(years)
            return one_kind and len(set(times)) > 1 and ordered and bool(np.abs(steps).max(initial=0) <= 10)
        texts = [self.sheet.text(code) for code in row[row > 0].tolist()]
        run = [int(text) for text in texts if text.isdecimal() and len(text) < 4]
        first = 0 if len(run) > 12 and run[0] == 0 else 1
        return len(run) >= 4 and len(run) == len(figures) and run == list(range(first, len(run) + first))


def find_tables(sheet: Sheet) -> list[SheetTable]:
    codes, sort = sheet.codes, _Survey(sheet)
    filled = np.count_nonzero(codes, axis=1)
    rows = np.flatnonzero(filled)
    if not len(rows):
        return []
    sample = codes[rows[sample_positions(len(rows))]]
    sorts = sort(sample)
    figures = (sorts == Sort.NUMBER) | (sorts == Sort.TIME)
    wide = np.count_nonzero(sample, axis=1) >= min(2, codes.shape[1], np.median(filled[rows]))
    voters = figures.any(axis=1) & wide
    numeric = figures[voters].sum(axis=0) > (sorts[voters] == Sort.TEXT).sum(axis=0)
    if not numeric.any():
        return []
    # A column of row numbers or identifiers would be costly to sort, and says no more than the others do.
    judged = np.flatnonzero(numeric)
    if len(rows) > 20_000 and len(judged) > 1:
        repeats = [len(np.unique(codes[:20_000, column])) < 15_000 for column in judged]
        judged = judged[repeats] if any(repeats) else judged
    sorts = sort(codes[:, judged])
    good = ((sorts == Sort.NUMBER) | (sorts == Sort.TIME)).sum(axis=1)
    wrong = (sorts == Sort.TEXT).sum(axis=1)
    headings = (wrong > 0) & (good == 0) & (filled >= min(2, codes.shape[1]))
    is_data = (good > 0) | ((wrong == 0) & (filled >= 2))
    tables = _segments(sheet, sort, is_data, headings, filled)
    headed = [table for table in tables if len(table.header)]
    return headed or [table for table in tables if len(table.body) > 1 or not sort.lists_times(table.body[0])]


def _segments(sheet: Sheet, sort: _Survey, is_data: Array, headings: Array, filled: Array) -> list[SheetTable]:
    """Each run of data rows, with the rows above it as its header and titles."""
    codes, tables, above = sheet.codes, [], []
    body: list[Array] = []
    opening: list[int] = []
    used = np.flatnonzero(filled)
    breaks = np.flatnonzero(~is_data[used] | np.r_[True, ~is_data[used][:-1] | (np.diff(used) > 1)])

    def close() -> None:
        if body:
            tables.append(_table(sheet, opening, np.concatenate(body)))
        body.clear()

    for run in np.split(used, breaks[1:]):
        if not is_data[run[0]]:
            above.append(int(run[0]))
            continue
        # Under a header of months or quarters, a row of 1, 2, 3 is data.
        timed = bool(above) and sum(not w.year for code in codes[above[-1]] if (w := when_of(sheet.cells[code]))) > 1
        leading = 0  # rows of times at the head of a run belong to the header
        ahead = used[np.searchsorted(used, run[0]) :][: min(len(run), 4) + 1]  # an empty row may follow the header
        while (
            not timed
            and leading < len(ahead) - 1
            and _is_time_header(sheet, sort, ahead[leading], ahead[leading + 1], bool(body) and not above)
            and (leading < len(run) - 1 or _heads(sheet, sort, ahead[leading], ahead[leading + 1]))
        ):
            leading += 1
        above += run[:leading].tolist()
        if leading == len(run):
            if not is_data[run[-1] + 1 :].any():  # text under the years is then reported, and not passed over
                is_data[ahead[leading]] = True
            continue
        heads = [row for row in above if headings[row] or is_data[row] or (not body and filled[row] > 1)]
        repeated = body and all(any((codes[row] == codes[old]).all() for old in opening) for row in heads)
        known = [codes[old] for old in opening]
        retitled = any(filled[row] == 1 and not any((codes[row] == old).all() for old in known) for row in above)
        if not body or (heads and (not repeated or retitled) and not _is_junk_row(sheet, heads, opening)):
            if body and sum(map(len, body)) <= 3 and not any(headings[row] or is_data[row] for row in opening):
                above = [*opening, *np.concatenate(body).tolist(), *above]  # a title with a comma and a year in it
                body.clear()
            close()
            opening = above
        else:  # a row with nothing but text in it is still part of the table, and is judged with the rest
            body.append(
                np.array([row for row in above if not any((codes[row] == codes[old]).all() for old in opening)], int)
            )
        body.append(run[leading:])
        above = []
    if body and above:
        body.append(
            np.array(
                [
                    row
                    for row in above[:3]
                    if headings[row] and row == body[-1][-1] + 1 and _is_junk_row(sheet, [row], opening)
                ],
                int,
            )
        )
    close()
    return tables


def _heads(sheet: Sheet, sort: _Survey, row: int, following: int) -> bool:
    """Whether a row of times that stands alone has entries under it."""
    here, below = sheet.codes[row], sheet.codes[following]
    return sort.lists_times(here) and bool(np.count_nonzero(below) > 1 and below[sort(here) != Sort.TEXT].any())


def _is_junk_row(sheet: Sheet, rows: list[int], opening: list[int]) -> bool:
    """One row that begins like data, with a digit, is a slip in the table and not the header of another."""
    first = next(text for text in sheet.row(rows[0]) if text)
    return len(rows) == 1 and bool(opening) and first[0].isdigit() and len(first) < 12


def _is_time_header(sheet: Sheet, sort: _Survey, row: int, following: int, mid_table: bool) -> bool:
    here, below = sheet.codes[row], sheet.codes[following]
    first = int(np.flatnonzero(here | below)[0])
    cell, under = sheet.cells[here[first]], sheet.cells[below[first]]
    upper, lower = when_of(cell), when_of(under)
    if (upper and lower and (lower.year or not sort.lists_times(below))) or (mid_table and sort_of(cell) != Sort.TEXT):
        return False  # times run down this column, so the row is data
    figures = [code for code in here.tolist() if code and sort_of(sheet.cells[code]) in (Sort.NUMBER, Sort.TIME)]
    over = (
        [when_of(sheet.cells[code]) for code in sheet.codes[row - 1, first + 1 :]] if row and len(figures) > 3 else []
    )
    if sum(bool(when and not when.year) for when in over) >= len(figures) > 3 and sort_of(cell) == Sort.TEXT:
        return False  # every column has its month or quarter already, so 1, 2, 3... are counts
    named = row > 0 and all(
        means(sheet.text(code), "population", "count") for code in sheet.codes[row - 1][np.isin(here, figures)].tolist()
    )
    if named and len(figures) == 1 and sheet.codes[row - 1, first] and here[first]:
        return False  # 2000 under "population" is a figure
    single = len(figures) == 1 and bool(when_of(sheet.cells[figures[0]])) and not mid_table and not when_of(under)
    lone = single and (
        np.count_nonzero(here) < np.count_nonzero(below)
        or not any(when_of(sheet.cells[code]) for code in below[here == figures[0]])
    )
    return sort.lists_times(here) or (lone and not is_total(sheet.text(here[first])))


def _table(sheet: Sheet, above: list[int], rows: Array) -> SheetTable:
    """The header is the rows just above the data that reach over its columns. What is higher is a title."""
    codes = sheet.codes
    header: list[int] = []
    columns = np.flatnonzero(codes[rows].any(axis=0) | (codes[above[-1]] > 0 if above else False))
    for row in above[::-1][:4]:
        filled = np.flatnonzero(codes[row, columns])
        spans = len(filled) > 1 or len(columns) == 1 or (len(filled) == 1 and filled[0] > 0)
        aside = header and (
            header[-1] - row > 1 or sheet.text(codes[row, columns[0]]).endswith(":") or len(columns) == 1
        )
        if not spans or aside or (header and _is_cut_title(sheet, codes[row, columns], codes[header[-1], columns])):
            break
        header.append(row)
    titles = [" ".join(filter(None, sheet.row(row))) for row in above if row not in header]
    return SheetTable(sheet, titles, codes[header[::-1]][:, columns], codes[rows][:, columns], rows + 1)


def _is_cut_title(sheet: Sheet, upper: Array, lower: Array) -> bool:
    """Whether a row is a title that was cut at its commas.

    A title with commas in it fills the first few cells, over a header that needs no second row.
    """
    texts, below = [sheet.text(code) for code in upper if code], lower[lower > 0]
    if not sheet.separator or not upper[: len(texts)].all() or len(np.unique(below)) < len(below):
        return False
    dated = sum(bool(when_of(text)) for text in texts) > 1 and not when_of(texts[0])
    return not dated and (len(" ".join(texts).split()) > 4 or bool(lower[0]))
