"""Every real solution of the equilibrium equations, by exact elimination. This is what proves a list complete.

It applies to rates that are ratios of polynomials on each side of their switches. Each branch of the
switches is solved apart; the caller keeps the solutions that are non-negative and lie on their branch.
"""

import numpy as np
import sympy as sp
from sympy.polys.groebnertools import groebner
from sympy.polys.orderings import lex
from sympy.polys.rings import PolyElement, ring

from hepidemic.analysis.algebra.symbolic import Expr, Symbolic, Unsupported, simple_rational
from hepidemic.analysis.dynamics import Dynamics
from hepidemic.arrays import Array

_MOST_BRANCHES = 64


def _branches(dynamics: Dynamics) -> list[Symbolic]:
    """The model once for each way that its switches can fall."""
    found: list[Symbolic] = []
    pending: list[list[bool]] = [[]]
    for answers in pending:
        asked: dict[Expr, bool] = {}

        def decide(gap: Expr, answers: list[bool] = answers, asked: dict[Expr, bool] = asked) -> bool:
            if gap not in asked:
                if len(asked) >= len(answers):
                    pending.append([*asked.values(), True])
                asked[gap] = len(asked) < len(answers) and answers[len(asked)]
            return asked[gap]

        found.append(Symbolic(dynamics, decide, exact=True))
        if len(pending) > _MOST_BRANCHES:
            raise Unsupported
    return found


def all_roots(
    dynamics: Dynamics, totals: Array, population: Array, *, skip_infection_free: bool
) -> tuple[list[list[float]], bool]:
    """The solutions, and whether the rates have switches.

    Raises Unsupported if the rates are not rational, or the solutions are not finitely many.
    """
    roots, branches = [], _branches(dynamics)
    for symbolic in branches:
        y, derivatives = symbolic.y, symbolic.derivatives()
        if not all(rate.is_rational_function(*y) is True and not rate.atoms(sp.Function) for rate in symbolic.rates):
            raise Unsupported
        fractions, *gens = sp.field([sp.Dummy() for _ in y], sp.QQ)
        rename = dict(zip(y, fractions.symbols, strict=True))
        field = [fractions.from_expr(each.xreplace(rename)) for each in derivatives]
        equations = [each.numer for each in field]
        for weights in totals:
            exact = [sp.QQ.from_sympy(simple_rational(weight)) for weight in weights]
            if sum((w * each for w, each in zip(exact, field, strict=True)), fractions.zero):
                raise Unsupported
            equations.insert(
                0,
                (
                    sum(w * x for w, x in zip(exact, gens, strict=True))
                    - sp.QQ.from_sympy(simple_rational(weights @ population))
                ).numer,
            )
        nonzero = list({factor for each in field for factor, _ in each.denom.factor_list()[1]})
        infected = [x.numer for x, sick in zip(gens, dynamics.infected, strict=True) if sick]
        everything = [x.numer for x in gens]
        if infected:
            roots += _solve(equations, [*nonzero, sum(infected)], everything)
        if not skip_infection_free:
            roots += _solve([*infected, *equations], nonzero, everything)
    return roots, len(branches) > 1


def _solve(equations: list[PolyElement], nonzero: list[PolyElement], state: list[PolyElement]) -> list[list[float]]:
    """`state` gives each compartment in terms of the variables that are left."""
    equations = [each for each in equations if each]
    if any(each.is_ground for each in equations) or not all(nonzero):
        return []
    if any(each and max(each.coeffs()) < 0 and each.coeff(1) for each in state):  # it would be negative
        return []
    for each in sorted(equations, key=len):
        for x in each.ring.gens:
            if (slope := each.diff(x)) and slope.is_ground:
                value = x - each.quo_ground(slope.LC)
                return _solve(*([item.compose(x, value) for item in items] for items in (equations, nonzero, state)))
    for i, each in enumerate(equations):
        factors = each.factor_list()[1]
        if len(factors) > 1 or factors[0][1] > 1 or _among(factors[0][0], nonzero):
            rest, retained = equations[:i] + equations[i + 1 :], [f for f, _ in factors if not _among(f, nonzero)]
            return [
                root
                for j, factor in enumerate(retained)
                for root in _solve([factor, *rest], [*nonzero, *retained[:j]], state)
            ]
    return _by_groebner(equations, nonzero, state)


def _among(factor: PolyElement, nonzero: list[PolyElement]) -> bool:
    return any(not each.rem(factor) for each in nonzero)


def _by_groebner(
    equations: list[PolyElement], nonzero: list[PolyElement], state: list[PolyElement]
) -> list[list[float]]:
    """Bring the system to one polynomial in a mix u of the variables, with each variable a polynomial in u."""
    old = state[0].ring
    left = [
        symbol for symbol, x in zip(old.symbols, old.gens, strict=True) if any(each.degree(x) > 0 for each in state)
    ]
    if not left:
        return [[float(each.coeff(1)) for each in state]]
    big, inverse, *gens = ring([sp.Dummy(), *left, sp.Dummy()], sp.QQ, lex)
    u, product = gens.pop(), big.one
    for each in nonzero:
        product *= each.set_ring(big) if not each.is_ground else 1
    mix = sum((k * k + 1) * x for k, x in enumerate(gens))
    basis = groebner([*(each.set_ring(big) for each in equations), inverse * product - 1, u - mix], big)
    if basis == [big.one]:
        return []
    if any(basis[-1].degree(x) > 0 for x in (inverse, *gens)):
        raise Unsupported
    roots = []
    for factor, _ in basis[-1].factor_list()[1]:
        local = groebner([*basis, factor], big)
        forms = [each.set_ring(big).rem(local) for each in state]
        if any(form.degree(x) > 0 for form in forms for x in (inverse, *gens)):
            raise Unsupported
        digits = 40 + max(
            len(str(abs(c.numerator) // c.denominator)) for form in forms for c in [*form.coeffs(), sp.QQ(1)]
        )
        for (low, _), _ in sp.Poly(factor.as_expr(), big.symbols[-1]).intervals(
            eps=sp.Rational(1, 10 ** (digits * 2)), fast=True
        ):
            roots.append([float(form.subs(u, sp.QQ.from_sympy(low)).coeff(1)) for form in forms])
    return [root for root in roots if np.min(root) >= 0]
