"""What the first page's list does to a study, whose key is in the field `study`."""

from hepidemic.errors import InputError, listing
from hepidemic.workbench.actions import Fields, action
from hepidemic.workbench.revision import STUDY
from hepidemic.workbench.workspace import Workspace


def _chosen(space: Workspace, fields: Fields) -> Workspace:
    if not (study := space.studies.get(fields["study"])):
        raise InputError("that study is no longer there", hint="Reload the page, to see those that are.")
    return study


def _title(study: Workspace) -> str:
    return str(study.revision.tables.get("title") or (study.kept.path.name if study.kept else "Untitled"))


def _retitle(study: Workspace, title: str) -> None:
    with study.acting(ask_first=False):
        study.require_sound()
        study.commit(study.revision.changed({("title",): title}))


@action
def rename_study(space: Workspace, fields: Fields) -> None:
    if not (title := " ".join(fields["title"].split())):
        raise InputError("the title is empty", hint="Type the study's new title.")
    _retitle(_chosen(space, fields), title)
    space.news = [f"The study is called “{title}”."]


@action
def copy_study(space: Workspace, fields: Fields) -> None:
    study, taken = _chosen(space, fields), {each.title for each in space.studies.listed()}
    titles = (f"{_title(study)} (copy{f' {n}' if n > 1 else ''})" for n in range(1, len(taken) + 2))
    title = next(each for each in titles if each not in taken)
    _retitle(space.studies.open[space.studies.new(study)], title)
    space.news = [f"The copy is called “{title}”."]


@action
def delete_study(space: Workspace, fields: Fields) -> None:
    study = _chosen(space, fields)
    with study.lock:
        names = [] if study.broken else list(study.revision.files)
        what = f"the study “{_title(study)}”, with {listing([STUDY, *names])}"
        space.confirm([f"{what}. Undo cannot bring it back. Any other files in its folder stay."])
        if study.kept:
            study.kept.clear(names)
        space.studies.forget(study.key)
    space.news = [f"“{_title(study)}” was deleted."]
