"""Counts for long periods, spread over days."""

from dataclasses import replace

import numpy as np

from hepidemic import calendar, limits
from hepidemic.arrays import Array
from hepidemic.data.series import Series
from hepidemic.errors import InputError, Notice


def spread(counts: Array, points: int) -> Array:
    """Interpolate linearly from the first count to the last, and rescale to keep the total (Jia et al. 2019)."""
    curve = np.interp(np.linspace(0, len(counts) - 1, points), np.arange(len(counts)), counts)
    return curve * (counts.sum() / curve.sum()) if curve.sum() else curve


def to_daily(series: Series, place: str) -> Series:
    """Each calendar year's counts, spread over its days. A year keeps its total, but a month does not."""
    if series.kind != "incidence" or series.elapsed or series.period not in calendar.MONTHS:
        raise InputError(
            "only counts for months, quarters or years can be spread over days", place=place, hint="Remove resample."
        )
    if series.closes is not None or (series.starts % calendar.MONTHS[series.period]).any():
        hint = "Remove resample. A fit takes the periods as they are."
        raise InputError("only calendar months, quarters or years can be spread over days", place=place, hint=hint)
    if (gaps := np.isnan(series.values)).any():
        raise InputError(
            "a missing count cannot be spread over days",
            place=series.place(int(gaps.argmax())),
            hint="Use from and until to leave it out, or remove resample.",
        )
    days = np.arange(*calendar.to_days([series.starts[0], series.ends[-1]]).tolist())
    limits.require(len(days), limits.PERIODS, "days", place)
    starts, years = calendar.from_days(days), series.starts // 12
    values = [spread(series.values[years == year], int((starts // 12 == year).sum())) for year in np.unique(years)]
    message = (
        f"The counts of {series.name} are spread over days by interpolation. That adds no information, so "
        "intervals and criteria that treat the days as separate reports are far too confident."
    )
    warnings = (*series.warnings, Notice("resampled", message))
    return replace(series, period="day", starts=starts, values=np.concatenate(values), rows=None, warnings=warnings)
