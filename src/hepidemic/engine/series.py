"""The recurrences that give a solution's Taylor coefficients, for rates made of sums, products and ratios.

Coefficients lie in blocks of equal width. Block k holds order k of the state, and order k - 1 of the
`kept` expressions, which are those that a product or a wave needs again at later orders.
"""

from dataclasses import dataclass

from hepidemic.engine.system import System
from hepidemic.model.graph import Expr, needed, tangents

_FIXED = frozenset("p")


@dataclass(frozen=True)
class Series:
    """`first` gives block 1 from the state y and the time t. `later` gives block k + 1, for k from 1, and reads:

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


def series(system: System) -> Series:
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
    return Series([*system.rates, *kept], later, [(place[a], place[b]) for a, b in products.values()])
