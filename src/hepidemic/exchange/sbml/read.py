"""An SBML document as the tables of a model file, so that it passes through the same checks as any other."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from hepidemic.errors import InputError, Notice, listing, suggest
from hepidemic.exchange.sbml.document import Document, description
from hepidemic.exchange.sbml.mathml import ONE, UNDEFINED, ZERO, Translator, literal, product
from hepidemic.model.equations import factors
from hepidemic.model.formula import Formula, named, number, total
from hepidemic.model.lowering import constant_value
from hepidemic.model.parser import RESERVED, is_name, unused_name
from hepidemic.model.printing import to_text


class Symbols:
    """The ids of a document, and what each means in a formula.

    An SBML compartment of constant size 1 is written as 1, unless it is among the `settable` ids.
    """

    def __init__(self, document: Document, settable: Collection[str]) -> None:
        self.document, model = document, document.model
        self.elements: dict[str, Any] = {}
        for element in self._declared():
            name = element.getId()
            if not is_name(name) or name in self.elements:
                problem = f'the id "{name}" is used twice' if is_name(name) else f'"{name}" cannot be an id'
                raise InputError(problem, place=document.where(element), hint="Give it an id of its own.")
            self.elements[name] = element
        self.taken = {*self.elements, *settable}
        self.names = {name: self.unused(f"{name}_") if name in RESERVED else name for name in self.elements}
        self.rules: dict[str, Any] = self._targets(model.getListOfRules(), {})
        self.initial: dict[str, Any] = self._targets(model.getListOfInitialAssignments(), {})
        self.assigned: dict[str, Any] = {}
        for event in model.getListOfEvents():
            self.assigned |= self._targets(event.getListOfEventAssignments(), {})
        changed = {*self.rules, *self.initial, *self.assigned, *settable}
        volumes = [each for each in model.getListOfCompartments() if each.getId() not in changed]
        self.unit_volumes = {each.getId() for each in volumes if not each.isSetSize() or each.getSize() == 1}
        self.unsized = [each.getId() for each in volumes if not each.isSetSize() and each.getSpatialDimensions()]
        self.used: set[str] = set(settable)

    def _declared(self) -> Iterator[Any]:
        model = self.document.model
        for elements in (model.getListOfSpecies(), model.getListOfCompartments(), model.getListOfParameters()):
            yield from elements
        for reaction in model.getListOfReactions():
            yield reaction
            yield from (each for each in references(reaction) if each.isSetId())

    def _targets(self, elements: Any, found: dict[str, Any]) -> dict[str, Any]:
        """Rules or assignments, by what they set. One with no mathematics does nothing."""
        for element in elements:
            where = self.document.where(element)
            if element.getElementName() == "algebraicRule":
                hint = "Solve it for one variable, and write an assignment rule."
                raise InputError("algebraic rules are not supported", place=where, hint=hint)
            if (name := element.getId()) in found or self.kind(name, where) == "reaction":
                raise InputError(f'"{name}" cannot be set here', place=where, hint="Set each variable once.")
            if element.isSetMath():
                found[name] = element
            elif (element.getLevel(), element.getVersion()) < (3, 2):
                raise InputError("its mathematics is missing", place=where, hint="Give it a <math> element.")
        return found

    def kind(self, name: str, place: str) -> str:
        if name not in self.elements:
            raise InputError(f'unknown id "{name}"', place=place, hint=suggest(name, self.elements))
        return self.elements[name].getElementName()

    def meaning(self, name: str, place: str) -> Formula:
        self.kind(name, place)
        self.used.add(name)
        return ONE if name in self.unit_volumes else named(self.names[name])

    def unused(self, wish: str) -> str:
        return unused_name(wish, self.taken)

    def notices(self) -> Iterator[Notice]:
        if renamed := [f"{old} is called {new}" for old, new in self.names.items() if old != new]:
            yield Notice("sbml_renamed", f"Formulas reserve some of the file's ids, so {listing(renamed)}.")
        if self.unsized:
            yield Notice("sbml_schema", f"The file gives no size for {listing(self.unsized)}, so 1 is used.")


def references(reaction: Any) -> list[Any]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


def _about(element: Any) -> dict[str, str]:
    """An element's name, where it says more than its id."""
    name = " ".join(element.getName().split())
    same = re.sub(r"[\W_]", "", name).lower() == element.getId().replace("_", "").lower()
    return {} if same or not name else {"about": name}


