"""The Taylor series method, which takes long steps and reads the outputs from its polynomial.

Coefficients lie in blocks of equal width. Block k holds order k of the state, and order k - 1 of the
`kept` expressions, which are those that a product or a wave needs again at later orders.

The step's length is chosen from the last two coefficients (Jorba and Zou 2005), so none is wasted.
"""

import math
from dataclasses import dataclass

from hepidemic.engine.codegen.ir import DOUBLE, Buffer, Index, Value
from hepidemic.engine.methods.base import Attempt, Frame, Method, StepStart
from hepidemic.engine.system import System
from hepidemic.model.graph import Expr, needed, tangents

_FIXED = frozenset("p")


@dataclass(frozen=True)
class Recurrences:
    """The rules for a solution's Taylor coefficients, block by block.

    `first` gives block 1 from the state y and the time t. `later` gives block k + 1, for k from 1, and reads:

    - z, which begins at block 0, and y, which begins at block k;
    - s, which holds the sum over 0 < j < k of a_j b_(k-j) for each of the `pairs`, then the three `scalars`.
    """

    first: list[Expr]
    later: list[Expr]
    pairs: list[tuple[int, int]]  # where order 0 of each factor lies

    @property
    def width(self) -> int:
        return len(self.first)


def scalars(k: float) -> tuple[float, float, float]:
    return 1 / (k + 1), 1 / k, float(k == 1)


def _moves(node: Expr) -> bool:
    return not node.inputs <= _FIXED


def _pair(node: Expr) -> tuple[Expr, Expr] | None:
    """The two series that are multiplied. A ratio q = a / b comes from q b = a."""
    if node.op == "mul" and _moves(node.args[0]) and _moves(node.args[1]):
        return node.args[0], node.args[1]
    return (node, node.args[1]) if node.op == "div" and _moves(node.args[1]) else None


def _speed(wave: Expr) -> Expr:
    graph = wave.graph
    return tangents(wave.args, {graph.inputs("t", 1)[0]: graph.constant(1)})[0]


def count_products(system: System) -> int | None:
    """The products of two series in the rates, or None if the rates have no such recurrences.

    Other functions have them too, but a series cannot see a kink or a steep front that lies ahead of it.
    """
    if system.gaps:
        return None
    count = 0
    for node in filter(_moves, needed(system.rates)):
        if node.op in ("sin", "cos"):
            if "y" in node.inputs or _moves(_speed(node)):
                return None
        elif node.op not in ("input", "add", "sub", "neg", "mul", "div") and (node.op != "if" or _moves(node.args[0])):
            return None
        count += _pair(node) is not None
    return count


def recurrences(system: System) -> Recurrences:
    graph, nodes = system.graph, list(filter(_moves, needed(system.rates)))
    waves = {
        node: graph.apply("cos" if node.op == "sin" else "sin", *node.args)
        for node in nodes
        if node.op in ("sin", "cos")
    }
    waves |= {other: node for node, other in waves.items()}
    products = {node: pair for node in nodes if (pair := _pair(node))}
    state = graph.inputs("y", system.size)
    factors = dict.fromkeys([*(each for pair in products.values() for each in pair), *waves])
    kept = [node for node in factors if node.slot[0] != "y"]
    width = len(state) + len(kept)
    place = dict(zip([*state, *kept], [*range(len(state)), *range(width + len(state), 2 * width)], strict=True))

    lowest, current = graph.inputs("z", 2 * width), graph.inputs("y", width)
    *middles, per_next_order, per_order, time = graph.inputs("s", len(products) + 3)
    middle = dict(zip(products, middles, strict=True))
    order_k = {node: node for node in state} | {graph.inputs("t", 1)[0]: time}
    for node, other in waves.items():
        order_k[node] = (
            (_speed(node) if node.op == "sin" else -_speed(node)) * current[place[other] - width] * per_order
        )
    for node in nodes:
        if node in order_k:
            continue
        args = [order_k.get(arg, graph.zero) for arg in node.args]
        if node in products:
            a, b = (lowest[place[each]] for each in products[node])
            if node.op == "mul":
                order_k[node] = middle[node] + a * args[1] + args[0] * b
            else:
                order_k[node] = (args[0] - (middle[node] + a * args[1])) * graph.apply("div", 1, b)
        elif node.op == "mul":
            order_k[node] = node.args[0] * args[1] + args[0] * node.args[1]  # one of the two is zero
        elif node.op == "div":
            order_k[node] = args[0] * graph.apply("div", 1, node.args[1])
        else:
            order_k[node] = graph.apply(node.op, *(node.args[:1] + tuple(args[1:]) if node.op == "if" else args))
    later = [order_k.get(rate, graph.zero) * per_next_order for rate in system.rates] + [order_k[n] for n in kept]
    return Recurrences([*system.rates, *kept], later, [(place[a], place[b]) for a, b in products.values()])


ORDER = 14
_SAFETY = 0.9
_STIFF = 4.5  # |h x eigenvalue|. Accuracy holds it to about 2, and stability to 6.6.
_CALM = 0.1  # relative change in a step. A cycle can mimic a large eigenvalue, but it changes by more.
_WRITTEN_OUT = 2_500  # operations in a step; a longer one loops over the orders
_TOGETHER = 4  # products whose sums share a loop
_MOST_OPERATIONS = 20_000  # in the rates; deriving the recurrences of more takes longer than it saves


