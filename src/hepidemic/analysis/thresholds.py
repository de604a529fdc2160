"""Where R0 is 1: for each parameter alone, and over two of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from contourpy import contour_generator

from hepidemic.arrays import Array
from hepidemic.errors import InputError
from hepidemic.model import Model, Parameter
from hepidemic.model.ensemble import Ensemble

R0Function = Callable[[Ensemble], Array]
_LEVELS = (0.1, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 5.0, 10.0, 20.0)
_FACTORS = np.array([1.1, 1.5, 3, 10, 100, 1e4, 1e8])
_FROM_ZERO = np.array([1e-6, 1e-3, 0.1, 1, 30, 1e4, 1e8])


@dataclass(frozen=True)
class Threshold:
    """The value of one parameter at which R0 is 1."""

    value: float
    in_range: bool | None  # None where the parameter has no range


@dataclass(frozen=True)
class Contours:
    """R0 over a grid of two parameters, with its level curves."""

    parameters: tuple[str, str]
    x: Array
    y: Array
    r0: Array  # [y, x]
    log: tuple[bool, bool]
    lines: dict[float, list[Array]]  # for each level of R0, curves of [point, (x, y)]


def _varied(model: Model, names: Sequence[str], values: Array) -> Ensemble:
    """Members that each change one parameter: member i gives names[i] the value values[i]."""
    chosen = np.array(names)
    return Ensemble.of(
        model, {name: np.where(chosen == name, values, model.parameters[name].value) for name in set(names)}
    )


def thresholds(
    model: Model, r0_of: R0Function, r0: float, elasticities: Mapping[str, float], most: int
) -> dict[str, Threshold | None]:
    """The nearest value of each parameter at which R0 is 1, or None if none is found.

    It is sought for the `most` influential, and as many that are 0. One that never moves R0 is left out.
    """
    ranked, values = sorted(elasticities, key=lambda n: -abs(elasticities[n])), model.parameters
    names = [n for n in ranked if values[n].value][:most] + [n for n in ranked if not values[n].value][:most]
    roots: dict[str, float] = {}
    matters = {name for name in names if abs(elasticities[name]) > 1e-12}
    for way in (1, -1):  # first the way that the slope points. R0 need not be monotone, so then the other
        sought = [n for n in names if n not in roots and (way > 0 or values[n].value or _may_be_negative(values[n]))]
        if not sought:
            break
        ladders = [_ladder(values[n].value, way * (-1 if elasticities[n] * (1 - r0) < 0 else 1)) for n in sought]
        found, moved = _roots(model, r0_of, r0, sought, np.array(ladders), to_edge=way > 0)
        roots |= {name: root for name, root in zip(sought, found.tolist(), strict=True) if np.isfinite(root)}
        matters |= {name for name, moves in zip(sought, moved, strict=True) if moves}

    def threshold(name: str) -> Threshold:
        span = values[name].range
        return Threshold(roots[name], span and span[0] <= roots[name] <= span[1])

    return {name: threshold(name) if name in roots else None for name in names if name in matters}


def _may_be_negative(parameter: Parameter) -> bool:
    return parameter.range is not None and parameter.range[0] < 0


def _ladder(value: float, way: int) -> Array:
    """Values ever further from one, starting with itself."""
    return np.r_[value, value * _FACTORS**way if value else way * _FROM_ZERO]


def _roots(
    model: Model, r0_of: R0Function, r0: float, names: list[str], ladder: Array, *, to_edge: bool
) -> tuple[Array, Array]:
    """For each parameter, the first value along its ladder at which R0 is 1, or NaN; and whether R0 moved at all.

    With `to_edge` it is also sought, slowly, between the last rung that has an R0 and the first that has none.
    """
    gaps = np.full(ladder.shape, r0 - 1.0)
    for step in range(1, ladder.shape[1]):  # extreme values are slow to solve, so each ladder stops where it crosses
        if len(climbing := np.flatnonzero((gaps * (r0 - 1) > 0).all(axis=1))):
            gaps[climbing, step] = r0_of(_varied(model, [names[i] for i in climbing], ladder[climbing, step])) - 1
    crossed = ~(gaps * (r0 - 1) > 0)  # or R0 has stopped existing, as it does when it passes through infinity
    rung, rows = np.maximum(crossed.argmax(axis=1), 1), np.arange(len(names))
    a, b, fa, fb = ladder[rows, rung - 1], ladder[rows, rung], gaps[rows, rung - 1], gaps[rows, rung]
    live = rows[crossed.any(axis=1) & (fa != 0) & (np.isfinite(fb) | (to_edge & (a != 0)))]
    b[fa == 0], fb[fa == 0] = a[fa == 0], 0
    with np.errstate(all="ignore"):
        for _ in range(60):  # the Illinois form of false position
            finest = np.where(np.isnan(fa * fb), 1e-5, 1e-12)  # the very edge of where R0 exists is not worth finding
            live = live[~(np.abs(fb[live]) < 1e-12) & (np.abs(a - b) > finest * np.abs(b))[live]]
            if not len(live):
                break
            guess = np.where(np.isfinite(fa * fb), (a * fb - b * fa) / (fb - fa), (a + b) / 2)[live]
            value = r0_of(_varied(model, [names[i] for i in live], guess)) - 1
            flips = (value * (r0 - 1) > 0) != (fb[live] * (r0 - 1) > 0)
            a[live], fa[live] = np.where(flips, b[live], a[live]), np.where(flips, fb[live], fa[live] / 2)
            b[live], fb[live] = guess, value
    reached = np.abs(fb) < 1e-8
    moved = (np.abs(gaps - (r0 - 1)) > 1e-6 * max(r0, 1)).any(axis=1) | (reached & (b != ladder[:, 0]))
    return np.where(reached, b, np.nan), moved


def contours(
    model: Model, r0_of: R0Function, axes: Mapping[str, Sequence[float] | None], points: int, place: str
) -> Contours:
    """R0 on a grid. An axis with no span runs from a quarter of its value to twice it, within its range."""
    if len(axes) != 2:
        raise InputError("contours need two parameters", place=place, hint='Write contours = ["beta", "tau"].')
    grids, logs = [], []
    values: dict[str, Array] = {}
    for name, span in axes.items():
        members = model.settable(name, place)
        item = model.parameters.get(members[0])
        if item is None:
            raise InputError(f"{name} is a compartment", place=place, hint="Name a parameter.")
        low, high = item.range or (-np.inf, np.inf)
        ends = (
            sorted(np.clip([item.value / 4, item.value * 2], min(low, item.value), max(high, item.value)))
            if item.value
            else (low, high)
        )
        low, high = span or ends
        if not -np.inf < low < high < np.inf:
            raise InputError(
                f"{name} has no span to draw",
                place=place,
                hint=f"Write contours = {{ {name} = [low, high], ... }}.",
            )
        logs.append(bool(low > 0 and high > 50 * low))
        grids.append((np.geomspace if logs[-1] else np.linspace)(low, high, points))
        values |= dict.fromkeys(members, np.tile(grids[0], points) if len(grids) == 1 else np.repeat(grids[1], points))
    (first, second), r0 = axes, r0_of(Ensemble.of(model, values)).reshape(points, points)
    tracer = contour_generator(grids[0], grids[1], np.ma.masked_invalid(r0), line_type="Separate")
    lines = {level: [np.asarray(line) for line in tracer.lines(level)] for level in _LEVELS}
    return Contours((first, second), grids[0], grids[1], r0, (logs[0], logs[1]), {k: v for k, v in lines.items() if v})
