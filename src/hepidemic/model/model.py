"""`Model` and its parts: parameters, compartments, flows and events. Everything else is derived from it."""

from __future__ import annotations

import graphlib
import hashlib
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from hepidemic.arrays import Array, plain
from hepidemic.errors import InputError, Notice, suggest
from hepidemic.model.families import Scope
from hepidemic.model.formula import Formula, named, number, total
from hepidemic.model.printing import to_text
from hepidemic.model.schema import Planning
from hepidemic.model.units import Conversion, TimeUnit

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """Something that a user can set or estimate."""

    name: str
    range: tuple[float, float] | None = None
    scale: Literal["linear", "log"] | None = None
    about: str = ""
    source: str = ""


@dataclass(frozen=True, kw_only=True)
class Parameter(Quantity):
    """`value` and `range` are as the user states them, before any `conversion` to a rate."""

    value: float
    conversion: Conversion | None = None


@dataclass(frozen=True, kw_only=True)
class Compartment(Quantity):
    """A `signed` one may be negative."""

    start: Formula
    signed: bool = False


@dataclass(frozen=True)
class Flow:
    """People leaving `source` for `target`; None is the outside world.

    A flow from several compartments is several of these with one name.
    """

    name: str
    source: str | None
    target: str | None
    formula: Formula
    per_capita: bool = False
    new_infection: bool = False
    about: str = ""

    @property
    def rate(self) -> Formula:
        """People per unit of time."""
        return Formula("*", (self.formula, named(self.source))) if self.per_capita and self.source else self.formula


@dataclass(frozen=True, kw_only=True)
class Event:
    """Each time that `when` turns true, some compartments or parameters take new values, all at once.

    `at_start` counts a condition that is true at t = 0 as turning true. The rest matter only where events
    coincide: the highest `priority` goes first, `values` says whether an event sees what those before it did,
    and one that is not `persistent` is called off if they make its condition false.
    """

    name: str
    when: Formula
    sets: Mapping[str, Formula]
    at_start: bool = True
    priority: Formula = field(default=number(0))
    values: Literal["at_trigger", "in_turn"] = "at_trigger"
    persistent: bool = True
    about: str = ""

    @property
    def formulas(self) -> list[Formula]:
        return [self.when, self.priority, *self.sets.values()]

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "when": to_text(self.when),
            "set": {name: to_text(formula) for name, formula in self.sets.items()},
            "at_start": self.at_start,
            "priority": to_text(self.priority),
            "values": self.values,
            "persistent": self.persistent,
        }


def check_value(item: Quantity, value: float, place: str) -> None:
    """Refuse a value that can have no meaning. One that only leaves its range may be deliberate."""
    if not math.isfinite(value):
        raise InputError(f"{item.name} = {value} is not a finite number", place=place, hint="Give a number.")
    if value < 0 and isinstance(item, Compartment) and not item.signed:
        hint = "Give 0 or more, or mark it signed = true."
        raise InputError(f"{item.name} starts at {value:g}, a negative size", place=place, hint=hint)
    if value < 0 and item.range and item.range[0] >= 0:
        raise InputError(
            f"{item.name} = {value:g} is negative, and its range is {item.range[0]:g} to {item.range[1]:g}",
            place=place,
            hint="Give 0 or more.",
        )
    if isinstance(item, Parameter) and item.conversion and item.conversion.probability and not 0 <= value < 1:
        raise InputError(
            f"{item.name} = {value:g} is a probability, so it must be at least 0 and below 1",
            place=place,
            hint="Write 50% as 0.5. No finite rate gives a probability of 1.",
        )


