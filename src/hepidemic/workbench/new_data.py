"""What a data file, a reading option or a table of populations does to the study. Every choice that applies is kept."""

import itertools
import posixpath
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hepidemic import calendar
from hepidemic.data import Reading
from hepidemic.data.facts import same_label
from hepidemic.data.words import means
from hepidemic.errors import HepidemicError, InputError, counted, listing
from hepidemic.files.toml import validate
from hepidemic.reading_options import OPTIONS
from hepidemic.study.schema import DataTable
from hepidemic.workbench.arrival import Arrival
from hepidemic.workbench.carrying_over import carried_over
from hepidemic.workbench.counts import counts_of, options_of, populations_of
from hepidemic.workbench.editing import Keys
from hepidemic.workbench.readings import Offer, Understood, chosen_options, origin_in
from hepidemic.workbench.revision import STUDY, File, Revision
from hepidemic.workbench.setting_up import BY_HAND, SERIES
from hepidemic.workbench.workspace import Workspace

_NOT_PEOPLE = ("hepatitis", "measure", "status", "deaths", "rate")  # labels that choose what is counted, and not who


def take_data(space: Workspace, file: Arrival) -> None:
    """Put a file in the place of the study's data, or hold it until the user has said how to read it."""
    revision = space.revision
    name = _table_for(space, file)
    options = chosen_options(revision, name)
    offer = Offer(file, name, options, revision)
    entries = list(_entries(options))
    for left_out in [(), *itertools.combinations(entries, 1), *itertools.combinations(entries, 2), entries]:
        fewer = _with(options, {keys: None for keys, _ in left_out})
        tried = replace(offer, options=fewer, lost=tuple(_option_words(*each) for each in left_out))
        if understood_of(space, tried).reading:
            offer = tried
            break
    reading = understood_of(space, offer).reading
    parts = reading and len(reading.series) > 1 and any(each.code == "total_set_aside" for each in reading.warnings)
    if parts and not offer.options.keys() & {"value", "by"} and not offer.lost:
        offer = replace(offer, options={**offer.options, "value": "total"})
    _settle(space, offer)


def understood_of(space: Workspace, offer: Offer) -> Understood:
    noise = space.revision.data.get(offer.name, {}).get("noise")
    return space.readings.of_arrival(offer.file, {**offer.options, "noise": noise})


def _table_for(space: Workspace, file: Arrival) -> str:
    """The table whose file has this name, or else the first that can be read from it."""
    revision = space.revision

    def fit(name: str) -> tuple[bool, bool]:
        named = file.name == posixpath.basename(_source(revision, name))
        return named, understood_of(space, Offer(file, name, chosen_options(revision, name), revision)).is_settled

    return max(revision.data, key=fit, default=SERIES)


def _source(revision: Revision, name: str) -> str:
    """The name of the user's own file."""
    origin = origin_in(revision, name)
    return origin.name if origin else revision.data[name]["file"]


def _entries(options: Mapping[str, Any]) -> Iterator[tuple[Keys, Any]]:
    for key, value in options.items():
        yield from (((key, column), label) for column, label in value.items()) if key == "where" else [((key,), value)]


def _with(options: Mapping[str, Any], changes: Mapping[Keys, Any]) -> dict[str, Any]:
    entries = {keys: value for keys, value in (dict(_entries(options)) | dict(changes)).items() if value is not None}
    where = {keys[1]: label for keys, label in entries.items() if keys[1:]}
    return options_of({keys[0]: where if keys[1:] else value for keys, value in entries.items()})


def _option_words(keys: Keys, value: Any) -> str:
    return f"the choice “{': '.join([OPTIONS[keys[0]].title, *keys[1:], str(value)])}”"


def _option_changes(revision: Revision, name: str, options: Mapping[str, Any]) -> dict[Keys, Any]:
    present = options_of(revision.data.get(name, {}))
    return {("data", name, key): options.get(key) for key in OPTIONS if options.get(key) != present.get(key)}


