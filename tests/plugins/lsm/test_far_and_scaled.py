"""Options far out of the money, and prices far from 1.

A single seeded run is held to twice its 95% error, which fails by chance once in 10,000 seeds.
"""

import math

import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand_lsm import LSM, RandomTree

MODEL = es.BlackScholes(100, 0.2, rate=0.05)
PUT = 3.3598e-4  # Struck at 50, on ten dates.


def european_call(strike):
    d1 = math.log(100 / strike) / 0.2 + 0.35
    return 100 * stats.norm.cdf(d1) - strike * math.exp(-0.05) * stats.norm.cdf(d1 - 0.2)


# Calls without dividends are held to the end. Two of these events at once are too rare to count.
CASES = {
    "put": (MODEL, es.Put(50), PUT, 0.01),
    "call": (MODEL, es.Call(1000), european_call(1000), 1e-6),
    "function": (MODEL, lambda s: s[:, 0, 0] - 1000, european_call(1000), 0.05),
    "strangle": (MODEL, lambda s: np.abs(s[:, 0, 0] - 140) - 90, PUT + european_call(230), 0.05),
    "best": (
        es.BlackScholes([100] * 4, 0.2, rate=0.05),
        es.Call(260, es.Best()),
        4 * european_call(260),
        0.05,
    ),
    "steps": (
        es.Diffusion(100, lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, rate=0.05),
        es.Put(50),
        PUT,
        0.1,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_an_option_that_seldom_pays_meets_a_relative_tolerance(name):
    model, payoff, truth, rtol = CASES[name]
    result = es.estimate(es.Bermudan(model, payoff, 1.0, 10), rtol=rtol, seed=1)
    assert result.converged
    assert abs(result.value - truth) <= 2 * result.error


def test_the_policy_of_a_remote_put_speaks_of_the_true_model():
    option = es.Bermudan(MODEL, es.Put(50), 1.0, [0, 0.5, 1])
    one, other = (es.estimate(option, "lsm", n=2**12, seed=1, threads=k) for k in (1, 2))
    assert one.value == other.value
    policy = one.details["policy"]
    in_the_money = stats.norm.cdf((math.log(0.5) - 0.03) / 0.2)
    assert policy.probabilities.sum() == pytest.approx(in_the_money, rel=0.2)
    again = es.estimate(policy.problem, "sobol", n=2**12, seed=2)
    assert abs(again.value - one.value) <= 2 * (again.error + one.error)


def _heston(unit):
    return es.Heston(100 * unit, 0.04, 1.5, 0.04, 0.3, -0.7, rate=0.05)


def _cev(unit):
    def loading(t, s):
        return (2 + (t > 0.3)) * np.sqrt(np.abs(s / unit)) * unit

    return es.Diffusion(100 * unit, lambda t, s: 3 * (100 * unit - s), loading)


def _black_scholes(unit):
    return es.BlackScholes(100 * unit, 0.2, rate=0.05)


SCALED = {
    "multilevel": (lambda u: es.Option(_heston(u), es.Put(100 * u), 1), es.Multilevel("sobol")),
    "richardson": (lambda u: es.Option(_cev(u), es.Put(100 * u), 1), es.Richardson("sobol")),
    "boundary": (lambda u: es.Bermudan(_black_scholes(u), es.Put(100 * u), 1, 4), None),
    "remote": (lambda u: es.Bermudan(_black_scholes(u), es.Put(50 * u), 1, 4), None),
    "martingale": (lambda u: es.Bermudan(_heston(u), es.Put(100 * u), 1, 4), LSM(upper=True)),
    "payoff": (lambda u: es.Bermudan(MODEL, lambda s: u * (100 - s[:, 0, 0]), 1, 4), None),
    "tree": (lambda u: es.Bermudan(_black_scholes(u), es.Put(100 * u), 1, 2), RandomTree(50)),
}


@pytest.mark.parametrize("name", SCALED)
def test_a_change_of_units_changes_nothing_else(name):
    build, method = SCALED[name]
    plain = es.estimate(build(1.0), method, rtol=0.03, seed=1)
    for unit in (1e-250, 1e250):
        scaled = es.estimate(build(unit), method, rtol=0.03, seed=1)
        assert scaled.value / unit == pytest.approx(plain.value, rel=1e-6)
        assert scaled.error / unit == pytest.approx(plain.error, rel=1e-4)
        assert scaled.evaluations == plain.evaluations
