"""What each kind of result's report holds, in order."""

from dataclasses import replace
from functools import partial

from hepidemic.analysis import Analysis, Bifurcation
from hepidemic.data import Reading
from hepidemic.data.trends import Trend
from hepidemic.errors import Notice
from hepidemic.inference import Fit
from hepidemic.papers import Reproduction
from hepidemic.report.document import Finding, Section, Table
from hepidemic.report.faults import attempted, noting
from hepidemic.report.html import Front
from hepidemic.report.sections.analysis import analysis_sections
from hepidemic.report.sections.bifurcation import bifurcation_section, summary
from hepidemic.report.sections.brief import brief
from hepidemic.report.sections.data import reading_sections, trend_section
from hepidemic.report.sections.experiments import experiment_sections
from hepidemic.report.sections.findings import (
    analysis_findings,
    findings,
    fit_findings,
    methods_section,
    sensitivity_findings,
)
from hepidemic.report.sections.fit import fit_sections
from hepidemic.report.sections.forecast import forecast_section
from hepidemic.report.sections.model import model_section
from hepidemic.report.sections.regions import region_findings, region_sections, yearly_title
from hepidemic.report.sections.reproduction import reproduction_front, reproduction_sections
from hepidemic.report.sections.scenarios import scenario_section
from hepidemic.report.sections.search import costs_section, search_section
from hepidemic.report.sections.sensitivity import comparison_section, sensitivity_section
from hepidemic.report.sections.targets import targets_section
from hepidemic.sensitivity import Sensitivity
from hepidemic.study import Results

Reportable = Results | Analysis | Bifurcation | Fit | Sensitivity | Reading | Trend | Reproduction


def front_of(result: Reportable) -> Front:
    """The title, the findings and the warnings. A fault in wording the findings does not lose the warnings."""
    faults: list[Notice] = []
    with noting("The list of findings", faults):
        return _front(result)
    title = result.study.title if isinstance(result, Results) else "Results"
    return Front(title, "", [], [*faults, *(result.all_warnings if isinstance(result, Reading) else result.warnings)])


def sections_of(result: Reportable) -> list[Section]:
    """A section that cannot be made says so. The main numbers then get a plain table of their own."""
    sections = attempted("Results", lambda: _sections(result))
    if any(section.fault for section in sections):
        sections += attempted("Main numbers", lambda: _main_numbers(result))
    return sections


def _main_numbers(result: Reportable) -> Section:
    frame = result.to_frame()
    frame = frame.reset_index(drop=not any(frame.index.names))
    rows = [
        [cell if isinstance(cell, int | float | None) else str(cell) for cell in row] for row in frame.to_numpy(object)
    ]
    return Section("Main numbers", [Table("main-numbers", "", list(map(str, frame.columns)), rows)])


def _front(result: Reportable) -> Front:
    match result:
        case Reproduction():
            return reproduction_front(result)
        case Analysis():
            return Front(result.model.name, "", list(analysis_findings(result, None)), result.warnings)
        case Bifurcation():
            return Front(result.model.name, "", [Finding(summary(result))], result.warnings)
        case Fit():
            return Front(result.model.name, "", list(fit_findings(result)), result.warnings)
        case Sensitivity():
            return Front("Sensitivity analysis", "", list(sensitivity_findings(result)), result.warnings)
        case Reading():
            return Front(
                "How the file was read", "", [Finding(f"It gives {len(result.series)} series.")], result.all_warnings
            )
        case Trend():
            best = [max(group, key=lambda name: result.curves[name].r2 or 0) for group in result.comparable]
            sentence = (
                f"The closest curve on each scale: {', '.join(best)}. Following the past closely is no evidence "
                "that a curve can forecast."
            )
            return Front(f"Trend of {result.series.name}", "", [Finding(sentence)], result.warnings)
    found = list(region_findings(result)) if result.regions else findings(result)
    return Front(result.study.title, result.study.file.about, found, result.warnings)


def _sections(result: Reportable) -> list[Section]:
    match result:
        case Reproduction():
            return reproduction_sections(result, front_of, sections_of)
        case Analysis():
            return [model_section(result.model), *analysis_sections(result)]
        case Bifurcation():
            return [bifurcation_section(result), model_section(result.model)]
        case Fit():
            return [*fit_sections(result, {}), model_section(result.model, result.parameters)]
        case Sensitivity():
            return [sensitivity_section(result, None)]
        case Reading():
            return reading_sections(result)
        case Trend():
            return [trend_section(result)]
    what, trends = "the median " if result.regions else "", []
    for name, each in result.trends.items():
        title = f"Trend of {what}{yearly_title(name)}"
        trends += attempted(title, partial(trend_section, each, title))
    if not result.regions:
        return [*_study_sections(result), *trends, *attempted("Methods", lambda: methods_section(result))]
    region, first = next(iter(result.regions.items()))
    (model,) = _model_sections(first)
    model = replace(model, blocks=[*model.blocks, f"These values, and the methods below, are those of {region}."])
    regions = attempted("Regions", lambda: list(region_sections(result)))
    return [*regions, *trends, model, *attempted("Methods", lambda: methods_section(first))]


def _model_sections(results: Results) -> list[Section]:
    return attempted(
        "The model", lambda: model_section(results.study.model, results.fit.parameters if results.fit else ())
    )


def _study_sections(results: Results) -> list[Section]:
    """What an analyst reads comes first, and the mathematics last."""
    study, sections, mathematics = results.study, _model_sections(results), []
    if analysis := results.analysis:
        mathematics = attempted("Analysis", lambda: analysis_sections(analysis, results.fitted_r0, study.clock))
    if (fit := results.fit) and (traces := fit.traces):
        sections += attempted("Data against fit", lambda: experiment_sections(fit, traces, study.model.time_unit))
    elif fit:
        sections += fit_sections(fit, results.forecast or {})
    if comparison := results.comparison:
        sections += attempted("Comparison", lambda: comparison_section(comparison))
    sections += mathematics[:1]
    if forecast := results.forecast:
        sections += attempted("Forecast", lambda: forecast_section(results, forecast))
    if scenarios := results.scenarios:
        sections += attempted("Scenarios", lambda: scenario_section(results, scenarios))
    if results.targets:
        sections = [*attempted("In brief", lambda: brief(results)), *sections]
        sections += attempted("Targets", lambda: targets_section(results))
    if search := results.search:
        sections += attempted("Search", lambda: search_section(results, search))
    if costs := results.costs:
        sections += attempted("Costs", lambda: costs_section(results, costs))
    if sensitivity := results.sensitivity:
        sections += attempted("Sensitivity", lambda: sensitivity_section(sensitivity, study.clock))
    sections += mathematics[1:]
    for name, diagram in results.bifurcations.items():
        sections += attempted(f"Bifurcation in {name}", partial(bifurcation_section, diagram))
    return sections
