"""The library's errors and warnings, in the terms of the page: menus for options, and lines for keys."""

import os
import re
import traceback

from hepidemic.errors import ComputationError, HepidemicError, respelt
from hepidemic.reading_options import OPTIONS

MENUS = {name: option.title for name, option in OPTIONS.items()} | {"population": "Population"}
_VERBS = {"add “": "choose “", "Add “": "Choose “", "leave out “": "reset “", "Leave out “": "Reset “"}
_PHRASES = {
    "under [set]": "under Model",
    "under [costs]": "under [costs], in “Every setting”,",
    "Add [search] to the study to find": "Ask “What would it take?” to find",
    "run the study with --region NAME": "pick it under Data, with “Keep only”",
}
_FOR_TERMINALS = re.compile(r" ?(\(Read for .*\)|; or use hepidemic trend)")


def explained(error: Exception) -> HepidemicError:
    """Any failure as one that can be shown."""
    if isinstance(error, HepidemicError):
        return error
    if isinstance(error, MemoryError):
        return ComputationError("there is not enough memory", hint="Close other programs, or ask for less.")
    if isinstance(error, OSError):
        return ComputationError(f"a file cannot be kept: {error.strerror or error}", hint="Check for free disk space.")
    if os.environ.get("HEPIDEMIC_DEBUG"):
        traceback.print_exception(error)
    hint = "This is a fault in hepidemic. To report it, start again with HEPIDEMIC_DEBUG=1 for the details."
    return ComputationError(f"an unexpected failure ({type(error).__name__}: {error})", hint=hint)


def reworded(text: str) -> str:
    """A message with each option of the reader named as its menu is."""
    text = respelt(_FOR_TERMINALS.sub("", text), _as_menu)
    for phrase, ours in (_VERBS | _PHRASES).items():
        text = text.replace(phrase, ours)
    return text


def _as_menu(name: str, value: str) -> str:
    value = value.replace("=", " ").removesuffix(" ...")
    return f"“{MENUS[name]}: {value}”" if value else f"“{MENUS[name]}”"


def line_of(error: HepidemicError, text: str, file: str) -> int | None:
    """The line of a TOML file that an error is about, counted from 1. Most errors give keys, and not a line."""
    _, named, spot = error.place.partition(f"{file}, ")
    if not named:
        return None
    if stated := re.match(r"line (\d+)", spot):
        return int(stated[1])
    wanted = _keys(re.sub(r" \(item \d+\)", "", spot))
    best, depth, table = None, 0, []
    for number, line in enumerate(text.split("\n"), 1):
        if heading := re.match(r"\s*\[+((?:\"[^\"]*\"|[^\]\"])+)\]+\s*(#|$)", line):
            keys = table = _keys(heading[1])
        elif entry := re.match(r"\s*([^#=]+?)\s*=", line):
            keys = table + _keys(entry[1])
        else:
            continue
        if len(keys) > depth and keys == wanted[: len(keys)]:
            best, depth = number, len(keys)
    return best


def _keys(dotted: str) -> list[str]:
    return re.sub(r"[\s\"']", "", dotted).split(".")
