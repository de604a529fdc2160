"""From an equilibrium in numbers to a checked proof in words."""

from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from hepidemic.analysis.algebra.closed_forms import eliminate, equations_at, explicit
from hepidemic.analysis.algebra.symbolic import Symbolic, Unsupported, simple_rational
from hepidemic.analysis.dynamics import Dynamics
from hepidemic.analysis.proofs.checker import Certificate, check
from hepidemic.analysis.proofs.field import Field, Ratio, Refused, require
from hepidemic.analysis.proofs.finder import Finder
from hepidemic.analysis.proofs.wording import Writer
from hepidemic.arrays import Array
from hepidemic.model.printing import starred


def _solved(dynamics: Dynamics, y: Array, totals: Array, *, exact: bool) -> list[Any]:
    """The equilibrium as exact numbers or as formulas. Raises Refused if it is not rational."""
    symbolic = Symbolic(dynamics, lambda gap: False, exact=exact)
    sizes = [sp.S.Zero] * len(y)
    for weights in totals:  # any sizes with the right totals will do
        sizes[int(((weights == 1) & ((totals != 0).sum(axis=0) == 1)).argmax())] = simple_rational(
            float(f"{weights @ y:.11g}")
        )
    present = [symbol for symbol, size in zip(symbolic.y, y, strict=True) if size]
    found = explicit(
        eliminate(equations_at(symbolic, symbolic.derivatives(), y, totals, sizes), present, symbolic.at(y))
    )
    state = [found.get(symbol, sp.S.Zero) for symbol in symbolic.y]
    values = [size.xreplace(symbolic.values) for size in state]
    require(
        all(value.is_Rational for value in values) and np.allclose(np.array(values, float), y, 1e-6, 0),
        "it is not rational",
    )
    return state


def certify(dynamics: Dynamics, y: Array, totals: Array, *, general: bool) -> tuple[Field, Certificate]:
    """A certificate that the checker accepts, and the field that holds its conditions. Raises Refused."""
    model, endemic = dynamics.model, bool(y[dynamics.infected].any())
    Field(model).equations()  # refuses at once a model that is not rational
    exact = [Fraction(size.p, size.q) for size in _solved(dynamics, y, totals, exact=True)]
    field = Field(model, general=general, stars=exact if endemic else ())
    state: list[Ratio] = (
        [field.constants[starred(name)] for name in field.names] if endemic else list(map(field.number, exact))
    )
    if general and not endemic:
        fixed = {sp.Symbol(name): value.as_expr() for name, value in field.constants.items()}
        state = [field.ratios.from_expr(size.xreplace(fixed)) for size in _solved(dynamics, y, totals, exact=False)]
    forms = [
        sum(
            (field.ratios.from_expr(simple_rational(w)) * x for w, x in zip(row, field.y, strict=True)),
            field.ratios.zero,
        )
        for row in totals
    ]
    for certificate in Finder(field, dynamics, state, forms).candidates():
        field.conditions = {}
        with suppress(Refused):
            check(field, certificate)
            return field, certificate
    raise Refused("no certificate was found")


def prove(
    dynamics: Dynamics, y: Array, totals: Array, *, general: bool, r0: str | None = None
) -> dict[str, Any] | None:
    """The proof for the model's own values or, with `general`, for all that meet some conditions."""
    try:
        field, certificate = certify(dynamics, y, totals, general=general)
        return Writer(field, certificate, r0).proof()
    except (Refused, Unsupported):
        return None
