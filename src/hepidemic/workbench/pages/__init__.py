"""The six steps. Each has a module that gathers what it shows, and a template of the same name."""

from hepidemic.workbench.pages import data, explore, fit, model, plan, take_away
from hepidemic.workbench.pages.readiness import finished_steps, wait_for_study
from hepidemic.workbench.pages.rendering import Editor, editor, render
from hepidemic.workbench.problems import explained, line_of
from hepidemic.workbench.revision import STUDY
from hepidemic.workbench.studies import Listed
from hepidemic.workbench.workspace import Workspace

STEPS = {
    "data": ("Data", data.context),
    "model": ("Model", model.context),
    "explore": ("Explore", explore.context),
    "fit": ("Fit and forecast", fit.context),
    "plan": ("Plan", plan.context),
    "take-away": ("Take away", take_away.context),
}


def page(space: Workspace, step: str) -> str:
    """Everything in the window. A step that cannot be drawn still leaves the way open to the others, and to Undo."""
    idle, version = not space.job, space.version
    space.sliders.move({})  # ends any search for equilibria, which was for the page before
    try:
        space.require_sound()
        if space.kept and not space.revision.is_set_up:
            wait_for_study(space)  # sets it up whatever the step, so that its folder can be run
        template, shown = f"{step}.html", STEPS[step][1](space)
    except Exception as error:
        template, shown = "failed.html", {"error": explained(error)}
    job, revision = space.job, space.revision
    frame = {
        "step": step,
        "steps": {name: title for name, (title, _) in STEPS.items()},
        "finished": set() if space.broken else finished_steps(space),
        "revision": revision,
        "can_undo": (len(space.history) > 1 or space.readings.waiting) and not space.broken,
        "version": version,
        "broken": space.broken,
        "home": space.studies.home,
        "studies": listed(space, step),
        "job": job,
        "news": space.news,
        # A job that ended while the page was being gathered has left it out of date.
        "watching": bool(job) or not idle or bool(shown.get("wait") and shown["wait"].loading),
        "study_editor": _study_editor(space),
    }
    return space.without_paths(render(template, **frame, **shown))


def listed(space: Workspace, step: str) -> list[Listed]:
    """The user's studies, which the first page of a new one shows."""
    is_new = space.revision.is_empty and not space.kept and not space.readings.waiting
    return space.studies.listed() if step == "data" and is_new else []


def _study_editor(space: Workspace) -> Editor:
    if space.broken and "study" not in space.drafts:
        text, error = space.broken.text, space.broken.error
        return Editor("study", STUDY, text, text, error, line_of(error, text, STUDY))
    return editor(space, "study", space.revision.text, STUDY)
