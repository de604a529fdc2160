"""Population sizes from a table, by place or group and perhaps by year."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hepidemic import limits
from hepidemic.arrays import Array
from hepidemic.data.columns import Column, read_columns
from hepidemic.data.containers import open_sheets
from hepidemic.data.facts import label_texts, same_label
from hepidemic.data.figures import Figures
from hepidemic.data.layout import find_tables
from hepidemic.data.options import ReadOptions
from hepidemic.data.times import when_of
from hepidemic.data.words import fold, is_total
from hepidemic.errors import InputError, listing, suggest
from hepidemic.files.text import read_bytes


@dataclass(frozen=True, eq=False)
class Populations:
    """One entry for each figure in the table. A year of 0 holds for every year."""

    sizes: Array
    years: Array
    labels: dict[str, Array]
    file: str = ""

    @staticmethod
    def of(source: float | str | os.PathLike[str], value: str | None = None) -> "Populations":
        """A number for everyone, or a file. `value` names its column of sizes."""
        if isinstance(source, int | float):
            return Populations(np.array([float(source)]), np.zeros(1, int), {})
        place, options = str(source), ReadOptions(value=value)
        sheets, _ = open_sheets(read_bytes(Path(source), limits.DATA_BYTES), place)
        tables = [table for sheet in sheets for table in find_tables(sheet)]
        if not tables:
            raise InputError(
                "there is no table of populations",
                place=place,
                hint="Give columns such as region, year and population.",
            )
        columns = read_columns(max(tables, key=lambda table: table.body.size), options)
        measures = _size_columns(columns, value, place)
        sizes = Figures(columns[0].table, measures, options, place).columns()["value"]
        dated = next((column for column in columns if column.role == "time"), None)
        rows = (
            [when.year if (when := when_of(text)) else 0 for text in label_texts(dated)]
            if dated
            else [0] * len(measures[0].codes)
        )
        years = np.array([column.when.year or year for column in measures for year in rows])
        labels = {
            c.header: np.tile(label_texts(c), len(measures))
            for c in columns
            if c.role in ("label", "code", "age", "flag") and c.sample
        }
        known = sizes > 0
        return Populations(sizes[known], years[known], {name: texts[known] for name, texts in labels.items()}, place)

    def where(self, column: str, label: str) -> "Populations | None":
        """The part for one label. It is sought in the column of that name first, and then in any."""
        for name in sorted(self.labels, key=lambda name: fold(name) != fold(column)):
            if matching := [text for text in set(self.labels[name]) if same_label(label, text)]:
                keep = np.isin(self.labels[name], matching)
                return Populations(
                    self.sizes[keep], self.years[keep], {n: texts[keep] for n, texts in self.labels.items()}, self.file
                )
        return None

    def of_rows(self, labels: Mapping[str, str], year: float, needed: str | None) -> float:
        """The population behind some data rows.

        Labels that this table lacks are ignored, except in the `needed` column.
        """
        part = self
        for column, label in labels.items():
            narrower = part.where(column, label)
            if not narrower and (column == needed or fold(column) in map(fold, self.labels)):
                known = sorted({text for texts in self.labels.values() for text in texts})
                raise InputError(f'there is no population for "{label}"', place=self.file, hint=suggest(label, known))
            part = narrower or part
        if not (found := part.size(None, None, year)):
            raise InputError("the table holds no populations", place=self.file, hint="Give numbers of people.")
        return found

    def size(self, column: str | None, label: str | None, year: float) -> float | None:
        """The population of one group, or of everyone. Between given years it is interpolated, and beyond them held."""
        part = self if label is None else self.where(column or "", label)
        if not part or not len(part.sizes):
            return None
        keep = np.ones(len(part.sizes), bool)
        for texts in part.labels.values():
            totals = np.isin(texts, [text for text in set(texts) if is_total(text)])
            keep &= ~totals | totals[keep].all()
        years, position = np.unique(part.years[keep], return_inverse=True)
        return float(np.interp(year, years, np.bincount(position, part.sizes[keep])))


def _size_columns(columns: Sequence[Column], value: str | None, place: str) -> list[Column]:
    figures = [column for column in columns if len(column.numbers) and column.role not in ("time", "part", "age")]
    found = (
        [c for c in figures if c.answers_to(value)]
        if value
        else [c for c in figures if c.when.year] or [c for c in figures if c.says("population")]
    )
    found = found or [column for column in figures if column.role == "count" and not value]
    if not found or (len(found) > 1 and not all(column.when.year for column in found)):
        hint = (
            suggest(value, [c.header for c in figures])
            if value
            else f"Call it population, or name it. The columns are {listing(c.header for c in columns)}."
        )
        raise InputError("it is not clear which column holds the population", place=place, hint=hint)
    return found
