"""`StepView`: what one step of a study adds to its report."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Never

from hepidemic.report.document import Finding, Section
from hepidemic.study import Results


def _nothing(_: Results) -> Iterable[Never]:
    return ()


@dataclass(frozen=True)
class StepView:
    """What one step of a study adds to its report. Each function gives nothing if the step did not run.

    A module of this package lists its own under `VIEWS`, where the outline finds them.

    Attributes:
        step: The step's key.
        title: Stands in for sections that could not be made.
        sections: Those in the body of the report.
        findings: Sentences for the top of the report.
        methods: Sentences for a paper's methods.
        opening: Sections that come before all others.
        appendix: Sections that most readers can pass over, which come last.
    """

    step: str
    title: str
    sections: Callable[[Results], Iterable[Section]] = _nothing
    findings: Callable[[Results], Iterable[Finding]] = _nothing
    methods: Callable[[Results], Iterable[str]] = _nothing
    opening: Callable[[Results], Iterable[Section]] = _nothing
    appendix: Callable[[Results], Iterable[Section]] = _nothing
