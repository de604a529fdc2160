"""The functions of a claims file that explore a table of ranges: samples, PRCC and a paper's own objective."""

import numpy as np

from hepidemic import limits
from hepidemic.arrays import Array
from hepidemic.errors import ComputationError, InputError, suggest
from hepidemic.model import Formula
from hepidemic.papers.evaluation import claims_function, evaluate
from hepidemic.papers.functions import lists
from hepidemic.papers.functions.models import swept
from hepidemic.papers.grammar import flat_name, parse
from hepidemic.papers.schema import RangesTable
from hepidemic.papers.setting import Setting
from hepidemic.parallel import latin_hypercube, stream
from hepidemic.progress import checkpoint
from hepidemic.sensitivity import prcc as correlations

_STEP = 1e-6  # of a range, for differences


def _ranges(setting: Setting, ranges: Formula) -> tuple[RangesTable, Array]:
    """A table of ranges, and its ends [side, input]."""
    name, tables = flat_name(ranges), setting.folder.file.ranges
    if name not in tables:
        raise InputError(f'there are no ranges "{name}"', hint=suggest(name, tables) or f"Add [ranges.{name}].")
    setting.alone(f"[ranges.{name}]")
    ends = []
    for key, text in tables[name].of.items():
        place = setting.folder.place(f"ranges.{name}.of.{key}")
        ends.append(evaluate(parse(text, place), setting).ravel())
        if len(ends[-1]) != 2 or not -np.inf < ends[-1][0] < ends[-1][1] < np.inf:
            raise InputError("a range must be [low, high]", place=place, hint="Give two numbers, the lower first.")
    return tables[name], np.array(ends).T


def _by_target(setting: Setting, table: RangesTable, points: Array) -> dict[str, Array]:
    return {target: points[..., i, None] for i, name in enumerate(table.of) for target in setting.targets(name)}


def _sample(setting: Setting, formula: Formula, ranges: Formula) -> tuple[Array, Array]:
    """The inputs [replicate, sample, input], and the formula's values [replicate x sample, ..., 1]."""
    table, (low, high) = _ranges(setting, ranges)
    limits.require(table.samples * table.replicates, limits.DRAWS, "samples", hint="Use fewer samples or replicates.")

    def design() -> Array:
        randoms = (stream(setting.folder.file.seed, "claims", each) for each in range(table.replicates))
        return np.array([latin_hypercube(table.samples, len(low), random) for random in randoms])

    inputs = low + (high - low) * setting.folder.cache(("design", flat_name(ranges)), design)
    return inputs, swept(setting, formula, _by_target(setting, table, inputs.reshape(-1, len(low))))


@claims_function
def sampled(setting: Setting, formula: Formula, ranges: Formula) -> Array:
    """sampled(f, ranges): f for each point of a uniform Latin hypercube."""
    return _sample(setting, formula, ranges)[1]


@claims_function
def prcc(setting: Setting, formula: Formula, ranges: Formula) -> Array:
    """prcc(f, ranges): for each replicate, the PRCC of f with each input. Samples where f is missing are left out."""
    inputs, values = _sample(setting, formula, ranges)
    found = []
    for x, y in zip(inputs, values.reshape(*inputs.shape[:2], -1), strict=True):
        checkpoint()
        if (usable := np.isfinite(y).all(axis=1)).sum() < x.shape[1] + 3:
            raise ComputationError(f"only {usable.sum()} samples give a value, which is too few for PRCC")
        if not usable.all():
            setting.folder.incomplete.setdefault(flat_name(ranges), (int((~usable).sum()), len(usable)))
        found.append(correlations.prcc(x[usable], y[usable]).prcc.T)
    return np.reshape(found, (len(inputs), *values.shape[1:-1], inputs.shape[2], 1))


@claims_function
def fitted(setting: Setting, formula: Formula, residuals: Formula, ranges: Formula) -> Array:
    """fitted(f, residuals, ranges): f after a local search, within the ranges, for the least sum of squares."""
    return evaluate(formula, setting.cache(("fitted", residuals, ranges), lambda: _search(setting, residuals, ranges)))


def _search(setting: Setting, residuals: Formula, ranges: Formula) -> Setting:
    """From the present values, by a trust-region method. A wide positive range is searched in its logarithm."""
    from scipy.optimize import least_squares

    table, ends = _ranges(setting, ranges)
    log = (ends[0] > 0) & (ends[1] >= 10 * ends[0])
    low, high = np.where(log, np.log(ends), ends)
    now = np.clip([lists.single(evaluate(parse(name), setting), name) for name in table.of], *ends)

    def values(shares: Array) -> dict[str, Array]:
        x = low + shares * (high - low)
        return _by_target(setting, table, np.where(log, np.exp(x), x))

    def gaps(shares: Array) -> Array:
        return swept(setting, residuals, values(shares)).reshape(len(shares), -1)

    def jacobian(shares: Array) -> Array:
        steps = np.where(shares < 0.5, _STEP, -_STEP)
        around = gaps(np.vstack([shares, shares + np.diag(steps)]))
        return np.nan_to_num((around[1:] - around[0]).T / steps)

    start = np.clip((np.where(log, np.log(now), now) - low) / (high - low), 1e-3, 1 - 1e-3)
    if not np.isfinite(gaps(start[None])).all():
        raise ComputationError("the residuals are not numbers at the values from which the search starts")
    # The first trust region is as large as the start is far from the origin, so the origin is put near the start.
    origin = start - 0.1 / np.sqrt(len(start))
    best = least_squares(
        lambda x: gaps((x + origin)[None])[0],
        start - origin,
        lambda x: jacobian(x + origin),
        (-origin, 1 - origin),
        ftol=1e-12,
        xtol=1e-12,
        gtol=None,
        max_nfev=table.steps,
    )
    if not best.status:
        setting.folder.unfinished.add(flat_name(ranges))
    return setting.having(values(best.x + origin))
