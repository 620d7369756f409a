"""The solution of Heston's ``B' = a - b B + xi^2 B^2 / 2``, for the transform E[exp(z x)].

Here x is the log-return, ``a = z (z - 1) / 2``, ``b = kappa - rho xi z`` and B(0) = 0. Without
carry, ``log E[exp(z x)] = v0 B(t) + kappa theta (the integral of B from 0 to t)``.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from estimand.kernels.jit import Array, kernel

Complex = NDArray[np.complex128]

_NEGLIGIBLE = 1e-30  # A rate times the horizon that is this small counts as 0, and is no divisor.
_SERIES_RADIUS = 0.05  # Within it, 13 terms reach rounding. Beyond it, 1 - ratio loses few digits.
# The series of (1 - exp(-x)) / x and of log(1 + x) / x, for `_ratio_near_one`.
_EXPM1_SERIES = tuple(1 / math.factorial(k + 1) for k in range(13, 0, -1))
_LOG1P_SERIES = tuple(1 / (k + 1) for k in range(13, 0, -1))


@kernel
def _terms(z: complex, kappa: float, xi: float, rho: float) -> tuple[complex, complex, complex]:
    """The a and b of the equation, and the root of b^2 - 2 a xi^2."""
    xi_z = xi * z
    # Expanded, since the squares of z cancel when |rho| is 1.
    square = kappa**2 + xi_z * (xi - 2 * kappa * rho - (1 - rho) * (1 + rho) * xi_z)
    return 0.5 * z * (z - 1), kappa - rho * xi_z, cmath.sqrt(square)


@kernel
def _ratio_near_one(
    value: complex, x: complex, series: tuple[float, ...]
) -> tuple[complex, complex]:
    """``value / x`` and 1 minus it. Near 0 the ratio is 1 plus `series` in powers of -x."""
    if not abs(x) < _SERIES_RADIUS:
        return value / x, 1 - value / x
    total = 0j
    for coefficient in series:
        total = (total + coefficient) * -x
    return 1 + total, -total


@kernel
def variance_cumulants(z: Complex, time: float, model: tuple[float, ...]) -> Complex:
    """The logarithm of E[exp(z x)] with no carry; `model` is v0, kappa, theta, xi and rho.

    The solution is written in the decaying exponential, which keeps the logarithm off its branch
    cut, and with no division by kappa, by a vanishing xi or by the root. With
    ``D = (1 - exp(-root t)) / root`` and ``excess = (b - root) D / 2``, the solution is
    ``B = a D / (1 + excess)``. Its integral is ``stationary (t - D log(1 + excess) / excess)``,
    where `stationary` is B's limit, ``(b - root) / xi^2``.
    """
    v0, kappa, theta, xi, rho = model
    cumulants = np.zeros_like(z)
    for i in range(z.size):
        if z[i] == 0 or z[i] == 1:
            continue
        a, b, root = _terms(z[i], kappa, xi, rho)
        decay = cmath.exp(-root * time)
        mean_decay, one_less_mean_decay = _ratio_near_one(1 - decay, root * time, _EXPM1_SERIES)
        decay_integral = time * mean_decay
        # Of b + root and b - root, whose product is known, the smaller is taken from the larger.
        plus, minus, stationary = b + root, b - root, 0j
        plus_is_larger = abs(plus) * time > max(abs(minus) * time, _NEGLIGIBLE)
        if plus_is_larger:
            stationary = 2 * a / plus
            minus = stationary * xi * xi
        elif xi * time > _NEGLIGIBLE and minus != 0:
            stationary, plus = minus * (1 / xi / xi), 2 * a * xi * xi / minus
        excess = 0.5 * minus * decay_integral
        # The denominator is 1 + excess, in a second form where that sum would cancel.
        denominator = (
            1 + excess
            if plus_is_larger or abs(excess) <= 0.5
            else decay + 0.5 * plus * decay_integral
        )
        if denominator == 0:
            cumulants[i] = math.inf
            continue
        one_less_log_ratio = _ratio_near_one(cmath.log(denominator), excess, _LOG1P_SERIES)[1]
        integral = stationary * (time * one_less_mean_decay + decay_integral * one_less_log_ratio)
        cumulants[i] = v0 * a * decay_integral / denominator + kappa * theta * integral
    return cumulants


@kernel
def explodes(powers: Array, time: float, kappa: float, xi: float, rho: float) -> NDArray[np.bool_]:
    """Whether the solution is infinite by this time; (terms,) to (terms,)."""
    infinite = np.zeros(powers.size, dtype=np.bool_)
    for i in range(powers.size):
        a, b, root = _terms(complex(powers[i]), kappa, xi, rho)
        real_b, growth, frequency = b.real, root.real, abs(root.imag)
        # The solution's denominator is cosh(root t / 2) + b sinh(root t / 2) / root.
        if frequency > 0:
            vanished = frequency * time / 2 >= math.atan2(frequency, -real_b)
        else:
            tanh_ratio = math.tanh(growth * time / 2) / growth if growth > 0 else time / 2
            vanished = real_b * tanh_ratio <= -1
        infinite[i] = vanished and a.real > 0
    return infinite
