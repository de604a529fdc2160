"""One tab's work: its revisions, its jobs and its latest results. Workspaces share nothing."""

from __future__ import annotations

import os
import re
import secrets
import shutil
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from hepidemic import progress
from hepidemic.analysis import Analysis
from hepidemic.errors import HepidemicError, listing
from hepidemic.files.confinement import confined_to
from hepidemic.study import run_study
from hepidemic.workbench.jobs import Job
from hepidemic.workbench.outcome import RunOutcome
from hepidemic.workbench.readings import Readings
from hepidemic.workbench.revision import PLAN, Revision
from hepidemic.workbench.setting_up import set_up

_UNDO = 30


@dataclass(frozen=True)
class Draft:
    """Text that was refused. Its editor shows it, with the error, until it is mended or discarded."""

    text: str
    file: str
    error: HepidemicError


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


class Workspace:
    """One tab's revisions, its jobs and its latest results."""

    def __init__(self, folder: Path, workers: int | None) -> None:
        self.folder, self.workers = folder, workers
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

    @contextmanager
    def acting(self, *, ask_first: bool) -> Iterator[None]:
        """One action, alone. With `ask_first`, a commit that would drop work raises WouldDropWork instead."""
        with self.lock:
            self._asks_first = ask_first
            try:
                yield
            finally:
                self._asks_first = False

    @property
    def revision(self) -> Revision:
        return self.history[-1]

    @property
    def job(self) -> Job | None:
        return next((job for job in (self.setup, self.run) if job and job.running), None)

    def commit(self, revision: Revision, *, changed: Sequence[str] = (), dropped: Sequence[str] = ()) -> None:
        """Make a revision the current one, and delete the folders that Undo can no longer reach.

        `changed` holds sentences for the page to show. `dropped` names each piece of the user's work that goes.
        """
        if dropped and self._asks_first:
            raise WouldDropWork(dropped)
        self.news = [*changed, f"Dropped: {listing(dropped)}. Undo brings it back."] if dropped else list(changed)
        if (revision.digest(), revision.text) != (self.revision.digest(), self.revision.text):
            self._leave(revision)
            self.history = [*self.history[-_UNDO:], revision]
        if self.job:
            return
        in_use = {each.folder for each in (*self.history, self._running) if each}
        for folder in self.folder.iterdir():
            if folder not in in_use and not folder.name.startswith("scratch"):
                shutil.rmtree(folder, ignore_errors=True)

    def undo(self) -> None:
        if len(self.history) > 1:
            self._leave(self.history[-2])
            self.history, self.news = self.history[:-1], []

    def _leave(self, following: Revision) -> None:
        """Drop what belongs to the current revision alone."""
        if self.setup:
            self.setup.cancel()
        self.setup = None
        if following.inputs != self.revision.inputs:  # another question altogether
            self.cancel()
            self.run, self.drafts = None, {}
        if following.inputs != self.revision.inputs or not following.is_set_up:
            self.sliders = Sliders()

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
                    self.history = [ready if each is revision else each for each in self.history]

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
        outcome, ignored = self.outcome, ("title", *without)
        return outcome if outcome and outcome.revision.digest(*ignored) == self.revision.digest(*ignored) else None

    def estimates(self) -> dict[str, float]:
        """The current fit's, if sliders can hold them: that is, if none varies by year."""
        fit = outcome.results.fit if (outcome := self.results(*PLAN)) else None
        return fit.parameters if fit and not fit.posterior.space.yearly else {}

    def without_paths(self, text: str) -> str:
        """Users know their files by name, and not by where the workbench keeps them."""
        return re.sub(re.escape(f"{self.folder.parent}{os.sep}") + r"(\w+[\\/]){2}", "", text)


class Workspaces:
    """Every tab's workspace, each under a key that cannot be guessed."""

    def __init__(self, folder: Path, workers: int | None) -> None:
        self.folder, self.workers = folder, workers
        self.open: dict[str, Workspace] = {}

    def new(self, like: Workspace | None = None) -> str:
        """An empty workspace, or a copy that goes its own way from now on."""
        key = secrets.token_urlsafe(16)
        space = Workspace(self.folder / secrets.token_hex(4), self.workers)
        if like:
            with like.lock:
                old = like.revision
                space.history = [
                    space.revision.next(text=old.text, adding=old.files, defaults=old.defaults, is_set_up=old.is_set_up)
                ]
                space.outcome, space.drafts = like.outcome, dict(like.drafts)
                space.sliders = Sliders(dict(like.sliders.values), like.sliders.years)
        self.open[key] = space
        return key

    def close(self) -> None:
        for space in self.open.values():
            space.cancel()
        for job in (job for space in self.open.values() for job in (space.setup, space.run) if job):
            job.thread.join(2)
