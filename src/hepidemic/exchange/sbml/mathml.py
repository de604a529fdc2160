"""MathML to formulas and back.

Functions that the formula language lacks are written in those that it has.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any
from xml.etree.ElementTree import Element, SubElement

from hepidemic import limits
from hepidemic.errors import InputError, suggest
from hepidemic.exchange.sbml.document import import_libsbml
from hepidemic.model.formula import COMPARISONS, Formula, Source, named, number, total
from hepidemic.model.lowering import constant_value
from hepidemic.model.parser import parse

ZERO, ONE = number(0), number(1)
UNDEFINED = Formula("/", (ZERO, ZERO))

_TANH = "(1 - 2 / (exp(min(2 * x, 300)) + 1))"
# x + sqrt(x^2 + 1), in a form that neither cancels where x is negative nor overflows
_ARCSINH = "log(x + abs(x) + 1 / (abs(x) + max(abs(x), sqrt(min(x^2, 1e300) + 1))))"
_QUOTIENT = "if(x / y < 0, -floor(-x / y), floor(x / y))"
_WRITTEN_OUT = {
    **{name: f"{name}(x)" for name in ("exp", "sin", "cos", "abs", "floor")},
    "ln": "log(x)",
    "ceiling": "-floor(-x)",
    "divide": "x / y",
    "power": "x^y",
    "not": "not x",
    "implies": "not x or y",
    "quotient": _QUOTIENT,
    "rem": f"x - y * {_QUOTIENT}",
    "tan": "sin(x) / cos(x)",
    "cot": "cos(x) / sin(x)",
    "sec": "1 / cos(x)",
    "csc": "1 / sin(x)",
    "sinh": "(exp(x) - exp(-x)) / 2",
    "cosh": "(exp(x) + exp(-x)) / 2",
    "tanh": _TANH,
    "coth": f"if(abs(x) < 1e-4, 1 / x + x / 3, 1 / {_TANH})",
    "sech": "2 / (exp(x) + exp(-x))",
    "csch": "if(abs(x) < 1e-4, 1 / x - x / 6, 2 / (exp(x) - exp(-x)))",
    "arctan": "atan(x)",
    "arcsin": "2 * atan(x / (1 + sqrt(1 - x^2)))",
    "arccos": "2 * atan(sqrt((1 - x) / (1 + x)))",
    "arccot": "atan(1 / x)",
    "arcsec": "2 * atan(sqrt((1 - 1 / x) / (1 + 1 / x)))",
    "arccsc": "2 * atan(1 / x / (1 + sqrt(1 - 1 / x^2)))",
    "arcsinh": _ARCSINH,
    "arccosh": "log(x + sqrt(x - 1) * sqrt(x + 1))",
    "arctanh": "log((1 + x) / (1 - x)) / 2",
    "arccoth": "log((1 + 1 / x) / (1 - 1 / x)) / 2",
    "arcsech": "log((1 + sqrt((1 - x) * (1 + x))) / x)",
    "arccsch": re.sub(r"\bx\b", "(1 / x)", _ARCSINH),
}
_ODD_ROOT = "x / max(abs(x), 1e-300)^(1 - 1 / y)"  # a power has no value where x is negative
# One step of Newton's method, since log(1000) / log(10) falls just short of 3
_EXACT_LOG = "log(x) / log(y) + (x - y^(log(x) / log(y))) / (max(x, 1e-300) * log(y))"
_RELATIONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}


def literal(value: float) -> Formula:
    """Any number, finite or not."""
    if math.isfinite(value):
        return number(value)
    return UNDEFINED if math.isnan(value) else Formula("/", (number(math.copysign(1, value)), ZERO))


def product(factors: Sequence[Formula]) -> Formula:
    """The product of some factors, leaving out each that is 1."""
    return reduce(lambda a, b: Formula("*", (a, b)), [factor for factor in factors if factor != ONE] or [ONE])


def substitute(formula: Formula, meanings: Mapping[str, Formula]) -> Formula:
    """The formula with some of its names given other meanings."""
    if formula.op == "name":
        return meanings.get(formula.name, formula)
    return Formula(formula.op, tuple(substitute(arg, meanings) for arg in formula.args)) if formula.args else formula


class Translator:
    """A translator from MathML to formulas. `meaning` and `rate_of` take an id and the place where it stands."""

    def __init__(
        self,
        functions: Mapping[str, Any],
        meaning: Callable[[str, str], Formula],
        rate_of: Callable[[str, str], Formula],
        pi: Formula,
    ) -> None:
        self.functions, self.meaning, self.rate_of, self.terms = functions, meaning, rate_of, 0
        libsbml = import_libsbml()
        self.kinds = {
            getattr(libsbml, key): key.removeprefix("AST_").lower().rpartition("_")[2]
            for key in dir(libsbml)
            if key.startswith("AST_") and isinstance(getattr(libsbml, key), int)
        } | {libsbml.AST_CONSTANT_E: "euler", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}
        self.constants = {
            "time": named("t"),
            "pi": pi,
            "euler": Formula("exp", (ONE,)),
            "true": ONE,
            "false": ZERO,
            "avogadro": number(6.02214179e23),
        }

    def __call__(self, node: Any, place: str, local: Mapping[str, Formula] | None = None) -> Formula:
        if node is None:
            raise InputError("its mathematics is missing", place=place, hint="Give it a <math> element.")
        try:
            formula = self._formula(node, place, local or {}, ())
        except RecursionError:
            raise InputError("the formula is nested too deeply", place=place, hint="Give its parts names.") from None
        for _ in formula.walk():  # shared parts count each time, as they will when written out
            self._count(place)
        return formula

    def _count(self, place: str) -> None:
        self.terms += 1
        limits.require(self.terms, limits.EXPANDED_TERMS // 2, "terms once the functions are written out", place)

    def _formula(self, node: Any, place: str, local: Mapping[str, Formula], calling: tuple[str, ...]) -> Formula:
        self._count(place)
        if node.isNumber():
            return literal(_value(node))
        kind, name = self.kinds.get(node.getType(), "unknown"), node.getName()
        if kind == "name":
            return local[name] if name in local else self.meaning(name, place)
        if kind in self.constants:
            return self.constants[kind]
        args = [self._formula(child, place, local, calling) for child in _children(node, kind)]
        if kind == "function":
            return self._call(name, args, place, calling)
        if kind == "rateOf" and len(args) == 1 and args[0].op in ("name", "number"):
            return self.rate_of(args[0].name, place) if args[0].name else ZERO
        if (formula := operation(kind, args)) is None:
            known = kind in (*_WRITTEN_OUT, "minus", "root", "log", "min", "max", *_RELATIONS)
            what = f"{name or kind} of {len(args)} arguments" if known else f'the function "{name or kind}"'
            hint = "Delay equations cannot be solved." if kind == "delay" else "Write it with other functions."
            raise InputError(f"{what} is not supported", place=place, hint=hint)
        return formula

    def _call(self, name: str, args: list[Formula], place: str, calling: tuple[str, ...]) -> Formula:
        if name not in self.functions:
            raise InputError(f'unknown function "{name}"', place=place, hint=suggest(name, self.functions))
        function = self.functions[name]
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if name in calling or function.getBody() is None:
            raise InputError(f"the function {name} {'calls itself' if name in calling else 'has no body'}", place=place)
        if len(names) != len(args):
            raise InputError(f"the function {name} takes {len(names)} arguments, not {len(args)}", place=place)
        return self._formula(function.getBody(), place, dict(zip(names, args, strict=True)), (*calling, name))


def _value(node: Any) -> float:
    """A node's number. Mantissa and exponent are joined as text, since their product can be off in its last digit."""
    if node.getType() == import_libsbml().AST_REAL_E:
        digits, _, power = repr(node.getMantissa()).partition("e")
        return float(f"{digits}e{int(power or 0) + node.getExponent()}") if digits[-1].isdigit() else float(digits)
    return float(node.getValue())


