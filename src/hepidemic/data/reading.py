"""`read`: a file as people really export it, to series, with an account of how it was understood."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from hepidemic import limits
from hepidemic.arrays import plain
from hepidemic.data.coverage import Coverage
from hepidemic.data.options import ReadArguments, ReadOptions
from hepidemic.data.series import Series
from hepidemic.errors import InputError, Notice, listing
from hepidemic.files.text import read_bytes
from hepidemic.files.toml import validate

if TYPE_CHECKING:
    import pandas as pd

    from hepidemic.data.description import Group

Population = float | str | os.PathLike[str]


@dataclass(frozen=True, eq=False, repr=False)
class Reading:
    """`warnings` are about the file, and each series has its own about its quality.

    `description` is given for a line list: its cases by each column, and by year.
    """

    file: str
    container: str
    layout: str
    series: list[Series]
    warnings: tuple[Notice, ...]
    description: Mapping[str, Mapping[str, Group]] | None = None
    coverage: Coverage = field(default_factory=Coverage)

    def __repr__(self) -> str:
        return f"<Reading of {self.file}: {len(self.series)} series by {self.period}>"

    @property
    def period(self) -> str | None:
        return None if self.series[0].elapsed else self.series[0].period

    @property
    def all_warnings(self) -> tuple[Notice, ...]:
        return (*self.warnings, *(notice for each in self.series for notice in each.warnings))

    def only(self) -> Series:
        """The one series, carrying the file's warnings too. Several are an error that says how to choose."""
        if len(self.series) > 1:
            names = listing(f'"{each.name}"' for each in self.series)
            hint = 'Choose one with --value, or add them all with "total".'
            raise InputError(f"the file holds {len(self.series)} series: {names}", place=self.file, hint=hint)
        return replace(self.series[0], warnings=self.all_warnings)

    def to_dict(self) -> dict[str, Any]:
        """What `hepidemic read --json` prints."""
        found = {"period": self.period, "kind": self.series[0].kind, "container": self.container, "layout": self.layout}
        described = {"description": self.description} if self.description else {}
        return plain({**found, "series": self.series, **described, "warnings": self.all_warnings})

    def to_frame(self) -> pd.DataFrame:
        """One column for each series."""
        import pandas as pd

        return pd.concat([each.to_frame() for each in self.series], axis=1).sort_index()


def read(
    file: str | os.PathLike[str],
    *,
    population: Population | None = None,
    rates: bool = False,
    **options: Unpack[ReadArguments],
) -> Reading:
    """Every series of counts in a file, or those that the options pick (see `ReadOptions`).

    `population`, a number or a file, adds rates to the description of a line list. `rates=True` welcomes
    figures that are not counts.
    """
    from hepidemic.data.interpretation import interpret

    settings = validate(ReadOptions, options, "")
    content = read_bytes(Path(file), limits.DATA_BYTES)
    found = interpret(content, str(file), settings, population, rates=rates)
    sha256 = hashlib.sha256(content).hexdigest()
    return replace(found, series=[replace(each, sha256=sha256) for each in found.series])


def read_series(file: str | os.PathLike[str], **options: Unpack[ReadArguments]) -> Series:
    """The one series in a file that the options pick."""
    return read(file, **options).only()
