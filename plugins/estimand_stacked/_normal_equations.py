"""Least squares from sums that add up over blocks and folds."""

import math

import numpy as np
from scipy import special

from estimand import InvalidInput
from estimand.plugin import Array, NormalEquations

_MOST_NUMBERS = 2**28


def require_room(terms: int, copies: int) -> None:
    """Refuse normal equations that would not fit in memory."""
    if copies * terms**2 > _MOST_NUMBERS:
        raise InvalidInput(
            f"fitter has {terms:,} terms, and {copies:,} sets of its normal equations are past the "
            f"limit of {_MOST_NUMBERS:,} numbers. Use a smaller fitter, or fewer folds or outputs."
        )


def normal_sums(matrix: Array, values: Array, weights: Array | None) -> Array:
    """The Gram matrix with the right-hand sides below it, shape (terms + outputs, terms).

    `matrix`, shape (n, terms), is overwritten. Each row is scaled by its whole likelihood ratio,
    since it is the variance of the weighted residual that the fit should lower.
    """
    if weights is not None:
        matrix *= weights[:, np.newaxis]
        values = values * weights[:, np.newaxis]
    terms = matrix.shape[1]
    sums = np.empty((terms + values.shape[1], terms))
    np.matmul(matrix.T, matrix, out=sums[:terms])
    np.matmul(values.T, matrix, out=sums[terms:])
    return sums


def mean_leverage(sums: Array) -> float:
    """The mean leverage of a fresh point over that of the sample's own, for orthonormal terms.

    It is near 1 when the sample has been wherever the terms are large.
    """
    terms = sums.shape[1]
    equations = NormalEquations(sums[:terms])
    if equations.kept.size < terms:
        return math.inf
    return float(sums[0, 0] * np.linalg.norm(equations.whitener()) ** 2 / terms)


def chance_of_means(sums: Array, means: Array) -> float:
    """The chi-square probability of sample means at least this far from the exact ones.

    A sample that missed a term's tail has both a wrong mean and too small a variance there.
    """
    terms = sums.shape[1]
    count = sums[0, 0]
    gaps = means - sums[0] / count
    distance = count**2 * gaps @ NormalEquations(sums[:terms]).solve(gaps)
    return float(special.chdtrc(max(terms - 1, 1), max(distance, 0.0)))


def solve(sums: Array) -> Array:
    """The coefficients, shape (terms, outputs). They are all 0 if the sums have overflowed."""
    terms = sums.shape[1]
    right = sums[terms:].T
    if not np.isfinite(right).all():
        return np.zeros(right.shape)
    return NormalEquations(sums[:terms]).solve(right)
