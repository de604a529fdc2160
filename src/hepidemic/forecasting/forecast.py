"""What will be reported after the data end."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from hepidemic import calendar, limits
from hepidemic.arrays import Array, plain
from hepidemic.data import Series
from hepidemic.errors import Notice, listing
from hepidemic.forecasting.backtest import Backtest
from hepidemic.forecasting.bands import LEVELS, MEDIAN
from hepidemic.forecasting.calendar_effects import Reporting
from hepidemic.forecasting.combination import Patterns, combine, obstacle
from hepidemic.forecasting.mechanistic import MODEL, ModelForecast, model_forecasts
from hepidemic.inference.observation import Stream
from hepidemic.inference.posterior import Posterior
from hepidemic.projection import Futures

if TYPE_CHECKING:
    import pandas as pd

Method = Literal["auto", "combined", "model"]
HUB_COLUMNS = (
    "model_id",
    "origin_date",
    "target",
    "horizon",
    "location",
    "target_end_date",
    "output_type",
    "output_type_id",
    "value",
)


@dataclass(frozen=True)
class ForecastOptions:
    """How to forecast. `reporting` is by series."""

    method: Method = "auto"
    reporting: Mapping[str, Reporting] = field(default_factory=dict)
    seed: int = 1


@dataclass(frozen=True, eq=False)
class Forecast:
    """The forecast of one series: quantiles [level, period] that hold parameter uncertainty, drift and noise.

    `periods` holds the centre of the forecast. `parts` has the quantiles of each forecast that went into it, and
    `weights` their shares. `expected` and `past` are the model's alone, and are NaN where it failed.
    """

    series: Series
    periods: Series
    quantiles: Array
    by_year: dict[int, Array]  # quantiles of each whole calendar year's total
    expected: Array  # the median expectation for each period ahead
    past: Array  # the 95% band [side, period] over the data
    parts: Mapping[str, Array]
    weights: Mapping[str, float]
    reason: str  # for the choice of method
    patterns: Patterns | None = None
    backtest: Backtest | None = None

    @property
    def method(self) -> Method:
        return "combined" if self.patterns else "model"

    @property
    def trust(self) -> str:
        """One sentence on how far ahead the forecast can be trusted."""
        return self.backtest.verdict if self.backtest else "This forecast is untested: it has not been back-tested."

    def to_dict(self) -> dict[str, Any]:
        found = {
            "starts": self.periods.to_dict()["starts"],
            "ends": self.periods.to_dict()["ends"],
            "quantiles": dict(zip(LEVELS, self.quantiles, strict=True)),
            "expected": self.expected,
            "by_year": {year: dict(zip(LEVELS, levels, strict=True)) for year, levels in self.by_year.items()},
            "method": self.method,
            "weights": self.weights,
            "parts": {name: dict(zip(LEVELS, part, strict=True)) for name, part in self.parts.items()},
            "reporting": self.patterns
            and self.patterns.to_dict() | {"outliers": [self.series.label(i) for i in self.patterns.outliers]},
            "tested": self.backtest is not None,
            "trust": self.trust,
            "backtest": self.backtest,
        }
        return plain(found)

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.quantiles.T, self.periods.to_frame().index, list(LEVELS))


def hub_rows(model_id: str, target: str, location: str, periods: Series, quantiles: Array) -> list[list[Any]]:
    """A forecast in the long table of `HUB_COLUMNS`. A date is the last day of its period."""
    edges = np.r_[periods.starts[:1], periods.ends]
    days = (edges / 12).tolist() if periods.elapsed else calendar.iso_dates(calendar.shift(edges, "day", -1))
    if periods.period and periods.at_instants:
        days = calendar.iso_dates(np.r_[calendar.shift(periods.starts[:1], periods.period, -1), periods.starts])
    return [
        [model_id, days[0], target, step, location, days[step], "quantile", level, value]
        for step, column in enumerate(quantiles.T.tolist(), 1)
        for level, value in zip(LEVELS, column, strict=True)
    ]


def periods_after(series: Series, end: float) -> Series:
    """The periods that follow a series and begin before an instant.

    Irregular instants continue yearly, and irregular periods by the common period that is most like them.
    """
    period, first, dated = series.period, float(series.ends[-1]), bool(series.period) and series.at_instants
    if period and dated:
        first = float(calendar.shift(first, period))
    elif series.at_instants:
        first = 12 * (first // 12 + 1)
    elif not period:
        lengths = calendar.to_days(series.ends) - calendar.to_days(series.starts)
        period = calendar.nearest_period(float(np.median(lengths[lengths > 0])))
    period = period or "year"
    slack = 1e-6 if dated else 0  # a dated value that falls on the end is included
    count = max(int(np.ceil(calendar.periods_between(first, end, period) + slack)), 0)
    limits.require(count, limits.PERIODS, "periods to forecast", hint="Bring until nearer.")
    edges = calendar.shift(first, period, np.arange(count + 1))
    starts, values = edges[:-1], np.full(count, np.nan)
    closes = None if np.array_equal(calendar.shift(starts, period), edges[1:]) else edges[1:]
    if dated:
        closes = starts
    return replace(series, period=period, starts=starts, closes=closes, values=values, rows=None, warnings=())


def forecast(
    posterior: Posterior, futures: Futures, options: ForecastOptions, notices: list[Notice]
) -> dict[str, Forecast]:
    """A forecast of each series. That of a running total is of each period alone."""
    streams = posterior.streams
    ahead = [periods_after(each.series, futures.end) for each in streams]
    models = model_forecasts(posterior, futures, ahead, options.seed, notices)
    return {
        s.name: _forecast_stream(s, more, model, options, notices)
        for s, more, model in zip(streams, ahead, models, strict=True)
    }


def forecast_without_model(
    streams: Sequence[Stream], end: float, options: ForecastOptions, failure: Exception, notices: list[Notice]
) -> dict[str, Forecast]:
    """The statistical part alone, where a combined forecast was asked for. Otherwise the `failure` stands."""
    if options.method != "combined" or any(obstacle(each) for each in streams):
        raise failure
    message = f"The model failed, so the forecast is statistical alone. The failure: {' '.join(str(failure).split())}"
    notices.append(Notice("model_failed", message))
    return {
        each.name: _forecast_stream(each, periods_after(each.series, end), None, options, notices) for each in streams
    }


def _forecast_stream(
    each: Stream, ahead: Series, model: ModelForecast | None, options: ForecastOptions, notices: list[Notice]
) -> Forecast:
    """Forecast one stream: by the model alone, or combined with the reporting model."""
    series, known, reporting = each.series, len(each.series.starts), options.reporting.get(each.name, Reporting())
    expected = model.expected if model else ahead.values
    past, alone = (model.past, {MODEL: model.bands.quantiles}) if model else (np.full((2, known), np.nan), {})
    wanted, reason = _wants_combining(model, options.method, reporting)
    if wanted and (why := obstacle(each)):
        wanted, reason = False, f"seasons and drift cannot be estimated, because {why}"
        if options.method == "combined" or reporting != Reporting():
            notices.append(Notice("not_combined", f"The forecast of {each.name} is the model's alone: {reason}."))
    if model and not (wanted and len(ahead.starts)):
        bands, centre = model.bands, replace(ahead, values=expected)
        return Forecast(series, centre, bands.quantiles, bands.by_year, expected, past, alone, {MODEL: 1.0}, reason)
    found = combine(each, ahead, model, reporting, options.seed)
    last = np.flatnonzero(np.isfinite(series.reports))[-3:]
    if odd := [series.label(i) for i in found.patterns.outliers if i in last]:
        message = (
            f"The latest reports of {each.name} are far from their usual level in {listing(odd)}. The forecast takes "
            "this for a passing shock. If it will last, add it to breaks; if the reports are incomplete, exclude them."
        )
        notices.append(Notice("recent_shock", message))
    bands, parts = found.bands, alone | {name: part.quantiles for name, part in found.parts.items()}
    centre = replace(ahead, values=bands.quantiles[MEDIAN])
    return Forecast(
        series, centre, bands.quantiles, bands.by_year, expected, past, parts, found.weights, reason, found.patterns
    )


def _wants_combining(model: ModelForecast | None, method: Method, reporting: Reporting) -> tuple[bool, str]:
    """Whether to combine, and the reason as a clause."""
    if model is None:
        return True, "the model failed"
    if method != "auto":
        return method == "combined", "the study asks for that"
    if reporting.breaks or reporting.holidays:
        return True, "the study declares breaks or holidays"
    if model.flexible:
        return True, "the model follows the data only by changing from year to year"
    if model.misfit:
        return True, f"the model's residuals show {model.misfit}"
    return False, "its residuals show no drift, seasons or outliers"
