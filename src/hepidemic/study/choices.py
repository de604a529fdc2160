"""What a first study of some data should observe and estimate. The rules look at a model's flows alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hepidemic.arrays import Array
from hepidemic.data import Series
from hepidemic.errors import ComputationError, InputError
from hepidemic.inference import FitOptions, Observation, Vary
from hepidemic.inference.diagnostics import percentage_errors
from hepidemic.inference.fitting import pose
from hepidemic.inference.noise import NoiseName
from hepidemic.inference.starts import find_best
from hepidemic.model import Model
from hepidemic.model.checks import starting_sizes
from hepidemic.study.loading import usual_observable

_GOOD_ENOUGH = 6.0  # per cent: the mean yearly error up to which constant transmission is kept
_MOST_INFECTED = 0.3  # of the population, when the starting infections are scaled to the data
_ROOM = 1000  # the factor by which transmission may move either way


@dataclass(frozen=True)
class Choices:
    observe: str
    noise: NoiseName
    starts: dict[str, float]
    estimate: list[str]
    bounds: dict[str, list[float]]
    vary: dict[str, Vary] = field(default_factory=dict)
    constant_error: float = np.nan  # the mean error in yearly totals with constant transmission, per cent


def choose(model: Model, series: Series) -> Choices:
    """`model` is already scaled to the population."""
    values = series.values[np.isfinite(series.values)]
    counted = np.diff(values, prepend=0) if series.kind == "cumulative" else values
    noise: NoiseName = (
        "negative_binomial" if (values % 1 == 0).all() else "lognormal" if (counted > 0).all() else "normal"
    )
    observation = Observation(series, usual_observable(model, series.kind, model.file), noise)
    starts = _matched_starts(model, observation)
    model = model.with_values(starts)
    driver = _strongest(model, observation, _transmission_parameters(model))
    value, seed = (
        model.parameters[driver].value,
        _strongest(model, observation, [n for n in starts if n in model.infected]),
    )
    ceiling = 1.0 if _is_share(model, driver) else np.inf
    bounds = {driver: [_round(value / _ROOM), min(_round(value * _ROOM), ceiling)]}
    constant = Choices(observation.observe, noise, starts, [driver], bounds)
    if seed and len(values) > 3:
        most = _round(max(_MOST_INFECTED * sum(starting_sizes(model).values()), 2 * starts[seed]))
        constant = replace(
            constant, estimate=[driver, seed], bounds=bounds | {seed: [_round(starts[seed] / _ROOM), most]}
        )
    error, chance, settled = _try(model, observation, constant)
    years = len(np.unique(series.starts[np.isfinite(series.values)] // 12))
    if years >= 4 and not (settled and error <= max(_GOOD_ENOUGH, 1.2 * chance)):
        return replace(
            constant, estimate=[driver], bounds=bounds, vary={driver: Vary(smooth=True)}, constant_error=error
        )
    return replace(constant, constant_error=error) if settled else replace(constant, estimate=[driver], bounds=bounds)


def _round(value: float) -> float:
    return float(f"{value:.4g}")


def _expected(model: Model, observation: Observation, names: Sequence[str] = ()) -> tuple[Array, Array, Array]:
    """The data, the model's values for them, and their slopes by the logs of some quantities."""
    bounds = {name: [0.0, np.inf] for name in names}
    problem, _ = pose(model, {"data": observation}, names, FitOptions(bounds=bounds), None)
    found = problem.expected(problem.space.start[None], slopes=bool(names))
    if found.failures:
        raise found.failures[0].error(model)
    return problem.streams[0].values, found.values[0][0], found.slopes[0][0]


def _matched_starts(model: Model, observation: Observation) -> dict[str, float]:
    """The model's starting infections, scaled so that its first reports are of the size of the real ones."""
    sizes = starting_sizes(model)
    infected = [name for name in model.infected if sizes[name] > 0]
    others = [name for name in sizes if name not in model.infected]
    if not infected or not others:
        return {}
    data, mean, _ = _expected(model, observation)
    series = observation.series
    first = max(
        int((series.starts < series.starts[0] + 12).sum()),
        int((np.cumsum(data) >= min(10, data.sum())).argmax()) + 1,
    )
    everyone, now = sum(sizes.values()), sum(sizes[name] for name in infected)
    if not data.any():
        raise InputError(
            "every value is zero, so there is nothing to fit",
            place=series.file,
            hint="Check --value and --where.",
        )
    factor = min(data[:first].sum() / max(mean[:first].sum(), 1e-300), _MOST_INFECTED * everyone / now)
    starts = {name: _round(sizes[name] * factor) for name in infected}
    rest = (everyone - sum(starts.values())) / (everyone - now)
    return starts | {name: float(f"{sizes[name] * rest:.8g}") for name in others if sizes[name]}


def _transmission_parameters(model: Model) -> list[str]:
    """Positive parameters of the new-infection flows, preferring those that do nothing else."""
    entering = [f for f in model.flows if f.target in model.infected and f.source not in model.infected]
    new = [flow for flow in model.flows if flow.new_infection] or entering or list(model.flows)
    inside, outside = model.uses(f.rate for f in new), model.uses(f.rate for f in model.flows if f not in new)
    found = [name for name, parameter in model.parameters.items() if name in inside and parameter.value > 0]
    if not found:
        hint = "Give the infection flow a positive parameter, such as beta."
        raise InputError("the model has no transmission parameter to estimate", place=model.file, hint=hint)
    alone = [name for name in found if name not in outside] or found
    return [name for name in alone if not _is_share(model, name)] or alone


def _is_share(model: Model, name: str) -> bool:
    return model.parameters[name].range == (0, 1)


def _strongest(model: Model, observation: Observation, names: list[str]) -> str:
    """The one whose relative change moves the reports most."""
    if len(names) < 2:
        return "".join(names)
    _, mean, slopes = _expected(model, observation, names[:50])
    return names[int(np.abs(slopes / np.maximum(mean, 1e-300)[:, None]).mean(axis=0).argmax())]


def _try(model: Model, observation: Observation, choices: Choices) -> tuple[float, float, bool]:
    """A fit's mean error in yearly totals, what Poisson noise alone would give, and whether it stays off its bounds."""
    problem, _ = pose(model, {"data": observation}, choices.estimate, FitOptions(bounds=choices.bounds), None)
    try:
        x = find_best(problem, 8, 1, "").x
    except (ComputationError, InputError):
        return np.nan, 0, False
    stream = problem.streams[0]
    years = np.unique(stream.series.starts[stream.periods] // 12, return_inverse=True)[1]
    data, mean = np.bincount(years, stream.values), np.bincount(years, problem.expected(x[None]).values[0][0])
    inside = bool(((x > problem.space.low + 0.5) & (x < problem.space.high - 0.5)).all())
    return percentage_errors(data, mean)[0], float(80 * np.mean(np.maximum(data, 1) ** -0.5)), inside
