"""Whether an empty cell, a dash or an absent row means "no cases" or "no figure"."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hepidemic.data.numbers import Mark
from hepidemic.data.options import Empty
from hepidemic.data.words import is_total
from hepidemic.errors import Notice

_NAMES = {Mark.EMPTY: "Empty cells", Mark.DASH: "Dashes", None: "Periods with no row"}


@dataclass(frozen=True)
class Blanks:
    """The evidence of a whole file's counts."""

    stated: Empty | None
    writes_zero: bool
    ones: int  # how often a count is 1 or 2
    smallest: float
    numbers: int
    present: dict[Mark, int]
    in_totals: dict[Mark, bool]  # whether the file's totals add up with that mark as zero

    @staticmethod
    def of(frame: pd.DataFrame, labels: list[str], stated: Empty | None) -> "Blanks":
        counts = frame[frame["role"] == "count"]
        values = counts["value"].dropna()
        present = {mark: int((counts["mark"] == mark).sum()) for mark in (Mark.EMPTY, Mark.DASH)}
        in_totals = {mark: bool(found) and _adds_up(counts, labels, mark) for mark, found in present.items()}
        return Blanks(
            stated,
            bool((values == 0).any()),
            int(values.isin([1, 2]).sum()),
            values.min(),
            len(values),
            present,
            in_totals,
        )

    def verdict(self, mark: Mark | None, count: int) -> tuple[bool, Notice]:
        """Whether `count` blanks of one kind are zeros, and a notice that says so and why."""
        if self.stated:
            zero, why = self.stated == "zero", "as you asked"
        elif mark and self.in_totals[mark]:
            zero, why = True, "because the file's totals then add up"
        elif self.writes_zero:
            zero, why = False, "because the file writes 0 elsewhere"
        elif (
            self.smallest <= 3
            if mark == Mark.DASH
            else self.ones >= max(4, 0.1 * self.numbers)
            and (count if mark is None else self.present.get(mark, count)) >= 6
        ):
            zero, why = True, "because the file has many very small counts and never writes 0"
        else:
            zero, why = False, "because nothing in the file shows that they are zeros"
        other = "" if self.stated else f" Use --empty {'missing' if zero else 'zero'} to say otherwise."
        message = f"{_NAMES[mark]} ({count:,}) are read as {'zero' if zero else 'missing'}, {why}.{other}"
        return zero, Notice("empty_as_zero" if zero else "empty_as_missing", message)


def _adds_up(counts: pd.DataFrame, labels: list[str], mark: Mark) -> bool:
    """Whether, wherever a total covers such a blank, the other parts reach the total without it."""
    directions = [
        (name, counts[name].map({text: is_total(text) for text in counts[name].unique()}).astype(bool))
        for name in ["measure", *labels]
    ]
    verdicts = []
    for name, totals in [*directions, ("start", counts["summary"])]:
        if totals.any() and not totals.all():
            related = [
                other
                for other in labels
                if other != name and name != "start" and counts.groupby(name)[other].nunique().max() == 1
            ]
            keys = [key for key in ["start", "measure", *labels] if key != name and key not in related]
            table = counts.assign(
                part=counts["value"].where(~totals),
                whole=counts["value"].where(totals),
                blank=(counts["mark"] == mark) & ~totals,
            )
            sums = (
                table.groupby(keys).agg(part=("part", "sum"), whole=("whole", "max"), blank=("blank", "any")).dropna()
            )
            verdicts += np.isclose(sums["part"], sums["whole"])[sums["blank"] & (sums["whole"] > 0)].tolist()
    return bool(verdicts) and sum(verdicts) >= 0.9 * len(verdicts)