def _children(node: Any, kind: str) -> list[Any]:
    """A node's arguments. libsbml nests a long sum to the left, and that is taken apart without recursion."""
    children = [node.getChild(i) for i in range(node.getNumChildren())]
    while kind == "plus" and children and children[0].getType() == node.getType():
        children[:1] = [children[0].getChild(i) for i in range(children[0].getNumChildren())]
    return children


def operation(kind: str, args: Sequence[Formula]) -> Formula | None:
    """A MathML operator applied to arguments, or None if it has no meaning here."""
    match kind, len(args):
        case "plus", _:
            return total(args)
        case "times", _:
            return product(args)
        case "minus", 1:
            return Formula("neg", tuple(args))
        case "minus", 2:
            return total([*(args[0].args if args[0].op == "+" else args[:1]), Formula("neg", (args[1],))])
        case "divide", 2 if args[1] == ONE:
            return args[0]
        case "and" | "or", _:
            return reduce(lambda a, b: Formula(kind, (a, b)), args) if args else number(kind == "and")
        case "xor", _:
            truths = [Formula("!=", (arg, ZERO)) for arg in args]
            return reduce(lambda a, b: Formula("!=", (a, b)), truths) if args else ZERO
        case "min" | "max", count if count:
            return Formula(kind, tuple(args)) if count > 1 else args[0]
        case "piecewise", count:
            pieces = list(zip(args[::2], args[1::2], strict=False))[::-1]
            otherwise = args[-1] if count % 2 else UNDEFINED
            return reduce(lambda rest, piece: Formula("if", (piece[1], piece[0], rest)), pieces, otherwise)
        case "root", 2 if args[0].op == "number" and args[0].value > 1 and args[0].value % 2 == 1:
            return _written_out(_ODD_ROOT, args[::-1])
        case "root", 1 | 2:
            square = len(args) == 1 or args[0] == number(2)
            return Formula("sqrt", (args[-1],)) if square else Formula("^", (args[1], Formula("/", (ONE, args[0]))))
        case "log", 1 | 2:
            base = args[0] if len(args) == 2 else number(10)
            return Formula("/", (Formula("log", (args[-1],)), Formula("log", (base,))))
        case "delay", 2 if args[1] == ZERO:
            return args[0]
        case "factorial", 1 if not args[0].names() and 0 <= constant_value(args[0]) <= 170:
            return number(math.gamma(constant_value(args[0]) + 1))
        case _, count if kind in _RELATIONS and count > 1:
            return operation("and", [Formula(_RELATIONS[kind], pair) for pair in pairwise(map(_exactly, args))])
        case "floor" | "ceiling", 1:
            return _written_out(_WRITTEN_OUT[kind], [_exactly(args[0])])
        case _, _ if kind in _WRITTEN_OUT:
            return _written_out(_WRITTEN_OUT[kind], args)
    return None


