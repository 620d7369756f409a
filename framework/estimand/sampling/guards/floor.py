"""A close fit of a smooth function, from which the fringe of a narrow peak stands out."""

import itertools
import math
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray

from estimand.kernels.jit import Array, Indices
from estimand.sampling.guards.screen import AdditiveFit, least_squares

_MAX_DEGREE = 14  # It follows a sine of two periods to 1e-4.
_POINTS_PER_TERM = 10  # The fit then takes a tenth of a lone value away, and half a millisecond.
_MAX_COORDINATES = 3  # In one term.
# A term's cost is the product of its degrees, times this for each coordinate. The floors that are
# fitted are nearly additive, since only then is the error small enough for a peak to matter.
_COST_OF_COORDINATE = 4


@cache
def _terms(dim: int, most: int) -> tuple[Indices, ...]:
    """The cheapest terms, as the rows of a table of one-dimensional polynomials to multiply.

    The table's row ``k * dim + j`` has the degree k in coordinate j. Terms in more coordinates
    come first, and the i-th array holds the i-th factor of those that have one.
    """
    patterns = [
        degrees
        for size in range(1, min(dim, _MAX_COORDINATES) + 1)
        for degrees in itertools.product(range(1, _MAX_DEGREE + 1), repeat=size)
        if sum(degrees) <= _MAX_DEGREE
    ]
    patterns.sort(key=lambda degrees: math.prod(_COST_OF_COORDINATE * k for k in degrees))
    terms = [[0]]
    for degrees in patterns:
        if len(terms) + math.comb(dim, len(degrees)) > most:
            continue
        for coordinates in itertools.combinations(range(dim), len(degrees)):
            terms.append([k * dim + j for k, j in zip(degrees, coordinates, strict=True)])
    terms.sort(key=len, reverse=True)
    factors = range(len(terms[0]))
    return tuple(np.array([rows[i] for rows in terms if len(rows) > i]) for i in factors)


class CloseFit:
    """An additive fit, improved by Chebyshev terms of higher degree and in several coordinates.

    Parameters
    ----------
    normal : ndarray of bool, shape (dim,)
    rough : AdditiveFit
    """

    def __init__(self, normal: NDArray[np.bool_], rough: AdditiveFit) -> None:
        self._rough, self.points, self.values = rough, rough.points, rough.values
        self._centre = np.where(normal, 0.0, 0.5)
        self._radius = np.where(normal, np.abs(self.points).max(), 0.5)
        self._terms = _terms(len(normal), len(self.points) // _POINTS_PER_TERM)
        design = self._design(self.points)
        self._coefficients = least_squares(design, rough.residuals)
        self.residuals: Array = rough.residuals - self._coefficients @ design

    def at(self, points: Array) -> Array:
        """The fit, shape (outputs, m), at points, shape (m, dim)."""
        return np.asarray(self._rough.at(points) + self._coefficients @ self._design(points))

    def _design(self, points: Array) -> Array:
        scaled = np.clip((points - self._centre) / self._radius, -1.0, 1.0)
        table = np.moveaxis(chebvander(scaled.T, _MAX_DEGREE), -1, 0).reshape(-1, len(points))
        design = table[self._terms[0]]
        for rows in self._terms[1:]:
            design[: len(rows)] *= table[rows]
        return np.asarray(design)
