"""The text of the study that `new_study` writes."""

import datetime
import math
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Item

from hepidemic.calendar import Clock, iso_dates
from hepidemic.data import Series
from hepidemic.model import Model
from hepidemic.model.scaling import powers_of_people
from hepidemic.projection.futures import Futures
from hepidemic.projection.planning.levers import Lever, lever_of, measured
from hepidemic.projection.planning.targets import HEADLINES
from hepidemic.study.inputs.local import members
from hepidemic.study.scaffold.choices import WITHIN, Choices

_BASE_YEAR, _TARGET_YEAR = 2015, 2030  # of the elimination targets


def _item(value: Any) -> Item:
    if not isinstance(value, dict):
        return tomlkit.item(int(value) if isinstance(value, float) and value.is_integer() and value < 1e15 else value)
    table = tomlkit.inline_table()
    table.update({key: _item(inner) for key, inner in value.items()})
    return table


def _line(key: str, value: Any, comment: str = "") -> str:
    text = f"{tomlkit.key(key).as_string()} = {_item(value).as_string()}"
    return f"{text:<34}  # {' '.join(filter(str.isprintable, comment.split()))}" if comment else text


def early_start(model: Model, series: Series) -> int | None:
    """The targets' base year, if a study must begin there because the data begin later."""
    late = not series.elapsed and series.starts[0] > 12 * _BASE_YEAR
    return _BASE_YEAR if model.planning.local.virus and late else None


