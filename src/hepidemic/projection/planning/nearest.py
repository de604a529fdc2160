"""Where no mix meets every target: the one that meets as many as can be met, and comes nearest to the rest."""

from dataclasses import dataclass

import numpy as np

from hepidemic.arrays import Array
from hepidemic.projection.planning.margins import Margins
from hepidemic.projection.planning.mixes import boundary, optimised
from hepidemic.projection.planning.seeker import Seeker

_IDLE = 0.005  # a lever that closes less than this share of the gap to a target does nothing for it
_LEAST_GAP = 0.05  # the gap, as a share of its threshold, of a target that is met or nearly met with no change
_OTHERS = 0.1  # the weight of a target that was not asked for
_SAFE = 1e-6  # a margin that outlasts the solver's error


@dataclass(frozen=True)
class Nearest:
    """`utmost` is [target, lever]: the best mix that was found for each target by itself."""

    mix: Array
    utmost: Array


def nearest(margins: Margins, sought: Array) -> Nearest:
    """`sought` marks the targets that were asked for. The others are met where that costs none of these."""
    count = len(margins.mixes.levers)
    nothing, everything, each = np.zeros(count), np.ones(count), np.eye(count)
    tried = [nothing, everything, *each, *(everything - each), 0.25 * everything, *(0.25 * each)]
    for target in range(len(sought)):
        start = max(tried, key=lambda mix: margins.each(mix)[target])
        if margins.each(start)[target] < 0:
            tried.append(_pushed(margins, start, np.eye(len(sought))[target], np.zeros(len(sought), bool)))
    in_reach = np.max([margins.each(mix) for mix in tried], axis=0) >= 0
    gaps = np.maximum(-np.arcsinh(margins.each(nothing)), _LEAST_GAP)
    weights = np.where(sought, 1, _OTHERS) / gaps

    def merit(mix: Array) -> tuple[float, ...]:
        own = np.arcsinh(margins.each(mix))
        return int((own[sought] >= 0).sum()), int((own >= 0).sum()), float(np.dot(np.minimum(own, 0), weights))

    mix = max(tried, key=merit)
    for target in np.argsort(~sought, kind="stable"):  # a lever that helps one target can harm another
        met = margins.each(mix) >= 0
        if in_reach[target] and not met[target]:
            held = met & sought if sought[target] else met
            mix = max(mix, _pushed(margins, mix, np.eye(len(sought))[target], held), key=merit)
    if not (met := margins.each(mix) >= 0).all():
        mix = max(mix, _pushed(margins, mix, weights * ~met, met), key=merit)
    utmost = np.array([max([*tried, mix], key=lambda one: margins.each(one)[i]) for i in range(len(sought))])
    return Nearest(_least_as_good(margins, mix, _IDLE * gaps), utmost)


def _pushed(margins: Margins, start: Array, weights: Array, held: Array) -> Array:
    """The mix near `start` with the greatest weighted margin that still meets the targets `held`."""
    offset = np.arcsinh(margins.each(start)) - margins.smooth_each(start)

    def holding(mix: Array) -> Array:
        return 10 * (margins.smooth_each(mix) + offset)[held]

    end = optimised(lambda mix: -float(margins.smooth_each(mix) @ weights), start, holding if held.any() else None)
    reserve = np.minimum(margins.each(start)[held], _SAFE)

    def slack(share: float) -> float:
        return float((margins.each((1 - share) * start + share * end)[held] - reserve).min(initial=1))

    share = 1 if slack(1) >= 0 else boundary(slack, 1, 0)
    return (1 - share) * start + share * end


def _least_as_good(margins: Margins, mix: Array, allowance: Array) -> Array:
    """Levers that bring a missed target nearer stay where they are. The rest go no further than the met ones need.

    `allowance` is how much of each missed target's margin is not worth a lever.
    """
    met, count = margins.each(mix) >= 0, len(mix)
    pinned = mix
    for i in np.argsort(mix):
        without = np.where(np.arange(count) == i, 0, pinned)
        if (np.arcsinh(margins.each(pinned)) - np.arcsinh(margins.each(without)) < allowance)[~met].all():
            pinned = without
    if (margins.each(pinned)[met] >= 0).all():
        return pinned
    free = pinned == 0
    reached = np.arcsinh(np.minimum(margins.each(mix), margins.each(pinned)))
    floors = np.where(met, 0, reached - allowance)

    def whole(part: Array) -> Array:
        found = pinned.copy()
        found[free] = part
        return found

    seeker = Seeker(
        int(free.sum()),
        lambda part: np.sinh(np.arcsinh(margins.each(whole(part))) - floors),
        lambda part: margins.smooth_each(whole(part)) - floors,
    )
    least = seeker.best([mix[free]])
    return mix if least is None else whole(least)
