"""What stands between a workspace and a study that can be run."""

from dataclasses import dataclass

from hepidemic.errors import HepidemicError, listing
from hepidemic.workbench.revision import PLAN, Revision
from hepidemic.workbench.workspace import Workspace


@dataclass(frozen=True)
class Wait:
    """`step` is where to go to put it right. With `retry` the setting up can be started again."""

    title: str
    text: str = ""
    step: str = ""
    error: HepidemicError | None = None
    loading: bool = False
    retry: bool = False


def wait_for_data(space: Workspace) -> Wait | None:
    revision = space.revision
    if revision.missing:
        return Wait("A file is missing", f"The study names {listing(revision.missing)}.", "data")
    awaited = space.readings.waiting and not revision.data and "model" not in revision.tables
    if awaited or not all(space.readings.of(revision, name).is_settled for name in revision.data):
        return Wait("The data leave a question open", "Settle it, and this step is ready.", "data")
    if revision.data and not revision.is_set_up and not revision.population_file:
        if by := next(iter(revision.data.values())).get("by"):
            return Wait("Each region needs its population", f"Give a table of them, by {by}.", "data")
        if "population" not in revision.tables:
            return Wait("The population is needed", "Say how many people the counts come from.", "data")
    return None


def wait_for_study(space: Workspace) -> Wait | None:
    """None once the study loads. If only its setting up is left to do, that is started."""
    if wait := wait_for_data(space):
        return wait
    if "model" not in space.revision.tables:
        if not space.revision.data:
            return Wait("Nothing here yet", "Bring in your data or open an example. A model alone will do too.", "data")
        return Wait("No model is chosen yet", "Pick one from the library, or bring your own.", "model")
    if _lacks_time_unit(space.revision):
        return Wait("The model does not state its unit of time", "Choose it, and this step is ready.", "model")
    space.start_setup()
    job, revision = space.setup, space.revision
    if job and not revision.is_set_up:
        if job.error:
            return Wait("The model could not be matched to the data", step="data", error=job.error, retry=True)
        if job.cancelled:
            return Wait("Setting up was cancelled", retry=True)
        return Wait(job.title, "Starting sizes are scaled, and what to estimate is chosen.", loading=True)
    try:
        _ = revision.study
    except HepidemicError as error:
        return Wait("The study cannot be used as it stands", error=error)
    return None


def _lacks_time_unit(revision: Revision) -> bool:
    try:
        is_dated = revision.data or "start" in revision.tables or not revision.is_set_up
        return bool(is_dated) and "time_unit" not in revision.tables and revision.model.time_unit == "time unit"
    except HepidemicError:
        return False


def finished_steps(space: Workspace) -> set[str]:
    revision, outcome = space.revision, space.results()
    done = {
        "data": revision.data and not wait_for_data(space),
        "model": "model" in revision.tables and not revision.missing,
        "fit": space.results(*PLAN),
        "plan": outcome and any(revision.tables.get(key) for key in PLAN),
    }
    return {step for step, finished in done.items() if finished}
