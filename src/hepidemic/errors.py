"""Errors that say where, what and what to try, and the warnings that travel with results.

Each front end has its own words for a reading option. So a message is written with `mention`, which marks the option
and its value. An error or a warning shows plain text, and keeps the marked text for `respelt` and `mentioned`.
To embed one message in another, use its marked text.
"""

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass

# The marks are noncharacters, which Unicode sets aside for a program's own use.
_MENTION = re.compile("\ufdd0(?P<option>[a-z]+)\ufdd1(?P<value>.*?)\ufdd1(?P<spelling>.*?)\ufdd2", re.DOTALL)


def mention(option: str, value: str, spelling: str) -> str:
    """Marked text that stands for a reading option, and is shown as `spelling`."""
    return f"\ufdd0{option}\ufdd1{value}\ufdd1{spelling}\ufdd2"


def respelt(marked: str, spell: Callable[[str, str], str]) -> str:
    """Marked text with each option written as `spell(option, value)`."""
    return _MENTION.sub(lambda found: spell(found["option"], found["value"]), marked)


def mentioned(marked: str) -> set[str]:
    """The options that some marked text points to."""
    return {found["option"] for found in _MENTION.finditer(marked)}


def _unmarked(marked: str) -> str:
    return _MENTION.sub(r"\g<spelling>", marked)


class HepidemicError(Exception):
    """A failure that the user can act on.

    Attributes:
        message: What is wrong.
        place: The file, and the spot in it.
        hint: What to try.
        excerpt: The user's own text, with the fault underlined.
    """

    def __init__(self, message: str, *, place: str = "", hint: str = "", excerpt: str = "") -> None:
        super().__init__(_unmarked(message))
        self.message, self.marked_message = _unmarked(message), message
        self.place, self.marked_place = _unmarked(place), place
        self.set_hint(hint)
        self.excerpt = excerpt

    def set_hint(self, marked: str) -> None:
        """Replace the hint with one that may mention options."""
        self.hint, self.marked_hint = _unmarked(marked), marked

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

    def __post_init__(self) -> None:
        vars(self).update(message=_unmarked(self.message), _marked=self.message)

    @property
    def marked(self) -> str:
        """The message with its options marked. It is no field, so it is neither compared nor written as JSON."""
        return str(vars(self).get("_marked", self.message))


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
