"""Interventions, each against a baseline that shares its draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hepidemic import calendar, limits
from hepidemic.arrays import Array, plain
from hepidemic.engine import solve
from hepidemic.errors import Notice
from hepidemic.model import Change, Formula, Model
from hepidemic.model.evaluation import evaluate
from hepidemic.model.formula import named, total
from hepidemic.progress import stage
from hepidemic.projection.futures import Futures

BASELINE = "baseline"


@dataclass(frozen=True)
class Band:
    """The median over the draws, and the central 95% of them."""

    median: Any
    low: Any
    high: Any

    @staticmethod
    def of(draws: Array) -> "Band":
        low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=0).tolist()
        return Band(median, low, high)


@dataclass(frozen=True)
class Outcome:
    """Something that scenarios are judged on: a size at the end, or a flow's total since the start.

    `difference` and `relative` compare it with the baseline, draw by draw.
    """

    is_flow: bool
    value: Band
    difference: Band
    relative: Band
    over_time: Band  # a size at the end of each period, or a flow's total in it


@dataclass(frozen=True, eq=False)
class Scenario:
    final: Mapping[str, Band]
    totals: Mapping[str, Band]
    outcomes: Mapping[str, Outcome]
    edges: Array  # the instants that bound the periods of `over_time`

    def to_dict(self) -> dict[str, Any]:
        bands = {"final": self.final, "totals": self.totals}
        return plain(
            {
                **{key: {name: band.median for name, band in each.items()} for key, each in bands.items()},
                "intervals": {key: {name: [b.low, b.high] for name, b in each.items()} for key, each in bands.items()},
                "starts": calendar.iso_dates(self.edges[:-1]),
                "outcomes": self.outcomes,
            }
        )


def _outcomes(model: Model) -> dict[str, tuple[Formula, bool]]:
    """The infected and the indicators, or for a model with neither, its compartments. True marks a flow."""
    found = {"infected": (total(map(named, model.infected)), False)} if model.infected else {}
    if new := dict.fromkeys(flow.name for flow in model.flows if flow.new_infection):
        found["new_infections"] = (total(map(named, new)), True)
    for name, formula in model.indicators.items():
        counts_events = name in ("new_infections", "new_chronic", "deaths", "notifications")
        flows = model.uses([formula]) & model.flow_rates.keys()
        if name != "population":
            found[name] = (
                formula,
                counts_events or (bool(flows) and all(node.op != "/" for node in formula.walk())),
            )
    return found or {name: (named(name), False) for name in list(model.compartments)[:6]}


def run_scenarios(
    futures: Futures, changes: Mapping[str, Sequence[Change]], notices: list[Notice]
) -> dict[str, Scenario]:
    """The baseline and each scenario, from the start to the end. A draw that fails in one is left out of all."""
    model, clock, end = futures.ensemble.model, futures.clock, futures.end
    step = 12 if end - clock.start > 48 else 1
    limits.require((end - clock.start) / step, limits.PERIODS, "periods in a scenario")
    edges = np.unique(np.r_[clock.start, np.arange(step * np.ceil(clock.start / step), end, step), end])
    times, outcomes = clock.time(edges[1:]), _outcomes(model)
    integrals = list(
        dict.fromkeys([*map(named, model.flow_rates), *(f for f, is_flow in outcomes.values() if is_flow)])
    )
    runs, alive = {}, np.ones(len(futures.ensemble), bool)
    with stage("Running scenarios", len(changes) + 1) as advance:
        for name, own in {BASELINE: (), **changes}.items():
            ensemble = replace(futures.ensemble, schedule=futures.ensemble.schedule.then(own))
            solution = solve(ensemble, times, integrals, futures.settings)
            alive &= futures.survivors(solution.failures, f"the scenario {name}", notices)
            paths = [
                solution.integrals[..., integrals.index(f)].copy()
                if is_flow
                else evaluate(ensemble, [f], times, solution.states)[..., 0]
                for f, is_flow in outcomes.values()
            ]
            runs[name] = (solution.states[:, -1].copy(), solution.integrals.sum(axis=1), paths)
            advance(1)

    def judged(path: Array, baseline: Array, is_flow: bool) -> Outcome:
        value, base = (each[alive].sum(axis=1) if is_flow else each[alive, -1] for each in (path, baseline))
        with np.errstate(all="ignore"):
            return Outcome(
                is_flow,
                Band.of(value),
                Band.of(value - base),
                Band.of(value / base - 1),
                Band.of(path[alive]),
            )

    return {
        name: Scenario(
            {key: Band.of(final[alive, i]) for i, key in enumerate(model.compartments)},
            {key: Band.of(totals[alive, i]) for i, key in enumerate(model.flow_rates)},
            {
                key: judged(paths[i], runs[BASELINE][2][i], is_flow)
                for i, (key, (_, is_flow)) in enumerate(outcomes.items())
            },
            edges,
        )
        for name, (final, totals, paths) in runs.items()
    }
