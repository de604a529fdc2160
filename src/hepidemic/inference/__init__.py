"""Likelihoods, fits, intervals and the comparison of fits."""

from hepidemic.inference.fit import FitOptions, fit
from hepidemic.inference.observation import Observation
from hepidemic.inference.result import Estimate, Fit
from hepidemic.inference.space import Vary

__all__ = ["Estimate", "Fit", "FitOptions", "Observation", "Vary", "fit"]