Values = Mapping[str, ArrayLike]
"""Parameters or starting sizes by name: each a number, or one number for each member of an ensemble."""


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Compartments, parameters and the flows between them. Get one from `load_model`."""

    name: str
    time_unit: TimeUnit
    compartments: Mapping[str, Compartment]
    parameters: Mapping[str, Parameter]
    definitions: Mapping[str, Formula]
    flows: tuple[Flow, ...]
    infected: tuple[str, ...]
    indicators: Mapping[str, Formula]
    scope: Scope
    about: str = ""
    source: str = ""
    meanings: Mapping[str, str] = field(default_factory=dict)  # of definitions
    file: str = ""
    sha256: str = ""
    warnings: tuple[Notice, ...] = ()
    events: tuple[Event, ...] = ()
    planning: Planning = field(default_factory=Planning)

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {len(self.compartments)} compartments, {len(self.parameters)} parameters>"

    @cached_property
    def flow_rates(self) -> dict[str, Formula]:
        """Each flow's total rate, which is what its name means in a formula."""
        parts: dict[str, list[Formula]] = {}
        for flow in self.flows:
            parts.setdefault(flow.name, []).append(flow.rate)
        return {name: total(rates) for name, rates in parts.items()}

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        """Definitions and flow rates, each after all that it uses. Raises graphlib.CycleError."""
        return in_order({**self.definitions, **self.flow_rates})

    @cached_property
    def signed(self) -> Array:
        """For each compartment, whether it may be negative."""
        return np.array([compartment.signed for compartment in self.compartments.values()], bool)

    @cached_property
    def event_parameters(self) -> tuple[str, ...]:
        """The parameters that events set. Their stated values hold until then."""
        return tuple(name for name in self.parameters if any(name in event.sets for event in self.events))

    @cached_property
    def structure(self) -> str:
        """A digest of all that compiled code depends on. Values that a user can set are not part of it."""
        parts = (
            list(self.compartments),
            [(name, parameter.conversion) for name, parameter in self.parameters.items()],
            [(name, to_text(formula)) for name, formula in self.definitions.items()],
            [(f.name, f.source, f.target, to_text(f.rate), f.new_infection) for f in self.flows],
            [to_text(c.start) if c.start.op != "number" else "" for c in self.compartments.values()],
            self.infected,
            self.signed.tolist(),
            [event.to_dict() for event in self.events],
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def uses(self, formulas: Iterable[Formula]) -> set[str]:
        """Every name that some formulas depend on, through any definitions and flows."""
        found: set[str] = set()
        pending = [name for formula in formulas for name in formula.names()]
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += self.formulas[name].names() if name in self.formulas else []
        return found

    def formula(self, text: str, place: str = "formula") -> Formula:
        """Parse a formula in this model's names, among which are its indicators."""
        return replace(self.scope, indicators=self.indicators).formula(text, place)

    def quantity(self, name: str) -> Quantity:
        return self.parameters.get(name) or self.compartments[name]

    def settable(self, name: str, place: str = "") -> list[str]:
        """The parameters or compartments that a name stands for: one, or every group of a stratified one."""
        spelt = unicodedata.normalize("NFC", re.sub(r"\s*([\[,\]])\s*|[\"']", r"\1", name.strip()))
        members = self.scope.members(spelt)
        if members[0] in self.formulas:
            kind = "definition" if members[0] in self.definitions else "flow"
            raise InputError(
                f'"{name}" is a {kind}, which is calculated from other things',
                place=place,
                hint="Name a parameter or a compartment.",
            )
        if members[0] not in self.parameters and members[0] not in self.compartments:
            hint = suggest(spelt, [*self.parameters, *self.compartments])
            raise InputError(f'the model has no parameter or compartment "{name}"', place=place, hint=hint)
        return members

    def checked(self, values: Values, place: str = "") -> dict[str, Array]:
        """Values by flat name, refusing those that can have no meaning. One group overrides its family."""
        flat: dict[str, Array] = {}
        for name in sorted(values, key=lambda name: "[" in name):
            members = self.settable(name, place)
            try:
                value = np.asarray(values[name], float)
            except (TypeError, ValueError):
                raise InputError(f'"{name}" must be a number, not {values[name]!r:.60}', place=place) from None
            if value.ndim > 1 or value.size == 0:
                raise InputError(f'"{name}" must be one number, or one for each member', place=place)
            # In an ensemble a bad member fails alone, when it is solved.
            for member in members if value.ndim == 0 else []:
                check_value(self.quantity(member), float(value), place)
            flat.update(dict.fromkeys(members, value))
        return flat

    def outside_range(self, values: Mapping[str, Array]) -> tuple[Notice, ...]:
        """A warning for each checked value that leaves its stated range."""
        notices = []
        for name, value in values.items():
            low, high = self.quantity(name).range or (-math.inf, math.inf)
            if self.quantity(name).range and (value.min() < low or value.max() > high):
                shown = value.min() if value.min() < low else value.max()
                notices.append(
                    Notice("outside_range", f"{name} = {shown:g} is outside its range, {low:g} to {high:g}.")
                )
        return tuple(notices)

    def altered(self, **changes: Any) -> Model:
        """A copy in which only numbers or words differ, so that what was derived from the formulas still holds."""
        copy = replace(self, **changes)
        vars(copy).update(
            {name: vars(self)[name] for name in ("flow_rates", "formulas", "structure") & vars(self).keys()}
        )
        return copy

    def with_values(self, values: Mapping[str, float], place: str = "") -> Model:
        """This model with other parameter values or starting sizes."""
        flat = self.checked(values, place)
        if not flat:
            return self
        if any(value.ndim for value in flat.values()):
            raise InputError("each value must be a single number here", place=place)
        calculated = any(c.start.op != "number" for name, c in self.compartments.items() if name in flat)
        return (partial(replace, self) if calculated else self.altered)(
            parameters={n: replace(p, value=float(flat[n])) if n in flat else p for n, p in self.parameters.items()},
            compartments={
                n: replace(c, start=number(float(flat[n]))) if n in flat else c for n, c in self.compartments.items()
            },
            warnings=self.warnings + self.outside_range(flat),
        )

    def equations(self) -> dict[str, Formula]:
        """Each compartment's rate of change."""
        terms: dict[str, list[Formula]] = {name: [] for name in self.compartments}
        for flow in self.flows:
            if flow.target:
                terms[flow.target].append(flow.rate)
        for flow in self.flows:
            if flow.source:
                terms[flow.source].append(Formula("neg", (flow.rate,)))
        return {name: total(parts) for name, parts in terms.items()}

    def to_dict(self) -> dict[str, Any]:
        """What `hepidemic show --json` prints."""

        def described(item: Quantity) -> dict[str, Any]:
            return {"range": item.range, "scale": item.scale, "about": item.about, "source": item.source}

        compartments = {
            name: {"value": c.start.value if c.start.op == "number" else to_text(c.start), **described(c)}
            | {"signed": c.signed}
            for name, c in self.compartments.items()
        }
        parameters = {
            name: {"value": p.value, "unit": str(p.conversion or ""), **described(p)}
            for name, p in self.parameters.items()
        }
        flows = [
            {
                "name": f.name,
                "from": f.source,
                "to": f.target,
                "rate": to_text(f.rate),
                "new_infection": f.new_infection,
            }
            for f in self.flows
        ]
        return plain(
            {
                "name": self.name,
                "about": self.about,
                "source": self.source,
                "time_unit": self.time_unit,
                "infected": self.infected,
                "compartments": compartments,
                "parameters": parameters,
                "definitions": {name: to_text(formula) for name, formula in self.definitions.items()},
                "flows": flows,
                "events": self.events,
                "equations": {name: to_text(formula) for name, formula in self.equations().items()},
                "indicators": {name: to_text(formula) for name, formula in self.indicators.items()},
                "warnings": self.warnings,
            }
        )

    def to_frame(self) -> pd.DataFrame:
        """The parameters, one to a row."""
        import pandas as pd

        return pd.DataFrame.from_dict(self.to_dict()["parameters"], orient="index").rename_axis("parameter")


def in_order(formulas: Mapping[str, Formula]) -> dict[str, Formula]:
    """Named formulas, each after those that it uses. Raises graphlib.CycleError."""
    sorter = graphlib.TopologicalSorter({name: formula.names() for name, formula in formulas.items()})
    return {name: formulas[name] for name in sorter.static_order() if name in formulas}
