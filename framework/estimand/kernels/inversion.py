"""Inverting a distribution function that is a Chebyshev series on each of many panels."""

import math

import numpy as np

from estimand.kernels.jit import Array, kernel

_MAX_STEPS = 60  # Bisection alone resolves a panel to rounding in 54.
_LAST_STEP = 1e-9  # Newton's method squares the error, so after such a step only rounding is left.


@kernel
def invert_tail(masses: Array, edges: Array, beyond: Array, series: Array) -> Array:
    """Find the points beyond which the given masses lie, by a safeguarded Newton's method.

    Parameters
    ----------
    masses : ndarray, shape (n,)
        Each is between ``beyond[-1]`` and ``beyond[0]``, or is taken to be.
    edges, beyond : ndarray, shape (panels + 1,)
        The panels' edges, increasing, and the mass beyond each.
    series : ndarray, shape (panels, terms)
        For each panel, mapped to (-1, 1), the Chebyshev coefficients of the mass between a point
        and the panel's far edge.
    """
    points, rising = np.empty(masses.size), -beyond
    for i in range(masses.size):
        panel = min(max(np.searchsorted(rising, -masses[i]) - 1, 0), len(series) - 1)
        near, far, coefficients = beyond[panel], beyond[panel + 1], series[panel]
        y = 2 * math.log(masses[i] / near) / math.log(far / near) - 1  # As in an exponential tail.
        low, high, y = -1.0, 1.0, y if -1 <= y <= 1 else 0.0
        for _ in range(_MAX_STEPS):
            value = last_value = slope = last_slope = 0.0
            for k in range(coefficients.size - 1, 0, -1):  # Clenshaw's sum, with its derivative.
                slope, last_slope = 2 * y * slope + (2 * value - last_slope), slope
                value, last_value = 2 * y * value + (coefficients[k] - last_value), value
            excess = y * value + coefficients[0] - last_value - (masses[i] - far)
            step = -excess / (y * slope + value - last_slope)
            low, high = (y, high) if excess > 0 else (low, y)
            if low <= y + step <= high:
                y += step
                if abs(step) < _LAST_STEP:
                    break
            else:
                y = (low + high) / 2
        points[i] = edges[panel] + (y + 1) / 2 * (edges[panel + 1] - edges[panel])
    return points
