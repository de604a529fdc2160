"""The six steps. Each has a module that gathers what it shows, and a template of the same name."""

from hepidemic.workbench.pages import data, explore, fit, model, plan, take_away
from hepidemic.workbench.pages.readiness import finished_steps
from hepidemic.workbench.pages.rendering import editor, render
from hepidemic.workbench.problems import explained
from hepidemic.workbench.revision import STUDY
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
    idle = not space.job
    space.sliders.move({})  # ends any search for equilibria, which was for the page before
    try:
        template, shown = f"{step}.html", STEPS[step][1](space)
    except Exception as error:
        template, shown = "failed.html", {"error": explained(error)}
    job, revision = space.job, space.revision
    frame = {
        "step": step,
        "steps": {name: title for name, (title, _) in STEPS.items()},
        "finished": finished_steps(space),
        "revision": revision,
        "can_undo": len(space.history) > 1,
        "job": job,
        "news": space.news,
        # A job that ended while the page was being gathered has left it out of date.
        "watching": bool(job) or not idle or bool(shown.get("wait") and shown["wait"].loading),
        "study_editor": editor(space, "study", revision.text, STUDY),
    }
    return space.without_paths(render(template, **frame, **shown))
