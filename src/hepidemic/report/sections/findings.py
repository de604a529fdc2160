"""What a study found, in plain sentences, and how it found it."""

from collections.abc import Iterator

import numpy as np

from hepidemic import __version__, calendar
from hepidemic.analysis import Analysis
from hepidemic.errors import counted, listing
from hepidemic.inference import Fit
from hepidemic.planning.paths import BASELINE
from hepidemic.report.document import Block, Finding, Section, Table
from hepidemic.report.numbers import interval, percent, rough, short
from hepidemic.report.sections.brief import plan_findings
from hepidemic.report.sections.experiments import experiment_findings
from hepidemic.report.sections.fit import INTERVALS
from hepidemic.report.sections.forecast import forecast_findings, forecast_methods
from hepidemic.report.sections.planning_terms import scenario_title
from hepidemic.report.sections.scenarios import ending, outcome_title
from hepidemic.report.sections.search import budget_sentence
from hepidemic.report.sections.sensitivity import output_title, ranked
from hepidemic.sensitivity import Sensitivity
from hepidemic.study import Results
from hepidemic.study.steps.fitted_r0 import FittedR0


def findings(results: Results) -> list[Finding]:
    return [
        *plan_findings(results),
        *fit_findings(results.fit),
        *analysis_findings(results.analysis, results.fitted_r0),
        *forecast_findings(results),
        *_scenarios(results),
        *([Finding(budget_sentence(results, results.budget))] if results.budget else []),
        *_rankings(results),
        *_basis(results),
        *(
            [Finding(f"The population at the start is {source}.")]
            if (source := results.study.population_source)
            else []
        ),
    ]


def fit_findings(fit: Fit | None) -> Iterator[Finding]:
    if not fit:
        return
    yield from experiment_findings(fit, fit.traces) if fit.traces else ()
    for stream in () if fit.traces else fit.posterior.streams:
        series, quality = stream.series, fit.diagnostics[stream.name]
        span = series.extent(stream.periods[0], stream.periods[-1])
        error = f", with an average error of {percent(quality.mape / 100)}" if np.isfinite(quality.mape) else ""
        when = f"from {span}" if quality.observations > 1 else f"in {span}"
        sentence = f"The model was fitted to {counted(quality.observations, 'period')} of {stream.name}, {when}{error}."
        counts = series.kind != "prevalence" and stream is fit.posterior.streams[0]
        yield Finding(sentence, *((rough(stream.values.sum()), f"{stream.name} reported", span) if counts else ()))
    if lost := [name for name, estimate in fit.estimates.items() if not estimate.identified]:
        which = f"estimate of {lost[0]} is" if len(lost) == 1 else f"estimates of {listing(lost, 6)} are"
        yield Finding(f"The {which} not determined by these data, and should not be quoted.")


def analysis_findings(analysis: Analysis | None, fitted: FittedR0 | None) -> Iterator[Finding]:
    if not analysis:
        return
    if analysis.r0 is None:
        yield Finding(next((n.message for n in analysis.warnings if n.code == "no_r0"), "There is no R0."))
        return
    r0 = analysis.r0
    low, high = (fitted.r0_interval.low, fitted.r0_interval.high) if fitted else (r0, r0)
    if low is None or high is None:
        yield Finding(
            "The data do not determine the reproduction number R0, so they cannot say whether the infection "
            "would persist."
        )
        return
    when = (
        f" with the values of {max(fitted.r0_by_year)}"
        if fitted and fitted.r0_by_year and not any(n.code == "time_frozen" for n in analysis.warnings)
        else ""
    )
    spread = f"95% interval {interval(low, high)}" if fitted else "from the parameters as given"
    if fitted and high - low < 0.1 * r0 and analysis.model.planning.local.estimate:
        spread = "set mainly by assumed values"
    codes = {notice.code for notice in analysis.warnings}
    if low <= 1 <= high:
        meaning = "That is too near 1 to say whether the infection would persist."
    elif r0 > 1:
        meaning = "It is above 1, so in the model the infection can spread."
    elif "backward_bifurcation" in codes:
        meaning = "It is below 1, but that is not enough to end an infection that is already established."
    elif codes & {"no_steady_population", "not_steady"}:
        meaning = "It is below 1 in that population, but will change as the population does."
    else:
        meaning = (
            "It is below 1, so in the model a small "
            f"{'share infected' if analysis.basis == 'proportions' else 'outbreak'} dwindles away."
        )
    yield Finding(
        f"The reproduction number R0 is {short(r0)}{when} ({spread}). {meaning}",
        short(r0),
        f"R0{when}",
        spread,
    )


