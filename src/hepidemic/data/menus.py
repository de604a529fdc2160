"""What a file offers for each reading option, so that a front end can show menus in place of names to type."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hepidemic import limits
from hepidemic.data.columns import MEASURES, Column, read_columns
from hepidemic.data.facts import TIMES, same_label
from hepidemic.data.layout import find_tables
from hepidemic.data.linelist import Cases, is_line_list
from hepidemic.data.options import ReadOptions
from hepidemic.data.sheets import open_sheets
from hepidemic.files.text import read_bytes

_MOST_LABELS = 3000


@dataclass(frozen=True)
class Menus:
    """What a file offers for the reading options.

    `labels` has the entries of each column that `where` and `by` can name.

    A line list offers only columns that sort its cases into large groups, so that no individual is named.
    """

    sheets: Sequence[str]
    times: Sequence[str]
    figures: Sequence[str]
    labels: Mapping[str, Sequence[str]]
    is_line_list: bool


def menus_of(file: Path, *, sheet: str | None = None, encoding: str | None = None) -> Menus:
    """The choices in a file's largest table, or in that of one sheet."""
    return menus_in(read_bytes(file, limits.DATA_BYTES), str(file), sheet=sheet, encoding=encoding)


def menus_in(content: bytes, place: str, *, sheet: str | None = None, encoding: str | None = None) -> Menus:
    """The same, for a file that is held in memory."""
    sheets, _ = open_sheets(content, place, encoding, [])
    names = [each.name or str(number) for number, each in enumerate(sheets, 1)]
    chosen = [each for each, name in zip(sheets, names, strict=True) if sheet is None or same_label(sheet, name)]
    tables = [table for each in chosen for table in find_tables(each)]
    if not tables:
        return Menus(names, [], [], {}, False)
    columns = read_columns(max(tables, key=lambda table: table.body.size), ReadOptions())
    listed = is_line_list(columns, ReadOptions())
    labels = _groups(columns) if listed else _labels(columns)
    return Menus(
        names,
        list(dict.fromkeys(column.header for column in columns if column.role in TIMES)),
        list(dict.fromkeys(column.name for column in columns if column.role in MEASURES and column.name)),
        {header: texts for header, texts in labels.items() if 1 < len(texts) <= _MOST_LABELS},
        listed,
    )


def _labels(columns: Sequence[Column]) -> dict[str, list[str]]:
    return {
        column.header: sorted({column.table.sheet.text(code) for code in np.unique(column.codes).tolist()} - {""})
        for column in columns
        if column.role in ("label", "code", "flag", "age")
    }


def _groups(columns: Sequence[Column]) -> dict[str, list[str]]:
    rows = np.arange(len(columns[0].codes))
    cases = Cases(columns, rows, np.full(len(rows), np.nan), "day", "", (0, 0))
    return {column.header: cases.groups(column)[0] for column in cases.describable()}
