"""One study's work: its revisions, its jobs and its latest results. Workspaces share nothing."""

from __future__ import annotations

import os
import re
import secrets
import shutil
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from hepidemic import progress
from hepidemic.analysis import Analysis
from hepidemic.errors import HepidemicError, InputError, listing
from hepidemic.files.confinement import confined_to
from hepidemic.study import run_study
from hepidemic.workbench.arrival import Arrival
from hepidemic.workbench.bundle import NOTES, without_people
from hepidemic.workbench.drafts import Draft as Draft
from hepidemic.workbench.drafts import as_notes, from_notes
from hepidemic.workbench.editing import edited
from hepidemic.workbench.jobs import Job
from hepidemic.workbench.outcome import RunOutcome
from hepidemic.workbench.problems import explained
from hepidemic.workbench.readings import Readings
from hepidemic.workbench.revision import PLAN, STUDY, Revision
from hepidemic.workbench.setting_up import set_up
from hepidemic.workbench.studies import Studies
from hepidemic.workbench.study_folder import StudyFolder

_UNDO = 30


@dataclass
class Sliders:
    """The state of the sliders on the Explore page.

    `values` holds those that were moved. `search` stops the search for equilibria, when they move again.
    """

    values: dict[str, float] = field(default_factory=dict)
    years: float | None = None
    analysis: Analysis | None = None
    search: threading.Event = field(default_factory=threading.Event)

    def move(self, values: dict[str, float]) -> None:
        self.search.set()
        self.values, self.search = self.values | values, threading.Event()


class WouldDropWork(Exception):
    """An action would drop some of the user's work, which `losses` names. Nothing has changed yet."""

    def __init__(self, losses: Sequence[str]) -> None:
        self.losses = losses


class ChangedElsewhere(InputError):
    """An action came from a page that shows the study as it was."""

    def __init__(self) -> None:
        hint = "The page shows it as it stands, without your last change. Make that again if you still want it."
        super().__init__("the study was changed in another tab, or in its folder", hint=hint)


