"""Implied volatility."""

import math
import reprlib
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from estimand.closed_forms.black import LogNormalLaw
from estimand.closed_forms.contracts import reads_last_price
from estimand.closed_forms.induction import DividendLaw
from estimand.closed_forms.law import PriceLaw, forwards
from estimand.core.model import Model
from estimand.core.problem import Problem
from estimand.core.result import Estimate, Value
from estimand.models.black_scholes import BlackScholes
from estimand.models.timeline import discount_of
from estimand.options.option import Option
from estimand.options.payoffs import StrikePayoff
from estimand.support import checks
from estimand.support.component import restated
from estimand.support.errors import InvalidInput, Unsupported

# Discounting and subtracting the intrinsic value each cost a few units in the last place.
_PRICE_ROUNDING = 1e-14


def implied_vol(option: Option, price: ArrayLike | Estimate) -> Value:
    """The volatility at which Black-Scholes gives a call or a put this price.

    The discount factor and the forward are taken from the option's model, and any cash dividends
    are kept. If the model does not know its forward, as a `Diffusion` does not, the price is
    assumed to grow at the model's rate. The result is one constant volatility, even if the model
    has a curve of them.

    Parameters
    ----------
    option : Option
        Calls or puts on the last price of one asset, under any model.
    price : float, array_like or Estimate
        Today's price, as `estimate` and `exact` return it. For a list of payoffs, its shape is
        (..., payoffs).

    Returns
    -------
    float, or ndarray of the shape of `price`
        The annual volatility. It is 0 if the price equals the discounted intrinsic value.

    Raises
    ------
    InvalidInput
        If no volatility gives this price, as may happen to an estimate deep in the money.
    Unsupported
        For any other payoff.

    Notes
    -----
    Black's formula for a call is ``price / discount = F N(d + s/2) - K N(d - s/2)``. Here F is the
    forward, K the strike, N the normal distribution function, ``s = vol * sqrt(time)`` and
    ``d = log(F / K) / s``. It is solved for s by Brent's method. An option that is in the money is
    first turned into one that is out of the money, by put-call parity.

    Examples
    --------
    >>> import estimand as es
    >>> call = es.Option(es.BlackScholes(100, 0.2, rate=0.05), es.Call(100), maturity=1.0)
    >>> round(es.implied_vol(call, 10.450584), 6)
    0.2
    """
    payoffs = _vanilla_payoffs(option)
    prices = checks.real_array("price", price.value if isinstance(price, Estimate) else price)
    if isinstance(option.payoff, tuple) and (prices.shape[-1:] or (1,)) != (len(payoffs),):
        raise InvalidInput(
            f"price must have one entry for each of the {len(payoffs)} payoffs; "
            f"got shape {prices.shape}."
        )
    model, time = option.model, option.times[-1]
    law = _law_by_deviation(model, time)
    vols = [
        _solve(payoffs[k % len(payoffs)], each, law, option.discount, time)
        for k, each in enumerate(prices.ravel().tolist())
    ]
    return np.reshape(vols, prices.shape) if prices.ndim else vols[0]


def _law_by_deviation(model: Model, time: float) -> Callable[[float], PriceLaw]:
    """Black-Scholes's law of the price on the model's market, for each ``vol * sqrt(time)``."""
    if isinstance(model, BlackScholes) and model.cash_dividends and time:
        return lambda deviation: DividendLaw(restated(model, vol=deviation / math.sqrt(time)), time)
    means = forwards(model, time)
    spot = model.initial_state[0]
    forward = spot / discount_of(model, time) if means is None else means[0]
    return partial(LogNormalLaw, float(forward))


def _vanilla_payoffs(option: Option) -> list[StrikePayoff]:
    if not isinstance(option, Problem):
        raise InvalidInput(
            f"option must be an Option(model, payoff, maturity); got {reprlib.repr(option)}."
        )
    wanted = "implied_vol needs an Option with a Call or a Put on the last price of one asset"
    if not isinstance(option, Option):
        raise Unsupported(f"{wanted}; got a {type(option).__name__}.")
    payoffs = []
    for each in option.payoffs:
        if not isinstance(each, StrikePayoff) or each.digital or not reads_last_price(option, each):
            raise Unsupported(f"{wanted}; got {each!r:.120}.")
        payoffs.append(each)
    return payoffs


def _solve(
    payoff: StrikePayoff,
    price: float,
    law: Callable[[float], PriceLaw],
    discount: float,
    time: float,
) -> float:
    """Match the time value, which by parity is the price of the out-of-the-money option."""
    from scipy import optimize

    strike, forward = payoff.strike, law(0.0).forward
    refusal = f"price {price:.12g} has no implied volatility for {payoff!r}"
    if min(time, strike, forward) <= 0:
        raise InvalidInput(
            f"{refusal}: volatility matters only if the last date, the strike and the spot are "
            "all positive."
        )
    intrinsic, upper_bound = max(0.0, payoff.sign * (forward - strike)), min(forward, strike)
    time_value = price / discount - intrinsic
    rounding = _PRICE_ROUNDING * max(forward, strike) if intrinsic else 0.0
    if not -rounding <= time_value < upper_bound * (1 - _PRICE_ROUNDING):
        raise InvalidInput(
            f"{refusal}: it must be at least the discounted intrinsic value, "
            f"{discount * intrinsic:.12g}, and below {discount * (intrinsic + upper_bound):.12g}. "
            "If it is an estimate, make it more accurate."
        )
    if time_value <= rounding:
        return 0.0
    out_sign = 1 if strike > forward else -1

    def excess(deviation: float) -> float:
        trial = law(deviation)
        # Under cash dividends the forward rises with the volatility, as the price stops at 0.
        parity = trial.forward - forward if payoff.sign != out_sign else 0.0
        return trial.mean_payoff(strike, out_sign, False) + payoff.sign * parity - time_value

    high = 1.0
    while excess(high) < 0:
        high *= 2
    # A volatility may be tiny, so only brentq's relative tolerance is to stop it.
    return optimize.brentq(excess, 0.0, high, xtol=1e-17, maxiter=1000) / math.sqrt(time)
