"""The statistical forecasts that any other has to beat. Both work on log(1 + report), unless some are negative."""

import warnings
from threading import Lock

import numpy as np
from scipy import special

from hepidemic import calendar
from hepidemic.arrays import Array
from hepidemic.data import Series
from hepidemic.forecasting.bands import LEVELS

NAIVE, SMOOTHING = "seasonal_naive", "ets"
_NORMAL = special.ndtri(np.array(LEVELS))[:, None]
_QUIET = Lock()  # the filters of warnings are shared by all threads


def baselines(series: Series, count: int) -> dict[str, Array]:
    """Quantiles [level, period] for the `count` periods after a series. Gaps are filled by straight lines.

    With less than two cycles of data there are no seasons. A baseline that cannot be fitted is NaN.
    """
    values = series.reports
    seen = np.flatnonzero(np.isfinite(values))
    if len(seen) < 3:
        return {name: np.full((len(LEVELS), count), np.nan) for name in (NAIVE, SMOOTHING)}
    logged, unreported = bool((values[seen] >= 0).all()), len(values) - 1 - seen[-1]
    history = np.interp(np.arange(seen[0], seen[-1] + 1), seen, np.log1p(values[seen]) if logged else values[seen])
    cycle, found = 7 if series.period == "day" else calendar.periods_a_year(series.period or "year"), {}
    for name, method in ((NAIVE, _seasonal_naive), (SMOOTHING, _exponential_smoothing)):
        centre, spread = method(history, cycle if len(history) >= 2 * cycle else 1, unreported + count)
        quantiles = (centre + _NORMAL * spread)[:, unreported:]
        found[name] = np.expm1(np.clip(quantiles, 0, 100)) if logged else quantiles
    return found


def _seasonal_naive(history: Array, cycle: int, count: int) -> tuple[Array, Array]:
    """The last cycle again, with the spread of a random walk from cycle to cycle."""
    changes = history[cycle:] - history[:-cycle]
    return np.resize(history[-cycle:], count), changes.std(ddof=1) * np.sqrt(np.arange(count) // cycle + 1)


def _exponential_smoothing(history: Array, cycle: int, count: int) -> tuple[Array, Array]:
    """ETS with additive errors, a damped trend and additive seasons."""
    import pandas as pd
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    with _QUIET, warnings.catch_warnings(action="ignore"):
        try:
            model = ETSModel(
                pd.Series(history),
                trend="add",
                damped_trend=True,
                seasonal="add" if cycle > 1 else None,
                seasonal_periods=cycle if cycle > 1 else None,
                initialization_method="estimated" if cycle <= 12 else "heuristic",  # 52 more unknowns are too slow
            )
            found = model.fit(disp=False).get_prediction(start=len(history), end=len(history) + count - 1)
        except (ValueError, np.linalg.LinAlgError):
            return np.full(count, np.nan), np.full(count, np.nan)
        return np.asarray(found.predicted_mean), np.sqrt(np.asarray(found.forecast_variance))
