"""Sobol indices, by the estimators of Saltelli et al. (2010) and Jansen (1999)."""

from dataclasses import dataclass

import numpy as np

from hepidemic.arrays import Array


@dataclass(frozen=True)
class Indices:
    """First-order and total Sobol indices.

    Each is [input, output]. A margin is half of a 95% interval.
    """

    first: Array
    total: Array
    first_margin: Array
    total_margin: Array


def design(inputs: int, samples: int, random: np.random.Generator) -> Array:
    """Shares [block, sample, input]: A, B, and then A with each input in turn taken from B."""
    from scipy.stats import qmc

    both = qmc.Sobol(2 * inputs, rng=random).random_base2(int(np.ceil(np.log2(samples))))
    a, b = both[:, :inputs], both[:, inputs:]
    return np.clip(np.stack([a, b, *(np.where(own, b, a) for own in np.eye(inputs, dtype=bool))]), 1e-12, 1 - 1e-12)


def indices(outputs: Array) -> Indices:
    """From outputs [block, sample, output].

    The margins treat the samples as independent. Sobol points are more even than that, so they err on the wide side.
    """
    centred = outputs - outputs[:2].mean(axis=(0, 1))
    a, b, mixed = centred[0], centred[1], centred[2:]
    spread = (a**2 + b**2) / 2

    def share(terms: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            value = terms.mean(axis=1) / spread.mean(axis=0)
            return value, 1.96 * (terms - value[:, None] * spread).std(axis=1) / np.sqrt(len(a)) / spread.mean(axis=0)

    (first, first_margin), (total, total_margin) = share(b * (mixed - a)), share((a - mixed) ** 2 / 2)
    return Indices(first, total, first_margin, total_margin)
