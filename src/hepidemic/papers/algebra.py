"""Formulas of a claims file in exact algebra, with every parameter and compartment a symbol.

Two expressions count as equal if they agree exactly at random points. Unequal rational functions do so with a
chance of about their degree in a billion at each point.
"""

import random
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import sympy as sp

from hepidemic.analysis.algebra.r0_formula import r0_formulas
from hepidemic.analysis.algebra.symbolic import BEYOND, Expr, rational, to_formula
from hepidemic.analysis.r0 import route_pairs
from hepidemic.analysis.time_limit import within
from hepidemic.arrays import Array
from hepidemic.errors import ComputationError, InputError
from hepidemic.model import Formula
from hepidemic.model.formula import Source, named
from hepidemic.model.printing import to_text
from hepidemic.papers.evaluation import ARITHMETIC, guard_arithmetic, unknown
from hepidemic.papers.functions import lists
from hepidemic.papers.functions.models import generation, r0_of
from hepidemic.papers.grammar import assignments, check_count, definitions_of, flat_name, names_in, parse
from hepidemic.papers.setting import Setting

_SECONDS = 20
_POINTS = 3
_SMOOTH = ("exp", "log", "sqrt", "sin", "cos")


def _one(expression: Expr) -> Array:
    """Arrays are shaped as those of numbers are, with one member."""
    return np.array([expression], object)


def _each(function: Expr, values: Array) -> Array:
    return np.vectorize(function, otypes=[object])(values)


