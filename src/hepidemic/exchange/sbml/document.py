"""An SBML file as a libsbml document, with its name, origin and unit of time.

Nothing is fetched, and nothing is skipped in silence.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from types import ModuleType
from typing import Any
from xml.parsers import expat

from hepidemic.calendar import DAYS
from hepidemic.errors import InputError, Notice, missing_extra, suggest
from hepidemic.files.text import decode

_DEEPEST = 250
_CORE = re.compile(r"http://www\.sbml\.org/sbml/level\d(/version\d(/core)?)?")
_CHILDREN = {
    "sbml": "model",
    "model": "listOfFunctionDefinitions listOfUnitDefinitions listOfCompartmentTypes listOfSpeciesTypes "
    "listOfCompartments listOfSpecies listOfParameters listOfInitialAssignments listOfRules listOfConstraints "
    "listOfReactions listOfEvents",
    "listOfSpecies": "species",
    "listOfRules": "assignmentRule rateRule algebraicRule",
    "listOfReactants": "speciesReference",
    "listOfProducts": "speciesReference",
    "listOfModifiers": "modifierSpeciesReference",
    "unitDefinition": "listOfUnits",
    "constraint": "message",
    "reaction": "listOfReactants listOfProducts listOfModifiers kineticLaw",
    "speciesReference": "stoichiometryMath",
    "kineticLaw": "listOfParameters listOfLocalParameters",
    "event": "trigger delay priority listOfEventAssignments",
}
_OPAQUE = ("notes", "annotation", "message")
_IDLE = ("listOfPorts", "listOfUncertainties")  # parts of packages that only describe
_BAD_MATHML = range(10201, 10209)  # libsbml's codes for mathematics that it could not read


@dataclass(frozen=True)
class Document:
    """An SBML file as libsbml has read it. `handle` owns the memory of `model`."""

    handle: Any
    model: Any
    place: str
    warnings: tuple[Notice, ...]

    def where(self, element: Any) -> str:
        """An element's place, with its line."""
        return f"{self.place}, line {element.getLine()}, {element.getElementName()} {element.getId()}".strip()


def import_libsbml() -> ModuleType:
    try:
        import libsbml
    except ImportError:
        raise missing_extra("exchange", "SBML") from None
    return libsbml


def read_document(content: bytes, place: str) -> Document:
    """Read SBML, refusing what libsbml would skip or misread."""
    libsbml = import_libsbml()
    text = re.sub(r"\A(\s*)<\?xml[^>]*\?>", r"\1", decode(content, place)[0])
    counts = _XmlCheck(place).of(text)
    handle = libsbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    notices: dict[int, Notice] = {}
    for error in map(handle.getError, range(handle.getNumErrors())):
        where, reason = f"{place}, line {error.getLine()}", error.getShortMessage().rstrip(".")
        detail = " ".join(error.getMessage().strip().split("\n")[-1].split())[:300]
        if error.isFatal() or error.getErrorId() in _BAD_MATHML or _spoils_a_number(error):
            raise InputError(f"this is not valid SBML: {reason}", place=where, hint=detail)
        if error.isError():
            message = f"{where} breaks a rule of SBML, and was read all the same: {reason}. {detail}"
            notices.setdefault(error.getErrorId(), Notice("sbml_schema", message))
    model = handle.getModel()
    if model is None:
        raise InputError("the file holds no model", place=place, hint="An <sbml> element needs a <model>.")
    read = Counter(element.getElementName() for element in model.getListOfAllElements())
    for kind in ("species", "reaction", "speciesReference", "rateRule", "assignmentRule", "eventAssignment"):
        if read[kind] < counts[kind]:
            raise InputError(f"not every <{kind}> could be read", place=place, hint="Check it with an SBML validator.")
    return Document(handle, model, place, tuple(notices.values()))


def _spoils_a_number(error: Any) -> bool:
    """Whether an error is an attribute of the wrong type, which would be read as its default."""
    return error.getErrorId() in (1016, 1017, 1018, 1019) or "must be of the data type" in error.getShortMessage()