def _written_out(text: str, args: Sequence[Formula]) -> Formula | None:
    """A formula of x and perhaps y, with the arguments in their places. None if their number is wrong."""
    pattern = parse(Source(text, "MathML"))
    return substitute(pattern, dict(zip("xy", args, strict=False))) if len(args) == len(pattern.names()) else None


def _exactly(formula: Formula) -> Formula:
    """A sum that is to be rounded or compared, with each logarithm in it exact at the powers of its base."""
    if formula.op in ("+", "neg"):
        return Formula(formula.op, tuple(map(_exactly, formula.args)))
    if formula.op == "/" and all(arg.op == "log" for arg in formula.args):
        return _written_out(_EXACT_LOG, [arg.args[0] for arg in formula.args]) or formula
    return formula


_TAGS = {"+": "plus", "*": "times", "/": "divide", "^": "power", "neg": "minus", "log": "ln", "sqrt": "root"}
_TAGS |= {"atan": "arctan", **dict(zip(COMPARISONS, ("lt", "leq", "gt", "geq", "eq", "neq"), strict=True))}
_LOGIC = ("and", "or", "not")


def math_element(formula: Formula, ids: Mapping[str, str], *, condition: bool = False) -> Element:
    """A formula as MathML. A `condition` is written as true or false, and any other as a number."""
    element = Element("math", xmlns="http://www.w3.org/1998/Math/MathML")
    element.append(_written(formula, ids, condition))
    return element


def _written(formula: Formula, ids: Mapping[str, str], condition: bool) -> Element:
    op, args = formula.op, formula.args
    if condition != (op in (*COMPARISONS, *_LOGIC)):
        other = Formula("!=", (formula, number(0))) if condition else Formula("if", (formula, number(1), number(0)))
        return _written(other, ids, condition)
    if op == "if":
        element = Element("piecewise")
        SubElement(element, "piece").extend([_written(args[1], ids, False), _written(args[0], ids, True)])
        SubElement(element, "otherwise").append(_written(args[2], ids, False))
    elif args:
        element = Element("apply")
        element.extend([Element(_TAGS.get(op, op)), *(_written(arg, ids, op in _LOGIC) for arg in args)])
    elif formula.name in ids:
        element = Element("ci")
        element.text = ids[formula.name]
    elif formula.name == "t":
        element = Element("csymbol", encoding="text", definitionURL="http://www.sbml.org/sbml/symbols/time")
        element.text = "time"
    else:
        element = Element("cn")
        element.text = repr(math.pi if formula.name == "pi" else formula.value)
    return element
