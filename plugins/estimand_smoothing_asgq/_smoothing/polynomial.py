"""Closed forms for payoffs on a sum of products of factors that are linear in a normal variable."""

import math
from collections.abc import Sequence

import numpy as np

from estimand.plugin import Array, Indices, kernel
from estimand_smoothing_asgq._smoothing.declarations import LinearKink
from estimand_smoothing_asgq._smoothing.normal import gaussian, normal_mass
from estimand_smoothing_asgq._smoothing.roots import positive_intervals, whole_line

_MAX_DEGREE = 160  # Beyond it, powers of the scan's ends overflow.
_LOW_DEGREE = 16  # Up to here every power is kept, since bounding them would cost more.
_LOG_NEGLIGIBLE = math.log(1e-24)  # Of a power's mean: far below rounding, even in a rare event.


def polynomial_means(
    constants: Array, slopes: Array, slots: Indices, weights: Array, payoffs: Sequence[LinearKink]
) -> list[Array]:
    """The mean of each payoff on a weighted sum of Euler prices, for standard normal y.

    Bayer, Ben Hammouda and Tempone (2022), equations (2.12) and (2.14).

    Parameters
    ----------
    constants, slopes : ndarray, shape (steps, assets, n)
        Each step multiplies a price by ``constants + slopes * y``.
    slots : ndarray, shape (steps + 1,)
        The date at each time, or -1.
    weights : ndarray, shape (dates, assets)
        Of prices that start from 1.
    payoffs : sequence of LinearKink

    Returns
    -------
    list of ndarray, shape (n,)
    """
    steps, _, count = constants.shape
    underlying = np.zeros((_degree(constants, slopes) + 1, count))
    _expand(constants, slopes, slots, weights, underlying)
    reach = min(float(np.abs(slopes).sum(axis=0).max()), math.sqrt(steps))
    scan, means = whole_line(-reach, reach), []
    for payoff in payoffs:
        phi = np.multiply(underlying.T, payoff.sign, order="C")
        phi[:, 0] -= payoff.sign * payoff.strike
        owner, low, high = positive_intervals(phi, scan)
        pieces = normal_mass(low, high)
        if not payoff.digital:
            _integrate_polynomials(phi, owner, low, high, gaussian(low), gaussian(high), pieces)
        means.append(np.bincount(owner, pieces, count).astype(np.float64))
    return means


def _degree(constants: Array, slopes: Array) -> int:
    """The degree past which the powers' means are far below rounding."""
    most = min(len(constants), _MAX_DEGREE)
    if most <= _LOW_DEGREE:
        return most
    spread = float(np.sum(np.abs(slopes) / np.maximum(np.abs(constants), 1e-100), axis=0).max())
    # The coefficient of y^k is at most spread^k / k!, and E|y|^k at most sqrt(k!).
    for k in range(1, most):
        if spread == 0 or k * math.log(spread) - math.lgamma(k + 1) / 2 < _LOG_NEGLIGIBLE:
            return k
    return most


@kernel
def _expand(
    constants: Array, slopes: Array, slots: Indices, weights: Array, underlying: Array
) -> None:
    """Add the coefficients of the weighted prices to `underlying`, shape (degree + 1, n)."""
    steps, assets, count = constants.shape
    for asset in range(assets):
        price = np.zeros(underlying.shape)
        price[0] = 1.0
        for time in range(steps + 1):
            degree = min(time, len(underlying) - 1)
            if time:
                a, b = constants[time - 1, asset], slopes[time - 1, asset]
                for k in range(degree, 0, -1):
                    row, lower = price[k], price[k - 1]
                    for i in range(count):
                        row[i] = a[i] * row[i] + b[i] * lower[i]
                for i in range(count):
                    price[0, i] *= a[i]
            if slots[time] >= 0:
                weight = weights[slots[time], asset]
                for k in range(degree + 1):
                    row, total = price[k], underlying[k]
                    for i in range(count):
                        total[i] += weight * row[i]


@kernel
def _integrate_polynomials(
    phi: Array, owner: Indices, low: Array, high: Array, left: Array, right: Array, mass: Array
) -> None:
    """Replace each interval's `mass` by the integral of its polynomial against the density.

    By parts, ``M_k = (k - 1) M_(k-2) - [y^(k-1) density]``. `left` and `right` hold
    ``exp(-y^2 / 2)`` at the two ends.
    """
    for i in range(owner.size):
        below, above = left[i] / math.sqrt(2 * math.pi), right[i] / math.sqrt(2 * math.pi)
        before, moment = 0.0, mass[i]
        total = phi[owner[i], 0] * moment
        for k in range(1, phi.shape[1]):
            before, moment = moment, (k - 1) * before + below - above
            below, above = below * low[i], above * high[i]
            total += phi[owner[i], k] * moment
        mass[i] = max(total, 0.0)
