"""How each series of a revision is read, with the menus that could change it. A large file is read once."""

import posixpath
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from hepidemic.data import Reading, read
from hepidemic.data.menus import Menus, menus_of
from hepidemic.errors import HepidemicError
from hepidemic.files.confinement import confined_to
from hepidemic.reading_options import OPTIONS
from hepidemic.study.inputs.series import takes_rates
from hepidemic.workbench.problems import explained
from hepidemic.workbench.revision import Revision

_CACHE_SIZE = 24
Found = TypeVar("Found")


def options_of(table: Mapping[str, Any]) -> dict[str, Any]:
    """A study's table of data as the arguments of `read`. In a study, a label may be written as a number."""
    options = {key: value for key, value in table.items() if key in OPTIONS}
    options |= {key: str(options[key]) for key in options if OPTIONS[key].is_label}
    return options | ({"where": {k: str(v) for k, v in options["where"].items()}} if "where" in options else {})


@dataclass(frozen=True)
class Understood:
    """How a file was understood: a `reading` or an `error`, and the `names` of the series that it offers."""

    menus: Menus | None
    names: list[str]
    reading: Reading | None
    error: HepidemicError | None

    @property
    def is_settled(self) -> bool:
        """Whether there is one series, or one for each region."""
        series = self.reading.series if self.reading else []
        return bool(series) and len({each.group for each in series}) == len(series)


class Readings:
    def __init__(self) -> None:
        self._cache: dict[str, Any] = {}

    def of(self, revision: Revision, name: str) -> Understood:
        table = revision.data[name]
        path, options = revision.folder / table["file"], options_of(table)
        file = revision.files.get(posixpath.normpath(table["file"]))
        rates = takes_rates(table.get("kind"), table.get("noise"))

        def cached(work: Callable[..., Found], **arguments: Any) -> Found | HepidemicError:
            key = repr((work.__name__, table["file"], file and file.sha256, sorted(arguments.items())))
            if (found := self._cache.get(key)) is None:
                try:
                    with confined_to(revision.folder):
                        found = work(path, **arguments)
                except Exception as error:
                    found = explained(error).with_traceback(None)
            others = [(each, value) for each, value in self._cache.items() if each != key]
            self._cache = dict([*others[-_CACHE_SIZE:], (key, found)])
            return found

        menus = cached(menus_of, sheet=options.get("sheet"), encoding=options.get("encoding"))
        reading = cached(read, rates=rates, **options)
        names = []
        if isinstance(menus, Menus) and not menus.is_line_list:
            whole = cached(read, rates=rates, **{k: v for k, v in options.items() if k not in ("value", "by")})
            names = [each.name for each in whole.series] if isinstance(whole, Reading) else []
        return Understood(
            menus if isinstance(menus, Menus) else None,
            names,
            reading if isinstance(reading, Reading) else None,
            reading if isinstance(reading, HepidemicError) else None,
        )
