"""Steinebach's Rodas5P (2023), a Rosenbrock method of orders 5 and 4 for stiff systems.

Each stage solves (I / (gamma h) - J) k = b with the exact Jacobian J. J is block triangular, and
every diagonal block is the compartments' own Jacobian or zero, so only that block is factorised.
"""

from collections.abc import Callable

from hepidemic.engine.codegen.ir import UNROLL, Buffer, Index, Value
from hepidemic.engine.methods import elimination
from hepidemic.engine.methods.base import Frame, StepStart, combine
from hepidemic.engine.methods.embedded import Embedded
from hepidemic.engine.system import System
from hepidemic.model.graph import tangents

_GAMMA = 0.21193756319429014
_NODES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0)
_TIME_WEIGHTS = (_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0)
_STAGES = (  # each of the last two stages, and then the solution, adds the stage before it
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946),
)
_COUPLING = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)  # fmt: skip


class Rodas5(Embedded):
    """The implicit method, for members that prove stiff."""

    error_order = 5

    def __init__(self, space: Frame) -> None:
        super().__init__(space)
        system, graph = self.system, self.system.graph
        self.unroll = UNROLL if system.size <= 10 else 0
        self.matrix = elimination.matrix(space, inline=bool(self.unroll))
        by_time = tangents(system.rates, {graph.inputs("t", 1)[0]: graph.constant(1)})
        self.by_time = space.kernel(["y", "t"], by_time) if any(each.value != 0 for each in by_time) else None
        # What the entries that are solved first contribute to the rates of the slopes, and of the integrals.
        n, first = system.compartments, system.first_integral
        self.carry = {
            start: space.kernel(["y", "t", "v"], system.product(start, stop, along=start))
            for start, stop in ((n, first), (first, system.size))
            if start < stop
        }

    @staticmethod
    def cost(system: System) -> float:
        return 24 * system.operations + 60 * system.size + elimination.cost(system)

    def stages(self, step: StepStart, h: Value) -> tuple[Callable[[Index], Value], None]:
        code, space, size, z = self.code, self.space, self.system.size, self.z
        per_step, now, by_time, known = 1 / h, code.variable(step.t), space.private(), space.private()
        self.matrix.factorise(step.y, now, per_step * (1 / _GAMMA))
        if self.by_time:
            self.by_time(step.y, now, by_time)
        ks: list[Buffer] = []
        for coupling, node, time_weight in zip(_COUPLING, _NODES, _TIME_WEIGHTS, strict=True):
            if ks:
                for i in code.range(0, size, self.unroll):
                    z[i] = step.y[i] + combine(_STAGES[len(ks)], ks, i) if len(ks) < len(_STAGES) else z[i] + ks[-1][i]
                self.rates(z, step.t + h * node, known)
            for i in code.range(0, size, self.unroll):
                right = known[i] + per_step * combine(coupling, ks, i) if ks else self.f[i]
                known[i] = right + h * time_weight * by_time[i] if self.by_time and time_weight else right
            ks.append(space.private())
            self._solve(step.y, now, h, known, ks[-1])
        for i in code.range(0, size, self.unroll):
            z[i] = z[i] + ks[-1][i]
        self.rates(z, step.t + h, self.g)
        return lambda i: ks[-1][i], None

    def _solve(self, y: Buffer, now: Buffer, h: Value, right: Buffer, k: Buffer) -> None:
        """Compartments, then slopes, then integrals."""
        code, system = self.code, self.system
        n, first = system.compartments, system.first_integral
        self.matrix.solve(right, k)
        if system.directions:
            self.carry[n](y, now, k, self.g)
            for i in code.range(n, first, self.unroll):
                right[i] = right[i] + self.g[i - n]
            for block in code.range(1, 1 + system.directions, unroll=0):
                self.matrix.solve(right.at(block * n), k.at(block * n))
        if system.integrals:
            self.carry[first](y, now, k, self.g)
            for i in code.range(first, system.size, self.unroll):
                k[i] = (right[i] + self.g[i - first]) * h * _GAMMA
