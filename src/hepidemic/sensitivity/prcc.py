"""Partial rank correlation coefficients, from arrays of inputs [sample, input] and outputs [sample, output]."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hepidemic.arrays import Array

_BINS = 8


@dataclass(frozen=True)
class Correlations:
    """Partial rank correlation coefficients, with their uncertainty.

    Each is [input, output], and NaN for an input or an output that never changes.
    """

    prcc: Array
    p: Array  # two-sided, on samples - 2 - (other inputs) degrees of freedom
    low: Array
    high: Array


def ranks(values: Array) -> Array:
    """Centred ranks of each column, with ties sharing their average."""
    result = np.empty(values.shape)
    for i, column in enumerate(values.T):
        _, position, counts = np.unique(column, return_inverse=True, return_counts=True)
        result[:, i] = (np.cumsum(counts) - (counts + len(column)) / 2)[position]
    return result


def prcc(inputs: Array, outputs: Array) -> Correlations:
    """A regression of ranks on ranks gives each partial correlation through its t statistic."""
    varies = np.ptp(inputs, axis=0) > 0
    x = ranks(inputs[:, varies])
    freedom, inverse = len(x) - 1 - x.shape[1], np.linalg.pinv(x.T @ x)
    coefficients, (total, unexplained) = np.empty((x.shape[1], outputs.shape[1])), np.empty((2, outputs.shape[1]))
    for i, output in enumerate(outputs.T):  # one at a time, to need little memory
        y = ranks(output[:, None])[:, 0]
        coefficients[:, i] = inverse @ (x.T @ y)
        total[i], unexplained[i] = y @ y, ((y - x @ coefficients[:, i]) ** 2).sum()
    r = np.full((inputs.shape[1], outputs.shape[1]), np.nan)
    with np.errstate(all="ignore"):
        # Where one input orders the output exactly, the others explain none of nothing.
        own = coefficients / np.sqrt(np.diag(inverse))[:, None]
        own = np.where(own**2 < 1e-20 * total, 0, own)
        r[varies] = np.where(total > 0, own / np.sqrt(own**2 + unexplained + 1e-300), np.nan)
        p = 2 * special.stdtr(freedom, -np.abs(r) * np.sqrt(freedom / (1 - r**2)))
        reach = special.ndtri(0.975) * np.sqrt(
            1.06 / max(freedom - 1, 1)
        )  # Fisher's z, as Fieller adjusts it for ranks
        return Correlations(r, p, np.tanh(np.arctanh(r) - reach), np.tanh(np.arctanh(r) + reach))


def turns(inputs: Array, output: Array) -> Array:
    """For each input, whether the output clearly both rises and falls with it, once the others are allowed for."""
    x, y = ranks(inputs), ranks(output[:, None])[:, 0]
    coefficients = np.linalg.lstsq(x, y)[0]
    left, found = y - x @ coefficients, []
    for column, slope in zip(x.T, coefficients, strict=True):
        own, bins = left + slope * column, np.minimum((column / len(y) + 0.5) * _BINS, _BINS - 1).astype(int)
        counts = np.bincount(bins, minlength=_BINS)
        means = np.bincount(bins, own, _BINS) / np.maximum(counts, 1)
        noise = (own - means[bins]).std() * np.sqrt(2 * _BINS / len(y))
        means = means[counts > 0]
        rise, fall = (
            (means - np.minimum.accumulate(means)).max(),
            (np.maximum.accumulate(means) - means).max(),
        )
        found.append(min(rise, fall) > max(4.5 * noise, 0.02 * len(y)))
    return np.array(found, bool)
