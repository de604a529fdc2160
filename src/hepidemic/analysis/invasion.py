"""The reproduction number of an infection that is absent from an endemic equilibrium."""

from dataclasses import dataclass, field

import numpy as np

from hepidemic.analysis.dynamics import Dynamics
from hepidemic.analysis.reproduction import Generation
from hepidemic.arrays import Array


@dataclass(frozen=True)
class Invasion:
    """The reproduction number of the infected `compartments` that are empty at an endemic equilibrium.

    `new_infections` are the flows that it counts.
    """

    compartments: list[str]
    number: float
    new_infections: list[str] = field(default_factory=list)


def invasion_at(dynamics: Dynamics, y: Array) -> Invasion | None:
    """The next-generation method for a second strain or a superinfection. The number is NaN if the method fails.

    A new infection takes someone from any other compartment into the empty ones, whatever its mark. A move among
    them, as when a case catches the resident infection too, is no new case. A flow with no source counts as in R0.
    """
    absent = dynamics.infected & (y == 0)
    if not absent.any() or not y[dynamics.infected].any():
        return None
    names, flows = np.array(dynamics.names)[absent].tolist(), dynamics.model.flows
    new = np.array([flow.source not in names if flow.source else flow.new_infection for flow in flows])
    moves = dynamics.stoichiometry[absent]
    slopes = np.where(moves.any(axis=0)[:, None], dynamics.slopes(y, towards=1.0, of=absent), 0)
    arrivals = np.maximum(moves, 0) * new
    counted = arrivals.any(axis=0) & slopes.any(axis=1)
    if not counted.any():
        return None
    number = float(Generation(slopes, arrivals, moves - arrivals).radius())
    return Invasion(names, number, list(dict.fromkeys(flows[i].name for i in np.flatnonzero(counted))))