def study_text(
    source: str, population: float | str, model: Model, series: Series, reading: dict[str, Any], choices: Choices
) -> str:
    regional, local = reading.get("by"), model.planning.local
    subject = ", ".join(
        dict.fromkeys([f"Cases by {regional}" if regional else series.name, *reading.get("where", {}).values()])
    )
    last = math.ceil(series.ends[-1] / 12) - 1
    dated = last > 2000 and not series.elapsed
    span, planning = f"{subject}, {series.extent()}", bool(local.virus and dated)
    early = early_start(model, series)
    start = early or int(series.starts[0] // 12)
    lines = [
        "# Run this study with:  hepidemic run THIS_FILE",
        "# A step runs if its table is here. Paths are relative to this file.",
        _line("format", 1),
        _line("title", f"Hepatitis {str(local.virus)[1].upper()}: the {_TARGET_YEAR} targets" if planning else span),
        *[_line("about", f"From {Path(series.file).name}: {span}.")] * planning,
        _line("model", source, model.name),
        _line("population", population, "at the start of the run; the model's sizes and rates are scaled to this"),
    ]
    if early:
        lines.append(
            _line("start", _BASE_YEAR, "the targets compare with this year, so the run begins before the data")
        )
    if regional or local.scale:
        lines.append(_line("starting_infections", "data", "guessed from the reports, unless [set] gives them"))
    lines += [
        _line("seed", 1),
        "",
        "[set]",
        *(
            _facts(model, choices, start, last, regional=bool(regional))
            if local.facts
            else _settings(model, choices, regional=bool(regional))
        ),
        "",
        "[data.cases]",
        *(_line(key, item) for key, item in reading.items()),
        _line(
            "observe",
            choices.observe,
            "reports are diagnoses, chronic ones included, and not infections"
            if local.estimate
            else f'what a report counts; for 30% reported, write "0.3 * ({choices.observe})"',
        ),
        _line("noise", choices.noise, "its spread is estimated from the data"),
        f"# {_line('exclude', [_last_period(series)], 'periods to leave out')}",
        "",
        "[fit]",
        *_fit(model, choices),
        _line("intervals", "laplace", "or profile, bootstrap or mcmc"),
        "",
        "[analysis]                          # R0, the equilibria and their stability",
        *[_line("algebra_seconds", 0, "this model is too large for formulas")] * (len(model.compartments) > 20),
        "",
        "[forecast]",
        _line("until", max(last + 5, _TARGET_YEAR) if dated else last + 5, "through the end of this year"),
        _line(
            "method", "combined" if local.estimate else "auto", '"combined" adds seasons and drift; "model" does not'
        ),
        f"# {_line('holidays', ['easter'], 'or lunar_new_year, eid_al_fitr, eid_al_adha, diwali, a list of dates')}",
        f"# {_line('breaks', [last], 'when the case definition or the reporting system changed')}",
        "",
        *_plans(model.with_values(choices.starts), choices, last, dated=dated, regional=bool(regional)),
    ]
    return "\n".join(lines) + "\n"


def _settings(model: Model, choices: Choices, *, regional: bool) -> list[str]:
    powers = powers_of_people(model)
    fixed = [
        p for name, p in model.parameters.items() if name != choices.estimate[0] and not (regional and powers[name])
    ]
    return [
        "# Starting sizes. Those of the infected are the model's, scaled so that its first reports match yours.",
        "# That assumes that every case is reported. Put in survey figures if you have them: results rest on these.",
        *(_line(name, size, model.quantity(name).about) for name, size in choices.starts.items() if not regional),
        "# The values below are the model's own, and are not fitted. Remove the # from any that you know better.",
        *(f"# {_line(p.name, float(f'{p.value:.6g}'), p.about)}" for p in fixed[:60]),
    ]


def _facts(model: Model, choices: Choices, start: int, last: int, *, regional: bool) -> list[str]:
    def fact(name: str) -> str:
        parameter, guessed = model.parameters[name], name in choices.starts and not regional
        value = choices.starts[name] if guessed else float(f"{parameter.value:.6g}")
        return f"# {_line(name, value, 'GUESSED from the counts: ' * guessed + parameter.about)}"

    facts = members(model, model.planning.local.facts)
    levers = [
        model.uses([model.formula(each.parameter or each.flow or "0")]) for each in model.planning.levers.values()
    ]
    service = next((name for uses in levers for name in facts if name in uses), None)
    lines = [
        "# Local facts. Notifications cannot show these, and the plan rests on them: prevalence most of all.",
        "# Remove the # from each one that you can supply, and put in your own figure. Write 5% as 0.05.",
        f'# "The start" is {start}. Once you give a prevalence, nothing marked GUESSED is guessed: give those too.',
        *map(fact, facts),
    ]
    if service:
        now = float(f"{model.parameters[service].value:.6g}")
        points = {str(start): now / 2, str(max(last, start + 1)): now}
        lines += [
            "",
            "# A value above holds for the whole run. If a service has grown, give its past here instead.",
            "# [history]",
            f"# {_line(service, points, 'an example; straight lines join the years')}",
        ]
    return lines


def _last_period(series: Series) -> str:
    """The last period as a study can name it. A day stands for the whole period that holds it."""
    if series.elapsed or (series.period in ("month", "year") and " " not in series.label(-1)):
        return series.label(-1)
    return iso_dates(series.starts[-1:])[0]


def _fit(model: Model, choices: Choices) -> list[str]:
    driver, declared = choices.estimate[0], bool(model.planning.local.estimate)
    varying = _line("vary", {driver: {"every": "year", "smooth": True}})
    lines = [_line("estimate", choices.estimate, model.quantity(driver).about)]
    if not declared:
        lines.append(_line("within", WITHIN, "an estimate may move this many times up or down"))
    if not choices.vary:
        return [
            *lines,
            "# It is held constant. To let it change from year to year, remove the # below.",
            f"# {varying}",
        ]
    if declared:
        return [*lines, "# The rise and fall of the reports is put down to this, not to transmission.", varying]
    error = (
        "is unlikely to follow these data"
        if math.isnan(choices.constant_error)
        else f"misses the yearly totals by {choices.constant_error:.0f}% on average"
    )
    return [
        *lines,
        f"# Constant transmission {error}, so it changes smoothly from year to year.",
        "# Changes in testing and reporting end up in it too.",
        varying,
    ]


def _plans(model: Model, choices: Choices, last: int, *, dated: bool, regional: bool) -> list[str]:
    virus, levers, first = model.planning.local.virus, model.planning.levers, last + 2
    if not (virus and levers and dated):
        change = {"parameter": choices.estimate[0], "times": 0.5, "from": first}
        return [
            "# To compare an intervention with the baseline, remove the # from these two lines.",
            f"# [scenarios.halve_{'transmission' if not model.planning.local.estimate else 'it'}]",
            f"# changes = [{_item(change).as_string()}]",
        ]
    first = max(last + 1, min(datetime.date.today().year + 1, _TARGET_YEAR - 1))  # a plan cannot start in the past
    here = measured(
        {name: lever_of(model, name, table, model.file) for name, table in levers.items()}, _start(model), 0
    )
    examples = [
        {"lever": name, "to": float(f"{lever.level(0.5):.2g}"), "from": first}
        | ({} if levers[name].campaign else {"over": 3})
        for name, lever in here.items()
        if lever.bound and not (regional and lever.unit == "people a year")  # one number cannot suit every region
    ]
    return [
        "[targets]                           # WHO's targets for 2030: are we on track?",
        _line("virus", virus),
        "",
        "# To try a plan, remove the # from the lines below, and keep the levers that you want.",
        "# [scenarios.our_plan]",
        "# changes = [",
        *(f"#     {_item(each).as_string()},  # {_about(here[str(each['lever'])])}" for each in examples),
        "# ]",
        "",
        "# To find the least scale-up that meets the targets, remove the # from these lines.",
        "# [search]",
        f"# {_line('targets', list(HEADLINES))}",
        f"# {_line('probability', 0.8)}",
        f"# {_line('from', first)}",
        "",
        "# For costs and cost-effectiveness, remove the # below. The model's own unit costs are illustrations.",
        "# [costs]",
    ]


def _start(model: Model) -> Futures:
    return Futures.of_model(model, Clock(0, "year"), 0)


def _about(lever: Lever) -> str:
    return " ".join(filter(str.isprintable, f"{lever.about} ({lever.unit})".split()))
