"""Draws of the unknowns, which are all that forecasts and scenarios take from a fit."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from hepidemic.arrays import Array
from hepidemic.errors import ComputationError, Notice
from hepidemic.inference.laplace import Laplace
from hepidemic.inference.problem import Problem, Searches
from hepidemic.parallel import stream


@dataclass(frozen=True)
class Draws:
    x: Array  # [draw, unknown]
    dispersions: Array  # [draw, stream]
    method: str
    warnings: tuple[Notice, ...] = ()


def _dispersions(problem: Problem, laplace: Laplace, widenings: Array) -> Array:
    each = zip(problem.streams, laplace.dispersions, widenings.T, strict=True)
    return np.column_stack([s.noise.widened(np.full(len(factor), d), factor) for s, d, factor in each])


def _proposals(problem: Problem, laplace: Laplace, count: int, seed: int) -> tuple[Array, Array]:
    """Draws from the approximation, cut to the bounds and constraints, with each one's widening of the noise.

    Along a direction that the data leave flat, the spread is set by the bounds, or is a factor of about e.
    """
    space, k = problem.space, len(laplace.x)
    levels, axes = np.linalg.eigh(laplace.information)
    typical = np.where(space.log, 1, np.maximum(np.abs(laplace.x), 1))
    widest = np.minimum(np.linalg.norm(axes * typical[:, None], axis=0), (space.high - space.low) @ np.abs(axes) / 2)
    root = axes * np.minimum(1 / np.sqrt(np.maximum(levels, 1e-300)), widest)
    randoms = [stream(seed, "draws", i) for i in range(count)]
    widenings = np.array([laplace.widenings(random) for random in randoms])
    unbiased = np.array([min(f / n, 1) for f, n in zip(laplace.freedoms, laplace.counts, strict=True)])
    stretch = np.sqrt((widenings * unbiased) @ np.array(laplace.counts) / problem.observations)
    x, pending = np.tile(laplace.x, (count, 1)), np.arange(count)
    for _ in range(30):
        tries = laplace.x + stretch[pending, None, None] * np.array(
            [randoms[i].standard_normal((8, k)) @ root.T for i in pending]
        )
        inside = ((tries >= space.low) & (tries <= space.high)).all(axis=2)
        inside[inside] = problem.constraints.hold(tries[inside]) if inside.any() else False
        x[pending] = tries[np.arange(len(pending)), inside.argmax(axis=1)]
        if not len(pending := pending[~inside.any(axis=1)]):
            break
    else:  # with many estimates on bounds almost nothing lands inside, so the rest are reflected in
        bounced = np.clip(
            space.high - np.abs(space.high - space.low - np.abs(x[pending] - space.low)),
            space.low,
            space.high,
        )
        x[pending] = np.where(problem.constraints.hold(bounced)[:, None], bounced, laplace.x)
    return x, widenings


def laplace_draws(problem: Problem, laplace: Laplace, count: int, seed: int) -> Draws:
    """Draws from the normal approximation, unless too many of them turn out not to fit the data."""
    x, widenings = _proposals(problem, laplace, count, seed)
    rise = problem.loss(x[:500]) - problem.loss(laplace.x[None])
    plausible = special.chdtri(max(len(laplace.x), 1), 0.001) * laplace.drop / 1.92 / 2 + 2
    if np.mean(rise > plausible) <= 0.05:
        return Draws(x, _dispersions(problem, laplace, widenings), "laplace")
    draws = bootstrap_draws(problem, laplace, min(count, 400), seed)
    message = (
        f"The likelihood is far from normal, so bands and derived intervals come from {len(draws.x)} refits "
        "to simulated data in place of the normal approximation."
    )
    return replace(draws, warnings=(Notice("not_normal", message), *draws.warnings))


def bootstrap_draws(problem: Problem, laplace: Laplace, count: int, seed: int) -> Draws:
    """Refits to data simulated from the fitted model. Draw i depends on the seed and i alone.

    Where the data leave some direction loose, the refits start from scattered points and so spread along it.
    """
    start, widenings = _proposals(problem, laplace, count, seed)
    scattered = np.isfinite(problem.loss(start)) if laplace.errors.max(initial=0) > 0.5 else np.zeros(count, bool)
    start = np.where(scattered[:, None], start, laplace.x)
    dispersions, means = _dispersions(problem, laplace, widenings), problem.expected(laplace.x[None]).values
    beliefs = problem.beliefs(laplace.x[None])
    (levels, axes), pull = np.linalg.eigh(beliefs.curvature[0]), beliefs.gradient[0]
    data, tilt = [np.empty((count, mean.shape[1])) for mean in means], np.empty(start.shape)
    for i in range(count):
        random = stream(seed, "bootstrap", i)
        for j, (each, mean) in enumerate(zip(problem.streams, means, strict=True)):
            data[j][i] = each.noise.sample(random, mean[0], dispersions[i, j])
        # The simulated data are centred on the fit, so the priors' pull is taken off to centre the refits there too.
        tilt[i] = axes @ (np.sqrt(np.maximum(levels, 0)) * random.standard_normal(len(levels))) - pull
    refits = replace(problem, rtol=1e-7).search(Searches(start, data=data, tilt=tilt), 1e-4, "Resampling", steps=100)
    # A refit that is still creeping along a ridge fits its data; leaving it out would narrow the intervals.
    usable = np.isfinite(refits.loss)
    if usable.mean() < 0.5:
        raise ComputationError(
            "most refits to simulated data failed", hint="Narrow the bounds, or estimate fewer things."
        )
    notices = []
    if (unfinished := int((~refits.converged).sum())) > 0.02 * count:
        message = (
            f"{unfinished} of {count} refits did not converge, and the {(~usable).sum()} that failed outright "
            "are left out."
        )
        notices.append(Notice("refits_unfinished", message))
    return Draws(refits.x[usable], dispersions[usable], "bootstrap", tuple(notices))
