"""The labels that a reading chose and those that it left out, for a table or a line list."""

from dataclasses import replace

import numpy as np

from hepidemic.data.assembly import Assembly
from hepidemic.data.coverage import SERIES, Coverage
from hepidemic.data.facts import LABEL
from hepidemic.data.linelist import Cases
from hepidemic.data.options import ReadOptions


def line_list_coverage(cases: Cases, options: ReadOptions) -> Coverage:
    """A line list's coverage, by the columns that pick or group the cases, and those in which all are alike."""
    asked = [*options.where, *filter(None, [options.by])]
    columns = [
        column
        for column in cases.columns
        if any(map(column.answers_to, asked))
        or (column.role == "label" and column.says("place") and len(np.unique(column.codes[cases.rows])) == 1)
    ]
    everyone = replace(cases, rows=np.arange(len(cases.columns[0].codes)))
    groups = [everyone.groups(column) for column in columns]
    rows = list(zip(*(np.array(labels, object)[position] for labels, position in groups), strict=True))
    by = next((column.header for column in columns if options.by and column.answers_to(options.by)), "")
    chosen = {rows[row] for row in cases.rows.tolist()} if rows else set()
    return Coverage.of([column.header for column in columns], list(dict.fromkeys(rows)), chosen, by)


def table_coverage(assembly: Assembly) -> Coverage:
    """A table's coverage, by the headers of the figures and by every column of labels."""
    keys = ["measure", *(name for name in assembly.labels if name in assembly.frame)]
    frame, chosen = assembly.frame, assembly.chosen
    every, wanted = (
        list(part[keys].drop_duplicates().itertuples(index=False, name=None))
        for part in (frame[~frame["summary"] & frame["role"].isin(chosen["role"].unique())], chosen)
    )
    names = [SERIES, *(key.removeprefix(LABEL) for key in keys[1:])]
    return Coverage.of(names, every, set(wanted), (assembly.by or "").removeprefix(LABEL))
