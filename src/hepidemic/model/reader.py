"""A model file to a checked `Model`."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from hepidemic import limits
from hepidemic.errors import InputError, listing, suggest
from hepidemic.files.toml import parse_toml, validate
from hepidemic.memory import uncollected
from hepidemic.model.checks import check_model
from hepidemic.model.equations import flows_of
from hepidemic.model.events import events_of
from hepidemic.model.families import BeyondLastGroup, Bound, Key, Scope
from hepidemic.model.formula import Formula, Source, family_of, number
from hepidemic.model.lowering import constant_value
from hepidemic.model.model import Compartment, Flow, Model, Parameter, check_value
from hepidemic.model.parser import is_name, parse, unused_name
from hepidemic.model.schema import FlowTable, ModelFile, ParameterTable, Planning, QuantityTable
from hepidemic.model.units import Conversion, conversion


def check_flow(table: FlowTable, where: str) -> None:
    if not table.from_ and not table.to:
        raise InputError("the flow has no from and no to", place=where, hint="Give one of them, or both.")
    if (table.per_capita is None) == (table.total is None):
        raise InputError(
            "a flow needs exactly one of per_capita and total",
            place=where,
            hint="per_capita is multiplied by the size of the source; total is not.",
        )
    if table.per_capita is not None and not table.from_:
        raise InputError("per_capita needs a source to multiply", place=where, hint="Add from, or write total.")


def paired(sources: list[str], targets: list[str], table: FlowTable, where: str) -> list[tuple[str | None, str | None]]:
    """Each source with its target. Two lists of one length are paired in order."""
    if len(set(sources)) < len(sources):
        raise InputError("a compartment is listed twice", place=f"{where}.from", hint="List each once.")
    if table.total is not None and max(len(sources), len(targets)) > 1:
        raise InputError(
            "a total cannot be shared among several compartments",
            place=where,
            hint="Use per_capita, or write one flow for each compartment.",
        )
    if len(targets) > 1 and len(targets) != len(sources):
        raise InputError(
            f"the flow has {len(sources)} sources and {len(targets)} targets",
            place=f"{where}.to",
            hint="Give one target, or one for each source. To split a flow, write one flow for each target.",
        )
    if not sources:
        return [(None, target) for target in targets]
    return [(source, targets[i % len(targets)] if targets else None) for i, source in enumerate(sources)]


_SECTIONS = ("compartments", "parameters", "definitions", "flows")
_MARKS = {"new_infection", "about"}
Extra = Mapping[str, Mapping[str, Any]]
"""Further entries by section: a study may add parameters and definitions of its own."""


def parse_model(text: str, place: str = "model") -> Model:
    """Read and check the text of a model file."""
    return model_of(parse_toml(text, place), place)


def model_of(content: Mapping[str, Any], place: str, extra: Extra | None = None, extra_place: str = "") -> Model:
    """Check the tables of a model file, and build the model."""
    with uncollected():
        return _Reader(content, place, extra or {}, extra_place).model()


class _Reader:
    def __init__(self, content: Mapping[str, Any], place: str, extra: Extra, extra_place: str) -> None:
        if "model" in content and "compartments" not in content:
            raise InputError("this is a study file, not a model file", place=place, hint="Use: hepidemic run STUDY")
        self.file, self.place = validate(ModelFile, content, place), place
        self.scope = Scope(self._strata())
        self.terms = 0
        self.marks: dict[str, tuple[FlowTable, str]] = {}  # entries of [flows] that describe a flow of [equations]
        self.entries: dict[str, list[tuple[Key, Any, str]]] = {section: [] for section in _SECTIONS}
        for section in _SECTIONS:
            for origin, tables in (
                (place, getattr(self.file, section)),
                (extra_place, extra.get(section, {})),
            ):
                for text, table in tables.items():
                    where = f"{origin}, {section}.{text}"
                    if section == "flows" and self.file.equations and table.model_fields_set <= _MARKS:
                        self.marks[text] = table, where
                        continue
                    key = self.scope.key(text, where)
                    key = self._implied(key, table) if section == "flows" else key
                    self.entries[section].append((key, table, where))
        self._count_names()
        self.scope = self._declare()
        self._count_terms()

    def model(self) -> Model:
        file = self.file
        compartments = {
            name: Compartment(
                name=name,
                start=self._formula(value, bound, where),
                signed=table.signed,
                **self._described(table, where),
            )
            for name, value, bound, table, where in self._members("compartments")
        }
        if not compartments:
            raise InputError("the model has no compartments", place=f"{self.place}, compartments", hint="Add S = 1000.")
        definitions = list(self._members("definitions"))
        flows = [flow for entry in self.entries["flows"] for flow in self._flows(*entry, compartments)]
        flows += self._equations(compartments, flows)
        model = Model(
            name=file.name,
            time_unit=file.time_unit,
            compartments=compartments,
            parameters={
                n: self._parameter(n, v, table, where) for n, v, _, table, where in self._members("parameters")
            },
            definitions={name: self._formula(value, bound, where) for name, value, bound, _, where in definitions},
            flows=tuple(flows),
            infected=self._infected(compartments),
            indicators={
                n: self.scope.formula(text, f"{self.place}, indicators.{n}") for n, text in file.indicators.items()
            },
            scope=self.scope,
            about=file.about.strip(),
            source=file.source.strip(),
            meanings={name: table.about for name, _, _, table, _ in definitions if table.about},
            file=self.place,
            planning=Planning(levers=file.levers, uncertainty=file.uncertainty, costs=file.costs, local=file.local),
        )
        model = replace(model, events=tuple(events_of(file.events, model, self._event_formula)))
        return model.altered(warnings=check_model(model))

    def _equations(self, known: Mapping[str, Compartment], flows: list[Flow]) -> list[Flow]:
        """The flows behind [equations]. Their names can be used wherever a finished model's can."""
        equations, moved = {}, {end: flow.name for flow in flows for end in (flow.source, flow.target)}
        for text, value in self.file.equations.items():
            where = f"{self.place}, equations.{text}"
            for name, bound in self.scope.cases(self.scope.key(text, where), where):
                if name not in known:
                    raise InputError(f'"{name}" is not a compartment', place=where, hint=suggest(name, known))
                if name in moved or name in equations:
                    other = f"the flow {moved[name]}" if name in moved else "another equation"
                    raise InputError(f"{other} also changes {name}", place=where, hint="Give it one or the other.")
                equations[name] = self._formula(value, bound, where)
        taken = {*self.scope.names, *self.scope.families}
        found = flows_of(equations, lambda wish: unused_name(wish, taken))
        self.scope = replace(self.scope, names=self.scope.names | {flow.name for flow in found})
        names = [flow.name for flow in found]
        for name, (table, where) in self.marks.items():
            if name not in names:
                hint = f"{suggest(name, names)} A flow of its own needs from or to, and a rate."
                raise InputError(f'the equations have no flow "{name}"', place=where, hint=hint.strip())
            i = names.index(name)
            found[i] = replace(found[i], new_infection=table.new_infection, about=table.about)
        return found

    def _strata(self) -> dict[str, tuple[str, ...]]:
        strata = {name: tuple(str(label).strip() for label in labels) for name, labels in self.file.strata.items()}
        for name, labels in strata.items():
            where = f"{self.place}, strata.{name}"
            if not is_name(name):
                raise InputError(f'"{name}" cannot be a name', place=where, hint="Use letters, digits and _.")
            if not labels or len(set(labels)) < len(labels):
                raise InputError("a stratum needs groups with different labels", place=where, hint="List each once.")
            for label in labels:
                if not label or label in strata or re.search(r"[\[\],=\"'\\]", label):
                    hint = "A label is not a stratum's name, and holds no bracket, comma, =, backslash or quote."
                    raise InputError(f'"{label}" cannot be a label', place=where, hint=hint)
        return strata

    def _implied(self, key: Key, table: FlowTable) -> Key:
        """A flow from `S[group]` is one flow for each group, whether or not its own key says so."""
        indices = re.findall(r"[\[,]\s*([^\s\[\],+-]+)", " ".join(table.from_ + table.to))
        free = tuple(dict.fromkeys(index for index in indices if index in self.scope.strata))
        return key if key.strata else Key(key.base, free, free, ("",) * len(free))

    def _count_names(self) -> None:
        """Refuse too many names before they are made. Keys of one name may overlap, so the largest stands for all."""
        largest: dict[str, int] = {}
        names = 0
        for section, entries in self.entries.items():
            for key, _, where in entries:
                more = max(0, self.scope.count(key) - largest.setdefault(key.base, 0))
                names, largest[key.base] = names + more, largest[key.base] + more
                _require_names(names, section, where)

    def _count_terms(self) -> None:
        """Refuse formulas that are too large before they are expanded. Each counts once for each group of its key."""
        written = [
            (key, table.value, where)
            for section in ("compartments", "definitions")
            for key, table, where in self.entries[section]
        ]
        for key, table, where in self.entries["flows"]:
            kind = "total" if table.per_capita is None else "per_capita"
            written.append((key, getattr(table, kind), f"{where}.{kind}"))
        for text, value in self.file.equations.items():
            where = f"{self.place}, equations.{text}"
            written.append((self.scope.key(text, where), value, where))
        written += [
            (Key(name), text, f"{self.place}, indicators.{name}") for name, text in self.file.indicators.items()
        ]
        for key, value, where in written:
            self._count(value, self.scope.count(key), where)

    def _count(self, value: Any, groups: int, where: str) -> None:
        if isinstance(value, list):
            for item in value:
                self._count(item, groups // len(value), where)
        elif isinstance(value, str):
            self.terms += groups * self.scope.size(parse(Source(value, where)))
            hint = "Use fewer groups, or give a sum that all of them share a name under [definitions]."
            limits.require(self.terms, limits.EXPANDED_TERMS, "terms once the strata are expanded", where, hint)

    def _event_formula(self, value: Any, bound: Bound, where: str) -> Formula:
        self._count(value, 1, where)
        return self._formula(value, bound, where)

    def _declare(self) -> Scope:
        """Every name, checked for clashes."""
        owners: dict[str, tuple[str, tuple[str, ...]]] = {}
        names: set[str] = set()
        for section, entries in self.entries.items():
            written: set[Key] = set()
            for key, _, where in entries:
                owner, strata = owners.setdefault(key.base, (section, key.strata))
                if owner != section or strata != key.strata or key in written:
                    raise InputError(
                        f'"{key.base}" is already the name of a {owner[:-1]}',
                        place=where,
                        hint="Rename one of them: each name means one thing.",
                    )
                written.add(key)
                names.update(name for name, _ in self.scope.cases(key, where))
                _require_names(len(names), section, where)
        additive = {base for base, (section, _) in owners.items() if section in ("compartments", "flows")}
        sums = [(key.base, table.value) for key, table, _ in self.entries["definitions"] if key.strata]
        for _ in sums:  # a sum of compartments or flows, such as N[group], has a meaningful total too
            additive |= {base for base, text in sums if _adds_up(text, additive)}
        families = {base: strata for base, (_, strata) in owners.items() if strata}
        return replace(self.scope, names=frozenset(names), families=families, additive=frozenset(additive))

    def _cases(self, section: str, key: Key, where: str) -> Iterator[tuple[int, str, Bound]]:
        """A key's members, less those that a more specific key defines."""
        taken = {
            name
            for other, _, _ in (self.entries[section] if key.strata else [])
            if other.base == key.base and other.fixed.count("") < key.fixed.count("")
            for name, _ in self.scope.cases(other)
        }
        cases = enumerate(self.scope.cases(key, where))
        return ((position, name, bound) for position, (name, bound) in cases if name not in taken)

    def _members(self, section: str) -> Iterator[tuple[str, Any, Bound, Any, str]]:
        """Each flat name of a section, in the order of its strata, with its own value."""
        found: dict[str, tuple[Any, Bound, Any, str]] = {}
        for key, table, where in self.entries[section]:
            free = [s for s, label in zip(key.strata, key.fixed, strict=True) if not label]
            values = self._spread(table.value, free, where)
            found |= {name: (values[i], bound, table, where) for i, name, bound in self._cases(section, key, where)}
        for base in dict.fromkeys(key.base for key, _, _ in self.entries[section]):
            yield from ((name, *found[name]) for name in self.scope.members(base))

    def _spread(self, value: Any, strata: list[str], where: str) -> list[Any]:
        """One value for each combination of groups. A single value serves them all."""
        if not isinstance(value, list):
            return [value] * math.prod(len(self.scope.strata[stratum]) for stratum in strata)
        if not strata:
            raise InputError(
                "expected one value, not a list", place=where, hint='A list needs a key such as "S[group]".'
            )
        labels = self.scope.strata[strata[0]]
        if len(value) != len(labels):
            raise InputError(
                f"the list has {len(value)} values, but {strata[0]} has {len(labels)} groups",
                place=where,
                hint=f"Give one for each of {listing(labels)}.",
            )
        return [leaf for item in value for leaf in self._spread(item, strata[1:], where)]

    def _formula(self, value: Any, bound: Bound, where: str) -> Formula:
        if not isinstance(value, str):
            return number(_number(value, where))
        source = Source(value, where)
        return self.scope.resolve(parse(source), source, bound)

    def _described(self, table: QuantityTable, where: str) -> dict[str, Any]:
        if table.range and not table.range[0] <= table.range[1]:
            raise InputError("the range must run from low to high", place=f"{where}.range", hint="Exchange its ends.")
        if table.scale == "log" and table.range and table.range[0] < 0:
            raise InputError(
                "a log scale cannot reach below zero", place=f"{where}.range", hint='Use scale = "linear".'
            )
        span = (table.range[0], table.range[1]) if table.range else None
        return {"range": span, "scale": table.scale, "about": table.about, "source": table.source}

    def _parameter(self, name: str, value: Any, table: ParameterTable, where: str) -> Parameter:
        if isinstance(value, str):
            tree = parse(Source(value, where))
            if tree.names() or any(node.op == "sum" for node in tree.walk()):
                raise InputError(
                    f'a parameter is a number, or arithmetic such as "1/6", not "{value[:60]}"',
                    place=where,
                    hint="Put a formula of other names under [definitions].",
                )
            value = constant_value(tree)
        described = self._described(table, where)
        parameter = Parameter(name=name, value=_number(value, where), conversion=self._unit(table, where), **described)
        check_value(parameter, parameter.value, where)
        return parameter

    def _unit(self, table: ParameterTable, where: str) -> Conversion | None:
        if table.per is not None and table.probability_over is not None:
            raise InputError(
                "a parameter is a rate or a probability", place=where, hint="Keep per or probability_over."
            )
        period = table.probability_over if table.per is None else table.per
        return None if period is None else conversion(period, self.file.time_unit, where, probability=table.per is None)

    def _compartments(self, texts: list[str], bound: Bound, where: str, known: Mapping[str, Compartment]) -> list[str]:
        """The compartments in a list. The bare name of a stratified one means all its groups."""
        found = []
        for text in texts:
            names = self.scope.members(text.strip())
            if "[" in text and names[0] not in known:
                source = Source(text, where)
                names = [self.scope.resolve(parse(source), source, bound).name]
            if names[0] not in known:
                hint = suggest(text, dict.fromkeys(family_of(name) for name in known))
                raise InputError(f'"{text}" is not a compartment', place=where, hint=hint)
            if bound and text.strip() in self.scope.families:
                hint = f"Write {text}[{', '.join(self.scope.families[text.strip()])}]."
                raise InputError(f'"{text}" has several groups', place=where, hint=hint)
            found += names
        return found

    def _infected(self, known: Mapping[str, Compartment]) -> tuple[str, ...]:
        where, chosen = f"{self.place}, infected", set()
        for text in self.file.infected:
            names = [name for name, _ in self.scope.cases(self.scope.key(text, where))] if "[" in text else [text]
            chosen.update(self._compartments(names, {}, where, known))
        return tuple(name for name in known if name in chosen)

    def _flows(self, key: Key, table: FlowTable, where: str, known: Mapping[str, Compartment]) -> Iterator[Flow]:
        check_flow(table, where)
        kind = "total" if table.per_capita is None else "per_capita"
        for _, name, bound in self._cases("flows", key, where):
            try:
                sources = self._compartments(table.from_, bound, f"{where}.from", known)
                targets = self._compartments(table.to, bound, f"{where}.to", known)
            except BeyondLastGroup:  # nobody ages out of the last group
                sources = targets = []
            pairs = paired(sources, targets, table, where)
            moves = [(source, target) for source, target in pairs if source != target]
            if len(moves) < len(pairs) and not bound:
                raise InputError("the flow leads from a compartment to itself", place=where, hint="Change from or to.")
            if not moves:
                yield Flow(name, None, None, number(0))
                continue
            rate = self._formula(getattr(table, kind), bound, f"{where}.{kind}")
            for source, target in moves:
                yield Flow(name, source, target, rate, kind == "per_capita", table.new_infection, table.about)


def _require_names(count: int, section: str, where: str) -> None:
    if section == "compartments":
        limits.require(count, limits.COMPARTMENTS, "compartments", where)
    limits.require(count, limits.EXPANDED_TERMS, "names once the strata are expanded", where)


def _adds_up(text: Any, additive: set[str]) -> bool:
    terms = re.sub(r"\[[^\]]*\]", "", text).split("+") if isinstance(text, str) else [""]
    return all(term.strip() in additive for term in terms)


def _number(value: Any, where: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise InputError(f"expected a finite number, not {value!s:.60}", place=where, hint="Write one such as 0.5.")
    return float(value)
