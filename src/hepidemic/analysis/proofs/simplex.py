"""Linear programming in exact arithmetic, because a certificate's inequalities are often tight."""

from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from hepidemic.analysis.proofs.field import Field, Ratio, Refused


def solve_linear(field: Field, rows: Sequence[Sequence[Ratio]], right: Sequence[Ratio]) -> list[Ratio]:
    """A solution of rows x = right, with zero for each unknown that is left free."""
    count, domain = len(rows[0]) if rows else 0, field.ratios.to_domain()
    table = DomainMatrix(
        [[*row, value] for row, value in zip(rows, right, strict=True)], (len(rows), count + 1), domain
    )
    reduced, pivots = table.rref() if rows else (table, ())
    if count in pivots:
        raise Refused("the equations have no solution")
    found = {column: reduced[row, count].element for row, column in enumerate(pivots)}
    return [found.get(column, field.ratios.zero) for column in range(count)]


def least(field: Field, rows: Sequence[Sequence[Ratio]], constants: Sequence[Ratio]) -> list[Ratio]:
    """The x >= 0 of least sum for which each row . x + constant >= 0.

    The dual simplex method runs on the model's own values, with Bland's rule against cycling. The
    constraints that it finds tight are then solved with the symbols in place.
    """
    m, n = len(rows), len(rows[0]) if rows else 0
    # Each row of the table gives a basic variable in terms of the others; the last is the objective.
    table: list[list[Any]] = [[*map(field.value, row), field.value(c)] for row, c in zip(rows, constants, strict=True)]
    table.append([sp.QQ(1)] * n + [sp.QQ(0)])
    basic, others = list(range(n, n + m)), list(range(n))
    while broken := [i for i in range(m) if table[i][-1] < 0]:
        i = min(broken, key=basic.__getitem__)
        helping = [j for j in range(n) if table[i][j] > 0]
        if not helping:
            raise Refused("no certificate of this form exists")
        j = min(helping, key=lambda j: (table[-1][j] / table[i][j], others[j]))
        pivot = table[i][j]
        table[i] = solved = [1 / pivot if k == j else -entry / pivot for k, entry in enumerate(table[i])]
        for r, row in enumerate(table):
            if r != i and (factor := row[j]):
                table[r] = [(0 if k == j else entry) + factor * solved[k] for k, entry in enumerate(row)]
        basic[i], others[j] = others[j], basic[i]
    used, tight = sorted(k for k in basic if k < n), [k - n for k in others if k >= n]
    values = solve_linear(field, [[rows[i][j] for j in used] for i in tight], [-constants[i] for i in tight])
    found = dict(zip(used, values, strict=True))
    return [found.get(j, field.ratios.zero) for j in range(n)]
