"""Profile likelihood: move one unknown, refit the rest, and find where the fit becomes clearly worse."""

from dataclasses import dataclass

import numpy as np

from hepidemic.arrays import Array
from hepidemic.inference.intervals.laplace import laplace_draws
from hepidemic.inference.normal_approximation import Laplace
from hepidemic.inference.posterior import Optimum, Posterior
from hepidemic.inference.problem import Problem, Searches

_MOST_SWEPT = 3


@dataclass(frozen=True)
class Profiles:
    """The profile of every unknown, and what was learnt of the optimum on the way."""

    ends: Array  # [side, unknown], as coordinates; NaN on a side that the data leave open
    points: list[list[tuple[float, float]]]  # for each unknown, (coordinate, rise in the loss)
    better: Array | None  # a point that beats the supposed optimum, if one was met
    converged: bool  # whether a search from the supposed optimum does
    unfinished: Array  # the unknowns with an end that failed or unconverged refits leave in doubt


def profile_posterior(problem: Problem, optimum: Optimum, count: int, seed: int) -> Posterior:
    """The profiles' ends as the intervals. A profile gives no draws, so those are the normal approximation's."""
    draws = laplace_draws(problem, optimum.laplace, count, seed)
    return Posterior(problem, optimum.laplace, draws, optimum.profile_ends)


def profile(problem: Problem, laplace: Laplace, *, precision: float) -> Profiles:
    """Profile every unknown, to both ends at once.

    The square root of the rise is nearly straight in the distance, so each end is found by secants on it,
    to within `precision` of its target. A search bound never counts as an end.
    """
    space, best, k = problem.space, laplace.x, len(laplace.x)
    again = problem.search(Searches(best[None]), 1e-6, "Profiling")
    floor = again.loss[0]
    unknown, sign = np.tile(np.arange(k), 2), np.repeat([-1.0, 1.0], k)
    room = np.r_[best - space.low, space.high - best]
    width = np.tile(laplace.quantile * laplace.errors, 2)
    # Each end lies between two distances, with the root of the rise at each as a share of its target.
    inner, inner_level = np.zeros(2 * k), np.zeros(2 * k)
    outer, outer_level = np.full(2 * k, np.inf), np.full(2 * k, np.inf)
    last = np.tile(best, (2 * k, 1))  # the furthest refit that still fits
    with np.errstate(all="ignore"):
        heading = np.nan_to_num(laplace.covariance / np.diag(laplace.covariance)[:, None])[unknown] * sign[:, None]
    distance = np.minimum(np.minimum(width, np.where(space.log[unknown], 1, 1 + np.abs(best[unknown]))), room)
    ends, better, unsure = np.full(2 * k, np.nan), None, np.zeros(2 * k, bool)
    points: list[list[tuple[float, float]]] = [[(float(value), 0.0)] for value in best]
    live = np.flatnonzero(np.isfinite(width) & (room > 1e-9))
    for _ in range(40):
        if not len(live):
            break
        rows, fixed = np.arange(len(live)), best[unknown[live]] + sign[live] * distance[live]
        low, high = np.tile(space.low, (len(live), 1)), np.tile(space.high, (len(live), 1))
        low[rows, unknown[live]] = high[rows, unknown[live]] = np.clip(
            fixed, low[rows, unknown[live]], high[rows, unknown[live]]
        )
        guesses = [last[live] + heading[live] * (distance - inner)[live, None] * h for h in (1, 0)]
        start = _most_promising(problem, laplace, guesses, low, high)
        refits = problem.search(Searches(start, low, high), precision / 10, "Profiling", steps=100)
        rise = refits.loss - floor
        if rise.min() < -0.05:
            better = refits.x[rise.argmin()]
            break
        for row, member in enumerate(live):
            points[unknown[member]].append((float(fixed[row]), float(rise[row])))
        level = np.sqrt(np.maximum(rise, 0) / laplace.drop)
        fits, far = live[level < 1], live[level >= 1]
        heading[fits] = (refits.x[level < 1] - last[fits]) / np.maximum(distance - inner, 1e-300)[fits, None]
        inner[fits], inner_level[fits], last[fits] = distance[fits], level[level < 1], refits.x[level < 1]
        outer[far], outer_level[far] = distance[far], level[level >= 1]
        at_bound = (level < 1) & (distance[live] >= room[live])
        narrow = outer[live] - inner[live] < 1e-5 * inner[live]
        found = ((np.abs(level - 1) < precision) | narrow) & ~at_bound
        # An end that exists only because another unknown has met its bound is that bound in disguise.
        pinned = (
            ((refits.x <= space.low) | (refits.x >= space.high))
            & (low < high)
            & (best > space.low)
            & (best < space.high)
        )
        disguised = pinned.any(axis=1) & (width[live] > 2 * distance[live]) & found
        if disguised.any():  # unless the fit would be no better beyond that bound
            gradient = sum(part.gradient for part in problem.likelihoods(refits.x[disguised]))
            disguised[disguised] = (pinned[disguised] & ~(np.abs(gradient) < 0.01)).any(axis=1)
        real = found & ~disguised & ~(narrow & np.isinf(outer_level[live]))  # nor is the edge of where the model fails
        ends[live[real]] = (distance[live] / np.where(narrow, 1, np.maximum(level, 0.5)))[real]
        unsure[live] = np.where(real, ~refits.converged, found & ~disguised)
        live = live[~found & ~at_bound]
        distance[live] = np.minimum(_next(inner[live], inner_level[live], outer[live], outer_level[live]), room[live])
    unsure[live] = True
    curves = [sorted(curve) for curve in points]
    unfinished = np.logical_or(unsure[:k], unsure[k:])
    return Profiles((best[unknown] + sign * ends).reshape(2, k), curves, better, bool(again.converged[0]), unfinished)


def _most_promising(problem: Problem, laplace: Laplace, guesses: list[Array], low: Array, high: Array) -> Array:
    """The best start for each refit. A search cannot cross a plateau, so a few loose unknowns are also swept."""
    space, guesses = problem.space, list(guesses)
    loose = np.flatnonzero((laplace.errors > 3) & space.log)
    swept = loose if len(loose) <= _MOST_SWEPT else loose[:0]
    for i in swept:
        span = np.clip(laplace.x[i] + np.array([-40, 40]), space.low[i], space.high[i])
        guesses += [
            np.where(np.arange(len(space)) == i, value, guesses[1]) for value in np.linspace(span[0], span[1], 48)
        ]
    points, within = np.clip(guesses, low, high), (np.tile(low, (len(guesses), 1)), np.tile(high, (len(guesses), 1)))
    losses = problem.loss(points.reshape(-1, len(space)), within=within).reshape(len(points), -1)
    losses[2:] += 1e-3  # a jump must be worth making
    return points[losses.argmin(axis=0), np.arange(len(low))]


def _next(inner: Array, inner_level: Array, outer: Array, outer_level: Array) -> Array:
    """The next distance to try: further out until the end is bracketed, and then between."""
    with np.errstate(all="ignore"):
        share = np.where(
            np.isfinite(outer_level),
            np.clip((1 - inner_level) / (outer_level - inner_level), 0.03, 0.97),
            0.5,
        )
        onward = inner * np.clip(1 / inner_level, 1, 3) ** np.where(inner_level > 0.9, 1.1, 1.5)
        return np.where(np.isfinite(outer), inner + share * (outer - inner), np.minimum(onward, 4 * inner))
