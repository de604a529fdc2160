"""The model file that an export carries in its annotation. It is used only while the SBML still agrees with it."""

import json
import re
from dataclasses import replace
from typing import Any, TypeVar

from hepidemic.errors import InputError, Notice
from hepidemic.exchange.flatten import flatten
from hepidemic.exchange.sbml.document import Document, read_document
from hepidemic.exchange.sbml.read import tables_of
from hepidemic.exchange.sbml.write import NAMESPACE, sbml_of
from hepidemic.model import Model, parse_model
from hepidemic.model.parts import Quantity

Item = TypeVar("Item", bound=Quantity)
EDITED = Notice(
    "sbml_edited",
    "This SBML file was changed after hepidemic wrote it, so the SBML is read, not the model file in its annotation. "
    "Infected compartments, new infections, ranges and indicators are kept where they still fit. Strata, units of "
    "parameters and the planning tables are not.",
)


def source_of(document: Document) -> str:
    """The text of the model file in a document's annotation, or "" if it has none."""
    annotation = document.model.getAnnotation()
    if not annotation:
        return ""
    for node in map(annotation.getChild, range(annotation.getNumChildren())):
        if node.getURI() == NAMESPACE:
            return "".join(node.getChild(i).getCharacters() for i in range(node.getNumChildren()))
    return ""


def annotated_model(source: str, place: str) -> Model | None:
    """The model of an annotation, or None if it cannot be read."""
    try:
        return parse_model(source, place)
    except InputError:
        return None


def agrees(original: Model, tables: dict[str, Any]) -> bool:
    """Whether a file's tables are those of an export of the model, to the digits that other programs save."""

    def essence(content: dict[str, Any]) -> str:
        text = json.dumps({**content, "name": "", "source": ""}, sort_keys=True)
        return re.sub(r"(?<![\w.])\d+\.\d+(e[-+]?\d+)?", lambda found: f"{float(found[0]):.11g}", text)

    return essence(tables) == essence(tables_of(read_document(sbml_of(original), original.file))[0])


def with_descriptions(model: Model, original: Model) -> Model:
    """An edited export, with what SBML cannot say taken from the model that was exported."""
    flat = flatten(original).model

    def described(item: Item, value: float) -> Item:
        old = flat.parameters.get(item.name) or flat.compartments.get(item.name) or item
        span = old.range if old.range and old.range[0] <= value <= old.range[1] else None
        return replace(item, range=span, scale=old.scale, source=old.source)

    infected = model.infected or tuple(name for name in model.compartments if name in flat.infected)
    marked = {flow.name for flow in flat.flows if flow.new_infection}
    known = {*model.scope.names, "t", "pi"}
    return replace(
        model,
        infected=infected,
        parameters={name: described(p, p.value) for name, p in model.parameters.items()},
        compartments={name: described(c, c.start.value) for name, c in model.compartments.items()},
        flows=tuple(replace(f, new_infection=f.name in marked and f.target in infected) for f in model.flows),
        indicators={key: formula for key, formula in flat.indicators.items() if known.issuperset(formula.names())},
    )