def _scenarios(results: Results) -> Iterator[Finding]:
    if not (scenarios := results.scenarios):
        return
    baseline = scenarios[BASELINE]
    key, when = (
        "new_infections" if "new_infections" in baseline.outcomes else next(iter(baseline.outcomes)),
        ending(baseline.edges[-1]),
    )
    if len(scenarios) == 1:
        for name, outcome in list(baseline.outcomes.items())[:2]:
            clock = results.study.clock
            span = f"in all, from {calendar.label(clock.start)} to" if outcome.is_flow and clock else "at"
            yield Finding(f"The model gives {rough(outcome.value.median)} for {outcome_title(name)} {span} {when}.")
    others = {name: each.outcomes[key] for name, each in scenarios.items() if name != BASELINE}
    for name, outcome in list(others.items())[:8]:
        change, title = outcome.difference, scenario_title(results, name)
        if not abs(outcome.relative.median) > 1e-6 and not abs(change.median) > 1e-6 * abs(outcome.value.median):
            yield Finding(f'"{title}" makes no difference to {outcome_title(key)}.')
            continue
        sign = np.sign(change.median)
        spread = (
            f"95% interval {interval(*sorted([sign * change.low, sign * change.high]))}"
            if change.high > change.low
            else ""
        )
        amount = f"{rough(abs(change.median))} {'fewer' if sign < 0 else 'more'}{f' ({spread})' * bool(spread)}"
        sentence = (
            f'With "{title}", {outcome_title(key)} {"up to" if outcome.is_flow else "at"} {when} come to {amount} '
            "than in the baseline."
        )
        best = (
            sign < 0
            and key == "new_infections"
            and name == min(others, key=lambda other: others[other].difference.median)
        )
        yield Finding(sentence, *((rough(-change.median), f"infections averted by {when}", title) if best else ()))


def _rankings(results: Results) -> Iterator[Finding]:
    if results.comparison:
        (best, first), (other, second), *_ = results.comparison.models.items()
        margin = (
            f"but not clearly better than {other}"
            if second.delta_aic < 2
            else f"ahead of {other} by {short(second.delta_aic)}"
        )
        yield Finding(
            f"Of the {len(results.comparison.models)} models compared, {best} is best by AIC (weight "
            f"{short(first.aic_weight, 2)}), {margin}."
        )
    if sensitivity := results.sensitivity:
        yield from sensitivity_findings(sensitivity)


def sensitivity_findings(sensitivity: Sensitivity) -> Iterator[Finding]:
    for text, response in sensitivity.outputs.items():
        if strongest := [name for name, value in ranked(sensitivity, response).items() if abs(value) > 0.1][:3]:
            yield Finding(f"Over the ranges sampled, {output_title(text)} depends most on {listing(strongest)}.")


def _basis(results: Results) -> Iterator[Finding]:
    if results.fit and (results.analysis or results.scenarios):
        verdicts: dict[str, list[bool]] = {}
        for unknown in results.fit.posterior.space.unknowns:
            verdicts.setdefault(unknown.target, []).append(results.fit.estimates[unknown.name].identified)
        informed = [name + " in some years" * (not all(own)) for name, own in verdicts.items() if any(own)]
        told = f"inform {listing(informed, 6) or 'only the noise'}"
        told = "determine none of the estimates" if verdicts and not informed else told
        yield Finding(
            f"Reports are not infections: they also move with testing and case definitions. The data {told}. "
            "R0, infections and the effects of interventions also rest on the model's other values, which are assumed."
        )


