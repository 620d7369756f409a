"""Whether recorded points follow the laws that they are said to.

Under the laws the noise behind the points is independent and standard, so its orthonormal
polynomials have the mean 0 and the variance 1. Each is tested by its sample mean, as in Neyman's
smooth test, with Bonferroni's correction. They are the means that a fitted control relies on.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from estimand.core.noise import Noise
from estimand.kernels.jit import Array, paths_last

_FALSE_ALARMS = 1e-4  # The share of samples from the right laws that may be rejected.
_MIN_POINTS = 16  # Fewer could reject nothing short of the absurd.
# Legendre polynomials up to this degree see a wrong shape that has the right mean and variance.
_DEGREE = 6
# A skewed term's mean passes z + skewness z^2 / (6 sqrt(n)) as seldom as a normal one passes z
# (Cornish and Fisher). The most skewed term here is a normal's square, with sqrt(8). Weights are
# more skewed than their sample shows, so they get a wider margin.
_SKEWNESS, _WEIGHTED_SKEWNESS = 3.0, 9.0
_GROUP = 64  # Pairs are tested within groups of so many coordinates, to keep the cost linear.
_BLOCK_NUMBERS = 2**16  # The terms of a block then stay in the cache.


class Misfit(NamedTuple):
    """The statistic that contradicts the laws most.

    Attributes
    ----------
    z : float
        Its distance from its mean, in standard errors.
    aspect : str
        What it measures.
    coordinates : tuple of int
        Those of the noise that it reads; none if it reads them all.
    """

    z: float
    aspect: str
    coordinates: tuple[int, ...]


def worst_misfit(
    noise: Noise, points: Array, weights: Array | None, inflation: float = 1.0
) -> Misfit | None:
    """The strongest evidence that points do not follow the noise's law; None if it may be chance.

    Parameters
    ----------
    noise : Noise
        The law.
    points : ndarray, shape (n, dim)
    weights : ndarray, shape (n,), or None
        Likelihood ratios.
    inflation : float, optional
        The factor on the variance of a mean, if the points are dependent.
    """
    effective_size = float(len(points))
    if weights is not None:
        if not weights.any():
            return None
        weights = weights / weights.max()
        # A few large weights make a sum as far from normal as one of only that many terms.
        effective_size = float(np.sum(weights**2) ** 2 / np.sum(weights**4))
    if effective_size < _MIN_POINTS or noise.dim == 0:
        return None
    with np.errstate(over="ignore", invalid="ignore"):  # Points may be absurdly far from a law.
        found = list(_misfits(noise, paths_last(points), weights))
    z = -special.ndtri(_FALSE_ALARMS / (2 * sum(count for _, count in found)))
    skewness = _SKEWNESS if weights is None else _WEIGHTED_SKEWNESS
    limit = z + skewness * z**2 / (6 * math.sqrt(max(effective_size / inflation, 1.0)))
    # A wrong location disturbs every later statistic too, so the first past the limit is named.
    return next((each for each, _ in found if each.z > limit * math.sqrt(inflation)), None)


def _misfits(noise: Noise, rows: Array, weights: Array | None) -> Iterator[tuple[Misfit, int]]:
    """The largest statistic of each kind, with how many it was chosen from.

    `rows`, shape (dim, n), holds the points.
    """
    size = rows.shape[1]
    total_score = np.zeros(size)
    for first in range(0, noise.dim, _GROUP):
        normal = noise.mask[first : first + _GROUP]
        dim, step = len(normal), _BLOCK_NUMBERS // len(normal)
        singles, pairs = _WeightedSums(), _WeightedSums()
        for start in range(0, size, step):
            part = slice(start, start + step)
            terms = _terms(rows[first : first + dim, part], normal, size)
            ratios = None if weights is None else weights[part]
            total_score[part] += terms[0].sum(axis=0)
            singles.add(terms, ratios)
            # Products of the first two degrees see correlation, a shared scale, and curvature.
            pairs.add_products(terms[2:4].reshape(2 * dim, -1), ratios)
        z = singles.z()
        for aspect, part_z in ("location", z[:1]), ("scale", z[1:2]), ("shape", z[2:]):
            column = int(part_z.max(axis=0).argmax())
            yield Misfit(float(part_z.max()), aspect, (first + column,)), part_z.size
        if dim > 1:
            z = np.triu(pairs.z().reshape(2, dim, 2, dim).max(axis=(0, 2)), 1)
            pair = tuple(first + k for k in divmod(int(z.argmax()), dim))
            yield Misfit(float(z.max()), "dependence", pair), 2 * dim * (dim - 1)
    if noise.dim > 1:  # A small fault that all the coordinates share shows only in their sum.
        score, together = total_score / math.sqrt(noise.dim), _WeightedSums()
        together.add(np.array([score, (score**2 - 1) / math.sqrt(2)]), weights)
        for aspect, each in zip(("location", "joint spread"), together.z(), strict=True):
            yield Misfit(float(each), aspect, ()), 1


def _terms(rows: Array, normal: np.ndarray, size: int) -> Array:
    """Standardised terms of each coordinate of `rows`, shape (2 + degree, dim, n).

    They are the first two Hermite polynomials of its normal score, which weigh the tails, and then
    the Legendre polynomials of its probability.
    """
    terms, uniforms = np.empty((2 + _DEGREE, *rows.shape)), rows.copy()
    terms[0] = rows
    uniforms[normal] = special.ndtr(rows[normal])
    # Rounded data can lie on the very end of a range, where the score would be infinite.
    terms[0, ~normal] = special.ndtri(rows[~normal].clip(0.25 / size, 1 - 0.25 / size))
    terms[1] = (terms[0] ** 2 - 1) / math.sqrt(2)
    x = 2 * uniforms - 1
    previous, present = np.ones_like(x), x
    for k in range(1, _DEGREE + 1):
        np.multiply(present, math.sqrt(2 * k + 1), out=terms[1 + k])
        previous, present = present, ((2 * k + 1) * x * present - k * previous) / (k + 1)
    return terms


class _WeightedSums:
    """Sums over the points of terms that should have the mean 0 and the variance 1."""

    def __init__(self) -> None:
        self._sums: Array | float = 0.0
        self._squares: Array | float = 0.0
        self._expected_squares = 0.0

    def add(self, terms: Array, weights: Array | None) -> None:
        """Take in terms of shape (..., n)."""
        if weights is not None:
            terms = terms * weights
            self._squares += np.sum(terms**2, axis=-1)
        self._sums += terms.sum(axis=-1)
        self._expected_squares += terms.shape[-1] if weights is None else float(weights @ weights)

    def add_products(self, terms: Array, weights: Array | None) -> None:
        """Take in the products of every two of the terms, shape (terms, n)."""
        weighted = terms if weights is None else terms * weights
        if weights is not None:
            self._squares += weighted**2 @ (terms**2).T
        self._sums += weighted @ terms.T
        self._expected_squares += terms.shape[-1] if weights is None else float(weights @ weights)

    def z(self) -> Array:
        """The size of each sum in standard errors. Under weights the variance is the sample's."""
        z = np.abs(self._sums) / np.sqrt(np.maximum(self._squares, self._expected_squares))
        return np.asarray(np.nan_to_num(z, nan=math.inf))
