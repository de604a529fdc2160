"""The functions of a claims file that vary, solve or analyse the model."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from hepidemic import limits
from hepidemic.analysis.attractors import settled_states
from hepidemic.analysis.derived_models import in_proportions, tallies
from hepidemic.analysis.dynamics import Dynamics, solve_each
from hepidemic.analysis.r0 import Generation, effective_number, near_infection_free, r0_elasticities, route_pairs
from hepidemic.analysis.r0_function import Reproducer, prepared
from hepidemic.arrays import Array
from hepidemic.engine import Settings, solve
from hepidemic.engine.solve import Solution
from hepidemic.errors import ComputationError, InputError, suggest
from hepidemic.model import Formula
from hepidemic.model.formula import Source
from hepidemic.papers.evaluation import evaluate, new_values, special, within
from hepidemic.papers.functions import lists
from hepidemic.papers.grammar import assignments, names_in
from hepidemic.papers.setting import Setting

_RTOL = 1e-10


@special
def under(setting: Setting, cases: Formula, formula: Formula) -> Array:
    """under(case, f): f under a case or a reading, or under each of a list of them."""
    names, several = names_in(cases, setting.definitions)
    found = [evaluate(formula, within(setting, [name])) for name in names]
    return lists.joined(found) if several else found[0]


def swept(
    setting: Setting, formula: Formula, values: Mapping[str, Array], apply: Callable[..., Setting] = Setting.having
) -> Array:
    """A formula with some values applied. If any is a list, there is a result for each item."""
    counts = {len(value) for value in values.values() if value.ndim > 1}
    if len(counts) > 1 or any(value.ndim > 2 for value in values.values()):
        raise InputError("the values must be numbers, or plain lists of one length")
    if not counts:
        return evaluate(formula, apply(setting, values))
    (count,) = counts
    wide = setting.repeated(count)
    spread = {name: np.broadcast_to(value, (count, setting.size)).ravel() for name, value in values.items()}
    return setting.gathered(evaluate(formula, apply(wide, spread)), count)


@special
def with_(setting: Setting, formula: Formula, change: Formula, *more: Formula) -> Array:
    """with(f, name = value, ...): f with other values."""
    return swept(setting, formula, new_values(assignments([change, *more]), setting))


@special
def after(setting: Setting, time: Formula, formula: Formula, change: Formula, *more: Formula) -> Array:
    """after(time, f, name = value, ...): f with runs in which parameters change at a time."""
    start = lists.single(evaluate(time, setting), "the time of a change")
    values = new_values(assignments([change, *more]), setting)
    for name in values.keys() - setting.model.parameters.keys():
        raise InputError(f'"{name}" is not a parameter, and only parameters can change during a run')

    def scheduled(base: Setting, given: Mapping[str, Array]) -> Setting:
        return replace(base, changes=(*base.changes, *((name, value, start) for name, value in given.items())))

    return swept(setting, formula, values, scheduled)


def _run(setting: Setting, times: Formula, integrals: tuple[Formula, ...] = ()) -> tuple[Array, Solution, Array]:
    """The times asked for, the solution, and the position of each time in it."""
    asked = lists.constant(evaluate(times, setting), "times")
    if not asked.size or not (np.isfinite(asked) & (asked >= 0)).all():
        raise InputError("times must be finite, and 0 or more", hint="A run starts at t = 0.")
    limits.require(asked.size * setting.size, limits.DRAWS, "values at once", hint="Use fewer samples or times.")
    grid, order = np.unique(asked.ravel(), return_inverse=True)

    def solved() -> Solution:
        solution = solve(setting.ensemble, grid, integrals, Settings(_RTOL, setting.folder.workers, wide=True))
        if len(solution.failures) == setting.size:
            raise solution.failures[0].error(setting.model)
        return solution

    return asked, setting.kept((grid.tobytes(), integrals), solved), order


@special
def at(setting: Setting, formula: Formula, times: Formula) -> Array:
    """at(f, times): f at a time of a run from t = 0, or at each of a list."""
    asked, solution, order = _run(setting, times)
    run = setting.along(asked.ravel(), solution.states[:, order])
    if solution.history:
        reached = solution.history.values[:, order].transpose(2, 1, 0).reshape(-1, run.size)
        run = run.having(dict(zip(setting.model.event_parameters, reached, strict=True)))
    found = setting.gathered(evaluate(formula, run), asked.size)
    return found if asked.ndim else found[0]


@special
def total(setting: Setting, formula: Formula, times: Formula) -> Array:
    """total(flow, times): the integral from t = 0 of a flow, or of arithmetic in the model's names."""
    if any(node.op in ("call", "list", "text", "=") for node in formula.walk()):
        raise InputError("total takes a flow, or arithmetic in the model's own names")
    asked, solution, order = _run(setting, times, (setting.model.scope.resolve(formula, Source("", ""), {}),))
    totals = solution.integrals[..., 0].cumsum(axis=1)[:, order].T
    return totals if asked.ndim else totals[0]


