"""Which infected compartments count the same thing, and so can be added: cells and virions cannot."""

from hepidemic.analysis.naive_population import reachable
from hepidemic.model import Model


def _kinds(model: Model) -> list[set[str]]:
    """Compartments are of one kind if flows join them, or if they are groups of one stratified compartment."""
    names = list(dict.fromkeys(map(model.family_of, model.compartments)))
    joined: list[set[int]] = [set() for _ in names]
    for flow in model.flows:
        if flow.source and flow.target:
            source, target = names.index(model.family_of(flow.source)), names.index(model.family_of(flow.target))
            joined[source].add(target)
            joined[target].add(source)
    kinds = dict.fromkeys(frozenset(reachable([i], joined.__getitem__)) for i in range(len(names)))
    return [{name for name in model.compartments if names.index(model.family_of(name)) in kind} for kind in kinds]


def infected_groups(model: Model) -> list[list[str]]:
    """The infected compartments, by kind."""
    return [group for kind in _kinds(model) if (group := [name for name in model.infected if name in kind])]


def infected_hosts(model: Model) -> list[str]:
    """The infected compartments less those, such as free virus, whose kind has no uninfected members."""
    hosts = {name for kind in _kinds(model) if not kind <= set(model.infected) for name in kind}
    caught = {flow.target for flow in model.flows if flow.new_infection}
    hosts = hosts or {name for kind in _kinds(model) if not kind.isdisjoint(caught) for name in kind}
    return [name for name in model.infected if name in hosts] or list(model.infected)
