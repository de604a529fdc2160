"""Each method of intervals against the profiles, which every fit has."""

import numpy as np

from hepidemic.arrays import Array
from hepidemic.errors import Notice, listing
from hepidemic.inference.intervals.profile import Profiles
from hepidemic.inference.normal_approximation import Laplace
from hepidemic.inference.posterior import Draws
from hepidemic.inference.problem import Problem

_SKEWED = 1.5  # the factor by which an end's distance from the estimate may differ from the profile's
_APART = 2  # the same for the width of an interval from draws, which has chance in it


def reason_to_distrust(problem: Problem, laplace: Laplace, profiles: Profiles) -> str:
    """Why the normal approximation is not to be trusted, as a clause. It is empty if nothing speaks against it.

    One unknown that is held by a bound, or is loose, spoils it for every other that moves with that one.
    """
    space, x, names = problem.space, laplace.x, np.array(problem.space.names)
    if (stuck := (x <= space.low + 1e-9) | (x >= space.high - 1e-9)).any():
        return f"the fit stopped on a bound of {listing(names[stuck], 6)}"
    if reached := problem.constraints.reached(x, 1e-6):
        return f"the fit lies on the edge of {listing(reached)}"
    if (loose := ~np.isfinite(profiles.ends).all(axis=0)).any():
        return f"the data leave {listing(names[loose], 6)} open"
    if (skewed := _differ(np.abs(profiles.ends - x), laplace.quantile * laplace.errors, _SKEWED).any(axis=0)).any():
        return f"the likelihood of {listing(names[skewed], 6)} is far from normal"
    return ""


def _differ(first: Array, second: Array, factor: float) -> Array:
    return (first > factor * second) | (second > factor * first)


def profile_notices(problem: Problem, profiles: Profiles) -> list[Notice]:
    """The warnings of a search or a profile that did not settle."""
    notices = []
    if profiles.better is not None or not (problem.strategy.must_converge or profiles.converged):
        message = "The search had not settled when it stopped, so these values may not be the best even nearby."
        notices.append(Notice("not_converged", message))
    if profiles.better is None and profiles.unfinished.any():
        message = (
            f"The profile of {listing(np.array(problem.space.names)[profiles.unfinished], 6)} could not be finished, "
            "because refits failed or did not converge. An end that is given may be too near, and an open one may be "
            "only where the model fails."
        )
        notices.append(Notice("profile_unfinished", message))
    return notices


def draws_notices(draws: Draws, reason: str) -> list[Notice]:
    """The warning for draws from an approximation that there is a `reason` to distrust."""
    if not reason or draws.method != "laplace":
        return []
    message = (
        "Bands, derived intervals and projections use draws from the normal approximation, which may be poor because "
        f'{reason}. Check them with intervals = "bootstrap" or "mcmc".'
    )
    return [Notice("draws_approximate", message)]


def disagreement_notices(problem: Problem, method: str, ends: Array, profiles: Profiles) -> list[Notice]:
    """The warning for intervals that are far wider or narrower than the profiles' own."""
    if not (apart := _differ(ends[1] - ends[0], profiles.ends[1] - profiles.ends[0], _APART)).any():
        return []
    low, high = problem.space.values(profiles.ends)
    theirs = listing((f"{problem.space.names[i]} {low[i]:.3g} to {high[i]:.3g}" for i in np.flatnonzero(apart)), 6)
    message = (
        f'Profile likelihood disagrees with intervals = "{method}" on a width, by a factor of over {_APART}. '
        f"It gives {theirs}. Quote the wider."
    )
    return [Notice("intervals_disagree", message)]
