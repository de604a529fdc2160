"""What will be reported after the data end."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hepidemic import calendar, limits
from hepidemic.arrays import Array, plain
from hepidemic.data import Series
from hepidemic.errors import Notice
from hepidemic.inference import Fit
from hepidemic.inference.noise import Binomial, Noise
from hepidemic.inference.observation import Stream, measure
from hepidemic.parallel import stream
from hepidemic.projection.futures import Futures

if TYPE_CHECKING:
    import pandas as pd

LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
_REPORTS = 8000  # simulated for each period


@dataclass(frozen=True, eq=False)
class Forecast:
    """Quantiles [level, period] of the reports to come, which hold parameter uncertainty, drift and noise.

    `periods` holds the model's median expectation. `past` is the 95% band [side, period] over the data.
    """

    periods: Series
    quantiles: Array
    past: Array
    yearly: dict[int, Array]  # quantiles of each whole calendar year's total

    def to_dict(self) -> dict[str, Any]:
        return plain(
            {
                "starts": self.periods.to_dict()["starts"],
                "quantiles": dict(zip(LEVELS, self.quantiles, strict=True)),
                "expected": self.periods.values,
                "yearly": {year: dict(zip(LEVELS, levels, strict=True)) for year, levels in self.yearly.items()},
            }
        )

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.quantiles.T, self.periods.to_frame().index, list(LEVELS))


def periods_after(series: Series, end: float) -> Series:
    """The periods that follow a series and begin before an instant. Irregular instants continue yearly."""
    period = series.period or "year"
    first = float(series.ends[-1]) if series.period else 12 * (series.starts[-1] // 12 + 1)
    count = max(int(np.ceil(calendar.periods_between(first, end, period))), 0)
    limits.require(count, limits.PERIODS, "periods to forecast", hint="Bring until nearer.")
    starts = calendar.shift(first, period, np.arange(count))
    return replace(series, period=period, starts=starts, values=np.full(count, np.nan), rows=None, warnings=())


def forecast(fit: Fit, futures: Futures, seed: int, notices: list[Notice]) -> dict[str, Forecast]:
    """A forecast of each series. That of a running total is of each period alone."""
    streams = fit.problem.streams
    ahead = [periods_after(each.series, futures.end) for each in streams]
    probes = [
        s.probe_of(np.r_[s.series.starts, more.starts], np.r_[s.series.ends, more.ends], futures.clock)
        for s, more in zip(streams, ahead, strict=True)
    ]
    found = measure(futures.ensemble, probes, futures.settings)
    alive = futures.survivors(found.failures, "the forecast", notices)
    results = {}
    for each, more, values, dispersion in zip(streams, ahead, found.values, fit.sample.dispersions.T, strict=True):
        noise, size = _noise_ahead(each, len(more.starts))
        mean, known = values[alive] * size, len(each.series.starts)
        repeats = max(1, min(_REPORTS, 4_000_000 // mean.shape[1]) // len(mean))
        means = np.tile(np.maximum(mean, 1e-300) if noise.positive_mean else mean, (repeats, 1))
        reports = noise.sample(
            stream(seed, f"reports of {each.name}"), means, np.tile(dispersion[alive, None], (repeats, 1))
        )
        if (each.values >= 0).all():
            reports = np.maximum(reports, 0)
        levels = np.quantile(reports, LEVELS, axis=0)
        years = (more.starts // 12).astype(int)
        whole = [
            y for y in np.unique(years).tolist() if each.series.starts[-1] < 12 * y and 12 * y + 12 <= more.ends[-1]
        ]
        yearly = {
            y: np.quantile(reports[:, known:][:, years == y].sum(axis=1), LEVELS)
            for y in whole
            if more.kind != "prevalence"
        }
        expected = replace(more, values=np.median(mean[:, known:], axis=0))
        results[each.name] = Forecast(expected, levels[:, known:], levels[[0, -1], :known], yearly)
    return results


def _noise_ahead(each: Stream, count: int) -> tuple[Noise, Array | float]:
    """A survey is forecast as if it were repeated at its last size."""
    if not isinstance(each.noise, Binomial):
        return each.noise, 1.0
    trials = np.full(len(each.series.starts) + count, each.noise.trials[-1])
    trials[each.periods] = each.noise.trials
    return Binomial(trials), trials
