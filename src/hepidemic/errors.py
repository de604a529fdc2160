"""Errors that say where, what and what to try, and the warnings that travel with results."""

import difflib
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass


class HepidemicError(Exception):
    """A failure that the user can act on.

    Attributes:
        message: What is wrong.
        place: The file, and the spot in it.
        hint: What to try.
        excerpt: The user's own text, with the fault underlined.
    """

    def __init__(self, message: str, *, place: str = "", hint: str = "", excerpt: str = "") -> None:
        super().__init__(message)
        self.message, self.place, self.hint, self.excerpt = message, place, hint, excerpt

    def __str__(self) -> str:
        head = f"{self.place}: {self.message}" if self.place else self.message
        return "\n".join(part for part in (head, self.excerpt, self.hint) if part)


class InputError(HepidemicError):
    """A file, option or argument is wrong. The command line exits with 2."""


class ComputationError(HepidemicError):
    """The input is well formed, but the mathematics gives no answer. The command line exits with 1."""


class Cancelled(BaseException):
    """The work was told to stop. Like KeyboardInterrupt, it passes through `except Exception`."""


@dataclass(frozen=True)
class Notice:
    """A warning: a doubt about a result, which travels with it.

    Attributes:
        code: A stable name, for programs to match on.
        message: A sentence or two, for people.
    """

    code: str
    message: str


class OutputWarning(UserWarning):
    """A notice about files that were written. The command line prints it as it does a result's."""

    def __init__(self, notice: Notice) -> None:
        super().__init__(notice.message)
        self.notice = notice


def listing(items: Iterable[object], most: int = 12, last: str = "and") -> str:
    """Join items as a sentence would, cutting a long list short."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def counted(number: int, noun: str, plural: str = "") -> str:
    """A number with its noun, as in "1 period" and "2 periods"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def suggest(name: str, known: Iterable[str]) -> str:
    """A hint for an unknown name: the nearest known one, or else the choices."""
    choices = list(known)
    folded = {_fold(choice): choice for choice in reversed(choices)}
    near = difflib.get_close_matches(_fold(name[:100]), folded, n=1)
    if near:
        return f'Did you mean "{folded[near[0]]}"?'
    return f"Choose from {listing(choices, 30, 'or')}." if choices else ""


def _fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def underline(text: str, start: int, end: int) -> str:
    """The line of `text` that holds a span, with carets beneath the span."""
    left = max(text.rfind("\n", 0, start) + 1, start - 60)
    newline = text.find("\n", start)
    right = min(len(text) if newline < 0 else newline, start + 80)
    line = text[left:right].replace("\t", " ")
    carets = "^" * max(1, _width(text[start : min(end, right)]))
    return f"    {line}\n    {' ' * _width(text[left:start])}{carets}"


def _width(text: str) -> int:
    """Terminal columns: two for an East Asian character, none for a combining mark."""
    return sum(
        0 if unicodedata.category(c) == "Mn" else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text
    )


def missing_extra(extra: str, what: str) -> InputError:
    """The error for a feature whose optional packages are not installed."""
    return InputError(
        f"{what} needs packages that are not installed.", hint=f'Install them with: pip install "hepidemic[{extra}]"'
    )
