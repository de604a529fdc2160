"""The report of a fit to a PEtab problem, whose measurements belong to conditions and have no calendar."""

from collections.abc import Iterator

import numpy as np

from hepidemic.errors import counted, listing
from hepidemic.inference import Fit
from hepidemic.inference.observers.traces import Traces
from hepidemic.model.experiments import Design, Observable
from hepidemic.model.printing import number_text, to_text
from hepidemic.report import charts
from hepidemic.report.charts import BLUE, GREY, INK, PALETTE, Plot, quantity
from hepidemic.report.document import Block, Cell, Details, Figure, Finding, Section, Symbol, Table
from hepidemic.report.sections.fit import estimate_blocks

_PANELS, _MOST_FIGURES = 8, 5
_OWN_COLOURS = {"resolve": {"scale": {"color": "independent"}}}  # each panel has its own conditions


def experiment_findings(fit: Fit, traces: Traces) -> Iterator[Finding]:
    """What a fit to experiments found, in sentences."""
    design, value = traces.design, f"{fit.log_likelihood:,.3f}"
    data = (
        f"{counted(fit.observations, 'measurement')} of {counted(len(design.observables), 'observable')} under "
        f"{counted(len(design.experiments), 'condition')}"
    )
    if not fit.estimates:
        sentence = f"Nothing is estimated. At the nominal values, the log-likelihood of {data} is {value}."
        yield Finding(sentence, value, "log-likelihood", "at the nominal values")
        return
    nominal = traces.nominal_log_likelihood
    before = f", against {nominal:,.3f} at the nominal values" if np.isfinite(nominal) else ""
    yield Finding(
        f"The fit of {counted(len(fit.estimates), 'parameter')} to {data} has a log-likelihood of {value}{before}.",
        value,
        "log-likelihood",
        f"reached by {fit.starts_agreeing} of {counted(fit.starts, 'start')}",
    )


def experiment_sections(fit: Fit, traces: Traces, unit: str) -> list[Section]:
    """Each observable against its fit, and the estimates."""
    design = traces.design
    plots = [_plot(each, fit, traces, unit) for each in design.observables[: _PANELS * _MOST_FIGURES]]
    caption = "Measurements (points) and the fitted model (lines)."
    if len(traces.curves) < len(design.observables):
        caption += " Where there are many conditions or a steady state, each measurement is set against its fit."
    blocks: list[Block] = [
        Figure("fit", caption, charts.panels(plots[first : first + _PANELS]) | _OWN_COLOURS)
        for first in range(0, len(plots), _PANELS)
    ]
    if len(plots) < len(design.observables):
        blocks.append(f"These are the first {len(plots)} observables. The table of measurements holds them all.")
    quality: list[list[Cell]] = [
        [each.name, Symbol(to_text(each.formula)), stream.noise.title, found.observations, found.rmse, found.r2]
        for each, stream, found in zip(design.observables, fit.posterior.streams, fit.diagnostics.values(), strict=True)
    ]
    columns = ["Observable", "Formula", "Noise", "Measurements", "RMSE", "R²"]
    criteria = [[fit.log_likelihood, traces.nominal_log_likelihood, traces.chi2, fit.aic, fit.aicc, fit.bic]]
    blocks += [
        Table("goodness-of-fit", "How closely the fit follows each observable.", columns, quality, digits=3),
        Table(
            "criteria",
            "The likelihood as PEtab defines it, without priors, and information criteria.",
            ["Log-likelihood", "At nominal values", "Chi-square", "AIC", "AICc", "BIC"],
            criteria,
            digits=7,
        ),
        Details("Conditions", [_conditions(design)]),
        _measurements(design, fit, traces),
    ]
    estimates = [Section("Estimates", list(estimate_blocks(fit)))] if fit.estimates else []
    return [Section("Data against fit", blocks), *estimates]


def _plot(each: Observable, fit: Fit, traces: Traces, unit: str) -> Plot:
    fitted, curves, title = fit.fitted[each.name], traces.curves.get(each.name), each.about or each.name
    log = each.scale != "lin"
    if not curves:
        ends = [min(each.values.min(), fitted.min()), max(each.values.max(), fitted.max())]
        plot = Plot(quantity("fitted", log=log), quantity("measured", log=log), width=290, height=180, title=title)
        return plot.line(ends, ends, GREY, strokeWidth=1).points(fitted, each.values)
    plot = Plot(
        quantity(f"{unit}s", nice=False),
        quantity(None, log=log, nice=not log, padding=8),
        width=290,
        height=180,
        title=title,
    )
    labels = list(dict.fromkeys(curve.label for curve in curves))
    for curve in curves:
        colour = PALETTE[labels.index(curve.label)]
        shown = curve.values >= (1e-3 * each.values.min() if log else -np.inf)
        plot.line(
            curve.times[shown], curve.values[shown], *((colour, curve.label) if len(labels) > 1 else (BLUE, None))
        )
        plot.points(each.times[curve.rows], each.values[curve.rows], colour if len(labels) > 1 else INK, size=22)
    return plot


def _conditions(design: Design) -> Table:
    conditions = {c.name: c for each in design.experiments for c in (each.before, each.condition) if c}
    rows: list[list[Cell]] = [
        [
            name,
            listing((f"{k} = {v if isinstance(v, str) else number_text(v)}" for k, v in c.settings.items()), 40)
            or "nothing",
        ]
        for name, c in conditions.items()
    ]
    return Table("conditions", "What each condition sets.", ["Condition", "Sets"], rows)


def _measurements(design: Design, fit: Fit, traces: Traces) -> Table:
    rows: list[list[Cell]] = []
    for each in design.observables:
        name = each.name
        numbers = np.c_[each.values, fit.fitted[name], traces.spreads[name], fit.diagnostics[name].residuals].tolist()
        for condition, time, own in zip(traces.conditions[name], each.times.tolist(), numbers, strict=True):
            rows.append([name, condition, time if np.isfinite(time) else "steady state", *own])
    columns = ["Observable", "Condition", "Time", "Measured", "Fitted", "Spread", "Residual"]
    return Table("measurements", "", columns, rows, shown=False)
