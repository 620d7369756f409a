"""`exact`, and its rules for options."""

import math
import reprlib
from collections.abc import Callable
from functools import cache, singledispatch

import numpy as np

from estimand.closed_forms.black import LogNormalLaw, geometric_average_law
from estimand.closed_forms.contracts import contract_mean, reads_last_price
from estimand.closed_forms.fourier import FourierLaw
from estimand.closed_forms.hermite import BoundedVariance, HermiteLaw
from estimand.closed_forms.induction import DividendLaw
from estimand.closed_forms.law import PriceLaw, forwards
from estimand.core.problem import Problem
from estimand.core.result import Value
from estimand.core.stepping import stepping_of
from estimand.kernels.jit import Array
from estimand.models.black_scholes import BlackScholes
from estimand.models.capabilities import CharacteristicFunction, LogNormal
from estimand.options.option import Option
from estimand.options.payoffs import Payoff, StrikePayoff
from estimand.options.rules import PathFunction, apply, apply_single
from estimand.options.underlyings import (
    GeometricAverage,
)
from estimand.problems.combination import Combination
from estimand.support.calls.user_functions import require_finite
from estimand.support.errors import InvalidInput, Unsupported
from estimand.support.protocols import offers
from estimand.support.workers import serial_blas

_WHAT_IS_COVERED = (
    "Exact values exist for calls, puts and digitals on one asset's last price under BlackScholes, "
    "Heston, Jacobi or any model with a characteristic function. Under BlackScholes they exist for "
    "a GeometricAverage, and on one asset for barriers on those payoffs, lookbacks, forward "
    "starts, an Autocallable, a Bermudan and an American. A Combination of these has one too. "
    "For anything else, use estimate."
)


def exact(problem: Problem) -> Value:
    """The value of a problem without sampling: by a formula, or by a deterministic method.

    An option's value is that of its continuous-time model, whatever its `steps` and its scheme.

    Parameters
    ----------
    problem : Problem
        One of the following, where "vanilla" means a call, a put or a digital:

        - a vanilla on one asset's last price, under `BlackScholes`, `Heston`, `Jacobi` or any model
          with a characteristic function;
        - a vanilla on a `GeometricAverage`, under `BlackScholes`;
        - on one `BlackScholes` asset: a barrier around a vanilla or `Cash`, a lookback, a forward
          start, an `Autocallable`, or a vanilla `Bermudan` or `American`;
        - a `Combination`, the `Greeks` or a `Derivative` of any of these;
        - any problem whose value is not random.

    Returns
    -------
    float or ndarray, shape (outputs,)
        The value, which for an option is discounted. It is an array if there are several outputs.

    Raises
    ------
    Unsupported
        If no method applies, or if the method does not converge.

    Notes
    -----
    A log-normal price is valued by Black's formula, and a price with a characteristic function by
    Gil-Pelaez's inversion formula. For `Jacobi`, the Hermite series of [1]_ is tried first.
    Barriers, autocallables and Bermudans are valued by backward induction with quadrature. An
    `American` is valued by finite differences, to about six digits.

    References
    ----------
    .. [1] Ackerer, Filipović and Pulido (2018), "The Jacobi stochastic volatility model".

    Examples
    --------
    >>> import estimand as es
    >>> model = es.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> round(es.exact(es.Option(model, es.Call(100), maturity=1.0)), 6)
    10.450584
    >>> es.exact(es.Option(model, [es.Put(100), es.DigitalCall(100)], maturity=1.0)).round(4)
    array([5.5735, 0.5323])
    """
    if not isinstance(problem, Problem):
        raise InvalidInput(
            "problem must be a Problem, such as Option(model, payoff, maturity); "
            f"got {reprlib.repr(problem)}."
        )
    with serial_blas():  # The matrices are small, and threads only wait for each other.
        value = np.asarray(closed_form(problem), dtype=np.float64)
    if not np.isfinite(value).all():
        raise Unsupported("The value overflows. Give years, and 0.05 for 5%.")
    return value if value.ndim else float(value)


@singledispatch
def closed_form(problem: Problem) -> Value:
    """The function that `exact` calls. Extend it to a new type with ``@closed_form.register``.

    Parameters
    ----------
    problem : Problem
        Its type selects the registered function, as in ``functools.singledispatch``. If none is
        registered, the problem has an exact value only if it is constant.

    Returns
    -------
    float or ndarray of shape (outputs,)
        The problem's value. A registered function that cannot value this particular problem should
        raise `Unsupported`.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand.plugin import Noise, Problem, closed_form
    >>> class FourthPower(Problem):
    ...     noise = Noise.normals(1)
    ...     def evaluate(self, noise):
    ...         return noise[:, 0] ** 4
    >>> @closed_form.register
    ... def fourth_moment(problem: FourthPower):
    ...     return 3.0
    >>> es.exact(FourthPower())
    3.0
    """
    if problem.constant and stepping_of(problem) is None:
        return problem.evaluate(problem.noise.centre[np.newaxis])[0]
    raise Unsupported(f"This {type(problem).__name__} has no exact value. {_WHAT_IS_COVERED}")


