"""Inequalities among the unknowns, such as `rho1 + rho2 <= 1`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hepidemic.arrays import Array
from hepidemic.errors import InputError
from hepidemic.inference.optimiser import Quadratic
from hepidemic.inference.space import Space
from hepidemic.model import Formula
from hepidemic.model.evaluation import evaluate

_MARGIN = 2e-7  # a penalty lets a search lean slightly past its wall, so the wall stands this far inside


@dataclass(frozen=True)
class Constraints:
    """Each formula must be at most zero at the start, and in every year of a varying parameter."""

    space: Space
    texts: tuple[str, ...] = ()
    formulas: tuple[Formula, ...] = ()
    units: Array | float = 1.0

    @staticmethod
    def of(space: Space, texts: Sequence[str], place: str) -> "Constraints":
        pending = [(text, space.model.formula(text, place)) for text in texts]
        found = []
        for text, formula in pending:
            if formula.op == "and":
                pending += [(text, part) for part in formula.args]
            elif formula.op in ("<", "<=", ">", ">="):
                lesser, greater = formula.args if "<" in formula.op else formula.args[::-1]
                found.append((text, Formula("+", (lesser, Formula("neg", (greater,))))))
            else:
                raise InputError(
                    f'"{text}" is not an inequality',
                    place=place,
                    hint='Write one such as "rho1 + rho2 <= 1".',
                )
        if not found:
            return Constraints(space)
        labels, formulas = zip(*found, strict=True)
        value, slopes = Constraints(space, labels, formulas)._excess(space.start[None])
        units = np.nan_to_num(np.abs(slopes[0]).sum(axis=1).max(axis=0) + np.abs(value[0]).max(axis=0))
        return Constraints(space, labels, formulas, np.where(units > 0, units, 1))

    def __bool__(self) -> bool:
        return bool(self.formulas)

    def _excess(self, x: Array) -> tuple[Array, Array]:
        """[point, year, constraint], and its slopes [point, year, unknown, constraint]."""
        ensemble = self.space.ensemble(x, slopes=True)
        times = np.array([0.0, *ensemble.schedule.breaks])
        states, moves = (
            np.repeat(array[:, None], len(times), axis=1) for array in (ensemble.starts, ensemble.start_slopes)
        )
        value, slopes = (evaluate(ensemble, self.formulas, times, states, each) for each in (None, moves))
        return value / self.units, slopes / self.units

    def hold(self, x: Array) -> Array:
        return self._excess(x)[0].max(axis=(1, 2)) <= 1e-12 if self else np.ones(len(x), bool)

    def reached(self, x: Array, slack: float) -> list[str]:
        """The constraints that one point breaks, or comes within `slack` of breaking."""
        near = ~(self._excess(x[None])[0][0] <= -slack).all(axis=0) if self else []
        return list(dict.fromkeys(text for text, hit in zip(self.texts, near, strict=True) if hit))

    def nearest_inside(self, x: Array) -> Array:
        """Move points that lean past a constraint back inside it, where the model is sure to be defined."""
        for _ in range(20):
            if (inside := self.hold(x)).all():
                break
            wall = self.penalty(x, 1.0)
            step = np.linalg.pinv(np.nan_to_num(wall.curvature)) @ np.nan_to_num(wall.gradient)[..., None]
            x = np.where(inside[:, None], x, np.clip(x - np.clip(step[..., 0], -1, 1), self.space.low, self.space.high))
        return x

    def penalty(self, x: Array, stiffness: float) -> Quadratic:
        if not self:
            return Quadratic(np.zeros(len(x)), np.zeros(x.shape), np.zeros((*x.shape, x.shape[1])))
        value, slopes = self._excess(x)
        excess = np.maximum(value + _MARGIN, 0)
        return Quadratic(
            0.5 * stiffness * (excess**2).sum(axis=(1, 2)),
            stiffness * np.einsum("byc,byic->bi", excess, slopes),
            stiffness * np.einsum("byc,byic,byjc->bij", 1.0 * (excess > 0), slopes, slopes),
        )
