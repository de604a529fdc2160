"""A study file with its model and data, checked before any step is run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hepidemic import calendar
from hepidemic.calendar import Clock
from hepidemic.data import Series, read_series
from hepidemic.errors import InputError, Notice
from hepidemic.files.toml import read_toml, validate
from hepidemic.inference import Observation
from hepidemic.inference.fitting import clock_for
from hepidemic.inference.observation import prepare
from hepidemic.library import find_model
from hepidemic.model import Change, Model, read_model
from hepidemic.model.checks import starting_sizes
from hepidemic.model.file import Extra
from hepidemic.model.formula import named, total
from hepidemic.model.printing import to_text
from hepidemic.model.scaling import scaled_to
from hepidemic.model.schedule import checked_changes
from hepidemic.projection.scenarios import BASELINE
from hepidemic.study.schema import DataTable, ScenarioTable, StudyFile


@dataclass(frozen=True, eq=False)
class Study:
    """`clock` is None with neither data nor a start, and `end` is None with no forecast."""

    path: Path
    sha256: str
    file: StudyFile
    model: Model
    data: Mapping[str, Observation]
    clock: Clock | None
    end: float | None
    scenarios: Mapping[str, tuple[Change, ...]]
    warnings: tuple[Notice, ...]

    @property
    def title(self) -> str:
        return self.file.title or self.model.name

    @property
    def data_end(self) -> float | None:
        return max((float(each.series.ends[-1]) for each in self.data.values()), default=None)

    def place(self, key: str) -> str:
        return f"{self.path}, {key}"


def load_study(path: Path, overrides: Mapping[str, float]) -> Study:
    content, sha256 = read_toml(path)
    if "compartments" in content and "model" not in content:
        raise InputError(
            "this is a model file, not a study",
            place=str(path),
            hint="Use hepidemic simulate, analyse or new.",
        )
    file = validate(StudyFile, content, str(path))
    model = study_model(path, file, file.model, {**file.set, **overrides})
    data = {name: _observation(path, name, table, model) for name, table in file.data.items()}
    clock = None
    if data or file.start is not None:
        clock = clock_for(model, [each.series for each in data.values()], file.start, f"{path}, start")
    observed = [
        prepare(name, each, model, clock, f"{path}, data.{name}").probe.formula for name, each in data.items() if clock
    ]
    needed = {f"The parameter {name.partition('[')[0]} " for name in model.uses(observed)}
    kept = (n for n in model.warnings if not (n.code == "unused_parameter" and n.message.startswith(tuple(needed))))
    study = Study(path, sha256, file, replace(model, warnings=tuple(kept)), data, clock, None, {}, ())
    study = replace(study, end=_end(study))
    notices = [*study.model.warnings, *(notice for each in data.values() for notice in each.series.warnings)]
    scenarios = {name: _changes(study, name, table, notices) for name, table in file.scenarios.items()}
    if scenarios.pop(BASELINE, None):
        raise InputError(
            "the baseline is the run with no change",
            place=study.place("scenarios.baseline"),
            hint="Rename it.",
        )
    return replace(study, scenarios=scenarios, warnings=tuple(notices))


def study_model(path: Path, file: StudyFile, source: str, values: Mapping[str, float]) -> Model:
    """A model with the study's own parameters and definitions, scaled to its population, with values set."""
    try:
        model_path, name = find_model(source, path.parent)
    except InputError as error:
        raise InputError(error.message, place=f"{path}, model", hint=error.hint) from None
    extra: Extra = {"parameters": file.parameters, "definitions": file.definitions}
    model = read_model(model_path, place=name, extra=extra, extra_place=str(path))
    if file.population is not None:
        model = scaled_to(model, file.population, f"{path}, population")
    model = model.with_values(values, f"{path}, set")
    starting_sizes(model, f"{path}, set")
    return model


def usual_observable(model: Model, kind: str, place: str) -> str:
    """What a series measures unless the user says: the model's notifications, or else its new infections."""
    marked = dict.fromkeys(flow.name for flow in model.flows if flow.new_infection)
    formula = (
        model.indicators.get("notifications") or model.indicators.get("new_infections") or total(map(named, marked))
    )
    formula = total(map(named, model.infected)) if kind == "prevalence" else formula
    if formula.op == "number":
        hint = (
            "Give observe a formula, such as a flow's name, or add notifications = \"...\" to the model's [indicators]."
        )
        raise InputError("the model does not say what is reported", place=place, hint=hint)
    return to_text(formula)


