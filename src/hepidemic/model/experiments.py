"""Measurements of one model under several conditions, as a PEtab problem states them."""

from collections.abc import Mapping
from dataclasses import dataclass

from hepidemic.arrays import Array
from hepidemic.model.formula import Formula

ConditionValue = float | str
"""A number, or the name of the parameter whose value is meant."""


@dataclass(frozen=True)
class Condition:
    """Values for some parameters and starting sizes."""

    name: str
    settings: Mapping[str, ConditionValue]


@dataclass(frozen=True)
class Experiment:
    """A run from t = 0. With `before`, it starts from that condition's steady state, except where it sets a size."""

    condition: Condition
    before: Condition | None = None

    @property
    def name(self) -> str:
        return f"{self.condition.name} after {self.before.name}" if self.before else self.condition.name


@dataclass(frozen=True, kw_only=True)
class Observable:
    """A formula and its measurements, with one entry for each in every array. An infinite time is the steady state.

    `spread` is the noise's standard deviation, or Laplace's scale, on the `scale` lin, log or log10. Both formulas
    may hold placeholders, whose `settings` differ from one measurement to the next.
    """

    name: str
    about: str
    formula: Formula
    spread: Formula
    scale: str
    distribution: str
    values: Array
    times: Array
    experiments: Array  # positions in the design's
    settings: Mapping[str, tuple[ConditionValue, ...]]
    file: str
    lines: Array


@dataclass(frozen=True)
class Design:
    """The experiments of a problem, and what was measured in them."""

    experiments: tuple[Experiment, ...]
    observables: tuple[Observable, ...]
