"""A run's results, as the report lays them out, and divided between the pages that show them."""

from __future__ import annotations

from dataclasses import dataclass, replace

from hepidemic.errors import Notice
from hepidemic.report.document import Block, Details, Figure, Front, Section, Table
from hepidemic.report.outline import front_of, sections_of, study_methods
from hepidemic.study import Results
from hepidemic.study.run import PLANNING
from hepidemic.workbench.problems import reworded
from hepidemic.workbench.revision import Revision

# The warnings that bear most on a plan. The rest follow them.
_FIRST_FOR_PLANS = (
    "prevalence_guessed",
    "local_facts_assumed",
    "assumptions_",
    "projection_",
    "illustrative_",
    "change_",
)


@dataclass(frozen=True, eq=False)
class RunOutcome:
    """The results of one revision, with the whole report and the parts of it that each page shows."""

    revision: Revision
    results: Results
    front: Front
    sections: list[Section]
    fit_front: Front
    fit_sections: list[Section]
    plan_sections: list[Section]

    @staticmethod
    def of(revision: Revision, results: Results) -> RunOutcome:
        """The report is built once. Each section and finding goes to the page of the step that it comes from."""
        front, sections = front_of(results), sections_of(results)
        plan = [_for_the_page(section) for section in sections if section.step in PLANNING]
        # The model has a page of its own, and the fit's page gives no methods of plans.
        fit = [each for each in sections if each.step not in PLANNING and each.title not in ("The model", "Methods")]
        fit = [_for_the_page(section) for section in (*fit, *study_methods(results, without=PLANNING))]
        fit.sort(key=lambda section: not section.title.startswith("Forecast"))  # it is what the button promised
        found = [
            replace(each, sentence=reworded(each.sentence)) for each in front.findings if each.step not in PLANNING
        ]
        fit_front = replace(front, findings=found)
        return RunOutcome(revision, results, front, sections, fit_front, fit, plan)

    def retitled(self, revision: Revision) -> RunOutcome:
        """For a revision that differs only in its title or its comments, which need no new run."""
        sources = revision.sources

        def renamed(results: Results) -> Results:
            file = results.study.file.model_copy(update={"title": sources.file.title})
            regions = {name: renamed(each) for name, each in results.regions.items()}
            return replace(results, regions=regions, study=replace(results.study, file=file, sha256=sources.sha256))

        return RunOutcome.of(revision, renamed(self.results))

    def warnings_for(self, revision: Revision) -> list[Notice]:
        """Those that still hold for a revision, whose plans may differ from the ones that were run."""
        if revision.digest("title") == self.revision.digest("title"):
            return list(self.front.warnings)
        runs = [self.results, *self.results.regions.values()]
        outdated = {notice.code for each in runs for notice in each.plan_warnings}
        outdated |= {notice.code for notice in self.results.study.warnings if notice not in revision.study.warnings}
        return [notice for notice in self.front.warnings if notice.code not in outdated]

    @property
    def plan_findings(self) -> list[str]:
        return [reworded(each.sentence) for each in self.front.findings if each.step in PLANNING]

    @property
    def plan_warnings(self) -> list[Notice]:
        return sorted(self.front.warnings, key=lambda notice: not notice.code.startswith(_FIRST_FOR_PLANS))


def _for_the_page(section: Section) -> Section:
    return Section(section.title, list(map(_reworded, section.blocks)))


def _reworded(block: Block) -> Block:
    if isinstance(block, Details):
        return replace(block, blocks=list(map(_reworded, block.blocks)))
    if isinstance(block, Figure | Table):
        return replace(block, caption=reworded(block.caption))
    return reworded(block) if isinstance(block, str) else block
