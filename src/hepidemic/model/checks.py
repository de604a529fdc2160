"""Checks on a whole model, made before anything is computed from it."""

import graphlib
import math
from collections.abc import Sequence

import numpy as np

from hepidemic.errors import InputError, Notice, listing
from hepidemic.model.ensemble import Ensemble, evaluate
from hepidemic.model.formula import Formula
from hepidemic.model.model import Model, in_order
from hepidemic.model.parts import check_value


def check_model(model: Model) -> tuple[Notice, ...]:
    """Raise InputError for a fault, and return warnings for what is only suspicious."""
    check_cycles(model)
    starts = starting_sizes(model)
    values = {name: parameter.value for name, parameter in model.parameters.items()}
    for name, value in (values | starts).items():
        low, high = model.quantity(name).range or (-math.inf, math.inf)
        if not low <= value <= high:
            raise InputError(
                f"{name} = {value:g} is outside its range, {low:g} to {high:g}",
                place=_place(model, name),
                hint="Correct the value, or widen the range.",
            )
    for flow in model.flows:
        if flow.new_infection and flow.target and model.infected and flow.target not in model.infected:
            raise InputError(
                f"this flow is a new infection, but {flow.target} is not listed as infected",
                place=_place(model, flow.name),
                hint=f'Add "{flow.target}" to infected, or remove new_infection.',
            )
    return (*unused_parameters(model), *_suspect_flows(model))


def starting_sizes(model: Model, place: str = "") -> dict[str, float]:
    """Each compartment's starting size, refusing one that is negative or not a number."""
    sizes = dict(zip(model.compartments, Ensemble.of(model).starts[0].tolist(), strict=True))
    strays = dict.fromkeys(notice.message for notice in model.warnings if notice.code == "outside_range")
    for name, size in sizes.items():
        compartment = model.compartments[name]
        if size < 0 and not compartment.signed and compartment.start.op != "number":
            message = f"{name} starts at {size:g}, a negative size"
            hint = " ".join(strays) or "Check the values in its formula. If it may be negative, mark it signed = true."
            raise InputError(message, place=place or _place(model, name), hint=hint)
        check_value(compartment, size, place or _place(model, name))
    return sizes


def _place(model: Model, name: str) -> str:
    sections = {
        "compartments": model.compartments,
        "parameters": model.parameters,
        "definitions": model.definitions,
    }
    return f"{model.file}, {next((title for title, names in sections.items() if name in names), 'flows')}.{name}"


def check_cycles(model: Model) -> None:
    """Refuse formulas or starting sizes that depend on themselves."""
    try:
        formulas = model.formulas
        starts = {name: compartment.start for name, compartment in model.compartments.items()}
        if any(start.op != "number" for start in starts.values()):
            in_order(formulas | starts)
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        starting = any(name in model.compartments for name in cycle)
        raise InputError(
            f"{'starting sizes' if starting else 'formulas'} refer to each other in a cycle: {' -> '.join(cycle)}",
            place=_place(model, cycle[0]),
            hint="Write one of them without the others.",
        ) from None


def unused_parameters(model: Model, also: Sequence[Formula] = ()) -> list[Notice]:
    """A warning for each parameter in no formula. `also` are formulas outside the model, such as a study's."""
    starts = [compartment.start for compartment in model.compartments.values()]
    also = [*also, *(formula for event in model.events for formula in event.formulas)]
    formulas = [*model.formulas.values(), *model.indicators.values(), *starts, *also]
    names = {name for formula in formulas for name in formula.names()}
    used = {*map(model.family_of, names), *model.event_parameters}
    unused = [name for name in dict.fromkeys(map(model.family_of, model.parameters)) if name not in used]
    return [
        Notice("unused_parameter", f"The parameter {name} is in no formula, so it has no effect.") for name in unused
    ]


def _suspect_flows(model: Model) -> list[Notice]:
    """A warning for flows that start negative, and for each that counts its source twice."""
    ensemble = Ensemble.of(model)
    rates = evaluate(ensemble, [flow.formula for flow in model.flows], np.zeros(1), ensemble.starts[:, None])[0, 0]
    negative = dict.fromkeys(flow.name for flow, rate in zip(model.flows, rates, strict=True) if rate < 0)
    notices = []
    if negative:
        message = f"At the start the rate of {listing(negative)} is negative, so people move against the arrow."
        notices.append(Notice("negative_flow", message))
    for flow in model.flows:
        product = [flow.formula]
        for factor in product:  # it grows as it is read
            if factor.op == "*":
                product += factor.args
            elif factor.op == "/":
                product.append(factor.args[0])
        if flow.per_capita and any(factor.name == flow.source for factor in product):
            message = (
                f"The per_capita rate of {flow.name} holds its own source, {flow.source}, and is multiplied by it "
                "again. If that is not meant, write total in place of per_capita."
            )
            notices.append(Notice("source_counted_twice", message))
    return notices
