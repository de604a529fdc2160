"""A fit to experiments, laid out for reading: each measurement's condition and spread, and smooth curves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hepidemic.arrays import Array, plain
from hepidemic.engine import Settings
from hepidemic.inference.likelihood import log_likelihood
from hepidemic.inference.observers.experiments import Experiments
from hepidemic.inference.problem import Problem
from hepidemic.model.experiments import Design, Observable

MOST_CURVES = 8  # for one observable
_POINTS = 121


@dataclass(frozen=True)
class Trace:
    """The fitted curve through some `rows` of an observable."""

    label: str
    rows: Array
    times: Array
    values: Array


@dataclass(frozen=True)
class Traces:
    """The details of a fit to experiments, by observable.

    One with too many curves to tell apart, or measured at a steady state, has no curves.
    """

    nominal_log_likelihood: float
    chi2: float
    conditions: Mapping[str, list[str]]
    spreads: Mapping[str, Array]
    curves: Mapping[str, list[Trace]]
    design: Design

    def to_dict(self) -> dict[str, Any]:
        return plain({key: value for key, value in vars(self).items() if key not in ("curves", "design")})


def traces_of(problem: Problem, design: Design, x: Array) -> Traces:
    """The traces of a problem of experiments, at its best point `x`."""
    space = problem.space
    found = replace(problem, rtol=1e-10).predict(np.array([x, space.start]))
    each = list(zip(problem.streams, found.values, found.spreads, strict=True))
    with np.errstate(all="ignore"):
        nominal = log_likelihood(problem.streams, found, found.spreads)[1]
        chi2 = sum((s.noise.residuals(s.values, mean[0], spread[0]) ** 2).sum() for s, mean, spread in each)
    groups = [(observable, rows) for observable in design.observables for rows in _curves(observable)]
    dense = tuple(_dense(observable, rows) for observable, rows in groups)
    curves: dict[str, list[Trace]] = {}
    if dense:
        # Every experiment must keep a measurement, so the curves are added to the real ones.
        drawn = Experiments(space, (), replace(design, observables=dense + design.observables))
        for (observable, rows), grid, values in zip(
            groups, dense, drawn.predict(x[None], Settings()).values, strict=False
        ):
            label = design.experiments[grid.experiments[0]].name
            curves.setdefault(observable.name, []).append(Trace(label, rows, grid.times, values[0]))
    return Traces(
        float(nominal),
        float(chi2),
        {o.name: [design.experiments[i].name for i in o.experiments] for o in design.observables},
        {stream.name: spread[0] for stream, _, spread in each},
        curves,
        design,
    )


def _curves(observable: Observable) -> list[Array]:
    """The rows that share an experiment and the settings of the formula."""
    settings = [own for name, own in observable.settings.items() if name in observable.formula.names()]
    groups: dict[tuple[object, ...], list[int]] = {}
    for row, key in enumerate(zip(observable.experiments.tolist(), *settings, strict=True)):
        groups.setdefault(key, []).append(row)
    drawable = len(groups) <= MOST_CURVES and 0 < observable.times.max() < np.inf
    return [np.array(rows) for rows in groups.values()] if drawable else []


def _dense(observable: Observable, rows: Array) -> Observable:
    return replace(
        observable,
        times=np.linspace(0, observable.times[rows].max(), _POINTS),
        experiments=np.full(_POINTS, observable.experiments[rows[0]]),
        settings={name: (own[rows[0]],) * _POINTS for name, own in observable.settings.items()},
    )
