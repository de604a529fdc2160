"""Draws of a model carried into the future: forecasts and scenarios."""

from hepidemic.projection.forecast import Forecast, forecast
from hepidemic.projection.futures import Futures
from hepidemic.projection.scenarios import Band, Scenario, run_scenarios

__all__ = ["Band", "Forecast", "Futures", "Scenario", "forecast", "run_scenarios"]