class Stoichiometry(NamedTuple):
    """How much a variable changes each time that a reaction happens: `size` x `times` / `over`."""

    variable: str
    size: float
    times: Formula
    over: Formula


class Move(NamedTuple):
    """One of the flows that a reaction becomes."""

    source: str | None
    target: str | None
    rate: Formula


def moves(stoichiometries: Sequence[Stoichiometry], law: Formula) -> Iterator[Move]:
    """The flows of a reaction, pairing what is used up with what is made: `S + I -> 2 I` is one from S to I.

    Variables that are measured against different volumes cannot share a flow.
    """
    groups: dict[tuple[Formula, Formula], dict[str, float]] = {}
    for each in stoichiometries:
        counts = groups.setdefault((each.times, each.over), {})
        counts[each.variable] = counts.get(each.variable, 0) + each.size
    for (times, over), counts in groups.items():
        rate = divided(law, over)
        for source, target, count in _pairs(counts):
            yield Move(source, target, product([number(count), times, rate]))


def _pairs(counts: Mapping[str, float]) -> Iterator[tuple[str | None, str | None, float]]:
    left = dict(counts)
    for source in (name for name, count in counts.items() if count < 0):
        for target in counts:
            if (count := min(-left[source], left[target])) > 0:
                left[source], left[target] = left[source] + count, left[target] - count
                yield source, target, count
    for name, count in left.items():
        if abs(count) > 1e-14 * abs(counts[name]):
            yield (name, None, -count) if count < 0 else (None, name, count)


def divided(formula: Formula, divisor: Formula) -> Formula:
    """A quotient, with the divisor cancelled where it is a factor."""
    if divisor == ONE:
        return formula
    above, below = factors(formula)
    if divisor not in above:
        return Formula("/", (formula, divisor))
    above.remove(divisor)
    return Formula("/", (product(above), product(below))) if below else product(above)


_DEEPEST = 30  # a deeper part of a formula becomes a definition


def tables_of(document: Document, settable: Collection[str] = ()) -> tuple[dict[str, Any], list[Notice]]:
    """The tables, and warnings. The caller will supply the `settable` ids, whatever values the file gives them."""
    reader = _Importer(document, settable)
    return reader.tables(), [*document.warnings, *reader.symbols.notices(), *dict.fromkeys(reader.notices)]


