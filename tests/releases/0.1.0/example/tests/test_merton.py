"""The model against Merton's series. A seeded interval here misses once in 100,000."""

import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand import testing
from estimand_merton import Merton

MODEL = Merton(100, 0.2, intensity=0.8, jump_mean=-0.1, jump_vol=0.15, rate=0.05)
CALL = es.Option(MODEL, es.Call(105), maturity=1.5)
SETTINGS = {"n": 2**14, "seed": 1, "confidence": 1 - 1e-5}


def series(model, strike, maturity):
    """Black and Scholes's call for each number of jumps, mixed with Poisson weights."""
    jumps, mean_jumps = np.arange(60), model.intensity * maturity
    growth = np.exp(model.jump_mean + model.jump_vol**2 / 2)
    carry = (model.rate - model.dividend) * maturity - mean_jumps * (growth - 1)
    forward = model.spot * np.exp(carry) * growth**jumps
    spread = np.sqrt(model.vol**2 * maturity + model.jump_vol**2 * jumps)
    d = np.log(forward / strike) / spread + spread / 2
    calls = forward * stats.norm.cdf(d) - strike * stats.norm.cdf(d - spread)
    return np.exp(-model.rate * maturity) * stats.poisson.pmf(jumps, mean_jumps) @ calls


PRICE = series(MODEL, 105, 1.5)


@testing.parametrize(MODEL, Merton(1, 0.3, 0, 0, 0, dividend=0.02), Merton(1, 0, 40, 0.01, 0.02))
def test_conforms(check):
    check()


def test_it_is_found_by_name():
    settings = {"intensity": 0.8, "jump_mean": -0.1, "jump_vol": 0.15, "rate": 0.05}
    assert es.make("merton", spot=100, vol=0.2, **settings) == MODEL


def test_the_exact_value_is_the_series():
    assert es.exact(CALL) == pytest.approx(PRICE, rel=1e-10)


@pytest.mark.parametrize(
    ("method", "gain"),
    [("sobol", 5), ("lattice", 3), (es.MCLS(es.Polynomials(4)), 5), ("stacked", 1.5), (None, 5)],
    ids=["sobol", "lattice", "mcls", "stacked", "automatic"],
)
def test_each_method_finds_the_series_and_beats_plain_monte_carlo(method, gain):
    result = es.estimate(CALL, method, **SETTINGS)
    assert abs(result.value - PRICE) <= result.error
    assert result.error < es.estimate(CALL, "random", **SETTINGS).error / gain


def test_lsm_finds_the_series_where_early_exercise_is_worthless():
    result = es.estimate(es.Bermudan(MODEL, es.Call(105), 1.5, dates=4), "lsm", **SETTINGS)
    assert abs(result.value - PRICE) <= result.error < 0.1 * PRICE


def test_lsm_finds_a_premium_for_the_put():
    european = PRICE - 100 + 105 * np.exp(-0.05 * 1.5)
    put = es.Bermudan(MODEL, es.Put(105), 1.5, dates=4)
    assert es.estimate(put, "lsm", **SETTINGS | {"n": 2**17}).interval[0] > european


def test_bad_input_is_refused_by_name():
    with pytest.raises(es.InvalidInput, match="intensity"):
        Merton(100, 0.2, -1, 0, 0.1)
