"""What the regions of a study have in common, and how they differ."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hepidemic.errors import Notice, listing
from hepidemic.study.steps.yearly import Yearly


@dataclass(frozen=True)
class Spread:
    """The median and the range of some values, leaving out those that are not finite."""

    median: float
    least: float
    most: float

    @staticmethod
    def of(values: Iterable[float]) -> Spread:
        known = [value for value in values if np.isfinite(value)] or [np.nan]
        return Spread(float(np.median(known)), min(known), max(known))


@dataclass(frozen=True)
class RegionalSummary:
    """One yearly quantity's spread over the years for each region, over the regions for each year, and overall.

    `overall` is the spread of the yearly medians.
    """

    by_region: Mapping[str, Spread]
    by_year: Mapping[int, Spread]
    overall: Spread


def summarise_regions(regions: Mapping[str, Yearly]) -> dict[str, RegionalSummary]:
    """The summary of each yearly quantity, from each region's yearly values."""
    found = {}
    for name in dict.fromkeys(name for each in regions.values() for name in each):
        values = {region: each[name] for region, each in regions.items() if name in each}
        years = sorted({year for own in values.values() for year in own})
        by_year = {year: Spread.of(own[year] for own in values.values() if year in own) for year in years}
        by_region = {region: Spread.of(own.values()) for region, own in values.items()}
        found[name] = RegionalSummary(by_region, by_year, Spread.of(each.median for each in by_year.values()))
    return found


def shared_warnings(regions: Mapping[str, Sequence[Notice]], failed: Mapping[str, str]) -> list[Notice]:
    """Each kind of warning once, with the regions that it concerns and the first one's wording."""
    notices = [
        Notice("region_failed", f"{region} could not be analysed: {' '.join(why.split())}")
        for region, why in failed.items()
    ]
    by_code: dict[str, dict[str, str]] = {}
    for region, warnings in regions.items():
        for notice in warnings:
            by_code.setdefault(notice.code, {}).setdefault(region, notice.marked)
    for code, messages in by_code.items():
        (first, message), everywhere = next(iter(messages.items())), len(messages) == len(regions)
        if not everywhere or len(set(messages.values())) > 1:
            where = "every region" if everywhere else listing(messages, 8)
            whose = f"For {first}: " if len(messages) > 1 else ""
            message = f"In {where}. {whose}{message}"
        notices.append(Notice(code, message))
    return notices