def use_until(space: Workspace, name: str, last: int | str | None) -> None:
    """Set the last period to use. One that leaves no values is refused."""
    revision = space.revision
    following = revision.changed({("data", name, "until"): last}, is_set_up=False)
    reading = space.readings.of(revision, name).reading
    if reading and last is not None and calendar.span(last)[1] < min(each.ends[0] for each in reading.series):
        hint = f"The file's periods run from {reading.series[0].extent()}."
        raise InputError("that would leave no values to use", place="Last period to use", hint=hint)
    _commit(space, following, name, [], [])


def read_as(space: Workspace, name: str, changes: Mapping[Keys, Any], offer: Offer | None) -> None:
    """Change how a table is read, or with `offer` how the file that waits to replace it is."""
    revision = space.revision
    if not offer:
        options, origin = chosen_options(revision, name), origin_in(revision, name)
        if original := space.readings.original(origin):
            offer = Offer(original, name, options, revision)
        elif origin:
            hint = f"Drop {origin.name} here again to regroup its cases. Your choices are kept."
            raise InputError("only the counts were kept", hint=hint)
        else:
            options = _checked(_with(options, changes))
            if edits := _option_changes(revision, name, options):
                _commit(space, revision.changed(edits, is_set_up=False), name, [], [])
            return
    _settle(space, replace(offer, options=_checked(_with(offer.options, changes))))


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    validate(DataTable, {"file": "", **options}, "")
    return options


def _settle(space: Workspace, offer: Offer) -> None:
    revision, file, understood = space.revision, offer.file, understood_of(space, offer)
    present = offer.name in revision.data and revision.data[offer.name]["file"] not in revision.missing
    if not understood.reading or (not understood.is_settled and (present or file.contents.lists_people)):
        space.readings.waiting, space.news = replace(offer, over=revision), []
        return
    origin = origin_in(revision, offer.name)
    is_new = not (origin and space.readings.original(origin) is file)
    awaited = offer.name in revision.data and not present
    news, dropped = list[str](), list(offer.lost)
    if is_new and present:
        news, losses = _comparison(space, offer, understood.reading)
        dropped += losses
    with space.scratch() as folder:
        following = _with_data(space, offer, folder)
        if is_new and file.contents.has_populations:
            following = _with_own_populations(space, following, offer, folder, news)
    if is_new and file.contents.lists_people:
        kept = following.data[offer.name]["file"]
        news.append(f"{file.name} may list people, so only its counts are kept, as {kept}.")
    if awaited and not offer.lost and revision.is_set_up:  # the study was written for this file
        space.commit(following.next(is_set_up=True), changed=news)
    else:
        _commit(space, following, offer.name, news, dropped)
    space.readings.waiting = None
    if file.contents.lists_people:
        space.readings.hold(file)


def _with_data(space: Workspace, offer: Offer, folder: Path) -> Revision:
    """The revision with the file, or its counts, in each table that shared the old file and can be read from it."""
    revision, file = space.revision, offer.file
    tables = {offer.name: dict(offer.options)}
    for name in revision.data.keys() - {offer.name}:
        options = chosen_options(revision, name)
        shares = offer.name in revision.data and _source(revision, name) == _source(revision, offer.name)
        if shares and understood_of(space, replace(offer, name=name, options=options)).is_settled:
            tables[name] = options
    staying = [table["file"] for name, table in revision.data.items() if name not in tables]
    replacing = [table["file"] for table in revision.data.values() if table["file"] not in staying]
    changes: dict[Keys, Any] = {}
    adding: dict[str, File] = {}
    for name in sorted(tables):
        table = revision.data.get(name, {})
        kept, options = counts_of(file, tables[name], table) if file.contents.lists_people else (file, tables[name])
        if posixpath.basename(table.get("file", "")) == kept.name and table["file"] in revision.missing:
            stored = table["file"]
        else:
            others = [each for each, added in adding.items() if added.sha256 != kept.sha256]
            stored = free_name(revision, kept, replacing, others)
        adding[posixpath.normpath(stored)] = kept.saved(folder)
        changes |= {("data", name, "file"): stored} | _option_changes(revision, name, options)
    defaults = revision.defaults if revision.data else revision.defaults or ""
    return revision.changed(changes, adding=adding, defaults=defaults, is_set_up=False)