class _XmlCheck:
    """A check of the XML before libsbml reads it: it refuses entities, other formats and unknown elements."""

    def __init__(self, place: str) -> None:
        self.place, self.parser = place, expat.ParserCreate(namespace_separator=" ")
        self.open: list[str] = []  # "" stands for an element whose content is not SBML's
        self.counts: Counter[str] = Counter()
        self.packages: set[str] = set()

    def of(self, text: str) -> Counter[str]:
        self.parser.StartDoctypeDeclHandler = self._doctype
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = lambda name: self.open.pop()
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            raise InputError(
                f"this is not well-formed XML: {expat.errors.messages[error.code]}",
                place=f"{self.place}, line {error.lineno}, column {error.offset + 1}",
                hint="Correct it there, or save or download the file again.",
            ) from None
        return self.counts

    def _error(self, message: str, hint: str) -> InputError:
        return InputError(message, place=f"{self.place}, line {self.parser.CurrentLineNumber}", hint=hint)

    def _doctype(self, *_: object) -> None:
        raise self._error("a DOCTYPE, which can declare entities, is not allowed", "SBML needs none. Remove it.")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        space, _, tag = name.rpartition(" ")
        if not self.open:
            self._root(space, tag, attributes)
        elif len(self.open) > _DEEPEST:
            raise self._error(f"elements are nested more than {_DEEPEST} deep", "Give parts of the formula names.")
        elif not self.open[-1] or tag in _OPAQUE or not _CORE.fullmatch(space):
            self._check_packages([name] if self.open[-1] else [])
            tag = ""
        else:
            self._check_packages(attributes)
            parent = self.open[-1]
            item = parent[6].lower() + parent[7:-1] if parent.startswith("listOf") else ""
            if tag not in (allowed := _CHILDREN.get(parent, item).split()):
                hint = "Give it MathML's xmlns." if tag == "math" else suggest(tag, allowed)
                raise self._error(f"SBML has no <{tag}> inside <{parent}>", hint)
        self.counts[tag] += 1
        self.open.append(tag)

    def _root(self, space: str, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml" or not _CORE.fullmatch(space):
            raise self._error(f"this is not SBML: it begins with <{tag}>", "Expected <sbml>, with SBML's xmlns.")
        if attributes.get("level") not in ("2", "3"):
            raise self._error(f"SBML level {attributes.get('level')} is not supported", "Save it as level 2 or 3.")
        required = [key for key, value in attributes.items() if key.endswith(" required") and value in ("true", "1")]
        self.packages = {key.rpartition(" ")[0] for key in required}

    def _check_packages(self, names: Iterable[str]) -> None:
        """Refuse the use of a package that could change the mathematics. Many files declare one and never use it."""
        for space, _, name in (each.rpartition(" ") for each in names):
            if space in self.packages and name not in _IDLE:
                package = "".join(space.split("/")[-2:-1]) or space
                hint = "Flatten the model first." if package == "comp" else "Only core SBML is read."
                raise self._error(f'the SBML package "{package}" is not supported, and {name} is part of it', hint)


SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0} | {
    unit: 86400 * DAYS[unit] for unit in ("day", "week", "month", "year")
}


def description(model: Any) -> dict[str, Any]:
    """The keys at the top of a model file."""
    terms = map(model.getCVTerm, range(model.getNumCVTerms()))
    links = [term.getResourceURI(i) for term in terms for i in range(term.getNumResources())]
    cited = [link for link in dict.fromkeys(links) if re.search(r"pubmed|doi\b|BIOMD", link)]
    return {
        "name": " ".join((model.getName() or model.getId()).split()),
        "source": ", ".join(cited),
        "time_unit": _time_unit(model),
    }


def _time_unit(model: Any) -> str:
    """The unit of time. Level 2 falls back on seconds, but a file that says nothing rarely means them."""
    name = model.getTimeUnits() if model.getLevel() > 2 else "time"
    definition = model.getUnitDefinition(name)
    if definition is None or definition.getNumUnits() != 1:
        return "second" if name == "second" else "time unit"
    unit = definition.getUnit(0)
    if (
        unit.getKind() != import_libsbml().UNIT_KIND_SECOND
        or unit.getExponentAsDouble() != 1
        or abs(unit.getScale()) > 99
    ):
        return "time unit"
    length = unit.getMultiplier() * 10.0 ** unit.getScale()
    return next((key for key, seconds in SECONDS.items() if math.isclose(length, seconds, rel_tol=0.02)), "time unit")
