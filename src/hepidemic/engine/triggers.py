"""A model's events as programs: when each fires, and what it sets."""

from dataclasses import dataclass

import numpy as np

from hepidemic.arrays import Array
from hepidemic.model import Model
from hepidemic.model.graph import TESTS, Expr, Program, needed, substitute
from hepidemic.model.lowering import Lowered


@dataclass(frozen=True)
class Triggers:
    """Each comparison in a condition has a gap, its left side less its right.

    The conditions are functions of the gaps' signs. So `t == 5` can hold at the instant when its sign
    passes through zero, whatever the rounding.
    """

    gaps: Program
    on_state: Array  # the gaps that only a solution can give
    state_gaps: Program  # those gaps
    derivatives: Program
    conditions: Program  # of the signs `s`
    priorities: Program
    columns: list[list[int]]  # for each event, the compartments that it sets
    values: list[Program]


def triggers(model: Model) -> Triggers:
    """For a model whose events set compartments alone."""
    lowered, names = Lowered(model), list(model.compartments)
    graph = lowered.graph
    conditions = [lowered.condition(event.when) for event in model.events]
    logical: set[Expr] = set()
    for node in needed(conditions):
        if node.op in TESTS or node.value is not None or (node.op == "if" and logical.issuperset(node.args[1:])):
            logical.add(node)
    comparisons = [node for node in needed(conditions) if node.op in TESTS and not logical.issuperset(node.args)]
    tests = [node for node in needed(conditions, comparisons) if node in comparisons]
    by_sign = {test: graph.apply(test.op, s, 0) for test, s in zip(tests, graph.inputs("s", len(tests)), strict=True)}
    gaps = [test.args[0] - test.args[1] for test in tests]
    return Triggers(
        gaps=Program(gaps),
        on_state=np.array(["y" in gap.inputs for gap in gaps], bool),
        state_gaps=Program([gap for gap in gaps if "y" in gap.inputs]),
        derivatives=Program(lowered.derivatives()),
        conditions=Program(substitute(conditions, by_sign)),
        priorities=Program([lowered(event.priority) for event in model.events]),
        columns=[[names.index(name) for name in event.sets] for event in model.events],
        values=[Program([lowered(formula) for formula in event.sets.values()]) for event in model.events],
    )
