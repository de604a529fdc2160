"""The functions of a claims file that need no model. A list runs along an array's first axis (see `setting`)."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from scipy import special

from hepidemic import limits
from hepidemic.arrays import Array
from hepidemic.data import series
from hepidemic.errors import InputError


def joined(items: Sequence[Array]) -> Array:
    """Items of one shape as a list of them, and items of several shapes as one flat list."""
    limits.require(sum(item.size for item in items), limits.CELLS, "numbers in a list")
    if len({item.shape[:-1] for item in items}) == 1:
        return np.stack(np.broadcast_arrays(*items))
    size = max((item.shape[-1] for item in items), default=1)
    return np.concatenate([np.broadcast_to(item, (*item.shape[:-1], size)).reshape(-1, size) for item in items])


def constant(value: Array, what: str) -> Array:
    """Without the members' axis."""
    if not (value == value[..., :1])[np.isfinite(value)].all():
        raise InputError(f"{what} must be the same throughout a sweep or a sample")
    return value[..., 0]


def single(value: Array, what: str) -> float:
    found = constant(value, what)
    if found.size != 1 or not np.isfinite(found).all():
        raise InputError(f"{what} must be one finite number")
    return float(found.item())


def _whole(value: Array, what: str, most: float) -> Array:
    found = constant(value, what)
    if not ((found >= 1) & (found <= most) & (found % 1 == 0)).all():
        raise InputError(f"{what} must be whole numbers from 1 to {most:,}", hint="Items are counted from 1.")
    return found.astype(int)


def _listed(value: Array) -> Array:
    return np.atleast_2d(value)


def steps(first: Array, last: Array, step: Array | None = None) -> Array:
    """steps(first, last, step): evenly spaced numbers, with both ends."""
    a, b, h = single(first, "first"), single(last, "last"), 1.0 if step is None else single(step, "step")
    if not (h > 0 and b >= a):
        raise InputError("steps must rise from first to last", hint="Write steps(0, 10) or steps(0, 1, 0.1).")
    limits.require((b - a) / h, limits.TIME_POINTS, "steps")
    return (a + h * np.arange(int((b - a) / h + 1e-9) + 1)).round(12)[:, None]


def pick(values: Array, positions: Array) -> Array:
    """pick(list, positions): some items, counted from 1."""
    return _listed(values)[_whole(positions, "positions", len(_listed(values))) - 1]


def sums(values: Array, lengths: Array) -> Array:
    """sums(list, lengths): totals of consecutive runs of items. One length serves for all the runs."""
    values = _listed(values)
    each = _whole(lengths, "lengths", len(values))
    ends = np.cumsum(each if each.ndim else np.full(len(values) // each, each))
    if ends[-1] != len(values):
        raise InputError(f"the runs cover {ends[-1]} items, and the list has {len(values)}")
    return np.add.reduceat(values, np.r_[0, ends[:-1]])


def spread(counts: Array, points: Array) -> Array:
    """spread(counts, points): counts interpolated onto more points, with the same total."""
    count = int(_whole(points, "points", limits.PERIODS).item())
    return series.spread(constant(counts, "counts").ravel(), count)[:, None]


def roots(coefficients: Array) -> Array:
    """roots([b0, b1, ...]): the real roots of a polynomial, in rising order."""
    limits.require(len(coefficients), 100, "coefficients")
    found = np.roots(constant(coefficients, "coefficients").ravel()[::-1])
    return np.sort(found[np.abs(found.imag) <= 1e-9 * np.abs(found)].real)[:, None]


def peak(values: Array, labels: Array) -> Array:
    """peak(list, labels): the label of the largest item."""
    if len(_listed(values)) != len(places := constant(labels, "labels").ravel()):
        raise InputError("peak needs one label for each item")
    return np.where(np.isnan(values).any(axis=0), np.nan, places[values.argmax(axis=0)])


def _reducing(over_list: Callable[..., Array], pairwise: Callable[..., Array] | None = None) -> Callable[..., Array]:
    def one(values: Array) -> Array:
        return over_list(_listed(values), axis=0)

    def several(values: Array, *others: Array) -> Array:
        return reduce(pairwise, others, values) if others and pairwise else one(values)

    return several if pairwise else one


def _sd(values: Array, axis: int) -> Array:
    return np.sqrt(((values - values.mean(axis)) ** 2).sum(axis) / np.float64(len(values) - 1))


def _each(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda value: function(value)


FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{
        name: _each(getattr(np, name)) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "atan", "abs", "floor")
    },
    "if": lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b)),
    "min": _reducing(np.min, np.minimum),
    "max": _reducing(np.max, np.maximum),
    "sum": _reducing(np.sum),
    "mean": _reducing(np.mean),
    "median": _reducing(np.median),
    "sd": _reducing(_sd),
    "running": lambda values: np.cumsum(_listed(values), axis=0),
    "differences": lambda values: np.diff(_listed(values), axis=0),
    "transpose": lambda values: values.swapaxes(0, 1) if values.ndim > 2 else values,
    "p_of_t": lambda t, freedom: 2 * special.stdtr(freedom, -np.abs(t)),
    "p_of_f": lambda f, above, below: special.fdtrc(above, below, f),
    **{function.__name__: function for function in (steps, pick, sums, spread, roots, peak)},
}
