"""Keeping each draw true to the data once its assumed parameters have moved.

Twice the prevalence must go with half the rate of diagnosis, or the draw would not give the reports that were seen.
So each draw's estimates are moved until, under its own assumptions, it expects what it expected before.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hepidemic.arrays import Array
from hepidemic.engine import Settings
from hepidemic.errors import Notice
from hepidemic.inference import Fit
from hepidemic.inference.laplace import invert
from hepidemic.inference.observation import measure
from hepidemic.parallel import Workers
from hepidemic.progress import checkpoint, stage
from hepidemic.projection.futures import with_assumed

_ROUNDS = 25
_SETTLED = 0.05  # a fall in chi-square that is too small to pursue
_ODD = 10.8  # the chi-square of one observation that chance exceeds once in a thousand
_FEWEST = 0.2  # the share of the draws that is kept whatever their misfit


class _Matching:
    """Gauss-Newton steps with the slopes of the best fit, which serve for every draw."""

    def __init__(self, fit: Fit, assumed: Mapping[str, Array], workers: Workers) -> None:
        self.problem, self.assumed, self.start = fit.problem, assumed, fit.sample.x
        self.settings, streams = Settings(1e-6, workers, wide=True), fit.problem.streams
        best = fit.problem.expected(fit.laplace.x[None], slopes=bool(len(fit.problem.space)))
        each = zip(streams, best.values, fit.laplace.dispersions, strict=True)
        root = np.sqrt(np.hstack([s.noise.slopes(s.values, mean, np.full((1, 1), d))[1][0] for s, mean, d in each]))
        self.slopes = np.vstack([slope[0] for slope in best.slopes]) * root[:, None]
        self.logged = np.hstack([np.full(len(s.values), s.noise.positive_mean) for s in streams])
        self.units = root * np.where(self.logged, np.hstack([mean[0] for mean in best.values]), 1)
        self.penalty = fit.problem.beliefs(fit.laplace.x[None]).curvature[0]
        self.inverse = invert(self.slopes.T @ self.slopes + self.penalty)[0]
        self.wanted = self._expected(self.start, {})

    def _expected(self, x: Array, assumed: Mapping[str, Array]) -> Array:
        space, streams = self.problem.space, self.problem.streams
        ensemble = with_assumed(space.ensemble(x), assumed, [unknown.target for unknown in space.unknowns])
        found = measure(ensemble, [each.probe for each in streams], self.settings).values
        means = np.hstack([values * each.trials for each, values in zip(streams, found, strict=True)])
        return self.units * np.where(self.logged, np.log(np.maximum(means, 1e-30)), means)

    def at(self, x: Array, draws: Array) -> tuple[Array, Array, Array]:
        """Some draws' misfits in standard deviations, their loss, and the step that should remove it."""
        gaps = self.wanted[draws] - self._expected(x, {name: values[draws] for name, values in self.assumed.items()})
        moved = x - self.start[draws]
        loss = (gaps**2).sum(axis=1) + (moved @ self.penalty * moved).sum(axis=1)
        step = np.nan_to_num((gaps @ self.slopes - moved @ self.penalty) @ self.inverse)
        return gaps, np.where(np.isfinite(loss) & self.problem.constraints.hold(x), loss, np.inf), step


def refitted(fit: Fit, assumed: Mapping[str, Array], workers: Workers, notices: list[Notice]) -> tuple[Fit, Array]:
    """The fit with its draws moved, and a mask of those that the data do not rule out."""
    space, x = fit.problem.space, fit.sample.x.copy()
    with stage("Refitting each draw of the assumptions"):
        matching, pending, reach = _Matching(fit, assumed, workers), np.arange(len(x)), np.ones(len(x))
        gaps, loss, step = matching.at(x, pending)
        for _ in range(_ROUNDS if len(space) else 0):
            checkpoint()
            if not len(pending := pending[(loss[pending] > _SETTLED) & np.isfinite(loss[pending])]):
                break
            tried = np.clip(x[pending] + reach[pending, None] * step[pending], space.low, space.high)
            new_gaps, new_loss, new_step = matching.at(tried, pending)
            gain = loss[pending] - new_loss
            better, moved = gain > 0, pending[gain > 0]
            x[moved], gaps[moved], step[moved] = tried[better], new_gaps[better], new_step[better]
            loss[moved] = new_loss[better]
            reach[pending] = np.where(better, np.minimum(1.5 * reach[pending], 1), reach[pending] / 3)
            pending = pending[np.where(better, gain > _SETTLED, reach[pending] > 1e-3)]
    counts = [len(each.values) for each in fit.problem.streams]
    squares = np.add.reduceat(gaps**2, np.cumsum([0, *counts[:-1]]), axis=1)
    misfit = np.nan_to_num((squares / np.maximum(counts, _ODD)).max(axis=1), nan=np.inf)
    kept = misfit <= max(1, np.sort(misfit)[int(_FEWEST * len(x))])
    if (share := np.mean(misfit > 1)) > 0.02:
        message = (
            f"In {share:.0%} of the draws the assumed values cannot give the data, however the estimates move. Those "
            f"that miss most ({(~kept).sum()} of {len(x)}) are left out"
            f"{', and the rest of them are kept' * bool((kept & (misfit > 1)).any())}. If that is many, estimate more "
            "or narrow [uncertainty]."
        )
        notices.append(Notice("assumptions_contradicted", message))
    elif not kept.all():
        message = (
            f"The plans leave out {(~kept).sum()} of {len(x)} draws, in which the assumed values cannot give the data."
        )
        notices.append(Notice("draws_left_out", message))
    return replace(fit, sample=replace(fit.sample, x=x)), kept
