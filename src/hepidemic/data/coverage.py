"""Which part of its file a reading covers, and the population that was found for it."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from hepidemic.arrays import Array
from hepidemic.errors import Notice, listing

SERIES = "series"  # as a column of labels, the headers over the figures
SHEET = "sheet"


@dataclass(frozen=True, eq=False)
class Coverage:
    """Each combination of labels in a file, and whether its figures were `chosen`. `by` is the column of regions."""

    labels: Mapping[str, Array] = field(default_factory=dict)
    chosen: Array = field(default_factory=lambda: np.zeros(0, bool))
    by: str = ""

    @staticmethod
    def of(
        columns: Sequence[str], every: Sequence[tuple[str, ...]], chosen: Collection[tuple[str, ...]], by: str = ""
    ) -> Coverage:
        labels = {name: np.array([row[i] for row in every], object) for i, name in enumerate(columns)}
        return Coverage(labels, np.array([row in chosen for row in every], bool), by)

    def of_region(self, region: str) -> Coverage:
        return replace(self, chosen=self.chosen & (self.labels[self.by] == region)) if self.by else self

    def on_sheet(self, name: str, others: Sequence[str]) -> Coverage:
        """For one sheet of a workbook, whose other sheets were not read."""
        times = 1 + len(others)
        labels = {column: np.tile(texts, times) for column, texts in self.labels.items()}
        labels[SHEET] = np.repeat(np.array([name, *others], object), len(self.chosen))
        return Coverage(labels, np.pad(self.chosen, (0, len(self.chosen) * len(others))), self.by)

    def inside(self, column: str) -> list[str]:
        """The labels of the chosen figures."""
        return [text for text in dict.fromkeys(self.labels[column][self.chosen]) if text]

    def outside(self, column: str, agreeing: Collection[str] = ()) -> list[str]:
        """The labels that were left out, among the rows that are like the chosen ones in some columns."""
        alike = np.ones(len(self.chosen), bool)
        for name in agreeing:
            own = set(self.inside(name))
            alike &= np.array([text in own for text in self.labels[name]], bool)
        inside = {"", *self.inside(column)}
        return [text for text in dict.fromkeys(self.labels[column][alike]) if text not in inside]


@dataclass(frozen=True)
class PopulationSource:
    """The number of people that is used, and where it came from. `rows` are the file's, counted from 1."""

    size: float
    origin: Literal["file", "typed", "model"]
    file: str | None = None
    rows: Sequence[int] = field(default_factory=list)
    labels: Sequence[str] = field(default_factory=list)
    year: int | None = None
    years_given: Sequence[int] = field(default_factory=list)  # from which the year's size follows
    multiplier: float = 1
    warnings: tuple[Notice, ...] = field(default=(), compare=False)

    def to_dict(self) -> dict[str, Any]:
        return {key: entry for key, entry in vars(self).items() if key != "warnings"} | {"text": str(self)}

    def __str__(self) -> str:
        size = f"{self.size:,.0f}" if self.size >= 100 else f"{self.size:g}"
        if self.origin != "file":
            return f"{size}, as typed" if self.origin == "typed" else f"{size}, the model's own, as none is given"
        which = f"the sum of {listing(self.labels, 6)}" if len(self.labels) > 1 else listing(self.labels)
        rows = f"row{'s' if len(self.rows) > 1 else ''} {listing(self.rows, 6)}"
        when = ""
        if len(self.years_given) == 1:
            when = f"for {self.years_given[0]}"
        elif self.years_given:
            when = f"for {self.year}, between {self.years_given[0]} and {self.years_given[-1]}"
        times = f"multiplied by {self.multiplier:,.0f}" if self.multiplier != 1 else ""
        return f"{size}, from {self.file}: {', '.join(filter(None, [which, when, rows, times]))}"
