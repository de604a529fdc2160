"""The functions of a claims file that vary, solve or analyse the model."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from hepidemic import limits
from hepidemic.analysis.attractors import settled_states
from hepidemic.analysis.derived_models import in_proportions, tallies
from hepidemic.analysis.dynamics import Dynamics, solve_each
from hepidemic.analysis.r0 import NextGeneration, effective_number, near_infection_free, r0_elasticities, route_pairs
from hepidemic.analysis.r0_function import R0Function, dynamics_for_analysis
from hepidemic.arrays import Array
from hepidemic.engine import Settings, solve
from hepidemic.engine.solve import Solution
from hepidemic.errors import ComputationError, InputError, suggest
from hepidemic.model import Formula
from hepidemic.model.formula import Source
from hepidemic.papers.evaluation import claims_function, evaluate, new_values, within
from hepidemic.papers.functions import lists
from hepidemic.papers.grammar import assignments, names_in
from hepidemic.papers.setting import Setting

_RTOL = 1e-10


@claims_function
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


@claims_function
def with_(setting: Setting, formula: Formula, change: Formula, *more: Formula) -> Array:
    """with(f, name = value, ...): f with other values."""
    return swept(setting, formula, new_values(assignments([change, *more]), setting))


@claims_function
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

    return asked, setting.cache((grid.tobytes(), integrals), solved), order


@claims_function
def at(setting: Setting, formula: Formula, times: Formula) -> Array:
    """at(f, times): f at a time of a run from t = 0, or at each of a list."""
    asked, solution, order = _run(setting, times)
    run = setting.along(asked.ravel(), solution.states[:, order])
    if solution.history:
        reached = solution.history.values[:, order].transpose(2, 1, 0).reshape(-1, run.size)
        run = run.having(dict(zip(setting.model.event_parameters, reached, strict=True)))
    found = setting.gathered(evaluate(formula, run), asked.size)
    return found if asked.ndim else found[0]


@claims_function
def total(setting: Setting, formula: Formula, times: Formula) -> Array:
    """total(flow, times): the integral from t = 0 of a flow, or of arithmetic in the model's names."""
    if any(node.op in ("call", "list", "text", "=") for node in formula.walk()):
        raise InputError("total takes a flow, or arithmetic in the model's own names")
    asked, solution, order = _run(setting, times, (setting.model.scope.resolve(formula, Source("", ""), {}),))
    totals = solution.integrals[..., 0].cumsum(axis=1)[:, order].T
    return totals if asked.ndim else totals[0]


@claims_function
def state(setting: Setting) -> Array:
    """state: the size of every compartment."""
    return setting.sizes.T


@claims_function
def rate(setting: Setting, compartments: Formula) -> Array:
    """rate(X): the rate of change of a compartment, or of each of a list."""
    equations, (names, several) = setting.model.equations(), names_in(compartments, setting.definitions)
    found = [setting.measure(equations[name]) for name in _among(names, equations, "compartment")]
    return lists.joined(found) if several else found[0]


def _among(names: list[str], known: Mapping[str, object], kind: str) -> list[str]:
    for name in (name for name in names if name not in known):
        raise InputError(f'"{name}" is not a {kind}', hint=suggest(name, known))
    return names


def r0_of(setting: Setting) -> R0Function:
    return setting.cache("r0 function", lambda: R0Function.of(setting.first))


def generation(setting: Setting, what: str) -> NextGeneration:
    setting.alone(what)
    if r0_of(setting).floquet:
        raise ComputationError(f"{what} needs rates that do not change with time")
    return setting.cache("generation", lambda: near_infection_free(r0_of(setting).free)[0])


@claims_function
def r0(setting: Setting) -> Array:
    """r0: the basic reproduction number."""
    if setting.size == 1 and not r0_of(setting).floquet:
        return generation(setting, "r0").radius().reshape(1)
    return setting.cache("r0", lambda: r0_of(setting)(setting.ensemble.frozen(-np.inf)))


@claims_function
def routes(setting: Setting) -> Array:
    """routes: the parts of R0, by flow and then by infected source."""
    found = generation(setting, "routes")
    if not (pairs := route_pairs(r0_of(setting).free.dynamics, found)):
        raise ComputationError("R0 is not a sum of routes in this model")
    return found.routes(list(pairs.values()))[:, None]


@claims_function
def effective(setting: Setting) -> Array:
    """effective: the reproduction number in the present state."""
    model = dynamics_for_analysis(setting.first).model
    shaped = in_proportions(model) if r0_of(setting).free.basis == "proportions" else model
    people = setting.sizes * ~np.isin(list(model.compartments), tallies(setting.model))
    times = np.broadcast_to(setting.time, setting.size)
    return effective_number(Dynamics(shaped, times), people, setting.ensemble.parameters)


def _by_parameter(setting: Setting, parameters: Formula, table: Array) -> Array:
    known, (names, several) = setting.model.parameters, names_in(parameters, setting.definitions)
    rows = [list(known).index(name) for name in _among(names, known, "parameter")]
    return table[rows if several else rows[0]][..., None]


@claims_function
def elasticity(setting: Setting, parameters: Formula) -> Array:
    """elasticity(p): (p / R0) dR0/dp, for a parameter or each of a list."""
    found = generation(setting, "elasticity")
    table = setting.cache("elasticities", lambda: r0_elasticities(r0_of(setting).free, found))
    return _by_parameter(setting, parameters, table)


@claims_function
def response(setting: Setting, parameters: Formula) -> Array:
    """response(p): -(J^-1 df/dp) p / x for every compartment x. At an equilibrium these are its elasticities."""

    def table() -> Array:
        dynamics, y = Dynamics(setting.alone("response")), setting.sizes[0]
        if len(dynamics.conserved()) or dynamics.is_homogeneous():
            hint = 'Use analysis("equilibria.2.elasticities.PARAMETER.*").'
            raise ComputationError("the Jacobian at an equilibrium of this model has no inverse", hint=hint)
        return -solve_each(dynamics.jacobian(y), dynamics.by_parameters(y)).T * dynamics.p[:, None] / y

    return _by_parameter(setting, parameters, setting.cache("response", table))


def _at_rest(setting: Setting, formula: Formula, *, infected: bool) -> Array:
    def settled() -> Setting:
        own, members = r0_of(setting), setting.ensemble.frozen(-np.inf)
        if infected:
            return replace(setting, state=settled_states(own, members, r0(setting)))
        if own.floquet or own.free.kind == "starting":
            raise ComputationError("the model has no steady infection-free state")
        return replace(setting, state=own.free.follow(members.parameters, members.starts))

    return evaluate(formula, setting.cache(("rest", infected), settled))


@claims_function
def equilibrium(setting: Setting, formula: Formula) -> Array:
    """equilibrium(f): f at the stable state. Of several, it is the one that the starting sizes lead to."""
    return _at_rest(setting, formula, infected=True)


@claims_function
def disease_free(setting: Setting, formula: Formula) -> Array:
    """disease_free(f): f at the infection-free state."""
    return _at_rest(setting, formula, infected=False)
