"""How far a mix of levers lies on the right side of each target, with the chance that is asked for."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hepidemic.arrays import Array
from hepidemic.projection.futures import Futures
from hepidemic.projection.planning.levers import Lever, Timing
from hepidemic.projection.planning.mixes import Mixes
from hepidemic.projection.planning.paths import Paths
from hepidemic.projection.planning.targets import Target

_FAILED = -1e3  # the margin of a draw that could not be solved


@dataclass(frozen=True)
class Margins:
    """Margins are shares of a target's threshold. Each is the one that the share `needed` of the draws reach."""

    mixes: Mixes
    scouts: Mixes
    needed: float

    @staticmethod
    def of(
        futures: Futures,
        levers: Mapping[str, Lever],
        timing: Timing,
        targets: Mapping[str, Target],
        needed: float,
        place: str,
    ) -> "Margins":
        last = 12.0 * max(target.table.year for target in targets.values()) + 12
        formulas = [formula for target in targets.values() for formula in target.formulas]
        mixes = Mixes.of(replace(futures, end=last), levers, timing, formulas, partial(_by_draw, targets), place)
        return Margins(mixes, mixes.scouts(), needed)

    def each(self, mix: Array) -> Array:
        """For each target by itself. It is at least 0 exactly when enough of the draws meet that target."""
        return self._reached(self.mixes(mix))

    def together(self, mix: Array) -> Array:
        """One number, for meeting every target in the same draw."""
        return self._reached(self.mixes(mix).min(axis=1, keepdims=True))

    def smooth_each(self, mix: Array) -> Array:
        return self._smoothed(self.scouts(mix))

    def smooth_together(self, mix: Array) -> Array:
        return self._smoothed(self.scouts(mix).min(axis=1, keepdims=True))

    def _reached(self, margins: Array) -> Array:
        return -np.sort(-margins, axis=0)[max(math.ceil(self.needed * len(margins) - 1e-9), 1) - 1]

    def _smoothed(self, margins: Array) -> Array:
        """Averaged over neighbouring draws, so that it has useful slopes."""
        distance = ((np.arange(len(margins)) + 0.5) / len(margins) - self.needed) / 0.03
        weights = np.exp((np.min(distance**2) - distance**2) / 2)
        return np.arcsinh(weights @ -np.sort(-margins, axis=0) / weights.sum())


def _by_draw(targets: Mapping[str, Target], paths: Paths) -> Array:
    """[draw, target]."""
    margins = np.column_stack([target.margins(target.final(paths)) for target in targets.values()])
    return np.nan_to_num(margins, nan=_FAILED)
