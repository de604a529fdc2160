"""The year in which a new plan starts, and a run that is long enough for it, however short the forecast is."""

import datetime
import math

from hepidemic import calendar
from hepidemic.files.toml import validate
from hepidemic.study.load import Study
from hepidemic.study.schema import StudyFile
from hepidemic.workbench.revision import STUDY, Revision

_TARGET_YEAR = 2030  # of WHO's targets
_YEARS_TO_ACT = 5


def first_year(study: Study, *, with_scenarios: bool = False) -> int:
    """Next year, if that is after the data and leaves some of a stated run. Otherwise the first year after the data.

    `with_scenarios`, it is the year in which the first of them starts, unless that has passed.
    """
    begun = math.ceil((study.data_end or (study.clock.start if study.clock else 0)) / 12)
    this_year = datetime.date.today().year
    starts = [_year(c.from_) for each in study.file.scenarios.values() for c in each.changes if c.from_ is not None]
    if with_scenarios and (ahead := [year for year in starts if year >= max(begun, this_year)]):
        return min(ahead)
    end = study.horizon if study.file.horizon is not None else None
    return this_year + 1 if begun <= this_year + 1 < (end or math.inf) / 12 - 1 else begun


def long_enough(before: Revision, following: Revision) -> tuple[Revision, list[str]]:
    """Give the plans an end of their own if the forecast's would cut them short, with a sentence that says so."""
    file = validate(StudyFile, following.tables, STUDY)
    if file.horizon is not None or not (file.scenarios or file.targets or file.search or file.budget or file.costs):
        return following, []
    changes = [change for each in file.scenarios.values() for change in each.changes]
    starts = [_year(each.from_) for each in (*changes, file.search, file.budget) if each and each.from_ is not None]
    needed = max([year + 1 for year in starts] + [_TARGET_YEAR] * bool(file.targets or file.search), default=0)
    until = file.forecast.until if file.forecast else None
    end = before.study.end if until is None else calendar.span(until)[1]
    if (end is None and (file.targets or file.search)) or (end is not None and end >= 12 * (needed + 1)):
        return following, []
    earlier = math.ceil((before.study.horizon or 0) / 12) - 1
    if earlier >= max(needed, 1):
        year = earlier
    elif end is None or end <= 12 * max(_TARGET_YEAR, datetime.date.today().year + 2):
        year = max([_TARGET_YEAR, *(year + _YEARS_TO_ACT for year in starts)])
    else:  # the forecast is not short: the plan is late
        return following, []
    told = f"Plans run to the end of {year}, beyond the forecast. Change this under “Run to the end of” in Plan."
    return following.changed({("horizon",): year}), [told]


def with_dated_budget(before: Revision, following: Revision) -> tuple[Revision, list[str]]:
    """A new budget that does not say when it starts does so with the scenarios, and not when the data end."""
    table = following.tables.get("budget")
    if table is None or "from" in table or "budget" in before.tables:
        return following, []
    undated = following.changed({("budget",): None})
    year = first_year(undated.study, with_scenarios=True)
    dated, told = long_enough(undated, following.changed({("budget", "from"): year}))
    return dated, [f"The budget starts in {year}. Change this under “Budget” in Plan.", *told]


def _year(when: calendar.When) -> int:
    return int(calendar.span(when)[0] // 12)
