"""`new_study`: a commented study for a user's own data, ready to run."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from hepidemic.arrays import plain
from hepidemic.data import Reading, Series, read
from hepidemic.data.coverage import PopulationSource
from hepidemic.data.options import ReadArguments
from hepidemic.data.reading import Population
from hepidemic.errors import InputError, Notice, listing
from hepidemic.files.writing import write_file
from hepidemic.inference import Observation
from hepidemic.library import load_model, model_names
from hepidemic.model import Model
from hepidemic.model.scaling import scaled_to
from hepidemic.progress import stage
from hepidemic.study.inputs.local import acute_counts
from hepidemic.study.scaffold.choices import Choices, choose
from hepidemic.study.scaffold.text import early_start, study_text

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class NewStudy:
    """The file that was written, the series as it was read, and what was chosen. It can be passed as a path."""

    path: Path
    series: Series
    choices: Choices
    warnings: tuple[Notice, ...]
    populations: Mapping[str, PopulationSource] = field(default_factory=dict)  # by region, or under the empty name

    def __fspath__(self) -> str:
        return str(self.path)

    def to_dict(self) -> dict[str, Any]:
        chosen = {
            "observe": self.choices.observe,
            "estimate": self.choices.estimate,
            "vary": list(self.choices.vary),
            "populations": {region: each.to_dict() for region, each in self.populations.items()},
        }
        return plain({"study": str(self.path), "series": self.series.name, **chosen, "warnings": self.warnings})

    def to_frame(self) -> pd.DataFrame:
        return self.series.to_frame()


def new_study(
    file: str | os.PathLike[str],
    *,
    model: str | os.PathLike[str],
    population: Population,
    out: str | os.PathLike[str],
    overwrite: bool = False,
    **options: Unpack[ReadArguments],
) -> NewStudy:
    """Write a study that fits `model` to one series of a file, or with `by` to each of its regions.

    `population` is a number of people, or a file of populations. The other options are those of `read`.
    """
    out, by = Path(out), options.get("by")
    if out.is_dir() or (out.exists() and (not overwrite or out.samefile(file))):
        raise InputError(
            "this exists already", place=str(out), hint="Choose another --out, or replace a study with --force."
        )
    reading, loaded = read(file, **options), load_model(model)
    if not by and len(reading.series) > 1 and not options.get("value") and _are_parts(reading):
        options["value"] = "total"
        reading = read(file, **options)
    if by and len({each.group for each in reading.series}) < len(reading.series):
        raise InputError(
            f"the file holds several series for each {by}", place=str(file), hint="Choose one with --value."
        )
    series = max(reading.series, key=lambda each: np.nansum(each.values)) if by else reading.only()
    populations, unmatched = _populations(population, reading, series, loaded)
    people = populations[series.group].size
    scaled = scaled_to(loaded, people, "--population")
    if (most := float(np.nanmax(series.values))) > people:
        hint = "Give the number of people, not thousands or millions of them."
        raise InputError(
            f"the data reach {most:,.0f}, more than the population of {people:,g}", place=str(file), hint=hint
        )
    with stage("Trying the model on the data"):
        choices = choose(scaled, series, regional=bool(by))
    source = os.fspath(model) if os.fspath(model) in model_names() else _relative(model, out)
    keys = {key: item for key, item in {"file": _relative(file, out), **options, "kind": series.kind}.items() if item}
    size = population if isinstance(population, int | float) else _relative(population, out)
    try:
        write_file(out, study_text(source, size, scaled, series, keys, choices).encode())
    except OSError as error:
        raise InputError(
            f"cannot write the study: {error.strerror}", place=str(out), hint="Choose another --out."
        ) from None
    doubts = acute_counts(scaled, Observation(series, choices.observe, choices.noise))
    doubts += [*unmatched, *dict.fromkeys(notice for each in populations.values() for notice in each.warnings)]
    return NewStudy(out, series, choices, (*(reading.warnings if by else series.warnings), *doubts), populations)


def _are_parts(reading: Reading) -> bool:
    """Whether the file's own total shows that its series are the parts of one whole."""
    return any(notice.code == "total_set_aside" for notice in reading.warnings)


def _populations(
    population: Population, reading: Reading, largest: Series, model: Model
) -> tuple[dict[str, PopulationSource], list[Notice]]:
    """Each region's population at the study's start, and a warning of the smaller regions that have none."""
    if isinstance(population, int | float):
        if by := reading.coverage.by:
            hint = f"Give --population a file with the columns {by} and population."
            raise InputError("each region needs its own population", place="--population", hint=hint)
        return {"": PopulationSource(population, "typed")}, []
    from hepidemic.data.denominators import population_of
    from hepidemic.data.populations import Populations

    table, found, lacking = Populations.of(population), {}, []
    for each in reading.series:
        year = early_start(model, largest) or int(each.starts[0] // 12)
        try:
            found[each.group] = population_of(table, reading.coverage.of_region(each.group), year)
        except InputError:
            if each.group == largest.group:
                raise
            lacking.append(each.group)
    message = f"{Path(population).name} has no population for {listing(lacking)}, which cannot be run without one."
    return found, [Notice("population_unmatched", message)] if lacking else []


def _relative(path: str | os.PathLike[str], out: Path) -> str:
    """A path as the study gives it: relative if it is near, so that the folder can be moved."""
    target, home = Path(path).resolve(), out.resolve().parent
    return (Path(os.path.relpath(target, home)) if target.is_relative_to(home.parent) else target).as_posix()
