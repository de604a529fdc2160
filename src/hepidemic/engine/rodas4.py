"""Hairer and Wanner's RODAS, a Rosenbrock method of orders 4 and 3 for stiff systems.

Each stage solves (I / (gamma h) - J) k = b with the exact Jacobian J. J is block triangular, and
every diagonal block is the compartments' own Jacobian or zero, so only that block is factorised.
There is no pivoting: a compartment loses what the others gain, so the matrix is nearly dominant by
columns, and a poor pivot shows as a large error and a shorter step.
"""

from hepidemic.engine.ir import INTEGER, Code, Memory
from hepidemic.engine.method import Estimate, Step, combine

ERROR_ORDER = 4
NEEDS_JACOBIAN = True

_GAMMA = 0.25
_NODES = (0.0, 0.386, 0.21, 0.63, 1.0, 1.0)
_TIME_WEIGHTS = (0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0)
_STAGES = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895),
    (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895, 1.0),
)
_COUPLING = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
)


def attempt(step: Step) -> Estimate:
    code, size = step.space.code, step.space.system.size
    matrix = _Matrix(step)
    per_step = 1 / step.h
    stages = [step.space.shared(size) for _ in _STAGES]
    for weights, coupling, node, time_weight, k in zip(_STAGES, _COUPLING, _NODES, _TIME_WEIGHTS, stages, strict=True):
        if weights:
            for i in code.range(0, size, unroll=0):
                step.z[i] = step.y[i] + combine(weights, stages, i)
            step.rates(step.z, node, k)
        for i in code.range(0, size, unroll=0):
            known = k[i] + per_step * combine(coupling, stages, i) if weights else step.f[i]
            k[i] = known + step.h * time_weight * matrix.by_time[i]
        matrix.solve(k)
    for i in code.range(0, size, unroll=0):
        step.z[i] = step.z[i] + stages[-1][i]
    step.rates(step.z, 1.0, step.g)
    return Estimate(lambda i: stages[-1][i])


class _Matrix:
    """I / (gamma h) - J, built a column at a time from Jacobian-vector products, and factorised."""

    def __init__(self, step: Step) -> None:
        self.step, self.code, self.system = step, step.space.code, step.space.system
        code, n, size = self.code, self.system.compartments, self.system.size
        self.vector, self.image, self.by_time = (step.space.shared(size + 1) for _ in range(3))
        self.columns = step.space.shared(n * n)
        for j in code.range(0, n, unroll=0):
            self._clear()
            self.vector[j] = 1.0
            self._multiply(self.image)
            column = self.columns.at(j * n)
            for i in code.range(0, n, unroll=0):
                # A root is infinitely steep at zero. Any finite entry serves for the step away from it.
                column[i] = code.where(code.abs(self.image[i]) < 1e300, -self.image[i], 0.0)
            column[j] = column[j] + (1 / _GAMMA) / step.h
        self._clear()
        self.vector[size] = 1.0
        self._multiply(self.by_time)
        _factorise(code, self.columns, n)

    def _clear(self) -> None:
        for i in self.code.range(0, self.system.size + 1, unroll=0):
            self.vector[i] = 0.0

    def _multiply(self, out: Memory) -> None:
        step = self.step
        self.code.call("product", [step.y, step.constants, self.code.variable(step.t), self.vector, out])

    def solve(self, k: Memory) -> None:
        """Overwrite a right-hand side with the solution: compartments, then slopes, then integrals."""
        code, system = self.code, self.system
        n, first = system.compartments, system.first_integral
        _substitute(code, self.columns, n, k)
        if system.directions:
            self._carry(k, n, first)
            for block in code.range(1, 1 + system.directions, unroll=0):
                _substitute(code, self.columns, n, k.at(block * n))
        if system.integrals:
            self._carry(k, first, system.size)
            for i in code.range(first, system.size, unroll=0):
                k[i] = k[i] * self.step.h * _GAMMA

    def _carry(self, k: Memory, solved: int, stop: int) -> None:
        """Move what the entries solved so far contribute onto the right-hand side of the next ones."""
        self._clear()
        for i in self.code.range(0, solved, unroll=0):
            self.vector[i] = k[i]
        self._multiply(self.image)
        for i in self.code.range(solved, stop, unroll=0):
            k[i] = k[i] + self.image[i]


def _factorise(code: Code, columns: Memory, n: int) -> None:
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


def _substitute(code: Code, columns: Memory, n: int, b: Memory) -> None:
    for j in code.range(0, n, unroll=0):
        column, known = columns.at(j * n), b[j]
        for i in code.range(j + 1, n):
            b[i] = b[i] - column[i] * known
    for from_end in code.range(0, n, unroll=0):
        j = code.lift(n - 1, INTEGER) - from_end
        column = columns.at(j * n)
        b[j] = known = b[j] * column[j]
        for i in code.range(0, j):
            b[i] = b[i] - column[i] * known