@dataclass(frozen=True, eq=False)
class _Algebra:
    """A translator from the formulas of a claims file to SymPy.

    `bound` holds the values that `with` gave to definitions. With `inner`, names are the model's alone.
    """

    setting: Setting
    bound: Mapping[str, Array] = field(default_factory=dict)
    inner: bool = False
    known: dict[Formula, Array] = field(default_factory=dict)

    def __call__(self, tree: Formula) -> Array:
        if tree not in self.known or tree.name == "anything":
            self.known[tree] = self._value(tree)
        return self.known[tree]

    def _value(self, tree: Formula) -> Array:
        op, definitions = tree.op, self.setting.definitions
        if op == "number":
            return _one(rational(tree.value))
        if not self.inner and tree.name in definitions and (op == "name" or definitions[tree.name].arguments):
            return self.bound[tree.name] if tree.name in self.bound else self(definitions[tree.name].given(tree))
        if op == "name":
            return self._name(tree)
        if op == "list":
            return lists.joined([self(arg) for arg in tree.args])
        if op in ARITHMETIC:
            args = [self(arg) for arg in tree.args]
            if op == "^" and any(_too_large(*pair) for pair in np.broadcast(*args)):
                raise InputError("a power is too large for exact algebra")
            return ARITHMETIC[op](*args)
        if (name := tree.name if op == "call" else op) in _SMOOTH and len(tree.args) == 1:
            return _each(getattr(sp, name), self(tree.args[0]))
        if op == "call" and name in ("with", "derivative", "rate", "det", "inverse"):
            check_count(tree, method := getattr(self, f"_{name}"), len(tree.args))
            return method(*tree.args)
        hint = f"It has arithmetic, lists, r0, with, derivative, rate, det, inverse, {', '.join(_SMOOTH)}."
        raise InputError(f'"{name}" cannot be used in exact algebra', hint=hint)

    def _of_model(self, formula: Formula) -> Array:
        return (self if self.inner else self.setting.cache("algebra", lambda: _Algebra(self.setting, inner=True)))(
            formula
        )

    def _name(self, tree: Formula) -> Array:
        model, name = self.setting.model, tree.name
        if tree.args or name in model.scope.families:
            return self._of_model(model.scope.resolve(tree, Source(flat_name(tree), ""), {}))
        if name in model.formulas:
            return self._of_model(model.formulas[name])
        if name in model.scope.names or name == "t":
            return _one(sp.Symbol(name))
        if name in ("pi", "anything"):
            return _one(sp.pi if name == "pi" else sp.Dummy())
        if name == "r0":
            return self.setting.cache("r0 formula", self._r0)
        raise unknown(tree, [*self.setting.definitions, *model.scope.names, "r0"])

    def _r0(self) -> Array:
        """Derived at the values of the model's file, so that a value set to 0 drops no term from it."""
        own = Setting(self.setting.folder, self.setting.source, self.setting.flows, {})
        found, free = generation(own, "r0"), r0_of(own).free
        pairs = route_pairs(free.dynamics, found)
        routes = dict(zip(pairs, found.routes(list(pairs.values())).tolist(), strict=True)) if pairs else {}
        try:
            texts = r0_formulas(free, float(found.radius()), routes)
        except BEYOND:
            texts = {}
        if not texts or not texts["r0"] or any("[" in name for name in texts["where"]):
            raise ComputationError("no formula for R0 was found")
        return _Algebra(replace(self.setting, definitions=definitions_of(texts["where"], "")))(parse(texts["r0"]))

    def _with(self, formula: Formula, change: Formula, *more: Formula) -> Array:
        """with(f, name = value, ...): a substitution."""
        wanted, definitions = assignments([change, *more]), self.setting.definitions
        values = {target: self(tree) for name, tree in wanted.items() for target in self.setting.targets(name)}
        bound = {name: value for name, value in values.items() if name in definitions}
        symbols = {sp.Symbol(name): value.item() for name, value in values.items() if name not in definitions}
        found = (_Algebra(self.setting, {**self.bound, **bound}) if bound else self)(formula)
        return _each(lambda expression: expression.xreplace(symbols), found)

    def _derivative(self, formula: Formula, by: Formula) -> Array:
        """derivative(f, x): by a parameter or a compartment. With lists of both, it is a Jacobian."""
        names, several = names_in(by, self.setting.definitions)
        symbols = [sp.Symbol(member) for name in names for member in self.setting.model.settable(name)]
        found = [_each(lambda expression, x=x: expression.diff(x), self(formula)) for x in symbols]
        return np.stack(found, axis=-2) if several or len(found) > 1 else found[0]

    def _rate(self, formula: Formula) -> Array:
        """rate(f): the rate of change of f along the model's solutions."""
        if any(parameter.conversion for parameter in self.setting.model.parameters.values()):
            raise ComputationError("exact algebra needs every rate to be in the model's own unit of time")
        derivatives = {sp.Symbol(n): self._of_model(f).item() for n, f in self.setting.model.equations().items()}
        derivatives[sp.Symbol("t")] = sp.S.One
        return _each(
            lambda e: sp.Add(*(e.diff(x) * slope for x, slope in derivatives.items() if e.has(x))), self(formula)
        )

    def _square(self, formula: Formula) -> Expr:
        rows = self(formula)[..., 0]
        if rows.ndim != 2 or len(rows) != rows.shape[1]:
            raise InputError("a square matrix is needed", hint="Write it as a list of rows.")
        return sp.Matrix(rows.tolist())

    def _det(self, matrix: Formula) -> Array:
        """det(matrix): its determinant."""
        return _one(self._square(matrix).det(method="berkowitz"))

    def _inverse(self, matrix: Formula) -> Array:
        """inverse(matrix): its inverse."""
        return np.array(self._square(matrix).inv().tolist(), object)[..., None]


def _too_large(base: Expr, power: Expr) -> bool:
    digits = max(int(base.p).bit_length(), int(base.q).bit_length()) if base.is_Rational else 30
    return bool(power.is_number and abs(power) * digits > 30_000)