@closed_form.register
def _combination_value(combination: Combination) -> Value:
    """The weighted sum of the terms' exact values, since the mean is linear."""
    values = []
    for k, term in enumerate(combination.terms):
        try:
            values.append(np.asarray(closed_form(term), dtype=np.float64))
        except Unsupported as reason:
            raise Unsupported(
                f"A sum has an exact value only if every term has, and terms[{k}] has not. {reason}"
            ) from None
        if values[k].shape != values[0].shape:
            raise Unsupported(
                f"terms[0] and terms[{k}] have values of shapes {values[0].shape} and "
                f"{values[k].shape}. Give every term the same outputs."
            )
    with np.errstate(over="ignore", invalid="ignore"):  # `exact` refuses a sum that overflows.
        return np.asarray(sum(map(np.multiply, combination.weights, values)))


@closed_form.register
def _option_value(option: Option) -> Value:
    if option.constant and option.stepping is None:
        return option.evaluate(option.noise.centre[np.newaxis])[0]
    if (path := _deterministic_path(option)) is None:
        mean_payoff = _pricer(option)
        means = [mean_payoff(payoff) for payoff in option._terms.payoffs]
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            paid = [apply("payoff", payoff, path) for payoff in option._terms.declared]
        means = [require_finite("payoff", each, path)[0] for each in paid]
    with np.errstate(over="ignore"):
        return option.discount * (
            np.hstack(means) if isinstance(option.payoff, tuple) else means[0]
        )


def _deterministic_path(option: Option) -> Array | None:
    """The model's one path, shape (1, dates, assets), if the payoff is certain; else None."""
    model = option.model
    if model.deterministic and option.stepping is not None:
        # A simulated path would carry the scheme's time-step bias. The forwards carry none.
        prices = [forwards(model, time) for time in option.times]
        return None if prices[0] is None else np.array([prices])
    return None


def _pricer(option: Option) -> Callable[[PathFunction], float]:
    """A function from a payoff to its undiscounted mean. The payoffs share each law."""
    model = option.model
    spots = model.initial_state[: model.assets]

    @cache
    def law(averaged: bool) -> PriceLaw:
        # LogNormal gives the law at each time, but an average needs the joint law over the dates.
        if averaged and isinstance(model, BlackScholes):
            return geometric_average_law(model, option.times)
        if averaged:
            raise Unsupported("its geometric average has no known law")
        return _last_price_law(option)

    def mean_payoff(payoff: PathFunction) -> float:
        if option.times[0] == 0 and isinstance(payoff, Payoff) and payoff.void(spots):
            return 0.0
        if isinstance(payoff, Payoff) and payoff._certain:
            path = option._terms.paths(np.tile(spots, (1, len(option.times), 1)))
            return float(apply_single("payoff", payoff, path)[0])
        try:
            if isinstance(payoff, StrikePayoff):
                averaged = not reads_last_price(option, payoff)
                if not averaged or (
                    payoff.on == GeometricAverage() and not callable(payoff.strike)
                ):
                    return law(averaged).mean_payoff(payoff.strike, payoff.sign, payoff.digital)
            return contract_mean(option, payoff)
        except Unsupported as reason:
            raise Unsupported(
                f"{payoff!r:.120} has no exact value under this {type(model).__name__}: "
                f"{str(reason).rstrip('.')}. {_WHAT_IS_COVERED}"
            ) from None

    return mean_payoff


def _last_price_law(option: Option) -> PriceLaw:
    model, time = option.model, option.times[-1]
    if offers(model, LogNormal):
        forward = np.asarray(forwards(model, time)).item()
        return LogNormalLaw(forward, math.sqrt(model.log_normal_law(time)[1][0, 0]))
    if isinstance(model, BlackScholes):  # Only cash dividends stop it being log-normal.
        return DividendLaw(model, time)
    if not offers(model, CharacteristicFunction):
        raise Unsupported("it offers no characteristic function")
    spot, forward = float(model.initial_state[0]), np.asarray(forwards(model, time)).item()
    if forward == 0:
        return LogNormalLaw(0.0, 0.0)
    if offers(model, BoundedVariance):
        return HermiteLaw(model, time, spot, forward)
    return FourierLaw(model, time, spot, forward)
