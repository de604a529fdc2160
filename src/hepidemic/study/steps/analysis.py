"""The steps that follow a study's fit."""

import math
from dataclasses import replace

from hepidemic.analysis import analyse, bifurcate
from hepidemic.analysis.r0_function import Reproducer
from hepidemic.errors import Notice, listing
from hepidemic.inference import FitOptions
from hepidemic.inference.fit import fit
from hepidemic.model import Model
from hepidemic.model.ensemble import Ensemble
from hepidemic.parallel import Workers
from hepidemic.projection import Futures
from hepidemic.sensitivity import Sensitivity, analyse_sensitivity
from hepidemic.study.results import Results
from hepidemic.study.schema import SensitivityTable
from hepidemic.study.steps.fitted_r0 import fitted_r0
from hepidemic.study.steps.forecast import forecasts_of


def best_ensemble(results: Results) -> Ensemble:
    """The one member with the estimates in place, yearly values included."""
    return results.fit.posterior.best_ensemble() if results.fit else Ensemble.of(results.study.model)


def model_at(results: Results, time: float) -> Model:
    """The fitted model, with the yearly values of one model time held for ever."""
    study = results.study
    model = study.present if study.present and study.history and time >= max(study.history.values()) else study.model
    if not results.fit:
        return model
    values = dict(zip(model.parameters, best_ensemble(results).frozen(time).parameters[0].tolist(), strict=True))
    fitted = {name: values.get(name, value) for name, value in results.fit.parameters.items()}
    return replace(model.with_values(fitted), warnings=model.warnings)


def analysed(results: Results, notices: list[Notice]) -> Results:
    study, table, place = results.study, results.study.file.analysis, results.study.place("analysis")
    assert table
    time = study.model_time(table.time, "analysis.time")
    model, last = model_at(results, math.inf if time is None else time), study.end or study.data_end
    analysis = analyse(
        model,
        at=table.at,
        time=time,
        contours=table.contours,
        along=(best_ensemble(results), float(study.clock.time(last)))
        if study.clock and last and last > study.clock.start
        else None,
        algebra_seconds=table.algebra_seconds,
        place=place,
    )
    sweeps = {
        name: bifurcate(model, name, ends, at=table.at, time=time, place=f"{place}.bifurcate")
        for name, ends in table.bifurcate.items()
    }
    notices += [notice for sweep in sweeps.values() for notice in sweep.warnings]
    results = replace(results, analysis=analysis, bifurcations=sweeps)
    if not (fitted := results.fit) or not fitted.estimates:
        return results
    if (yearly := results.fit.posterior.space.yearly) and time is None:
        year = results.fit.posterior.space.unknowns[next(iter(yearly.values()))[-1]].year
        message = f"{listing(yearly)} varies by year. R0 and the equilibria are for its value in {year}, held for ever."
        results = replace(
            results, analysis=replace(analysis, warnings=(*analysis.warnings, Notice("last_year", message)))
        )
    if analysis.r0 is not None:
        reproducer = Reproducer.of(model, table.at, time)
        carried = fitted_r0(fitted, analysis, reproducer, math.inf if time is None else time, notices)
        # The analysis holds a history at one time, so it cannot speak for each year.
        results = replace(results, fitted_r0=replace(carried, r0_by_year={}) if study.history else carried)
        if not carried.r0_interval.identified:
            notices.append(Notice("r0_not_identified", "The data do not determine R0. Its value should not be quoted."))
    return results


def sensitivity_of(results: Results, table: SensitivityTable, workers: Workers) -> Sensitivity:
    """About the fitted model. Outputs over time run to `until`, or else to the forecast's or the data's end."""
    study, place = results.study, results.study.place("sensitivity")
    end = study.end or study.data_end
    until = study.model_time(table.until, "sensitivity.until", through=True)
    return analyse_sensitivity(
        model_at(results, 0),
        table.ranges,
        table.outputs,
        method=table.method,
        samples=table.samples,
        until=float(study.clock.time(end)) if until is None and study.clock and end else until,
        at=study.file.analysis.at if study.file.analysis else None,
        seed=study.file.seed,
        workers=workers,
        schedule=best_ensemble(results).schedule,
        place=place,
    )


def projected(results: Results, workers: Workers, notices: list[Notice]) -> Results:
    study, seed = results.study, results.study.file.seed
    assert study.clock and study.end
    basis = results.fit
    if not basis and study.data:  # only the noise is learnt from the data
        basis = fit(study.model, study.data, [], FitOptions(place=str(study.path)), start=study.file.start, seed=seed)
        notices.append(
            Notice(
                "not_fitted",
                "Nothing was fitted: the model has its parameters as given, and its own band holds noise alone.",
            )
        )
    futures = (
        Futures.of_posterior(basis.posterior, study.end, seed, workers)
        if basis
        else Futures.of_model(study.model, study.clock, study.end)
    )
    return replace(
        results,
        forecast=forecasts_of(study, basis.posterior, futures, workers, notices) if basis else {},
        drift=futures.drift,
        streams=basis.posterior.streams if basis else (),
    )
