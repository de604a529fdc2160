"""A study's trend step: curves through its yearly results, or through its data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hepidemic import limits
from hepidemic.data import Series
from hepidemic.data.trends import Trend, trend
from hepidemic.errors import InputError, Notice, suggest
from hepidemic.study.load import Study
from hepidemic.study.schema import TrendTable
from hepidemic.study.steps.regions import RegionalSummary
from hepidemic.study.steps.step import StepContext, StepOutput


def check_trend(study: Study) -> None:
    """Refuse more periods ahead than the limit."""
    assert study.file.trend
    limits.require(study.file.trend.ahead or 0, limits.PERIODS, "periods ahead", study.place("trend.ahead"))


def run_trend(context: StepContext) -> StepOutput:
    """The trends of one population."""
    study = context.study
    available = {name: each.series for name, each in study.data.items()}
    available |= {name: _as_series(name, values) for name, values in context.given.get("by_year", {}).items()}
    return _trends(study, available, alone=set(context.steps) == {"fit", "trend"} and not context.fit)


def regional_trends(study: Study, summaries: Mapping[str, RegionalSummary], *, wanted: bool) -> StepOutput:
    """The trends of the yearly medians over regions. A study with no [trend] gets them too, given three years."""
    medians = {
        name: _as_series(name, {year: each.median for year, each in own.by_year.items()})
        for name, own in summaries.items()
    }
    table = study.file.trend
    by_default = not table and all(len(each.values) > 2 for each in medians.values())
    if (wanted or by_default) and (medians or (table and table.of)):
        return _trends(study, medians, alone=False)
    if not wanted:
        return StepOutput()
    message = (
        "No trend is given, because across regions it follows yearly results, and there are none. Let a parameter "
        "vary by year, or run one region with --region for the trend of its data."
    )
    return StepOutput(warnings=[Notice("no_trend", message)])


def _trends(study: Study, available: Mapping[str, Series], *, alone: bool) -> StepOutput:
    """The trends that [trend] names: by default those of the yearly results, or if there are none, of the data.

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
    notices = [Notice("no_trend", f"No trend of {name} is given: {error.message}.") for name, error in refused.items()]
    return StepOutput({"trends": trends}, [*notices, *_trend_warnings(trends)])


def _trend_warnings(trends: Mapping[str, Trend]) -> list[Notice]:
    """The first of each kind for each quantity. The trends themselves hold them all."""
    firsts = {(name, notice.code): notice for name, each in trends.items() for notice in reversed(each.warnings)}
    return [
        Notice(code, f"Trend of {name}: {notice.marked}")
        for (name, code), notice in firsts.items()
        if code != "r2_not_comparable"
    ]


def _as_series(name: str, values: Mapping[int, float]) -> Series:
    years = np.arange(min(values), max(values) + 1)
    return Series(name, "year", 12.0 * years, np.array([values.get(year, np.nan) for year in years.tolist()]))