def _with_own_populations(
    space: Workspace, following: Revision, offer: Offer, folder: Path, news: list[str]
) -> Revision:
    """A workbook's populations are used with its cases, unless the user has given others."""
    revision = space.revision
    if "population" in revision.tables:
        source = _source(revision, offer.name) if offer.name in revision.data else ""
        ours = (source, f"{posixpath.splitext(source)[0]}-populations.xlsx")
        if not isinstance(revision.tables["population"], str) or revision.population_file not in ours:
            return following
    elif revision.defaults is None:
        return following
    with suppress(HepidemicError):
        following = _with_populations(following, offer.file, folder)
        news.append(f"The populations are taken from {offer.file.name} too.")
    return following


def free_name(revision: Revision, file: Arrival, replacing: Iterable[str | None], also: Iterable[str] = ()) -> str:
    """The file's own name, unless another of the study's files has it."""
    named = {STUDY, *revision.inputs, *revision.files} - {*replacing}
    same = {name for name, each in revision.files.items() if each.sha256 == file.sha256}
    if (people := revision.population_file) and people in [table["file"] for table in revision.data.values()]:
        named.add(people)  # it has two uses, and is replaced in only one
    taken = {name.casefold() for name in (*named - same, *also)}
    stem, suffix = posixpath.splitext(file.name)
    names = itertools.chain([file.name], (f"{stem} ({number}){suffix}" for number in itertools.count(2)))
    return next(name for name in names if name.casefold() not in taken)


def _commit(space: Workspace, following: Revision, name: str, news: list[str], dropped: list[str]) -> None:
    """Commit other data, without the choices that do not apply to them."""
    revision, people = space.revision, following.tables.get("population")
    if isinstance(people, int | float) and _covers_other_people(space, following, name):
        defaults = BY_HAND if following.defaults is None else following.defaults
        following = following.changed({("population",): None}, defaults=defaults, is_set_up=False)
        dropped = [*dropped, f"the population of {people:,.0f}, which was given for other counts"]
        news = [*news, "These counts come from other people. Give their population."]
    chosen = following.tables.get("regions", [])
    chosen = [chosen] if isinstance(chosen, str) else chosen
    if regions := _regions_lost(space, following, name, chosen):
        left = [region for region in chosen if region not in regions]
        following = following.changed({("regions",): left or None})
        dropped = [*dropped, f"the choice of {listing(regions)}" if left else "the choice of regions"]
    if space.readings.of(following, name).is_settled:
        following, unused = carried_over(revision, following)
        dropped = [*dropped, *unused]
    space.commit(following, changed=news, dropped=dropped)


def _regions_lost(space: Workspace, following: Revision, name: str, chosen: list[str]) -> list[str]:
    """Those of the chosen regions that the data do not have."""
    reading = space.readings.of(following, name).reading
    if following.data[name].get("by") != space.revision.data.get(name, {}).get("by"):
        return list(chosen)
    groups = [each.group for each in reading.series] if reading else chosen
    return [region for region in chosen if not any(same_label(str(region), str(group)) for group in groups)]


