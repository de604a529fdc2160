"""A model's compiled loop: choosing its method, keeping it in the cache, and calling it."""

import ctypes
import json
from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np

from hepidemic import memory
from hepidemic.arrays import Array
from hepidemic.engine.codegen import machine
from hepidemic.engine.loop import LoopArguments, write_loop
from hepidemic.engine.methods.base import Method
from hepidemic.engine.methods.rodas5 import Rodas5
from hepidemic.engine.methods.taylor import Taylor
from hepidemic.engine.methods.tsit5 import Tsit5
from hepidemic.engine.system import Shape, System, build_system
from hepidemic.files import cache
from hepidemic.model import Model
from hepidemic.model.lowering import derived
from hepidemic.model.printing import to_text
from hepidemic.progress import checkpoint, interruptibly

_OPERATIONS_A_CALL = 5e7  # a few hundredths of a second
_WIDEST_STIFF = 150  # compartments; beyond this a matrix for every lane would not stay in the processor's cache


@dataclass(frozen=True)
class LoopSize:
    """A compiled loop's lanes, its vectors of memory, and the operations in one step."""

    lanes: int
    vectors: tuple[int, int, int]
    cost: float


@dataclass(frozen=True)
class Stepper:
    """A compiled loop, ready to call."""

    function: Callable[..., None]
    size: LoopSize

    def bind(self, members: Array, times: Array, rtol: float, budget: int, *tables: Array) -> Callable[[], None]:
        """A call that advances some members in place.

        `tables` are the records, the parameters, the states, the outputs [member, time, entry], and the lows with the
        troughs. `times` ends with infinity. An integral restarts from zero at each output.
        """
        size, function = self.size, self.function
        sizes = [count * size.lanes for count in size.vectors]
        memory.require(8 * sum(sizes), "The solver", "Use fewer compartments.")
        scratch = np.zeros(sum(sizes) + 8)
        arrays = (members, times, *tables, scratch)
        *addresses, start = (array.__array_interface__["data"][0] for array in arrays)
        start += -start % 64
        addresses += [start, start + 8 * sizes[0], start + 8 * (sizes[0] + sizes[1])]
        quota = int(_OPERATIONS_A_CALL // size.cost)
        job = LoopArguments(*addresses, len(members), len(times) - 1, quota or 1, 0, 0, rtol, budget)
        pointer = ctypes.byref(job)
        step = function if quota else lambda pointer: interruptibly(lambda: (function(pointer), arrays))

        def advance(_alive: object = arrays) -> None:
            job.taken = 0
            step(pointer)
            while job.taken:
                checkpoint()
                step(pointer)

        return advance


def stepper_for(model: Model, shape: Shape, stiff: bool, lanes: int) -> Stepper:
    return derived(model, _load, shape, stiff, 1 if stiff and len(model.compartments) > _WIDEST_STIFF else lanes)


def _load(model: Model, shape: Shape, stiff: bool, lanes: int) -> Stepper:
    """The cache is keyed by the model's structure, so that a hit needs no symbolic work."""
    integrals = [to_text(formula) for formula in shape.integrals]
    key = cache.key_of(
        model.structure, integrals, shape.moving, shape.directions, shape.states, stiff, lanes, machine.identity()
    )
    if stored := cache.fetch("code", key):
        text, _, code = stored.partition(b"\n")
        size = LoopSize(**json.loads(text))
    else:
        system = build_system(model, shape)
        code, size = compiled(system, Rodas5 if stiff else explicit_method(system), lanes, machine.host())
        cache.store("code", key, json.dumps(asdict(size)).encode() + b"\n" + code)
    return Stepper(machine.load(code, "advance"), size)


def explicit_method(system: System) -> type[Method]:
    """A Taylor step goes about three times as far as a Runge-Kutta step."""
    return Taylor if Taylor.cost(system) < 3 * Tsit5.cost(system) else Tsit5


def compiled(system: System, method: type[Method], lanes: int, processor: machine.Processor) -> tuple[bytes, LoopSize]:
    source = write_loop(system, method, lanes)
    code = interruptibly(lambda: machine.object_code(source.text, processor))
    return code, LoopSize(lanes, source.vectors, method.cost(system))
