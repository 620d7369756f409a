"""Cash dividends, against QuantLib's finite differences and SciPy's quadrature.

An estimate may lie 2.5 error bars from the truth: a false alarm in under 1e-3 of the runs.
"""

import datetime

import attrs
import numpy as np
import pytest
import QuantLib as ql
from random_markets import TODAY, random_market
from scipy import integrate, stats

import estimand as es
from estimand import testing
from estimand.plugin import AffineReturns, LogNormal, PriceMoments, TimeGrid, offers

MODEL = es.BlackScholes(100, 0.25, rate=0.05, cash_dividends={0.75: 3, 0.25: 3})


@pytest.mark.parametrize("seed", range(4))
def test_vanillas_match_quantlib(seed):
    market = random_market(seed, cash=True)
    option = es.Option(market.model, (es.Call, es.Put)[seed % 2](market.strike), market.maturity)
    truth, result = es.exact(option), es.estimate(option, atol=1e-3, seed=seed)
    assert truth == pytest.approx(market.by_differences((-1) ** seed), abs=2e-3)
    assert abs(result.value - truth) < 2.5 * result.error < 2.5e-3


@pytest.mark.parametrize("sign", [1, -1])
def test_bermudans_match_quantlib(sign):
    market = random_market(7, cash=True)
    days = np.linspace(0, market.days, 6)[1:].astype(int)
    payoff = (es.Call if sign > 0 else es.Put)(market.strike)
    option = es.Bermudan(market.model, payoff, market.maturity, dates=days / 365)
    exercise = ql.BermudanExercise([TODAY + int(day) for day in days])
    truth, result = es.exact(option), es.estimate(option, rtol=5e-3, seed=1)
    assert truth == pytest.approx(market.by_differences(sign, exercise), abs=2e-3)
    assert abs(result.value - truth) < 2.5 * result.error


@pytest.mark.parametrize("amount", [5, 70, 130])
def test_the_price_stops_at_zero(amount):
    def put(z):
        price, s = 100 * np.exp(0.4 * z - 0.08) - amount, 0.4
        d = np.log(max(price, 1e-300) / 40) / s
        return 40 * stats.norm.cdf(s / 2 - d) - price * stats.norm.cdf(-d - s / 2)

    kink = (np.log(amount / 100) + 0.08) / 0.4
    above = integrate.quad(lambda z: put(z) * stats.norm.pdf(z), kink, 9, epsabs=1e-11)[0]
    truth = 40 * stats.norm.cdf(kink) + above
    option = es.Option(es.BlackScholes(100, 0.4, cash_dividends={1: amount}), es.Put(40), 2.0)
    assert es.exact(option) == pytest.approx(truth, abs=1e-8)
    result = es.estimate(option, atol=1e-3, seed=1)
    assert abs(result.value - truth) < 2.5 * result.error


def test_a_date_sees_the_price_after_the_drop_and_amounts_are_matched_by_label():
    paid = {0.1 + 0.2: {"b": 60, "a": 1}, 0.5: 2, 1.0: [3, 0], 2.0: 50}
    model = es.BlackScholes({"a": 100, "b": 50}, 0.0, cash_dividends=paid)
    option = es.Option(model, es.Call(0, on=es.Best()), 1.0, dates=[0.2, 0.3, 1.0])
    paths = option.inputs(np.zeros((1, option.noise.dim)))[0]
    assert paths == pytest.approx(np.array([[100, 50], [99, 0], [94, 0]]))
    assert attrs.evolve(model) == model == eval(repr(model), vars(es))


def test_implied_volatility_keeps_the_dividends():
    option = es.Option(MODEL, [es.Call(80), es.Put(80), es.Put(120)], 1.0)
    assert es.implied_vol(option, es.exact(option)) == pytest.approx(0.25, rel=1e-8)


def test_log_normal_shortcuts_are_withdrawn():
    assert not any(offers(MODEL, each) for each in (LogNormal, PriceMoments, AffineReturns))
    assert not isinstance(MODEL, LogNormal)
    with pytest.raises(es.Unsupported, match="cash dividends"):
        es.exact(es.Option(MODEL, es.Call(100, on=es.GeometricAverage()), 1.0, dates=4))
    with pytest.raises(es.Unsupported, match="breakpoints"):
        MODEL.simulate(np.ones((1, 1)), TimeGrid(np.arange(2.0), np.array([1])), np.ones((1, 1, 1)))


@testing.parametrize(
    es.BlackScholes([100, 9], 0.3, corr=0.5, cash_dividends={0.1: 3, 0.25: [0, 2]})
)
def test_it_conforms(check):
    check()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1.0, 2.0], "must map times to amounts"),
        ({0: 1}, "after 0"),
        ({0.5: -1}, r"cash_dividends\[0.5\] must be a finite number of at least 0"),
        ({0.5: [1, 2]}, "has 2 amounts"),
        ([(0.5, 1), (0.5, 2)], "twice"),
        ({datetime.date(2030, 1, 1): 1}, "years from today"),
    ],
)
def test_bad_dividends_are_refused(given, message):
    with pytest.raises(es.InvalidInput, match=message):
        es.BlackScholes(100, 0.2, cash_dividends=given)
