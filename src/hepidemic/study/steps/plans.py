"""A study's planning steps: scenarios, targets, costs and the two searches, all on one set of draws."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hepidemic import limits
from hepidemic.arrays import Array
from hepidemic.calendar import Clock
from hepidemic.errors import Notice
from hepidemic.files.cache import remembered
from hepidemic.parallel import Workers
from hepidemic.planning.assumptions import draw, influences, refitted
from hepidemic.planning.budget import best_buy
from hepidemic.planning.costs import costs_of
from hepidemic.planning.levers import Lever, measured
from hepidemic.planning.paths import BASELINE, Plan, run_plans
from hepidemic.planning.scenarios import impact_of, outcomes_of, summarised
from hepidemic.planning.search import least_scale_up
from hepidemic.planning.targets import HEADLINES, assess
from hepidemic.projection import Futures, with_assumed
from hepidemic.study.inputs.plans import BEST_BUY, LEAST, NEAREST, declared_levers
from hepidemic.study.load import Sources
from hepidemic.study.results import Results
from hepidemic.study.schema import TargetsTable

PLANNING: tuple[str, ...] = ("scenarios", "targets", "search", "costs", "budget")
_RTOL = 1e-8
_YEARS_AHEAD = 70  # beyond the targets' year, in which a search looks for the year when a missed one could be met


def list_levers(path: str | os.PathLike[str]) -> dict[str, Lever]:
    """A study's levers, with their levels and limits at the start of the run. Nothing is fitted."""
    sources = Sources.read(Path(path), {})
    study = sources.study(next(iter(sources.regions), ""))
    return measured(declared_levers(study), Futures.of_model(study.model, study.clock or Clock(0, "year"), 0), 0)


def focus_of(scenarios: Collection[str]) -> str:
    """The scenario in which the assumptions are ranked: the search's answer, or else the baseline."""
    return next(name for name in (LEAST, NEAREST, BASELINE) if name in scenarios)


def _futures(
    results: Results, ends: Sequence[float], workers: Workers, notices: list[Notice]
) -> tuple[list[Futures], dict[str, Array]]:
    """The same draws of all that is uncertain up to each of some instants, and the assumptions' by flat name."""
    study, seed = results.study, results.study.file.seed
    posterior = results.fit.posterior if results.fit else None
    assert study.clock
    count = posterior.draw_count if posterior else study.file.draws if study.aims.assumptions else 1
    limits.require(count, limits.PROJECTED_DRAWS, "draws", study.place("draws"))
    assumed, kept, estimated = draw(study.aims.assumptions, count, seed), np.ones(count, bool), []
    if posterior:
        estimated = [unknown.target for unknown in posterior.space.unknowns]
        if assumed:
            posterior, kept = refitted(posterior, assumed, workers, notices)
    found = []
    for end in ends:
        if posterior:
            futures = Futures.of_posterior(posterior, end, seed, workers)
        else:
            futures = Futures.of_model(study.model, study.clock, end)
        settings = replace(futures.settings, workers=workers, rtol=_RTOL if count > 1 else 1e-10)
        futures = replace(futures, ensemble=with_assumed(futures.ensemble, assumed, estimated), settings=settings)
        found.append(futures.part(kept))
    return found, {name: values[kept] for name, values in assumed.items()}


def planned(results: Results, steps: set[str], workers: Workers, notices: list[Notice]) -> Results:
    study, aims, file = results.study, results.study.aims, results.study.file
    assert study.horizon
    ahead = [12.0 * (target.table.year + _YEARS_AHEAD + 1) for target in aims.sought.values()]
    (futures, onward), assumed = _futures(results, [study.horizon, max([study.horizon, *ahead])], workers, notices)
    plans: dict[str, Plan] = dict(study.scenarios)
    if "search" in steps and aims.search and file.search:
        levers, timing = measured(aims.search.levers, futures, aims.search.timing.start), aims.search.timing
        others = {} if file.search.targets else {name: each for name, each in aims.targets.items() if each.can_be_met}
        asked = (levers, timing, aims.sought, others, file.search.probability, study.place("search"))
        draws = (onward.ensemble, onward.clock, onward.end)
        search, plan = remembered("searches", (draws, asked), lambda: least_scale_up(onward, *asked))
        notices += search.warnings
        results, plans = (
            replace(results, search=search),
            plans | ({LEAST if search.found else NEAREST: plan} if plan else {}),
        )
    if "budget" in steps and aims.budget and aims.prices and file.budget:
        levers, timing = measured(aims.budget.levers, futures, aims.budget.timing.start), aims.budget.timing
        limits = (file.budget.yearly, file.budget.total)
        budget, plan = best_buy(futures, levers, timing, aims.prices, limits, study.place("budget"))
        notices += budget.warnings
        results, plans = replace(results, budget=budget), plans | ({BEST_BUY: plan} if plan else {})

    targets = aims.targets if steps & {"targets", "search"} else {}
    prices = aims.prices if steps & {"costs", "budget"} else None
    outcomes = outcomes_of(study.model).values()
    integrals = [
        *(formula for formula, is_flow in outcomes if is_flow),
        *filter(None, [study.model.indicators.get("population")]),
        *(formula for target in targets.values() for formula in target.formulas),
        *(prices.formulas if prices else ()),
    ]
    runs, alive = run_plans(futures, plans, integrals, [f for f, is_flow in outcomes if not is_flow], notices)
    results = replace(
        results,
        scenarios=summarised(study.model, runs),
        impact=impact_of(study.model, runs, notices),
        costs=costs_of(prices, runs) if prices else None,
        draws=int(alive.sum()),
        drift=futures.drift,
    )
    if not targets:
        return results
    needed, focus = (file.targets or TargetsTable()).probability, runs[focus_of(runs)]
    judged = {name: {key: assess(each, paths, needed) for key, each in targets.items()} for name, paths in runs.items()}
    drawn = {name: values[alive] for name, values in assumed.items()}
    ranked = {
        key: influences(aims.assumptions, drawn, targets[key].final(focus))
        for key in aims.sought or HEADLINES
        if key in targets and judged[BASELINE][key].value is not None
    }
    if not assumed:
        message = (
            "The assumed parameters are held fixed, so intervals and probabilities "
            f"{'hold only the uncertainty of the fit' if len(alive) > 1 else 'hold no uncertainty'}. To vary them, "
            "add [uncertainty]."
        )
        notices.append(Notice("assumptions_fixed", message))
    return replace(results, targets=judged, influences={key: own for key, own in ranked.items() if own})
