"""R0, its routes, F and V as formulas."""

import itertools
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import sympy as sp
from scipy.sparse.csgraph import connected_components
from sympy.polys.matrices import DomainMatrix

from hepidemic.analysis.algebra.closed_forms import eliminate, emptied, equations_at, explicit, starting_sizes
from hepidemic.analysis.algebra.symbolic import Disagreement, Expr, Symbolic, Unsupported, near, simple_rational
from hepidemic.analysis.disease_free import InfectionFree
from hepidemic.analysis.r0 import NextGeneration
from hepidemic.model.scope import member_name

_SHORT = 420  # characters, with the abbreviations in place


def infection_free_state(free: InfectionFree, symbolic: Symbolic) -> dict[Expr, Expr]:
    """Each compartment's size without infection, as a formula."""
    sizes, infected = starting_sizes(symbolic), free.counts.infected
    home = [
        sp.Add(*(simple_rational(share) * size for share, size in zip(column, sizes, strict=True) if share))
        for column in free.home.T
    ]
    home = [sp.cancel(size / sp.Add(*home)) for size in home] if free.basis == "proportions" else home
    if free.kind in ("solved", "conserved"):
        # A compartment that is empty only because a parameter is zero still belongs in the formula.
        p = np.where(free.counts.p == 0, 1e-6, free.counts.p)
        general = free.follow(p[None], free.counts.start[None])[0]
        values = dict(zip(map(sp.Symbol, symbolic.model.parameters), map(simple_rational, p), strict=True))
        candidates = [(general, values)] if np.isfinite(general).all() else []
        for y, point in [*candidates, (free.state, {})]:
            with suppress(Unsupported):
                equations = equations_at(symbolic, symbolic.derivatives(), y, free.totals, home)
                present = [symbol for symbol, size in zip(symbolic.y, y, strict=True) if size]
                return dict.fromkeys(symbolic.y, sp.S.Zero) | explicit(
                    eliminate(equations, present, symbolic.at(y) | point)
                )
    if free.kind == "solved":
        raise Unsupported("the infection-free state has none")
    if not np.allclose([float(size.xreplace(symbolic.values)) for size in home], free.state, 1e-10, 0):
        home = [simple_rational(size) for size in free.state]
    return {symbol: sp.S.Zero if sick else size for symbol, size, sick in zip(symbolic.y, home, infected, strict=True)}


class _Names:
    """Short symbols for long expressions. Some are shown to the reader, and the rest only keep the algebra small."""

    def __init__(self, symbolic: Symbolic) -> None:
        self.symbolic = symbolic
        self.shown: dict[Expr, Expr] = {}
        self.hidden: dict[Expr, Expr] = {}

    def show(self, expression: Expr, stem: str, numbered: bool = True, labels: tuple[str, ...] = ()) -> Expr:
        stems = itertools.chain([] if numbered else [stem], (f"{stem}{i}" for i in itertools.count(1)))
        names = (member_name(each, labels) for each in stems)
        taken = self.symbolic.model.scope.names | {"R0", *(symbol.name for symbol in self.shown)}
        return self._name(expression, self.shown, next(name for name in names if name not in taken))

    def hide(self, expression: Expr) -> Expr:
        return (
            self._name(expression, self.hidden, f"(part {len(self.hidden)})") if expression.has(sp.Add) else expression
        )

    def _name(self, expression: Expr, table: dict[Expr, Expr], name: str) -> Expr:
        symbol = next((key for key, value in table.items() if value == expression), sp.Symbol(name))
        table[symbol], self.symbolic.values[symbol] = expression, expression.xreplace(self.symbolic.values)
        return symbol


