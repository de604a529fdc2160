"""Back-tests: what a forecast would have said at earlier origins, scored against what was then reported."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hepidemic import calendar
from hepidemic.arrays import Array, plain
from hepidemic.data import Series
from hepidemic.errors import Notice, counted, listing
from hepidemic.forecasting.bands import LEVELS, MEDIAN
from hepidemic.forecasting.baselines import NAIVE, SMOOTHING
from hepidemic.forecasting.combination import GUIDED, STATISTICAL
from hepidemic.forecasting.mechanistic import MODEL

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Score:
    """A method's mean scores over `reports` forecasts.

    `wis` and `median_error` are in the data's units, and lower is better.
    """

    reports: int
    wis: float
    median_error: float
    coverage_50: float
    coverage_80: float
    coverage_95: float


def interval_scores(quantiles: Array, outcomes: Array) -> Array:
    """The weighted interval score of each column of quantiles [level, period]: twice its mean pinball loss."""
    errors, levels = outcomes - quantiles, np.array(LEVELS)[:, None]
    return 2 * np.maximum(levels * errors, (levels - 1) * errors).mean(axis=0)


def score(quantiles: Array, outcomes: Array) -> Score:
    """Score the periods that have both a forecast and an outcome. A band holds the outcomes on its edges."""
    both = np.isfinite(outcomes) & np.isfinite(quantiles).all(axis=0)
    if not both.any():
        return Score(0, *[np.nan] * 5)
    quantiles, outcomes = quantiles[:, both], outcomes[both]
    return Score(
        len(outcomes),
        float(interval_scores(quantiles, outcomes).mean()),
        float(np.abs(quantiles[MEDIAN] - outcomes).mean()),
        *(float(((quantiles[i] <= outcomes) & (outcomes <= quantiles[-1 - i])).mean()) for i in (2, 1, 0)),
    )


FORECAST = "forecast"
TITLES = {
    FORECAST: "this forecast",
    MODEL: "the model alone",
    GUIDED: "the model with seasons and drift",
    STATISTICAL: "the statistical forecast",
    SMOOTHING: "exponential smoothing",
    NAIVE: "the seasonal-naive forecast",
}
FEWEST_ORIGINS = 3  # on which to judge a horizon
# Reports before the first origin, periods between origins, and the last horizon of each group.
_LEAST_HISTORY = {"day": (28,), "week": (26,), "month": (24,), "quarter": (12,), "year": (6,)}
_SPACINGS = {"day": (364, 91, 28, 7), "week": (52, 26, 13, 4), "month": (12, 6), "quarter": (4, 2), "year": (1,)}
_HORIZONS = {"day": (7, 28, 91, 365), "week": (4, 13, 52), "month": (3, 12), "quarter": (4,), "year": (1,)}
_LEAST_COVERAGE = 0.8  # of the 95% band. A few origins cannot show more than a gross failure
_MOST_BEHIND = 1.1  # the score, over that of the better baseline


def _in_periods(table: Mapping[str, tuple[int, ...]], period: str) -> list[int]:
    """A table's numbers for any period: the same lengths of time as for the common period that is most like it."""
    like = calendar.nearest_period(calendar.days_in(period))
    scale = calendar.DAYS[like] / calendar.days_in(period)
    return list(dict.fromkeys(max(round(count * scale), 1) for count in table[like]))


@dataclass(frozen=True, eq=False)
class Trial:
    """The forecasts from one origin, as quantiles [level, period] by method. `periods` holds what was reported."""

    periods: Series
    quantiles: Mapping[str, Array]

    @property
    def origin(self) -> str:
        """The last period whose report could be used."""
        assert self.periods.period
        last = float(calendar.shift(self.periods.starts[0], self.periods.period, -1))
        period = "day" if self.periods.at_instants else self.periods.period
        return f"{last / 12:g}" if self.periods.elapsed else calendar.label(last, period)

    def to_dict(self) -> dict[str, Any]:
        periods = self.periods.to_dict()
        quantiles = {name: dict(zip(LEVELS, each, strict=True)) for name, each in self.quantiles.items()}
        found = {"origin": self.origin, "starts": periods["starts"], "reported": periods["values"]}
        return plain(found | {"quantiles": quantiles})


