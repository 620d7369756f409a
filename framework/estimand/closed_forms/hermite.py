"""Jacobi prices by the Hermite series of Ackerer, Filipović and Pulido.

Expand the payoff as f(z) = sum_n c_n He_n(z), where z is the standardised log-return and He_n are
the monic Hermite polynomials. The price is then sum_n c_n E[He_n(z)], and the model gives those
moments exactly. It is the reference method of Filipović, Glau, Nakatsukasa and Statti (2019),
section 4.2.1.
"""

import math
from typing import Protocol

import numpy as np
from scipy import special

from estimand.closed_forms.black import LogNormalLaw
from estimand.closed_forms.fourier import FourierLaw
from estimand.closed_forms.law import PriceLaw, log_ratio
from estimand.kernels.jit import Array
from estimand.models.capabilities import CharacteristicFunction, LogMoments

_ORDERS = (24, 48)  # The cheap one is tried first. Beyond about 60, rounding spoils the series.
_ERROR_TERMS = 8  # The terms oscillate, so the error is estimated from this many of the last.
_TOLERANCE = 1e-12  # Relative to the forward. It matches the Fourier integral's accuracy.
_RETRY_BELOW = 1e-6  # Twice the order about squares the error, so a larger one would not do.
_VARIANCE_FLOOR = 0.505  # Times v_max * time: just above the 1/2 that convergence requires.
_MAX_DEVIATION = 2.0  # A wider weight gives the payoff coefficients that outgrow these orders.
_MAX_STANDARD_STRIKE = 40.0  # The density is 0 from here on, and the polynomials must not overflow.


class BoundedVariance(CharacteristicFunction, LogMoments, Protocol):
    """A model of one asset whose variance is bounded, so that the Hermite series converges."""

    @property
    def v_max(self) -> float:
        """The largest instantaneous variance."""

    def hermite_moments(self, time: float, degree: int, centre: float, scale: float) -> Array:
        """As `log_moments`, with the monic Hermite polynomials in place of the powers."""


class HermiteLaw(PriceLaw):
    """A price whose log-return has a normal density, the weight, times a series of polynomials.

    The series converges if the weight's variance is above ``v_max * time / 2``, but slowly when
    that is far above the log-return's own. Such cases go to the Fourier integral.
    """

    def __init__(self, model: BoundedVariance, time: float, spot: float, forward: float) -> None:
        self.forward, self._model, self._time, self._spot = forward, model, time, spot
        self._centre = float(model.log_moments(time, 1)[1])
        variance = float(model.log_moments(time, 2, self._centre)[2])
        self._scale = math.sqrt(max(variance, _VARIANCE_FLOOR * model.v_max * time))
        self._fallback = FourierLaw(model, time, spot, forward)

    def out_of_the_money(self, strike: float, sign: int, digital: bool) -> float:
        for order in _ORDERS if 0 < self._scale < _MAX_DEVIATION else ():
            moments = self._model.hermite_moments(self._time, order, self._centre, self._scale)
            terms = moments * self._coefficients(strike, sign, digital, order)
            error = np.abs(terms[-_ERROR_TERMS:]).sum() / (1 if digital else self.forward)
            if error < _TOLERANCE:
                return math.fsum(terms)
            if error > _RETRY_BELOW:
                break
        return self._fallback.out_of_the_money(strike, sign, digital)

    def _coefficients(self, strike: float, sign: int, digital: bool, order: int) -> Array:
        """``c_n = E[f(Z) He_n(Z)] / n!`` for a standard normal Z, shape (order + 1,)."""
        spot, scale, orders = self._spot, self._scale, np.arange(1, order + 1)
        weight = LogNormalLaw(spot * math.exp(self._centre + scale**2 / 2), scale)
        z = (log_ratio(strike, spot) - self._centre) / scale
        z = min(max(z, -_MAX_STANDARD_STRIKE), _MAX_STANDARD_STRIKE)
        density = sign * math.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        # The coefficients of the indicator that the option ends in the money.
        indicator = np.append(
            special.ndtr(-sign * z),
            density * special.eval_hermitenorm(orders - 1, z) / special.factorial(orders),
        )
        if digital:
            return indicator
        # Integrate by parts, using f' = scale * (f + sign * strike * indicator).
        coefficients = [weight.mean_payoff(strike, sign, digital)]
        for n in orders:
            coefficients.append(scale * (coefficients[-1] + sign * strike * indicator[n - 1]) / n)
        return np.array(coefficients)
