"""The compiled loop that carries many members across one segment of time.

Each lane holds one member, with its own time and step size, and takes the next member when it
finishes. Lanes never exchange anything, so a member's result does not depend on its neighbours.
After a quota of steps the loop returns, leaving all that it needs to go on in its scratch memory.
"""

import ctypes
import itertools
import math
from dataclasses import dataclass
from enum import IntEnum

from hepidemic.engine.codegen.ir import DOUBLE, INTEGER, Buffer, Code, Index, Value, module
from hepidemic.engine.codegen.kernels import Kernels
from hepidemic.engine.methods.base import Attempt, Frame, Method, StepStart
from hepidemic.engine.methods.rodas5 import Rodas5
from hepidemic.engine.system import System
from hepidemic.engine.troughs import FAINT, LOWEST, REGROWTH


class Status(IntEnum):
    """Why the loop stopped for a member."""

    RUNNING = 0
    DONE = 1
    STIFF = 2  # another method would be much quicker
    EXHAUSTED = 3  # the budget of steps between two outputs is spent
    STALLED = 4  # the step is too short to move the clock
    NEGATIVE = 5  # however short the step, a compartment ends below zero
    TRIGGERED = 6  # an event may be due within the last step


class Record(IntEnum):
    """The columns of a member's record, which the loop reads when it starts and writes when it stops."""

    TIME = 0
    END = 1
    STEP = 2
    FLOOR = 3  # errors are relative to each size plus this
    ROW = 4  # the next output time
    STATUS = 5
    STEPS = 6  # since the last output
    DEEP_FLOOR = 7  # in place of FLOOR, for a compartment that has a low
    PERSON = 8  # the size of one
    SUNK = 9  # 1 once any compartment has a low, and 2 once one has a trough or is lost (see `troughs`)


ARRAYS = ("members", "times", "records", "parameters", "states", "out", "depths", "scratch", "constants", "work")
_COUNTS = ("count", "rows", "quota", "taken", "finished")
_REALS = ("rtol", "budget")
_RESOLUTION = 4 * 2.0**-52


class LoopArguments(ctypes.Structure):
    """The one argument of `advance`. `taken` is zero before the first call, and again after the last."""

    _fields_ = (
        *((name, ctypes.c_int64) for name in (*ARRAYS, *_COUNTS)),
        *((name, ctypes.c_double) for name in _REALS),
    )


@dataclass(frozen=True)
class LoopText:
    """The loop as LLVM text."""

    text: str
    vectors: tuple[int, int, int]  # the sizes of scratch, constants and work


def write_loop(system: System, method: type[Method], lanes: int) -> LoopText:
    loop, entry = _Loop(system, method, lanes), Code("advance", lanes)
    text, job = loop.text(), entry.argument("job", "ptr")
    entry.call("carry", [job, *(Buffer(job[i], DOUBLE) for i in range(len(ARRAYS)))])
    kernels = loop.space.kernel
    return LoopText(
        module(*kernels.finish(), text, entry.text()), (loop.space.used, len(kernels.slots), kernels.work_size)
    )


