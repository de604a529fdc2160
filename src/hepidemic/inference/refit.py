"""A fit that serves a forecast and nothing else: no profiles, no diagnostics and fewer starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from hepidemic.calendar import When
from hepidemic.errors import Notice
from hepidemic.files.cache import remembered
from hepidemic.inference import FitOptions, Observation, smoothing
from hepidemic.inference.fit import pose
from hepidemic.inference.intervals.draws import Draws, laplace_draws
from hepidemic.inference.intervals.laplace import Laplace, approximate
from hepidemic.inference.multistart import find_best
from hepidemic.inference.problem import Problem
from hepidemic.model import Model

_DRAWS = 200


class Estimated(Protocol):
    """What a projection needs of a fit."""

    @property
    def problem(self) -> Problem: ...
    @property
    def laplace(self) -> Laplace: ...
    @property
    def sample(self) -> Draws: ...


@dataclass(frozen=True)
class Refit:
    problem: Problem
    laplace: Laplace
    sample: Draws
    warnings: tuple[Notice, ...] = ()


def refit(
    model: Model,
    data: Mapping[str, Observation],
    estimate: Sequence[str],
    options: FitOptions,
    start: When | None,
    seed: int,
) -> Refit:
    """It starts from the model's own values: starting from a fit to later data would let those leak in."""
    problem = replace(pose(model, data, estimate, options, start)[0], workers=1)
    # Yearly values can follow the data from anywhere, so they have far fewer false optima than constants have.
    starts = min(options.starts, 2 if problem.space.yearly else options.starts) if len(problem.space) else 1

    def work() -> tuple[dict[str, float], Laplace, Draws, tuple[Notice, ...]]:
        best = find_best(problem, starts, seed, options.place)
        posed, x, notices = problem, best.x, list(best.warnings)
        if posed.steps:
            posed, x = smoothing.calibrate(posed, x, options.vary, notices)
        laplace = approximate(posed, x)
        draws = laplace_draws(posed, laplace, min(options.draws, _DRAWS), seed)
        return dict(posed.steps), laplace, draws, (*notices, *draws.warnings)

    steps, laplace, draws, warnings = remembered(
        "backtests", (problem, options.vary, starts, options.draws, seed), work
    )
    return Refit(replace(problem, steps=steps), laplace, draws, warnings)
