"""Tsitouras's explicit Runge-Kutta pair of orders 5 and 4 (2011), whose last stage is the next step's first."""

import math
from collections.abc import Callable

from hepidemic.engine.codegen.ir import Index, Value
from hepidemic.engine.methods.base import StepStart, combine
from hepidemic.engine.methods.embedded import Embedded
from hepidemic.engine.system import System

_NODES = (0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
_STAGES = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774),
)
_ERROR = (
    -0.001780011052225777,
    -0.0008164344596567469,
    0.007880878010261995,
    -0.1447110071732629,
    0.5823571654525552,
    -0.45808210592918697,
    0.015151515151515152,
)
# A step that follows the solution has |h x eigenvalue| well under 1. One held back by a fast decay
# that has long died away lies between this and the method's stability limit of about 3.5.
_STIFF = 1.0
# A small compartment that a fast flow keeps in balance holds the step back sooner, through its error.
# The solution then changes in a step by less than this share of what the tolerance would allow.
_CREEPING = 0.1


class Tsit5(Embedded):
    """The explicit method for rates that have no Taylor recurrences."""

    error_order = 5

    @staticmethod
    def cost(system: System) -> float:
        return 6 * system.operations + 40 * system.size

    def stages(self, step: StepStart, h: Value) -> tuple[Callable[[Index], Value], Callable[[], Value]]:
        code, system, stage = self.code, self.system, self.space.private()
        slopes = [self.f, *(self.space.private() for _ in _STAGES[1:]), self.g]
        for weights, node, slope in zip(_STAGES, _NODES, slopes[1:], strict=True):
            last = slope is self.g
            state = self.z if last else stage
            for i in code.range(0, system.size if last else system.first_integral):  # no rate reads an integral
                state[i] = step.y[i] + h * combine(weights, slopes, i)
            self.rates(state, step.t + h * node, slope)

        def stability_limited() -> Value:
            """The last two stages share a time, so their differences estimate the dominant eigenvalue."""
            rise, run = (code.variable(code.lift(0.0)) for _ in range(2))
            for i in code.range(0, system.compartments):
                rise[0] = code.max(code.abs(self.g[i] - slopes[-2][i]), rise[0])
                run[0] = code.max(code.abs(self.z[i] - stage[i]), run[0])
            change = self.relative_change(step, self.z)
            creeping = code.rough_log2(change) < code.rough_log2(step.rtol) * (1 / 5) + math.log2(_CREEPING)
            return (h * rise[0] > run[0] * _STIFF) | creeping

        return lambda i: h * combine(_ERROR, slopes, i), stability_limited
