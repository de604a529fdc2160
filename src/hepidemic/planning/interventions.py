"""Interventions in a planner's terms, and as a model and a schedule that the engine can solve.

A schedule holds steps. For a gradual change or a number a year, the model gains *dials*: each is `a + b * t`,
and the schedule sets `a` and `b`. So a ramp is exact, and one compiled model serves every level of a search.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hepidemic.calendar import DAYS
from hepidemic.errors import InputError, suggest
from hepidemic.model import Change, Flow, Formula, Model, Parameter, Schedule
from hepidemic.model.ensemble import Ensemble
from hepidemic.model.formula import named, number, product, total
from hepidemic.model.printing import to_text
from hepidemic.model.schedule import checked_changes

Kind = Literal["to", "times", "per_year", "reach"]


@dataclass(frozen=True)
class Intervention:
    """One change, from the model time `start` up to `end`. It is phased in evenly until `full`.

    `to` and `times` set or multiply a parameter. `per_year` sets a flow to a number of people a year, who are
    taken from `among` or else from the flow's sources. `reach` moves a share of its sources by `end`.
    """

    kind: Kind
    target: str
    value: float
    start: float = 0.0
    end: float = math.inf
    full: float = -math.inf
    among: Formula | None = None

    @property
    def on_flow(self) -> bool:
        return self.kind in ("per_year", "reach")

    @property
    def gradual(self) -> bool:
        return self.full > self.start

    def overlaps(self, other: "Intervention") -> bool:
        return self.start < other.end and other.start < self.end

    def as_change(self) -> Change:
        to, times = (self.value, None) if self.kind == "to" else (None, self.value)
        return Change(self.target, to=to, times=times, start=self.start, end=self.end)


def is_share(model: Model, name: str) -> bool:
    return name in model.parameters and model.parameters[name].range == (0, 1)


def check_share(model: Model, name: str, value: float, place: str) -> None:
    if is_share(model, name) and value > 1:
        raise InputError(
            f"{name} is a share, with a range of 0 to 1, so it cannot reach {value:g}",
            place=place,
            hint="Write 90% as 0.9. If it is not a share, widen its range in the model.",
        )


def flows_named(model: Model, name: str, place: str = "") -> list[str]:
    """The flat flows behind a name."""
    members = model.scope.members(name.replace(" ", ""))
    if members[0] not in model.flow_rates:
        known = dict.fromkeys(model.family_of(flow) for flow in model.flow_rates)
        raise InputError(f'the model has no flow "{name}"', place=place, hint=suggest(name, known))
    return members


def sources_of(model: Model, name: str) -> list[str]:
    members = flows_named(model, name)
    return list(dict.fromkeys(flow.source for flow in model.flows if flow.name in members and flow.source))


def checked(model: Model, interventions: Iterable[Intervention], place: str) -> tuple[Intervention, ...]:
    """Interventions with parameters by flat name, refusing any that is impossible or at odds with another."""
    given = list(interventions)
    for each in given:
        if each.start < each.end < each.full:
            hint = "Shorten over, or move until later."
            raise InputError(f"the change of {each.target} ends before it is fully reached", place=place, hint=hint)
    checked_changes(model, [each.as_change() for each in given if not each.on_flow], place)
    parameters = [
        replace(each, target=name) for each in given if not each.on_flow for name in model.settable(each.target, place)
    ]
    for each in parameters:
        if each.target in model.event_parameters and (each.gradual or each.kind == "times"):
            hint = "Use to, without over, or change another parameter."
            raise InputError(f"an event sets {each.target}, so it cannot be scaled up", place=place, hint=hint)
        active = [
            other for other in parameters if other.target == each.target and other.start <= each.start < other.end
        ]
        level = next((o.value for o in active if o.kind == "to"), model.parameters[each.target].value)
        check_share(model, each.target, level * math.prod(o.value for o in active if o.kind == "times"), place)
    flows = [each for each in given if each.on_flow]
    for each in flows:
        _check_flow(model, each, place)
    _check_conflicts(model, flows, parameters, place)
    return (*parameters, *flows)


def _check_flow(model: Model, each: Intervention, place: str) -> None:
    members = flows_named(model, each.target, place)
    if any(flow.target and not flow.source for flow in model.flows if flow.name in members):
        hint = "Change a parameter of its rate."
        raise InputError(f"the flow {each.target} takes people from no compartment", place=place, hint=hint)
    if not each.start < each.end:
        hint = "Both are instants: from = 2025, until = 2026 is the year 2025."
        raise InputError(f"the change of {each.target} ends before it begins, or as it begins", place=place, hint=hint)
    if each.kind == "reach" and not 0 <= each.value < 1:
        raise InputError(
            f"a campaign cannot reach a share of {each.value:g}",
            place=place,
            hint="Give at least 0 and less than 1. Write 60% as 0.6, and everyone as 0.999.",
        )
    if each.kind == "reach" and each.gradual:
        raise InputError("a campaign is not phased in", place=place, hint="Remove over, and give from and until.")
    if each.value < 0:
        raise InputError(f"{each.target} cannot be {each.value:g} people a year", place=place, hint="Give 0 or more.")
    if each.among and model.uses([each.among]) & model.flow_rates.keys():
        raise InputError("among must be a number of people, not a flow", place=place, hint='Write one such as "S + U".')


def _check_conflicts(
    model: Model, flows: Sequence[Intervention], parameters: Sequence[Intervention], place: str
) -> None:
    for first, second in itertools.combinations(flows, 2):
        shared = set(flows_named(model, first.target)) & set(flows_named(model, second.target))
        if shared and first.kind == second.kind and first.overlaps(second):
            raise InputError(
                f"two changes set the flow {first.target} at the same time, and they overlap",
                place=place,
                hint="End the first where the second begins.",
            )
    for flow, other in itertools.product(flows, parameters):
        if flow.kind == "per_year" and flow.start <= other.start and other.end <= flow.end:
            members = flows_named(model, flow.target)
            users = {each.name for each in model.flows if other.target in model.uses([each.rate])}
            if users and users <= set(members):
                raise InputError(
                    f"the changes conflict: with {flow.target} set in people a year, {other.target} has no effect",
                    place=place,
                    hint="Keep one of the two.",
                )


_FASTEST = 12  # a year: once fewer are left than the number asked for, each waits a month on average
_BASE = "{} in the baseline"


def _key(each: Intervention) -> str:
    """Interventions with one key share their dials."""
    return f"{each.target} among {to_text(each.among)}" if each.among else each.target


def _gradual_factors(plan: Sequence[Intervention], name: str) -> list[Intervention]:
    return [each for each in plan if each.target == name and each.kind == "times" and each.gradual]


class Steering:
    """Built from every plan that will be run, so that they share one model."""

    def __init__(self, model: Model, plans: Iterable[Sequence[Intervention]]) -> None:
        plans = list(plans)
        every = [each for plan in plans for each in plan]
        self.year = DAYS["year"] / DAYS[model.time_unit]
        self._resting: dict[str, float] = {}
        self._capped = {each.target for each in every if each.kind == "times" and is_share(model, each.target)}
        self.steered = {
            each.target: max(len(_gradual_factors(plan, each.target)) for plan in plans)
            for each in every
            if not each.on_flow and (each.gradual or each.target in self._capped)
        }
        definitions = dict(model.definitions)
        for name, factors in self.steered.items():
            definitions |= self._definitions(model, name, factors)
        flows = model.flows
        on_flows = {(each.kind, _key(each)): each for each in every if each.on_flow}
        for _, each in sorted(on_flows.items(), key=lambda item: item[0]):
            flows = self._flows(model, flows, each)
        parameters = {
            _BASE.format(name) if name in self.steered else name: replace(p, conversion=None)
            if name in self.steered
            else p
            for name, p in model.parameters.items()
        }
        parameters |= {name: Parameter(name=name, value=value) for name, value in self._resting.items()}
        self.model = replace(model, parameters=parameters, definitions=definitions, flows=flows)

    def _step(self, name: str, resting: float) -> Formula:
        self._resting[name] = resting
        return named(name)

    def _dial(self, name: str, resting: float) -> Formula:
        return total([self._step(name, resting), product(self._step(f"{name}, slope", 0), named("t"))])

    def _definitions(self, model: Model, name: str, factors: int) -> dict[str, Formula]:
        """The parameter becomes a definition, so every formula that names it follows the change."""
        kept = product(self._dial(f"{name}, kept", 1), named(_BASE.format(name)))
        value = product(
            total([kept, self._dial(f"{name}, level", 0)]),
            self._step(f"{name}, factor", 1),
            *(self._dial(f"{name}, factor {i}", 1) for i in range(factors)),
        )
        value = Formula("min", (value, number(1))) if name in self._capped else value
        conversion, stated = model.parameters[name].conversion, f"{name} as stated"
        return {stated: value, name: conversion.rate(stated)} if conversion else {name: value}

    def _flows(self, model: Model, flows: Sequence[Flow], each: Intervention) -> tuple[Flow, ...]:
        """Numbers a year come first in the order of kinds, so a campaign is added on top of them."""
        key, members = _key(each), flows_named(model, each.target)
        if each.kind == "reach":
            kept, rate = number(1), self._step(f"{key}, campaign", 0)
        else:
            kept, level = self._dial(f"{key}, kept", 1), self._dial(f"{key}, level", 0)
            pool = each.among or total(map(named, sources_of(model, each.target)))
            floor = product(level, number(self.year / _FASTEST))
            rate = Formula("/", (level, Formula("max", (pool, floor, number(1e-100)))))
        return tuple(
            replace(
                flow, formula=total([product(kept, flow.rate), product(rate, named(flow.source))]), per_capita=False
            )
            if flow.name in members and flow.source
            else flow
            for flow in flows
        )

    def ensemble(self, baseline: Ensemble, plan: Sequence[Intervention]) -> Ensemble:
        """The baseline's draws under one plan."""
        count, added = len(baseline), list(self._resting.values())
        changes = [
            replace(change, parameter=_BASE.format(change.parameter)) if change.parameter in self.steered else change
            for change in baseline.schedule.changes
        ]
        return replace(
            baseline,
            model=self.model,
            parameters=np.hstack([baseline.parameters, np.tile(added, (count, 1))]),
            parameter_slopes=np.zeros((count, 0, len(self.model.parameters))),
            schedule=Schedule((*changes, *(change for each in plan for change in self._changes(each, plan)))),
        )

    def _changes(self, each: Intervention, plan: Sequence[Intervention]) -> list[Change]:
        key = _key(each)
        if each.kind == "reach":
            rate = -math.log1p(-each.value) / (each.end - each.start)
            return [Change(f"{key}, campaign", to=rate, start=each.start, end=each.end)]
        if not each.on_flow and key not in self.steered:
            return [each.as_change()]
        if each.kind == "times" and not each.gradual:
            return [replace(each.as_change(), parameter=f"{key}, factor")]
        if each.kind == "times":
            slot = next(i for i, other in enumerate(_gradual_factors(plan, key)) if other is each)
            return _turned(f"{key}, factor {slot}", 1, each.value, each)
        # It sets out from the change that ends as it begins, or else from the baseline.
        before = next((o for o in plan if (o.kind, _key(o), o.end) == (each.kind, key, each.start)), None)
        unit = self.year if each.on_flow else 1
        return [
            *_turned(f"{key}, kept", 0 if before else 1, 0, each),
            *_turned(f"{key}, level", before.value / unit if before else 0, each.value / unit, each),
        ]


def _turned(dial: str, first: float, last: float, each: Intervention) -> list[Change]:
    held = Change(dial, to=last, start=max(each.start, each.full), end=each.end)
    if not each.gradual:
        return [held]
    slope = (last - first) / (each.full - each.start)
    return [
        Change(dial, to=first - slope * each.start, start=each.start, end=each.full),
        Change(f"{dial}, slope", to=slope, start=each.start, end=each.full),
        held,
    ]
