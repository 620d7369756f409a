"""Four standard errors are exceeded 6e-5 of the time; coverage tests use a level of 1e-3."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand.support.display.digits import supported_digits

PLAIN = es.MonteCarlo()
MODEL = es.BlackScholes(100, 0.2, rate=0.05)
CALL, TRUTH = es.Option(MODEL, es.Call(100), 1), 10.450583572185577


@pytest.mark.parametrize("method", [PLAIN, es.MonteCarlo(antithetic=True)])
@pytest.mark.parametrize("budget", [{"n": 2000}, {"atol": 0.5}, {"rtol": 0.02}])
def test_intervals_cover_at_their_rate(method, budget):
    runs = [es.estimate(CALL, method, seed=seed, threads=1, **budget) for seed in range(400)]
    covered = sum(run.interval[0] <= TRUTH <= run.interval[1] for run in runs)
    assert stats.binomtest(covered, 400, 0.95).pvalue > 1e-3


def test_antithetic_pairs_count_once_in_the_error():
    result = es.estimate(CALL, es.MonteCarlo(antithetic=True), n=100_001, seed=1)
    assert result.evaluations == 100_000
    assert result.stderr == pytest.approx(0.0329, rel=0.02)


def test_a_large_mean_does_not_swallow_the_variance():
    for method in (PLAIN, es.MCLS(es.Legendre(0))):
        result = es.estimate(es.Integral(lambda x: 1e9 + x, 1), method, n=200_000, seed=1)
        assert result.stderr == pytest.approx((12 * 200_000) ** -0.5, rel=0.01)


@pytest.mark.parametrize("method", [PLAIN, es.MCLS(es.Hermite(2)), es.TensorGauss(6)])
@pytest.mark.parametrize("budget", [{"n": 4096}, {"n": 4096, "atol": 1e-3}])
@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (es.Expectation(lambda x: x[:, 0] > 500, [stats.norm()]), 0),
        (es.Integral(lambda x: np.full(len(x), 0.1), 2), 0.1),
    ],
)
def test_a_sample_without_variation_is_flagged(problem, value, method, budget):
    with pytest.warns(es.AccuracyWarning, match="no variation"):
        result = es.estimate(problem, method, seed=1, **budget)
    assert (result.value, result.error, result.converged) == (pytest.approx(value), math.inf, False)


@pytest.mark.parametrize(
    "problem",
    [es.Expectation(lambda x: x[:, 0] > 5, [stats.norm()]), es.Option(MODEL, es.Call(300), 1)],
)
def test_a_missed_rare_event_is_never_zero_plus_or_minus_zero(problem):
    with pytest.warns(es.AccuracyWarning):
        assert es.estimate(problem, PLAIN, n=4096, seed=1).error > 5e-7


def test_a_heavy_tail_is_flagged():
    with pytest.warns(es.AccuracyWarning, match="heavy tail"):
        es.estimate(es.Expectation(lambda x: x, [stats.cauchy()]), PLAIN, seed=1)


def test_a_tolerance_is_met_without_much_waste():
    result = es.estimate(CALL, PLAIN, atol=0.02, seed=1)
    assert result.converged
    assert 0.017 < result.error <= 0.02
    assert es.estimate(CALL, PLAIN, n=result.evaluations, seed=1).value == pytest.approx(
        result.value
    )


def test_every_output_meets_the_tolerance():
    result = es.estimate(es.Option(MODEL, [es.Call(80), es.Call(130)], 1), PLAIN, rtol=0.02, seed=1)
    assert np.all(result.error <= 0.02 * result.value)


def test_a_cap_returns_the_best_estimate_with_a_warning():
    with pytest.warns(es.AccuracyWarning, match="cap of 5,000"):
        result = es.estimate(CALL, PLAIN, atol=1e-4, n=5000, seed=1)
    assert (result.converged, result.evaluations) == (False, 5000)


@pytest.mark.parametrize(
    ("problem", "budget", "why"),
    [
        (es.Integral(lambda x: x - 0.5, 1), {"rtol": 1e-3}, "give atol"),
        (CALL, {"atol": 1e-9}, "ended early"),
    ],
)
def test_a_hopeless_tolerance_ends_early(problem, budget, why):
    with pytest.warns(es.AccuracyWarning, match=why):
        assert es.estimate(problem, PLAIN, seed=1, **budget).evaluations < 10**6


def test_the_estimate_rescales_prints_and_pickles():
    result = es.estimate(CALL, PLAIN, seed=1)
    assert (result.evaluations, result.converged, result.method) == (2**16, None, PLAIN)
    assert result.at(0.99).error / result.error == pytest.approx(2.5758 / 1.96, rel=1e-3)
    assert result.at(0.99).error == es.estimate(CALL, PLAIN, seed=1, confidence=0.99).error
    assert str(result) == f"{result:.2f} ± 0.11 (95% confidence)"
    assert pickle.loads(pickle.dumps(result)).interval == result.interval


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (10.45058, 0.0996, "10.45 ± 0.10"),
        (123456.7, 2345.0, "123500 ± 2300"),
        (-1e-5, 0.3, "0.00 ± 0.30"),
        (2.8665e-7, 1.2e-9, "(2.866 ± 0.012)e-07"),
        (1.5, math.inf, "1.5 (error unknown)"),
    ],
)
def test_only_supported_digits_are_printed(value, error, text):
    assert supported_digits(value, error) == text


@pytest.mark.parametrize(
    "bad",
    [
        {"n": 0}, {"n": 1.5}, {"n": math.nan}, {"n": 1e30}, {"n": True}, {"atol": -1}, {"atol": 0},
        {"rtol": math.nan}, {"confidence": 95}, {"seed": -1}, {"seed": "a"}, {"threads": 0},
        {"executor": 4}, {"progress": "yes"}, {"method": "montecarlo"}, {"method": es.MonteCarlo},
    ],
    ids=str,
)  # fmt: skip
def test_bad_arguments_are_refused_by_name(bad):
    with pytest.raises(es.InvalidInput, match=next(iter(bad))):
        es.estimate(CALL, **bad)
