"""Solving (shift I - J) x = b, where J is the Jacobian of the compartments.

There is no pivoting: a compartment loses what the others gain, so the matrix is nearly dominant by
columns, and a poor pivot shows as a large error and a shorter step.
"""

from dataclasses import dataclass
from typing import Protocol

from hepidemic.engine.codegen.ir import Buffer, Code, Value
from hepidemic.engine.methods.base import Frame
from hepidemic.engine.system import System
from hepidemic.model.graph import Expr, needed, tangents

_STEEPEST = 1e300  # a root is infinitely steep at zero, and any finite entry serves for the step away from it
_SPARSE_SEARCH, _SPARSE_UPDATES = 200_000, 1_500  # beyond these, writing the elimination out takes too long


class Matrix(Protocol):
    def factorise(self, y: Buffer, t: Buffer, shift: Value) -> None: ...

    def solve(self, b: Buffer, x: Buffer) -> None: ...


def matrix(space: Frame, *, inline: bool) -> Matrix:
    factors = _sparse_factors(space.system)
    return _Sparse(space, factors, inline) if factors else _Dense(space)


def cost(system: System) -> float:
    """Roughly the operations in a factorisation and eight solutions, if half of the entries are zero."""
    n = system.compartments
    return n * system.operations / 2 + n**3 / 6 + 8 * n**2 * (1 + system.directions)


@dataclass(frozen=True)
class _Factors:
    """L and U by row and column, with the reciprocals of the pivots on the diagonal."""

    entries: dict[tuple[int, int], Expr]
    order: list[int]


def _sparse_factors(system: System) -> _Factors | None:
    """Elimination on the entries that are not zero, taking the pivot that fills in least (Markowitz)."""
    graph, n = system.graph, system.compartments
    if n * system.operations > _SPARSE_SEARCH:
        return None
    entries = {(i, i): graph.inputs("shift", 1)[0] for i in range(n)}
    rooted = any(node.op in ("sqrt", "pow", "log") and "y" in node.inputs for node in needed(system.rates[:n]))
    for j, moved in enumerate(graph.inputs("y", n)):
        for i, slope in enumerate(tangents(system.rates[:n], {moved: graph.constant(1)})):
            if slope.value != 0:
                finite = graph.apply("lt", graph.apply("abs", slope), _STEEPEST) if rooted else 1
                entries[i, j] = entries.get((i, j), graph.zero) - graph.apply("if", finite, slope, 0)
    left, order, updates = list(range(n)), [], 0
    while left:
        rows = {k: [i for i in left if i != k and (i, k) in entries] for k in left}
        columns = {k: [j for j in left if j != k and (k, j) in entries] for k in left}
        k = min(left, key=lambda k: len(rows[k]) * len(columns[k]))
        if (updates := updates + len(rows[k]) * len(columns[k])) > _SPARSE_UPDATES:
            return None
        entries[k, k] = graph.apply("div", 1, entries[k, k])
        for i in rows[k]:
            entries[i, k] *= entries[k, k]
            for j in columns[k]:
                entries[i, j] = entries.get((i, j), graph.zero) - entries[i, k] * entries[k, j]
        left.remove(k)
        order.append(k)
    return _Factors(entries, order)


class _Sparse:
    """The elimination written out, entry by entry."""

    def __init__(self, space: Frame, factors: _Factors, inline: bool) -> None:
        graph, count, order = space.system.graph, len(factors.entries), factors.order
        self.code, self.factors = space.code, space.code.local(count=count) if inline else space.shared(count)
        self._factorise = space.kernel(["y", "t", "shift"], list(factors.entries.values()), inline=inline)
        lu, x = dict(zip(factors.entries, graph.inputs("lu", count), strict=True)), graph.inputs("b", len(order))
        for position, i in enumerate(order):
            for j in order[:position]:
                x[i] -= lu.get((i, j), graph.zero) * x[j]
        for position, i in reversed(list(enumerate(order))):
            for j in reversed(order[position + 1 :]):
                x[i] -= lu.get((i, j), graph.zero) * x[j]
            x[i] *= lu[i, i]
        self._solve = space.kernel(["lu", "b"], x, inline=inline)

    def factorise(self, y: Buffer, t: Buffer, shift: Value) -> None:
        self._factorise(y, t, self.code.variable(shift), self.factors)

    def solve(self, b: Buffer, x: Buffer) -> None:
        self._solve(self.factors, b, x)


class _Dense:
    """Built a column at a time from Jacobian-vector products, and eliminated by loops."""

    def __init__(self, space: Frame) -> None:
        self.code, self.n = space.code, space.system.compartments
        self.vector, self.columns = space.shared(self.n), space.shared(self.n**2)
        self.product = space.kernel(["y", "t", "v"], space.system.product(0, self.n, along=self.n))

    def factorise(self, y: Buffer, t: Buffer, shift: Value) -> None:
        code, n = self.code, self.n
        for j in code.range(0, n, unroll=0):
            column = self.columns.at(j * n)
            self.vector[j] = -1.0
            self.product(y, t, self.vector, column)
            self.vector[j] = 0.0
            for i in code.range(0, n, unroll=0):
                column[i] = code.where(code.abs(column[i]) < _STEEPEST, column[i], 0.0)
            column[j] = column[j] + shift
        _eliminate(code, self.columns, n)

    def solve(self, b: Buffer, x: Buffer) -> None:
        code, n = self.code, self.n
        for i in code.range(0, n, unroll=0):
            x[i] = b[i]
        for j in code.range(0, n, unroll=0):
            column, known = self.columns.at(j * n), x[j]
            for i in code.range(j + 1, n):
                x[i] = x[i] - column[i] * known
        for from_end in code.range(0, n, unroll=0):
            j = code.whole(n - 1) - from_end
            column = self.columns.at(j * n)
            x[j] = known = x[j] * column[j]
            for i in code.range(0, j):
                x[i] = x[i] - column[i] * known


def _eliminate(code: Code, columns: Buffer, n: int) -> None:
    """LU in place, leaving the reciprocals of the pivots on the diagonal. Zero entries are skipped."""
    for j in code.range(0, n, unroll=0):
        pivot = columns.at(j * n)
        pivot[j] = 1 / pivot[j]
        for i in code.range(j + 1, n):
            pivot[i] = pivot[i] * pivot[j]
        for later in code.range(j + 1, n):
            column = columns.at(later * n)
            factor = column[j]
            with code.when(code.any(~factor.equals(0.0))):
                for i in code.range(j + 1, n):
                    column[i] = column[i] - pivot[i] * factor
