"""Intervals and draws from a parametric bootstrap: refits to data simulated from the fitted model."""

from dataclasses import replace
from functools import partial

import numpy as np

from hepidemic.arrays import Array
from hepidemic.errors import ComputationError, Notice
from hepidemic.files.cache import remembered
from hepidemic.inference.normal_approximation import BLOCK, Laplace, propose, widened_dispersions
from hepidemic.inference.posterior import Draws, Optimum, Posterior
from hepidemic.inference.problem import Problem, Searches
from hepidemic.parallel import run_tasks, stream
from hepidemic.progress import silenced, stage

_WORTH_KEEPING = 0.3  # seconds, for a block of refits


def bootstrap_posterior(problem: Problem, optimum: Optimum, count: int, seed: int) -> Posterior:
    """`count` refits as the draws, and their percentiles as the intervals."""
    draws = bootstrap_draws(problem, optimum.laplace, count, seed)
    ends = np.quantile(draws.x, [0.025, 0.975], axis=0)
    return Posterior(problem, optimum.laplace, draws, optimum.within_bounds(ends, problem.space))


def bootstrap_draws(problem: Problem, laplace: Laplace, count: int, seed: int) -> Draws:
    """Refits to data simulated from the fitted model. Draw i depends on the seed and i alone."""
    task, parts = partial(_cached_refits, replace(problem, workers=1), laplace, seed), []
    blocks = [(block, min(BLOCK, count - first)) for block, first in enumerate(range(0, count, BLOCK))]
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
        if not usable.all():
            message += f" Those that failed outright ({(~usable).sum()}) are left out."
        notices.append(Notice("refits_unfinished", message))
    return Draws(x[usable], dispersions[usable], "bootstrap", tuple(notices))


def _cached_refits(problem: Problem, laplace: Laplace, seed: int, block: tuple[int, int]) -> tuple[Array, ...]:
    inputs = (problem, laplace, seed, block)
    return remembered("refits", inputs, lambda: _refits(problem, laplace, seed, *block), least_seconds=_WORTH_KEEPING)


def _refits(problem: Problem, laplace: Laplace, seed: int, block: int, count: int) -> tuple[Array, ...]:
    """The first `count` refits of a block: their points, losses, convergence and dispersions.

    Where the data leave some direction loose, the refits start from scattered points and so spread along it.
    """
    random = stream(seed, "bootstrap", block)
    start, widenings = propose(problem, laplace, random)
    start, dispersions = start[:count], widened_dispersions(problem, laplace, widenings)
    scattered = np.isfinite(problem.loss(start)) if laplace.errors.max(initial=0) > 0.5 else np.zeros(count, bool)
    start = np.where(scattered[:, None], start, laplace.x)
    each = zip(problem.streams, problem.predict(laplace.x[None]).values, dispersions.T, strict=True)
    data = [s.noise.sample(random, np.repeat(mean, BLOCK, axis=0), d[:, None])[:count] for s, mean, d in each]
    # The simulated data are centred on the fit, so the priors' gradient is taken off to centre the refits there too.
    prior = problem.prior(laplace.x[None])
    levels, axes = np.linalg.eigh(prior.curvature[0])
    tilt = (random.standard_normal((BLOCK, len(levels))) * np.sqrt(np.maximum(levels, 0))) @ axes.T - prior.gradient
    found = replace(problem, rtol=1e-7).search(Searches(start, data=data, tilt=tilt[:count]), 1e-4, steps=100)
    return found.x, found.loss, found.converged, dispersions[:count]
