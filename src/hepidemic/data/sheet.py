"""A grid of cells, held compactly: each distinct cell once, and a number for it at each place."""

import datetime
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hepidemic import limits
from hepidemic.arrays import Array
from hepidemic.data.words import tidy

Cell = str | float | datetime.date
"""Text as typed, or a spreadsheet's own number or date, which no locale can make ambiguous."""


@dataclass(frozen=True, eq=False)
class Sheet:
    """`cells[codes[row, column]]`. Code 0 is the empty cell. Dates held as numbers count from `day_zero`."""

    name: str
    codes: Array
    cells: Sequence[Cell]
    separator: str = ""
    day_zero: datetime.date = datetime.date(1899, 12, 30)

    def text(self, code: int) -> str:
        return as_text(self.cells[code])

    def row(self, index: int) -> list[str]:
        return [self.text(code) for code in self.codes[index].tolist()]


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}" if isinstance(cell, float) else cell.isoformat()


def _cell(value: Any) -> Cell:
    if isinstance(value, str):
        return tidy(value)
    if isinstance(value, datetime.date):
        return value.date() if isinstance(value, datetime.datetime) else value
    return float(value) if isinstance(value, int | float) else str(value)


def build_sheet(name: str, rows: Iterable[Sequence[Any]], place: str, separator: str = "") -> Sheet:
    """Rows may differ in length. They are taken in blocks, so that a long file is never all in memory as text."""
    numbering: dict[Any, int] = defaultdict(itertools.count(1).__next__, {"": 0})
    blocks, height, width, source = [], 0, 1, iter(rows)
    while block := list(itertools.islice(source, max(1, 200_000 // width) if height else 20)):
        height, width = height + len(block), max(width, *map(len, block))
        limits.require(
            height * width, limits.CELLS, "cells in a sheet", place, "Keep only the rows and columns needed."
        )
        padded = (row if len(row) == width else [*row, *[""] * (width - len(row))] for row in block)
        codes = np.fromiter(
            map(numbering.__getitem__, itertools.chain.from_iterable(padded)), np.int32, len(block) * width
        )
        blocks.append(codes.reshape(len(block), width))
    tidied: dict[Cell, int] = {"": 0}
    renumber = np.array([tidied.setdefault(_cell(value), len(tidied)) for value in numbering], np.int32)
    codes = renumber[
        np.vstack([np.pad(block, ((0, 0), (0, width - block.shape[1]))) for block in blocks] or [np.zeros((0, 1), int)])
    ]
    return Sheet(name, codes[:, codes.any(axis=0)], list(tidied), separator)
