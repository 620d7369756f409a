"""Signs of a jump in values that a sample already has."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from estimand.kernels.jit import Array, Indices, kernel, paths_last

_LONE_GAP = 0.8  # Of the range of one tail's extremes. Only a very heavy tail has such a gap too.
_MAX_DIM = 32  # The fit then takes about a millisecond. Later coordinates are not screened.
_DEGREE = 4  # Enough to take away most of a smooth term, and too low to follow a jump.
_POINTS_PER_TERM = 8  # With fewer, the fit would take away much of a jump too.
_RIDGE = 1e-12  # Few distinct points must not make the fit singular.
# Among a thousand steps of a smooth residual, the largest is two to four times the one that a
# twentieth of them exceed.
_USUAL_SHARE, _SPIKE = 0.05, 6.0
_OUTERMOST = 8  # Further in, neighbours among a thousand normal points are under 0.1 apart.


@kernel
def has_lone_gap(extremes: Array, harmless: Array) -> bool:
    """Whether some tail is mostly one gap, as when few points have passed a jump.

    `extremes`, shape (outputs, kept), are in order. Gaps up to `harmless`, shape (outputs,), are
    ignored.
    """
    half = extremes.shape[1] // 2
    for k in range(len(extremes)):
        for start in (0, extremes.shape[1] - half):
            tail = extremes[k, start : start + half]
            for j in range(1, half):
                if tail[j] - tail[j - 1] > max(harmless[k], _LONE_GAP * (tail[-1] - tail[0])):
                    return True
    return False


def least_squares(design: Array, values: Array) -> Array:
    """The coefficients (outputs, terms) of a design (terms, n) for values (outputs, n), or 0."""
    gram = design @ design.T
    gram.flat[:: len(gram) + 1] *= 1 + _RIDGE
    _, coefficients, failed = lapack.dposv(gram, design @ values.T)
    return np.asarray(np.zeros_like(coefficients.T) if failed else coefficients.T)


class AdditiveFit:
    """A sum of polynomials in one coordinate each, fitted to values that a sample has.

    A jump can hide only where the error is near 1 / n, and so where the function is nearly a sum
    of functions of one coordinate. The fit then takes the other ones away.

    Parameters
    ----------
    normal : ndarray of bool, shape (dim,)
    points : ndarray, shape (n, dim)
    values : ndarray, shape (outputs, n)
    units : ndarray, shape (outputs, 1), optional
        The steps that matter.
    """

    def __init__(
        self, normal: NDArray[np.bool_], points: Array, values: Array, units: Array | float = 1.0
    ) -> None:
        self._normal, self.points, self.values, self._units = normal, points, values, units
        dim = min(_MAX_DIM, len(points) // (_POINTS_PER_TERM * _DEGREE))
        self._columns, changes = paths_last(points[:, :dim]), values - values[:, :1]
        design = _powers(self._columns, normal)
        self._coefficients = least_squares(design, changes)
        self.residuals: Array = changes - self._coefficients @ design

    def at(self, points: Array) -> Array:
        """The fit, shape (outputs, m), at points, shape (m, dim)."""
        design = _powers(paths_last(points[:, : len(self._columns)]), self._normal)
        return np.asarray(self.values[:, :1] + self._coefficients @ design)

    def has_spike(self) -> bool:
        """Whether some step between neighbours in a coordinate matters, and dwarfs the rest."""
        return _spikes(self.residuals / self._units, self._columns.argsort(), self._normal)


@kernel
def _powers(columns: Array, normal: NDArray[np.bool_]) -> Array:
    """The constant and each coordinate's powers, scaled to about (-1, 1); shape (terms, n)."""
    design = np.ones((1 + _DEGREE * len(columns), columns.shape[1]))
    for k in range(len(columns)):
        column, scale, shift = columns[k], 1 / 3 if normal[k] else 2.0, 0.0 if normal[k] else 1.0
        for power in range(_DEGREE):
            row, below = (
                design[1 + _DEGREE * k + power],
                design[_DEGREE * k + power if power else 0],
            )
            for i in range(row.size):
                row[i] = below[i] * (scale * column[i] - shift)
    return design


@kernel
def _spikes(residuals: Array, orders: Indices, normal: NDArray[np.bool_]) -> bool:
    steps = np.empty(orders.shape[1])
    for k in range(len(orders)):
        ends = _OUTERMOST if normal[k] else 0  # The outermost normal points are no neighbours.
        order = orders[k, ends : orders.shape[1] - ends]
        for output in range(len(residuals)):
            row, largest, large = residuals[output], 0.0, 0
            for i in range(order.size - 1):
                steps[i] = abs(row[order[i + 1]] - row[order[i]])
                largest = max(largest, steps[i])
            for i in range(order.size - 1):
                large += _SPIKE * steps[i] >= largest
            if largest > 1 and large <= _USUAL_SHARE * order.size:
                return True
    return False
