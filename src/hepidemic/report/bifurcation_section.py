"""A bifurcation diagram and its points."""

import itertools

import numpy as np

from hepidemic.analysis import Bifurcation
from hepidemic.report import charts
from hepidemic.report.charts import BLUE, ORANGE, Plot, quantity
from hepidemic.report.document import Block, Cell, Figure, Section, Table
from hepidemic.report.numbers import short

_NAMES = {"transcritical": "transcritical", "fold": "fold", "hopf": "Hopf"}


def summary(result: Bifurcation) -> str:
    span = f"As {result.parameter} runs from {short(result.between[0], 6)} to {short(result.between[1], 6)}"
    points = [
        f"a {f'{p.direction} ' if p.direction else ''}{_NAMES[p.type]} point at {short(p.value, 7)}"
        for p in result.points
    ]
    return f"{span}, there is {'; '.join(points) or 'no bifurcation'}."


def bifurcation_section(result: Bifurcation) -> Section:
    name, model = result.parameter, result.model
    shown = model.infected or tuple(model.compartments)[:1]
    title = f"{'share' if result.basis == 'proportions' else 'number'} infected" if model.infected else shown[0]
    plot = Plot(quantity(name, log=result.log, nice=False), quantity(f"{title} at equilibrium", zero=True), height=300)
    rows: list[list[Cell]] = []
    for number, branch in enumerate(result.branches, 1):
        height = np.sum([branch.states[compartment] for compartment in shown], axis=0)
        for stable, run in itertools.groupby(range(len(height)), branch.stable.__getitem__):
            steps = list(run)
            part = slice(steps[0], steps[-1] + 2)
            if stable is not None or len(steps) > 2:
                style = (BLUE, "stable") if stable else (ORANGE, "not stable (dashed)")
                plot.line(branch.values[part], height[part], *style, strokeDash=[1, 0] if stable else [6, 4])
        table = np.column_stack([branch.values, *branch.states.values()]).tolist()
        rows += [[number, stable, *row] for stable, row in zip(branch.stable, table, strict=True)]
    blocks: list[Block] = [summary(result)]
    if result.points:
        x, y = [p.value for p in result.points], [sum(p.state[each] for each in shown) for p in result.points]
        plot.points(x, y, size=60, opacity=1).labels(x, y, [_NAMES[p.type] for p in result.points])
    if result.branches:
        blocks.append(Figure(f"bifurcation-{name}", f"The equilibria as {name} changes.", charts.finish(plot.spec())))
    points: list[list[Cell]] = [
        [_NAMES[p.type], p.value, p.r0, p.direction or "", p.angular_frequency or ""] for p in result.points
    ]
    blocks += [
        Table(
            f"bifurcations-{name}",
            "Bifurcation points.",
            ["Type", name, "R0", "Direction", "Angular frequency"],
            points,
            digits=8,
        ),
        Table(f"branches-{name}", "", ["Branch", "Stable", name, *model.compartments], rows, shown=False),
    ]
    return Section(f"Bifurcations in {name}", blocks)
