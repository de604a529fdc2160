"""Shares and times as people type them into a field."""

import re
from typing import Any

from hepidemic.errors import InputError
from hepidemic.files.numbers import typed_number


def typed_share(text: str, what: str) -> float:
    """In per cent. Without the sign, 0.6 could be 60% too."""
    value = typed_number(text.replace("%", ""), what)
    if 0 < value <= 1 and "%" not in text:
        raise InputError(f'"{text}" could mean {100 * value:g}% or {value:g}%', place=what, hint="Type it with its %.")
    if not 0 <= value <= 100:
        raise InputError(f"{value:g}% is not a share", place=what, hint="Give 0% to 100%.")
    return float(f"{value / 100:.15g}")


def typed_times(text: str) -> list[Any]:
    """A list such as "2019, 2020-02 to 2020-06", as a study writes it. The study checks each time."""
    entries: list[Any] = []
    for entry in filter(None, map(str.strip, re.split(r"[,;]", text))):
        ends = [int(end) if end.isdecimal() else end for end in re.split(r"\s+to\s+", entry, maxsplit=1)]
        entries.append({"from": ends[0], "until": ends[1]} if ends[1:] else ends[0])
    return entries


def typed_year(text: str, what: str) -> int:
    if not re.fullmatch(r"\d{1,4}", text.strip()):
        message = f'"{text[:40]}" is not a year' if text.strip() else "a year is needed"
        raise InputError(message, place=what, hint="Type one such as 2030.")
    return int(text)
