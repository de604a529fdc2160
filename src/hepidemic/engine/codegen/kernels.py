"""Expressions as LLVM functions: straight-line code, or tables when they are very long.

Values are worked out a level at a time. A weighted sum, such as a row of a contact matrix times the
sizes, is one entry however many terms it has.
"""

import itertools
import operator
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from hepidemic.engine.codegen.ir import Buffer, Code, Index, Value
from hepidemic.model.graph import Expr, needed

_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}
_INTRINSICS = {"abs": "fabs", "min": "minimum", "max": "maximum"}


def operation(code: Code, op: str, args: list[Value]) -> Value:
    a, b = args[0], args[-1]
    if op in _ARITHMETIC:
        return _ARITHMETIC[op](a, b)
    match op:
        case "neg":
            return -a
        case "lt" | "le":
            return code.where(a < b if op == "lt" else a <= b, 1.0, 0.0)
        case "eq" | "ne":
            return code.where(a.equals(b), float(op == "eq"), float(op == "ne"))
        case "if":
            return code.where(a.equals(0.0), b, args[1])
    return code.math(_INTRINSICS.get(op, op), *args)


_SUMS = ("add", "sub", "neg")
_AT_ONCE = 4  # terms of a sum, each with a running total of its own so that none waits for another


def write_tables(
    code: Code,
    arrays: Mapping[str, Buffer],
    outputs: Sequence[Expr],
    is_fixed: Callable[[Expr], bool],
    slot_of: Callable[[Expr], int],
) -> int:
    """Fill `arrays["out"]`, and return how many vectors of `arrays["work"]` that needs.

    An expression that `is_fixed` is read from `arrays["c"]`, at `slot_of` it.
    """
    plan = _Plan(outputs, is_fixed, slot_of)
    work, stages = arrays["work"], plan.stages()
    nodes = [node for _, members in stages for node in members]
    place = {node: position for position, node in enumerate(nodes)}
    fields: list[list[int]] = []  # for each value, three numbers whose meaning depends on its kind
    terms: list[int] = []
    for node in nodes:
        if node in plan.sums:
            first = len(terms)
            terms += [each for slot, operand in plan.sums[node] for each in (slot, place[operand])]
            fields.append([first, len(terms), 0])
        elif plan.level[node]:
            fields.append([*(place[arg] for arg in node.args), 0, 0][:3])
        else:
            fields.append([slot_of(node) if is_fixed(node) else node.slot[1], 0, 0])

    kinds = list(dict.fromkeys(kind for kind, _ in stages))
    kind_of = code.table([kinds.index(kind) for kind, _ in stages])
    edges = code.table([0, *itertools.accumulate(len(members) for _, members in stages)])
    columns, term = [code.table(column) for column in zip(*fields, strict=True)], code.table(terms)
    numbers = code.table([node.value or 0.0 for node in nodes[: len(dict(stages).get("number", ()))]])

    def weighted_sum(i: Index) -> None:
        totals, stop = [code.variable(code.lift(0.0)) for _ in range(_AT_ONCE)], columns[1][i]
        j = code.variable(code.whole(columns[0][i]))
        for width in (_AT_ONCE, 1):
            with code.loop(lambda width=width: j[0] + 2 * width <= stop):  # type: ignore[misc]
                for total in totals[:width]:
                    total[0] = total[0] + arrays["c"][term[j[0]]] * work[term[j[0] + 1]]
                    j[0] = j[0] + 2
        work[i] = sum((total[0] for total in totals[1:]), totals[0][0])

    for stage in code.range(0, len(stages), unroll=0):
        for position, kind in enumerate(kinds):
            with code.when(code.whole(kind_of[stage]).equals(position)):
                for i in code.range(edges[stage], edges[stage + 1]):
                    if kind == "sum":
                        weighted_sum(i)
                    elif kind == "number":
                        work[i] = code.splat(code.lift(numbers[i], "double"))
                    elif kind in arrays:
                        work[i] = arrays[kind][columns[0][i]]
                    else:
                        count = len(next(members for each, members in stages if each == kind)[0].args)
                        work[i] = operation(code, kind, [work[column[i]] for column in columns[:count]])
    sources = code.table([place[output] for output in outputs])
    for i in code.range(0, len(outputs), unroll=0):
        arrays["out"][i] = work[sources[i]]
    return len(nodes)


