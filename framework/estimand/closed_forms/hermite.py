"""Jacobi prices by the Hermite series of Ackerer, Filipović and Pulido.

It is the reference method of Filipović, Glau, Nakatsukasa and Statti (2019), section 4.2.1.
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

_ORDERS = (24, 48)
_LAST_TERMS = 8
_TOLERANCE = 1e-12
_PROMISING = 1e-6  # From a larger tail, twice the order does not reach the tolerance.
_MAX_DEVIATION = 2.0  # A wider weight gives the payoff coefficients that outgrow these orders.


class BoundedVariance(CharacteristicFunction, LogMoments, Protocol):
    """A model of one asset whose variance is bounded, so that the Hermite series converges."""

    @property
    def v_max(self) -> float:
        """The largest instantaneous variance."""

    def hermite_moments(self, time: float, degree: int, centre: float, scale: float) -> Array:
        """As `log_moments`, with the monic Hermite polynomials in place of the powers."""


class HermiteLaw(PriceLaw):
    """The Jacobi price, as a normal weight on the log-return times a series of polynomials.

    The series converges if the weight's variance is above ``v_max * time / 2``, but slowly when
    that is far above the log-return's own. Such cases go to the Fourier integral.
    """

    def __init__(self, model: BoundedVariance, time: float, spot: float, forward: float) -> None:
        self.forward, self._model, self._time, self._spot = forward, model, time, spot
        self._centre = float(model.log_moments(time, 1)[1])
        variance = float(model.log_moments(time, 2, self._centre)[2])
        self._scale = math.sqrt(max(variance, 0.505 * model.v_max * time))
        self._fallback = FourierLaw(model, time, spot, forward)

    def out_of_the_money(self, strike: float, sign: int, digital: bool) -> float:
        for order in _ORDERS if 0 < self._scale < _MAX_DEVIATION else ():
            moments = self._model.hermite_moments(self._time, order, self._centre, self._scale)
            terms = moments * self._coefficients(strike, sign, digital, order)
            tail = np.abs(terms[-_LAST_TERMS:]).sum() / (1 if digital else self.forward)
            if tail < _TOLERANCE:
                return math.fsum(terms)
            if tail > _PROMISING:
                break
        return self._fallback.out_of_the_money(strike, sign, digital)

    def _coefficients(self, strike: float, sign: int, digital: bool, order: int) -> Array:
        """The payoff's coefficients in the monic Hermite polynomials, shape (order + 1,)."""
        spot, scale, orders = self._spot, self._scale, np.arange(1, order + 1)
        weight = LogNormalLaw(spot * math.exp(self._centre + scale**2 / 2), scale)
        # Past 40 deviations the density is 0, and the polynomials must not overflow.
        edge = min(max((log_ratio(strike, spot) - self._centre) / scale, -40.0), 40.0)
        density = sign * math.exp(-(edge**2) / 2) / math.sqrt(2 * math.pi)
        indicator = np.append(
            special.ndtr(-sign * edge),
            density * special.eval_hermitenorm(orders - 1, edge) / special.factorial(orders),
        )
        if digital:
            return indicator
        # By parts: the payoff's slope is `scale` times itself plus the strike's indicator.
        coefficients = [weight.mean_payoff(strike, sign, digital)]
        for n in orders:
            coefficients.append(scale * (coefficients[-1] + sign * strike * indicator[n - 1]) / n)
        return np.array(coefficients)
