"""The observer of time series: counts over periods, and prevalences at instants, from one run of the model."""

from dataclasses import dataclass, replace

import numpy as np

from hepidemic.arrays import Array
from hepidemic.engine import Settings
from hepidemic.engine.solve import has_exact_slopes
from hepidemic.inference.observation import Prediction, measure
from hepidemic.inference.observers.base import Observer


@dataclass(frozen=True)
class TimeSeries(Observer):
    """Series that all follow one history, so that each point is solved once."""

    def predict(self, x: Array, settings: Settings, *, derivatives: bool = False) -> Prediction:
        ensemble = self.space.ensemble(x, derivatives=derivatives)
        probes = [stream.probe for stream in self.streams]
        integrals = [probe.formula for probe in probes if probe.starts is not None]
        if derivatives and not has_exact_slopes(ensemble, integrals):
            found = self.predict(x, settings)
            blank = [np.zeros((*value.shape, x.shape[1])) for value in found.values]
            return replace(found, jacobians=blank, inexact=tuple(range(x.shape[1])))
        found = measure(ensemble, probes, settings)
        means, jacobians = [], []
        for stream, value, jacobian in zip(self.streams, found.values, found.jacobians, strict=True):
            mean = value * stream.trials
            if stream.noise.positive_mean:
                # An expected count of exactly zero would make the loss infinite, and hide the way back.
                mean = np.where(mean >= -1e-12, np.maximum(mean, 1e-30), np.nan)
            means.append(mean)
            jacobians.append(jacobian * np.reshape(stream.trials, (-1, 1)))
        return replace(found, values=means, jacobians=jacobians)

    def fitted_values(self, x: Array, settings: Settings) -> list[Array]:
        """The model's value for every period, reported or not. A running total's is that of each period alone."""
        probes = [s.probe_of(s.series.starts, s.series.ends, self.space.clock) for s in self.streams]
        found = measure(self.space.ensemble(x), probes, settings)
        sizes = [1 if s.observation.sample_size is None else s.observation.sample_size for s in self.streams]
        return [value * size for value, size in zip(found.values, sizes, strict=True)]
