"""A fault in one part of a report, which must not cost the user the rest."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hepidemic.errors import Notice
from hepidemic.report.document import Section

INCOMPLETE = "report_incomplete"


@contextmanager
def noting(part: str, faults: list[Notice]) -> Iterator[None]:
    """Guard the making of one part: an error ends the block, and is added to `faults`."""
    try:
        yield
    except Exception as error:
        if os.environ.get("HEPIDEMIC_DEBUG"):
            raise
        message = (
            f"{part} could not be made ({type(error).__name__}: {str(error)[:200]}). results.json holds all the "
            "numbers. This is a fault in hepidemic. To report it, run again with HEPIDEMIC_DEBUG=1 for the details."
        )
        faults.append(Notice(INCOMPLETE, message))


def try_sections(title: str, build: Callable[[], Section | list[Section]]) -> list[Section]:
    """The sections, or else one that says why they are missing."""
    faults: list[Notice] = []
    with noting(f'The section "{title}"', faults):
        built = build()
        return built if isinstance(built, list) else [built]
    return [Section(title, [faults[0].message], fault=faults[0])]
