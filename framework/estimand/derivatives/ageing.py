"""A contract as it stands after some time has passed, with the prices unchanged."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from attrs import evolve
from numpy.typing import ArrayLike

from estimand.core.model import Model, TimeGrid
from estimand.derivatives.parameters import settings_of, with_settings
from estimand.kernels.jit import Array
from estimand.models.black_scholes import BlackScholes
from estimand.models.diffusion import Diffusion
from estimand.models.time_dependence import ignores_time
from estimand.models.timeline import breakpoints_of, discounts_of
from estimand.options.option import Option
from estimand.options.rules import PathRule
from estimand.options.underlyings import Fixing
from estimand.support.calls.counts import counting
from estimand.support.curve import Curve
from estimand.support.errors import InvalidInput
from estimand.support.labels import labelled, labels_of
from estimand.support.seeds import Seed

T = TypeVar("T")

_PROBE_STEPS, _PROBE_PATHS = 16, 4
_SAME = 1e-9  # Relative. Moving the times changes the steps' lengths by their rounding.


def first_event(option: Option) -> float:
    """The first time after 0 at which the contract or its market changes; 0 if there is none."""
    times = (*option.times, *breakpoints_of(option.model, between_dates=True))
    return min((time for time in times if 0 < time <= option.maturity), default=0.0)


def can_age(model: Model, horizon: float) -> bool:
    """Whether `aged_model` gives the model's true dynamics from a later time on.

    It moves the curves, so any other dependence on time would be missed. A few paths show that.
    """
    if type(model).__module__.startswith("estimand."):
        return True
    passed = min([horizon, *breakpoints_of(model, between_dates=True)]) / 3
    later, times = aged_model(model, passed), np.linspace(0, horizon, _PROBE_STEPS + 1)
    shape = _PROBE_PATHS, _PROBE_STEPS, model.factors
    normals, start = Seed(("ageing",)).generator().standard_normal(shape), model.initial_state[None]
    with counting(2 * _PROBE_PATHS):
        paths = [
            each.simulate(start, TimeGrid(times + shift, np.arange(times.size)), normals.copy())
            for each, shift in ((model, passed), (later, 0.0))
        ]
    forward = discounts_of(model, times + passed) / discounts_of(model, passed)
    same = partial(np.allclose, rtol=_SAME, atol=0.0)
    return bool(same(*paths) and same(forward, discounts_of(later, times)))


def aged_model(model: Model, passed: float) -> Model:
    """The model with its curves, dividends and coefficients nearer by the time that has passed."""
    changes = {
        name: later
        for name, value in settings_of(model).items()
        if (later := _aged_curves(value, passed)) is not value
    }
    if isinstance(model, BlackScholes) and model.cash_dividends:
        changes["cash_dividends"] = {t - passed: amount for t, amount in model.cash_dividends}
    if isinstance(model, Diffusion):
        changes["breakpoints"] = [time - passed for time in model.breakpoints]
        for name in ("drift", "diffusion"):
            if not ignores_time(function := getattr(model, name)):
                if passed < 0:
                    raise InvalidInput(f"{name} need not be defined before time 0.")
                changes[name] = partial(_later, function, passed)
    return with_settings(model, **changes) if changes else model


def _later(
    function: Callable[[float, Array], ArrayLike], passed: float, time: float, states: Array
) -> ArrayLike:
    return function(time + passed, states)


def _aged_curves(value: Any, passed: float) -> Any:
    if isinstance(value, Curve):
        if len(value.times) == 1:  # It is constant, and its one pillar means nothing.
            return value
        return Curve(np.subtract(value.times, passed), value.values)
    if isinstance(value, tuple) and any(isinstance(each, Curve) for each in value):
        return labelled(tuple(_aged_curves(each, passed) for each in value), labels_of(value))
    return value


def aged_times(times: tuple[float, ...], passed: float) -> list[float]:
    """The times that much nearer. A date at 0 stays there, and sees the unchanged price."""
    if any(0 < time <= passed for time in times):
        raise InvalidInput("A date would pass.")
    return [time and time - passed for time in times]


def aged_payoff(payoff: T, passed: float) -> T:
    """The payoff, or each of a tuple, with its fixings that much nearer."""
    aged: Any = payoff
    if isinstance(payoff, tuple):
        aged = labelled(tuple(aged_payoff(each, passed) for each in payoff), labels_of(payoff))
    elif isinstance(payoff, Fixing):
        aged = evolve(payoff, time=aged_times((payoff.time,), passed)[0])
    elif isinstance(payoff, PathRule):
        aged = payoff._with_parts(partial(aged_payoff, passed=passed))
    return aged  # type: ignore[no-any-return]