@special
def state(setting: Setting) -> Array:
    """state: the size of every compartment."""
    return setting.sizes.T


@special
def rate(setting: Setting, compartments: Formula) -> Array:
    """rate(X): the rate of change of a compartment, or of each of a list."""
    equations, (names, several) = setting.model.equations(), names_in(compartments, setting.definitions)
    found = [setting.measure(equations[name]) for name in _among(names, equations, "compartment")]
    return lists.joined(found) if several else found[0]


def _among(names: list[str], known: Mapping[str, object], kind: str) -> list[str]:
    for name in (name for name in names if name not in known):
        raise InputError(f'"{name}" is not a {kind}', hint=suggest(name, known))
    return names


def reproducer(setting: Setting) -> Reproducer:
    return setting.kept("reproducer", lambda: Reproducer.of(setting.first))


def generation(setting: Setting, what: str) -> Generation:
    setting.alone(what)
    if reproducer(setting).floquet:
        raise ComputationError(f"{what} needs rates that do not change with time")
    return setting.kept("generation", lambda: near_infection_free(reproducer(setting).free)[0])


@special
def r0(setting: Setting) -> Array:
    """r0: the basic reproduction number."""
    if setting.size == 1 and not reproducer(setting).floquet:
        return generation(setting, "r0").radius().reshape(1)
    return setting.kept("r0", lambda: reproducer(setting)(setting.ensemble.frozen(-np.inf)))


@special
def routes(setting: Setting) -> Array:
    """routes: the parts of R0, by flow and then by infected source."""
    found = generation(setting, "routes")
    if not (pairs := route_pairs(reproducer(setting).free.dynamics, found)):
        raise ComputationError("R0 is not a sum of routes in this model")
    return found.routes(list(pairs.values()))[:, None]


@special
def effective(setting: Setting) -> Array:
    """effective: the reproduction number in the present state."""
    model = prepared(setting.first).model
    shaped = in_proportions(model) if reproducer(setting).free.basis == "proportions" else model
    people = setting.sizes * ~np.isin(list(model.compartments), tallies(setting.model))
    times = np.broadcast_to(setting.time, setting.size)
    return effective_number(Dynamics(shaped, times), people, setting.ensemble.parameters)


def _by_parameter(setting: Setting, parameters: Formula, table: Array) -> Array:
    known, (names, several) = setting.model.parameters, names_in(parameters, setting.definitions)
    rows = [list(known).index(name) for name in _among(names, known, "parameter")]
    return table[rows if several else rows[0]][..., None]


@special
def elasticity(setting: Setting, parameters: Formula) -> Array:
    """elasticity(p): (p / R0) dR0/dp, for a parameter or each of a list."""
    found = generation(setting, "elasticity")
    table = setting.kept("elasticities", lambda: r0_elasticities(reproducer(setting).free, found))
    return _by_parameter(setting, parameters, table)


@special
def response(setting: Setting, parameters: Formula) -> Array:
    """response(p): -(J^-1 df/dp) p / x for every compartment x. At an equilibrium these are its elasticities."""

    def table() -> Array:
        dynamics, y = Dynamics(setting.alone("response")), setting.sizes[0]
        if len(dynamics.conserved()) or dynamics.is_homogeneous():
            hint = 'Use analysis("equilibria.2.elasticities.PARAMETER.*").'
            raise ComputationError("the Jacobian at an equilibrium of this model has no inverse", hint=hint)
        return -solve_each(dynamics.jacobian(y), dynamics.by_parameters(y)).T * dynamics.p[:, None] / y

    return _by_parameter(setting, parameters, setting.kept("response", table))


def _at_rest(setting: Setting, formula: Formula, *, infected: bool) -> Array:
    def settled() -> Setting:
        own, members = reproducer(setting), setting.ensemble.frozen(-np.inf)
        if infected:
            return replace(setting, state=settled_states(own, members, r0(setting)))
        if own.floquet or own.free.kind == "starting":
            raise ComputationError("the model has no steady infection-free state")
        return replace(setting, state=own.free.follow(members.parameters, members.starts))

    return evaluate(formula, setting.kept(("rest", infected), settled))


@special
def equilibrium(setting: Setting, formula: Formula) -> Array:
    """equilibrium(f): f at the stable state. Of several, it is the one that the starting sizes lead to."""
    return _at_rest(setting, formula, infected=True)


@special
def disease_free(setting: Setting, formula: Formula) -> Array:
    """disease_free(f): f at the infection-free state."""
    return _at_rest(setting, formula, infected=False)
