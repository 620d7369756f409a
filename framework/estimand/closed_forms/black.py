"""Black's formula, for anything that is log-normal."""

import math

import numpy as np
from attrs import frozen
from scipy import special

from estimand.closed_forms.law import PriceLaw, log_ratio
from estimand.models.black_scholes import BlackScholes
from estimand.support.errors import Unsupported


@frozen
class LogNormalLaw(PriceLaw):
    """A log-normal price with the mean F = `forward`, whose logarithm has the `deviation` s.

    With d = log(F / K) / s, a call is worth F N(d + s/2) - K N(d - s/2), and a digital call
    N(d - s/2).
    """

    forward: float
    deviation: float

    def out_of_the_money(self, strike: float, sign: int, digital: bool) -> float:
        if self.deviation == 0 or self.forward == 0:
            return 0.0
        d, half = log_ratio(self.forward, strike) / self.deviation, self.deviation / 2
        cash_probability = float(special.ndtr(sign * (d - half)))
        if digital:
            return cash_probability
        asset_probability = float(special.ndtr(sign * (d + half)))
        return sign * (self.forward * asset_probability - strike * cash_probability)

    def mean_payoff(self, strike: float, sign: int, digital: bool) -> float:
        if self.deviation == 0 or self.forward == 0:
            moneyness = sign * (self.forward - strike)
            return float(moneyness > 0) if digital else max(0.0, moneyness)
        return super().mean_payoff(strike, sign, digital)


def geometric_average_law(model: BlackScholes, times: tuple[float, ...]) -> LogNormalLaw:
    """The law of the geometric mean of the prices, over these dates and all the assets."""
    if model.cash_dividends:
        raise Unsupported("with cash dividends, its geometric average has no known law")
    spots = model.initial_state
    if not spots.all():
        return LogNormalLaw(0.0, 0.0)
    edges = np.array((0.0, *times))
    drifts, variances = model.period_laws(edges)
    if model.assets > 1:  # The variance of the assets' mean needs their covariances too.
        variances = np.diff([[model.log_normal_law(time)[1].mean()] for time in edges], axis=0)
    # The increment that leads to a date counts in that date's price and in every later one.
    weights = np.arange(len(times), 0, -1) / len(times)
    variance = max(float(variances[:, 0] @ weights**2), 0.0)
    logs = np.log(spots)
    growth = np.mean(logs - logs[0]) + drifts.mean(axis=1) @ weights + variance / 2
    with np.errstate(over="ignore"):
        return LogNormalLaw(float(spots[0] * np.exp(growth)), math.sqrt(variance))
