"""What a reader of a bifurcation diagram must be told, once all its branches are known."""

import itertools
from collections.abc import Iterator

import numpy as np

from hepidemic.analysis.branches import Branch, Survey
from hepidemic.errors import Notice, listing


def diagram_warnings(survey: Survey) -> Iterator[Notice]:
    if survey.unfinished:
        values = listing((f"{value:.6g}" for value in survey.unfinished), 4)
        message = (
            f"A branch could not be followed to its end from {values}. A rate may jump there, or the equilibria may "
            "not be isolated."
        )
        yield Notice("branch_unfinished", message)
    if not survey.branches:
        yield Notice("no_equilibria", "No equilibrium was found anywhere in the range.")
        return
    for branch in survey.branches:
        yield from _persistence(survey, branch)
    for end in survey.ends:
        why = {
            "empties": f"{listing(end.compartments)} fall{'s' * (len(end.compartments) == 1)} to zero",
            "unbounded": f"{listing(end.compartments)} grow{'s' * (len(end.compartments) == 1)} without limit",
            "lost": "it could not be followed further",
        }[end.reason]
        yield Notice(
            "branch_ends", f"A branch of equilibria ends at {survey.parameter} = {end.value:.5g}, where {why}."
        )
    for point in survey.points:
        if point.type == "transcritical" and not point.direction:
            why = (
                "the infection-free states form a family, and it only marks where an outbreak can begin"
                if survey.steady.neutral
                else "no branch of non-negative equilibria was found to leave it"
            )
            yield Notice(
                "no_direction",
                f"The point at {survey.parameter} = {point.value:.7g} is neither forward nor backward: {why}.",
            )
    if not survey.steady.neutral:
        yield from _instability(survey)


def _persistence(survey: Survey, branch: Branch) -> Iterator[Notice]:
    """A stretch ends at a bifurcation, which lies within a step of the last point computed on it."""
    holds = (branch.infected > 0) & np.array(branch.stable, bool) & (branch.r0 is not None and branch.r0 < 1 - 1e-9)
    if not holds.any():
        return
    inside, ends = np.flatnonzero(holds), []
    for side in (-1, 1):
        i = inside[(side * branch.values[inside]).argmax()]
        value, step = branch.values[i], np.ptp(branch.values[max(i - 2, 0) : i + 3])
        beyond = [point.value for point in survey.points if 0 <= side * (point.value - value) <= step]
        ends.append((min if side > 0 else max)(beyond, default=value))
    message = (
        f"R0 < 1 is not enough to end the infection: for {survey.parameter} from {ends[0]:.4g} to {ends[1]:.4g} a "
        "stable endemic equilibrium exists although R0 is below 1."
    )
    yield Notice("backward_bifurcation", message)


def _instability(survey: Survey) -> Iterator[Notice]:
    """Stability changes only at a point or an end, so one value between each two speaks for the stretch."""
    low, high = survey.sweep.low, survey.sweep.high
    cuts = sorted({low, high, *(point.value for point in survey.points), *(end.value for end in survey.ends)})

    def is_unstable(stretch: tuple[float, float]) -> bool:
        middle = sum(stretch) / 2
        return all(
            branch.stable[i] is False and branch.stable[i + 1] is False
            for branch in survey.branches
            for i in np.flatnonzero((branch.values[:-1] - middle) * (branch.values[1:] - middle) <= 0)
        )

    wide = [stretch for stretch in itertools.pairwise(cuts) if stretch[1] - stretch[0] > 1e-4 * abs(stretch[1])]
    for unstable, run in itertools.groupby(wide, is_unstable):
        if unstable:
            stretches = list(run)
            message = (
                f"For {survey.parameter} from {stretches[0][0]:.5g} to {stretches[-1][1]:.5g} no stable equilibrium "
                "was found, so the diagram does not show where solutions go. They may oscillate, collapse or grow."
            )
            yield Notice("no_stable_equilibrium", message)
