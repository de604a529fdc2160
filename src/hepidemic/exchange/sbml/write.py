"""A model as SBML Level 3 Version 2."""

import re
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from hepidemic.exchange.flatten import ascii_id, flatten
from hepidemic.exchange.sbml.document import SECONDS
from hepidemic.exchange.sbml.mathml import math_element
from hepidemic.model import Event, Flow, Model
from hepidemic.model.checks import starting_sizes
from hepidemic.model.formula import number
from hepidemic.model.parser import unused_name

NAMESPACE = "urn:hepidemic:model:1"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def sbml_of(original: Model, source: str = "") -> bytes:
    """The SBML of a model, with each compartment a species in a volume of 1.

    `source`, the model file, goes in an annotation.
    """
    model = flatten(original).model
    taken = {*model.scope.names, *(event.name for event in model.events)}
    ids = {name: name for name in model.scope.names}
    volume = unused_name("population", taken)
    root = Element("sbml", xmlns="http://www.sbml.org/sbml/level3/version2/core", level="3", version="2")
    top = _add(root, "model", id=unused_name(ascii_id(model.name)[:60], taken), name=model.name)
    top.attrib |= {"substanceUnits": "item", "extentUnits": "item"}
    if notes := [text for text in (model.about, model.source) if text]:
        body = _add(_add(top, "notes"), "body", xmlns="http://www.w3.org/1999/xhtml")
        for text in notes:
            _add(body, "p").text = text
    if source:
        _add(_add(top, "annotation"), "hepidemic:source", **{"xmlns:hepidemic": NAMESPACE}).text = source
    if model.time_unit in SECONDS:
        top.set("timeUnits", model.time_unit)
    if SECONDS.get(model.time_unit, 1) > 1:
        units = _add(_listed(top, "unitDefinition", id=model.time_unit), "listOfUnits")
        _add(units, "unit", kind="second", exponent=1, scale=0, multiplier=SECONDS[model.time_unit])
    _listed(top, "compartment", id=volume, size=1, spatialDimensions=3, units="dimensionless", constant=True)
    for name, size in starting_sizes(model).items():
        kind = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
        about = model.compartments[name].about
        _listed(top, "species", "listOfSpecies", id=name, name=about, compartment=volume, initialAmount=size, **kind)
    for name, p in model.parameters.items():
        _listed(top, "parameter", id=name, name=p.about, value=p.value, constant=name not in model.event_parameters)
    for name in model.definitions:
        _listed(top, "parameter", id=name, name=model.meanings.get(name, ""), constant=False)
    for name, compartment in model.compartments.items():
        if compartment.start.op != "number":
            _listed(top, "initialAssignment", symbol=name).append(math_element(compartment.start, ids))
    for name, formula in model.definitions.items():
        _listed(top, "assignmentRule", "listOfRules", variable=name).append(math_element(formula, ids))
    for flow in model.flows:
        _reaction(top, flow, model, ids)
    for event in model.events:
        _event(top, event, ids, ranked=any(other.priority != number(0) for other in model.events))
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{_NOT_XML.sub(" ", tostring(root, "unicode"))}\n'.encode()


def _add(parent: Element, tag: str, /, **attributes: object) -> Element:
    texts = {key: str(value).lower() if isinstance(value, bool) else str(value) for key, value in attributes.items()}
    return SubElement(parent, tag, {key: text for key, text in texts.items() if text})


def _listed(parent: Element, tag: str, group: str = "", /, **attributes: object) -> Element:
    """A new element in its list, which is begun if it is not the parent's last child."""
    group = group or f"listOf{tag[0].upper()}{tag[1:]}s"
    return _add(parent[-1] if len(parent) and parent[-1].tag == group else _add(parent, group), tag, **attributes)


def _reaction(top: Element, flow: Flow, model: Model, ids: dict[str, str]) -> None:
    reaction = _listed(top, "reaction", id=flow.name, name=flow.about, reversible=False)
    for group, name in (("listOfReactants", flow.source), ("listOfProducts", flow.target)):
        if name:
            _listed(reaction, "speciesReference", group, species=name, stoichiometry=1, constant=True)
    for name in flow.rate.names():
        if name in model.compartments and name not in (flow.source, flow.target):
            _listed(reaction, "modifierSpeciesReference", "listOfModifiers", species=name)
    _add(reaction, "kineticLaw").append(math_element(flow.rate, ids))


def _event(top: Element, event: Event, ids: dict[str, str], ranked: bool) -> None:
    frozen = event.values == "at_trigger"
    element = _listed(top, "event", id=event.name, name=event.about, useValuesFromTriggerTime=frozen)
    trigger = _add(element, "trigger", initialValue=not event.at_start, persistent=event.persistent)
    trigger.append(math_element(event.when, ids, condition=True))
    if ranked:
        _add(element, "priority").append(math_element(event.priority, ids))
    for name, formula in event.sets.items():
        _listed(element, "eventAssignment", variable=name).append(math_element(formula, ids))
