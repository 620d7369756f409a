"""The estimator. A check against the truth allows two error bars: a false alarm in 10^4."""

import pickle
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand.plugin import convergence_of
from estimand_stacked import PiecewiseLinear, Stacked, TruncatedPolynomial

MODEL = es.BlackScholes(100, 0.2, rate=0.05)
CALL, PRICE = es.Option(MODEL, es.Call(100), 1.0), 10.450583572185577
NORMAL = [stats.norm()]


def asian(fixings):
    return es.Option(MODEL, es.Call(100, on=es.Average()), 1.0, dates=fixings)


def payoff(z):
    return np.exp(-0.05) * np.maximum(100 * np.exp(0.03 + 0.2 * z) - 100, 0)


def improvement_ratio(estimate):
    return estimate.details["plain_error"] / estimate.error


def agrees(estimate, truth):
    return np.all(np.abs(estimate.value - truth) <= 2 * estimate.error)


def quietly(*arguments, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", es.AccuracyWarning)
        return es.estimate(*arguments, **settings)


class Line:
    """Half of the least-squares line, so that alpha must be near 2."""

    on_noise = True

    def __init__(self, shift=0.0):
        self.shift = shift

    def fit(self, x, y, weights):
        slope, level = np.polyfit(x[:, 0], y, 1) / 2
        return lambda x: level + slope * x[:, 0]

    def mean(self, fit):
        return fit(np.zeros((1, 1)))[0] + self.shift


@pytest.mark.parametrize(
    ("problem", "fitter", "truth", "low", "high"),
    [
        (CALL, es.Hermite(4), PRICE, 10, 12.5),
        (CALL, PiecewiseLinear(), PRICE, 14.3, 15.6),
        (asian(2), es.Hermite(2), 8.1111829764, 6.5, 7.9),
        (asian(50), PiecewiseLinear(), 5.8574931404, 19, 21),
        (asian(100), PiecewiseLinear(), 5.8102988056, 19, 21),
    ],
)
def test_the_papers_improvement_ratios(problem, fitter, truth, low, high):
    estimate = es.estimate(problem, Stacked(fitter), n=10**5, seed=1)
    assert low < improvement_ratio(estimate) < high
    assert agrees(estimate, truth)
    assert estimate.evaluations == 10**5


@pytest.mark.parametrize("folds", [2, 5])
def test_equations_9_12_and_13_by_hand(folds):
    seen = []
    problem = es.Expectation(lambda x: seen.append(x[:, 0]) or payoff(x[:, 0]), NORMAL)
    estimate = es.estimate(problem, Stacked(Line(), folds), n=1000, seed=2)
    z = np.concatenate(seen)[:1000]  # The search of the tails comes after.
    f, g = payoff(z).reshape(folds, -1), np.empty((folds, 1000 // folds))
    for fold, tested in enumerate(z.reshape(folds, -1)):
        others = np.setdiff1d(z, tested)
        g[fold] = np.polyfit(others, payoff(others), 1)[0] / 2 * tested
    alpha = np.cov(f.ravel(), g.ravel())[0, 1] / g.var(ddof=1)
    assert estimate.details["alpha"] == pytest.approx(alpha)
    assert alpha == pytest.approx(2, rel=0.1)
    assert estimate.details["fold_values"] == pytest.approx((f - alpha * g).mean(axis=1))
    assert estimate.value == pytest.approx((f - alpha * g).mean())
    assert estimate.stderr == pytest.approx((f - alpha * g).std(ddof=1) / 1000**0.5)


def test_sub_sampling_averages_only_the_points_that_did_not_train():
    estimate = es.estimate(CALL, Stacked(share=0.75), n=10**5, seed=3)
    assert improvement_ratio(estimate) == pytest.approx(14.97 * 0.25**0.5, rel=0.1)
    assert agrees(estimate, PRICE)


@pytest.mark.parametrize(
    ("fitter", "n"),
    [(PiecewiseLinear(), 2000), (TruncatedPolynomial(2), 4000), (es.Hermite(8), 4000)],
)
def test_intervals_cover_or_the_run_warns(fitter, n):
    # At a true rate of 5%, more than 20 silent misses in 200 has a chance of 0.1%.
    runs = [quietly(CALL, Stacked(fitter), n=n, seed=seed) for seed in range(200)]
    silent = [run for run in runs if not run.warnings]
    assert sum(abs(run.value - PRICE) > run.error for run in silent) <= 20
    assert len(silent) < 60 if fitter == es.Hermite(8) else len(silent) > 150


def test_a_high_degree_warns_until_its_points_are_weighted():
    with pytest.warns(es.AccuracyWarning, match="where the sample has no points"):
        unweighted = es.estimate(CALL, Stacked(es.Hermite(10)), n=20_000, seed=4)
    assert es.Diagnostic.POOR_FIT in unweighted.diagnostics
    weighted = es.estimate(CALL, Stacked(es.Hermite(10), sampler="weighted"), n=20_000, seed=4)
    assert agrees(weighted, PRICE)
    assert weighted.error < 0.015


@pytest.mark.parametrize("sampler", ["sobol", "lattice", "halton"])
@pytest.mark.parametrize("settings", [{}, {"training": 1024}, {"share": 0.25}])
def test_quasi_monte_carlo_takes_its_error_from_replicates(sampler, settings):
    estimate = es.estimate(CALL, Stacked(sampler=sampler, **settings), n=2**13, seed=5)
    plain = es.estimate(CALL, sampler, n=2**13, seed=5)
    # These replicates are too skewed for one run's own bar to be a test; coverage is checked below.
    assert abs(estimate.value - PRICE) <= 2 * plain.error
    assert estimate.details["plain_value"] == pytest.approx(plain.value)
    assert estimate.stderr <= plain.stderr * (1 + 1e-6)
    assert estimate.dof < estimate.method.sampler.replicates


@pytest.mark.parametrize("sampler", ["sobol", "lattice"])
def test_quasi_monte_carlo_intervals_cover(sampler):
    # At a true rate of 7%, more than 16 misses in 100 has a chance of 0.1%.
    runs = [quietly(CALL, Stacked(sampler=sampler), n=4096, seed=seed) for seed in range(100)]
    assert sum(abs(run.value - PRICE) > run.error for run in runs) <= 16
    assert np.median([improvement_ratio(run) for run in runs]) > 2


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_the_rate_is_the_samplers(sampler):
    assert Stacked(sampler=sampler).convergence == convergence_of(es.make(sampler))


def test_too_few_replicates_are_refused():
    with pytest.raises(es.Unsupported, match="replicates"):
        es.estimate(CALL, Stacked(folds=5, sampler=es.make("sobol", replicates=4)))
    with pytest.raises(es.Unsupported, match="Observed"):
        es.estimate(es.Observed([0.0, 1.0], [1.0, 2.0], NORMAL), Stacked(sampler="sobol"))


def test_post_processing_does_not_depend_on_the_seed_or_on_sorted_data():
    z = np.sort(np.random.default_rng(6).standard_normal(20_000))
    sample = es.Observed(z, payoff(z), NORMAL)
    estimate = es.estimate(sample, Stacked(training=4000))
    assert estimate.method.fitter == PiecewiseLinear()
    assert estimate.value == es.estimate(sample, Stacked(training=4000)).value
    assert agrees(estimate, PRICE)
    assert improvement_ratio(estimate) > 13


@pytest.mark.parametrize("fitter", [None, es.Hermite(3), TruncatedPolynomial(2), Line()])
def test_importance_weights_are_likelihood_ratios(fitter):
    z = 0.5 + 1.3 * np.random.default_rng(7).standard_normal(20_000)
    weights = stats.norm.pdf(z) / stats.norm.pdf(z, 0.5, 1.3)
    estimate = es.estimate(es.Observed(z, payoff(z), NORMAL, weights=weights), Stacked(fitter))
    assert agrees(estimate, PRICE)
    assert estimate.details["plain_value"] == pytest.approx(np.mean(weights * payoff(z)))
    assert improvement_ratio(estimate) >= (1 if isinstance(fitter, Line) else 3)


@pytest.mark.parametrize("fitter", [None, es.Hermite(1), es.Hermite(3)])
def test_a_sample_aimed_at_a_rare_event_stays_unbiased(fitter):
    z = 5 + np.random.default_rng(8).standard_normal(5000)
    sample = es.Observed(z, np.maximum(z - 5, 0), NORMAL, weights=np.exp(12.5 - 5 * z))
    estimate = es.estimate(sample, Stacked(fitter))
    assert agrees(estimate, stats.norm.pdf(5) - 5 * stats.norm.sf(5))


@pytest.mark.parametrize(
    ("problem", "fitter"),
    [
        (es.Integral(lambda x: np.sin(1e5 * x[:, 0]), 2), es.Legendre(3)),
        (CALL, es.Hermite(0)),
        (CALL, es.Controls(lambda paths: np.full(len(paths), 3.0), 3.0)),
        (es.Option(MODEL, es.DigitalCall(100), 1.0), PiecewiseLinear()),
    ],
)
def test_a_useless_fit_gives_plain_monte_carlo(problem, fitter):
    estimate = es.estimate(problem, Stacked(fitter), n=5000, seed=9)
    plain = es.estimate(problem, "random", n=5000, seed=9)
    assert estimate.details["alpha"] == 0
    assert (estimate.value, estimate.error) == pytest.approx((plain.value, plain.error))


@pytest.mark.parametrize("fitter", [PiecewiseLinear(), TruncatedPolynomial(2), es.Hermite(2)])
@pytest.mark.parametrize("hits", [0, 1])
def test_folds_without_a_payoff_give_the_plain_mean_and_a_warning(fitter, hits):
    z = np.random.default_rng(10).standard_normal(500)
    y = hits * (z == z.max())
    with pytest.warns(es.AccuracyWarning):
        estimate = es.estimate(es.Observed(z, y, NORMAL), Stacked(fitter))
    assert estimate.value == pytest.approx(y.mean())
    assert np.isfinite(estimate.error) == bool(hits)


def test_an_exact_fit_has_an_error_of_rounding():
    cubic = es.Integral(lambda x: x[:, 0] ** 3 * x[:, 1], bounds=[(0, 2), (0, 1)])
    estimate = es.estimate(cubic, Stacked(), rtol=1e-10, seed=11)
    assert abs(estimate.value - 2) <= estimate.error < 1e-12
    assert estimate.details["surrogate"]([[1.5, 0.5]]) == pytest.approx([1.5**3 / 2])


def test_an_exact_fit_to_one_side_of_a_kink_warns():
    with pytest.warns(es.AccuracyWarning, match="one side"):
        es.estimate(es.Option(MODEL, es.Call(30), 1.0), Stacked(es.Monomials(1)), n=1000, seed=12)


def test_a_large_offset_costs_no_accuracy():
    estimate = es.estimate(es.Integral(lambda x: 1e9 + x[:, 0] ** 0.5, 1), "stacked", seed=13)
    assert agrees(estimate, 1e9 + 2 / 3)
    assert estimate.error < 1e-4


def test_squares_that_underflow_are_not_taken_for_an_exact_fit():
    tiny = es.Integral(lambda x: 1e-200 * np.exp(x[:, 0]), 1)
    assert agrees(quietly(tiny, Stacked(PiecewiseLinear()), n=3000, seed=1), 1e-200 * (np.e - 1))


@pytest.mark.parametrize("fitter", [PiecewiseLinear(), TruncatedPolynomial(), es.Hermite(3)])
def test_the_surrogate_follows_the_payoff_and_survives_pickle(fitter):
    estimate = pickle.loads(pickle.dumps(es.estimate(CALL, Stacked(fitter), n=10**4, seed=1)))
    z = np.array([-1.0, 0.7, 1.5])
    assert estimate.details["surrogate"](z) == pytest.approx(payoff(z), abs=2.5)


def test_leave_one_out():
    estimate = es.estimate(CALL, Stacked(es.Hermite(2), folds=1000), n=1000, seed=1)
    assert agrees(estimate, PRICE)
    assert improvement_ratio(estimate) > 6


def test_a_wrong_mean_is_caught_and_not_used():
    with pytest.warns(es.AccuracyWarning, match="contradicts"):
        estimate = es.estimate(CALL, Stacked(Line(shift=1.0)), n=10**4, seed=14)
    assert agrees(estimate, PRICE)


@pytest.mark.parametrize(
    ("fit", "mean", "word"),
    [
        (lambda *_: 1 / 0, lambda _: 0.0, "ZeroDivisionError"),
        (lambda *_: None, lambda _: 0.0, "fitter.fit"),
        (lambda *_: np.ravel, lambda _: np.nan, "fitter.mean"),
        (lambda *_: lambda x: np.ravel(x) * np.nan, lambda _: 0.0, "nan"),
    ],
)
def test_a_broken_fitter_is_reported(fit, mean, word):
    broken = type("Broken", (), {"fit": staticmethod(fit), "mean": staticmethod(mean)})()
    with pytest.raises(es.EvaluationError, match=word):
        es.estimate(CALL, Stacked(broken), n=100, seed=15)


def test_each_output_has_its_own_fit_and_alpha():
    option = es.Option(MODEL, [es.Call(100), es.Put(90), es.DigitalCall(100)], 1.0)
    estimate = es.estimate(option, Stacked(training=10**4), n=30_000, seed=16)
    assert agrees(estimate, es.exact(option))
    assert estimate.details["alpha"] == pytest.approx([1, 1, 0], abs=0.05)
    assert estimate.details["surrogate"](np.zeros(4)).shape == (4, 3)


def test_the_default_fitter_suits_the_problem():
    def chosen(problem, n=10**4):
        return quietly(problem, "stacked", n=n, seed=17).method.fitter

    assert chosen(CALL) == PiecewiseLinear()
    assert chosen(es.Option(MODEL, es.DigitalPut(100), 1.0)) == TruncatedPolynomial(0)
    half_line = es.Indicator(lambda x: x[:, 0] - 0.3)
    assert chosen(es.Expectation(half_line, NORMAL)) == TruncatedPolynomial(0)
    assert chosen(es.Integral(lambda x: np.exp(x.sum(axis=1)), 2), n=1000) == es.Legendre(4)
    assert chosen(es.Expectation(lambda x: np.cos(x[:, 0]), NORMAL)) == es.Hermite(4)
    assert chosen(es.Integral(lambda x: x.sum(axis=1), 500), n=100) == es.Legendre(0)


def test_piecewise_linear_maps_uniform_inputs_to_normal_ones():
    problem = es.Integral(lambda x: np.maximum(x.sum(axis=1) - 1, 0), 2)
    estimate = es.estimate(problem, Stacked(PiecewiseLinear()), n=20_000, seed=18)
    assert agrees(estimate, 1 / 6)
    assert improvement_ratio(estimate) > 3


def test_a_tolerance_is_met_with_one_evaluation_a_point_and_flat_memory():
    calls = []

    def f(x):
        calls.append(len(x))
        return payoff(x[:, 0])

    problem, method = es.Expectation(f, NORMAL), Stacked(PiecewiseLinear(), training=10**4)
    tracemalloc.start()
    estimate = es.estimate(problem, method, atol=1.5e-3, seed=19, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert estimate.converged
    assert agrees(estimate, PRICE)
    assert sum(calls) == estimate.calls == estimate.evaluations + 26 > 10**6  # 26 search the tails.
    assert peak < 4 * estimate.evaluations


def test_one_seed_gives_the_same_bits_on_any_workers():
    def run(**workers):
        estimate = es.estimate(asian(20), Stacked(folds=3, training=20_000), seed=0, **workers)
        return estimate.value, estimate.error

    with ThreadPoolExecutor(2) as pool:
        assert run(threads=1) == run(threads=3) == run(executor=pool)


def test_heston_on_a_fixed_grid_and_in_continuous_time():
    model = es.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7, rate=0.05)
    option = es.Option(model, es.Call(100), 1.0, steps=16)
    on_noise = es.estimate(option, Stacked(), n=20_000, seed=20)
    plain = es.estimate(option, "random", n=400_000, seed=21)
    assert abs(on_noise.value - plain.value) < 2 * np.hypot(on_noise.error, plain.error)
    assert improvement_ratio(on_noise) > 2
    on_prices = es.estimate(option, Stacked(es.Polynomials(3)), n=20_000, seed=20)
    assert "reduced" in on_prices.details["time_step_bias"]
    continuous = es.Option(model, es.Call(100), 1.0)
    assert agrees(es.estimate(continuous, Stacked(), atol=0.1, seed=22), es.exact(continuous))
