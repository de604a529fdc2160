"""Tables that are refused before they are dated, because no reading of them is safe."""

import re

import numpy as np

from hepidemic.arrays import Array
from hepidemic.data.cells import as_text
from hepidemic.data.columns import MEASURES, NO_SUCH, Column
from hepidemic.errors import InputError


def check_numbering(columns: list[Column], place: str) -> None:
    """Week 0 is the days before the first Sunday, or the first Monday, or the first week, or an unknown one."""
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
    """Under a header of times there may be nothing but text, such as "about 12"."""
    counts = [column for column in columns if column.role in MEASURES]
    if not any(len(column.numbers) for column in counts) and (worded := [c for c in counts if c.sample]):
        column = worded[0]
        row = column.table.rows[np.argmax(column.codes == column.table.sheet.cells.index(column.sample[0]))]
        raise InputError(
            f'"{as_text(column.sample[0])[:60]}" is not a number',
            place=f"{place}, row {row}, column {column.header}",
            hint="Keep the figures alone in their cells.",
        )
