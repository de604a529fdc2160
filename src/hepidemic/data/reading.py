"""A tidy table, with one row for each year or month, to a series."""

import csv
import hashlib
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hepidemic import calendar, limits
from hepidemic.data.series import Kind, Series
from hepidemic.errors import InputError, suggest
from hepidemic.files.text import decode, read_bytes


def read_series(
    file: str | os.PathLike[str],
    *,
    time: str | None = None,
    value: str | None = None,
    where: Mapping[str, str] | None = None,
    kind: Kind = "incidence",
) -> Series:
    """One column of a table. Rows that share a period are added."""
    content = read_bytes(Path(file), limits.DATA_BYTES)
    header, *rows = csv.reader(decode(content, str(file))[0].splitlines())

    def column(name: str) -> int:
        if name not in header:
            raise InputError(f'there is no column "{name}"', place=str(file), hint=suggest(name, header))
        return header.index(name)

    when, what = column(time or header[0]), column(value or header[-1])
    filters = [(column(name), label) for name, label in (where or {}).items()]
    kept = [(n, row) for n, row in enumerate(rows, 2) if row and all(row[i] == label for i, label in filters)]
    spans = np.array([calendar.span(row[when], f"{file}, row {n}") for n, row in kept])
    period: calendar.Period = "year" if spans[0, 1] - spans[0, 0] == 12 else "month"
    index = calendar.periods_between(spans[:, 0].min(), spans[:, 0], period).astype(int)
    values, lines = np.full(index.max() + 1, np.nan), np.zeros(index.max() + 1, int)
    for i, (n, row) in zip(index, kept, strict=True):
        lines[i] = n
        if row[what].strip():
            values[i] = np.nan_to_num(values[i]) + float(row[what])
    starts = calendar.shift(spans[:, 0].min(), period, np.arange(len(values)))
    series = Series(
        header[what],
        period,
        starts,
        values,
        kind,
        False,
        str(file),
        hashlib.sha256(content).hexdigest(),
        lines,
    )
    series.check_running_total()
    return series
