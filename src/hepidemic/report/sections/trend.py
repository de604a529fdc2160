"""The trends of a study's yearly results or data. `data` has the section for one trend."""

from collections.abc import Iterator
from functools import partial

from hepidemic.report.document import Section
from hepidemic.report.faults import try_sections
from hepidemic.report.sections.data import trend_section
from hepidemic.report.sections.regions import yearly_title
from hepidemic.report.sections.view import StepView
from hepidemic.study import Results


def _step_appendix(results: Results) -> Iterator[Section]:
    for name, trend in results.trends.items():
        title = f"Trend of {'the median ' if results.regions else ''}{yearly_title(name)}"
        yield from try_sections(title, partial(trend_section, trend, title))


VIEWS = (StepView("trend", "Trends", appendix=_step_appendix),)
