"""`read`: a file as people really export it, to series, with an account of how it was understood."""

from __future__ import annotations

import hashlib
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from hepidemic import limits
from hepidemic.data.options import ReadArguments, ReadOptions
from hepidemic.data.series import Series
from hepidemic.files.text import read_bytes
from hepidemic.files.toml import validate

if TYPE_CHECKING:
    pass

from hepidemic.data.result import Population, Reading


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
