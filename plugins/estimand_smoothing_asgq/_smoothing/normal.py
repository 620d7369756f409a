"""The normal CDF and Black's formula, vectorised and accurate far into the lower tail."""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from estimand.plugin import Array, StrikePayoff, exp_in_place, kernel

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


def black_mean(mean: Array, variance: Array, offset: float, payoff: StrikePayoff) -> Array:
    """A payoff's mean on ``exp(offset + x)``, for normal x and a positive strike; all (n,).

    It is the case of one term of `exponential_means`, in three passes over the points.
    """
    rows = 1 if payoff.digital else 3
    bounds, values = np.empty((2, mean.size)), np.empty((rows, mean.size))
    target = math.log(payoff.strike) - offset
    _black_exponents(mean, variance, target, float(payoff.sign), bounds, values)
    exp_in_place(values)
    return _black_values(bounds, values, payoff.sign * payoff.strike)


@kernel
def _black_exponents(
    mean: Array, variance: Array, target: float, sign: float, bounds: Array, out: Array
) -> None:
    """Write both arguments of the CDF, and the logarithms of their bells and of the forward."""
    first, second, exponent = bounds[0], bounds[1], out[0]
    for i in range(mean.size):
        spread, margin = math.sqrt(variance[i]), sign * (mean[i] - target)
        far = FAR + spread
        # With no spread, an end at the strike pays nothing.
        bound = (
            far if margin > far * spread else -far if margin <= -far * spread else margin / spread
        )
        first[i], second[i] = bound, bound + sign * spread
    for i in range(mean.size):
        exponent[i] = -0.5 * first[i] * first[i]
    if len(out) > 1:
        exponent, forward = out[1], out[2]
        for i in range(mean.size):
            exponent[i] = -0.5 * second[i] * second[i]
            forward[i] = mean[i] + 0.5 * variance[i] - target


@kernel
def _black_values(bounds: Array, values: Array, signed_strike: float) -> Array:
    chance: Array = values[0]
    _finish_cdf(bounds[0], chance)
    if len(values) > 1:
        share, forward = values[1], values[2]
        _finish_cdf(bounds[1], share)
        for i in range(chance.size):
            paid = signed_strike * (forward[i] * share[i] - chance[i])
            chance[i] = 0.0 if paid < 0 else paid
    return chance
