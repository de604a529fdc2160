"""Intervals and draws from the normal approximation."""

from dataclasses import replace

import numpy as np
from scipy import special

from hepidemic.arrays import Array
from hepidemic.errors import Notice
from hepidemic.inference.intervals.bootstrap import bootstrap_draws
from hepidemic.inference.normal_approximation import BLOCK, Laplace, propose, widened_dispersions
from hepidemic.inference.posterior import Draws, Optimum, Posterior
from hepidemic.inference.problem import Problem
from hepidemic.parallel import stream


def laplace_posterior(problem: Problem, optimum: Optimum, count: int, seed: int) -> Posterior:
    """Intervals of so many standard errors on each side of the optimum, and `count` draws."""
    laplace = optimum.laplace
    ends = laplace.x + np.array([[-1], [1]]) * laplace.quantile * laplace.errors
    draws = laplace_draws(problem, laplace, count, seed)
    return Posterior(problem, laplace, draws, optimum.within_bounds(ends, problem.space))


def laplace_draws(problem: Problem, laplace: Laplace, count: int, seed: int) -> Draws:
    """Draws from the normal approximation, unless too many of them turn out not to fit the data."""
    if not count:
        return Draws(np.empty((0, len(problem.space))), np.empty((0, len(problem.streams))), "none")
    blocks = [propose(problem, laplace, stream(seed, "draws", block)) for block in range(-(-count // BLOCK))]
    x, widenings = (np.vstack(parts)[:count] for parts in zip(*blocks, strict=True))
    rise = problem.loss(x[:500]) - problem.loss(laplace.x[None])
    plausible = special.chdtri(max(len(laplace.x), 1), 0.001) * laplace.drop / 1.92 / 2 + 2
    if np.mean(rise > plausible) <= 0.05:
        return Draws(x, widened_dispersions(problem, laplace, widenings), "laplace", _lost_draws(laplace, x, rise))
    draws = bootstrap_draws(problem, laplace, min(count, 400), seed)
    message = (
        f"The likelihood is far from normal, so bands and derived intervals come from {len(draws.x)} refits "
        "to simulated data in place of the normal approximation."
    )
    return replace(draws, warnings=(Notice("not_normal", message), *draws.warnings))


def _lost_draws(laplace: Laplace, x: Array, rise: Array) -> tuple[Notice, ...]:
    """The warnings of draws that failed or stuck. `rise` is the loss of those checked, above the best fit's."""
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
