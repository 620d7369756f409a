"""What geometric Brownian motion allows: a closed form for the European option."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import frozen

import estimand as es
from estimand.plugin import (
    Array,
    Indices,
    LogNormal,
    Model,
    black_formula,
    exp_in_place,
    kernel,
    normal_cdf,
    offers,
)

TINY = float(np.finfo(float).tiny)  # Stands in for 0 under a logarithm or a division.


def yearly_law(model: Model, horizon: float) -> tuple[Array, Array] | None:
    """The yearly mean and covariance of the log-returns under geometric Brownian motion.

    None for any other model, and for one that is simulated with a bias.
    """
    if not offers(model, LogNormal) or model.weak_order is not None:
        return None
    if model.assets != model.initial_state.size:
        return None
    mean, covariance = (part / horizon for part in model.log_normal_law(horizon))
    for time in horizon * np.array([0.1, 0.37, 0.8]):
        for part, yearly in zip(model.log_normal_law(time), (mean, covariance), strict=True):
            if not (np.abs(part - yearly * time) <= 1e-12 * time * np.abs(yearly)).all():
                return None
    return mean, covariance


@frozen
class European:
    """The Black-Scholes value of a call or put that is held to its last date, discounted to 0.

    Along a path it is a martingale, and never more than the value of waiting.
    """

    sign: int
    strike: float
    carry: float
    vol: float
    rate: float
    times: tuple[float, ...]

    @classmethod
    def of(cls, option: es.Bermudan) -> "European | None":
        """The European counterpart of an option with one payoff, where the formula holds."""
        payoff, model = option.payoff, option.model
        if not isinstance(payoff, es.Call | es.Put) or payoff.on is not None:
            return None
        if callable(payoff.strike) or payoff.strike <= 0:
            return None
        law = yearly_law(model, option.times[-1])
        if law is None or not (variance := law[1].item()):
            return None
        # Rounded, so that a carry equal to the rate is seen to be equal.
        carry = model.rate - round(model.rate - law[0].item() - variance / 2, 14)
        return cls(payoff.sign, payoff.strike, carry, variance**0.5, model.rate, option.times)

    @property
    def dominates(self) -> bool:
        """Whether holding to the end is worth at least exercise, at every price and time."""
        return self.sign * self.rate >= 0 and self.sign * (self.carry - self.rate) >= 0

    @property
    def perpetual_boundary(self) -> float | None:
        """The price past which even an option that never expires is exercised, if there is one."""
        if (self.rate if self.sign < 0 else self.rate - self.carry) <= 0:
            return None
        # That option's value is a power of the price.
        variance = self.vol**2
        drift = self.carry - variance / 2
        root = math.sqrt(max(drift**2 + 2 * self.rate * variance, 0.0))
        if self.sign * drift > 0:  # The form that does not cancel.
            power = 2 * self.rate / (drift + self.sign * root)
        else:
            power = (self.sign * root - drift) / variance
        return self.strike * power / (power - 1) if power * (power - 1) > 0 else None

    def value(self, date: int, prices: Array) -> Array:
        """The value on one date before the last, at prices of shape (n,). Date -1 is time 0.

        Training needs this for every path in the money on every date. With one variance for them
        all, Black's formula takes one exponential a path, where `black_formula` takes three.
        """
        left = self.times[-1] - (self.times[date] if date >= 0 else 0.0)
        ratios = prices * (math.exp(self.carry * left) / self.strike)
        np.maximum(ratios, TINY, out=ratios)
        distances, gaussians = _distances(np.log(ratios), self.vol * math.sqrt(left), self.sign)
        exp_in_place(gaussians[0])
        np.divide(gaussians[0], ratios, out=gaussians[1])  # Since F phi(d1) = K phi(d2).
        cash, asset = normal_cdf(distances, gaussians)
        return _combine(ratios, asset, cash, self.sign * self.strike * self._discount)

    def portfolio(
        self, holdings: Sequence[tuple[float, float]], dates: Indices, logs: Array
    ) -> Array:
        """The value of such options, each a (strike, weight), at log-prices on their own dates.

        `dates`, `logs` and the result have shape (n,).
        """
        means, variances = self._log_return_law
        mean, variance, total = logs + means[dates], variances[dates], np.zeros(logs.size)
        for strike, weight in holdings:
            total += (weight * self._discount) * black_formula(mean, variance, strike, self.sign)
        return total

    @property
    def _discount(self) -> float:
        return math.exp(-self.rate * self.times[-1])

    @cached_property
    def _log_return_law(self) -> tuple[Array, Array]:
        """The mean and variance of the log-return to the end: from each date, then from time 0."""
        left = self.times[-1] - np.array([*self.times, 0.0])
        return (self.carry - self.vol**2 / 2) * left, self.vol**2 * left


@kernel
def _distances(log_ratios: Array, deviation: float, sign: int) -> tuple[Array, Array]:
    """From log(F / K), the rows ``sign d2`` and ``sign d1``; and rows with -d2^2 / 2 first."""
    distances, exponents = np.empty((2, log_ratios.size)), np.empty((2, log_ratios.size))
    d2, d1, exponent, scale = distances[0], distances[1], exponents[0], sign / deviation
    for i in range(log_ratios.size):
        distance = scale * log_ratios[i] - sign * 0.5 * deviation
        d2[i], d1[i], exponent[i] = distance, distance + sign * deviation, -0.5 * distance**2
    return distances, exponents


@kernel
def _combine(ratios: Array, asset: Array, cash: Array, unit: float) -> Array:
    """Black's formula from F / K and its two probabilities, written over `ratios`."""
    for i in range(ratios.size):
        value = unit * (ratios[i] * asset[i] - cash[i])
        ratios[i] = value if value > 0 else 0.0
    return ratios
