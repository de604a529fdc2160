"""A reproduction's folder: its claims file, and the models, data and studies that the file names."""

import os
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from hepidemic import library
from hepidemic.arrays import Array
from hepidemic.errors import HepidemicError, InputError, listing, suggest
from hepidemic.files.atomic import write_folder
from hepidemic.files.toml import read_toml, validate
from hepidemic.files.toml_writer import toml_text
from hepidemic.model import Model, parse_model
from hepidemic.papers.grammar import definitions_of
from hepidemic.papers.schema import CaseTable, ClaimsFile
from hepidemic.parallel import Workers
from hepidemic.study import Results, run_study
from hepidemic.study.inputs.series import read_table
from hepidemic.study.load import study_model
from hepidemic.study.schema import StudyFile

Kept = TypeVar("Kept")
Flows = Mapping[str, Mapping[str, Any]]
CLAIMS = "claims.toml"
_PAPERS = Path(library.__file__).parent / "papers"


def paper_names() -> list[str]:
    return sorted(path.parent.name for path in _PAPERS.glob(f"*/{CLAIMS}"))


def find_claims(source: str | os.PathLike[str]) -> Path:
    """The claims file of a packaged paper or of a folder, or the file itself."""
    name = os.fspath(source)
    if name in paper_names():
        return _PAPERS / name / CLAIMS
    for path in (Path(name) / CLAIMS, Path(name)):
        if os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on a long name
            return path
    near = suggest(name, paper_names())
    hint = f"The known papers are {listing(paper_names())}. For another, give a folder that holds {CLAIMS}."
    raise InputError(f'there is no paper "{name}"', hint=f"{near} {hint}" if "?" in near else hint)


def name_of(path: Path) -> str:
    """What a paper is called, given its claims file."""
    return path.resolve().parent.name if path.name == CLAIMS else path.stem


def copy_paper(name: str, out: Path) -> None:
    """Write a packaged paper's files into a folder, to read, run or change."""
    if name not in paper_names():
        raise InputError(f'"{name}" is not a packaged paper', hint=f"Choose from {listing(paper_names(), last='or')}.")
    if out.is_dir() and any(out.iterdir()):
        raise InputError("the folder is not empty", place=str(out), hint="Name a new folder.")
    write_folder(out, {path.name: path.read_bytes() for path in (_PAPERS / name).iterdir()})


class ResultCache:
    """Results by key. A failure is kept too, so that slow work fails only once."""

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._results and not isinstance(self._results[key], HepidemicError)

    def __call__(self, key: Hashable, work: Callable[[], Kept]) -> Kept:
        if key not in self._results:
            try:
                self._results[key] = work()
            except HepidemicError as error:
                self._results[key] = error
        if isinstance(cache := self._results[key], HepidemicError):
            raise cache
        return cache