@dataclass(frozen=True, eq=False)
class Backtest:
    """The trials of one series, in order of origin. A horizon is a number of periods, counted from 1."""

    trials: tuple[Trial, ...]

    @property
    def methods(self) -> list[str]:
        return [name for name in TITLES if any(name in trial.quantiles for trial in self.trials)]

    @cached_property
    def _outcomes(self) -> Array:
        return np.concatenate([trial.periods.values for trial in self.trials])

    @cached_property
    def _horizons(self) -> Array:
        return np.concatenate([np.arange(len(trial.periods.starts)) + 1 for trial in self.trials])

    @cached_property
    def _quantiles(self) -> dict[str, Array]:
        return {
            name: np.hstack([t.quantiles.get(name, np.nan * t.quantiles[FORECAST]) for t in self.trials])
            for name in self.methods
        }

    def _within(self, first: int, last: float) -> Array:
        return np.where((self._horizons >= first) & (self._horizons <= last), self._outcomes, np.nan)

    def score(self, method: str = FORECAST, first: int = 1, last: float = np.inf) -> Score:
        """One method's score between two horizons."""
        return score(self._quantiles[method], self._within(first, last))

    def relative(self, method: str, to: str, first: int = 1, last: float = np.inf) -> float:
        """One method's weighted interval score over another's, on the periods that both forecast."""
        pair = [self._quantiles[name] for name in (method, to)]
        outcomes = np.where(np.isfinite(pair).all(axis=(0, 1)), self._within(first, last), np.nan)
        own, other = (score(quantiles, outcomes).wis for quantiles in pair)
        return own / other if other else np.inf if own else 1.0

    def origins(self, first: int, last: int) -> int:
        """How many trials have a report to score between two horizons."""
        return sum(bool(np.isfinite(trial.periods.values[first - 1 : last]).any()) for trial in self.trials)

    @property
    def spans(self) -> list[tuple[int, int]]:
        """The first and last horizon of each group: short ones at first, and then a year at a time."""
        *short, year = _in_periods(_HORIZONS, self.trials[0].periods.period or "year")
        reach = int(self._horizons.max())
        lasts = [*(last for last in (*short, *range(year, reach, year)) if last < reach), reach]
        return list(zip([1, *(last + 1 for last in lasts[:-1])], lasts, strict=True))

    def ahead(self, horizon: int) -> str:
        """A horizon in words."""
        periods = self.trials[0].periods
        period = periods.period or "year"
        unit, year = "step" if periods.elapsed else period, calendar.periods_a_year(period)
        yearly = not periods.elapsed and abs(year * calendar.days_in(period) - calendar.DAYS["year"]) < 7
        count, unit = (horizon // year, "year") if yearly and horizon % year == 0 else (horizon, unit)
        return f"{count} {unit}s" if count > 1 else f"{count} {unit}"

    def span_title(self, first: int, last: int) -> str:
        """A group of horizons in words, such as "months 1 to 3"."""
        periods = self.trials[0].periods
        unit = "step" if periods.elapsed else periods.period
        return f"{unit} {last}" if first == last else f"{unit}s {first} to {last}"

    def _band_failed(self, first: int, last: int) -> bool:
        return self.score(FORECAST, first, last).coverage_95 < _LEAST_COVERAGE

    def _fault(self, first: int, last: int) -> str:
        if self.origins(last - (last - first) // 2, last) < FEWEST_ORIGINS:
            return "too few past forecasts reach so far"
        if self._band_failed(first, last):
            held = self.score(FORECAST, first, last).coverage_95
            return f"its 95% band held only {held:.0%} of the reports in {self.span_title(first, last)}"
        return self._beaten(1, last)

    def _beaten(self, first: int, last: int) -> str:
        ratios = {TITLES[name]: self.relative(FORECAST, name, first, last) for name in (SMOOTHING, NAIVE)}
        ahead = [title for title, ratio in ratios.items() if ratio > _MOST_BEHIND]
        return f"{listing(ahead)} did clearly better" if ahead else ""

    @cached_property
    def trusted(self) -> int:
        """The furthest horizon at which the record is sound, with no group before it whose band failed. It may be 0."""
        held = itertools.takewhile(lambda span: not self._band_failed(*span), self.spans)
        return max((last for first, last in held if not self._fault(first, last)), default=0)

    @property
    def verdict(self) -> str:
        """One sentence on how far ahead the forecast has earned trust."""
        count = counted(len(self.trials), "back-test")
        beyond = [self._fault(first, last) for first, last in self.spans if last > self.trusted]
        fault = next(filter(None, beyond), "it has not been tested")
        if not self.trusted:
            why = "they are too few to judge by" if len(self.trials) < FEWEST_ORIGINS else fault
            return f"In {count} this forecast has not earned trust at any horizon: {why}."
        held = self.score(FORECAST, 1, self.trusted).coverage_95
        weak = [span for span in self.spans if span[1] <= self.trusted and self._beaten(*span)]
        though = f", though {self._beaten(*weak[0])} in {self.span_title(*weak[0])}" if weak else ""
        return (
            f"In {count} this forecast earned trust up to {self.ahead(self.trusted)} ahead, where its 95% band held "
            f"{held:.0%} of the reports{though}; further ahead, {fault}."
        )

    def warnings(self, name: str) -> Iterator[Notice]:
        """The warnings of a record that a baseline beats, or whose band is too narrow."""
        ratios = {TITLES[baseline]: self.relative(baseline, FORECAST) for baseline in (SMOOTHING, NAIVE)}
        if better := [f"{title} by {1 - ratio:.0%}" for title, ratio in ratios.items() if ratio < 0.995]:
            message = f"In back-tests of {name}, a simple baseline scored better than this forecast: {listing(better)}."
            yield Notice("baseline_better", message)
        if (held := self.score().coverage_95) < _LEAST_COVERAGE:
            message = f"In back-tests of {name}, the 95% band held only {held:.0%} of the reports. It is too narrow."
            yield Notice("forecast_overconfident", message)

    def to_dict(self) -> dict[str, Any]:
        def scores(first: int, last: float) -> dict[str, Score]:
            return {method: self.score(method, first, last) for method in self.methods}

        by_horizon = [
            {"first": first, "last": last, "origins": self.origins(first, last), "scores": scores(first, last)}
            for first, last in self.spans
        ]
        found = {"trusted_periods": self.trusted, "scores": scores(1, np.inf), "by_horizon": by_horizon}
        return plain(found | {"trials": self.trials})

    def to_frame(self) -> pd.DataFrame:
        """The scores of each method at each single horizon."""
        import pandas as pd

        horizons = range(1, int(self._horizons.max()) + 1)
        return pd.DataFrame(
            {"method": method, "horizon": h} | plain(self.score(method, h, h))
            for method in self.methods
            for h in horizons
        )


def rolling_origins(series: Series, most: int) -> list[float]:
    """Up to `most` evenly spaced instants, counted back from the last report. None if the series is too short.

    They are a year apart where the series allows, and each has at least a third of the reports before it.
    """
    seen = np.flatnonzero(np.isfinite(series.reports))
    if series.period is None:
        return []
    least = max(*_in_periods(_LEAST_HISTORY, series.period), 6, len(seen) // 3)
    if len(seen) <= least:
        return []
    spacings, room = _in_periods(_SPACINGS, series.period), int(seen[-1] - seen[least - 1])
    step = next((each for each in spacings if room // each >= min(most, 4)), spacings[-1])
    if room // step < min(most, FEWEST_ORIGINS):
        return []
    stride = 2 if room // step >= 2 * most else 1
    backs = [step * (1 + stride * i) for i in range(min(most, room // step))]
    return [float(series.ends[seen[-1] - back]) for back in reversed(backs)]
