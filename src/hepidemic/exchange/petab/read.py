"""A PEtab problem as a model and a design of experiments, with every id checked.

Its formulas are read by our own parser, with PEtab's functions and spellings.
"""

import hashlib
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hepidemic import limits
from hepidemic.errors import Notice, listing, suggest
from hepidemic.exchange.petab.tables import PetabFiles, PetabRow, as_number, by_id, read_files
from hepidemic.exchange.sbml.document import read_document
from hepidemic.exchange.sbml.mathml import operation
from hepidemic.exchange.sbml.read import tables_of
from hepidemic.files.text import read_bytes
from hepidemic.model import Formula, Model
from hepidemic.model.experiments import Condition, ConditionValue, Design, Experiment, Observable
from hepidemic.model.formula import Source, named, number
from hepidemic.model.parser import RESERVED, is_name, parse, unused_name
from hepidemic.model.reader import model_of

_AS_MATHML = {"log": "ln", "sqrt": "root", "pow": "power", "ceil": "ceiling", "Abs": "abs", "Min": "min", "Max": "max"}
_AS_MATHML |= {f"a{name}{h}": f"arc{name}{h}" for name in ("sin", "cos", "tan", "cot", "sec", "csc") for h in ("", "h")}
_SIGNS = {"&&": " and ", "||": " or ", "!": " not "}


def _function(name: str, args: tuple[Formula, ...]) -> Formula | None:
    if name in ("log10", "log2") and len(args) == 1:
        return operation("log", [number(int(name[3:])), *args])
    if name == "log" and len(args) == 2:
        return operation("log", args[::-1])
    if name == "sign" and len(args) == 1:
        return operation("minus", [Formula(op, (*args, number(0))) for op in "><"])
    return operation(_AS_MATHML.get(name, name), args)


def read_formula(
    text: str, place: str, meaning: Callable[[str], Formula | None], hint: Callable[[str], str]
) -> Formula:
    """Read a PEtab formula. `meaning` gives None for an unknown id, and `hint` then says what to try."""
    source = Source(re.sub(r"&&|\|\||!(?!=)", lambda found: _SIGNS[found[0]], text), place)

    def resolved(node: Formula) -> Formula:
        if node.op != "name":
            return Formula(node.op, tuple(map(resolved, node.args))) if node.args else node
        if node.args or (found := meaning(node.name)) is None:
            raise source.error(f'unknown id "{node.name}"', node.span, hint(node.name))
        return found

    return resolved(parse(source, _function))


SCALES = ("lin", "log", "log10")
_MISSING = ("NAN", "NA", "N/A", "#N/A", "<NA>")
_CONSTANTS = {"time": named("t"), "t": named("t"), "pi": number(math.pi), "true": number(1), "false": number(0)}


@dataclass(frozen=True)
class Petab:
    """A PEtab problem. `estimated` holds the row of each parameter to estimate, by the model's name for it."""

    files: PetabFiles
    model: Model
    design: Design
    estimated: Mapping[str, PetabRow]


def bounds_of(row: PetabRow) -> tuple[float, float]:
    """The checked bounds in a row of the parameter table."""
    low, high = (row.number(column, finite=False) for column in ("lowerBound", "upperBound"))
    if not low <= high:
        raise row.error("lowerBound", f"the lower bound, {low:g}, is above the upper one", "Exchange them.")
    if row["parameterScale"] != "lin" and (low < 0 or high <= 0):
        raise row.error("lowerBound", "a log scale cannot reach below zero", "Use the scale lin.")
    return low, high


def read_petab(path: Path) -> Petab:
    """Read and check a PEtab problem, given its YAML file."""
    reader = _PetabReader(read_files(path))
    return Petab(reader.files, reader.model, reader.design(), reader.estimated)


