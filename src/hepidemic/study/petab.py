"""A PEtab problem as a study whose one step is the fit."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from hepidemic import limits
from hepidemic.calendar import Clock
from hepidemic.data import Series
from hepidemic.errors import InputError, Notice
from hepidemic.exchange.petab.read import Petab, bounds_of, read_petab
from hepidemic.exchange.petab.tables import PetabRow, as_number
from hepidemic.inference import FitOptions, Observation
from hepidemic.inference.constraints import Constraints
from hepidemic.inference.distributions import Distribution, PetabPrior
from hepidemic.inference.fit import fit_problem
from hepidemic.inference.noise import Stated
from hepidemic.inference.observation import Probe, Stream
from hepidemic.inference.observers.experiments import Experiments
from hepidemic.inference.observers.traces import traces_of
from hepidemic.inference.problem import Problem, Strategy
from hepidemic.inference.space import SpaceOptions, build_space
from hepidemic.model.experiments import Observable
from hepidemic.model.printing import to_text
from hepidemic.parallel import Workers
from hepidemic.study.load import Sources, Study
from hepidemic.study.results import Results
from hepidemic.study.schema import DataTable, FitTable, StudyFile

_PRIORS = ("uniform", "normal", "laplace", "logNormal", "logLaplace")
_PRIORS_ON_SCALE = ("parameterScaleUniform", "parameterScaleNormal", "parameterScaleLaplace")
# Such problems have many unknowns and false optima. Their bounds are another's choice, so a fit that sticks only warns.
_STRATEGY = Strategy(
    rough_rtol=1e-6,
    restarts=True,
    polish_rtol=1e-9,
    polish_tolerance=1e-8,
    polish_rounds=1,
    must_converge=False,
    profile_precision=0.02,
    difference_share=1e-3,
)


def run_petab(
    path: str | os.PathLike[str],
    *,
    parameters: Mapping[str, float] | None = None,
    seed: int = 1,
    workers: Workers = None,
) -> Results:
    """Fit a PEtab version 1 problem. `parameters` replaces nominal values."""
    petab = read_petab(path := Path(path))
    petab = replace(petab, model=petab.model.with_values(parameters or {}, "--set"))
    problem, notices = pose_petab(petab, str(path))
    options = FitOptions(intervals="profile", draws=0, place=str(path))  # nothing is projected, so nothing is drawn
    fitted = fit_problem(replace(problem, workers=workers), options, seed, notices)
    traces = traces_of(problem, petab.design, fitted.posterior.best)
    if any(notice.code == "start_moved" for notice in notices) or not all(
        row["nominalValue"] for row in petab.estimated.values()
    ):
        traces = replace(traces, nominal_log_likelihood=np.nan)  # the search did not start at nominal values
    model, fitted = petab.model, replace(fitted, traces=traces)
    file = StudyFile(
        title=model.name,
        model=petab.files.model.name,
        seed=seed,
        data={
            each.name: DataTable(  # type: ignore[call-arg]
                file=Path(each.file).name, kind="prevalence", observe=to_text(each.formula), noise="normal"
            )
            for each in petab.design.observables
        },
        fit=FitTable(estimate=problem.space.names, intervals="profile"),
    )
    data = {stream.name: stream.observation for stream in problem.streams}
    sha256 = petab.files.digests[path]
    sources = Sources(path, sha256, file, {}, None, parameters or {})
    study = Study(path=path, file=file, model=model, data=data, sha256=sha256, sources=sources, warnings=model.warnings)
    return Results(study, fit=fitted, warnings=(*model.warnings, *fitted.warnings))


def pose_petab(petab: Petab, place: str) -> tuple[Problem, list[Notice]]:
    """The fitting problem, with PEtab's own bounds, scales and priors."""
    limits.require(len(petab.estimated), limits.UNKNOWNS, "unknowns", place)
    bounds, priors = {}, dict[str, Distribution]()
    for name, row in petab.estimated.items():
        bounds[name], prior = _prior(row)
        priors |= {name: prior} if prior else {}
    asked = SpaceOptions(list(bounds), {}, bounds, priors, None)
    space, notices = build_space(petab.model, Clock(0, "year"), asked, range(0), place)
    streams = tuple(_stream(each, petab.files.digests[Path(each.file)]) for each in petab.design.observables)
    problem = Problem(space, Experiments(space, streams, petab.design), Constraints(space), strategy=_STRATEGY)
    _check_spreads(problem, petab)
    return problem, notices


def _stream(each: Observable, sha256: str) -> Stream:
    series = Series(each.name, None, 12 * each.times, each.values, "prevalence", True, each.file, sha256, each.lines)
    noise = Stated(each.distribution, each.scale)
    observation = Observation(series, to_text(each.formula), noise.title)  # type: ignore[arg-type]
    probe = Probe(each.formula, None, each.times)
    return Stream(each.name, observation, probe, each.values, noise, np.arange(len(each.values)))


def _prior(row: PetabRow) -> tuple[tuple[float, float], Distribution | None]:
    """A parameter's bounds, which a uniform prior narrows, and any other prior."""
    low, high = bounds_of(row)
    column, scale = "objectivePriorParameters", row["parameterScale"]
    kind = row.choice("objectivePriorType", (*_PRIORS, *_PRIORS_ON_SCALE), "parameterScaleUniform")
    if "niform" in kind and not row[column]:
        return (low, high), None
    numbers = [value for text in row[column].split(";") if (value := as_number(text.strip())) is not None]
    if len(numbers) != 2 or row[column].count(";") != 1:
        raise row.error(column, f"a {kind} prior takes two numbers", "Write them with ; between.")
    a, b = numbers
    scale = scale if kind in _PRIORS_ON_SCALE else "log" if kind.startswith("log") else "lin"
    if "niform" in kind:
        with np.errstate(over="ignore"):
            a, b = numbers if scale == "lin" else np.power(10 if scale == "log10" else np.e, numbers).tolist()
        return (max(low, a), min(high, b)), None
    if not (np.isfinite(numbers).all() and b > 0):
        raise row.error(column, "the spread of a prior must be above zero", "Give its centre and then its spread.")
    law = PetabPrior("laplace" if "aplace" in kind else "normal", scale, a, b, kind not in _PRIORS_ON_SCALE)
    return (low, high), Distribution(f"{kind} ({a:g}, {b:g})", law, (a, b))


def _check_spreads(problem: Problem, petab: Petab) -> None:
    """Refuse noise that no choice of the unknowns can make positive."""
    found = problem.predict(problem.space.start[None], derivatives=True)
    for each, spread, jacobian in zip(petab.design.observables, found.spreads, found.spread_jacobians, strict=True):
        if (wrong := (spread[0] <= 0) & ~jacobian[0].any(axis=1)).any():
            raise InputError(
                f"the noise of {each.name} has a spread of {spread[0, wrong.argmax()]:g}",
                place=f"{each.file}, line {each.lines[wrong.argmax()]}",
                hint="Its noiseFormula must give more than zero.",
            )
