"""Progress of long work. The library only announces it; a front end decides whether to show it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

Advance = Callable[[int], None]
Display = Callable[[str, int | None], AbstractContextManager[Advance]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def stage(title: str, total: int | None = None) -> AbstractContextManager[Advance]:
    """Announce a piece of work. Call the result with each number of units done."""
    display = _display.get()
    return display(title, total) if display else nullcontext(lambda done: None)


@contextmanager
def shown_by(display: Display | None) -> Iterator[None]:
    """Send the stages announced inside this block to `display`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def silenced() -> AbstractContextManager[None]:
    """Announce nothing inside this block: it is one small part of a stage that is already shown."""
    return shown_by(None)