class _Importer:
    """The translation of one document into the tables of a model file.

    A species is held as what its id means in formulas: an amount or a concentration. The exception is a
    concentration in a volume that changes. Its amount is held, and its id is a definition.
    """

    def __init__(self, document: Document, settable: Collection[str]) -> None:
        self.document, self.model, self.settable = document, document.model, settable
        self.symbols = symbols = Symbols(document, settable)
        self.notices: list[Notice] = []
        self.out: dict[str, dict[str, Any]] = {
            key: {} for key in ("compartments", "parameters", "definitions", "flows", "equations", "events")
        }
        self.rates_wanted: dict[str, tuple[str, str]] = {}
        functions = {each.getId(): each for each in self.model.getListOfFunctionDefinitions()}
        laws = [each.getKineticLaw() for each in self.model.getListOfReactions() if each.isSetKineticLaw()]
        self.local_ids = Counter(law.getParameter(i).getId() for law in laws for i in range(law.getNumParameters()))
        pi = number(math.pi) if "pi" in {*symbols.taken, *self.local_ids} else named("pi")
        self.math = Translator(functions, symbols.meaning, self._rate_of, pi)
        self.rules, self.initial = (
            {name: self._math(element) for name, element in table.items()} for table in (symbols.rules, symbols.initial)
        )
        self.defined = {name for name in self.rules if symbols.rules[name].isAssignment()}
        self.varying = self._varying()
        self.amounts: dict[str, str] = {}
        self.changes: dict[str, list[Formula]] = {}  # the terms of each variable's rate of change

    def tables(self) -> dict[str, Any]:
        symbols, reactions = self.symbols, list(self.model.getListOfReactions())
        for name, element in symbols.elements.items():
            if element.getElementName() != "reaction" and name not in symbols.unit_volumes:
                self._variable(name, element)
        laws = [(self._law(reaction), list(self._stoichiometries(reaction))) for reaction in reactions]
        for position, event in enumerate(self.model.getListOfEvents(), 1):
            self._event(event, position)
        for reaction, (law, stoichiometries) in zip(reactions, laws, strict=True):
            self._flows(reaction, law, stoichiometries)
        self._finish()
        return description(self.model) | self.out

    def _math(self, element: Any, owner: Any = None) -> Formula:
        return self.math(element.getMath(), self.document.where(owner or element))

    def _text(self, formula: Formula, name: str) -> str | float:
        def shallow(node: Formula, depth: int) -> Formula:
            if depth > _DEEPEST and node.args:
                pending.append((self.symbols.unused(f"{name}_part"), node))
                return named(pending[-1][0])
            return Formula(node.op, tuple(shallow(arg, depth + 1) for arg in node.args)) if node.args else node

        pending: list[tuple[str, Formula]] = []
        text = formula.value if formula.op == "number" else to_text(shallow(formula, 0))
        for part, node in pending:
            self.out["definitions"][part] = to_text(shallow(node, 0))
        return text

    def _varying(self) -> set[str]:
        """The names whose values can change during a run."""
        symbols = self.symbols
        ids = {*symbols.assigned, *(self.rules.keys() - self.defined)}
        for reaction in self.model.getListOfReactions():
            ids |= {reaction.getId(), *(each.getSpecies() for each in references(reaction))}
        found = {"t", *(symbols.names.get(name, name) for name in ids), *(n for n, _ in self.rates_wanted.values())}
        needs = {name: self.rules[name].names() for name in self.defined}
        needs |= {s.getId(): self._volume(s).names() for s in self.model.getListOfSpecies() if s.getId() not in needs}
        while more := {symbols.names[name] for name, used in needs.items() if found.intersection(used)} - found:
            found |= more
        return found

    def _volume(self, species: Any) -> Formula:
        """What the amount of a species is divided by to give the meaning of its id."""
        where = self.document.where(species)
        size = self.symbols.meaning(species.getCompartment(), where)
        flat = self.symbols.elements[species.getCompartment()]
        pointlike = flat.getElementName() == "compartment" and flat.getSpatialDimensionsAsDouble() == 0
        return ONE if species.getHasOnlySubstanceUnits() or (pointlike and not flat.isSetSize()) else size

    def _stated(self, element: Any) -> Formula | None:
        match element.getElementName():
            case "species" if element.isSetInitialAmount():
                return divided(literal(element.getInitialAmount()), self._volume(element))
            case "species" if element.isSetInitialConcentration():
                size = self.symbols.meaning(element.getCompartment(), self.document.where(element))
                return product(
                    [literal(element.getInitialConcentration()), size if self._volume(element) == ONE else ONE]
                )
            case "compartment" if element.isSetSize():
                return literal(element.getSize())
            case "parameter" | "localParameter" if element.isSetValue():
                return literal(element.getValue())
            case "speciesReference" if element.isSetStoichiometryMath():
                return self._math(element.getStoichiometryMath(), element)
            case "speciesReference" if math.isfinite(element.getStoichiometry()):
                return number(element.getStoichiometry() / element.getDenominator())
            case "speciesReference":
                message = f"{self.document.place} leaves out some stoichiometries, which are taken to be 1."
                if element.getId() not in self.initial:
                    self.notices.append(Notice("sbml_schema", message))
                return ONE
        return ONE if element.getId() in self.settable else None

    def _variable(self, name: str, element: Any) -> None:
        own = self.symbols.names[name]
        about = _about(element)
        species = element.getElementName() == "species"
        if name in self.defined:
            if name in self.symbols.assigned or name in self.initial:
                where = self.document.where(self.symbols.rules[name])
                raise InputError(f"a rule defines {name}, so nothing else can set it", place=where)
            self.out["definitions"][own] = {"value": self._text(self.rules[name], own), **about}
            return
        start = self.initial[name] if name in self.initial and (species or name not in self.settable) else None
        if start and not start.names():
            start = literal(constant_value(start))
        stated = self._stated(element)
        changes = name in self.rules or name in self.symbols.assigned
        if not (start or stated) and (species or changes):
            raise self._no_value(element)
        # An initial assignment from things that change is worked out once, which only a starting size is.
        held = start is not None and bool(self.varying.intersection(start.names()))
        start = start or stated or UNDEFINED
        if species or name in self.rules or held or (changes and start.op != "number"):
            volume = self._volume(element) if species else ONE
            if name not in self.rules and volume.name in self.varying:
                self.amounts[name] = amount = self.symbols.unused(f"{own}_amount")
                self.out["definitions"][own] = {"value": to_text(divided(named(amount), volume)), **about}
                about = {"about": f"the amount of {own}"}
                own, start = amount, _times(start, volume)
            self.out["compartments"][own] = {"value": self._text(start, own), "signed": True, **about}
            if name in self.rules:
                self.out["equations"][own] = self._text(self.rules[name], own)
                self.changes[own] = [self.rules[name]]
        else:
            table = "parameters" if start.op == "number" else "definitions"
            self.out[table][own] = {"value": self._text(start, own), **about}

    def _no_value(self, element: Any) -> InputError:
        hint = "Give it a value, an initial assignment or a rule."
        return InputError(f"{element.getId()} has no value", place=self.document.where(element), hint=hint)

    def _law(self, reaction: Any) -> Formula:
        where, law = self.document.where(reaction), reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise InputError("fast reactions are not supported", place=where, hint='Give it a rate, and fast="false".')
        if law is None or not law.isSetMath():
            raise InputError("the reaction has no kinetic law", place=where, hint="Give it one, or remove it.")
        local = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            if (value := self._stated(parameter)) is None:
                raise self._no_value(parameter)
            name = parameter.getId()
            shared = self.local_ids[name] > 1
            own = self.symbols.unused(f"{reaction.getId()}_{name}" if shared or name in self.symbols.taken else name)
            table = "parameters" if value.op == "number" else "definitions"
            self.out[table][own] = {"value": self._text(value, own), **_about(parameter)}
            local[name] = named(own)
        return self.math(law.getMath(), where, local)

    def _stoichiometries(self, reaction: Any) -> Iterator[Stoichiometry]:
        symbols, where = self.symbols, self.document.where(reaction)
        for position, reference in enumerate(references(reaction)):
            name = reference.getSpecies()
            sign = -1 if position < reaction.getNumReactants() else 1
            if symbols.kind(name, where) != "species":
                raise InputError(f'"{name}" is not a species', place=where)
            species = symbols.elements[name]
            if species.getBoundaryCondition():
                continue
            if name in self.rules or species.getConstant():
                why = "is also set by a rule" if name in self.rules else "is constant"
                raise InputError(
                    f"the reaction changes {name}, which {why}", place=where, hint="Make it a boundary species."
                )
            key = reference.getId()
            changeable = key in self.rules or key in self.initial or key in symbols.assigned or key in self.settable
            count = symbols.meaning(key, where) if changeable else self._stated(reference) or ONE
            factor = species.getConversionFactor() or self.model.getConversionFactor()
            times = product([ONE if count.op == "number" else count, symbols.meaning(factor, where) if factor else ONE])
            over = ONE if name in self.amounts else self._volume(species)
            size = count.value if count.op == "number" else 1
            yield Stoichiometry(self.amounts.get(name, symbols.names[name]), sign * size, times, over)

    def _flows(self, reaction: Any, law: Formula, stoichiometries: list[Stoichiometry]) -> None:
        """Add a reaction's flows. The first takes its id, unless a formula uses that id for a different rate."""
        own = self.symbols.names[reaction.getId()]
        found = list(moves(stoichiometries, law))
        about = _about(reaction)
        same = bool(found) and (found[0].rate == law or reaction.getId() not in self.symbols.used)
        if not same:
            self.out["definitions"][own] = {"value": self._text(law, own), **about}
        for position, move in enumerate(found):
            name = own if same and not position else self.symbols.unused(f"{own}_{move.target or move.source}")
            ends = {key: end for key, end in (("from", move.source), ("to", move.target)) if end}
            self.out["flows"][name] = {**ends, "total": self._text(move.rate, name), **about}
            for key, end in ends.items():
                self.changes.setdefault(end, []).append(named(name) if key == "to" else Formula("neg", (named(name),)))

    def _event(self, event: Any, position: int) -> None:
        where, trigger = self.document.where(event), event.getTrigger()
        if trigger is None or not trigger.isSetMath():
            if (event.getLevel(), event.getVersion()) < (3, 2):
                raise InputError("the event has no trigger", place=where, hint="Give it one, or remove it.")
            return
        name = self.symbols.unused(event.getId() or f"event_{position}")
        delay = self._math(event.getDelay(), event) if event.isSetDelay() and event.getDelay().isSetMath() else ZERO
        if delay.names() or constant_value(delay) != 0:
            hint = "Only a delay of 0 is. For an event on time, add the delay to the time in its trigger."
            raise InputError(f"an event with a delay ({to_text(delay):.60}) is not supported", place=where, hint=hint)
        values = {
            each.getVariable(): self._math(each, event)
            for each in event.getListOfEventAssignments()
            if each.isSetMath()
        }
        sets = {}
        for species in self.model.getListOfSpecies():  # a concentration is diluted when its volume jumps
            key, volume = species.getId(), species.getCompartment()
            if key in self.rules.keys() - self.defined and volume in values and self._volume(species) != ONE:
                old = values.get(key, named(self.symbols.names[key]))
                values[key] = divided(product([old, self._volume(species)]), values[volume])
        for key, value in values.items():
            volume = self._volume(self.symbols.elements[key]) if key in self.amounts else ONE
            sets[self.amounts.get(key, self.symbols.names[key])] = self._text(product([value, volume]), name)
        table: dict[str, Any] = {
            "when": str(self._text(self._math(trigger, event), name)),
            "set": sets,
            **_about(event),
        }
        table["at_start"] = event.getLevel() > 2 and not trigger.getInitialValue()
        table["persistent"] = event.getLevel() < 3 or bool(trigger.getPersistent())
        table["values"] = "at_trigger" if event.getUseValuesFromTriggerTime() else "in_turn"
        if event.isSetPriority() and event.getPriority().isSetMath():
            table["priority"] = self._text(self._math(event.getPriority(), event), name)
        if sets:
            self.out["events"][name] = table

    def _rate_of(self, name: str, place: str) -> Formula:
        if name not in self.rates_wanted:
            self.rates_wanted[name] = (self.symbols.unused(f"rate_of_{name}"), place)
        return named(self.rates_wanted[name][0])

    def _finish(self) -> None:
        for name, (own, place) in self.rates_wanted.items():
            if name in self.out["definitions"] and name in self.varying:
                raise InputError(f"rateOf({name}) is not supported, because {name} is calculated", place=place)
            self.out["definitions"][own] = {"value": self._text(total(self.changes.get(name, [])), own)}
        for name, element in self.symbols.elements.items():
            unset = name not in self.rules and name not in self.initial and name not in self.symbols.unit_volumes
            if (
                unset
                and name in self.symbols.used
                and element.getElementName() != "reaction"
                and not self._stated(element)
            ):
                raise self._no_value(element)
        if not self.out["compartments"]:  # a model must have a state, if only a clock
            clock = self.symbols.unused("clock")
            self.out["compartments"][clock], self.out["equations"][clock] = 0, 1
        for constraint in self.model.getListOfConstraints():
            message = f"The constraint at {self.document.where(constraint)} is not checked. It alters no result."
            self.notices.append(Notice("sbml_constraint", message))
        for name, table in self.out["events"].items():
            if re.search(r"(?<![\w.])0/0(?![\w.])", table["when"]):
                message = f"The condition of the event {name} holds a value that does not exist, so it may never fire."
                self.notices.append(Notice("sbml_undefined", message))


def _times(formula: Formula, factor: Formula) -> Formula:
    return formula.args[0] if formula.op == "/" and formula.args[1] == factor else product([formula, factor])
