"""A starting population as it would be had nobody ever been infected."""

from collections.abc import Callable, Iterable

import numpy as np

from hepidemic.analysis.dynamics import Dynamics
from hepidemic.arrays import Array


def reachable(seeds: Iterable[int], neighbours: Callable[[int], Iterable[int]]) -> dict[int, int]:
    """How many steps each compartment lies from the nearest seed."""
    steps = dict.fromkeys(seeds, 0)
    queue = list(steps)
    for here in queue:
        for there in neighbours(here):
            if there not in steps:
                steps[there] = steps[here] + 1
                queue.append(there)
    return steps


def return_shares(dynamics: Dynamics) -> Array:
    """[from, to]: the share of each compartment that is returned to each susceptible one.

    The infected and the recovered go back to the nearest susceptible compartments upstream, in
    proportion to those compartments' sizes. A compartment that can be infected again counts as recovered
    only if a never-infected one, at least as susceptible, feeds the same infection.
    """
    n, infected, index = (
        len(dynamics.names),
        dynamics.infected,
        {name: i for i, name in enumerate(dynamics.names)},
    )
    before: list[list[int]] = [[] for _ in range(n)]
    after: list[list[int]] = [[] for _ in range(n)]
    risk = np.zeros(n)
    rates = np.nan_to_num(dynamics.rates(np.full(n, dynamics.scale / n)))
    for flow, rate in zip(dynamics.model.flows, rates, strict=True):
        if flow.source and flow.target:
            source, target = index[flow.source], index[flow.target]
            before[target].append(source)
            after[source].append(target)
            if flow.new_infection and not infected[source]:
                risk[source] += max(rate, 1e-300)
    touched = reachable(np.flatnonzero(infected).tolist(), after.__getitem__)

    def upstream(i: int) -> dict[int, int]:
        return reachable([i], lambda j: before[j] if j in touched and (j == i or not risk[j]) else [])

    def is_recovered(i: int) -> bool:
        if i not in touched or infected[i]:
            return False
        feeds = {j for target in after[i] if infected[target] for j in before[target]}
        return not risk[i] or any(j not in touched and risk[j] >= risk[i] for j in feeds)

    moved = infected | np.array([is_recovered(i) for i in range(n)])
    shares = np.diag(1.0 * ~moved)
    for i in np.flatnonzero(moved).tolist():
        homes = {j: steps for j, steps in upstream(i).items() if risk[j] and not moved[j]}
        homes = homes or dict.fromkeys(np.flatnonzero(~moved & ((risk > 0) | ~risk.any())).tolist(), 0)
        nearest = [j for j, steps in homes.items() if steps == min(homes.values())]
        nearest = [
            j for j in nearest if j in touched and risk[j] == risk[nearest].max()
        ] or nearest  # where they return by themselves
        weights = dynamics.start[nearest] if dynamics.start[nearest].any() else np.ones(len(nearest))
        shares[i, nearest] = weights / weights.sum()
    return shares
