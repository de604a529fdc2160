"""What a one-step method is given, and what it must return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from hepidemic.engine.ir import UNROLL, Code, Index, Memory, Value
from hepidemic.engine.system import System


class Workspace:
    """Hands out arrays of vectors from the caller's scratch memory."""

    def __init__(self, code: Code, system: System, scratch: Memory) -> None:
        self.code, self.system, self.scratch, self.used = code, system, scratch, 0

    def shared(self, size: int) -> Memory:
        """An array whose single lanes can be read and written."""
        self.used += size
        return self.scratch.at(self.used - size)

    def private(self, extra: int = 0) -> Memory:
        """A state's worth of temporary vectors. Short ones go on the stack, and from there into registers."""
        size = self.system.size + extra
        return self.code.local(count=size) if size <= UNROLL else self.shared(size)


@dataclass(frozen=True)
class Step:
    """One attempted step of length `h` from (`t`, `y`), where the rates are `f`.

    The method fills `z` with the new state and `g` with the rates there.
    """

    space: Workspace
    t: Value
    h: Value
    y: Memory
    f: Memory
    z: Memory
    g: Memory
    constants: Memory

    def rates(self, state: Memory, fraction: float, out: Memory) -> None:
        """Evaluate the system a fraction of the way through the step."""
        code = self.space.code
        code.call("rates", [state, self.constants, code.variable(self.t + self.h * fraction), out])


@dataclass(frozen=True)
class Estimate:
    """`error(i)` writes the local error of entry i. `stability_limited()` writes a mask of stiff lanes."""

    error: Callable[[Index], Value]
    stability_limited: Callable[[], Value] | None = None


class Method(Protocol):
    """A module that implements one method."""

    ERROR_ORDER: int  # the power of h in the error estimate
    NEEDS_JACOBIAN: bool

    def attempt(self, step: Step) -> Estimate: ...


def combine(weights: Sequence[float], arrays: Sequence[Memory], index: Index) -> Value:
    """A weighted sum of one entry of several arrays."""
    terms = [array[index] * weight for weight, array in zip(weights, arrays, strict=False) if weight]
    return sum(terms[1:], terms[0])
