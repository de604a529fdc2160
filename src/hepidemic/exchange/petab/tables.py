"""The files of a PEtab version 1 problem, as text with the place of every cell."""

import csv
import difflib
import hashlib
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hepidemic import limits
from hepidemic.errors import InputError, listing, missing_extra, suggest
from hepidemic.files.text import decode, read_bytes

PETAB_SUFFIXES = (".yaml", ".yml")
_LISTS = {"model": "sbml_files", "conditions": "condition_files", "observables": "observable_files"}
_LISTS |= {"measurements": "measurement_files", "parameters": "parameter_file"}
_COLUMNS = {  # those that a table must have, and those that it may
    "conditions": ("conditionId", "conditionName"),
    "observables": (
        "observableId observableFormula noiseFormula",
        "observableName observableTransformation noiseDistribution",
    ),
    "measurements": (
        "observableId simulationConditionId measurement time",
        "preequilibrationConditionId observableParameters noiseParameters",
    ),
    "parameters": (
        "parameterId parameterScale estimate",
        "parameterName lowerBound upperBound nominalValue objectivePriorType objectivePriorParameters "
        "initializationPriorType initializationPriorParameters",
    ),
}


@dataclass(frozen=True)
class PetabRow:
    """A row of a PEtab table, with its place. An empty cell, or one of a column that is not there, is ""."""

    file: str
    line: int
    cells: dict[str, str]

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    def place(self, column: str) -> str:
        return f"{self.file}, line {self.line}, {column}"

    def error(self, column: str, message: str, hint: str = "") -> InputError:
        return InputError(message, place=self.place(column), hint=hint)

    def number(self, column: str, default: float | None = None, *, finite: bool = True) -> float:
        value = default if not self[column] else as_number(self[column])
        if value is None or (self[column] and finite and not math.isfinite(value)):
            found = f'"{self[column]:.60}" is not a finite number' if self[column] else "the number is missing"
            raise self.error(column, found, "Write one such as 0.5 or 1e-3, with no thousands separator.")
        return value

    def choice(self, column: str, choices: Sequence[str], default: str = "") -> str:
        if (text := self[column] or default) not in choices:
            message = f'{column} "{text:.60}" is not supported' if text else f"{column} is missing"
            raise self.error(column, message, f"Choose from {listing(choices, last='or')}.")
        return text

    def known(self, column: str, ids: Iterable[str], what: str, text: str | None = None) -> str:
        """The cell, or a part of it, which must be one of some ids."""
        if (text := self[column] if text is None else text) not in ids:
            raise self.error(column, f'unknown {what} "{text:.60}"', suggest(text, ids))
        return text


def as_number(text: str) -> float | None:
    found = re.fullmatch(r"[-+]?(inf|infinity|(\d+\.?\d*|\.\d+)(e[-+]?\d+)?)", text, re.ASCII | re.IGNORECASE)
    return float(text) if found else None


@dataclass(frozen=True)
class PetabFiles:
    """The path of a problem's SBML model, and the rows of its tables."""

    model: Path
    tables: dict[str, list[PetabRow]]
    digests: dict[Path, str]  # the SHA-256 of the problem file, and then of each table


def read_files(path: Path) -> PetabFiles:
    digests: dict[Path, str] = {}

    def text_of(file: Path) -> str:
        content = read_bytes(file, limits.TOML_BYTES)
        digests[file] = hashlib.sha256(content).hexdigest()
        return decode(content, str(file))[0]

    keys = _problem(text_of(path), str(path))
    paths = {kind: _paths(keys.get(key), path, key) for kind, key in _LISTS.items()}
    if len(models := paths.pop("model")) > 1:
        raise InputError("a problem with several models is not supported", place=f"{path}, sbml_files")
    tables = {kind: [row for f in files for row in _rows(text_of(f), str(f), kind)] for kind, files in paths.items()}
    if not tables["measurements"]:
        raise InputError("there are no measurements", place=str(paths["measurements"][0]), hint="Add some rows.")
    return PetabFiles(models[0], tables, digests)