class Workspace:
    """One study's revisions, its jobs and its latest results. Every tab that shows the study shares it.

    `folder` is private, and holds the revisions. `kept` is the study's own folder, once it has one. While that cannot
    be read, `broken` has its text and the error.
    """

    def __init__(self, folder: Path, studies: Workspaces, key: str, kept: StudyFolder | None = None) -> None:
        self.folder, self.studies, self.key, self.kept = folder, studies, key, kept
        self.workers = studies.workers
        self.broken: Draft | None = None
        self.history = [Revision.empty(folder)]
        self.outcome: RunOutcome | None = None
        self.setup: Job | None = None
        self.run: Job | None = None
        self.drafts: dict[str, Draft] = {}
        self.editing = ""  # the scenario that is in the form
        self.sliders = Sliders()
        self.readings = Readings()
        self.lock = threading.RLock()
        self.news: list[str] = []  # what the last action changed or dropped besides what it was asked to
        self._running: Revision | None = None
        self._asks_first = False
        self._set_up = "", ""  # the versions before and after the last setting up

    @contextmanager
    def acting(self, *, ask_first: bool, seen: str | None = None) -> Iterator[None]:
        """One action, alone. With `ask_first`, a commit that would drop work raises WouldDropWork instead.

        `seen` is the version that the user's page shows. The action is refused if the study has changed since.
        """
        with self.lock:
            self.refresh()
            if seen is not None and not self.is_as_seen(seen):
                raise ChangedElsewhere
            self._asks_first, drafts = ask_first, dict(self.drafts)
            try:
                yield
            finally:
                self._asks_first = False
            if self.kept and self.drafts != drafts:
                self.kept.note(drafts=as_notes(self.drafts))

    @property
    def revision(self) -> Revision:
        return self.history[-1]

    @property
    def version(self) -> str:
        return "broken" if self.broken else self.revision.version

    def is_as_seen(self, version: str) -> bool:
        """Setting up is no change of anyone's, so a page from just before it is still good."""
        return version == self.version or (version, self.version) == self._set_up

    @property
    def job(self) -> Job | None:
        return next((job for job in (self.setup, self.run) if job and job.running), None)

    def refresh(self) -> bool:
        """Take in whatever was changed in the study's folder by hand. False if the study is gone from it."""
        with self.lock:
            if not self.kept:
                return True
            if not self.kept.exists:
                return False
            known, text = self.revision, ""
            try:
                text = self.kept.text()
                found, self.broken = self.kept.read(known), None
            except (HepidemicError, OSError) as error:
                self.broken = Draft(text, STUDY, explained(error))
                return True
            if found is known:
                return True
            if known.folder == Revision.empty(self.folder).folder:  # the first reading
                self.history, self.drafts = [found], from_notes(self.kept.notes().get("drafts"))
            else:
                self._enter([*self.history[-_UNDO:], found])
                self.news = ["The study's folder was changed outside the workbench. This page shows it as it stands."]
            return True

    def require_sound(self) -> None:
        if self.broken:
            raise self.broken.error.with_traceback(None)

    def confirm(self, dropped: Sequence[str]) -> None:
        """Ask before work is dropped, unless the user has agreed."""
        if dropped and self._asks_first:
            raise WouldDropWork(dropped)

    def commit(self, revision: Revision, *, changed: Sequence[str] = (), dropped: Sequence[str] = ()) -> None:
        """Make a revision the current one, and write it to the study's folder.

        `changed` holds sentences for the page to show. `dropped` names each piece of the user's work that goes.
        """
        self.confirm(dropped)
        news = [*changed, f"Dropped: {listing(dropped)}. Undo brings it back."] if dropped else list(changed)
        if self.broken or revision.version != self.revision.version:
            revision, moved = self._saved(revision)
            self._enter([*self.history[-_UNDO:], revision])
            news += moved
        self.news = news

    def undo(self) -> None:
        if len(self.history) > 1:
            revision, moved = self._saved(self.history[-2])
            self._enter([*self.history[:-2], revision])
            self.news = moved

    def _saved(self, revision: Revision) -> tuple[Revision, list[str]]:
        """Write a revision, and read it back with any file that it names and that lay in the folder already."""
        if not self.kept and not revision.is_empty:
            self.kept = self.studies.folder_for(self.key, revision)
        if not self.kept:
            return revision, []
        was_saved = self.kept.exists
        try:
            news, self.broken = self.kept.write(revision), None
        except (HepidemicError, OSError):
            if not was_saved:
                self._unkeep(self.kept)
            raise
        if revision.is_empty and {path.name for path in self.kept.path.iterdir()} <= {STUDY, NOTES}:
            self._unkeep(self.kept)
            return revision, news
        with suppress(HepidemicError):  # the next refresh reports it
            revision = self.kept.read(revision)
        return revision, news

    def _unkeep(self, kept: StudyFolder) -> None:
        kept.clear()
        self.kept = None
        self.studies.release(self.key)

    def _enter(self, history: list[Revision]) -> None:
        """Drop what belongs to the current revision alone, and the folders that Undo can no longer reach."""
        following, current = history[-1], self.revision
        if self.setup:
            self.setup.cancel()
        self.setup = None
        if following.inputs != current.inputs:  # another question altogether
            self.cancel()
            self.run = None
        self.sliders.search.set()
        same_model = following.digest_of("model") == current.digest_of("model")
        self.sliders = Sliders(self.sliders.values if same_model else {}, self.sliders.years)
        self.history = history
        if self.job:
            return
        in_use = {each.folder for each in (*self.history, self._running) if each}
        for folder in self.folder.iterdir():
            if folder not in in_use and not folder.name.startswith("scratch"):
                shutil.rmtree(folder, ignore_errors=True)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A folder for files on their way in or out."""
        self.folder.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="scratch", dir=self.folder, ignore_cleanup_errors=True) as name:
            yield Path(name)

    def start_setup(self) -> None:
        """Set the current revision up from its data, unless that is done or has been tried."""
        with self.lock:
            revision = self.revision

            def work() -> None:
                ready = set_up(revision)
                with self.lock:
                    progress.checkpoint()
                    if self.refresh() and not self.broken and self.revision is revision:
                        self.history = [*self.history[:-1], self._saved(ready)[0]]
                        self._set_up = revision.version, self.version

            if not revision.is_set_up and not self.setup:
                self.setup = Job("Matching the model to your data", revision.digest(), work)

    def start_run(self) -> None:
        revision = self._running = self.revision

        def work() -> None:
            with confined_to(revision.folder):
                results = run_study(revision.path, workers=self.workers)
            outcome = RunOutcome.of(revision, results)
            with self.lock:
                progress.checkpoint()
                self.outcome = outcome

        self.cancel()
        self.run = Job("Running the study", revision.digest(), work)

    def cancel(self) -> None:
        for job in (self.setup, self.run):
            if job:
                job.cancel()

    def results(self, *without: str) -> RunOutcome | None:
        """The latest results, if they hold for the current revision but for some tables."""
        with self.lock:
            outcome, revision, ignored = self.outcome, self.revision, ("title", *without)
            if not outcome or outcome.revision.digest(*ignored) != revision.digest(*ignored):
                return None
            if outcome.revision.text != revision.text and outcome.revision.digest("title") == revision.digest("title"):
                outcome = self.outcome = outcome.retitled(revision)
            return outcome

    def estimates(self) -> dict[str, float]:
        """The current fit's, if sliders can hold them: that is, if none varies by year."""
        fit = outcome.results.fit if (outcome := self.results(*PLAN)) else None
        return fit.parameters if fit and not fit.posterior.space.yearly else {}

    def without_paths(self, text: str) -> str:
        """Users know their files by name, and not by where the workbench keeps them."""
        return re.sub(re.escape(f"{self.folder.parent}{os.sep}") + r"(\w+[\\/]){2}", "", text)


