"""Tables that are refused before they are dated, because no reading of them is safe."""

import re
from collections.abc import Sequence

import numpy as np

from hepidemic.arrays import Array
from hepidemic.data import dates
from hepidemic.data.cells import as_text
from hepidemic.data.columns import MEASURES, NO_SUCH, Column
from hepidemic.data.layout import SheetTable
from hepidemic.data.options import as_flag
from hepidemic.errors import InputError
from hepidemic.reading_options import MONTH_NAMES


def check_numbering(columns: list[Column], place: str) -> None:
    """Refuse periods whose numbering is ambiguous.

    Week 0 is the days before the first Sunday, or the first Monday, or the first week, or an unknown one.
    """
    table, counts = columns[0].table, [column for column in columns if column.role == "count"]

    def above_zero(codes: Array) -> Array:
        cells = {code: table.sheet.cells[code] for code in np.unique(codes).tolist()}
        return np.isin(codes, [code for code, cell in cells.items() if re.search(r"[1-9]", as_text(cell))])

    for column in columns:
        unit, rows = column.unit, np.array([], int)
        if column.role == "part" and unit != "day":
            zeros = [code for code in np.unique(column.codes).tolist() if re.fullmatch("0+", table.sheet.text(code))]
            rows = np.flatnonzero(np.isin(column.codes, zeros))
            rows = rows[above_zero(table.body[rows][:, [c.index for c in counts]]).any(axis=1)]
        elif NO_SUCH in (column.when.week, column.when.month):
            unit, rows = "week" if column.when.week else "month", np.flatnonzero(above_zero(column.codes))
        if len(rows):
            raise InputError(
                f"there is a {unit} 0, and the file does not say which days it covers",
                place=f"{place}, row {table.rows[rows[0]]}, column {column.header}",
                hint=f"Give each {unit}'s first date, or number the {unit}s from 1. "
                f"If 0 stands for an unknown {unit}, remove it.",
            )


def check_figures(columns: list[Column], place: str) -> None:
    """Refuse a table that has times and no figures.

    Under a header of times there may be nothing but text, such as "about 12".
    """
    counts = [column for column in columns if column.role in MEASURES]
    if not any(len(column.numbers) for column in counts) and (worded := [c for c in counts if c.sample]):
        column = worded[0]
        row = column.table.rows[np.argmax(column.codes == column.table.sheet.cells.index(column.sample[0]))]
        raise InputError(
            f'"{as_text(column.sample[0])[:60]}" is not a number',
            place=f"{place}, row {row}, column {column.header}",
            hint="Keep the figures alone in their cells.",
        )


def check_width(table: SheetTable, columns: Sequence[Column], place: str) -> None:
    """Refuse a row that is wider than its header.

    An unquoted 1,445 in a comma-separated file spills into a column that has no header.
    """
    if (
        table.sheet.separator == ","
        and len(table.header)
        and not table.header[:, -1].any()
        and len(columns[-1].numbers)
    ):
        row = int(np.flatnonzero(columns[-1].codes)[0])
        raise InputError(
            "this row has more cells than the header",
            place=f"{place}, row {table.rows[row]}",
            hint='A number with a comma in it must be in quotes ("1,445"), or written without it.',
        )


def check_ranges(table: SheetTable, timing: Sequence[Column], place: str) -> None:
    """Refuse ranges of years that can be read in two ways.

    2010/11 and 2012/13 may be two years each, or every second financial year.
    """
    codes = timing[0].codes if timing else table.header.ravel()
    if slashed := [text for code in codes.tolist() if re.search(r"\d{4}/\d", text := table.sheet.text(code))]:
        raise InputError(
            f'the years are two apart, so "{slashed[0]}" could be one year or two',
            place=f"{place}, row {table.rows[0]}",
            hint=(
                "For two years, write it as 2010-2011. "
                f"For one, say when it begins, as with {as_flag('years', 'from-april')}."
            ),
        )


def check_year_names(table: SheetTable, context: str, place: str) -> None:
    """Refuse financial years that could be named for either end.

    A year from October to September is named for its start in some countries, and for its end in others.
    """
    years = dates.stated_years(context, split=True)
    if years and (first := dates.first_month(years)) > 1:
        raise InputError(
            f"the years begin in {MONTH_NAMES[first - 1].title()}, and could be named for their start or their end",
            place=f"{place}, row {table.rows[0]}",
            hint=f"Say which with {as_flag('years', years)} or {as_flag('years', 'to-' + MONTH_NAMES[first - 2])}.",
        )
