"""`bifurcate`: every branch of equilibria over a parameter's range, and the points where their nature changes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from hepidemic.analysis.branches import Branch, End, Point, Survey
from hepidemic.analysis.choices import r0_warnings, simplifications
from hepidemic.analysis.continuation import Sweep
from hepidemic.analysis.diagram_warnings import diagram_warnings
from hepidemic.analysis.periodic import depends_on_time
from hepidemic.analysis.reproducer import Reproducer, prepared
from hepidemic.analysis.steady import Steady
from hepidemic.arrays import plain
from hepidemic.engine.holding import after_events
from hepidemic.errors import ComputationError, InputError, Notice
from hepidemic.model import Model
from hepidemic.progress import stage

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Bifurcation:
    model: Model
    parameter: str
    between: tuple[float, float]
    log: bool
    basis: str
    points: list[Point]
    branches: list[Branch]
    warnings: tuple[Notice, ...]
    ends: list[End] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Bifurcation in {self.parameter}: {len(self.branches)} branches, {len(self.points)} points>"

    def to_dict(self) -> dict[str, Any]:
        """What `hepidemic bifurcate --json` prints."""
        keys = ("parameter", "between", "basis", "points", "ends", "branches", "warnings")
        return plain({key: getattr(self, key) for key in keys})

    def to_frame(self) -> pd.DataFrame:
        """The points, one to a row."""
        import pandas as pd

        return pd.json_normalize(plain(self.points))


def bifurcate(
    model: Model,
    parameter: str,
    between: Sequence[float],
    *,
    at: Mapping[str, float] | None = None,
    time: float | None = None,
    place: str = "",
) -> Bifurcation:
    """Follow the equilibria as `parameter` runs between two values. `at` and `time` are as for `analyse`."""
    members = model.settable(parameter, place or "parameter")
    model = after_events(model, time or 0.0)
    if members[0] in model.compartments:
        raise InputError(f"{parameter} is a compartment", place=place or "parameter", hint="Name a parameter.")
    if len(between) != 2 or between[0] == between[1]:
        raise InputError(
            "the range needs two different ends",
            place=place or "between",
            hint="Give a low and a high value.",
        )
    low, high = sorted(float(model.checked({parameter: end}, place or "between")[members[0]]) for end in between)
    # What is conserved, and the basis, are judged at a value that is unlikely to be special.
    typical = replace(model.with_values({parameter: low + 0.381966 * (high - low)}), warnings=model.warnings)
    counts, reproducer = prepared(typical, time), None
    if time is None and depends_on_time(counts):
        hint = "To hold the rates at one moment, give a time."
        raise ComputationError(
            "the rates change with time, so the model has no branches of equilibria",
            place=model.file,
            hint=hint,
        )
    try:
        reproducer = Reproducer.of(typical, at, time)
        # The diagram states its basis, and the rate of growth in that warning holds for one value alone.
        choices = [each for each in r0_warnings(typical, reproducer) if each.code != "proportions"]
    except ComputationError as reason:
        choices = [Notice("no_r0", f"There is no R0: {reason.message}.")]
    steady = Steady.of(typical, counts, reproducer.free if reproducer else None)
    starts = typical.uses(compartment.start for compartment in typical.compartments.values())
    sweep = Sweep(
        steady.landscape,
        members,
        low,
        high,
        not starts.isdisjoint(members) and not steady.proportions and not at,
    )
    survey = Survey(parameter, steady, sweep, reproducer)
    with stage("Following the equilibria"):
        survey.explore()
    points = sorted(survey.points, key=lambda point: point.value)
    basis = "proportions" if steady.proportions else "counts"
    notices = [*model.warnings, *diagram_warnings(survey), *survey.notices, *choices, *simplifications(model, time)]
    return Bifurcation(
        model,
        parameter,
        (low, high),
        sweep.log,
        basis,
        points,
        survey.branches,
        tuple(dict.fromkeys(notices)),
        survey.ends,
    )
