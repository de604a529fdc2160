"""A model's diagram, equations and parameters."""

from collections.abc import Collection

from hepidemic.errors import listing
from hepidemic.model import Model
from hepidemic.model.formula import named
from hepidemic.model.printing import name_text, to_text
from hepidemic.report.diagram import lay_out
from hepidemic.report.document import Block, Cell, Details, Equation, Equations, Figure, Section, Symbol, Table


def model_section(model: Model, estimated: Collection[str] = (), most: int | None = 60) -> Section:
    """A model's diagram, equations and parameters.

    `most` limits the equations shown, for a model with many strata.
    """
    blocks: list[Block] = [
        " ".join(filter(None, [f"{model.name.rstrip('.')}.", model.about, f"Time is in {model.time_unit}s."]))
    ]
    if diagram := lay_out(model):
        infection = " Infected compartments and new infections are orange." if model.infected else ""
        blocks.append(Figure("flow-diagram", f"The flows between compartments.{infection}{diagram.note}", diagram))
    lines = [Equation(named(name), formula, rate=True) for name, formula in model.equations().items()]
    used = model.uses([flow.rate for flow in model.flows]) & model.flow_rates.keys()
    definitions = [
        Equation(named(name), f) for name, f in model.formulas.items() if name in model.definitions or name in used
    ]
    equations: list[Block] = [Equations(lines[:most])]
    if definitions:
        equations += ["where", Equations(definitions[:most])]
    converted = [
        f"{name_text(name)} stands for the rate {rate} ({p.conversion})"
        for name, p in model.parameters.items()
        if p.conversion and (rate := to_text(p.conversion.rate(name))) != name_text(name)
    ]
    if converted:
        equations.append(f"In these equations, {listing(converted, most or len(converted))}.")
    if most and max(len(lines), len(definitions)) > most:
        equations.append("The rest follow the same pattern. hepidemic show prints them all.")
    parameters: list[list[Cell]] = [
        [
            Symbol(name),
            "estimated" if name in estimated else p.value,
            *(p.range or ("", "")),
            ", ".join(filter(None, [p.about, str(p.conversion or "")])),
            p.source,
        ]
        for name, p in model.parameters.items()
    ]
    starts: list[list[Cell]] = [
        [
            Symbol(name),
            "estimated" if name in estimated else c.start.value if c.start.op == "number" else Symbol(to_text(c.start)),
            name in model.infected,
            c.about,
            c.source,
        ]
        for name, c in model.compartments.items()
    ]
    flows: list[list[Cell]] = [
        [f.name, f.source or "", f.target or "", Symbol(to_text(f.rate)), f.new_infection]
        for f in model.flows
        if f.source or f.target
    ]
    tables: list[Block] = [
        Table(
            "parameters",
            "Parameters, with their ranges.",
            ["Parameter", "Value", "Low", "High", "Meaning", "Source"],
            parameters,
            digits=5,
        ),
        Table(
            "compartments",
            "Starting sizes.",
            ["Compartment", "Start", "Infected", "Meaning", "Source"],
            starts,
            digits=5,
        ),
        Table("flows", "Flows.", ["Flow", "From", "To", "Rate", "New infection"], flows),
    ]
    if model.events:
        events: list[list[Cell]] = [
            [e.name, Symbol(to_text(e.when)), Symbol(", ".join(f"{n} = {to_text(f)}" for n, f in e.sets.items()))]
            for e in model.events
        ]
        caption = "Events. Each acts whenever its condition turns true."
        equations.append(Table("events", caption, ["Event", "When", "Sets"], events))
    return Section(
        "The model",
        [*blocks, Details("Equations", equations), Details("Parameters, starting sizes and flows", tables)],
    )
