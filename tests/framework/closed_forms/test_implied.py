import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estimand as es

BS = es.BlackScholes(100, 0.2, rate=0.05)
CALL = es.Option(BS, es.Call(100), 1)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (
            es.Heston(1, 0.04, 0.5, 0.01, 0.15, -0.5, rate=0.01),
            [0.20772532691612464, 0.19801615809832662, 0.1892205377118231],
        ),
        (
            es.Jacobi(1, 0.04, 0.5, 0.04, 0.15, -0.5, 1e-4, 0.08, rate=0.01),
            [0.20496108647132466, 0.19981682137829712, 0.19517134476621237],
        ),
    ],
)
@pytest.mark.parametrize("kind", [es.Call, es.Put])
def test_the_smiles_of_filipovic_et_al(model, truth, kind):
    option = es.Option(model, [kind(math.exp(k)) for k in (-0.1, 0, 0.1)], 1 / 12)
    assert es.implied_vol(option, es.exact(option)) == pytest.approx(truth, abs=1e-11)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.floats(1e-3, 2), st.floats(1e-4, 10), st.floats(-0.1, 0.2), st.floats(-30, 30), st.booleans()
)
def test_it_inverts_black_scholes(vol, time, dividend, distance, in_the_money):
    distance /= 10 if in_the_money else 1
    strike = 100 * math.exp((0.03 - dividend) * time + distance * vol * time**0.5)
    kind = es.Put if (distance > 0) == in_the_money else es.Call
    model = es.BlackScholes(100, vol, rate=0.03, dividend=dividend)
    option = es.Option(model, kind(strike), time + 1, dates=[time])
    assert es.implied_vol(option, es.exact(option)) == pytest.approx(vol, rel=1e-6)


def test_an_estimate_serves_as_a_price():
    sampled = es.estimate(CALL, es.MonteCarlo(), n=1000, seed=1)
    vol = es.implied_vol(CALL, sampled)
    assert type(vol) is float
    repriced = es.Option(es.BlackScholes(100, vol, rate=0.05), es.Call(100), 1)
    assert es.exact(repriced) == pytest.approx(sampled.value, rel=1e-13)


def test_one_payoff_takes_many_prices():
    vols = es.implied_vol(CALL, [[10.450583572185577], [100 - 100 * math.exp(-0.05)]])
    assert vols == pytest.approx(np.array([[0.2], [0]]))


def test_a_model_without_a_forward_grows_at_its_rate():
    model = es.Diffusion(100, lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, rate=0.05)
    option = es.Option(model, es.Call(100), 1)
    assert es.implied_vol(option, 10.450583572185577) == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("option", "price", "message"),
    [
        (CALL, 4.8, r"no implied volatility.*4\.877"),
        (CALL, 100, "no implied volatility.*below 100"),
        (es.Option(BS, es.Put(50), 1), -1e-9, "no implied volatility"),
        (es.Option(BS, es.Call(90), 0), 10, "positive"),
        (es.Option(BS, es.Call(0), 1), 100, "positive"),
        (CALL, np.nan, "price"),
        (CALL, "10", "price"),
        (es.Option(BS, [es.Call(90), es.Put(90)], 1), 10, "each of the 2"),
        (BS, 10, "option must be"),
    ],
)
def test_a_price_without_a_volatility_is_refused(option, price, message):
    with pytest.raises(es.InvalidInput, match=message):
        es.implied_vol(option, price)


@pytest.mark.parametrize(
    "problem",
    [
        es.Option(BS, es.DigitalCall(100), 1),
        es.Option(BS, es.Call(100, es.Average()), 1, dates=2),
        es.Option(es.BlackScholes([1, 1], 0.2), es.Call(1, es.Best()), 1),
        es.Integral(lambda x: x[:, 0], 1),
    ],
)
def test_only_calls_and_puts_have_one(problem):
    with pytest.raises(es.Unsupported, match="Call or a Put"):
        es.implied_vol(problem, 0.5)
