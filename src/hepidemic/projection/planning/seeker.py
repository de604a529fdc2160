"""The least mix of levers that is enough, whatever enough means."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hepidemic.arrays import Array
from hepidemic.projection.planning.mixes import UNTOUCHED, boundary, optimised

RUNGS = (0.02, 0.1, 0.25, 0.5, 0.75, 1.0)  # tried in turn, so that a lever that overshoots is not missed
_SAFE = 1e-6  # a margin that outlasts the solver's error when the answer is run again as a scenario


@dataclass(frozen=True)
class Seeker:
    """A mix of `count` levers is enough when all its `slacks` are at least 0.

    `smooth` is nearly their arcsinh, but is cheaper and has useful slopes.
    """

    count: int
    slacks: Callable[[Array], Array]
    smooth: Callable[[Array], Array]

    def slack(self, mix: Array) -> float:
        return float(self.slacks(mix).min())

    def least(
        self, along: Callable[[float], Array], precision: float = 1e-5, rungs: Sequence[float] = RUNGS
    ) -> float | None:
        """The least point from 0 to 1 on a line of mixes that is enough."""
        if self.slack(along(0)) >= 0:
            return 0.0
        for bad, rung in zip((UNTOUCHED, *rungs), rungs, strict=False):
            if (spare := self.slack(along(rung))) >= 0:
                safe = partial(self._slack_along, along, min(spare, _SAFE))
                return bad if safe(bad) >= 0 else boundary(safe, bad, rung, precision)
        return None

    def _slack_along(self, along: Callable[[float], Array], reserve: float, point: float) -> float:
        return self.slack(along(point)) - reserve

    def sized(self, shape: Array) -> Array | None:
        """The least multiple of a mix that is enough. Levers stop at their limits."""
        if not shape.any():
            return None
        top = min(1 / shape[shape > 0].min(), 4 / shape.max())
        found = self.least(lambda point: np.minimum(point * top * shape, 1))
        return None if found is None else np.minimum(found * top * shape, 1)

    def best(self, known: Sequence[Array] = ()) -> Array | None:
        """The enough mix with the least sum of shares, if one is found. Those `known` are enough."""
        everything, each = np.ones(self.count), np.eye(self.count)
        enough = [mix for mix in (*known, *map(self.sized, each), self.sized(everything)) if mix is not None]
        if not enough:
            return None
        if self.count > 1:
            enough.append(self._trimmed(enough[-1]))
        # Levers that only work together make several valleys, so it looks for one without each of its mainstays.
        leading = min(enough, key=np.sum)
        for i in np.argsort(-leading)[: 2 * (self.count > 2)]:
            if leading[i] and (start := self.sized(everything - each[i])) is not None:
                enough.append(self._trimmed(start))
        return self._without_idle(min(enough, key=np.sum))

    def _trimmed(self, start: Array) -> Array:
        """The least mix near one that is enough. Levers that it leaves alone stay so."""
        if not (used := start > 0).any():
            return start
        offset = np.arcsinh(self.slacks(start)) - self.smooth(start)

        def whole(part: Array) -> Array:
            mix = np.zeros(self.count)
            mix[used] = part
            return mix

        shape = optimised(
            lambda part: part.sum() / start.sum(), start[used], lambda part: 10 * (self.smooth(whole(part)) + offset)
        )
        sized = self.sized(whole(shape))
        return start if sized is None else min(start, sized, key=np.sum)

    def _without_idle(self, mix: Array) -> Array:
        """A lever goes if the others can do its work with no greater sum. The optimiser can stop short of that."""
        for i in np.argsort(mix):
            without = np.where(np.arange(self.count) == i, 0, mix)
            if not mix[i] or not without.any():
                continue
            stretched = np.minimum(without * mix.sum() / without.sum(), 1)
            if self.slack(without) >= 0 or self.slack(stretched) >= 0:
                enough = without if self.slack(without) >= 0 else stretched
                mix = enough * (self.least(partial(np.multiply, enough), rungs=(0.5, 1.0)) or 0)
        return mix
