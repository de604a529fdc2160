"""The formulas of PEtab's tables. They are read by our own parser, with PEtab's functions and spellings."""

import re
from collections.abc import Callable

from hepidemic.exchange.mathml import operation
from hepidemic.model.formula import Formula, Source, number
from hepidemic.model.parser import parse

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
    """`meaning` gives None for an unknown id, and `hint` then says what to try."""
    source = Source(re.sub(r"&&|\|\||!(?!=)", lambda found: _SIGNS[found[0]], text), place)

    def resolved(node: Formula) -> Formula:
        if node.op != "name":
            return Formula(node.op, tuple(map(resolved, node.args))) if node.args else node
        if node.args or (found := meaning(node.name)) is None:
            raise source.error(f'unknown id "{node.name}"', node.span, hint(node.name))
        return found

    return resolved(parse(source, _function))
