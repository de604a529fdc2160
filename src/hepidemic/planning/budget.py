"""The mix of levers that averts the most DALYs within a budget."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from hepidemic.arrays import Array
from hepidemic.errors import Notice
from hepidemic.planning.costs import Prices
from hepidemic.planning.levers import Lever, Timing
from hepidemic.planning.mixes import UNTOUCHED, Mixes, boundary, minimise
from hepidemic.planning.paths import Paths, Plan
from hepidemic.progress import stage
from hepidemic.projection import Futures

_IDLE = 0.001  # a lever that adds less than this share of the DALYs averted does nothing


@dataclass(frozen=True)
class Budget:
    """The mix of levers that averts the most DALYs within a budget.

    Spending is the mean over the draws of what the mix adds, net of savings and not discounted.
    """

    yearly: float | None
    total: float | None
    levers: Mapping[str, Lever]
    levels: Mapping[str, float]
    dalys_averted: float
    dearest_year: float
    spent: float
    warnings: tuple[Notice, ...] = ()


def _account(prices: Prices, paths: Paths) -> Array:
    """[draw, entry]: the burden, and then each year's spending."""
    return np.column_stack([prices.burden(paths), prices.spending(paths)])


def best_buy(
    futures: Futures,
    levers: Mapping[str, Lever],
    timing: Timing,
    prices: Prices,
    limits: tuple[float | None, float | None],
    place: str,
) -> tuple[Budget, Plan]:
    """`limits` bound the extra spending in any one year, and in all of them together."""
    mixes = Mixes.of(futures, levers, timing, prices.formulas, partial(_account, prices), place)
    scouts, nothing, (yearly, total) = mixes.scouts(), np.zeros(len(levers)), limits

    def extra(mix: Array, of: Mixes) -> Array:
        """A mix that cannot be solved in many draws is priced out."""
        change = of(mix) - of(nothing)
        solved = np.isfinite(change).all(axis=1)
        return change[solved].mean(axis=0) if solved.mean() >= 0.8 else np.full(change.shape[1], 1e30)

    def slack(mix: Array, of: Mixes) -> Array:
        spent = extra(mix, of)[1:]
        return 1 - np.r_[spent / yearly if yearly else [], [spent.sum() / total] if total else []]

    def afforded(shape: Array, top: float, of: Mixes) -> Array:
        """The largest multiple of a mix, up to `top`, that the budget allows."""

        def left(point: float) -> float:
            return float(slack(np.minimum(point * shape, 1), of).min())

        if left(top) < 0:
            top = boundary(left, top, UNTOUCHED, 1e-4) if left(UNTOUCHED) >= 0 else 0
        return np.minimum(top * shape, 1)

    with stage("Searching for the best buy"):
        starts = [afforded(shape, 1, scouts) for shape in (nothing + 1, *np.eye(len(levers)))]
        best = min(starts, key=lambda mix: extra(mix, scouts)[0])
        scale = abs(extra(best, scouts)[0]) or 1
        shapes = [
            minimise(lambda mix: extra(mix, scouts)[0] / scale, start, partial(slack, of=scouts))
            for start in ([starts[0]] if best is starts[0] else [starts[0], best])
        ]
        tried = [nothing, *(afforded(shape, top, mixes) for shape in (*shapes, best) for top in (1, 1.25))]
        answer = min(tried, key=lambda mix: extra(mix, mixes)[0])
        whole = abs(float(np.nanmedian(mixes(nothing)[:, 0])))
        error = max(1e-9 * whole, min(1e-6 * whole, 1))  # the solver's, in DALYs
        for i in np.flatnonzero(answer):
            averted = -extra(answer, mixes)[0]
            without, enough = np.where(np.arange(len(answer)) == i, 0, answer), averted - max(_IDLE * averted, error)
            if -extra(without, mixes)[0] >= enough:  # the others then have what it spent, or make up what it saved
                resized = min((afforded(without, top, mixes) for top in (1, 4)), key=lambda mix: extra(mix, mixes)[0])
                answer = resized if -extra(resized, mixes)[0] >= enough else answer
    burden, *spent = extra(answer, mixes).tolist()
    found = Budget(yearly, total, levers, mixes.levels(answer), -burden, max(spent), sum(spent), mixes.doubts("budget"))
    return found, mixes.plan(answer)
