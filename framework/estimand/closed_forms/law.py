"""What every exact method shares: the forward, put-call parity and the bounds on a price."""

import math
from abc import ABC, abstractmethod

import numpy as np

from estimand.core.model import Model
from estimand.kernels.jit import Array
from estimand.models.capabilities import CharacteristicFunction, LogNormal, PriceMoments
from estimand.support.errors import Unsupported
from estimand.support.protocols import offers


class PriceLaw(ABC):
    """The law of a positive number that a strike is compared with, and its mean `forward`."""

    forward: float

    @abstractmethod
    def out_of_the_money(self, strike: float, sign: int, digital: bool) -> float:
        """The mean payoff of a call (`sign` 1) struck above the forward, or a put (-1) below it."""

    def mean_payoff(self, strike: float, sign: int, digital: bool) -> float:
        """The undiscounted value of a call (`sign` 1) or a put (-1) at any real strike.

        Only the option that is out of the money is computed, since it has no intrinsic value to
        cancel. It is clipped to its no-arbitrage bounds, and put-call parity gives the other.
        """
        out_sign = 1 if strike > self.forward else -1
        value = self.out_of_the_money(strike, out_sign, digital) if strike > 0 else 0.0
        if digital:
            value = min(max(value, 0.0), 1.0)
            return value if out_sign == sign else 1 - value
        value = max(min(value, strike, self.forward), 0.0)
        return value if out_sign == sign else value + abs(self.forward - strike)


def forwards(model: Model, time: float) -> Array | None:
    """The mean of each price at this time, shape (assets,); None if the model does not know it."""
    with np.errstate(over="ignore", invalid="ignore"):
        if offers(model, LogNormal):
            mean, covariance = model.log_normal_law(time)
            growth = np.exp(mean + covariance.diagonal() / 2)
        elif offers(model, PriceMoments):
            growth = model.price_moments(time, np.eye(model.assets, dtype=np.int64))
        elif offers(model, CharacteristicFunction):
            # E[S_t / S_0] is the characteristic function at u = -i.
            shifts = np.diag(np.full(model.assets, -1j, dtype=np.complex128))
            growth = model.characteristic_function(time, shifts).real
        else:
            return None
        means = model.initial_state[: model.assets] * growth
    if not np.isfinite(means).all():
        raise Unsupported(
            f"The mean price at time {time:g} is not a finite number. Give years, and 0.05 for 5%."
        )
    return np.asarray(means)


def log_ratio(numerator: float, denominator: float) -> float:
    """``log(numerator / denominator)`` for positive numbers, however far apart."""
    ratio = numerator / denominator
    if 0 < ratio < math.inf:
        return math.log(ratio)
    return math.log(numerator) - math.log(denominator)