def methods_section(results: Results) -> Section:
    study, model, fit = results.study, results.study.model, results.fit
    start = f" from {calendar.label(study.clock.start)}" if study.clock else ""
    scaled = f", scaled to a population of {rough(study.population)}" if study.population else ""
    text = [
        f"We used a deterministic model of {counted(len(model.compartments), 'compartment')}{scaled}, solved{start} by "
        "an adaptive Taylor series or Runge-Kutta method (Tsit5), as its rates allow, and by a Rosenbrock method "
        "(Rodas5P) wherever it proved stiff."
    ]
    for stream in fit.posterior.streams if fit else ():
        how = "the value" if stream.series.kind == "prevalence" else "the integral over each period"
        differenced = " was differenced from its running total and" * (stream.series.kind == "cumulative")
        text.append(
            f"The series {stream.name}{differenced} was modelled as {how} of {stream.observation.observe}, with "
            f"{stream.noise.title} noise."
        )
    if fit and fit.estimates:
        space = fit.posterior.space
        text.append(
            f"We estimated {listing(dict.fromkeys(u.target for u in space.unknowns))} by a bounded trust-region "
            f"search of the likelihood from {counted(fit.starts, 'start')}. "
            f"Intervals come from {INTERVALS[fit.intervals]}, and every estimate was profiled to see whether "
            "the data determine it."
        )
        text += [
            f"The prior for {u.target} was {u.prior.text}."
            for u in {u.target: u for u in space.unknowns}.values()
            if u.prior
        ]
        text += [f"The fit was subject to {each}." for each in dict.fromkeys(fit.posterior.constraints.texts)]
        for name in space.yearly:
            steps = fit.posterior.yearly_steps
            walk = (
                f", tied together as a random walk with steps of {short(steps[name], 2)} in its logarithm"
                if name in steps
                else ""
            )
            text.append(
                f"{name} took one value a year{walk}"
                f"{', and goes on as a random walk in the projections' * bool(results.drift)}."
            )
    if results.analysis and results.analysis.r0 is not None:
        method = (
            "Floquet multipliers"
            if results.analysis.period
            else "the next-generation matrix (van den Driessche and Watmough 2002)"
        )
        text.append(f"R0 comes from {method}.")
    if results.bifurcations:
        text.append(f"Equilibria were followed over {listing(results.bifurcations)} by pseudo-arclength continuation.")
    if results.sensitivity:
        how = (
            "partial rank correlation on a Latin hypercube"
            if results.sensitivity.method == "prcc"
            else "Sobol indices on a scrambled Sobol sequence"
        )
        text.append(f"Sensitivity was measured by {how} of {results.sensitivity.samples:,} samples.")
    text += forecast_methods(results)
    if fit and (results.forecast or results.scenarios):
        text.append(
            f"Projections use {fit.posterior.draw_count:,} draws of the estimates, and each scenario shares its draws "
            "with the baseline."
        )
    if results.scenarios and (assumed := study.aims.assumptions):
        refitted = ", and each draw's estimates were moved so that it still gave the data" * bool(fit)
        text.append(
            f"In the scenarios, we also drew {counted(len(assumed), 'assumption')}"
            f"{', independently,' * (len(assumed) > 1)} by Latin hypercube{refitted}. "
            f"We used {counted(results.draws, 'draw')}."
        )
    if results.search or results.budget:
        text.append("Mixes of levers were compared on those same draws, by sequential quadratic programming.")
    text.append(f"The work was done with hepidemic {__version__} and seed {study.file.seed}.")
    inputs = [
        ["Study", study.path.name, "", study.sha256[:12]],
        ["Model", study.file.model.rpartition("/")[2], model.source, model.sha256[:12]],
    ]
    inputs += [
        [f"Data: {n}", t.file.rpartition("/")[2], t.source, study.data[n].series.sha256[:12]]
        for n, t in study.file.data.items()
        if n in study.data
    ]
    blocks: list[Block] = [
        " ".join(text),
        Table(
            "inputs",
            "Inputs, with the start of each file's SHA-256.",
            ["Input", "File", "Source", "SHA-256"],
            inputs,
        ),
    ]
    return Section("Methods", blocks)