def _covers_other_people(space: Workspace, following: Revision, name: str) -> bool:
    """Whether another region or group is chosen in the table that the population belongs to."""
    revision = space.revision
    if name != next(iter(revision.data), None):
        return False
    old, new = (dict(_entries(chosen_options(each, name))) for each in (revision, following))
    was_settled = space.readings.of(revision, name).is_settled
    for keys in old.keys() | new.keys():
        before, after = old.get(keys), new.get(keys)
        if keys[0] in ("value", "where", "by", "sheet") and before != after and (before or was_settled):
            texts = [text for text in (before, after) if text and text != "total"]
            measures = all(
                means(text, *_NOT_PEOPLE) or (len(text.split()) == 1 and means(text, "count")) for text in texts
            )
            if not (means(keys[-1], *_NOT_PEOPLE) if keys[1:] else measures):
                return True
    return False


def _values(reading: Reading) -> dict[tuple[float, str], tuple[str, float]]:
    """Each reported period's label and value, by its start and its region."""
    return {
        (float(each.starts[i]), each.group): (each.label(i), float(each.values[i]))
        for each in reading.series
        for i in np.flatnonzero(np.isfinite(each.values)).tolist()
    }


def _comparison(space: Workspace, offer: Offer, reading: Reading) -> tuple[list[str], list[str]]:
    """What a new file changes, and what of the old one it would lose."""
    revision, before = space.revision, space.readings.of(space.revision, offer.name)
    source = _source(revision, offer.name)
    news = [f"{offer.file.name} replaces {'the earlier file of that name' if source == offer.file.name else source}."]
    if not (before.reading and before.is_settled):
        return news, []
    old, new = _values(before.reading), _values(reading)

    def periods(keys: Iterable[tuple[float, str]], values: Mapping[tuple[float, str], tuple[str, float]]) -> str:
        labels = list(dict.fromkeys(values[key][0] for key in sorted(keys)))
        which = listing(labels) if len(labels) < 7 else f"between {labels[0]} and {labels[-1]}"
        return f"{counted(len(labels), 'period')} ({which})"

    added, gone = new.keys() - old.keys(), old.keys() - new.keys()
    revised = [key for key in old.keys() & new.keys() if old[key] != new[key]]
    news += [f"It adds {periods(added, new)}."] if added else []
    news += [f"It revises {periods(revised, new)}."] if revised else []
    totals = [sum(value for _, value in each.values()) for each in (old, new)]
    if not (added or gone or revised):
        news.append("Its figures are the same.")
    elif reading.series[0].kind == "incidence":
        news.append(f"The total goes from {totals[0]:,.10g} to {totals[1]:,.10g}.")
    if added and (until := revision.data[offer.name].get("until")):
        news.append(f"The last period to use is still {until}.")
    losses = [f"the figures of {periods(gone, old)}, which {offer.file.name} lacks"] if gone else []
    if totals[1] / len(new) > 50 * totals[0] / len(old) > 0:
        losses.append(f"the counts in {source}, for figures so much larger that they may be populations")
    return news, losses


def take_populations(space: Workspace, file: Arrival, *, asked: bool) -> None:
    """Use a table of populations. Unless the user `asked` for that, they must agree to lose one that they typed."""
    revision = space.revision
    with space.scratch() as folder:
        following = _with_populations(revision, file, folder)
    people = revision.tables.get("population")
    dropped = [f"the population of {people:,.0f}"] if isinstance(people, int | float) and not asked else []
    news = [] if asked else [f"{file.name} holds populations, so it is used for those and not as cases."]
    if following.population_file != file.name and file.contents.lists_people:
        news.append(f"Only the populations of {file.name} are kept, as {following.population_file}.")
    space.commit(following, changed=news, dropped=dropped)


def _with_populations(revision: Revision, file: Arrival, folder: Path) -> Revision:
    entry = revision.tables.get("population")
    kept, value = None, entry.get("value") if isinstance(entry, dict) else None
    with suppress(InputError):
        kept = populations_of(file, str(value))[0] if value else None
    keys = ("population", "file") if kept is file else ("population",)
    kept = kept or populations_of(file)[0]
    name = free_name(revision, kept, [revision.population_file])
    return revision.changed({keys: name}, adding={name: kept.saved(folder)}, is_set_up=False)
