"""A transcritical point's direction, by two methods: a step onto the other branch, and the centre manifold."""

from dataclasses import dataclass

import numpy as np

from hepidemic.analysis.continuation import Place, Sweep, Tracer
from hepidemic.analysis.dynamics import Dynamics
from hepidemic.analysis.equilibrium_search import StateSpace
from hepidemic.arrays import Array

_NUDGES = (1e-3, 1e-5)  # the shorter step serves where a fold lies within the longer one


@dataclass(frozen=True)
class Crossing:
    """The meeting of two branches at a transcritical point.

    `onward` is an equilibrium on the other branch, and `backward` says on which side it lies.

    `a` and `b` are those of Castillo-Chavez and Song (2004), and `agrees` is whether they say the same.
    """

    onward: Place
    invading: tuple[str, ...]
    backward: bool
    a: float
    b: float
    agrees: bool


def crossing_at(sweep: Sweep, place: Place, rising: float, unit: Array) -> Crossing | None:
    """None if no branch of non-negative equilibria is found to leave the point.

    `rising` is the sign of the critical eigenvalue's slope in the parameter.
    """
    (y, position), (state_space, p) = place, sweep.at(place[1])
    dynamics = state_space.dynamics
    jacobian = dynamics.jacobian(y, p)
    invading = _invaders(jacobian, y == 0, dynamics.infected)
    if not invading.any() or not np.isfinite(jacobian).all():
        return None
    w = np.zeros(len(y))
    w[invading] = _null_vector(jacobian[np.ix_(invading, invading)])
    w[~invading] = _response(state_space, jacobian, ~invading, jacobian @ w, state_space.totals @ w)
    w[(y == 0) & (w < 1e-10 * np.abs(w).max())] = 0
    if not w[invading].any():
        return None
    w /= w[invading].sum()
    a, b = _coefficients(sweep, place, w, invading)
    found = None
    for nudge in _NUDGES:
        near = np.maximum(y + nudge * w / np.abs(w / np.maximum(y, unit)).max(), 0)
        tracer = Tracer(sweep, _filled(dynamics, near, p), unit)
        guess = tracer.coordinates(near, position)
        normal = (guess - tracer.coordinates(y, position)) * np.r_[invading[tracer.face], 0]
        node = tracer.correct(guess, normal / np.linalg.norm(normal))
        if not node or abs(node.x[-1] - position) < 1e-12 or node.x[:-1].min() <= 0:
            continue
        backward = bool((node.x[-1] - position) * rising <= 0)
        agrees = bool((a > 0 if backward else a < 0) and b * rising > 0)
        names = tuple(np.array(dynamics.names)[invading & tracer.face].tolist())
        found = Crossing((tracer.state(node.x), float(node.x[-1])), names, backward, a, b, agrees)
        if agrees:
            break
    return found


def _invaders(jacobian: Array, absent: Array, infected: Array) -> Array:
    """The empty infected compartments if the zero eigenvalue is theirs, and else all that are empty.

    An immune response can invade too.
    """
    block = np.nan_to_num(jacobian[np.ix_(absent & infected, absent & infected)])
    slowest = np.abs(np.linalg.eigvals(block)).min(initial=np.inf)
    if slowest <= 1e-6 * np.abs(np.diag(jacobian)).max() or not (absent & ~infected).any():
        return absent & infected
    return absent & ~infected


def _null_vector(matrix: Array) -> Array:
    levels, vectors = np.linalg.eig(matrix)
    vector = vectors[:, np.abs(levels).argmin()].real
    return vector * np.sign(vector[np.abs(vector).argmax()])


def _response(state_space: StateSpace, jacobian: Array, rest: Array, forcing: Array, excess: Array) -> Array:
    """How the compartments in `rest` move to cancel a `forcing` on their equations and an `excess` in the totals."""
    matrix = np.vstack([jacobian[np.ix_(rest, rest)], state_space.totals[:, rest]])
    size = np.abs(matrix).max(axis=1, initial=0)
    size[size == 0] = 1
    return np.linalg.lstsq(matrix / size[:, None], -np.r_[forcing[rest], excess] / size)[0]


def _filled(dynamics: Dynamics, y: Array, p: Array) -> Array:
    """The compartments that hold people soon after a state.

    Some fill only at second order or later, as the reinfected do, who need both cases and the recovered.
    """
    while (gaining := (y == 0) & (dynamics.derivative(y, p) > 0)).any():
        y = np.where(gaining, y[y > 0].min(), y)
    return y > 0


def _coefficients(sweep: Sweep, place: Place, w: Array, invading: Array) -> tuple[float, float]:
    """a and b, for the Jacobian's right null vector `w`, whose `invading` part sums to 1.

    With v.w = 1 for the left one, the invaders' total x obeys x' = a x^2 / 2 + b (parameter - its value there) x.
    """
    (y, position), (state_space, p) = place, sweep.at(place[1])
    dynamics = state_space.dynamics
    jacobian, dp = dynamics.jacobian(y, p), 1.0 * np.isin(list(dynamics.model.parameters), sweep.members)
    v = _null_vector(jacobian[np.ix_(invading, invading)].T)
    ends = position + np.array([-1e-6, 1e-6])
    growth = (sweep.at(ends[1])[0].population - sweep.at(ends[0])[0].population) / np.diff(sweep.value(ends))
    drift = np.zeros(len(y))  # the equilibrium moves with the parameter as well
    with np.errstate(all="ignore"):
        forcing = dynamics.by_parameters(y, p)[:, dp > 0].sum(axis=1)
        if not np.isfinite(forcing).all():
            return np.nan, np.nan
        drift[~invading] = _response(state_space, jacobian, ~invading, forcing, -state_space.totals @ growth)
        weights = v @ dynamics.stoichiometry[invading] / (v @ w[invading])
        a, b = (dynamics.along(y, p, dy, by, w)[weights != 0] for dy, by in ((w, 0 * p), (drift, dp)))
        return float(weights[weights != 0] @ a), float(weights[weights != 0] @ b)
