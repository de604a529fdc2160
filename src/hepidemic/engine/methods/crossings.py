"""The compiled check that a step passes over no band, pulse or event between its ends.

A step may take one gap through zero, once. Both sides of that switch are then in view of error control.
"""

from dataclasses import dataclass

from hepidemic.engine.codegen.ir import Buffer, Value
from hepidemic.engine.gaps import speeds
from hepidemic.engine.methods.base import Frame, StepStart

_MOST_RADIANS = 1.5
_TOGETHER = 1e-9  # crossings within this share of a step are one
_STEEPEST = 2.5  # times its chord's slope; a gap that is steeper at an end may have crossed three times


@dataclass(frozen=True)
class Clearance:
    """What the gaps say of an attempted step."""

    clear: Value  # the lanes whose step hides nothing
    share: Value  # of the step, to try next in the others
    triggered: Value  # the lanes in which an event's gap changed sign


class Crossings:
    """The watch on a system's gaps: each one's value, size and speed at both ends of a step, and each phase's speed."""

    def __init__(self, space: Frame) -> None:
        system, self.code = space.system, space.code
        self.count, self.phases = len(system.gaps), len(system.phases)
        self.triggers = self.code.table([float(gap.trigger) for gap in system.gaps])
        self.reaches = self.code.table([1.0 if gap.can_jump else 1 / 3 for gap in system.gaps])
        values = [gap.left - gap.right for gap in system.gaps]
        sizes = [system.graph.apply("abs", gap.left) + system.graph.apply("abs", gap.right) for gap in system.gaps]
        outputs = [*values, *sizes, *speeds([*values, *system.phases], system.compartments)]
        self.width, self.kernel = len(outputs), space.kernel(["y", "t", "v"], outputs, inline=True)
        self.before, self.after = space.shared(self.width), space.shared(self.width)

    def measure(self, y: Buffer, t: Value, rates: Buffer) -> None:
        self.kernel(y, self.code.variable(t), rates, self.after)

    def accept(self, accepted: Value) -> None:
        for i in self.code.range(0, self.width):
            self.before[i] = self.code.where(accepted, self.after[i], self.before[i])

    def judge(self, step: StepStart, h: Value) -> Clearance:
        """Of a step whose end has been measured."""
        code, count = self.code, self.count
        first, last, doubts, triggered = (code.variable(code.lift(start)) for start in (1.0, 0.0, 0.0, 0.0))
        blur = step.rtol * 10.0
        for i in code.range(0, count, unroll=2):
            a, b = self.before[i], self.after[i]
            da, db = self.before[i + 2 * count] * h, self.after[i + 2 * count] * h
            crosses = ((a <= 0.0) & (b > 0.0)) | ((a >= 0.0) & (b < 0.0))
            is_trigger = code.splat(code.lift(self.triggers[i], "double"))
            triggered[0] = code.where(
                crosses | (b.equals(0.0) & ~a.equals(0.0)), triggered[0] + is_trigger, triggered[0]
            )
            # A gap that stays within the error of its sides changes sign at random.
            plain = ~(code.max(code.abs(a), code.abs(b)) < (self.before[i + count] + step.deep_floor) * blur)
            where = code.min(code.max(a / (a - b), 0.0), 1.0)
            first[0] = code.where(crosses & plain, code.min(where, first[0]), first[0])
            last[0] = code.where(crosses & plain, code.max(where, last[0]), last[0])
            starts, ends = da / (b - a), db / (b - a)
            winds = (code.min(starts, ends) < -0.1) | (code.max(starts, ends) > _STEEPEST)
            # The shares of the step in which the tangents at its two ends reach zero, heading inwards. The cubic
            # through the ends cannot reach zero unless one does so within a third. A gap that can jump may do so
            # wherever a tangent does.
            inwards, outwards = -a / da, b / db
            returns = (inwards >= 0.0) & (outwards > 0.0) & (inwards + outwards < 1.5)
            for share in (inwards, outwards):
                returns |= (share > 0.0) & (share < code.splat(code.lift(self.reaches[i], "double")))
            doubtful = (crosses & winds & ~a.equals(0.0)) | (~crosses & returns)
            doubts[0] = code.where(doubtful & plain, 1.0, doubts[0])
        for i in code.range(3 * count, self.width, unroll=2):
            fastest = code.max(code.abs(self.before[i]), code.abs(self.after[i]))
            doubts[0] = code.where(fastest * h > _MOST_RADIANS, 1.0, doubts[0])
        several = last[0] - first[0] > _TOGETHER
        between = code.min(code.max((first[0] + last[0]) * 0.5, 0.1), 0.9)
        shortest = h < code.abs(step.t) * 1e-13 + 1e-40
        clear = (doubts[0].equals(0.0) & ~several) | shortest
        return Clearance(clear, code.where(several, between, 0.4), triggered[0] > 0.0)
