"""What geometric Brownian motion allows: a closed form for the European option."""

import math
from functools import cached_property

import numpy as np
from attrs import frozen

import estimand as es
from estimand.plugin import Array, Indices, LogNormal, Model, exp_in_place, kernel

_NO_SPREAD = 1e-100  # On the last date the formula then gives the payoff.

# Hart (1968), approximation 5666: the normal tail over exp(-x^2 / 2), highest power first.
_NUMERATOR = (
    3.52624965998911e-02, 0.700383064443688, 6.37396220353165, 33.912866078383,
    112.079291497871, 221.213596169931, 220.206867912376,
)  # fmt: skip
_DENOMINATOR = (
    8.83883476483184e-02, 1.75566716318264, 16.064177579207, 86.7807322029461,
    296.564248779674, 637.333633378831, 793.826512519948, 440.413735824752,
)  # fmt: skip


def yearly_law(model: Model, horizon: float) -> tuple[Array, Array] | None:
    """The yearly mean and covariance of the log-returns under geometric Brownian motion.

    None for any other model, and for one that is simulated with a bias.
    """
    if not isinstance(model, LogNormal) or model.weak_order is not None:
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

    sign: float
    strike: float
    carry: float
    vol: float
    rate: float
    times: tuple[float, ...]

    @classmethod
    def of(cls, option: es.Bermudan) -> "European | None":
        """The European counterpart of an option with one payoff, where the formula holds."""
        payoff, model = option.payoff, option.model
        if not isinstance(payoff, es.Call | es.Put) or payoff.on is not None or payoff.strike <= 0:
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

    def value(self, date: int | Indices, prices: Array, strike: float | None = None) -> Array:
        """The value at prices, shape (n,), on one date or on each one's own. Date -1 is time 0.

        A `strike` replaces the option's own.
        """
        strike = strike or self.strike
        spreads, growths = self._tables
        dates = np.atleast_1d(date)
        spreads, growths = spreads[dates], growths[dates]
        ratios = prices * (growths / strike)
        with np.errstate(divide="ignore"):
            distances = np.log(ratios)
        densities = _standardise(distances, spreads)
        exp_in_place(densities)
        unit = strike * math.exp(-self.rate * self.times[-1])
        return _black(ratios, distances, densities, spreads, float(self.sign), unit)

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """From each date, then from time 0: the log-price's spread and the forward's growth."""
        left = self.times[-1] - np.array([*self.times, 0.0])
        return np.maximum(self.vol * np.sqrt(left), _NO_SPREAD), np.exp(self.carry * left)


@kernel
def _standardise(logs: Array, spreads: Array) -> Array:
    """Turn log(forward / strike) into d2, in place, and return -d2^2 / 2."""
    exponents, shared = np.empty_like(logs), spreads.size == 1
    for i in range(logs.size):
        spread = spreads[0] if shared else spreads[i]
        logs[i] = min(max(logs[i] / spread - 0.5 * spread, -1e6), 1e6)
        exponents[i] = max(-0.5 * logs[i] * logs[i], -300.0)  # Subnormals are slow.
    return exponents


@kernel
def _tail_ratio(x: float) -> float:
    above = below = 0.0
    for coefficient in _NUMERATOR:
        above = above * abs(x) + coefficient
    for coefficient in _DENOMINATOR:
        below = below * abs(x) + coefficient
    return above / below


@kernel
def _black(
    ratios: Array, d2: Array, densities: Array, spreads: Array, sign: float, unit: float
) -> Array:
    # One exponential serves both terms, since forward * density(d1) = strike * density(d2).
    values, shared = np.empty_like(ratios), spreads.size == 1
    for i in range(values.size):
        spread = spreads[0] if shared else spreads[i]
        first, second = sign * (d2[i] + spread), sign * d2[i]
        asset, cash = densities[i] * _tail_ratio(first), densities[i] * _tail_ratio(second)
        asset = ratios[i] - asset if first > 0 else asset
        cash = 1 - cash if second > 0 else cash
        value = unit * sign * (asset - cash)
        values[i] = value if value > 1e-100 * unit else 0.0
    return values
