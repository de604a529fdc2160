"""Who the cases of a line list are: counts, shares and, given populations, rates."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from hepidemic import calendar
from hepidemic.data.dating import period_start
from hepidemic.data.linelist import Cases
from hepidemic.data.populations import Populations


@dataclass(frozen=True)
class Group:
    """`rate` is per 100,000 person-years, with an exact Poisson 95% interval."""

    cases: int
    share: float
    rate: float | None = None
    low: float | None = None
    high: float | None = None


def _group(cases: int, everyone: int, dated: int, person_years: float | None) -> Group:
    if not person_years:
        return Group(cases, cases / everyone)
    ends = (special.gammaincinv(dated, 0.025) if dated else 0.0, special.gammaincinv(dated + 1, 0.975))
    return Group(cases, cases / everyone, *(1e5 * float(value) / person_years for value in (dated, *ends)))


def describe(cases: Cases, populations: Populations | None) -> Mapping[str, Mapping[str, Group]]:
    """Rates count the dated cases, over the whole months or years that the list covers."""
    period = cases.period if cases.period in calendar.MONTHS else "month"
    first, last = period_start(np.array(cases.span), period) + np.array([0, calendar.MONTHS[period]])
    covered = {
        year: (min(last, 12 * year + 12) - max(first, 12 * year)) / 12
        for year in range(int(first // 12), int(-(-last // 12)))
    }
    dated, everyone = np.isfinite(cases.starts), len(cases.rows)

    def exposure(column: str | None, label: str | None, years: Mapping[int, float]) -> float | None:
        sizes = [populations.size(column, label, year) if populations else None for year in years]
        return (
            sum((size or 0) * share for size, share in zip(sizes, years.values(), strict=True)) if all(sizes) else None
        )

    found = {"all": {"all": _group(everyone, everyone, int(dated.sum()), exposure(None, None, covered))}}
    for column in cases.describable():
        labels, group = cases.groups(column)
        counts, timed = (
            np.bincount(group, minlength=len(labels)).tolist(),
            np.bincount(group[dated], minlength=len(labels)).tolist(),
        )
        found[column.header] = {
            label: _group(count, everyone, known, exposure(column.header, label, covered))
            for label, count, known in zip(labels, counts, timed, strict=True)
            if count
        }
    by_year = np.bincount((cases.starts[dated] // 12).astype(int) - min(covered), minlength=len(covered)).tolist()
    found["year"] = {
        str(year): _group(count, everyone, count, exposure(None, None, {year: covered[year]}))
        for year, count in zip(covered, by_year, strict=True)
    }
    return found