def r0_formulas(free: InfectionFree, r0: float, routes: dict[tuple[str, str], float]) -> dict[str, Any]:
    """Raises Disagreement if a formula differs from the numbers. Where R0 has no formula, "why" gives the reason."""
    symbolic, generation = near(free.dynamics, free.state), NextGeneration.at(free.dynamics, free.state)
    names, state = _Names(symbolic), infection_free_state(free, symbolic)
    infected = [symbol for symbol, sick in zip(symbolic.y, free.counts.infected, strict=True) if sick]
    empty = {symbol: size for symbol, size in state.items() if size == 0}
    model = symbolic.model
    brief = {
        symbol: names.show(size, f"{model.family_of(symbol.name)}0", False, model.labels_of(symbol.name))
        if size.has(sp.Add)
        else size
        for symbol, size in state.items()
    }

    @cache
    def linear(rate: Expr, by: Expr) -> Expr:
        if not rate.has(by):
            return sp.S.Zero
        slope = emptied(sp.diff(rate, by), empty)
        factors = sp.Mul.make_args(sp.factor(slope))  # apart, because a total such as N is often simple by itself
        apart = sp.Mul(
            *(min((sp.factor(f.xreplace(sizes)) for sizes in (state, brief)), key=sp.count_ops) for f in factors)
        )
        return min(sp.factor(slope.xreplace(state)), apart, key=sp.count_ops)

    def matrix(moves: Any) -> Expr:
        sums = [sp.Add(*(int(k) * rate for k, rate in zip(row, symbolic.rates, strict=True) if k)) for row in moves]
        return sp.Matrix([[linear(rate, by) for by in infected] for rate in sums])

    f, v = matrix(generation.arrivals), matrix(-generation.others)
    for formulas, numbers in ((f, generation.F), (v, generation.V)):
        if not np.allclose(
            np.array(formulas.xreplace(symbolic.values).evalf(), float),
            numbers,
            1e-6,
            1e-12 * np.abs(numbers).max(),
        ):
            raise Disagreement
    for i in range(len(infected)):
        v[i, i] = names.show(v[i, i], "k") if v[i, i].is_Add and len(infected) > 1 else v[i, i]
    durations = DomainMatrix.from_Matrix(v.applyfunc(names.hide)).to_field().inv().to_Matrix().applyfunc(sp.factor)

    def restored(expression: Expr, *, whole: bool = False) -> Expr:
        expression = expression.xreplace(names.hidden)
        return expression.xreplace(names.shown).xreplace(names.shown) if whole else expression

    def agrees(expression: Expr, value: float) -> bool:
        return bool(abs(expression.xreplace(symbolic.values).evalf() - value) <= 1e-7 * max(value, r0))

    forms = _radius(f.applyfunc(names.hide), durations, names)
    if not all(agrees(form, r0) for form in forms):
        raise Disagreement
    best = min(forms, key=lambda form: len(symbolic.text(restored(form))), default=None)
    best = best if best is not None and len(symbolic.text(restored(best))) <= _SHORT else None
    parts = []
    for (flow, source), value in routes.items():
        own = generation.arrivals * np.array([each.name == flow for each in symbolic.model.flows])
        column = symbolic.model.infected.index(source)
        part = (durations[column, :] * matrix(own)[:, column])[0]
        if not agrees(part, value):
            raise Disagreement
        text = symbolic.text(restored(part, whole=True))
        parts.append(text if len(text) <= _SHORT else None)
    used = f.free_symbols | v.free_symbols | (set() if best is None else restored(best).free_symbols)
    used |= {inner for symbol in used & names.shown.keys() for inner in names.shown[symbol].free_symbols}
    return {
        "whole": None if best is None else symbolic.text(restored(best, whole=True)),
        "why": "it would be too long to print" if forms else "it is the root of a polynomial of degree 3 or more",
        "routes": parts,
        "r0": None if best is None else symbolic.text(restored(best)),
        "where": {
            symbolic.text(symbol): symbolic.text(value) for symbol, value in names.shown.items() if symbol in used
        },
        **{
            letter: [[symbolic.text(entry) for entry in row] for row in each.tolist()]
            for letter, each in (("F", f), ("V", v))
        },
    }


def _radius(f: Expr, durations: Expr, names: _Names) -> list[Expr]:
    """Ways to write the spectral radius: for each block that infects itself, a trace or the root of a quadratic."""
    first = [i for i in range(f.rows) if any(f[i, :])]
    k = f[first, :] * durations[:, first]
    count, labels = connected_components(
        np.array(k.applyfunc(lambda entry: sp.Integer(entry != 0)), int), connection="strong"
    )
    choices = []
    for block in ([i for i in range(len(first)) if labels[i] == label] for label in range(count)):
        part = k[block, block]
        numbers = np.array(part.xreplace(names.symbolic.values).evalf(), float)
        if np.linalg.matrix_rank(numbers, rtol=1e-11) <= 1:
            trace = sp.Add(*(f[first[i], j] * durations[j, first[i]] for i in block for j in range(f.cols)))
            choices += [[trace, sp.factor_terms(trace), sp.factor(trace)]] if trace != 0 else []
        elif len(block) == 2:
            a, b, c, d = (sp.factor(entry) for entry in part)
            if a != 0 and d != 0:
                a, d = (names.show(entry.xreplace(names.hidden), "R") for entry in (a, d))
            cross = sp.factor(b * c)
            choices.append(
                [
                    sp.sqrt(cross)
                    if a == 0 and d == 0
                    else sp.Mul(sp.S.Half, a + d + sp.sqrt((a - d) ** 2 + 4 * cross), evaluate=False)
                ]
            )
        elif all(part[i, i] == 0 for i in range(len(block))) and sum(entry != 0 for entry in part) == len(
            block
        ):  # one cycle
            choices.append([sp.factor(sp.Mul(*(entry for entry in part if entry != 0))) ** sp.Rational(1, len(block))])
        else:
            return []
    if len(choices) == 1:
        return choices[0]
    return [sp.Max(*(min(forms, key=sp.count_ops) for forms in choices), evaluate=False)] if choices else [sp.S.Zero]
