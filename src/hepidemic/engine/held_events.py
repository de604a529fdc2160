"""A model with its events over and done with, for the mathematics that needs constant rates."""

from dataclasses import replace

import numpy as np

from hepidemic.engine.simulate import simulate
from hepidemic.engine.solve import solve
from hepidemic.errors import Notice, listing
from hepidemic.model import Model
from hepidemic.model.ensemble import Ensemble
from hepidemic.model.events import acting_events


def after_events(model: Model, time: float) -> Model:
    """The model without events, with the parameters that they have set by a time, and a warning that says so."""
    if not (names := acting_events(model)):
        return replace(model, events=()) if model.events else model
    run = simulate(model, [time])
    held = model.with_values({name: float(run.definitions[name][0]) for name in model.event_parameters})
    message = (
        f"The model has events ({listing(names, 6)}). R0 and the equilibria are for the parameters in force at "
        f"t = {time:g}, as if no later event happened. Give another time to see their effect."
    )
    return replace(held, events=(), warnings=(*model.warnings, Notice("events_held", message)))


def held_at(ensemble: Ensemble, time: float) -> Ensemble:
    """`Ensemble.frozen`, with what events have set by then. With no finite time, events are held at the start."""
    frozen, model = ensemble.frozen(time), ensemble.model
    if not model.event_parameters:
        return frozen
    history, values = solve(ensemble, np.array([time if np.isfinite(time) else 0.0])).history, frozen.parameters.copy()
    assert history
    values[:, np.isin(list(model.parameters), model.event_parameters)] = history.values[:, 0]
    return replace(frozen, parameters=values)
