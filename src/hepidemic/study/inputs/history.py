"""[history]: parameters whose past values are known, such as a vaccine's coverage."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

from hepidemic import calendar, limits
from hepidemic.calendar import Clock
from hepidemic.errors import InputError
from hepidemic.model import Formula, Model
from hepidemic.model.formula import named, number, total
from hepidemic.model.parts import check_value
from hepidemic.planning.interventions import check_share

Points = Mapping[str, list[tuple[float, float]]]
"""Each parameter's model times and values, in order."""


def points_of(model: Model, table: Mapping[str, Mapping[str, float]], clock: Clock | None, place: str) -> Points:
    found = {}
    for name, values in table.items():
        if not clock or not values:
            hint = f"Give start at the top, and write {name} = {{ 2004 = 0.3, 2015 = 0.9 }}."
            raise InputError("a history needs values, and a run with a start", place=f"{place}.{name}", hint=hint)
        limits.require(len(values), limits.FORMULA_DEPTH, "points in a history", f"{place}.{name}")
        dated = {float(clock.time(calendar.span(when, f"{place}.{name}")[0])): value for when, value in values.items()}
        for member in model.settable(name, place):
            if member in model.compartments or model.parameters[member].conversion:
                hint = "Name a parameter that has neither per nor probability_over."
                raise InputError(f"{member} cannot have a history", place=f"{place}.{name}", hint=hint)
            if member in model.uses(f for event in model.events for f in event.formulas) | {*model.event_parameters}:
                raise InputError(f"an event uses {member}, so it cannot have a history", place=f"{place}.{name}")
            for value in dated.values():
                check_value(model.parameters[member], value, f"{place}.{name}")
                check_share(model, member, value, f"{place}.{name}")
            found[member] = sorted(dated.items())
    return found


@dataclass(frozen=True, eq=False, repr=False)
class _Dated(Model):
    """A model in which a formula read later, such as what a series observes, follows the history too."""

    past: Mapping[str, Formula] = field(default_factory=dict)

    def formula(self, text: str, place: str = "formula") -> Formula:
        return _dated(super().formula(text, place), self.past)


def _dated(formula: Formula, past: Mapping[str, Formula]) -> Formula:
    if formula.op == "name":
        return past.get(formula.name, formula)
    return replace(formula, args=tuple(_dated(arg, past) for arg in formula.args))


def with_history(model: Model, points: Points) -> Model:
    """Straight lines join the points, and the first holds before them. After the last, the parameter takes over."""
    if not points:
        return model
    past = {name: _past(name, own) for name, own in points.items()}
    return replace(
        _Dated(**{each.name: getattr(model, each.name) for each in fields(model)}, past=past),
        definitions={name: _dated(formula, past) for name, formula in model.definitions.items()},
        indicators={name: _dated(formula, past) for name, formula in model.indicators.items()},
        flows=tuple(replace(flow, formula=_dated(flow.formula, past)) for flow in model.flows),
        compartments={name: replace(each, start=_dated(each.start, past)) for name, each in model.compartments.items()},
    )


def _past(name: str, points: list[tuple[float, float]]) -> Formula:
    def before(time: float, then: Formula, otherwise: Formula) -> Formula:
        return Formula("if", (Formula("<", (named("t"), number(time))), then, otherwise))

    formula = named(name)
    for (start, first), (end, last) in reversed(list(itertools.pairwise(points))):
        rise = Formula("*", (number((last - first) / (end - start)), total([named("t"), number(-start)])))
        formula = before(end, total([number(first), rise]), formula)
    return before(points[0][0], number(points[0][1]), formula)