@dataclass(frozen=True, eq=False)
class Folder:
    """A paper's claims file, with the models, data and studies beside it.

    `overrides` are the user's own values, which hold wherever a model has their names.
    """

    path: Path
    sha256: str
    file: ClaimsFile
    overrides: Mapping[str, float]
    workers: Workers
    studies: dict[str, Results] = field(default_factory=dict)  # those that have been run
    unfinished: set[str] = field(default_factory=set)  # ranges in which a search ran out of steps
    incomplete: dict[str, tuple[int, int]] = field(default_factory=dict)  # by ranges: samples left out, and of how many
    cache: ResultCache = field(default_factory=ResultCache)

    @staticmethod
    def read(source: str | os.PathLike[str], overrides: Mapping[str, float], workers: Workers) -> "Folder":
        path = find_claims(source)
        content, sha256 = read_toml(path)
        if "claims" not in content:
            raise InputError("the file has no claims", place=str(path), hint="Add a table such as [claims.r0].")
        if isinstance(content["claims"], dict):
            content["claims"] = _with_dotted_ids(content["claims"], str(path))
            # The zeros at the end of 1.50 say how exact it is, and a float forgets them.
            typed = read_toml(path, lambda text: text.replace("_", ""))[0]["claims"]
            for name, table in _with_dotted_ids(typed, str(path)).items():
                if isinstance(table, dict) and "printed" in table and table.keys().isdisjoint({"test", "identity"}):
                    content["claims"][name]["printed"] = table["printed"]
        folder = Folder(path, sha256, validate(ClaimsFile, content, str(path)), overrides, workers)
        folder._check()
        return folder

    @property
    def name(self) -> str:
        return name_of(self.path)

    @property
    def cases(self) -> dict[str, CaseTable]:
        return {**self.file.cases, **self.file.readings}

    def place(self, key: str) -> str:
        return f"{self.path}, {key}"

    def model(self, source: str, flows: Flows) -> Model:
        """A model with some flows added or replaced."""

        def load() -> Model:
            path, name = library.find_model(source, self.path.parent)
            if not flows:
                return library.load_model(source if source in library.model_names() else path)
            content = read_toml(path)[0]
            content["flows"] = {**content.get("flows", {}), **flows}
            return replace(parse_model(toml_text(content), f"{name} with changed flows"), sha256="")

        return self.cache(("model", source, repr(flows)), load)

    def own_values(self, model: Model) -> dict[str, float]:
        """The overrides that a model has names for."""
        known = {*model.parameters, *model.compartments, *model.scope.families}
        return {name: value for name, value in self.overrides.items() if name.partition("[")[0].strip() in known}

    def series(self, name: str) -> Array:
        def load() -> Array:
            table, place = self.file.data[name], self.place(f"data.{name}")
            if table.by or table.from_ or table.until:
                hint = "Choose rows with where, and periods with pick() in a formula."
                raise InputError("by, from and until do not apply here", place=place, hint=hint)
            return read_table(table, self.path.parent, place)[""][0].values

        return self.cache(("series", name), load)

    def study(self, name: str) -> Results:
        def run() -> Results:
            if name not in self.file.studies:
                hint = suggest(name, self.file.studies) or "List it under [studies]."
                raise InputError(f'there is no study "{name}"', hint=hint)
            path, values = self.path.parent / self.file.studies[name], {}
            if self.overrides:
                file = validate(StudyFile, read_toml(path)[0], str(path))
                values = self.own_values(study_model(path, file, file.model))
            self.studies[name] = run_study(path, parameters=values, workers=self.workers)
            return self.studies[name]

        return self.cache(("study", name), run)

    def _check(self) -> None:
        """What would spoil many claims at once is refused before any work."""
        file, cases = self.file, self.cases
        try:
            main = self.model(file.model, {})
        except InputError as error:
            error.place = error.place or self.place("model")
            raise
        defined = definitions_of(file.definitions, self.place("definitions"))
        for section, names, others in (
            ("definitions", defined.keys(), main.scope.names | main.scope.families.keys()),
            ("data", file.data.keys(), main.scope.names | defined.keys()),
            ("readings", file.readings.keys(), file.cases.keys()),
        ):
            for name in names & others:
                hint = "Rename it: each name means one thing."
                raise InputError(f'"{name}" already has a meaning', place=self.place(f"{section}.{name}"), hint=hint)
        uses = [(f"claims.{id}.case", claim.case, cases) for id, claim in file.claims.items()]
        uses += [(f"report (item {i + 1})", [*e.case, *e.each], cases) for i, e in enumerate(file.report)]
        uses += [(f"claims.{id}.readings", claim.readings, dict(file.readings)) for id, claim in file.claims.items()]
        for key, wanted, known in uses:
            for name in (name for name in wanted if name not in known):
                hint = suggest(name, known) or "Describe it under [cases] or [readings]."
                raise InputError(f'there is no case or reading "{name}"', place=self.place(key), hint=hint)
        if self.overrides:
            models = [main, *(self.model(case.model, {}) for case in cases.values() if case.model)]
            for name, value in self.overrides.items():
                if name not in defined or not isinstance(defined[name].text, float | int):
                    owners = [model for model in models if name in self.own_values(model)]
                    (owners or models)[0].checked({name: value}, "--set")


def _with_dotted_ids(tables: Mapping[str, Any], place: str, prefix: str = "") -> dict[str, Any]:
    """`[claims.r0.mean]` is the claim "r0.mean", though TOML reads it as a table inside a table."""
    found: dict[str, Any] = {}
    for name, table in tables.items():
        inner = {k: v for k, v in table.items() if isinstance(v, dict)} if isinstance(table, dict) else {}

        own = {k: v for k, v in table.items() if k not in inner} if inner else table
        more = ({prefix + name: own} if own or not inner else {}) | _with_dotted_ids(inner, place, f"{prefix}{name}.")
        for twice in more.keys() & found.keys():
            raise InputError(f'the claim "{twice}" appears twice', place=place, hint="Rename one of them.")
        found |= more
    return found
