"""Families: a model's compartments, parameters, definitions and flows with their indices, and their expansion."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from hepidemic.model.parts import Flow
from hepidemic.model.rules import Indexed, Rule
from hepidemic.model.scope import Bound, Scope, member_name
from hepidemic.model.units import TimeUnit

SECTIONS = ("compartments", "parameters", "definitions", "flows")


@dataclass(frozen=True)
class Axis:
    """A stratum, such as age, with the labels of its groups in order."""

    name: str
    labels: tuple[str, ...]


@dataclass(frozen=True)
class Family:
    """A name with its axes, such as `S[age, sex]`. A name without strata is a family with no axes and one member.

    Attributes:
        formula: The rule whose key runs over every axis. Without one, only the groups that are named are members.
        overrides: The other rules, such as that of `S[young, sex]`. The one that fixes most labels holds.
        replaced: Flat parts that code has put in place of any rule's, by their labels. None removes a member.
    """

    name: str
    axes: tuple[Axis, ...]
    formula: Rule | None = None
    overrides: tuple[Rule, ...] = ()
    replaced: Mapping[tuple[str, ...], Any] = field(default_factory=dict)

    @staticmethod
    def of(name: str, scope: Scope, rules: list[Rule]) -> Family:
        """The family that some entries of one name declare."""
        axes = tuple(Axis(stratum, scope.strata[stratum]) for stratum in scope.families.get(name, ()))
        formula = next((rule for rule in rules if not any(rule.key.fixed)), None)
        return Family(name, axes, formula, tuple(rule for rule in rules if rule is not formula))

    @property
    def rules(self) -> tuple[Rule, ...]:
        return (self.formula, *self.overrides) if self.formula else self.overrides

    def cases(self, scope: Scope) -> Iterator[tuple[Rule, str, Indexed, Bound]]:
        """Each rule with each member that it holds for: the flat name, the value and the bound indices."""
        if self.formula and not (self.axes or self.overrides or self.replaced):
            yield self.formula, self.name, self.formula.values(scope)[0], {}
            return
        narrowest = {member_name(self.name, labels): -1 for labels in self.replaced}  # the free axes of what holds
        for rule in sorted(self.overrides, key=lambda rule: len(rule.key.free)):
            for name, _ in scope.cases(rule.key):
                narrowest.setdefault(name, len(rule.key.free))
        for rule in self.rules:
            free = len(rule.key.free)
            for value, (name, bound) in zip(rule.values(scope), scope.cases(rule.key, rule.place), strict=True):
                if narrowest.get(name, free) == free:
                    yield rule, name, value, bound


@dataclass(frozen=True, eq=False)
class Families:
    """A model's families, by section and name. `order` lists a section's flat names where code has changed it."""

    scope: Scope = field(default_factory=Scope)
    time_unit: TimeUnit = "time unit"
    compartments: Mapping[str, Family] = field(default_factory=dict)
    parameters: Mapping[str, Family] = field(default_factory=dict)
    definitions: Mapping[str, Family] = field(default_factory=dict)
    flows: Mapping[str, Family] = field(default_factory=dict)
    order: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    _expanded: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def expand(self, section: str) -> Any:
        """A section as `Model` has it: a tuple of flows, or else parts by flat name. It is worked out once."""
        if section not in self._expanded:
            self._expanded[section] = self._flows() if section == "flows" else self._parts(section)
        return self._expanded[section]

    def cases(self, section: str) -> Iterator[tuple[Rule, str, Indexed, Bound]]:
        """The members that a section's rules give, one family after another and last axis fastest."""
        for family in getattr(self, section).values():
            if family.overrides:
                found = {case[1]: case for case in family.cases(self.scope)}
                yield from (found[name] for name in self.scope.members(family.name) if name in found)
            else:
                yield from family.cases(self.scope)

    def _replaced(self, section: str) -> dict[str, Any]:
        return {
            member_name(family.name, labels): part
            for family in getattr(self, section).values()
            for labels, part in family.replaced.items()
            if part is not None
        }

    def _parts(self, section: str) -> dict[str, Any]:
        parts: dict[str, Any] = {}
        for rule, name, value, bound in self.cases(section):
            if section == "compartments":
                parts[name] = rule.compartment(name, value.at(self.scope, bound))
            elif section == "parameters":
                parts[name] = rule.parameter(name, value, self.time_unit)
            else:
                parts[name] = value.at(self.scope, bound)
        parts |= self._replaced(section)
        return {name: parts[name] for name in self.order[section]} if section in self.order else parts

    def _flows(self) -> tuple[Flow, ...]:
        """Flows come in the order of their entries, and two rules that are equally narrow both hold."""
        cases = [case for family in self.flows.values() for case in family.cases(self.scope)]
        known = self.expand("compartments")
        flows: list[Flow] = []
        for rule, name, rate, bound in sorted(cases, key=lambda case: case[0].position):
            flows += rule.flows(name, rate, bound, self.scope, known)
        for replaced in self._replaced("flows").values():
            flows += replaced
        if "flows" not in self.order:
            return tuple(flows)
        waiting = {name: iter(own) for name, own in _by_name(flows).items()}
        return tuple(next(waiting[name]) for name in self.order["flows"])

    def matching(self, scope: Scope, flat: Mapping[str, Any]) -> Families:
        """The families that expand to some flat sections. Each member that is as it was stays under its rule."""
        same_axes = scope.strata == self.scope.strata and scope.families == self.scope.families
        before = self if same_axes else Families(scope, self.time_unit)
        changed = {section: parts for section, parts in flat.items() if parts is not before.expand(section)}
        if not changed and scope is before.scope:
            return before
        sections: dict[str, Any] = {section: before._matched(section, parts) for section, parts in changed.items()}
        order = {
            section: tuple(flow.name for flow in parts) if section == "flows" else tuple(parts)
            for section, parts in changed.items()
        }
        after = replace(before, scope=scope, order={**before.order, **order}, **sections)
        after._expanded.update(before._expanded | changed)
        return after

    def _matched(self, section: str, parts: Any) -> dict[str, Family]:
        old, new = self.expand(section), parts
        if section == "flows":
            old, new = _by_name(old), _by_name(new)
        differences: dict[str, dict[tuple[str, ...], Any]] = {}
        for name in {**old, **new}:
            if old.get(name) is not new.get(name) and old.get(name) != new.get(name):
                member = self.scope.member(name)
                differences.setdefault(member.family, {})[member.labels] = new.get(name)
        families = {}
        for name in dict.fromkeys(self.scope.member(flat).family for flat in new):
            family = getattr(self, section).get(name) or Family.of(name, self.scope, [])
            if name in differences:
                family = replace(family, replaced={**family.replaced, **differences[name]})
            families[name] = family
        return families


def _by_name(flows: list[Flow]) -> dict[str, tuple[Flow, ...]]:
    grouped: dict[str, list[Flow]] = {}
    for flow in flows:
        grouped.setdefault(flow.name, []).append(flow)
    return {name: tuple(own) for name, own in grouped.items()}
