"""Posterior draws from emcee's ensemble sampler, whose walkers are solved together in the lanes.

An unknown with no prior is uniform on its own scale, within its bounds. A standard deviation is
uniform in its logarithm, and a negative binomial's 1 / sqrt(size) is uniform.
"""

from dataclasses import replace

import numpy as np

from hepidemic.arrays import Array
from hepidemic.errors import Notice, listing
from hepidemic.inference.intervals.laplace import laplace_draws
from hepidemic.inference.posterior import Draws, Optimum, Posterior
from hepidemic.inference.problem import Problem
from hepidemic.parallel import stream
from hepidemic.progress import stage

_ROUND, _ROUNDS = 400, 8  # steps between checks, and the most checks
_GOOD_R_HAT, _GOOD_SIZE = 1.02, 1500
_POOR_R_HAT, _POOR_SIZE = 1.05, 400


def mcmc_posterior(problem: Problem, optimum: Optimum, count: int, seed: int) -> Posterior:
    """Draws and intervals from the second half of chains that run until their diagnostics are good, or time is up."""
    import emcee
    from arviz_stats.base import array_stats

    space, k = problem.space, len(problem.space)
    laplace = optimum.laplace
    rough = replace(problem, rtol=1e-7, workers=1)
    noisy = [i for i, each in enumerate(problem.streams) if each.estimates_dispersion]
    sized = np.array([problem.streams[i].noise.whole_numbers for i in noisy], bool)
    with_prior = np.array([unknown.prior is not None for unknown in space.unknowns], bool) & space.log

    def dispersions(points: Array) -> Array:
        table = np.tile(laplace.dispersions, (len(points), 1))
        with np.errstate(all="ignore"):
            table[:, noisy] = np.where(sized, 1 / (points[:, k:] ** 2 + 1e-14), np.exp(points[:, k:]))
        return table

    def log_posterior(points: Array) -> Array:
        x, result = points[:, :k], np.full(len(points), -np.inf)
        inside = ((x >= space.low) & (x <= space.high)).all(axis=1) & (
            ~sized | (points[:, k:] >= 0) & (points[:, k:] < 30)
        ).all(axis=1)
        if inside.any():
            result[inside] = x[inside][:, with_prior].sum(axis=1) - rough.loss(
                x[inside], list(dispersions(points[inside]).T[..., None])
            )
        return result

    random, walkers = stream(seed, "mcmc"), max(64, 4 * (k + len(noisy)))
    first = laplace_draws(rough, laplace, walkers, seed)
    picks = np.arange(walkers) % len(first.x)
    x = np.where(np.isfinite(rough.loss(first.x[picks]))[:, None], first.x[picks], laplace.x)
    x = np.clip(x + 1e-3 * np.minimum(laplace.errors, 1) * random.standard_normal(x.shape), space.low, space.high)
    spread = first.dispersions[picks][:, noisy] * np.exp(0.05 * random.standard_normal((walkers, len(noisy))))
    moves = [(emcee.moves.DEMove(gamma0=None, sigma=0.3), 0.9), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
    sampler = emcee.EnsembleSampler(walkers, k + len(noisy), log_posterior, moves=moves, vectorize=True)
    sampler.log_prob_fn = log_posterior  # emcee's own wrapper prints a traceback on Ctrl-C or a cancel
    legacy = np.random.RandomState(random.integers(2**32)).get_state()
    state = emcee.State(
        np.hstack([x, np.where(sized, spread**-0.5 + 1e-3 * random.random(spread.shape), np.log(spread))]),
        random_state=legacy,
    )
    with stage("Sampling", _ROUNDS) as advance, np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            state = sampler.run_mcmc(state, _ROUND, skip_initial_state_check=True)
            chains = sampler.get_chain(discard=sampler.iteration // 2)
            r_hat = np.atleast_1d(array_stats.rhat(chains[..., :k], chain_axis=1, draw_axis=0))
            size = np.atleast_1d(array_stats.ess(chains[..., :k], chain_axis=1, draw_axis=0))
            advance(1)
            if (r_hat < _GOOD_R_HAT).all() and (size > _GOOD_SIZE).all():
                break
    points = chains.reshape(-1, chains.shape[2])
    chosen = points[random.choice(len(points), count, replace=count > len(points))]
    notices = []
    if (poor := ~((r_hat < _POOR_R_HAT) & (size > _POOR_SIZE))).any():
        message = (
            f"The sampler has not converged for {listing(np.array(space.names)[poor])}: R-hat is up to "
            f"{r_hat.max():.3f} "
            f"and the effective size down to {size.min():.0f}. Do not rely on these intervals; add priors or "
            "estimate fewer things."
        )
        notices.append(Notice("mcmc_poor", message))
    draws = Draws(chosen[:, :k], dispersions(chosen), "mcmc", tuple(notices))
    each = zip(space.names, r_hat.tolist(), size.tolist(), strict=True)
    diagnostics = {name: {"r_hat": r, "effective_size": n} for name, r, n in each}
    return Posterior(problem, laplace, draws, np.quantile(points[:, :k], [0.025, 0.975], axis=0), diagnostics)
