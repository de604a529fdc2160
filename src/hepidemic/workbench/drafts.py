"""Text from an editor that is not in use yet, and how it joins the changes that were made meanwhile."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hepidemic.errors import HepidemicError, InputError
from hepidemic.files.toml import parse_toml
from hepidemic.workbench.editing import Keys, differences, edited

_PARTS_OF_ERROR = ("message", "place", "hint", "excerpt")


@dataclass(frozen=True)
class Draft:
    """Text that was refused. Its editor shows it, with the error, until it is mended or discarded.

    `base` is the file's text when the typing began.
    """

    text: str
    file: str
    error: HepidemicError
    base: str | None = None


def as_notes(drafts: Mapping[str, Draft]) -> dict[str, list[Any]]:
    return {
        name: [each.text, each.file, each.base, [getattr(each.error, part) for part in _PARTS_OF_ERROR]]
        for name, each in drafts.items()
    }


def from_notes(notes: Any) -> dict[str, Draft]:
    """The drafts that `as_notes` described. Anything else gives none."""
    drafts = {}
    for name, entry in notes.items() if isinstance(notes, dict) else ():
        match entry:
            case [str(text), str(file), str() | None as base, [str(message), str(place), str(hint), str(excerpt)]]:
                if not set(file) & set("/\\:"):
                    error = InputError(message, place=place, hint=hint, excerpt=excerpt)
                    drafts[name] = Draft(text, file, error, base)
    return drafts


def merged(typed: str, base: str, current: str, file: str) -> tuple[str, list[str]]:
    """Text that was typed over `base`, with the changes that have since turned `base` into `current`.

    Where both changed one entry the typed value stands, and the list names the other for the user.
    """
    if base.splitlines() == current.splitlines():  # a browser changes the ends of lines
        return typed, []
    mine = parse_toml(typed, file)
    try:
        before, now = parse_toml(base, file), parse_toml(current, file)
    except InputError:  # the typing mends a broken file
        return typed, []
    changes, overruled = {}, []
    for keys, value in differences(before, now):
        if _entry(mine, keys) == value:
            continue
        if _entry(mine, keys) == _entry(before, keys):
            changes[keys] = value
        else:
            overruled.append(f"the change to {'.'.join(keys)} that was made after you began to edit {file}")
    return edited(typed, changes) if changes else typed, overruled


def _entry(tables: Any, keys: Keys) -> Any:
    for key in keys:
        tables = tables.get(key) if isinstance(tables, dict) else None
    return tables
