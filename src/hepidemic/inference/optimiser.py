"""A bounded trust-region method that moves many searches forward together.

Each step minimises a quadratic built from the exact gradient and the Fisher information (for least
squares, the Gauss-Newton matrix). The searches share each call of the objective, and nothing else.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hepidemic.arrays import Array
from hepidemic.inference.constraints import Constraints


@dataclass(frozen=True)
class Quadratic:
    """An objective near some points. The loss is infinite where it cannot be evaluated."""

    loss: Array  # [search]
    gradient: Array  # [search, unknown]
    curvature: Array  # [search, unknown, unknown], positive semi-definite


@dataclass(frozen=True)
class Optima:
    """Where some searches ended, their losses, and which of them converged."""

    x: Array
    loss: Array
    converged: Array


Objective = Callable[[Array, Array], Quadratic]
"""Takes points, and the positions of the searches that they belong to."""

_PATIENCE = 10  # steps over which progress is judged


def minimise(
    objective: Objective,
    start: Array,
    low: Array,
    high: Array,
    tolerance: float,
    steps: int = 400,
    constraints: Constraints | None = None,
) -> Optima:
    """Search from each row of `start`. Bounds may differ by row, and equal bounds fix an unknown.

    A search has converged when the loss can fall by less than `tolerance`, or has stopped falling.
    One that is held back by points at which the objective fails has not.
    Steps slide along `constraints`, and are then put back on them, so the objective is only asked inside.
    """
    low, high = np.broadcast_to(low, start.shape), np.broadcast_to(high, start.shape)
    x = np.clip(start, low, high)
    x = constraints.restored(x, low, high) if constraints else x
    first = objective(x, np.arange(len(x)))
    loss, gradient, curvature = first.loss.copy(), first.gradient.copy(), first.curvature.copy()
    radius, failures, earlier = np.ones(len(x)), np.zeros(len(x), int), loss.copy()
    converged = np.isfinite(loss) & (x.shape[1] == 0)
    live = np.flatnonzero(np.isfinite(loss) & ~converged)
    for count in range(1, steps + 1):
        if not len(live):
            break
        local = gradient[live], curvature[live], low[live] - x[live], high[live] - x[live], radius[live]
        step, limited = _step(*local)
        if constraints:
            normals, room = constraints.linearised(x[live])
            room = np.fmax(room, 0)
            for i in np.flatnonzero((np.einsum("bwi,bi->bw", normals, step) > room).any(axis=1)):
                step[i], limited[i] = _sliding_step(normals[i], room[i], *(each[i] for each in local))
        predicted_gain = -np.einsum(
            "bi,bi->b", step, gradient[live] + 0.5 * np.einsum("bij,bj->bi", curvature[live], step)
        )
        length = np.linalg.norm(step, axis=1)
        done = ((np.abs(predicted_gain) < tolerance) & (~limited | (radius[live] >= 0.01))) | (length < 1e-11)
        converged[live[done]] = (failures[live] < 3)[done] | ~limited[done]
        live, step, predicted_gain, length = live[~done], step[~done], predicted_gain[~done], length[~done]
        if not len(live):
            break
        trial = np.clip(x[live] + step, low[live], high[live])
        trial = constraints.restored(trial, low[live], high[live]) if constraints else trial
        new = objective(trial, live)
        gain = loss[live] - new.loss
        # So near the optimum, the gain is lost in the solver's error while the gradient is still good.
        trusted = (predicted_gain > 0) & (predicted_gain < 1e-6) & (np.abs(gain) < 1e-6) & (length < 1e-3)
        better = (gain > 0) | trusted
        ratio = np.where(trusted, 0.5, np.where(predicted_gain > 0, gain / np.maximum(predicted_gain, 1e-300), 0))
        radius[live] = np.where(
            ratio < 0.25,
            0.3 * length,
            np.where(ratio > 0.7, np.maximum(radius[live], 2.5 * length), radius[live]),
        )
        failures[live] += ~np.isfinite(new.loss)
        moved = live[better]
        x[moved], loss[moved] = trial[better], new.loss[better]
        gradient[moved], curvature[moved] = new.gradient[better], new.curvature[better]
        if count % _PATIENCE == 0:
            stalled = earlier[live] - loss[live] < min(1000 * tolerance, 0.01) + 1e-3 * (count > steps / 2)
            converged[live[stalled]] = failures[live[stalled]] < 3
            live, earlier = live[~stalled], loss.copy()
            failures[:] = 0
    return Optima(x, loss, converged)


def _step(gradient: Array, curvature: Array, down: Array, up: Array, radius: Array) -> tuple[Array, Array]:
    """The step inside the trust region and the bounds, and whether the region held it back.

    An unknown that would cross a bound is held on it, and the others are solved for again.
    """
    free = ~(((down >= 0) & (gradient >= 0)) | ((up <= 0) & (gradient <= 0)))
    step, limited = np.zeros_like(gradient), np.zeros(len(gradient), bool)
    rows = np.arange(len(gradient))
    for _ in range(gradient.shape[1] + 1):
        held = step[rows] * ~free[rows]
        reduced_gradient = (gradient[rows] + np.einsum("bij,bj->bi", curvature[rows], held)) * free[rows]
        inner, limited[rows] = _within_ball(
            reduced_gradient, curvature[rows] * free[rows, None] * free[rows, :, None], radius[rows]
        )
        wanted = np.where(free[rows], inner, held)
        step[rows] = np.clip(wanted, down[rows], up[rows])
        with np.errstate(all="ignore"):
            reach = np.where(step[rows] != wanted, step[rows] / wanted, np.inf)  # the share of the way to each bound
        crossed = np.isfinite(reach) & (reach <= reach.min(axis=1, keepdims=True))
        free[rows] &= ~crossed
        if not len(rows := rows[crossed.any(axis=1)]):
            break
    return step, limited


def _sliding_step(
    normals: Array, room: Array, gradient: Array, curvature: Array, down: Array, up: Array, radius: Array
) -> tuple[Array, bool]:
    """One search's step with `normals @ step <= room` as well, by a primal active-set method.

    A constraint or bound is held when the step meets it, and let go when its multiplier says that it only hinders.
    """
    unit, lengths = np.eye(len(gradient)), np.linalg.norm(normals, axis=1) + 1e-300
    rows, gaps = np.vstack([normals / lengths[:, None], -unit, unit]), np.r_[room / lengths, -down, up]
    held = (gaps <= 1e-9) & (rows @ gradient < 0)
    step, limited = np.zeros(len(gradient)), False
    for _ in range(len(rows) + 5):
        inverse, target, limited = np.linalg.pinv(rows[held], 1e-10), step, False
        shares, axes = np.linalg.eigh(inverse @ rows[held])
        if (along := axes[:, shares < 0.5]).size:
            base = inverse @ gaps[held]
            reach = np.sqrt(max(radius**2 - base @ base, 1e-6 * radius**2))
            reduced_gradient = (gradient + curvature @ base) @ along
            reduced_curvature = along.T @ curvature @ along
            inner, short = _within_ball(reduced_gradient[None], reduced_curvature[None], np.array([reach]))
            target, limited = base + along @ inner[0], bool(short[0])
        approach = rows @ (target - step)
        closing = ~held & (approach > 1e-12 * np.abs(target - step).max())
        way = np.where(closing, np.maximum(gaps - rows @ step, 0) / np.where(closing, approach, 1), np.inf)
        if way.min() < 1:
            step, held[way.argmin()] = step + way.min() * (target - step), True
            continue
        step, gradient_there = target, gradient + curvature @ target
        damping = -(gradient_there @ along) @ (step @ along) / ((step @ along) @ (step @ along)) if limited else 0
        multipliers = -(gradient_there + damping * step) @ inverse
        if multipliers.min(initial=0) >= -1e-12 * np.abs(gradient_there).max():
            break
        held[np.flatnonzero(held)[multipliers.argmin()]] = False
    return step, limited


def _within_ball(gradient: Array, curvature: Array, radius: Array) -> tuple[Array, Array]:
    """Minimise the quadratic within a radius, by Newton's method on the secular equation (Moré and Sorensen)."""
    levels, axes = np.linalg.eigh(curvature)
    levels = np.maximum(levels, 1e-15 * levels[:, -1:] + 1e-100)
    rotated = np.einsum("bij,bi->bj", axes, gradient)
    damping = np.maximum((np.abs(rotated) / radius[:, None] - levels).max(axis=1), 0)
    for _ in range(8):
        along = rotated / (levels + damping[:, None])
        length = np.linalg.norm(along, axis=1)
        if not (length > radius).any():
            break
        derivative = (along**2 / (levels + damping[:, None])).sum(axis=1) + 1e-300
        damping = damping + np.maximum(length / radius - 1, 0) * length**2 / derivative
    return -np.einsum("bij,bj->bi", axes, along), damping > 0