class _Loop:
    def __init__(self, system: System, method: type[Method], lanes: int) -> None:
        self.system, self.code = system, Code("carry", lanes)
        code = self.code
        job, self.members = code.argument("job", INTEGER), code.argument("members", INTEGER)
        self.times, self.records, self.parameters, self.states, self.out, self.depths = (
            code.argument(name, DOUBLE) for name in ARRAYS[1:7]
        )
        scratch, constants, work = map(code.argument, ARRAYS[7:])
        count, rows, self.quota, self.taken, self.finished = (job.at(len(ARRAYS) + i) for i in range(len(_COUNTS)))
        self.count, self.rows = count[0], rows[0]
        self.rtol, self.budget = (code.splat(job.at(len(ARRAYS + _COUNTS), DOUBLE)[i]) for i in range(len(_REALS)))
        self.space = space = Frame(code, system, Kernels(code, constants, work), scratch)
        self.record, self.p, self.y = map(space.shared, (len(Record), system.parameters, system.size))
        self.lows = space.shared(2 * system.compartments)
        self.troughs = self.lows.at(system.compartments)
        self.member = space.shared(1).at(0, INTEGER)
        self.next_output, self.busy, self.fresh, self.stiffness, self.small = (space.shared(1) for _ in range(5))
        self.method = method(space)

    def text(self) -> str:
        code, quota = self.code, self.code.variable(self.quota[0])
        with code.when(self.taken[0].equals(0)):
            self.finished[0] = 0
            for lane in code.range(0, code.lanes, unroll=0):
                self._take(lane)
        with code.loop(lambda: (self.finished[0] < self.count) & (quota[0] > 0)):
            quota[0] = quota[0] - 1
            self._begin_fresh_lanes()
            self._step()
            for lane in code.lanes_where((self.busy[0] > 0.0) & (self.record[Record.STATUS] > 0.0)):
                self._release(lane)
                self._take(lane)
        self.taken[0] = code.where(self.finished[0] < self.count, self.taken[0], 0)
        return code.text("internal")

    def _take(self, lane: Index) -> None:
        """Load the next member. When none is left the lane idles on the last one, and writes nothing."""
        code, position = self.code, self.taken[0]
        real = position < self.count
        self.taken[0] = position + 1
        self.member[lane] = member = self.members[code.where(real, position, self.count - 1)]
        record, depths = self.records.at(member * len(Record)), 2 * self.system.compartments
        with code.when(self.record.lanes(Record.SUNK)[lane] + record[Record.SUNK] > 0.0):  # or else both are all zeros
            for i in code.range(0, depths, unroll=0):
                self.lows.lanes(i)[lane] = self.depths[member * depths + i]
        for row, vectors, size in self._rows(member):
            for i in code.range(0, size):
                vectors.lanes(i)[lane] = row[i]
        self.small.lanes()[lane] = record[Record.SUNK]
        self.next_output.lanes()[lane] = self.times[self.record.lanes(Record.ROW)[lane].cast("fptosi", INTEGER)]
        self.busy.lanes()[lane] = self.fresh.lanes()[lane] = real.cast("uitofp", DOUBLE)

    def _release(self, lane: Index) -> None:
        code, member, depths = self.code, self.member[lane], 2 * self.system.compartments
        for row, vectors, size in self._rows(member)[:2]:
            for i in code.range(0, size):
                row[i] = vectors.lanes(i)[lane]
        with code.when(self.record.lanes(Record.SUNK)[lane] > 0.0):
            for i in code.range(0, depths, unroll=0):
                self.depths[member * depths + i] = self.lows.lanes(i)[lane]
        self.finished[0] = self.finished[0] + 1

    def _rows(self, member: Value) -> list[tuple[Buffer, Buffer, int]]:
        """A member's row of each table, the vectors that hold it in a lane, and its length."""
        size, parameters = self.system.size, self.system.parameters
        return [
            (self.records.at(member * len(Record)), self.record, len(Record)),
            (self.states.at(member * size), self.y, size),
            (self.parameters.at(member * parameters), self.p, parameters),
        ]

    def _begin_fresh_lanes(self) -> None:
        code, fresh = self.code, self.fresh[0] > 0.0
        with code.when(code.any(fresh)):
            self.space.kernel.prepare(self.p)
            self.method.begin(fresh, self.record[Record.TIME], self.y)
            for memory in (self.stiffness, self.fresh):
                memory[0] = code.where(fresh, 0.0, memory[0])

    def _step(self) -> None:
        code, record, method = self.code, self.record, self.method
        t, end, wish, row, due_at = (
            *(record[f] for f in (Record.TIME, Record.END, Record.STEP, Record.ROW)),
            self.next_output[0],
        )
        stop = end if method.interpolates else code.min(due_at, end)
        floors = record[Record.FLOOR], record[Record.DEEP_FLOOR]
        attempt = method.attempt(StepStart(t, self.y, wish, stop, self.rtol, *floors, self.lows))
        h, reached = attempt.h, code.where(attempt.lands, stop, t + attempt.h)

        sound = code.variable(attempt.accurate & self._not_negative(attempt.z))
        self._report(attempt, t, reached, sound)
        accepted, reported = sound[0], sound[0] & (due_at <= reached)
        negative = attempt.accurate & ~accepted
        if method.interpolates:
            record[Record.ROW] = code.where(accepted, record[Record.ROW], row)
            self.next_output[0] = code.where(accepted, self.next_output[0], due_at)
        proposal = code.where(negative, h * 0.3, attempt.next_wish(accepted))
        keep = accepted & attempt.lands & (proposal > h)
        record[Record.STEP] = wish = code.where(keep, code.max(proposal, wish), proposal)
        record[Record.TIME] = now = code.where(accepted, reached, t)
        record[Record.STEPS] = steps = code.where(
            reported | (accepted & attempt.lands), 0.0, record[Record.STEPS] + 1.0
        )

        status = code.where(steps > self.budget, float(Status.EXHAUSTED), self._stiff(attempt, steps, now))
        status = code.where(wish > code.abs(now) * _RESOLUTION + 1e-200, status, float(Status.STALLED))
        status = code.where(negative & (h < code.abs(now) * 1e-10 + 1e-100), float(Status.NEGATIVE), status)
        if attempt.triggered:
            status = code.where(accepted & attempt.triggered, float(Status.TRIGGERED), status)
        record[Record.STATUS] = code.where(now >= end, float(Status.DONE), status)
        self._note_troughs(attempt.z, accepted)
        for i in code.range(0, self.system.size):
            self.y[i] = code.where(accepted, attempt.z[i], self.y[i])
        method.accept(accepted)

    def _note_troughs(self, z: Buffer, accepted: Value) -> None:
        """Only steps that begin or end with less than one person somewhere need a look."""
        code, count, person = self.code, self.system.compartments, self.record[Record.PERSON]
        smallest = code.variable(code.lift(math.inf))
        for i in code.range(0, count):
            smallest[0] = code.min(code.abs(z[i]), smallest[0])
        with code.when(code.any(accepted & ((smallest[0] < person) | (self.small[0] > 0.0)))):
            self.small[0] = code.where(accepted, code.where(smallest[0] < person, 1.0, 0.0), self.small[0])
            for i in code.range(0, count):
                before, after = code.abs(self.y[i]), code.abs(z[i])
                with code.when(code.any(code.min(before, after) < person)):
                    self._note_trough(i, before, after, accepted)

    def _note_trough(self, i: Index, before: Value, after: Value, accepted: Value) -> None:
        code, record, low, trough = self.code, self.record, self.lows[i], self.troughs[i]
        person, resolved = record[Record.PERSON], before > record[Record.FLOOR] * self.rtol * 100.0
        sinks = accepted & (after < before) & (after < person) & ((after < low) | (low.equals(0.0) & resolved))
        self.lows[i] = code.where(sinks, code.max(after, LOWEST), low)
        regrown = accepted & (after > code.min(low * REGROWTH, person)) & (low > 0.0) & (low < person)
        deeper = regrown & (trough.equals(0.0) | (low < trough))
        self.troughs[i] = code.where(deeper, low, trough)
        lost = sinks & (after < record[Record.DEEP_FLOOR] * self.rtol * FAINT)
        record[Record.SUNK] = code.max(code.where(deeper | lost, 2.0, code.where(sinks, 1.0, 0.0)), record[Record.SUNK])

    def _unsigned(self) -> list[tuple[int, int]]:
        """The runs of compartments that cannot be negative."""
        groups = itertools.groupby(range(self.system.compartments), self.system.signed.__getitem__)
        return [(run[0], run[-1] + 1) for run in (list(group) for signed, group in groups if not signed)]

    def _not_negative(self, state: Buffer) -> Value:
        code, lowest = self.code, self.code.variable(self.code.lift(0.0))
        for run in self._unsigned():
            for i in code.range(*run):
                lowest[0] = code.min(state[i], lowest[0])
        return lowest[0] >= self.rtol * self.record[Record.FLOOR] * -10.0

    def _report(self, attempt: Attempt, t: Value, reached: Value, sound: Buffer) -> None:
        """Write the outputs that a step reaches. One that is below zero makes the step unsound."""
        code, system, values = self.code, self.system, self.space.shared(self.system.size)

        def due() -> Value:
            return sound[0] & (self.busy[0] > 0.0) & (self.next_output[0] <= reached)

        with code.loop(lambda: code.any(due())):
            lanes = due()
            self.method.read(attempt, self.next_output[0] - t, lanes, values)
            if not system.first_reported:
                sound[0] = sound[0] & (self._not_negative(values) | ~lanes)
                for run in self._unsigned():
                    for i in code.range(*run):
                        values[i] = code.max(values[i], 0.0)  # undershoot within the tolerance
            rows = self.record.lanes(Record.ROW)
            for lane in code.lanes_where(lanes):
                row, width = rows[lane].cast("fptosi", INTEGER), system.size - system.first_reported
                out = self.out.at((self.member[lane] * self.rows + row) * width)
                for i in code.range(0, width):
                    out[i] = values.lanes(i + system.first_reported)[lane]
                self.next_output.lanes()[lane] = self.times[row + 1]
            self.record[Record.ROW] = code.where(lanes, self.record[Record.ROW] + 1.0, self.record[Record.ROW])

    def _stiff(self, attempt: Attempt, steps: Value, now: Value) -> Value:
        """STIFF where stability has long held the step back, and a change of method would repay its cost."""
        code, status = self.code, self.code.variable(self.code.lift(float(Status.RUNNING)))
        if attempt.stability_limited:
            dearer = Rodas5.cost(self.system) / self.method.cost(self.system)
            remaining = code.splat(self.times[self.rows - 1]) - now
            slow = (steps > math.ceil(6 * dearer)) & (remaining > attempt.h * (300 * dearer))
            with code.when(code.any(slow)):
                count = self.stiffness[0]
                votes = code.where(attempt.stability_limited(), 1.0, -1.0)
                self.stiffness[0] = count = code.where(slow, code.max(count + votes, 0.0), count)
                status[0] = code.where(count > 15.0, float(Status.STIFF), status[0])
        return status[0]
