"""Gaps: expressions that change sign where a rate switches, bends or passes through a steep front.

A rate can be flat at both ends of a step and large in between, where error control never looks. Such a band or
pulse lies between zeros of these expressions, so the solver keeps them in view (see `crossings`).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from hepidemic.model.graph import STEPS, TESTS, Expr, needed, tangents

_MILD_POWER = 4


@dataclass(frozen=True)
class Gap:
    """A difference, `left` less `right`. An event may be due where a `trigger` changes sign."""

    left: Expr
    right: Expr
    trigger: bool = False

    @property
    def can_jump(self) -> bool:
        return any(node.op in STEPS and "y" in node.inputs for node in needed([self.left, self.right]))


def find_gaps(rates: Sequence[Expr], conditions: Sequence[Expr]) -> tuple[list[Gap], list[Expr]]:
    """The gaps of some rates and events' conditions, and the phases in radians of the waves that they hold.

    Jumps and corners that time alone decides are left out, because `switches` makes stops of them.
    """
    nodes = [node for node in needed([*rates, *conditions]) if _moves(node)]
    in_conditions, steep_sums = set(needed(conditions)), _steep_sums(nodes)
    gaps: dict[Gap, None] = {}
    for node in nodes:
        apply, one = node.graph.apply, node.graph.constant(1)
        if node.op in (*TESTS, "min", "max") and "y" in node.inputs:
            if not _is_truth(node.args[0]):
                gaps[Gap(node.args[0], node.args[1], node.op in TESTS and node in in_conditions)] = None
                gaps |= {Gap(each, node.graph.zero): None for each in factors(node.args[0] - node.args[1])[:-1]}
        elif (node.op == "abs" and "y" in node.inputs) or node.op == "atan":
            inner = node.args[0]
            gaps[Gap(inner.args[0], inner.args[1]) if inner.op == "sub" else Gap(inner, node.graph.zero)] = None
        elif node.op == "exp":  # a bell is 1/e high on its flanks
            gaps[Gap(node.args[0], -one)] = None
        elif node.op == "pow" and _moves(node.args[1]):
            gaps[Gap(_logarithm(node), -one)] = None
        elif node.op == "pow" and abs(node.args[1].value or math.inf) > _MILD_POWER:
            gaps[Gap(apply("abs", node.args[0]), apply("exp", -one / node.args[1]))] = None
        elif node in steep_sums:
            exponential = any(each.op == "exp" for term in node.args for each in (term, *term.args) if _moves(each))
            left, right = (_logarithm(term) if exponential else apply("abs", term) for term in node.args)
            gaps[Gap(left, right)] = None
    inside = needed([side for gap in gaps for side in (gap.left, gap.right)])
    waves = [*(node for node in inside if _moves(node)), *(node for node in nodes if "y" in node.inputs)]
    phases = [node.args[0] for node in waves if node.op in ("sin", "cos")]
    phases += [node.args[0] * 3.0 for node in inside if node.op == "floor" and "y" in node.inputs]
    return list(gaps), list(dict.fromkeys(phases))


def factors(product: Expr) -> list[Expr]:
    """The factors that move, where there are several, and then the whole. Their zeros are easier to find apart."""
    found, pending = [], [product]
    while pending:
        node = pending.pop()
        if node.op == "sub" and node.args[0].value == 0:
            pending.append(node.args[1])
        elif node.op in ("mul", "neg"):
            pending += filter(_moves, node.args)
        else:
            found.append(node)
    return [*found, product] if len(set(found)) > 1 else [product]


def speeds(expressions: Sequence[Expr], compartments: int) -> list[Expr]:
    """Rates of change along the solution, given the compartments' own as the inputs `v`."""
    graph = expressions[0].graph
    moves = dict(zip(graph.inputs("y", compartments), graph.inputs("v", compartments), strict=True))
    return tangents(expressions, moves | {graph.inputs("t", 1)[0]: graph.constant(1)})


def _moves(node: Expr) -> bool:
    return not node.inputs <= {"p"}


def _logarithm(node: Expr) -> Expr:
    """Of the magnitude, in a form that does not overflow."""
    if node.op == "exp":
        return node.args[0]
    if node.op == "pow":
        return node.args[1] * _logarithm(node.args[0])
    if node.op in ("mul", "div"):
        return node.graph.apply("add" if node.op == "mul" else "sub", *map(_logarithm, node.args))
    return node.graph.apply("log", node.graph.apply("abs", node))


def _is_truth(node: Expr) -> bool:
    """`a and b` is an `if` of comparisons, which changes only where they do."""
    if node.op == "if":
        return all(arg.value is not None or _is_truth(arg) for arg in node.args[1:])
    return node.op in TESTS


def _steep_sums(nodes: Sequence[Expr]) -> set[Expr]:
    """Sums such as K^n + x^n in a divisor, root or logarithm. The front is where the two terms are equal."""
    steep: set[Expr] = set()
    for node in nodes:
        product = node.op == "mul" and all(map(_moves, node.args))
        if product or node.op in ("exp", "pow", "abs") or not steep.isdisjoint(node.args):
            steep.add(node)
    operands = [node.args[node.op == "div"] for node in nodes if node.op in ("div", "pow", "sqrt", "log")]
    return {node for node in needed(operands) if node.op == "add" and node in steep and not all(map(_moves, node.args))}
