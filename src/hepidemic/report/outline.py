"""The sections of a study's report, in order."""

from hepidemic.report.analysis_section import analysis_sections
from hepidemic.report.bifurcation_section import bifurcation_section
from hepidemic.report.document import Section
from hepidemic.report.findings import methods_section
from hepidemic.report.fit_section import fit_sections
from hepidemic.report.model_section import model_section
from hepidemic.report.projection_section import forecast_section, scenario_section
from hepidemic.report.sensitivity_section import comparison_section, sensitivity_section
from hepidemic.study import Results


def study_sections(results: Results) -> list[Section]:
    study = results.study
    sections = [model_section(study.model, results.fit.parameters if results.fit else ())]
    if results.fit:
        sections += fit_sections(results.fit, results.forecast or {})
    if results.comparison:
        sections.append(comparison_section(results.comparison))
    r0, equilibria = [], []
    if results.analysis:
        first, *equilibria = analysis_sections(results.analysis, results.fitted_r0, study.clock)
        r0 = [first]
    sections += r0
    equilibria += map(bifurcation_section, results.bifurcations.values())
    if results.forecast:
        sections.append(forecast_section(results, results.forecast))
    if results.scenarios:
        sections.append(scenario_section(results, results.scenarios))
    if results.sensitivity:
        sections.append(sensitivity_section(results.sensitivity, study.model.time_unit, study.clock))
    return [*sections, *equilibria, methods_section(results)]
