"""Which formula values a path-dependent payoff under Black-Scholes."""

import math

import numpy as np

from estimand.closed_forms.black import LogNormalLaw
from estimand.closed_forms.law import forwards
from estimand.closed_forms.path_dependent import ExtremeLaw, autocallable_value, barrier_value
from estimand.kernels.jit import Array
from estimand.models.black_scholes import BlackScholes
from estimand.options.barriers import Barrier
from estimand.options.cash_flows import Autocallable
from estimand.options.option import Option
from estimand.options.payoffs import Cash, StrikePayoff
from estimand.options.rules import PathFunction, affine_form
from estimand.options.underlyings import Average, Basket, Best, Extreme, GeometricAverage, Worst
from estimand.support.errors import Unsupported

_NO_FORMULA = "no formula covers this payoff"


def _is_last_price(option: Option, on: PathFunction | None) -> bool:
    return option.model.assets == 1 and (
        on is None
        or isinstance(on, Best | Worst)
        or (isinstance(on, Basket) and on.weights == (1.0,))
        or (isinstance(on, Average | GeometricAverage) and len(option.times) == 1 and not on.past)
    )


def reads_last_price(option: Option, payoff: StrikePayoff) -> bool:
    """Whether the payoff compares a fixed strike with the one asset's price on the last date."""
    return not callable(payoff.strike) and _is_last_price(option, payoff.on)


def contract_mean(option: Option, payoff: PathFunction) -> float:
    """The value at maturity of one of the option's bound payoffs, or `Unsupported`."""
    model = option.model
    if not isinstance(model, BlackScholes):
        raise Unsupported(_NO_FORMULA)
    if isinstance(payoff, StrikePayoff):
        if isinstance(payoff.on, Extreme) or isinstance(payoff.strike, Extreme):
            return _lookback_mean(option, payoff)
        return _exchange_mean(model, option.times, payoff)
    if model.assets == 1 and isinstance(payoff, Autocallable):
        return autocallable_value(option, payoff) / option.discount
    if model.assets == 1 and isinstance(payoff, Barrier):
        inner = payoff.payoff
        if isinstance(inner, Cash) or (
            isinstance(inner, StrikePayoff) and reads_last_price(option, inner)
        ):
            return barrier_value(option, payoff, inner) / option.discount
    raise Unsupported(_NO_FORMULA)


def _lookback_mean(option: Option, payoff: StrikePayoff) -> float:
    on, strike = payoff.on, payoff.strike
    if option.model.assets == 1 and isinstance(on, Extreme) and not callable(strike):
        return ExtremeLaw(option, on).mean_payoff(strike, payoff.sign, payoff.digital)
    if not _is_last_price(option, on) or payoff.digital:
        raise Unsupported(_NO_FORMULA)
    if payoff.sign == strike._sign:  # The last price is never past its own extreme.
        return 0.0
    mean = ExtremeLaw(option, strike).mean
    forward: float = np.asarray(forwards(option.model, option.times[-1])).item()
    return payoff.sign * (forward - mean)


def _exchange_mean(model: BlackScholes, times: tuple[float, ...], payoff: StrikePayoff) -> float:
    """Margrabe's formula, where the underlying and the strike are both log-normal.

    That covers forward starts, and geometric averages with past fixings or as a strike.
    """
    spots = model.initial_state
    if model.cash_dividends or not spots.all():
        raise Unsupported("its prices are not log-normal")
    laws = [model.log_normal_law(time) for time in (0.0, *times)]
    drifts, covariances = (np.diff(each, axis=0) for each in zip(*laws, strict=True))

    def variance(loadings: Array) -> float:
        return max(float(np.einsum("ka,kab,kb->", loadings, covariances, loadings)), 0.0)

    def side(level: PathFunction | float) -> tuple[float, Array]:
        """Its median, and its logarithm's loading on each period's log-returns."""
        if not callable(level):
            return level, np.zeros(drifts.shape)
        factor, powers = _as_product(level, len(times), model.assets)
        loadings = np.cumsum(powers[::-1], axis=0)[::-1]
        with np.errstate(over="ignore"):
            growth = np.prod(spots ** loadings[0]) * np.exp(np.sum(loadings * drifts))
        return float(factor * growth), loadings

    (level, up), (strike, down) = side(payoff.on or Basket(1.0)), side(payoff.strike)
    spread = variance(up - down)
    # A digital needs only the ratio's law. Any other payoff needs each side's own mean.
    variances = (spread, 0.0) if payoff.digital else (variance(up), variance(down))
    with np.errstate(over="ignore"):
        forward, strike = np.multiply((level, strike), np.exp(np.divide(variances, 2))).tolist()
    return LogNormalLaw(forward, math.sqrt(spread)).mean_payoff(strike, payoff.sign, payoff.digital)


def _as_product(level: PathFunction, dates: int, assets: int) -> tuple[float, Array]:
    """An underlying as ``factor * prod(prices ** powers)``, with a positive factor."""
    affine = affine_form(level, dates, assets)
    if affine is not None and not affine.constant:
        weights = affine.form.weights
        if affine.form.geometric:
            return affine.form.factor, weights
        if np.count_nonzero(weights) == 1 and weights.sum() > 0:
            return float(weights.sum()), np.sign(weights)
    raise Unsupported(_NO_FORMULA)