class _PetabReader:
    """One PEtab problem on its way to a model and a design."""

    def __init__(self, files: PetabFiles) -> None:
        self.files, tables = files, files.tables
        self.parameters = by_id(tables["parameters"], "parameterId")
        self.conditions = by_id(tables["conditions"], "conditionId")
        self.observables = by_id(tables["observables"], "observableId")
        self.columns = {
            column: row
            for row in tables["conditions"]
            for column in row.cells
            if column not in ("conditionId", "conditionName")
        }
        self.estimated: dict[str, PetabRow] = {}
        self.overrides: dict[str, tuple[str, str]] = {}  # of an initial assignment: its switch, and its value
        self.model = self._model()

    def _model(self) -> Model:
        """The SBML model, with the parameter table's values and its further parameters."""
        content, place = read_bytes(self.files.model, limits.TOML_BYTES), str(self.files.model)
        document = read_document(content, place)
        texts = [row[key] for row in self.observables.values() for key in ("observableFormula", "noiseFormula")]
        mentioned = set(re.findall(r"\w+", " ".join(texts)))
        volumes = {each.getId() for each in document.model.getListOfCompartments()}
        self.ids = {*self.parameters, *(each.getId() for each in document.model.getListOfParameters())}
        filled = [name for name in self.columns if any(self._cell(row, name) for row in self.conditions.values())]
        partly = [name for name in filled if not all(self._cell(row, name) for row in self.conditions.values())]
        partly = [name for name in partly if name not in self.parameters]
        assigned = [name for name in partly if document.model.getInitialAssignment(name)]
        tables, notices = tables_of(document, {*self.parameters, *filled} - set(assigned))
        for name in volumes & mentioned - {
            key for section in ("compartments", "parameters", "definitions") for key in tables[section]
        }:
            tables["definitions"][name] = 1
        for name in partly:
            if name not in assigned:
                self._check_default(name, document.model, is_state=_own(name) in tables["compartments"])
            elif _own(name) in tables["definitions"]:
                self._allow_override(_own(name), tables)
        for name, row in self.parameters.items():
            self._parameter(name, row, tables)
        model = model_of(tables, place)
        return replace(
            model,
            name=model.name or self.files.model.stem,
            sha256=hashlib.sha256(content).hexdigest(),
            warnings=(*notices, *self._notices()),
        )

    def _cell(self, row: PetabRow, column: str) -> str:
        """What a condition sets, or "" for NaN as pandas, R and Excel write it."""
        return "" if row[column].upper() in _MISSING and row[column] not in self.ids else row[column]

    def _check_default(self, name: str, sbml: Any, *, is_state: bool) -> None:
        """Refuse a value that neither a condition nor the model gives, unless pre-equilibration hands it on."""
        if species := sbml.getSpecies(name):
            stated = species.isSetInitialAmount() or species.isSetInitialConcentration()
        elif parameter := sbml.getParameter(name):
            stated = parameter.isSetValue()
        else:
            stated = not (volume := sbml.getCompartment(name)) or volume.isSetSize()
        if stated:
            return
        for measured in self.files.tables["measurements"]:
            ids = [measured[key] for key in ("preequilibrationConditionId", "simulationConditionId") if measured[key]]
            for row in filter(None, map(self.conditions.get, ids[:1] if is_state else ids)):
                if not self._cell(row, name):
                    raise row.error(name, f"{name} has no value here or in the model", "Give it one in each condition.")

    def _allow_override(self, own: str, tables: dict[str, Any]) -> None:
        """Let conditions set a parameter, whose initial assignment holds in those that leave it out."""
        taken = {
            *map(_own, self.parameters),
            *(name for table in tables.values() if isinstance(table, dict) for name in table),
        }
        switch, value = self.overrides[own] = unused_name(f"{own}_is_set", taken), unused_name(f"{own}_set", taken)
        tables["parameters"][switch] = {"value": 0, "about": f"1 in a condition that sets {own}"}
        tables["parameters"][value] = {"value": 0, "about": f"the value that a condition gives {own}"}
        tables["definitions"][own]["value"] = f"if({switch} > 0, {value}, {tables['definitions'][own]['value']})"

    def _parameter(self, name: str, row: PetabRow, tables: dict[str, dict[str, object]]) -> None:
        own = _own(name)
        if not is_name(name):
            raise row.error("parameterId", f'"{name}" cannot be an id', "Use letters, digits and _.")
        if own in tables["definitions"] or own in tables["flows"]:
            raise row.error("parameterId", f"the model calculates {name}, so it cannot be set", "Remove this row.")
        scale = row.choice("parameterScale", SCALES)
        flag = {"true": 1.0, "false": 0.0}.get(row["estimate"].lower(), as_number(row["estimate"]))
        if flag not in (0, 1):
            raise row.error("estimate", f'expected 0 or 1, not "{row["estimate"]:.60}"')
        low, high = bounds_of(row) if flag else (0, 0)
        if flag and low < high:
            self.estimated[own] = row
        middle = math.sqrt(low * high) if scale != "lin" and low > 0 else (low + high) / 2
        if not math.isfinite(middle):
            middle = min(max(1, low), high)
        value = row.number("nominalValue", middle if flag else None)
        section = tables["compartments" if own in tables["compartments"] else "parameters"]
        entry = section.get(own)
        section[own] = (entry if isinstance(entry, dict) else {}) | {
            "value": low if flag and low == high else value,
            "scale": "linear" if scale == "lin" else "log",
        }

    def _notices(self) -> list[Notice]:
        plain = ("", "uniform", "parameterScaleUniform")
        names = [name for name, row in self.estimated.items() if row["initializationPriorType"] not in plain]
        message = f"The initialization priors of {listing(names, 6)} are not used: starts are spread over the bounds."
        return [Notice("petab_initialization", message)] if names else []

    def _setting(self, row: PetabRow, column: str, text: str) -> ConditionValue:
        """A number, or the parameter whose value is meant."""
        if (value := as_number(text)) is not None:
            if not math.isfinite(value):
                raise row.error(column, f'"{text}" is not a finite number')
            return value
        return row.known(column, {*self.model.parameters, *map(_own, self.parameters)}, "parameter", _own(text))

    def _condition(self, name: str) -> Condition:
        row, model = self.conditions[name], self.model
        settings: dict[str, ConditionValue] = {}
        for column in (column for column in self.columns if self._cell(row, column)):
            if (own := _own(column)) in self.overrides:
                switch, value = self.overrides[own]
                settings |= {switch: 1.0, value: self._setting(row, column, row[column])}
                continue
            if own in model.formulas:
                raise row.error(
                    column, f"the model calculates {column}, so a condition cannot set it", "Remove this column."
                )
            row.known(column, [*model.parameters, *model.compartments], "id", own)
            if own in self.estimated:
                raise row.error(column, f"{column} is estimated, so a condition cannot set it", "Keep it in one table.")
            settings[own] = self._setting(row, column, row[column])
        return Condition(name, settings)

    def design(self) -> Design:
        conditions = {name: self._condition(name) for name in self.conditions}
        experiments: dict[tuple[str, str], int] = {}
        rows: dict[str, list[tuple[PetabRow, int]]] = {}
        for row in self.files.tables["measurements"]:
            before = row["preequilibrationConditionId"] and row.known(
                "preequilibrationConditionId", conditions, "condition"
            )
            key = (before, row.known("simulationConditionId", conditions, "condition"))
            name = row.known("observableId", self.observables, "observable")
            rows.setdefault(name, []).append((row, experiments.setdefault(key, len(experiments))))
        return Design(
            tuple(Experiment(conditions[during], conditions.get(before)) for before, during in experiments),
            tuple(self._observable(self.observables[name], *zip(*own, strict=True)) for name, own in rows.items()),
        )

    def _observable(self, row: PetabRow, measured: tuple[PetabRow, ...], experiments: tuple[int, ...]) -> Observable:
        name, names = row["observableId"], self.model.scope.names
        placeholder = re.compile(rf"(observable|noise)Parameter([1-9]\d?\d?)_{re.escape(name)}")
        formulas: dict[str, Formula] = {}

        def meaning(text: str) -> Formula | None:
            if _own(text) in names or placeholder.fullmatch(text):
                return named(_own(text))
            return formulas.get("observableFormula") if text == name else _CONSTANTS.get(text)

        for column in ("observableFormula", "noiseFormula"):
            formulas[column] = read_formula(
                row[column], row.place(column), meaning, lambda text: suggest(text, sorted(names))
            )
        used = list(map(placeholder.fullmatch, self.model.uses(formulas.values())))
        settings: dict[str, tuple[ConditionValue, ...]] = {}
        for kind in ("observable", "noise"):
            count = max((int(found[2]) for found in used if found and found[1] == kind), default=0)
            ids = [f"{kind}Parameter{i + 1}_{name}" for i in range(count)]
            lists = [self._overrides(each, f"{kind}Parameters", ids) for each in measured]
            settings |= zip(ids, zip(*lists, strict=True), strict=True)
        scale = row.choice("observableTransformation", SCALES, "lin")
        for each in measured:
            if scale != "lin" and each.number("measurement") <= 0:
                raise each.error(
                    "measurement", f"{each['measurement']} has no logarithm, and {name} is on a {scale} scale"
                )
            if each.number("time", finite=False) < 0:
                raise each.error("time", "the time is before the start", "A simulation starts at 0.")
        return Observable(
            name=name,
            about=row["observableName"],
            formula=formulas["observableFormula"],
            spread=formulas["noiseFormula"],
            scale=scale,
            distribution=row.choice("noiseDistribution", ("normal", "laplace"), "normal"),
            values=np.array([each.number("measurement") for each in measured]),
            times=np.array([each.number("time", finite=False) for each in measured]),
            experiments=np.array(experiments),
            settings=settings,
            file=measured[0].file,
            lines=np.array([each.line for each in measured]),
        )

    def _overrides(self, row: PetabRow, column: str, ids: list[str]) -> list[ConditionValue]:
        """A measurement's placeholders. One that is also a parameter keeps its own value where none is given."""
        count = len(ids)
        if not row[column] and self.model.parameters.keys() >= set(ids):
            return list(ids)
        texts = [text.strip() for text in row[column].split(";")] if row[column] else []
        if len(texts) != count:
            message = (
                f"the formulas of {row['observableId']} have {count} placeholders, and {len(texts)} values are given"
            )
            raise row.error(column, message, "Give one for each, with ; between.")
        return [self._setting(row, column, text) for text in texts]


def _own(name: str) -> str:
    """The model's name for an id."""
    return f"{name}_" if name in RESERVED else name
