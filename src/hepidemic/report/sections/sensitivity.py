"""A sensitivity analysis: which inputs matter."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hepidemic.calendar import Clock
from hepidemic.errors import listing
from hepidemic.report import charts
from hepidemic.report.charts import PALETTE, Plot, model_time, quantity
from hepidemic.report.document import Block, Cell, Details, Figure, Finding, Heading, Section, Symbol, Table
from hepidemic.report.sections.view import StepView
from hepidemic.report.typeset import glyphs
from hepidemic.sensitivity import Response, Sensitivity
from hepidemic.study import Results

_SCATTERED = 400  # samples drawn in each scatter plot
_COLUMNS = {
    "prcc": {"prcc": "PRCC", "low": "Low", "high": "High", "p": "p"},
    "sobol": {
        "first": "First order",
        "first_low": "First, low",
        "first_high": "First, high",
        "total": "Total",
        "total_low": "Total, low",
        "total_high": "Total, high",
    },
}


def ranked(result: Sensitivity, response: Response) -> dict[str, float]:
    """Each input's main measure, largest first."""
    values = {name: each["prcc" if result.method == "prcc" else "total"] for name, each in response.measures.items()}
    return {
        name: values[name]
        for name in sorted(values, key=lambda name: -abs(np.nan_to_num(values[name])))
        if np.isfinite(values[name])
    }


def output_title(output: str) -> str:
    """An output's name as a reader knows it."""
    return "R0" if output == "r0" else output


def sensitivity_section(result: Sensitivity, clock: Clock | None) -> Section:
    """The measures of sensitivity for each output, as charts and tables."""
    how = (
        f"A Latin hypercube of {result.samples:,} samples gives each input's partial rank correlation (PRCC) "
        "with each output."
        if result.method == "prcc"
        else f"Sobol indices, from {result.runs:,} runs, give the share of each output's variance that an input "
        "causes alone (first order) and with others (total)."
    )
    inputs = Table(
        "sensitivity-inputs",
        "The inputs and their distributions.",
        ["Input", "Distribution"],
        [[Symbol(n), text] for n, text in result.distributions.items()],
    )
    blocks: list[Block] = [f"{how} The ranking reflects the ranges chosen as much as the model.", inputs]
    for text, response in result.outputs.items():
        blocks += [
            Heading(f"{output_title(text)}, at the end of the run" if response.over_time else output_title(text)),
            *_response(result, text, response, clock),
        ]
    return Section("Sensitivity", blocks)


def _response(result: Sensitivity, text: str, response: Response, clock: Clock | None) -> Iterator[Block]:
    values, columns = ranked(result, response), _COLUMNS[result.method]
    key, prefix, title = ("prcc", "", "PRCC") if result.method == "prcc" else ("total", "total_", "total Sobol index")
    label = output_title(text)
    if not values:
        yield "It does not vary."
        return
    ends = {name: (each[f"{prefix}low"], each[f"{prefix}high"]) for name, each in response.measures.items()}
    yield Figure(
        f"tornado-{text}",
        f"Each input's {title} for {label}, with its 95% interval.",
        charts.tornado(values, title, ends),
    )
    if response.over_time:
        axis, x = model_time(result.times, result.time_unit, clock)
        plot = Plot(axis, quantity(title, domain=[-1, 1] if key == "prcc" else [0, 1]), height=240).level(0)
        for name, colour in zip(values, PALETTE, strict=False):
            plot.line(x, response.over_time[name][key], colour, glyphs(name))
        yield Figure(f"over-time-{text}", f"The {title} for {label} over time.", charts.finish(plot.spec()))
        rows: list[list[Cell]] = np.column_stack(
            [result.times, *(response.over_time[name][key] for name in values)]
        ).tolist()
        yield Table(f"over-time-{text}", "", ["Time", *values], rows, shown=False)
    rows = [[Symbol(name), *(response.measures[name][column] for column in columns)] for name in values]
    numbers = Table(f"sensitivity-{text}", f"Sensitivity of {label}.", ["Input", *columns.values()], rows)
    tables = [numbers]
    if key == "prcc":  # a reader wants no p of 1e-200, and the file keeps it
        rounded = [[*row[:-1], "<0.001" if isinstance(p := row[-1], float) and p < 1e-3 else p] for row in rows]
        tables = [
            replace(numbers, shown=False),
            replace(numbers, name=f"{numbers.name}-rounded", rows=rounded, digits=3),
        ]
    shown = response.values[:_SCATTERED]
    wide = bool(np.nanmin(shown) > 0 and np.nanmax(shown) > 1000 * np.nanmin(shown))
    plots = [
        Plot(
            quantity(glyphs(name), ticks=3, nice=False, log=result.distributions[name].startswith("log")),
            quantity(glyphs(label), log=wide),
            width=180,
            height=130,
        ).points(result.inputs[name][:_SCATTERED], shown, charts.BLUE, size=8, opacity=0.5)
        for name in list(values)[:6]
    ]
    scatter = Figure(
        f"scatter-{text}",
        f"{label} against the most influential inputs, in the first {len(shown)} samples.",
        charts.panels(plots, 3),
    )
    yield Details(
        "Numbers and scatter plots",
        [*tables, scatter],
    )


def sensitivity_findings(sensitivity: Sensitivity) -> Iterator[Finding]:
    """The parameters on which each output depends most."""
    for text, response in sensitivity.outputs.items():
        if strongest := [name for name, value in ranked(sensitivity, response).items() if abs(value) > 0.1][:3]:
            yield Finding(f"Over the ranges sampled, {output_title(text)} depends most on {listing(strongest)}.")


def _step_sections(results: Results) -> Iterator[Section]:
    if results.sensitivity:
        yield sensitivity_section(results.sensitivity, results.study.clock)


def _step_findings(results: Results) -> Iterator[Finding]:
    if results.sensitivity:
        yield from sensitivity_findings(results.sensitivity)


def _step_methods(results: Results) -> Iterator[str]:
    if results.sensitivity:
        how = (
            "partial rank correlation on a Latin hypercube"
            if results.sensitivity.method == "prcc"
            else "Sobol indices on a scrambled Sobol sequence"
        )
        yield (f"Sensitivity was measured by {how} of {results.sensitivity.samples:,} samples.")


VIEWS = (StepView("sensitivity", "Sensitivity", _step_sections, _step_findings, _step_methods),)
