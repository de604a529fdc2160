"""Which compartments are infected, and which flows infect. SBML has no way to say either."""

from dataclasses import replace

import numpy as np

from hepidemic.arrays import Array
from hepidemic.errors import Notice, listing
from hepidemic.model import Model
from hepidemic.model.ensemble import Ensemble
from hepidemic.model.graph import Program
from hepidemic.model.lowering import Lowered

_LARGEST = 150  # compartments; no guess is made for a larger model
_HOW = "name them with --infected, or with infected in a study or a model file"


class _FlowNetwork:
    """The flows that run when only some compartments hold anything. Sets are masks [..., compartment]."""

    def __init__(self, model: Model) -> None:
        names = list(model.compartments)
        own = Ensemble.of(model)
        self.rates = Program(Lowered(model).rates)
        self.p = own.parameters[0]
        self.start = np.abs(own.starts[0])
        self.enters, self.leaves = (
            np.array([[getattr(flow, end) == name for name in names] for flow in model.flows], bool).reshape(
                -1, len(names)
            )
            for end in ("target", "source")
        )
        self.fixed = ~(self.enters | self.leaves).any(axis=0)
        sizes = np.where(self.start > 0, self.start, 1e-3 * (self.start[self.start > 0].min(initial=1)))
        self.sizes = np.where(self.fixed, own.starts[0], sizes * np.linspace(0.5, 0.9, len(names)))

    def running(self, present: Array) -> Array:
        y = self.sizes * (present | self.fixed)
        return np.any([self.rates(y=y, p=self.p, t=np.array([t])) > 0 for t in (0.0, 0.37, 1e3)], axis=0)

    def thriving(self) -> Array:
        """The compartments, such as a logistic population, that start with something and grow from a few alone."""
        y = self.sizes * np.where(self.fixed, 1, 1e-6 * np.eye(len(self.fixed)))
        rates = np.nan_to_num(self.rates(y=y, p=self.p, t=np.zeros(1)))
        return ((rates * (1.0 * self.enters - self.leaves).T).sum(axis=1) > 0) & (self.start > 0)

    def closure(self, present: Array) -> Array:
        """The compartments that come to hold something."""
        while ((more := present | self.fixed | (self.running(present) @ self.enters)) != present).any():
            present = more
        return present

    def cycles(self, healthy: Array) -> Array:
        """The empty compartments that can renew themselves, by a route that needs the healthy ones."""
        alone, empty = np.eye(len(healthy), dtype=bool), ~healthy & ~healthy[:, None]
        running = self.running(alone | healthy)
        feeds, infects = ((flows @ self.enters) & empty for flows in (running, running & ~self.running(alone)))
        reaches = feeds | alone
        for _ in range(len(healthy).bit_length()):
            reaches = reaches @ reaches
        return (reaches & reaches.T) @ (infects & reaches.T).any(axis=1)


def guess_infected(model: Model) -> tuple[str, ...]:
    """The compartments on a cycle of infection, in a population built up from the largest compartments."""
    network = _FlowNetwork(model)
    healthy = network.closure(network.thriving())
    infected = network.cycles(healthy)
    alone = np.eye(len(healthy), dtype=bool)
    for candidate in np.argsort(-network.start, kind="stable")[: (network.start > 0).sum()]:
        if not network.closure(healthy | infected)[candidate]:
            wider = network.closure(healthy | alone[candidate])
            cycles = network.cycles(wider)
            if (cycles >= infected).all() and not wider.all():
                healthy, infected = wider, cycles
    return tuple(name for name, found in zip(model.compartments, infected, strict=True) if found)


def with_infections(model: Model) -> Model:
    """The model with its infected compartments guessed, if it has none, and its new infections marked."""
    notices = []
    if not model.infected:
        model = replace(model, infected=guess_infected(model) if len(model.compartments) <= _LARGEST else ())
        guess = f"{listing(model.infected, 30)} {'are' if len(model.infected) > 1 else 'is'} taken to be"
        opening = "SBML does not say which compartments are infected"
        notices.append(
            Notice("infected_guessed", f"{opening}. By a guess from the flows, {guess}. If that is wrong, {_HOW}.")
            if model.infected
            else Notice("infected_unknown", f"{opening}, and the flows suggest none. For R0, {_HOW}.")
        )
    if model.infected and not any(flow.new_infection for flow in model.flows):
        network = _FlowNetwork(model)
        infected = np.isin(list(model.compartments), model.infected)
        needs_both = network.running(infected | ~infected) & ~network.running(infected) & ~network.running(~infected)
        new = needs_both & (network.enters @ infected)
        crossing = new & ~(network.leaves @ infected)
        marks = (crossing if crossing.any() else new).tolist()
        model = replace(
            model, flows=tuple(replace(f, new_infection=m) for f, m in zip(model.flows, marks, strict=True))
        )
        if names := listing(dict.fromkeys(flow.name for flow in model.flows if flow.new_infection)):
            message = f"The new infections are taken to be {names}. To choose others, convert the model and edit it."
            notices.append(Notice("new_infections_guessed", message))
    return replace(model, warnings=(*model.warnings, *notices))