class _Plan:
    """Which values are kept, the terms of those that are weighted sums, and the level of each."""

    def __init__(self, outputs: Sequence[Expr], is_fixed: Callable[[Expr], bool], slot_of: Callable[[Expr], int]):
        self.is_fixed, self.slot_of = is_fixed, slot_of
        self.uses = Counter(arg for node in needed(outputs) for arg in node.args)
        self.uses.update(outputs)
        self.sums: dict[Expr, list[tuple[int, Expr]]] = {}
        operands: dict[Expr, Sequence[Expr]] = {}
        pending = list(outputs)
        while pending:
            if (node := pending.pop()) not in operands:
                if node.op in _SUMS and "y" in node.inputs:
                    self.sums[node] = self._terms(node)
                    operands[node] = [operand for _, operand in self.sums[node]]
                else:
                    operands[node] = () if is_fixed(node) else node.args
                pending += operands[node]
        self.level: dict[Expr, int] = {}
        for node in sorted(operands, key=lambda node: node.order):
            self.level[node] = 1 + max((self.level[operand] for operand in operands[node]), default=-1)

    def _terms(self, whole: Expr) -> list[tuple[int, Expr]]:
        """A sum as pairs of a weight's slot and what it multiplies."""
        found, pending = [], [(whole, 1.0)]
        while pending:
            node, sign = pending.pop()
            if node.op in _SUMS and (node is whole or (self.uses[node] == 1 and not self.is_fixed(node))):
                pending += [(arg, sign) for arg in node.args[:-1]]
                pending.append((node.args[-1], sign if node.op == "add" else -sign))
                continue
            weight = None
            if node.op == "mul" and not self.is_fixed(node):
                a, b = node.args
                weight, node = (a, b) if a.inputs <= {"p"} else (b, a) if b.inputs <= {"p"} else (None, node)
            weight = node.graph.constant(sign) if weight is None else weight if sign > 0 else -weight
            found.append((self.slot_of(weight), node))
        return found

    def stages(self) -> list[tuple[str, list[Expr]]]:
        """Runs of values of one level and kind. A kind is an operation, "sum", "number" or an array's name."""
        grouped: dict[tuple[int, bool, str], list[Expr]] = {}
        for node, level in self.level.items():
            if level:
                kind = "sum" if node in self.sums else node.op
            else:
                kind = "c" if self.is_fixed(node) else node.slot[0] or "number"
            grouped.setdefault((level, kind != "number", kind), []).append(node)
        return [(kind, members) for (*_, kind), members in sorted(grouped.items(), key=lambda item: item[0])]


Kernel = Callable[..., None]
"""Writes a call. It takes an array for each input, and then the array of outputs."""

_INLINE = 150  # operations; a longer function is called, because its copies would compile slowly
_STRAIGHT = 8_000  # operations; LLVM needs about a second for this many


class Kernels:
    """The functions that one loop calls. What depends on parameters alone is worked out once, by `prepare`."""

    def __init__(self, caller: Code, constants: Buffer, work: Buffer) -> None:
        self.caller, self.constants, self.work = caller, constants, work
        self.slots: dict[Expr, int] = {}
        self.functions: list[str] = []
        self.work_size = 0

    def __call__(self, inputs: Sequence[str], outputs: Sequence[Expr], *, inline: bool = False) -> Kernel:
        name = f"kernel{len(self.functions)}"
        self._define(name, [*inputs, "c"], outputs, lambda node: node.inputs == {"p"}, inline)
        return lambda *arrays: self.caller.call(name, [*arrays[:-1], self.constants, arrays[-1], self.work])

    def prepare(self, parameters: Buffer) -> None:
        """Write a call that fills the constants."""
        self.caller.call("prepare", [parameters, self.constants, self.work])

    def finish(self) -> list[str]:
        """The text of every function."""
        self._define("prepare", ["p"], list(self.slots), lambda node: False, inline=False)
        return self.functions

    def _slot(self, node: Expr) -> int:
        return self.slots.setdefault(node, len(self.slots))

    def _define(
        self, name: str, inputs: Sequence[str], outputs: Sequence[Expr], is_fixed: Callable[[Expr], bool], inline: bool
    ) -> None:
        code = Code(name, self.caller.lanes)
        arrays = {each: code.argument(each) for each in (*inputs, "out", "work")}
        steps = [node for node in needed(outputs) if node.args and not is_fixed(node)]
        if max(len(steps), len(outputs)) > _STRAIGHT:
            self.work_size = max(self.work_size, write_tables(code, arrays, outputs, is_fixed, self._slot))
        else:
            self._straight(code, arrays, steps, outputs, is_fixed)
        inlined = inline and len(steps) <= _INLINE
        self.functions.append(code.text("internal", "alwaysinline" if inlined else "noinline"))

    def _straight(
        self,
        code: Code,
        arrays: Mapping[str, Buffer],
        steps: Sequence[Expr],
        outputs: Sequence[Expr],
        is_fixed: Callable[[Expr], bool],
    ) -> None:
        """Inputs are loaded at first use and outputs stored at once, to keep few values alive."""
        values: dict[Expr, Value] = {}
        wanted: dict[Expr, list[int]] = {}
        for position, output in enumerate(outputs):
            wanted.setdefault(output, []).append(position)

        def use(node: Expr) -> Value:
            if node not in values:
                array, position = ("c", self._slot(node)) if is_fixed(node) else node.slot
                values[node] = arrays[array][position] if node.value is None else code.lift(node.value)
            return values[node]

        for node in steps:
            values[node] = operation(code, node.op, [use(arg) for arg in node.args])
            for position in wanted.pop(node, ()):
                arrays["out"][position] = values[node]
        for node, positions in wanted.items():
            for position in positions:
                arrays["out"][position] = use(node)
