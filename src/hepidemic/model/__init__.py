"""A model is a list of flows. This package reads one, checks it and turns it into expressions."""

from hepidemic.model.formula import Formula
from hepidemic.model.model import Model
from hepidemic.model.parts import Compartment, Event, Flow, Parameter
from hepidemic.model.reader import parse_model
from hepidemic.model.schedule import Change, Schedule

__all__ = [
    "Change",
    "Compartment",
    "Event",
    "Flow",
    "Formula",
    "Model",
    "Parameter",
    "Schedule",
    "parse_model",
]
