"""What a one-step method is given, and what it must return."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from hepidemic.engine.codegen.ir import UNROLL, Buffer, Code, Index, Value
from hepidemic.engine.codegen.kernels import Kernels
from hepidemic.engine.system import System


class Frame:
    """The function being written, its kernels, and arrays of vectors from the caller's scratch memory."""

    def __init__(self, code: Code, system: System, kernels: Kernels, scratch: Buffer) -> None:
        self.code, self.system, self.kernel, self.scratch, self.used = code, system, kernels, scratch, 0

    def shared(self, size: int) -> Buffer:
        """An array that lasts from step to step, and whose single lanes can be read and written."""
        self.used += size
        return self.scratch.at(self.used - size)

    def private(self) -> Buffer:
        """A state's worth of temporary vectors. Short ones go on the stack, and from there into registers."""
        size = self.system.size
        return self.code.local(count=size) if size <= UNROLL else self.shared(size)


@dataclass(frozen=True)
class StepStart:
    """Where each lane stands: at (`t`, `y`), with a `wish` for the next step's length, which may not pass `stop`."""

    t: Value
    y: Buffer
    wish: Value
    stop: Value
    rtol: Value
    floor: Value  # errors are relative to each size plus this,
    deep_floor: Value  # or plus this, once a compartment has a low (see `troughs`)
    lows: Buffer

    def floor_of(self, compartment: Index) -> Value:
        return self.t.code.where(self.lows[compartment] > 0.0, self.deep_floor, self.floor)


@dataclass(frozen=True)
class Attempt:
    """A step of length `h` to the state `z`. The functions write their code where they are called."""

    h: Value
    lands: Value  # on the stop
    z: Buffer
    accurate: Value
    next_wish: Callable[[Value], Value]  # given the lanes whose step is accepted
    stability_limited: Callable[[], Value] | None = None  # the lanes that a stiff method would serve better
    triggered: Value | None = None  # the lanes in which an event may be due


class Method:
    """Writes one method's part of the loop."""

    interpolates = False  # if not, steps end on the output times

    def __init__(self, space: Frame) -> None:
        self.space, self.code, self.system = space, space.code, space.system

    @staticmethod
    def cost(system: System) -> float:
        """Roughly the operations in one step."""
        raise NotImplementedError

    def begin(self, fresh: Value, t: Value, y: Buffer) -> None:
        """Some lanes have just taken a new member."""

    def attempt(self, step: StepStart) -> Attempt:
        raise NotImplementedError

    def accept(self, accepted: Value) -> None:
        """The last attempt stands, in some lanes."""

    def read(self, attempt: Attempt, elapsed: Value, due: Value, out: Buffer) -> None:
        """Fill `out` with the entries that are reported, and restart the integrals from zero in the `due` lanes."""
        code, system = self.code, self.system
        for i in code.range(system.first_reported, system.size):
            out[i] = attempt.z[i]
        for i in code.range(system.first_integral, system.size):
            attempt.z[i] = code.where(due, 0.0, attempt.z[i])

    def relative_change(self, step: StepStart, z: Buffer) -> Value:
        """The largest over the compartments, in a step to `z`."""
        code, largest = self.code, self.code.variable(self.code.lift(0.0))
        for i in code.range(0, self.system.compartments):
            largest[0] = code.max(code.abs(z[i] - step.y[i]) / (code.abs(z[i]) + step.floor_of(i)), largest[0])
        return largest[0]

    def families(self, step: StepStart) -> Iterator[tuple[list[Index], Value, bool]]:
        """Loop over the compartments and integrals: its own and its slopes' entries, its floor, and if an integral."""
        system = self.system
        for first, count in ((0, system.compartments), (system.first_integral, system.integrals)):
            for i in self.code.range(first, first + count):
                # An integral feeds nothing, so its smallest values need not be followed as closely.
                floor = step.floor * 1e4 if first else step.floor_of(i)
                yield [i + block * count for block in range(1 + system.directions)], floor, bool(first)


def combine(weights: Sequence[float], arrays: Sequence[Buffer], index: Index) -> Value:
    """A weighted sum of one entry of several arrays."""
    terms = [array[index] * weight for weight, array in zip(weights, arrays, strict=False) if weight]
    return sum(terms[1:], terms[0])
