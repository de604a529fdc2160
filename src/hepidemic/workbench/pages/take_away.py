"""The downloads."""

from typing import Any

from hepidemic.workbench.pages.fit import last_run
from hepidemic.workbench.pages.readiness import wait_for_study
from hepidemic.workbench.readings import origin_in
from hepidemic.workbench.workspace import Workspace


def context(space: Workspace) -> dict[str, Any]:
    if wait := wait_for_study(space):
        return {"wait": wait}
    revision = space.revision
    readings = [space.readings.of(revision, name).reading for name in revision.data]
    counted = any(origin_in(revision, name) for name in revision.data)
    return {
        "wait": None,
        "study": revision.study,
        "outcome": space.results(),
        "has_line_list": counted or any(reading and reading.description for reading in readings),
        **last_run(space),
    }