class Workspaces(Studies):
    """The studies, with a workspace for each that is open. `folder` is private, and holds their revisions."""

    def __init__(self, folder: Path, workers: int | None, home: Path | None = None) -> None:
        super().__init__(home)
        self.folder, self.workers = folder, workers
        self.open: dict[str, Workspace] = {}

    def new(self, like: Workspace | None = None) -> str:
        """An empty workspace, or a copy that goes its own way from now on."""
        space = self._workspace(secrets.token_urlsafe(16))
        if like:
            with like.lock:
                like.require_sound()
                space.commit(_copied(like.revision, space))
                space.history, space.outcome, space.drafts = space.history[-1:], like.outcome, dict(like.drafts)
                space.sliders = Sliders(dict(like.sliders.values), like.sliders.years)
        self.open[space.key] = space
        return space.key

    def _workspace(self, key: str, kept: StudyFolder | None = None) -> Workspace:
        return Workspace(self.folder / secrets.token_hex(4), self, key, kept)

    def get(self, key: str) -> Workspace | None:
        """A study as its folder has it at this moment."""
        with self._lock:
            if key not in self.open and (kept := self.folder_of(key)):
                self.open[key] = self._workspace(key, kept)
        space = self.open.get(key)
        return space if space and space.refresh() else None

    def forget(self, key: str) -> None:
        """A study's address leads nowhere from now on."""
        if space := self.open.pop(key, None):
            space.cancel()
        super().forget(key)

    def close(self) -> None:
        for space in self.open.values():
            space.cancel()
        for job in (job for space in self.open.values() for job in (space.setup, space.run) if job):
            job.thread.join(2)


def _copied(old: Revision, space: Workspace) -> Revision:
    """A folder that was filled by hand may hold a line list. Its copy has only the counts."""
    arrivals = {name: Arrival(name, file.path.read_bytes()) for name, file in old.files.items()}
    changes, kept, withheld = without_people(old, arrivals)
    for error in withheld.values():
        raise error
    with space.scratch() as folder:
        files = {**old.files, **{name: file.saved(folder) for name, file in kept.items() if name not in old.files}}
        text = edited(old.text, changes) if changes else old.text
        return space.revision.next(text=text, adding=files, defaults=old.defaults, is_set_up=old.is_set_up)
