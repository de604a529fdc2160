"""`run_study`: the steps of a study, in the order in which they need each other."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hepidemic import limits
from hepidemic.data import Series
from hepidemic.data.trends import Trend, trend
from hepidemic.errors import ComputationError, HepidemicError, InputError, Notice, listing, suggest
from hepidemic.exchange.petab.tables import PETAB_SUFFIXES
from hepidemic.inference import Fit
from hepidemic.parallel import Workers, in_processes, run_tasks
from hepidemic.progress import resumable, silenced, stage
from hepidemic.study.load import Sources, Study
from hepidemic.study.petab import run_petab
from hepidemic.study.results import Results
from hepidemic.study.schema import StudyFile, TrendTable
from hepidemic.study.steps.analysis import analysed, projected, sensitivity_of
from hepidemic.study.steps.backtest import origins_of
from hepidemic.study.steps.fit import compare_study, fit_study
from hepidemic.study.steps.forecast import despite_failed_fit, recipe_of
from hepidemic.study.steps.plans import PLANNING, planned
from hepidemic.study.steps.regions import shared_warnings, summarise
from hepidemic.study.steps.yearly import as_series, yearly_values

STEPS = ("fit", "compare", "analysis", "sensitivity", "forecast", *PLANNING, "trend")


def run_study(
    path: str | os.PathLike[str],
    *,
    only: Iterable[str] | None = None,
    parameters: Mapping[str, float] | None = None,
    region: str | None = None,
    workers: Workers = None,
    fresh: bool = False,
) -> Results:
    """Run a study file or a PEtab problem. Nothing is written: see `write_report`.

    `only` names the steps wanted, and brings in the fit, which they all need. `parameters` adds to [set].
    `region` runs one region of a study that has many. Finished fits are kept in the cache, and a later run
    with the same inputs takes them from there, unless it is `fresh`.
    """
    if Path(path).suffix.lower() in PETAB_SUFFIXES:
        if region is not None or set([only] if isinstance(only, str) else only or ()) - {"fit"}:
            raise InputError("a PEtab problem has no regions, and its one step is the fit", place=str(path))
        with resumable(not fresh):
            return run_petab(path, parameters=parameters, workers=workers)
    sources = Sources.read(Path(path), parameters or {})
    steps = _steps(sources.file, only, str(path))
    if region is not None and region not in sources.regions:
        raise InputError(
            f'there is no region "{region}"',
            place=str(path),
            hint=suggest(region, sources.regions) or "The study has no by.",
        )
    with resumable(not fresh):
        if sources.regions and region is None:
            return _run_regions(sources, steps, workers)
        return _run(sources.study(region or ""), steps, workers)


def _run_regions(sources: Sources, steps: set[str], workers: Workers) -> Results:
    """One region's failure does not stop the rest. If all fail, the fault is in the study."""
    attempt, outcomes = partial(_run_region, sources, steps - {"trend"}), {}
    with (
        stage("Running each region", len(sources.regions)) as advance,
        in_processes(workers, len(sources.regions)) as pool,
    ):
        for region, outcome in zip(sources.regions, run_tasks(attempt, sources.regions, pool), strict=True):
            outcomes[region] = outcome
            advance(1)
    regions = {region: each for region, each in outcomes.items() if isinstance(each, Results)}
    errors = {region: each for region, each in outcomes.items() if isinstance(each, HepidemicError)}
    if not regions:
        raise next(iter(errors.values()))
    failed, summaries = {region: str(error) for region, error in errors.items()}, summarise(regions)
    study = replace(next(iter(regions.values())).study, region="")
    medians = {
        name: as_series(name, {year: each.median for year, each in own.by_year.items()})
        for name, own in summaries.items()
    }
    asked = "trend" in steps or (not study.file.trend and all(len(each.values) > 2 for each in medians.values()))
    named = study.file.trend and study.file.trend.of
    notices = shared_warnings(regions, failed)
    trends = _trends(study, medians, notices, alone=False) if asked and (medians or named) else {}
    if "trend" in steps and not medians:
        message = (
            "No trend is given, because across regions it follows yearly results, and there are none. Let a parameter "
            "vary by year, or run one region with --region for the trend of its data."
        )
        notices.append(Notice("no_trend", message))
    return Results(
        study, regions=regions, failed_regions=failed, across_regions=summaries, trends=trends, warnings=tuple(notices)
    )


def _run_region(sources: Sources, steps: set[str], region: str) -> Results | HepidemicError:
    try:
        with silenced():
            return _run(sources.study(region), steps, 1, brief=True)
    except HepidemicError as error:
        return error


def _trends(study: Study, available: Mapping[str, Series], notices: list[Notice], *, alone: bool) -> dict[str, Trend]:
    """By default the yearly results, or if there are none, the data.

    One of those that is too short or uneven for a trend is passed over, unless the run would then give nothing.
    """
    table, place = study.file.trend or TrendTable(), study.place("trend")
    names = table.of or [name for name in available if name not in study.data] or list(available)
    for name in names or [""]:
        if name not in available:
            hint = suggest(name, available) or "Let a parameter vary by year."
            raise InputError(
                f'there is no yearly result or series "{name}"' if name else "there is nothing to follow over time",
                place=place,
                hint=hint,
            )
    trends, refused = {}, {}
    for name in names:
        series = replace(available[name], name=name, warnings=(), file=place)
        try:
            trends[name] = trend(series, upper=table.upper, ahead=table.ahead)
        except InputError as error:
            if table.of or (series.period and series.closes is None and np.isfinite(series.reports).sum() > 2):
                raise
            refused[name] = error
    if alone and not trends:
        raise next(iter(refused.values()))
    notices += [Notice("no_trend", f"No trend of {name} is given: {error.message}.") for name, error in refused.items()]
    notices += _trend_warnings(trends)
    return trends


