"""An Euler path that blows up is reported with its cure."""

import math

import numpy as np
import pytest

import estimand as es


def second_moment(drift, **settings):
    model = es.Diffusion(0.0, drift, lambda t, x: 3.0, **settings)
    option = es.Option(model, lambda x: x[:, -1, 0] ** 2, maturity=5.0)
    return es.estimate(option, "random", n=4096, seed=1)


def cubic(t, x):
    with np.errstate(over="ignore"):
        return -(x**3)


def test_the_message_names_a_cure_that_works():
    with pytest.raises(es.EvaluationError, match=r"gave -?inf.*blown up.*more breakpoints"):
        second_moment(cubic)
    result = second_moment(cubic, breakpoints=np.linspace(0, 5, 161))
    # The stationary density is in proportion to exp(-x^4 / 18), and is reached well before t = 5.
    stationary = 18**0.5 * math.gamma(0.75) / math.gamma(0.25)
    assert abs(result.value - stationary) < 2 * result.error  # One seed in 10,000 would fail.


def test_a_failure_at_an_ordinary_state_is_not_put_down_to_the_steps():
    with pytest.raises(es.EvaluationError, match="gave nan") as raised:
        second_moment(lambda t, x: np.where(x > 1, np.nan, 0.0))
    assert "blown up" not in str(raised.value)
