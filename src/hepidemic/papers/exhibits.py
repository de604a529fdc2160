"""The text, tables and figures that a claims file asks for, with their numbers worked out."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from hepidemic import limits
from hepidemic.arrays import Array
from hepidemic.data import read
from hepidemic.errors import InputError
from hepidemic.papers.claims import labels_of
from hepidemic.papers.evaluation import fill_template, guard_arithmetic, numbers_of, value_of, within
from hepidemic.papers.result import Chart, ChartCurve, Exhibit, Grid
from hepidemic.papers.schema import ExhibitTable
from hepidemic.papers.setting import Setting


def exhibit(table: ExhibitTable, base: Setting) -> Exhibit:
    folder = base.folder
    with guard_arithmetic():
        setting = within(base, table.case)
        if table.study:
            folder.study(table.study)
        return Exhibit(
            table.title,
            fill_template(table.text, setting),
            _chart(table, setting) if table.figure else None,
            _grid(table, table.columns, setting) if table.table else None,
            table.study,
            table.sections,
            replace(read(folder.path.parent / table.describe), file=table.describe) if table.describe else None,
        )


def _columns(key: str, values: Array, count: int) -> Iterator[tuple[str, Array]]:
    """A key such as "S | I | R" names the columns of a list of lists."""
    labels = [label.strip() for label in key.split("|")]
    limits.require(count, limits.CHART_POINTS, "rows or points")
    if values.size != count * len(labels) or (values.ndim > 1 and count > 1 and len(values) != count):
        shape = "×".join(map(str, values.shape)) or "1"
        needed = f"{count}×{len(labels)}" if len(labels) > 1 else str(count)
        raise InputError(f'"{key}" needs {needed} values, and has {shape}')
    yield from zip(labels, values.reshape(count, -1).T, strict=True)


def _grid(table: ExhibitTable, columns: Mapping[str, str], setting: Setting) -> Grid:
    rows, value = labels_of(table.rows, setting), numbers_of if columns is table.bars else value_of
    found = dict(pair for key, text in columns.items() for pair in _columns(key, value(text, setting), len(rows)))
    return Grid(fill_template(table.table, setting), table.heading, rows, found)


def _curves(table: ExhibitTable, setting: Setting) -> Iterator[ChartCurve]:
    for key, texts in table.bands.items():
        x = numbers_of(texts[0], setting).ravel()
        low, high = (next(_columns(key, numbers_of(text, setting), len(x)))[1] for text in texts[1:])
        yield ChartCurve("band", key, x, low, high)
    for curves in (table.lines, table.points):
        for key, entry in curves.items():
            x, y = (numbers_of(text, setting) for text in ([table.x, entry] if isinstance(entry, str) else entry))
            for label, values in _columns(key, y, x.size):
                yield ChartCurve("line" if curves is table.lines else "points", label, np.ravel(x), values)


def _chart(table: ExhibitTable, setting: Setting) -> Chart:
    cases = setting.folder.cases
    panels = {cases[name].about or name: within(setting, [name]) for name in table.each} or {"": setting}
    return Chart(
        fill_template(table.figure, setting),
        table.axes,
        table.log,
        table.level,
        {title: list(_curves(table, each)) for title, each in panels.items()},
        _grid(table, table.bars, setting) if table.bars else None,
    )
