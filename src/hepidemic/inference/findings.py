"""The parts of a fit's result, each read from the optimum."""

from collections.abc import Mapping

import numpy as np

from hepidemic.arrays import Array
from hepidemic.engine import Settings
from hepidemic.engine.troughs import deep_members, regrowth_warnings
from hepidemic.errors import Notice, listing
from hepidemic.inference.diagnostics import Diagnostics, diagnose
from hepidemic.inference.laplace import Laplace
from hepidemic.inference.observation import measure
from hepidemic.inference.problem import Problem
from hepidemic.inference.profile import Profiles
from hepidemic.inference.result import Estimate
from hepidemic.inference.space import Space


def estimates_of(space: Space, laplace: Laplace, ends: Array, identified: Array) -> dict[str, Estimate]:
    def number(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    x = laplace.x
    values, (low, high), errors = space.values(x), space.values(ends), laplace.errors * space.value_slopes(x)
    on_bound = (x <= space.low + 1e-9) | (x >= space.high - 1e-9)
    return {
        name: Estimate(
            float(values[i]),
            number(low[i]),
            number(high[i]),
            bool(identified[i]),
            number(errors[i]),
            bool(on_bound[i]),
        )
        for i, name in enumerate(space.names)
    }


def bound_notices(problem: Problem, x: Array, estimates: Mapping[str, Estimate]) -> list[Notice]:
    notices = []
    if stuck := [f"{name} = {estimate.value:.4g}" for name, estimate in estimates.items() if estimate.on_bound]:
        message = (
            f"The search stopped on a bound: {listing(stuck)}. The data would go further, so that is a limit "
            "and not an estimate. Widen the bounds if such values are plausible."
        )
        notices.append(Notice("on_bound", message))
    if reached := problem.constraints.reached(x, 1e-6):
        notices.append(Notice("on_constraint", f"The best fit lies on the edge of {listing(reached)}."))
    return notices


def diagnostics_of(problem: Problem, laplace: Laplace) -> tuple[dict[str, Diagnostics], list[Notice]]:
    expected, found = problem.expected(laplace.x[None]), {}
    notices = list(regrowth_warnings(problem.space.model, deep_members(expected.troughs), where=" in the best fit"))
    spreads = [spread[0] for spread in expected.spreads] or laplace.dispersions
    for stream, mean, dispersion in zip(problem.streams, expected.values, spreads, strict=True):
        share = laplace.effective * len(stream.values) / problem.observations
        found[stream.name], more = diagnose(stream, mean[0], dispersion, share)
        notices += more
    if problem.space.yearly and laplace.effective > 0.75 * problem.observations:
        message = (
            "A parameter takes a value for each year, so there are about as many unknowns as reports. The fit is bound "
            "to be close, which is no test of the model, and noise in the reports is taken for real change."
        )
        notices.append(Notice("flexible_fit", message))
    return found, notices


def fitted_values(problem: Problem, x: Array) -> dict[str, Array]:
    """The model's value for every period, reported or not. A running total's is that of each period alone."""
    probes = [s.probe_of(s.series.starts, s.series.ends, problem.space.clock) for s in problem.streams]
    found = measure(problem.space.ensemble(x[None]), probes, Settings(1e-10, wide=True))
    sizes = [1 if s.observation.sample_size is None else s.observation.sample_size for s in problem.streams]
    return {s.name: value[0] * size for s, value, size in zip(problem.streams, found.values, sizes, strict=True)}


def profile_curves(space: Space, profiles: Profiles) -> dict[str, list[tuple[float, float]]]:
    return {
        name: [(float(space.values(np.full(len(space), at))[i]), rise) for at, rise in curve]
        for i, (name, curve) in enumerate(zip(space.names, profiles.points, strict=True))
    }
