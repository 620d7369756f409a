"""Payoffs that are certain, in a list with others that are not."""

import numpy as np
import pytest

import estimand as es

MODEL = es.BlackScholes(100, 0.25, rate=0.05)
HESTON = es.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7, rate=0.05)
DEAD = es.KnockOut(es.Call(100), above=95, rebate=2, continuous=True)


@pytest.mark.parametrize("method", [None, "random", "sobol"])
@pytest.mark.parametrize("model", [MODEL, HESTON])
def test_they_are_exact_and_leave_the_others_as_they_were(model, method):
    book = {"dead": DEAD, "call": es.Call(100), "cash": es.Cash(3)}
    result = es.estimate(es.Option(model, book, 1.0), method, rtol=2e-2, seed=1)
    alone = es.estimate(es.Option(model, [es.Call(100)], 1.0), method, rtol=2e-2, seed=1)
    assert result.converged
    assert result.names == tuple(book)
    assert result.value == pytest.approx([2, alone.value[0], 3 * np.exp(-0.05)], rel=1e-14)
    assert result.error.tolist() == [0, alone.error[0], 0]


def test_they_keep_their_places_among_functions_with_several_outputs():
    def moments(paths):
        return paths[:, -1] ** [1, 2]

    dead = es.KnockOut(moments, below=101, rebate=2, continuous=True)
    result = es.estimate(es.Option(MODEL, [moments, dead, es.Cash(0)], 1.0), rtol=1e-4, seed=1)
    assert result.value == pytest.approx([100, 1e4 * np.exp(0.05 + 0.25**2), 2, 2, 0], rel=1e-3)


def test_tolerances_by_name_follow_their_outputs():
    book = es.Option(MODEL, {"cash": es.Cash(1), "call": es.Call(100), "put": es.Put(90)}, 1.0)
    result = es.estimate(book, "random", atol={"cash": 1e-9, "put": 0.05}, seed=1)
    assert result.converged
    assert result["put"].error <= 0.05 < result["call"].error


def test_a_constant_that_is_not_declared_still_warns():
    book = es.Option(MODEL, [es.Cash(1), lambda paths: np.zeros(len(paths))], 1.0)
    with pytest.warns(es.AccuracyWarning, match="no variation"):
        assert es.estimate(book, n=2**10, seed=1).error.tolist() == [0, np.inf]
