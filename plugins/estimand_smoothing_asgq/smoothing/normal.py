"""The normal law's CDF and density, vectorised and accurate far into the lower tail."""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from estimand.plugin import Array, exp_in_place, kernel

FAR = 40.0  # The density underflows before this.
_PIVOT = 5.0


def _scaled_tail(u: Array) -> Array:
    """``(t + pivot) exp(t^2 / 2) Phi(-t)`` at ``u = (t - pivot) / (t + pivot)``: nearly flat."""
    t = _PIVOT * (1 + u) / (1 - u)
    return np.asarray((t + _PIVOT) * special.erfcx(t / math.sqrt(2)) / 2)


_FITTED = chebyshev.chebpts1(64)
_SERIES = chebyshev.cheb2poly(chebyshev.chebfit(_FITTED, _scaled_tail(_FITTED), 23))[::-1].tolist()
_ODD, _EVEN = tuple(_SERIES[::2]), tuple(_SERIES[1::2])  # Short enough for LLVM to unroll.


@kernel
def _finish_cdf(x: Array, bell: Array) -> None:
    """Turn `bell`, which holds ``exp(-x^2 / 2)``, into the CDF."""
    for i in range(x.size):
        distance = abs(x[i]) if abs(x[i]) < FAR else FAR
        reciprocal = 1 / (distance + _PIVOT)
        u, odd, even = (distance - _PIVOT) * reciprocal, 0.0, 0.0
        square = u * u
        for coefficient in _ODD:
            odd = odd * square + coefficient
        for coefficient in _EVEN:
            even = even * square + coefficient
        tail = bell[i] * (even + u * odd) * reciprocal
        bell[i] = 1 - tail if x[i] > 0 else tail


def bell(x: Array) -> Array:
    """``exp(-x^2 / 2)``, entry by entry."""
    values = np.multiply(x, x, order="C")
    values *= -0.5
    exp_in_place(values.reshape(-1))
    return values


def normal_cdf(x: Array) -> Array:
    """The standard normal CDF, entry by entry."""
    values = bell(x)
    _finish_cdf(np.ravel(x), values.reshape(-1))
    return values


def normal_mass(low: Array, high: Array) -> Array:
    """The probability between two bounds, taken from the nearer tail so that no digit is lost."""
    side = np.where(low + high > 0, -1.0, 1.0)
    below, above = normal_cdf(side * np.array([low, high]))
    return np.asarray(side * (above - below))
