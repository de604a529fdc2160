"""`Observer`: the one way by which data enter a fit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hepidemic.arrays import Array
from hepidemic.engine import Settings
from hepidemic.inference.observation import Prediction, Stream
from hepidemic.inference.space import Space


@dataclass(frozen=True)
class Observer(ABC):
    """Some streams of data, and what the model predicts for them at points [point, unknown] of a space."""

    space: Space
    streams: tuple[Stream, ...]

    @abstractmethod
    def predict(self, x: Array, settings: Settings, *, derivatives: bool = False) -> Prediction:
        """The mean of every reported value at each point and, if asked, its derivatives by the unknowns."""

    def fitted_values(self, x: Array, settings: Settings) -> list[Array]:
        """For each stream, the values [point, period] that a report shows beside its series."""
        return self.predict(x, settings).values

    @property
    def closed_form(self) -> Array:
        """A mask of the unknowns that `concentrate` sets, which a search therefore leaves alone."""
        return np.zeros(len(self.space), bool)

    def concentrate(self, x: Array, prediction: Prediction, low: Array, high: Array) -> tuple[Array, Prediction]:
        """The points and their prediction, with each `closed_form` unknown at its best value within bounds."""
        return x, prediction
