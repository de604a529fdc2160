"""The library's errors and warnings, in the terms of the page: labels for options and keys, and lines in an editor."""

import os
import re
import traceback
from collections.abc import Sequence

from hepidemic.errors import ComputationError, HepidemicError, respelt
from hepidemic.reading_options import OPTIONS
from hepidemic.workbench.labels import label_of

MENUS = {name: option.title for name, option in OPTIONS.items()} | {"population": "Population"}
_VERBS = {"add “": "choose “", "Add “": "Choose “", "leave out “": "reset “", "Leave out “": "Reset “"}
_PHRASES = {
    "under [set]": "under Model",
    "use [set]": "use “Values” under Model",
    "Add [search] to the study to find": "Ask “What would it take?” to find",
    "A search for the least scale-up ([search] in the study)": "Asking “What would it take?”",
    "run the study with --region NAME": "pick it under Data, with “Keep only”",
    "run one region with --region": "pick one region under Data, with “Keep only”,",
    "Run hepidemic simulate on the model": "Try the model under Explore",
    "Use hepidemic simulate, analyse or new": "Upload it under Model",
    "Use: hepidemic run STUDY": "Drop it on the Data step",
    " --json gives them all.": "",
    " hepidemic convert makes SBML a file to edit.": "",
    "Calendar times need time_unit = day, week, month or year.": "Choose the “Unit of time” under Model.",
    "Add [forecast] with until": "Add until",
    'Under [targets], add virus = "hcv" or virus = "hbv"': "Choose the “Targets” under Plan",
    "Say when the scale-up starts: from": "Set from",
    "Both are instants: from = 2025, until = 2026 is the year 2025.": "“Last year” cannot come before “Starting in”.",
    "the horizon must come after the start": "“Run to the end of” must come after “Start”",
    "such as observe = ": "such as ",
}
# The keys that advice names without their table.
_USUAL_TABLES = {"until": ("forecast",), "from": ("search",), "noise": ("data", ""), "observe": ("data", "")}
_SETTING = re.compile(r'\b(?:Add|Set) (\w+) = ("[^"]*"|[\w-]+)(?: at the top)?')
_KEY_IN_TABLE = re.compile(r"(?P<key>\w+) under \[(?P<table>\w+)\]|Under \[(?P<above>\w+)\], (?P<below>\w+)")
_TABLE = re.compile(r"(?<![^ (])\[([a-z.]+)\]")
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


def reworded(text: str, *, in_editor: bool = False) -> str:
    """A message with each option and key named as its field is. Beside a file's own text, the keys stay."""
    text = respelt(_FOR_TERMINALS.sub("", text), _as_menu)
    for phrase, ours in (_VERBS if in_editor else _VERBS | _PHRASES).items():
        text = text.replace(phrase, ours)
    if in_editor:
        return text
    text = _KEY_IN_TABLE.sub(_as_field, _SETTING.sub(_as_setting, text))
    return _TABLE.sub(lambda table: _quoted(table[1].split(".")) or table[0], text)


def _quoted(keys: Sequence[str]) -> str:
    label = label_of(keys)
    return f"“{label}”" if label else ""


def _as_setting(advice: re.Match[str]) -> str:
    key, value = advice[1], advice[2].strip('"')
    label = _quoted([*_USUAL_TABLES.get(key, ()), key])
    return f"Set {label} to {value}" if label else advice[0]


def _as_field(phrase: re.Match[str]) -> str:
    table, key = phrase["table"] or phrase["above"], phrase["key"] or phrase["below"]
    label = _quoted([table, key])
    return label if label and label != _quoted([table]) and ":" not in label else phrase[0]


def labelled(error: HepidemicError) -> HepidemicError:
    """An error about a key of the study, as one about the field that sets it."""
    found = re.fullmatch(r"(?:.*[\\/])?study\.toml(?:, (?!line )(.+))?", error.place)
    if not found:
        return error
    keys = _keys(re.sub(r" \(item \d+\)", "", found[1] or ""))
    message = error.marked_message
    if (missing := re.fullmatch(r'"(\w+)" is missing', message)) and (field := _quoted([*keys, missing[1]])):
        message = f"{field} is missing"
    place = label_of(keys) or (found[1] and f"Every setting: {found[1]}") or ""
    return HepidemicError(message, place=place, hint=error.marked_hint, excerpt=error.excerpt)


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
