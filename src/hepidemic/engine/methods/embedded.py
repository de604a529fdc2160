"""Step control for methods that estimate their error from an embedded formula of lower order."""

import math
from collections.abc import Callable

from hepidemic.engine.codegen.ir import UNROLL, Buffer, Index, Value
from hepidemic.engine.methods.base import Attempt, Frame, Method, StepStart
from hepidemic.engine.methods.crossings import Crossings


class Embedded(Method):
    """A method with an embedded estimate of its error.

    It keeps `f`, the rates at the start of the step. A subclass fills `z`, and `g` with the rates there.
    """

    error_order: int  # the power of h in the error estimate

    def __init__(self, space: Frame) -> None:
        super().__init__(space)
        self.f, self.last_error = space.shared(self.system.size), space.shared(1)
        self.z, self.g = space.private(), space.private()
        self._rates = space.kernel(["y", "t"], self.system.rates, inline=self.system.size <= UNROLL)
        self.crossings = Crossings(space) if self.system.gaps or self.system.phases else None

    def stages(self, step: StepStart, h: Value) -> tuple[Callable[[Index], Value], Callable[[], Value] | None]:
        """Take the step. Returns what writes the local error of an entry, and `Attempt.stability_limited`."""
        raise NotImplementedError

    def rates(self, state: Buffer, t: Value, out: Buffer) -> None:
        self._rates(state, self.code.variable(t), out)

    def begin(self, fresh: Value, t: Value, y: Buffer) -> None:
        self.rates(y, t, self.g)
        if self.crossings:
            self.crossings.measure(y, t, self.g)
        self.accept(fresh)
        self.last_error[0] = self.code.where(fresh, 0.0, self.last_error[0])

    def accept(self, accepted: Value) -> None:
        for i in self.code.range(0, self.system.size):
            self.f[i] = self.code.where(accepted, self.g[i], self.f[i])
        if self.crossings:
            self.crossings.accept(accepted)

    def attempt(self, step: StepStart) -> Attempt:
        code, left = self.code, step.stop - step.t
        h = left / code.max(code.math("ceil", left / step.wish), 1.0)  # equal steps, and no sliver at the end
        error_of, stability_limited = self.stages(step, h)
        total = code.variable(code.lift(0.0))
        for (own, *slopes), floor, _ in self.families(step):
            size = code.max(code.abs(self.z[own]), code.abs(step.y[own])) + floor
            # A slope passes through zero, so its tolerance also counts the size of what it is the slope of.
            for ratio in (error_of(own) / size, *(error_of(j) / (size + code.abs(self.z[j])) for j in slopes)):
                total[0] = total[0] + ratio * ratio
        error = total[0] * (1 / (step.rtol * step.rtol))
        lands, accurate = step.wish >= left, error <= 1.0
        if not self.crossings:
            return Attempt(h, lands, self.z, accurate, lambda ok: h * self._growth(error, ok), stability_limited)
        self.crossings.measure(self.z, step.t + h, self.g)
        clearance = self.crossings.judge(step, h)

        def next_wish(accepted: Value) -> Value:
            growth = self._growth(error, accepted)
            return h * code.where(clearance.clear, growth, code.min(growth, clearance.share))

        return Attempt(h, lands, self.z, accurate & clearance.clear, next_wish, stability_limited, clearance.triggered)

    def _growth(self, error: Value, accepted: Value) -> Value:
        """A proportional-integral controller, in rough logarithms because a step need not be exact."""
        code, order = self.code, 2 * self.error_order
        level, last = code.rough_log2(error), self.last_error[0]
        change = code.where(accepted, last * (0.2 / order) - level * (0.85 / order), level * (-1 / order))
        self.last_error[0] = code.where(accepted, code.max(level, -26.0), last)
        return code.rough_exp2(code.min(code.max(change + math.log2(0.9), -2.3), 2.6))
