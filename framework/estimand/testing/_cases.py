"""The problems that bases, quadratures and estimators are tried on."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from attrs import frozen

from estimand.closed_forms.exact import exact
from estimand.core.problem import Problem
from estimand.core.result import Value
from estimand.kernels.jit import Array
from estimand.models.black_scholes import BlackScholes
from estimand.models.diffusion import Diffusion
from estimand.options.bermudan import Bermudan
from estimand.options.option import Option
from estimand.options.payoffs import Call, DigitalCall, Put
from estimand.problems.combination import Combination
from estimand.problems.integral import Integral
from estimand.problems.transformed import Transformed
from estimand.support import checks
from estimand.support.errors import InvalidInput

NONE_TAKEN = "It refuses every problem. Give some that it takes: cases=[(problem, value), ...]."


class Case(NamedTuple):
    """A problem and its true value."""

    problem: Problem
    value: Value


def smooth(x: Array) -> Array:
    """A function on the unit square that no low-degree polynomial fits, with mean `SMOOTH`."""
    return np.asarray(np.exp(x[:, 0]) * np.cos(3 * x[:, 1]))


SMOOTH = (math.e - 1) * math.sin(3) / 3


@frozen
class _Complement(Transformed):
    """One less the inner problem: a wrapper that declares nothing of its own."""

    def evaluate(self, noise: Array) -> Array:
        return 1 - self.inner.evaluate(noise)


@functools.cache
def _own_cases() -> tuple[Case, ...]:
    model = BlackScholes(100, 0.2, rate=0.05)
    call, put = Option(model, Call(100), 1.0), Bermudan(model, Put(100), 1.0, dates=3)
    # Euler's rule keeps the price a martingale, so this value has no time-step bias.
    stepped = Option(
        Diffusion(100, lambda t, x: 0 * x, lambda t, x: 0.2 * x), Call(0), 1.0, steps=2
    )
    # The wrapped problems have open steps. One Euler step would be some 0.1 off in each.
    euler = BlackScholes(1, 0.4, scheme="euler")
    near, far = (Option(euler, DigitalCall(strike), 1.0) for strike in (1, 2))
    return (
        Case(Integral(smooth, 2), SMOOTH),
        Case(call, exact(call)),
        Case(stepped, 100.0),
        Case(put, exact(put)),
        Case(_Complement(near), 1 - exact(near)),
        Case(Combination((near, far), (1, -1)), exact(near) - exact(far)),
    )


def cases_from(given: Iterable[tuple[Problem, Value]] | None) -> tuple[Case, ...]:
    """The user's cases, checked; or the kit's own."""
    if given is None:
        return _own_cases()
    try:
        cases = [Case(*pair) for pair in given]
    except TypeError:
        cases = []
    if not cases or not all(isinstance(case.problem, Problem) for case in cases):
        raise InvalidInput(f"cases must be a list of (problem, true value) pairs; got {given!r}.")
    return tuple(Case(problem, checks.real_array("cases", value)) for problem, value in cases)