def _equal(left: Array, right: Array) -> bool:
    pairs = list(np.broadcast(left, right))
    symbols = sorted({symbol for pair in pairs for side in pair for symbol in side.free_symbols}, key=str)
    chance = random.Random(0)
    for _ in range(_POINTS):
        point = {symbol: sp.Rational(chance.randrange(10**8, 2 * 10**9), 10**9) for symbol in symbols}
        for a, b in ([side.xreplace(point) for side in pair] for pair in pairs):
            if not (a.is_finite and b.is_finite):
                raise ComputationError("a side of the equation divides by zero")
            exact = a.is_Rational and b.is_Rational
            if a != b and (exact or abs(a.evalf(60) - b.evalf(60)) > 1e-45 * (1 + abs(a.evalf(60)))):
                return False
    return True


def _limited(job: Expr) -> Expr:
    with guard_arithmetic():
        finished, result = within(_SECONDS, job)
    if not finished:
        raise ComputationError(f"the algebra is circular, or did not finish in {_SECONDS} seconds")
    return result


def holds(identity: str, setting: Setting) -> bool:
    """Whether `left == right`, and any others joined to it by `and`, hold for all values."""
    algebra = _Algebra(setting)

    def check(tree: Formula) -> bool:
        if tree.op not in ("==", "and"):
            raise InputError("an identity is an equation", hint="Write left == right.")
        return all(map(check, tree.args)) if tree.op == "and" else _equal(*map(algebra, tree.args))

    return _limited(lambda: check(parse(identity)))


def derived_formula(text: str, printed: str, setting: Setting) -> tuple[str, bool]:
    """A formula worked out, in the abbreviations of a printed one where they shorten it, and if the two are equal."""
    algebra = _Algebra(setting)

    def job() -> tuple[str, bool]:
        found, theirs = algebra(parse(text)), algebra(parse(printed))
        short = {sp.Symbol(name): algebra(named(name)) for name in parse(printed).names() if name in abbreviations}
        worded = _each(lambda e: _shortened(e, {k: v.item() for k, v in short.items() if v.size == 1}), found)
        return _written(worded[..., 0]), found.shape == theirs.shape and _equal(found, theirs)

    abbreviations = {*setting.definitions, *setting.model.definitions}
    return _limited(job)


def replacements(text: str, printed: str, setting: Setting) -> list[str]:
    """The changes of one parameter, to 0, to 1 or to another, that turn a formula into a printed one."""
    algebra = _Algebra(setting)

    def job() -> list[str]:
        found, theirs = algebra(parse(text)), algebra(parse(printed))
        symbols = [sp.Symbol(name) for name in setting.model.parameters]

        def gives(old: Expr, new: Expr) -> bool:
            with suppress(ComputationError):
                return _equal(_each(lambda e: e.xreplace({old: new}), found), theirs)
            return False

        gone = [old for old in symbols if found.shape == theirs.shape and not any(e.has(old) for e in theirs.flat)]
        tries = [(old, new) for old in gone for new in (sp.S.Zero, sp.S.One, *symbols) if new != old]
        return [f"{new} in place of {old}" for old, new in tries if gives(old, new)]

    return _limited(job)


def _shortened(expression: Expr, abbreviations: Mapping[Expr, Expr]) -> str:
    """Each abbreviation is solved for one of its symbols in turn, and kept if that makes the formula shorter."""

    def forms(e: Expr) -> list[Expr]:
        return [sp.factor(e), sp.expand(e)]

    best = min(forms(expression), key=sp.count_ops)
    for name, meaning in abbreviations.items():
        linear = [x for x in sorted(meaning.free_symbols, key=str) if not meaning.diff(x).has(x)]
        tries = [best.xreplace({x: (name - meaning.xreplace({x: 0})) / meaning.diff(x)}) for x in linear]
        best = min([best, *(form for each in tries for form in forms(each))], key=sp.count_ops)
    try:
        return to_text(to_formula(best, {}, {}))
    except BEYOND:
        return str(best)


def _written(texts: Array | str) -> str:
    if isinstance(texts, str) or not texts.ndim:
        return str(texts)
    return f"[{', '.join(map(_written, texts))}]"
