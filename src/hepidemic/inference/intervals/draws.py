"""Draws of the unknowns, which are all that forecasts and scenarios take from a fit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from hepidemic.arrays import Array
from hepidemic.errors import ComputationError, Notice
from hepidemic.files.cache import remembered
from hepidemic.inference.intervals.laplace import Laplace
from hepidemic.inference.problem import Problem, Searches
from hepidemic.parallel import run_tasks, stream
from hepidemic.progress import silenced, stage

_BLOCK = 200  # draws that share a random stream
_WORTH_KEEPING = 0.3  # seconds, for a block of refits


@dataclass(frozen=True)
class Draws:
    x: Array  # [draw, unknown]
    dispersions: Array  # [draw, stream]
    method: str
    warnings: tuple[Notice, ...] = ()


def _dispersions(problem: Problem, laplace: Laplace, widenings: Array) -> Array:
    each = zip(problem.streams, laplace.dispersions, widenings.T, strict=True)
    return np.column_stack([s.noise.widened(np.full(len(factor), d), factor) for s, d, factor in each])


def _proposals(problem: Problem, laplace: Laplace, random: np.random.Generator) -> tuple[Array, Array]:
    """A block of draws from the approximation, cut to the bounds and constraints, with each one's widened noise.

    Along a direction that the data leave flat, the spread is set by the bounds, or is a factor of about e.
    """
    space, k = problem.space, len(laplace.x)
    levels, axes = np.linalg.eigh(laplace.information)
    typical = np.where(space.log, 1, np.maximum(np.abs(laplace.x), 1))
    widest = np.minimum(np.linalg.norm(axes * typical[:, None], axis=0), (space.high - space.low) @ np.abs(axes) / 2)
    root = axes * np.minimum(1 / np.sqrt(np.maximum(levels, 1e-300)), widest)
    widenings = laplace.widenings(random, _BLOCK)
    unbiased = np.array([min(f / n, 1) for f, n in zip(laplace.freedoms, laplace.counts, strict=True)])
    stretch = np.sqrt((widenings * unbiased) @ np.array(laplace.counts) / problem.observations)
    x, pending = np.tile(laplace.x, (_BLOCK, 1)), np.arange(_BLOCK)
    for count in (1, 7, *[32] * 7):
        tries = laplace.x + stretch[pending, None, None] * (random.standard_normal((len(pending), count, k)) @ root.T)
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
    blocks = [_proposals(problem, laplace, stream(seed, "draws", block)) for block in range(-(-count // _BLOCK))]
    x, widenings = (np.vstack(parts)[:count] for parts in zip(*blocks, strict=True))
    rise = problem.loss(x[:500]) - problem.loss(laplace.x[None])
    plausible = special.chdtri(max(len(laplace.x), 1), 0.001) * laplace.drop / 1.92 / 2 + 2
    if np.mean(rise > plausible) <= 0.05:
        return Draws(x, _dispersions(problem, laplace, widenings), "laplace", _lost_draws(laplace, x, rise))
    draws = bootstrap_draws(problem, laplace, min(count, 400), seed)
    message = (
        f"The likelihood is far from normal, so bands and derived intervals come from {len(draws.x)} refits "
        "to simulated data in place of the normal approximation."
    )
    return replace(draws, warnings=(Notice("not_normal", message), *draws.warnings))


def _lost_draws(laplace: Laplace, x: Array, rise: Array) -> tuple[Notice, ...]:
    """`rise` is the loss of the draws that were checked, above the best fit's."""
    notices = []
    if failed := int((~np.isfinite(rise)).sum()):
        message = (
            f"The model fails, or cannot give the data, in {failed} of the {len(rise)} draws of the estimates that "
            "were checked. Bands leave out those in which it fails."
        )
        notices.append(Notice("draws_failed", message))
    if x.size and (stuck := (x == laplace.x).all(axis=1).mean()) > 0.02:
        message = (
            f"{stuck:.0%} of the draws could not be placed within the constraints, and repeat the best fit. So bands "
            'and derived intervals are too narrow. Use intervals = "bootstrap".'
        )
        notices.append(Notice("draws_repeated", message))
    return tuple(notices)


def undefined_draws(name: str, values: Array) -> list[Notice]:
    """The warning for a quantity that has no value in some draws."""
    if not (lost := int(np.isnan(values).sum())):
        return []
    message = f"{name} has no value in {lost} of {len(values)} draws, so an interval for it describes only the rest."
    return [Notice("draws_undefined", message)]


def bootstrap_draws(problem: Problem, laplace: Laplace, count: int, seed: int) -> Draws:
    """Refits to data simulated from the fitted model. Draw i depends on the seed and i alone."""
    task, parts = partial(_kept_refits, replace(problem, workers=1), laplace, seed), []
    blocks = [(block, min(_BLOCK, count - first)) for block, first in enumerate(range(0, count, _BLOCK))]
    with stage("Resampling", count) as advance, silenced():
        for part in run_tasks(task, blocks, problem.workers):
            parts.append(part)
            advance(len(part[0]))
    x, loss, converged, dispersions = (np.concatenate(each) for each in zip(*parts, strict=True))
    # A refit that is still creeping along a ridge fits its data; leaving it out would narrow the intervals.
    usable = np.isfinite(loss)
    if usable.mean() < 0.5:
        raise ComputationError(
            "most refits to simulated data failed", hint="Narrow the bounds, or estimate fewer things."
        )
    notices = []
    if (unfinished := int((~converged).sum())) > 0.02 * count or not usable.all():
        message = f"{unfinished} of {count} refits did not converge."
        message += f" Those that failed outright ({(~usable).sum()}) are left out." * (not usable.all())
        notices.append(Notice("refits_unfinished", message))
    return Draws(x[usable], dispersions[usable], "bootstrap", tuple(notices))


def _kept_refits(problem: Problem, laplace: Laplace, seed: int, block: tuple[int, int]) -> tuple[Array, ...]:
    inputs = (problem, laplace, seed, block)
    return remembered("refits", inputs, lambda: _refits(problem, laplace, seed, *block), least_seconds=_WORTH_KEEPING)


def _refits(problem: Problem, laplace: Laplace, seed: int, block: int, count: int) -> tuple[Array, ...]:
    """The first `count` refits of a block: their points, losses, convergence and dispersions.

    Where the data leave some direction loose, the refits start from scattered points and so spread along it.
    """
    random = stream(seed, "bootstrap", block)
    start, widenings = _proposals(problem, laplace, random)
    start, dispersions = start[:count], _dispersions(problem, laplace, widenings)
    scattered = np.isfinite(problem.loss(start)) if laplace.errors.max(initial=0) > 0.5 else np.zeros(count, bool)
    start = np.where(scattered[:, None], start, laplace.x)
    each = zip(problem.streams, problem.expected(laplace.x[None]).values, dispersions.T, strict=True)
    data = [s.noise.sample(random, np.repeat(mean, _BLOCK, axis=0), d[:, None])[:count] for s, mean, d in each]
    # The simulated data are centred on the fit, so the priors' pull is taken off to centre the refits there too.
    beliefs = problem.beliefs(laplace.x[None])
    levels, axes = np.linalg.eigh(beliefs.curvature[0])
    tilt = (random.standard_normal((_BLOCK, len(levels))) * np.sqrt(np.maximum(levels, 0))) @ axes.T - beliefs.gradient
    found = replace(problem, rtol=1e-7).search(Searches(start, data=data, tilt=tilt[:count]), 1e-4, steps=100)
    return found.x, found.loss, found.converged, dispersions[:count]
