"""Curves in the models, against QuantLib and against formulas written out here.

An estimate may lie 2.5 error bars from the truth: a false alarm in under 1e-3 of the runs.
"""

import attrs
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from random_markets import TODAY, random_market, random_yields
from scipy import stats

import estimand as es
from estimand import testing
from estimand.plugin import HestonScheme

RATE, YIELD = es.Curve([0.2, 0.6, 1], [0.02, 0.05, 0.08]), es.Curve([0.4, 1], [0.04, 0.01])
RISING, FALLING = es.Curve([0.3, 1], [0.1, 0.4]), es.Curve([0.45, 0.7, 1], [0.4, 0.0, 0.2])
HESTON = (100, 0.04, 1.5, 0.05, 0.4, -0.6)


def assert_near(result, truth, slack=1e-10):
    assert result.converged is not False
    assert np.all(np.abs(result.value - truth) <= 2.5 * result.error + slack)


@pytest.mark.parametrize("seed", range(5))
def test_vanillas_match_quantlib(seed):
    market, sign = random_market(seed), (-1) ** seed
    theirs = market.vanilla(sign)
    theirs.setPricingEngine(ql.AnalyticEuropeanEngine(market.process))
    option = es.Option(market.model, (es.Call, es.Put)[seed % 2](market.strike), market.maturity)
    assert option.noise.dim == 1
    assert es.exact(option) == pytest.approx(theirs.NPV(), rel=1e-11)
    assert_near(es.estimate(option, atol=1e-6, seed=seed), theirs.NPV())
    assert_near(es.estimate(option, "random", n=2**14, seed=seed), theirs.NPV())
    vol = market.process.blackVolatility().blackVol(market.maturity, market.strike)
    assert es.implied_vol(option, theirs.NPV()) == pytest.approx(vol)


@pytest.mark.parametrize("seed", range(3))
def test_bermudans_match_quantlib_and_keep_the_european_control(seed):
    market, sign = random_market(seed), -1 if seed else 1
    days = np.linspace(0, market.days, 7)[1:].astype(int)
    exercise = ql.BermudanExercise([TODAY + int(day) for day in days])
    payoff = (es.Call if sign > 0 else es.Put)(market.strike)
    option = es.Bermudan(market.model, payoff, market.maturity, dates=days / 365)
    truth = es.exact(option)
    assert truth == pytest.approx(market.by_differences(sign, exercise), abs=1e-3)
    result = es.estimate(option, atol=5e-3, seed=seed)
    assert_near(result, truth)
    assert result.evaluations < 2**20


@pytest.mark.parametrize("seed", range(2))
def test_heston_matches_quantlib(seed):
    market, rng = random_market(seed), np.random.default_rng(seed)
    (rate, their_rate), (paid, their_paid) = (random_yields(rng, market.days, 0, 0.1) for _ in "rq")
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    process = ql.HestonProcess(their_rate, their_paid, spot, *HESTON[1:])
    theirs = market.vanilla(1)
    theirs.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process)))
    model = es.Heston(*HESTON, rate=rate, dividend=paid)
    option = es.Option(model, es.Call(market.strike), market.maturity)
    assert es.exact(option) == pytest.approx(theirs.NPV(), rel=1e-8)
    assert_near(es.estimate(option, atol=5e-3, seed=seed), theirs.NPV())


def test_jacobi_sees_only_the_integrals():
    def call(**rates):
        return es.Option(es.Jacobi(*HESTON, 0.01, 0.2, **rates), es.Call(100), 0.5)

    flat = call(rate=(0.004 + 0.015) / 0.5, dividend=(0.016 + 0.001) / 0.5)
    assert es.exact(call(rate=RATE, dividend=YIELD)) == pytest.approx(es.exact(flat), rel=1e-10)


def test_a_plugins_scheme_is_given_numbers():
    @attrs.frozen
    class Frozen(HestonScheme):
        weak_order = 1.0

        def simulate(self, model, start, grid, normals):
            growth = np.exp((model.rate - model.dividend) * grid.times[grid.observed])
            return np.ones((len(normals), 1, 1)) * start * np.column_stack([growth, growth**0])

    option = es.Option(es.Heston(*HESTON, rate=RATE, scheme=Frozen()), es.Call(0), 0.5, steps=3)
    assert option.evaluate(np.zeros((1, option.noise.dim))) == pytest.approx([100])


