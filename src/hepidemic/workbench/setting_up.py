"""Setting up: what a study lacks is filled in, and what was chosen for the user follows the data and the model.

A revision's `defaults` records those choices. A value that differs from its record is the user's, and is left alone.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import tomlkit

from hepidemic.data import read
from hepidemic.data.denominators import population_of
from hepidemic.data.populations import Populations
from hepidemic.errors import HepidemicError, InputError
from hepidemic.files.confinement import confined_to
from hepidemic.files.toml import parse_toml
from hepidemic.reading_options import OPTIONS
from hepidemic.study import new_study
from hepidemic.workbench.counts import options_of
from hepidemic.workbench.editing import Changes, Keys, differences, edited
from hepidemic.workbench.revision import STUDY, Revision

SERIES = "cases"  # what `new_study` calls the series
BY_HAND = "# Nothing was chosen for this study, which is waiting for its population.\n"
INPUTS = ("model", "infected", "time_unit", "population")
_WITHOUT_DATA = "format = 1\nstart = 2015\n\n[analysis]\n\n[forecast]\nuntil = 2030\n"
_UNKNOWNS = (("fit", "estimate"), ("fit", "vary"))


def set_up(revision: Revision) -> Revision:
    """The study, completed from what `hepidemic new` writes for its data. With none, the model is projected."""
    if revision.defaults == BY_HAND:
        return revision.next(defaults=None, is_set_up=True)
    proposal = _proposal(revision)
    before, proposed = revision.default_tables, parse_toml(proposal, STUDY)
    changes = dict(_refreshed(revision.tables, before, _less_overruled(revision, proposed)))
    text = edited(revision.text, changes)
    tables = parse_toml(text, STUDY)
    if _comments(revision.text) <= _comments(revision.defaults or ""):  # they explain the choices, so they follow too
        text = edited(proposal, dict(differences(proposed, tables)))
    # A value of the user's stays theirs, even if it is now the one that would be chosen.
    own = {k: value_at(before, k) for k, v in own_values(revision) if v is not None and v == value_at(proposed, k)}
    return retitled(revision.next(text=text, defaults=edited(proposal, own), is_set_up=True))


def _proposal(revision: Revision) -> str:
    tables = revision.tables
    if not revision.data:
        return edited(_WITHOUT_DATA, {(key,): tables.get(key) for key in ("model", "population")})
    name, table = next(iter(revision.data.items()))
    out = revision.folder / f".{revision.folder.name}-defaults.toml"  # paths in a study are relative to it
    with confined_to(revision.folder):
        new_study(
            revision.folder / table["file"],
            model=revision.model_path if tables["model"] in revision.files else tables["model"],
            population=_population(revision, table),
            out=out,
            overwrite=True,
            time_unit=tables.get("time_unit"),
            **options_of(table),
        )
    text = out.read_text(encoding="utf-8")
    out.unlink(missing_ok=True)
    return text.replace(f"\n[data.{SERIES}]\n", f"\n[data.{tomlkit.key(name).as_string()}]\n")


def _population(revision: Revision, table: Mapping[str, Any]) -> Any:
    """As `new_study` takes it, which cannot name a table's column."""
    entry, file = revision.tables["population"], revision.population_file
    if not file:
        return entry
    if not isinstance(entry, dict) or "value" not in entry or table.get("by"):
        return revision.folder / file
    reading = read(revision.folder / table["file"], **options_of(table))
    sizes = Populations.of(revision.folder / file, str(entry["value"]))
    return population_of(sizes, reading.coverage, int(reading.series[0].starts[0] // 12)).size


def _less_overruled(revision: Revision, proposed: Mapping[str, Any]) -> dict[str, Any]:
    """A proposal without the choices that would undo one of the user's, though under another key."""
    own = [keys for keys, _ in own_values(revision)]
    given = set()
    for keys in own:
        with suppress(InputError):
            given |= set(revision.model.settable(keys[1])) if keys[0] in ("set", "history") and keys[1:] else set()
    left = dict(proposed)
    if "set" in left:
        left["set"] = {name: value for name, value in left["set"].items() if name not in given}
    if "fit" in left and revision.tables.get("fit", {}).get("estimate") and any(k[:2] in _UNKNOWNS for k in own):
        earlier = {
            key: value for key, value in revision.default_tables.get("fit", {}).items() if ("fit", key) in _UNKNOWNS
        }
        left["fit"] = {key: value for key, value in left["fit"].items() if ("fit", key) not in _UNKNOWNS} | earlier
    return left


def _refreshed(
    now: Mapping[str, Any], before: Mapping[str, Any], proposed: Mapping[str, Any], above: Keys = ()
) -> Iterator[tuple[Keys, Any]]:
    """The changes from one proposal to the next, where the study still has what the first one gave it."""
    for key in {**before, **proposed}:
        keys, value, old, new = (*above, key), now.get(key), before.get(key), proposed.get(key)
        if _is_input(keys) and (value is not None or keys[-1] != "kind"):
            continue
        if isinstance(value, dict) and (new is not None or value != old):
            inner = [each if isinstance(each, dict) else {} for each in (old, new)]
            yield from _refreshed(value, inner[0], inner[1], keys)
        elif value == old != new:
            yield keys, new


def _is_input(keys: Keys) -> bool:
    """Whether some keys say which model, population or data the study has."""
    is_reading = keys[0] == "data" and len(keys) > 2 and keys[2] in ("file", *OPTIONS)
    return is_reading or keys[0] in ("format", *INPUTS)


def _comments(text: str) -> set[str]:
    return {found.strip() for found in re.findall(r"#.*", text)}


def own_values(revision: Revision) -> Iterator[tuple[Keys, Any]]:
    """What the user has set or removed, but for the inputs."""
    return (each for each in differences(revision.default_tables, revision.tables) if not _is_input(each[0]))


def value_at(tables: Any, keys: Keys) -> Any:
    for key in keys:
        tables = tables.get(key) if isinstance(tables, dict) else None
    return tables


def forgetting(revision: Revision, changes: Changes) -> Revision:
    """A revision with some changes. Where one removes a value, setting up chooses another."""
    if not changes:
        return revision
    removed = {keys: None for keys, value in changes.items() if value is None}
    defaults = revision.defaults if revision.defaults is None else edited(revision.defaults, removed)
    return revision.changed(changes, defaults=defaults)


def retitled(revision: Revision) -> Revision:
    """The revision with the dates that it uses, in a title or description that was chosen for the user."""
    chosen = revision.default_tables
    key = "about" if "about" in chosen else "title"
    text = revision.tables.get(key)
    if not (text and revision.data and "data" in chosen and text == chosen.get(key)):
        return revision
    try:
        series = next(iter(revision.study.data.values())).series
    except HepidemicError:
        return revision
    used = np.flatnonzero(np.isfinite(series.values))
    dated = f"{text.rpartition(', ')[0]}, {series.extent(int(used[0]), int(used[-1]))}{'.' * (key == 'about')}"
    if dated == text:
        return revision
    return revision.changed({(key,): dated}, defaults=edited(revision.defaults or "", {(key,): dated}))


def inputs_only(revision: Revision) -> str:
    """A study that has the revision's data, population and model, and nothing that was built on them."""
    changes: dict[Keys, Any] = {(key,): revision.tables.get(key) for key in INPUTS}
    for name, table in list(revision.data.items())[:1]:
        kept = ("file", *OPTIONS, "from", "until", "source")
        changes["data", name] = {key: value for key, value in table.items() if key in kept}
    return edited("format = 1\n", changes)
