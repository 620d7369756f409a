"""The check of a grid that seems done, on more points than its own check points and further out."""

from collections.abc import Callable

import numpy as np

import estimand as es
from estimand.plugin import Array, CheckPoints, Indices, Problem
from estimand_smoothing_asgq._grids.rules import CHECK_POINTS

# Small grids, which miss most, get the most points. Each costs some work for every index that it is
# compared with, which is limited to the last number in all.
_MAX_POINTS, _MIN_POINTS, _MAX_WORK = 1024, 64, 2**15
_MIN_CHECK_POINTS = 12  # With fewer, the residual's mean square is too often small by chance.
_SHARE_OF_SIZE = 8  # With a size alone or limited calls, the check adds one part in this many.
# A residual's mean that is within so many standard errors of 0 is taken for chance. The points are
# stratified, so a smooth function's is seldom over 2, while a kink's is mostly from 4 to 10.
_Z_SIGNIFICANT = 3.0


def check_count(calls: float) -> int:
    """The points at which a grid is checked in every round, if it may make so many calls."""
    return int(min(max(calls / 3, _MIN_CHECK_POINTS), CHECK_POINTS))


def check_size(budget: es.Budget, indices: int, calls: float) -> int:
    """The points that a grid of so many indices is checked on; 0 if `calls` are too few."""
    size = min(max(_MAX_WORK // indices, 2 * _MIN_POINTS), _MAX_POINTS)
    if not budget.has_tolerance:
        size = min(size, budget.cap // _SHARE_OF_SIZE)
    size = int(min(size, calls, max(calls / _SHARE_OF_SIZE, _MIN_POINTS)))
    return 1 << (size.bit_length() - 1) if size >= _MIN_POINTS else 0


class FinalCheck:
    """The values at `CheckPoints`, and there the surrogate of a grid's leading indices.

    Attributes
    ----------
    values : ndarray, shape (size, outputs)
    surrogate : ndarray, shape (outputs, size)
        In the grid's unit, and less the value at its centre.
    count : int
        The indices that it includes.
    """

    def __init__(self, problem: Problem, size: int) -> None:
        self._points, self.count = CheckPoints(problem, size), 1
        self.values = self._points.values
        self.surrogate = np.zeros_like(self.values.T, order="C")

    def extend(self, count: int, add: Callable[[int, int, Indices, Array], None]) -> None:
        """Include the indices up to `count`, by ``add(first, stop, places, surrogate)``."""
        if self.count < count:
            add(self.count, count, self._points.places, self.surrogate)
            self.count = count

    def residual(self, unit: Array, centre: Array) -> tuple[Array, Array]:
        """The residual's mean square and its mean absolute value, each shape (outputs,)."""
        residuals = np.abs((self.values / unit - centre).T - self.surrogate)
        return np.square(residuals) @ self._points.weights, residuals @ self._points.weights

    def measured_error(self, unit: Array, centre: Array) -> Array:
        """A bound on the residual's mean where that is clearly not 0, and else 0; (outputs,).

        The grid integrates its surrogate exactly, so this mean is its error. At a kink the rules
        can agree with each other by chance, level after level, but the residual keeps its sign.
        """
        terms = ((self.values / unit - centre).T - self.surrogate) * self._points.weights
        mean, stderr = np.abs(terms.sum(axis=1)), np.linalg.norm(terms, axis=1)
        return np.where(mean > _Z_SIGNIFICANT * stderr, mean + 2 * stderr, 0.0)