@pytest.mark.parametrize("corr", [None, 0.5, 1.0])
def test_an_exchange_option_matches_margrabe(corr):
    vols, yields = {"b": FALLING, "a": RISING}, pd.Series({"b": 0.0, "a": YIELD})
    model = es.BlackScholes({"a": 100, "b": 95}, vols, rate=RATE, dividend=yields, corr=corr)
    pieces = [(0.3, 0.1, 0.4), (0.15, 0.4, 0.4), (0.25, 0.4, 0.0), (0.3, 0.4, 0.2)]
    s = sum(dt * (a * a + b * b - 2 * (corr or 0) * a * b) for dt, a, b in pieces) ** 0.5
    first = 100 * np.exp(-0.022)
    d = np.log(first / 95) / s
    truth = first * stats.norm.cdf(d + s / 2) - 95 * stats.norm.cdf(d - s / 2)
    for dates in (1, 5):
        option = es.Option(model, es.Call(0, on=es.Basket([1, -1])), 1.0, dates=dates)
        assert_near(es.estimate(option, atol=1e-4, seed=1), truth)


def test_a_geometric_average_has_its_log_normal_value():
    model, times = es.BlackScholes(100, RISING, rate=RATE), np.arange(1, 7) / 6
    variances = 0.01 * np.minimum(times, 0.3) + 0.16 * np.maximum(times - 0.3, 0)
    mean = np.log(100) + np.mean(RATE.integral(times) - variances / 2)
    law = stats.lognorm(np.minimum.outer(variances, variances).mean() ** 0.5, scale=np.exp(mean))
    truth = np.exp(-0.056) * law.expect(lambda x: x - 100, lb=100)
    option = es.Option(model, es.Call(100, on=es.GeometricAverage()), 1.0, dates=6)
    assert es.exact(option) == pytest.approx(truth, rel=1e-8)
    assert_near(es.estimate(option, atol=1e-6, seed=1), truth, 1e-7)


@testing.parametrize(
    es.BlackScholes([100, 90], [RISING, FALLING], rate=RATE, dividend=[0.01, YIELD], corr=-0.6),
    es.BlackScholes(100, RISING, rate=RATE, scheme="euler"),
    es.Heston(*HESTON, rate=RATE, dividend=YIELD),
)
def test_the_stated_laws_are_those_of_the_paths(check):
    check()


def test_a_flat_curve_gives_the_paths_of_its_number():
    def values(wrap):
        model = es.BlackScholes([100, 90], [wrap(0.2), 0.3], rate=wrap(0.05), corr=0.4)
        option = es.Option(model, es.Call(90, on=es.Average()), 1.0, dates=4)
        return option.evaluate(np.random.default_rng(0).normal(size=(5, option.noise.dim)))

    assert values(lambda x: es.Curve([0.3, 0.6], [x, x])) == pytest.approx(values(float))


def test_a_diffusion_visits_a_spike_that_it_is_told_of():
    def drift(t, x):
        return 1e5 if 0.3 < t <= 0.30001 else 0.0

    model = es.Diffusion(0.0, drift, lambda t, x: 0.1, rate=RATE, breakpoints=[0.30001, 0.3])
    for steps in (None, 4):
        option = es.Option(model, lambda paths: paths[:, :, 0].sum(axis=1), 1.0, steps=steps)
        assert_near(es.estimate(option, atol=1e-3, seed=1), np.exp(-0.056))


def test_what_has_no_meaning_under_a_curve_is_refused():
    with pytest.raises(es.Unsupported, match="log_normal_law"):
        _ = es.BlackScholes(100, RISING).covariance
    with pytest.raises(es.InvalidInput, match=r"vol\[1\] must be at least 0"):
        es.BlackScholes(100, [0.2, es.Curve([1], [-0.1])])
    with pytest.raises(es.InvalidInput, match="Tabulate"):
        es.Heston(*HESTON, rate=lambda t: 0.05)