def _observation(path: Path, name: str, table: DataTable, model: Model) -> Observation:
    place = f"{path}, data.{name}"

    def read(value: str | None) -> Series:
        series = read_series(path.parent / table.file, time=table.time, value=value, where=table.where, kind=table.kind)
        first = -math.inf if table.from_ is None else calendar.span(table.from_, f"{place}.from")[0]
        last = math.inf if table.until is None else calendar.span(table.until, f"{place}.until")[1]
        part = series.between(first, last)
        if not np.isfinite(part.values).any():
            hint = f"The data run from {series.label(0)} to {series.label(-1)}."
            raise InputError("no values lie between from and until", place=place, hint=hint)
        if series.kind == "cumulative" and part.starts[0] > series.starts[0]:  # the total restarts where the part does
            before = series.values[series.starts < part.starts[0]][-1]
            if np.isnan(before):
                raise InputError("the running total is missing just before from", place=place, hint="Move from.")
            part = replace(part, values=part.values - before)
        return part

    series, size = read(table.value), table.sample_size
    tested = None
    if isinstance(size, str):
        column = read(size)
        by_start = dict(zip(column.starts.tolist(), column.values.tolist(), strict=True))
        tested = np.array([by_start.get(start, np.nan) for start in series.starts.tolist()])
    if table.observe is None and table.kind == "prevalence":
        raise InputError('"observe" is missing', place=place, hint='Say what was measured, such as observe = "C / N".')
    observe = table.observe or usual_observable(model, table.kind, place)
    sample_size = tested if isinstance(size, str) else size
    return Observation(series, observe, table.noise, dispersion=table.dispersion, sample_size=sample_size, at=table.at)


def _end(study: Study) -> float | None:
    """The instant at which the forecast and the scenarios end."""
    file, place = study.file, study.place("forecast.until")
    if file.forecast is None:
        if file.scenarios:
            raise InputError(
                "scenarios need an end",
                place=study.place("scenarios"),
                hint="Add [forecast] with until = 2030.",
            )
        return None
    if study.clock is None:
        raise InputError(
            "with no data, a forecast needs a start",
            place=str(study.path),
            hint="Add start = 2015 at the top.",
        )
    if file.forecast.until is None:
        if study.data_end is None:
            raise InputError('"until" is missing', place=study.place("forecast"), hint="Add until = 2030.")
        return 12.0 * math.ceil(study.data_end / 12) + 60
    end = calendar.span(file.forecast.until, place)[1]
    if end <= (first := study.clock.start if study.data_end is None else study.data_end):
        what = "the data end" if study.data else "the start"
        hint = f"Give a calendar time from {calendar.label(first)} on."
        raise InputError(f"the forecast must end after {what}", place=place, hint=hint)
    return end


def _changes(study: Study, name: str, table: ScenarioTable, notices: list[Notice]) -> tuple[Change, ...]:
    assert study.clock and study.end
    place, clock, changes = study.place(f"scenarios.{name}"), study.clock, []
    for change in table.changes:
        first = clock.start if change.from_ is None else calendar.span(change.from_, f"{place}.from")[0]
        last = None if change.until is None else calendar.span(change.until, f"{place}.until")[0]
        if first >= study.end or (last is not None and first < last <= clock.start):
            raise InputError(
                f"the change of {change.parameter} lies outside the run, so it would do nothing",
                place=place,
                hint=f"The run is from {calendar.label(clock.start)} up to {calendar.label(study.end)}. Give "
                "calendar times.",
            )
        if first < clock.start:
            message = (
                f"In the scenario {name}, {change.parameter} changes from before the start, so it holds throughout."
            )
            notices.append(Notice("change_before_start", message))
        start, end = float(clock.time(first)), math.inf if last is None else float(clock.time(last))
        changes.append(Change(change.parameter, to=change.to, times=change.times, start=start, end=end))
    checked = checked_changes(study.model, changes, place)
    for each in checked:
        outside = study.model.outside_range({each.parameter: np.asarray(each.to)}) if each.to is not None else ()
        notices += [Notice(notice.code, f"In the scenario {name}, {notice.message}") for notice in outside]
    return checked
