"""What the forms of the Plan step do."""

import re
from collections.abc import Iterator
from typing import Any

from hepidemic.errors import InputError, listing
from hepidemic.files.numbers import typed_number
from hepidemic.study import preview
from hepidemic.study.inputs.plans import declared_levers
from hepidemic.workbench.actions import Fields, action, change
from hepidemic.workbench.typed import typed_amount, typed_share, typed_value, typed_year
from hepidemic.workbench.workspace import Workspace

ROWS = 3  # of parameters, in a form


def _timing(fields: Fields) -> dict[str, Any]:
    over = typed_amount(fields["over"], "Years to get there") if fields["over"].strip() else 0
    return {"from": typed_year(fields["from"], "Starting in"), **({"over": over} if over else {})}


def _ticked(fields: Fields, name: str) -> list[str]:
    return fields[name].split("\n") if fields.get(name) else []


def _parameters(space: Workspace, fields: Fields) -> Iterator[tuple[int, str, float]]:
    """The rows that are filled in. One that is half filled is a slip."""
    for row in range(ROWS):
        name, text = fields.get(f"parameter-{row}", ""), fields.get(f"amount-{row}", "").strip()
        if text and not name:
            raise InputError(f'no parameter is chosen for "{text[:40]}"', hint="Choose one, or clear the number.")
        if name and fields.get(f"verb-{row}") == "times":
            yield row, name, typed_number(text, name)
        elif name:
            yield row, name, typed_value(text, name, space.revision.study.model)


def _changes(space: Workspace, fields: Fields) -> Iterator[dict[str, Any]]:
    timing = _timing(fields)
    until = {"until": typed_year(fields["last"], "Last year") + 1} if fields["last"].strip() else {}
    for name, lever in declared_levers(space.revision.study).items():
        if not (text := fields.get(f"lever-{name}", "").strip()):
            continue
        if lever.unit.startswith("share"):
            level = typed_share(text, lever.about)
        else:
            level = typed_number(text, lever.about, whole=lever.unit == "people a year")
        is_campaign = lever.unit == "share reached"  # it takes one year, however the rest are timed
        yield {"lever": name, "to": level} | ({"from": timing["from"]} if is_campaign else timing | until)
    for row, name, amount in _parameters(space, fields):
        yield {"parameter": name, "times" if fields[f"verb-{row}"] == "times" else "to": amount} | timing | until


@action
def save_scenario(space: Workspace, fields: Fields) -> None:
    existing, title = space.revision.tables.get("scenarios", {}), " ".join(fields["title"].split())
    title = title or next(f"Plan {n}" for n in range(1, len(existing) + 2) if f"plan_{n}" not in existing)
    key = fields["key"] or re.sub(r"\W+", "_", title.lower()).strip("_") or "plan"
    if key in existing and not fields["key"]:
        raise InputError(f'there is a scenario "{title}" already', hint="Give this one another name.")
    table = {"about": title, "include": _ticked(fields, "include"), "changes": list(_changes(space, fields))}
    if not table["include"] and not table["changes"]:
        raise InputError("the scenario changes nothing", hint="Give at least one new level.")
    change(space, {("scenarios", key, name): value or None for name, value in table.items()})
    space.editing = ""
    space.start_run()


@action
def edit_scenario(space: Workspace, fields: Fields) -> None:
    space.editing = fields["key"]


@action
def remove_scenario(space: Workspace, fields: Fields) -> None:
    key, file = fields["key"], space.revision.study.file
    scenarios, searches = file.scenarios, {"the search": file.search, "the budget": file.budget}
    packages = [each.about or name for name, each in scenarios.items() if key in each.include]
    packages += [name for name, each in searches.items() if each and key in each.include]
    if packages:
        raise InputError(f"this scenario is part of {listing(packages)}", hint="Take it out of there first.")
    change(space, {("scenarios", key) if len(scenarios) > 1 else ("scenarios",): None})


@action
def set_targets(space: Workspace, fields: Fields) -> None:
    if fields["value"]:
        change(space, {("targets", "virus"): fields["value"], ("targets", "file"): None})
    else:
        change(space, {("targets",): None, ("search",): None})


@action
def set_plan_horizon(space: Workspace, fields: Fields) -> None:
    change(space, {("horizon",): typed_year(fields["value"], "Run to the end of") if fields["value"].strip() else None})


@action
def set_costs(space: Workspace, fields: Fields) -> None:
    change(space, {("costs",): {}} if fields["value"] else {("costs",): None, ("budget",): None})


@action
def search(space: Workspace, fields: Fields) -> None:
    levers = _ticked(fields, "levers") or {name: limit for _, name, limit in _parameters(space, fields)}
    if not levers or not (targets := _ticked(fields, "targets")):
        raise InputError("the search needs at least one lever and one target", hint="Choose them above.")
    limits = space.revision.tables.get("search", {}).get("levers")
    if isinstance(limits, dict) and isinstance(levers, list):  # the study gives some limits of its own
        present = preview.present_levers(space.revision.study, None)
        levers = {name: limits.get(name, present[name].limit) for name in levers}
    chance = typed_share(fields["chance"], "Chance of success")
    table = {"levers": levers, "targets": targets, "probability": chance, **_timing(fields)}
    change(space, {("search",): table | ({"include": parts} if (parts := _ticked(fields, "include")) else {})})
    space.start_run()


@action
def stop_searching(space: Workspace, fields: Fields) -> None:
    change(space, {("search",): None})