class Taylor(Method):
    """The method for rates made of sums, products and ratios."""

    interpolates = True

    def __init__(self, space: Frame) -> None:
        super().__init__(space)
        self.rules, small = recurrences(self.system), self.cost(self.system) <= _WRITTEN_OUT
        self.unroll, self.width = ORDER * small, self.rules.width
        self.first = space.kernel(["y", "t"], self.rules.first, inline=small)
        self.later = space.kernel(["z", "y", "s"], self.rules.later, inline=small)
        sizes = (self.width * (ORDER + 1), len(self.rules.pairs) + 3 + _TOGETHER)
        self.blocks, self.sums = (self.code.local(count=size) if small else space.shared(size) for size in sizes)
        self.z = space.private()

    @staticmethod
    def cost(system: System) -> float:
        products = count_products(system) if system.operations <= _MOST_OPERATIONS else None
        return math.inf if products is None else ORDER * (system.operations + 3 * system.size + products * ORDER / 2)

    def attempt(self, step: StepStart) -> Attempt:
        code, blocks, width = self.code, self.blocks, self.width
        for i in code.range(0, self.system.size):
            blocks[i] = step.y[i]
        self.first(step.y, code.variable(step.t), blocks.at(width))
        constants = [code.table(column) for column in zip(*map(scalars, range(1, ORDER)), strict=True)]
        for k in code.range(1, ORDER, self.unroll):
            self._convolve(k)
            for position, column in enumerate(constants, len(self.rules.pairs)):
                self.sums[position] = code.splat(code.lift(column[k - 1], DOUBLE))
            self.later(blocks, blocks.at(k * width), self.sums, blocks.at((k + 1) * width))

        before, last = self._norms(step)
        level = code.rough_log2(step.rtol)
        reach = code.min(
            (level - code.rough_log2(before)) * (1 / (ORDER - 1)), (level - code.rough_log2(last)) * (1 / ORDER)
        )
        longest, left = code.min(code.rough_exp2(reach + math.log2(_SAFETY)), step.wish), step.stop - step.t
        h = code.min(left, longest)
        for i in code.range(0, self.system.size):
            self.z[i] = self._polynomial(i, h)
        finite = before + last < math.inf
        return Attempt(
            h,
            longest >= left,
            self.z,
            finite,
            lambda accepted: code.where(finite, longest * 6.0, h * 0.01),
            lambda: (h * last * float(ORDER) > before * _STIFF) & (self.relative_change(step, self.z) < _CALM),
        )

    def _convolve(self, k: Index) -> None:
        """For each product, the terms of order k that hold neither factor's order k."""
        code, pairs, width = self.code, self.rules.pairs, self.width
        together = 1 if self.unroll else min(_TOGETHER, len(pairs) or 1)
        padded = pairs + pairs[:1] * (-len(pairs) % together)
        lefts, rights = (code.table([pair[side] for pair in padded]) for side in (0, 1))
        for group in code.range(0, len(padded) // together, len(pairs) if self.unroll else 2):
            places = [group * together + member for member in range(together)]
            factors = [(self.blocks.at(lefts[place]), self.blocks.at(rights[place] + k * width)) for place in places]
            totals = [code.variable(code.lift(-0.0)) for _ in places]
            # Where the orders are written out, the newest coefficients come last, so the sum need not wait for them.
            for j in sorted(range(1, k), key=lambda j: max(j, k - j)) if isinstance(k, int) else code.range(1, k):
                for total, (a, b) in zip(totals, factors, strict=True):
                    total[0] = total[0] + a[j * width] * b[j * -width]
            for place, total in zip(places, totals, strict=True):
                self.sums[place] = total[0]

    def _norms(self, step: StepStart) -> tuple[Value, Value]:
        """The size of the last two coefficients, each entry relative to its own value.

        An integral starts from zero, so it is also judged against its growth over a short step.
        """
        code, totals = self.code, [self.code.variable(self.code.lift(0.0)) for _ in range(2)]
        brief = code.min(step.wish, step.stop - step.t) * 0.02
        for (own, *slopes), floor, integral in self.families(step):
            size = code.abs(step.y[own]) + floor
            if integral:
                size += code.abs(self.blocks[own + self.width]) * brief
            for j in (own, *slopes):
                weight = 1 / (size if j is own else size + code.abs(step.y[j]))
                for total, k in zip(totals, (ORDER - 1, ORDER), strict=True):
                    total[0] = total[0] + code.abs(self.blocks[j + k * self.width]) * weight
        return totals[0][0], totals[1][0]

    def _polynomial(self, i: Index, elapsed: Value) -> Value:
        coefficients = self.blocks.at(i)
        value = coefficients[ORDER * self.width]
        for k in reversed(range(ORDER)):
            value = value * elapsed + coefficients[k * self.width]
        return value

    def read(self, attempt: Attempt, elapsed: Value, due: Value, out: Buffer) -> None:
        code, system = self.code, self.system
        for i in code.range(system.first_reported, system.first_integral):
            out[i] = self._polynomial(i, elapsed)
        for i in code.range(system.first_integral, system.size):
            out[i] = total = self._polynomial(i, elapsed)
            for memory in (self.blocks, self.z):
                memory[i] = code.where(due, memory[i] - total, memory[i])
