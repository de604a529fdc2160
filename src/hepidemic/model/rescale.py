"""A model for a population of another size, in which every share behaves exactly as before."""

import math
from dataclasses import replace
from typing import TypeVar

from hepidemic.errors import InputError
from hepidemic.model.checks import starting_sizes
from hepidemic.model.ensemble import Ensemble
from hepidemic.model.formula import number
from hepidemic.model.graph import TESTS, Expr, Program, needed
from hepidemic.model.lowering import Lowered
from hepidemic.model.model import Model
from hepidemic.model.parts import Quantity

Degree = dict[int, float]
"""The power of people in a quantity's unit, as a sum over the parameters' own powers. Key -1 is a constant."""
Scaled = TypeVar("Scaled", bound=Quantity)


def _plus(a: Degree, b: Degree, times: float = 1) -> Degree:
    total = {key: a.get(key, 0) + times * b.get(key, 0) for key in a.keys() | b.keys()}
    return {key: value for key, value in total.items() if abs(value) > 1e-12}


def powers_of_people(model: Model, place: str = "") -> dict[str, float]:
    """Each parameter's unit, by dimensional analysis: 1 for recruits a year, -1 for a mass-action rate.

    Where a product leaves a choice, the power goes to the parameter furthest from 1.
    """
    lowered = Lowered(model)
    p = Ensemble.of(model).parameters[0]
    degrees: dict[Expr, Degree] = {}
    solved: dict[int, Degree] = {}

    def require(a: Degree, b: Degree, where: str) -> None:
        equation = _plus(a, b, -1)
        for key in equation.keys() & solved.keys():
            equation = _plus(equation, solved[key], -equation[key])
        if equation.keys() == {-1}:
            raise InputError(
                f"the model cannot be scaled to another population, because {where} holds a plain number of people",
                place=place or model.file,
                hint="Make that number a parameter.",
            )
        if equation:
            pivot = max(equation.keys() - {-1}, key=lambda key: (abs(math.log(abs(p[key]) or 1)), key))
            equation = _plus({}, equation, 1 / equation[pivot])
            solved.update(
                {key: _plus(row, equation, -row.get(pivot, 0)) for key, row in solved.items()} | {pivot: equation}
            )

    counted = [(f"the flow {flow.name}", rate) for flow, rate in zip(model.flows, lowered.rates, strict=True)]
    counted += [
        (f"the start of {name}", lowered(c.start)) for name, c in model.compartments.items() if c.start.op != "number"
    ]
    sized: list[tuple[str, Expr, Expr | None]] = [(where, people, None) for where, people in counted]
    for event in model.events:  # what is set has the unit of its new value
        where = f"the event {event.name}"
        sized += [(where, lowered(event.when), lowered(event.when))]
        sized += [(where, lowered(formula), lowered.meanings[name]) for name, formula in event.sets.items()]
    for where, people, like in sized:
        for node in needed([people, like or people], degrees):
            if node not in degrees:
                args = [degrees[arg] for arg in node.args]
                operands = node.args[1:] if node.op == "if" else node.args
                alike = [degrees[arg] for arg in operands if arg.value != 0]
                if node.op in ("add", "sub", "min", "max", "if", *TESTS) and len(alike) == 2:
                    require(alike[0], alike[1], where)
                if node.op in ("exp", "log", "sin", "cos", "atan", "floor"):
                    require(args[0], {}, where)
                power = (
                    float(Program([node.args[1]])(p=p)[0]) if node.op == "pow" and node.args[1].inputs <= {"p"} else 0
                )
                degrees[node] = _degree(node, args, alike, power)
        if people.value != 0:
            require(degrees[people], degrees[like] if like else {-1: 1}, where)
    return {name: -round(solved.get(i, {}).get(-1, 0), 9) + 0.0 for i, name in enumerate(model.parameters)}


def _degree(node: Expr, args: list[Degree], alike: list[Degree], power: float) -> Degree:
    match node.op:
        case "input":
            return {"y": {-1: 1.0}, "p": {node.slot[1]: 1.0}}.get(node.slot[0], {})
        case "mul" | "div":
            return _plus(args[0], args[1], 1 if node.op == "mul" else -1)
        case "pow" | "sqrt":
            return _plus({}, args[0], power if node.op == "pow" else 0.5)
        case "add" | "sub" | "min" | "max" | "if" | "neg" | "abs":
            return alike[0] if alike else {}
    return {}


def starting_people(model: Model) -> float:
    """The number of people in the model at its start."""
    sizes = starting_sizes(model)
    # A running total, which the population indicator leaves out, is not people.
    people = model.uses([model.indicators["population"]]) & sizes.keys() if "population" in model.indicators else set()
    counted = [name for name in sizes if name in people or any(flow.source == name for flow in model.flows)]
    return sum(sizes[name] for name in (counted if people else sizes))


def scale_to_population(model: Model, population: float, place: str = "") -> Model:
    """The model with starting sizes that add up to `population`. Ranges move with their values."""
    present = starting_people(model)
    if not (present > 0 and 1e-30 < population / present < 1e30):
        hint = "Give the number of people, and starting sizes that are not all zero."
        raise InputError(
            f"the model cannot be scaled from {present:g} people to {population:g}", place=place, hint=hint
        )
    factor = population / present
    powers = powers_of_people(model, place)

    def scale_range(item: Scaled, by: float) -> Scaled:
        if by == 1:
            return item
        span = item.range and (item.range[0] * by, item.range[1] * by)
        return replace(item, range=span, source=f"{item.source}; scaled to the population".lstrip("; "))

    parameters = {
        n: replace(scale_range(p, factor ** powers[n]), value=p.value * factor ** powers[n])
        for n, p in model.parameters.items()
    }
    compartments = {
        name: replace(
            scale_range(c, factor), start=number(c.start.value * factor) if c.start.op == "number" else c.start
        )
        for name, c in model.compartments.items()
    }
    return replace(model, parameters=parameters, compartments=compartments)