def _problem(text: str, place: str) -> dict[str, Any]:
    """The keys of the problem file, with those of its one problem."""
    try:
        import yaml
    except ImportError:
        raise missing_extra("exchange", "PEtab") from None
    try:
        content = yaml.load(text, yaml.BaseLoader)  # which builds only text, lists and tables
    except (yaml.YAMLError, RecursionError) as error:
        mark, reason = getattr(error, "problem_mark", None), getattr(error, "problem", None) or "it cannot be read"
        where = f"{place}, line {mark.line + 1}" if mark else place
        raise InputError(f"this is not valid YAML: {reason}", place=where, hint="Check its indentation.") from None
    if not isinstance(content, dict) or not isinstance(version := content.get("format_version"), str):
        raise InputError("this is not a PEtab problem file", place=place, hint="One begins with format_version: 1.")
    if version.partition(".")[0] != "1":
        message = f"PEtab version {version:.20} is not supported"
        raise InputError(message, place=f"{place}, format_version", hint="Use the problem's version 1 files.")
    problems = content.get("problems")
    if not isinstance(problems, list) or len(problems) != 1 or not isinstance(problems[0], dict):
        raise InputError("the file must list exactly one problem", place=f"{place}, problems")
    keys = content | problems[0]
    for key in ("extensions", "mapping_files", "model_files"):
        if keys.get(key):
            raise InputError(f'PEtab\'s "{key}" are not supported', place=f"{place}, {key}")
    return keys


def _paths(entry: Any, path: Path, key: str) -> list[Path]:
    names, place = [entry] if isinstance(entry, str) else entry, f"{path}, {key}"
    if not isinstance(names, list) or not names or not all(isinstance(name, str) and name for name in names):
        raise InputError(f"{key} is missing, or names no file", place=place, hint="Give the file's name.")
    if remote := [name for name in names if re.match(r"\w{2,}://", name)]:
        raise InputError(f'"{remote[0]:.100}" is not fetched', place=place, hint="Save it beside the problem file.")
    return [path.parent / name.replace("\\", "/") for name in dict.fromkeys(names)]


def _rows(text: str, file: str, kind: str) -> list[PetabRow]:
    required, optional = (names.split() for names in _COLUMNS[kind])
    reader = csv.reader(io.StringIO(text), delimiter="\t", strict=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader if "".join(cells).strip()]
    except csv.Error as error:
        raise InputError(f"the table cannot be read: {error}", place=f"{file}, line {reader.line_num}") from None
    top, header = lines[0] if lines else (1, [])
    # A heading that is off only in its capitals or spaces would otherwise be passed over as a note.
    spelling = {name.lower(): name for name in (*required, *optional)}
    header = [spelling.get(re.sub(r"[\s_]", "", name).lower(), name) for name in header]
    for name in required:
        if name not in header:
            tabs = len(header) > 1 or not re.search(r"[,; ]", "".join(header))
            hint = (
                f"Its columns are {listing(filter(None, header)) or 'none'}." if tabs else "Separate columns with tabs."
            )
            raise InputError(f"the table of {kind} has no column {name}", place=f"{file}, line {top}", hint=hint)
    for name in filter(lambda name: name not in header and not name.endswith("Name"), optional):
        if near := difflib.get_close_matches(name, set(header) - set(spelling.values()), 1, 0.9):
            raise InputError(f'unknown column "{near[0]}"', place=f"{file}, line {top}", hint=f'Did you mean "{name}"?')
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise InputError(f"the column {twice[0]} is there twice", place=f"{file}, line {top}", hint="Remove one.")
    rows = []
    for line, cells in lines[1:]:
        if any(cells[len(header) :]):
            raise InputError("the row has more cells than there are columns", place=f"{file}, line {line}")
        filled = {name: "" if cell in ("nan", "NaN") else cell for name, cell in zip(header, cells, strict=False)}
        rows.append(
            PetabRow(file, line, dict.fromkeys(filter(None, header), "") | {k: v for k, v in filled.items() if k})
        )
    return rows


def by_id(rows: Iterable[PetabRow], column: str) -> dict[str, PetabRow]:
    """Rows by the id in one column, refusing one that is missing or used twice."""
    found: dict[str, PetabRow] = {}
    for row in rows:
        if not row[column] or found.setdefault(row[column], row) is not row:
            message = f'the id "{row[column]:.60}" is used twice' if row[column] else "the id is missing"
            raise row.error(column, message, "Give each row an id of its own.")
    return found
