"""Sliders, and the curves, R0 and equilibria that follow them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hepidemic import progress
from hepidemic.analysis import Analysis
from hepidemic.errors import Cancelled, HepidemicError
from hepidemic.report import charts
from hepidemic.report.charts import BLUE, GREY, ORANGE, Plot, Timeline, middles, quantity
from hepidemic.report.document import Figure
from hepidemic.report.sections.fit import measure_title
from hepidemic.study import preview
from hepidemic.study.load import Study
from hepidemic.workbench.pages.model import Row, grouped, rows_of
from hepidemic.workbench.pages.readiness import wait_for_study
from hepidemic.workbench.pages.rendering import render
from hepidemic.workbench.workspace import Workspace

_STEPS, _MOST_PANELS = 200, 12
_USUAL_YEARS = {"second": 1e-4, "minute": 0.002, "hour": 0.1, "day": 1, "week": 2, "month": 50, "year": 50}


@dataclass(frozen=True)
class Slider:
    row: Row
    value: float
    low: float
    high: float
    log: bool
    steps: int = _STEPS

    @property
    def position(self) -> int:
        low, value, high = (math.log(x) if self.log else x for x in (self.low, self.value, self.high))
        return round(self.steps * (value - low) / (high - low))


def _slider(row: Row, value: float) -> Slider:
    """Over the stated range, or else up to twice the study's value. It stretches to hold a value outside."""
    span = row.quantity.range
    low, high = span if span and span[0] < span[1] else sorted((0, 2 * row.value or 1))
    low, high = min(low, value, row.value), max(high, value, row.value)
    return Slider(row, value, low, high, row.quantity.scale == "log" and low > 0)


def context(space: Workspace) -> dict[str, Any]:
    if wait := wait_for_study(space):
        return {"wait": wait}
    study, values = space.revision.study, _values(space)
    rows = rows_of(space.revision)
    estimated = [row for row in rows if row.role != "fixed"]
    sorted_rows = {"To be estimated": estimated} | grouped([row for row in rows if row.role == "fixed"])
    groups = {
        title: [_slider(row, values.get(row.quantity.name, row.value)) for row in own]
        for title, own in sorted_rows.items()
        if own
    }
    shown = {"study": study, "groups": groups, "years": _years(space), "estimates": space.estimates()}
    return {"wait": None, **shown, **_readout(space)}


def slid(space: Workspace, values: dict[str, float]) -> str:
    space.revision.study.model.checked(dict.fromkeys(values, 0.0))  # the names; a bad value is shown in the readout
    space.sliders.move(values)
    return space.without_paths(render("readout.html", **_readout(space)))


def settled(space: Workspace) -> str | None:
    """Once the sliders rest, the whole search for equilibria. None if they move again first."""
    sliders, stop = space.sliders, space.sliders.search
    try:
        with progress.cancellable(stop):
            analysis = preview.analyse_in_full(space.revision.study, _values(space))
            progress.checkpoint()
    except Cancelled:
        return None
    sliders.analysis = analysis
    return space.without_paths(render("threshold.html", analysis=analysis, searched=True))


def _values(space: Workspace) -> dict[str, float]:
    model = space.revision.study.model
    return {n: value for n, value in space.sliders.values.items() if n in model.parameters or n in model.compartments}


def _years(space: Workspace) -> float:
    study = space.revision.study
    end = study.end or study.data_end
    usual = (end - study.clock.start) / 12 if end and study.clock and study.data else 0
    return space.sliders.years or round(usual, 1) or _USUAL_YEARS[study.model.time_unit]


def _readout(space: Workspace) -> dict[str, Any]:
    study, values, years = space.revision.study, _values(space), _years(space)
    shown: dict[str, Any] = {"moved": bool(values), "searched": False, "failure": None}
    try:
        now = preview.curves(study, values, years)
        analysis = space.sliders.analysis = preview.follow_equilibria(study, values, _earlier(space))
    except HepidemicError as error:
        return shown | {"failure": error}
    try:
        before = preview.curves(study, {}, years) if values else now
    except HepidemicError:
        before = now
    panels = _panels(study, now, before)
    return shown | {
        "analysis": analysis,
        "reports": _reports(now, before),
        "panels": panels,
        "left_out": len(now.sizes) - len(panels),
        "in_groups": len(now.sizes) < len(study.model.compartments),
    }


def _earlier(space: Workspace) -> Analysis | None:
    analysis = space.sliders.analysis
    names = list(space.revision.study.model.compartments)
    return analysis if analysis and list(analysis.model.compartments) == names else None


def _axis(title: str | None) -> dict[str, Any]:
    axis = quantity(title, zero=True, ticks=4)
    return axis | {"axis": axis["axis"] | {"minExtent": 62, "maxExtent": 62}}


def _still(plot: Plot, left: int) -> dict[str, Any]:
    """With fixed margins, a chart holds still while its labels change."""
    margins = {"left": left, "top": 8, "right": 16, "bottom": 22}
    return charts.finish(plot.spec()) | {"autosize": "none", "padding": margins}


def _reports(now: preview.Curves, before: preview.Curves) -> list[Figure]:
    figures = []
    for (stream, expected), (_, earlier) in zip(now.reports, before.reports, strict=True):
        series = stream.series
        time = Timeline(series.starts[0], series.ends[-1], elapsed=series.elapsed)
        x = time(middles(series))[stream.periods]
        plot = Plot(time.axis, _axis(measure_title(stream)), width=660, height=170)
        plot.points(x, stream.values, label="Reported", opacity=0.55)
        plot.line(x, earlier, GREY, strokeDash=[4, 3], strokeWidth=1.2).called("Study's values")
        plot.line(x, expected, BLUE, "Model")
        figures.append(Figure(stream.name, f"The series {stream.name} and the model", _still(plot, 86)))
    return figures


def _panels(study: Study, now: preview.Curves, before: preview.Curves) -> list[Figure]:
    """A chart for each compartment. If there are too many, the infected come first."""
    model, figures = study.model, []
    infected = {model.family_of(name) for name in model.infected}
    meanings = {model.family_of(name): each.about for name, each in reversed(list(model.compartments.items()))}
    kept = sorted(now.sizes, key=lambda name: name not in infected)[:_MOST_PANELS]
    axis, x = charts.model_time(now.time, model.time_unit, study.clock)
    axis = axis | {"axis": axis["axis"] | {"tickCount": 3}}
    for name in (name for name in now.sizes if name in kept):
        plot = Plot(axis, _axis(None), width=150, height=88)
        plot.line(np.asarray(x), before.sizes[name], GREY, strokeDash=[4, 3], strokeWidth=1.2).called("Study's values")
        plot.line(np.asarray(x), now.sizes[name], ORANGE if name in infected else BLUE).called("Model")
        figures.append(Figure(name, meanings[name], _still(plot, 62)))
    return figures
