"""A model as a model file that a person can read and edit."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from hepidemic.model import Event, Flow, Formula, Model, Parameter
from hepidemic.model.formula import number
from hepidemic.model.parts import Quantity
from hepidemic.model.printing import number_text, to_text

_HEADINGS = {
    "compartments": "Starting sizes. One that is signed may go below zero.",
    "parameters": "",
    "definitions": "Named formulas, in any order.",
    "flows": "per_capita is multiplied by the source; total is not.",
    "equations": "Rates of change.",
    "indicators": "",
}


def tables_of_model(model: Model) -> dict[str, Any]:
    """For a model without strata, in which each flow has a name of its own."""
    return {
        "format": 1,
        **_given(name=model.name, about=model.about, source=model.source),
        "time_unit": model.time_unit,
        **_given(infected=list(model.infected)),
        "compartments": {n: _entry(_value(c.start), c, signed=c.signed) for n, c in model.compartments.items()},
        "parameters": {name: _entry(p.value, p, **_unit(p)) for name, p in model.parameters.items()},
        "definitions": {
            name: {"value": to_text(formula), "about": model.meanings[name]}
            if name in model.meanings
            else to_text(formula)
            for name, formula in model.definitions.items()
        },
        "flows": {flow.name: _flow(flow) for flow in model.flows},
        "indicators": {name: to_text(formula) for name, formula in model.indicators.items()},
        "events": {event.name: _event(event) for event in model.events},
    }


def _given(**keys: Any) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value}


def _value(formula: Formula) -> str | float:
    return formula.value if formula.op == "number" else to_text(formula)


def _entry(value: str | float, item: Quantity, **more: Any) -> Any:
    keys = _given(range=item.range and list(item.range), scale=item.scale, **more, about=item.about, source=item.source)
    return {"value": value, **keys} if keys else value


def _unit(parameter: Parameter) -> dict[str, str]:
    unit = parameter.conversion
    return {"probability_over" if unit.probability else "per": unit.period} if unit else {}


def _flow(flow: Flow) -> dict[str, Any]:
    return {
        **_given(**{"from": flow.source, "to": flow.target}),
        "per_capita" if flow.per_capita else "total": to_text(flow.formula),
        **_given(new_infection=flow.new_infection, about=flow.about),
    }


def _event(event: Event) -> dict[str, Any]:
    table: dict[str, Any] = {
        "when": to_text(event.when),
        "set": {name: _value(formula) for name, formula in event.sets.items()},
    }
    usual = Event(name="", when=number(0), sets={})
    for key in ("about", "at_start", "priority", "values", "persistent"):
        if (value := getattr(event, key)) != getattr(usual, key):
            table[key] = _value(value) if isinstance(value, Formula) else value
    return table


def toml_text(tables: Mapping[str, Any], comments: Sequence[str] = ()) -> str:
    """One line for each entry, with the signs aligned."""
    lines = [f"# {' '.join(comment.split())}" for comment in comments] + [""] * bool(comments)
    lines += _aligned({key: value for key, value in tables.items() if not isinstance(value, Mapping)})
    for section, heading in _HEADINGS.items():
        if tables.get(section):
            lines += ["", f"[{section}]{f'  # {heading}' * bool(heading)}", *_aligned(tables[section])]
    for name, table in tables.get("events", {}).items():
        lines += ["", f"[events.{_key(name)}]", *_aligned(table)]
    return "\n".join(lines) + "\n"


def _aligned(table: Mapping[str, Any]) -> list[str]:
    width = max((len(_key(key)) for key in table if len(key) <= 24), default=0)
    return [f"{_key(key):{width}} = {_inline(value)}" for key, value in table.items()]


def _key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _inline(key)


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{_key(key)} = {_inline(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, float):
        return number_text(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
