"""Least squares from sums that add up over blocks and folds."""

import math

import numpy as np
from scipy import linalg, special

from estimand import InvalidInput
from estimand.plugin import Array

_MOST_NUMBERS = 2**28
_LEAST_PIVOT = 1e-13  # Of a column's sum of squares. What is smaller is rounding.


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
    root, failed = linalg.lapack.dpotrf(sums[:terms].T)
    if failed:
        return math.inf
    inverse = linalg.lapack.dtrtri(root, overwrite_c=True)[0]
    return float(sums[0, 0] * np.linalg.norm(inverse) ** 2 / terms)


def chance_of_means(sums: Array, means: Array) -> float:
    """The chi-square probability of sample means at least this far from the exact ones.

    A sample that missed a term's tail has both a wrong mean and too small a variance there.
    """
    terms = sums.shape[1]
    count = sums[0, 0]
    gaps = means - sums[0] / count
    distance = count**2 * gaps @ solve(np.vstack([sums[:terms], gaps]))[:, 0]
    return float(special.chdtrc(max(terms - 1, 1), max(distance, 0.0)))


def solve(sums: Array) -> Array:
    """The coefficients, shape (terms, outputs), with zero for each dependent column.

    The constant is eliminated first, so a column that never varied cannot stand in for it.
    """
    terms = sums.shape[1]
    gram, right = sums[:terms], sums[terms:].T
    coefficients = np.zeros(right.shape)
    if not (gram[0, 0] > 0 and np.isfinite(sums).all()):
        return coefficients
    centres = gram[0, 1:] / gram[0, 0]
    norms = np.sqrt(np.diag(gram)[1:])
    norms[norms == 0] = 1.0
    centred = (gram[1:, 1:] - np.outer(centres, gram[0, 1:])) / norms / norms[:, np.newaxis]
    if np.diag(centred).max(initial=0.0) > _LEAST_PIVOT:
        root, pivots, rank, _ = linalg.lapack.dpstrf(centred.T, tol=_LEAST_PIVOT, overwrite_a=True)
        kept = pivots[:rank] - 1
        scale = norms[kept, np.newaxis]
        target = (right[1:] - np.outer(centres, right[0]))[kept] / scale
        solution = linalg.cho_solve((root[:rank, :rank], False), target, check_finite=False)
        coefficients[1 + kept] = solution / scale
    coefficients[0] = right[0] / gram[0, 0] - centres @ coefficients[1:]
    return coefficients