def _trend_warnings(trends: Mapping[str, Trend]) -> list[Notice]:
    """The first of each kind for each quantity. The trends themselves hold them all."""
    firsts = {(name, notice.code): notice for name, each in trends.items() for notice in reversed(each.warnings)}
    return [
        Notice(code, f"Trend of {name}: {notice.message}")
        for (name, code), notice in firsts.items()
        if code != "r2_not_comparable"
    ]


def _run(study: Study, steps: set[str], workers: Workers, *, brief: bool = False) -> Results:
    """With `brief`, the algebra is left out unless the study asks for it."""
    file = study.file
    if brief and file.analysis and "algebra_seconds" not in file.analysis.model_fields_set:
        analysis = file.analysis.model_copy(update={"algebra_seconds": 0, "contours": file.analysis.contours or []})
        study = replace(study, file=file.model_copy(update={"analysis": analysis}))
    _check_sizes(study, steps)
    results, notices = Results(study), list(study.warnings)
    if file.fit:
        try:
            fitted = fit_study(study, file.fit, workers)
        except ComputationError as error:
            return despite_failed_fit(study, steps, error, workers)
        at = file.analysis.at if file.analysis else {}
        results = replace(
            results, fit=fitted, by_year=yearly_values(fitted, at, study.place("analysis"), with_r0=not study.history)
        )
    if "trend" in steps:
        yearly = {name: as_series(name, values) for name, values in results.by_year.items()}
        available = {name: each.series for name, each in study.data.items()} | yearly
        results = replace(results, trends=_trends(study, available, notices, alone=steps == {"trend"} and not file.fit))
    if "compare" in steps:
        results = replace(results, comparison=compare_study(study, results.fit, workers))
    if "sensitivity" in steps and file.sensitivity:
        results = replace(results, sensitivity=sensitivity_of(results, file.sensitivity, workers))
    whole = results.fit
    if whole and steps & {"analysis", "forecast", *PLANNING}:
        results = replace(results, fit=_thinned(whole, notices))
    if "analysis" in steps:
        results = analysed(results, notices)
    if "forecast" in steps:
        results = projected(results, workers, notices)
    if steps & {*PLANNING}:
        results = planned(results, steps, workers, notices)
    if (
        steps & {"forecast", *PLANNING}
        and results.fit
        and not all(e.identified for e in results.fit.estimates.values())
    ):
        message = (
            "Some estimates are not determined, so the projections rest partly on bounds and starting values, and "
            "their bands may be too narrow."
        )
        notices.append(Notice("projection_not_identified", message))
    for step in (results.fit, results.comparison, results.analysis, results.sensitivity):
        notices += step.warnings if step else ()
    return replace(results, fit=whole, warnings=tuple(dict.fromkeys(notices)))


def _check_sizes(study: Study, steps: set[str]) -> None:
    """What a later step would refuse is refused before the fit, which may take long."""
    file = study.file
    if "forecast" in steps and study.data:
        recipe_of(study)
        origins_of(study)
    if "sensitivity" in steps and (table := file.sensitivity):
        runs = table.samples * (len(table.ranges or ()) + 2 if table.method == "sobol" else 1)
        limits.require(runs, limits.DRAWS, "model runs", study.place("sensitivity"), "Use fewer samples.")
    if "trend" in steps and file.trend:
        limits.require(file.trend.ahead or 0, limits.PERIODS, "periods ahead", study.place("trend.ahead"))


def _thinned(fit: Fit, notices: list[Notice]) -> Fit:
    """Projections hold every draw's whole path, so their memory is bounded by taking some of the draws."""
    count = fit.posterior.draw_count
    if (every := -(-count // limits.PROJECTED_DRAWS)) == 1:
        return fit
    message = f"The interval of R0 and all projections use one in {every} of the fit's {count:,} draws."
    notices.append(Notice("draws_thinned", message))
    return replace(fit, posterior=fit.posterior.thinned(every))


def _steps(file: StudyFile, only: Iterable[str] | None, place: str) -> set[str]:
    present = [step for step in STEPS if getattr(file, step)]
    present += ["scenarios"] * (file.horizon is not None and "scenarios" not in present)
    if not present:
        raise InputError("the study has no steps", place=place, hint="Add [fit], [analysis] or [forecast].")
    if file.forecast and not file.data and "scenarios" not in present:
        present.append("scenarios")  # with nothing reported, the baseline is the forecast
    wanted = present if only is None else [only] if isinstance(only, str) else list(only)
    for step in wanted:
        if step not in present:
            hint = f"Add a [{step}] table. It has {listing(present)}." if step in STEPS else suggest(step, present)
            raise InputError(f'the study has no step "{step}"', place=place, hint=hint)
    return {*wanted, *(["scenarios"] if "forecast" in wanted and not file.data else [])}
