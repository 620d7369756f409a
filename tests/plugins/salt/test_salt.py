import itertools
import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from attrs import frozen
from scipy import special, stats

import estimand as es
from estimand.plugin import Basis, Convergence, Features, convergence_of
from estimand_salt import SALT, DampedHermite, DampedLaguerre, NaiveProjection

ARCSINE = stats.arcsine(-1, 2)
MODEL = es.BlackScholes(100, 0.2, rate=0.05)
CALL, CALL_PRICE = es.Option(MODEL, es.Call(100), 1.0), 10.450583572185565
EXP = es.Integral(lambda x: np.exp(x[:, 0]), 1)
HIGH_CONFIDENCE = 1 - 1e-5  # Such an interval misses once in 100,000 runs.


def bump(x):
    return np.prod((1 - x**2) ** 4, axis=1)


def never_evaluated(x):
    raise AssertionError("The problem was evaluated.")


def covers(estimate, truth):
    return np.all(np.abs(estimate.value - truth) <= estimate.at(HIGH_CONFIDENCE).error)


@pytest.fixture(scope="module")
def kink_runs():
    """|x - 0.3| on (0, 1): 200 runs of steps 0 to 5, its Legendre coefficients and mean square."""
    problem = es.Integral(lambda x: np.abs(x[:, 0] - 0.3), 1)
    runs = [list(SALT(iterations=5).steps(problem, seed=seed)) for seed in range(200)]
    t, w = np.polynomial.legendre.leggauss(8)
    x = np.append(0.15 * (t + 1), 0.3 + 0.35 * (t + 1))
    weighted = np.append(0.15 * w, 0.35 * w) * np.abs(x - 0.3)
    k = np.arange(6)[:, np.newaxis]
    truth = np.sqrt(2 * k + 1) * special.eval_legendre(k, 2 * x - 1) @ weighted
    return runs, truth, (0.3**3 + 0.7**3) / 3


def true_errors(runs, truth, mean_square):
    """Equation (2.5) for each run and step, and the truncation error of each step."""
    truncation = mean_square - np.cumsum(truth**2)
    noise = [[np.sum((s.coefficients - truth[: s.terms]) ** 2) for s in run] for run in runs]
    return truncation + noise, truncation


def test_a_polynomial_is_learnt_to_rounding_by_step_70():
    problem = es.Expectation(bump, [ARCSINE])
    nodes = np.cos(np.pi * (np.arange(200) + 0.5) / 200)[:, np.newaxis]  # Exact to degree 399.
    for growth in ("polynomial", "exponential"):
        *_, step = SALT(growth=growth, iterations=70).steps(problem, seed=1)
        assert step.index == 70
        assert np.mean((step.surrogate(nodes) - bump(nodes)) ** 2) < 1e-28
        assert step.squared_error < 1e-28
        assert covers(step.estimate, 35 / 128)


def test_coefficients_are_unbiased(kink_runs):
    # 21 means, each within 4.5 standard errors: a false alarm in under 1 run of 1,000.
    runs, truth, _ = kink_runs
    for steps in zip(*runs, strict=True):
        found = np.array([step.coefficients for step in steps])
        assert np.all(np.abs(found.mean(axis=0) - truth[: found.shape[1]]) < 4.5 * stats.sem(found))


def test_theorem_2_1_holds_on_average(kink_runs):
    # The step that comes nearest its bound is over five standard errors below it.
    errors, truncation = true_errors(*kink_runs)
    means = np.append(kink_runs[2], errors.mean(axis=0))
    ratios = [step.terms**2 / step.samples for step in kink_runs[0][0]]
    assert ratios == [0.5] * 6
    assert np.all(means[1:] <= truncation + ratios * means[:-1])


def test_each_step_estimates_its_own_error(kink_runs):
    # Leaving one of M points out adds 1 / (M - 1) of the coefficients' share. False alarms: 0.1%.
    errors, truncation = true_errors(*kink_runs)
    samples = np.array([step.samples for step in kink_runs[0][0]])
    reported = np.array([[step.squared_error for step in run] for run in kink_runs[0]])
    gaps = reported - errors - (errors - truncation) / (samples - 1)
    assert np.all(np.abs(gaps.mean(axis=0)) < 4.5 * stats.sem(gaps))


@pytest.mark.parametrize(
    ("dim", "growth", "step", "terms", "evaluations"),
    [
        (1, "polynomial", 10, 11, 264),
        (1, "polynomial", 50, 51, 5304),
        (1, "exponential", 30, 32, 1988),
        (1, "exponential", 50, 87, 6532),
        (2, "polynomial", 10, 121, 4048),
        (2, "polynomial", 20, 441, 26488),
    ],
)
def test_the_papers_settings_give_its_counts(dim, growth, step, terms, evaluations):
    basis = es.Chebyshev(100, index="tensor")
    method = SALT(basis, growth=growth, iterations=step, bound=2 ** (dim / 2))
    result = es.estimate(es.Expectation(bump, [ARCSINE] * dim), method, n=1000, seed=1)
    assert result.details["terms"] == terms
    assert result.details["training"] == evaluations
    assert result.evaluations == evaluations + 1000


def test_default_sizes_come_from_each_functions_own_bound():
    problem = es.Expectation(bump, [ARCSINE] * 3)
    steps = SALT(growth="polynomial", iterations=2).steps(problem, seed=1)
    # The constant has c^2 = 1, a function of one variable 2, and one of two variables 4.
    assert [(step.terms, step.samples) for step in steps] == [(1, 2), (4, 14), (10, 50)]


def test_the_users_sizes_are_followed_and_the_last_repeats():
    steps = SALT(growth=[2, 2, 5], iterations=4).steps(EXP, seed=1)
    assert [(s.terms, s.samples) for s in steps] == [(2, 8), (2, 8), (5, 50), (5, 50), (5, 50)]


@pytest.mark.parametrize(
    ("laws", "family"),
    [
        ([ARCSINE, stats.beta(0.5, 0.5, 3, 7)], es.Chebyshev),
        ([ARCSINE, stats.uniform()], es.Legendre),
        ([stats.beta(0.6, 0.6)], es.Legendre),
        ([stats.poisson(3)], es.Legendre),
        (stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 1]]), es.Legendre),
    ],
)
def test_the_default_basis_suits_the_law(laws, family):
    problem = es.Expectation(lambda x: x[:, 0], laws)
    result = es.estimate(problem, "salt", n=2000, seed=1)
    assert type(result.method.basis) is family
    assert covers(result, laws[0].mean() if isinstance(laws, list) else 0)
    assert es.estimate(problem, result.method, n=2000, seed=1).value == result.value


@pytest.mark.parametrize("algorithm", [1, 2])
@pytest.mark.parametrize("n", [100, 1001, 20_000])
def test_a_budget_is_spent_exactly(algorithm, n):
    points = []
    counted = es.Integral(lambda x: points.append(len(x)) or np.exp(x[:, 0]), 1)
    result = es.estimate(counted, SALT(algorithm=algorithm), n=n, seed=n)
    assert result.evaluations == result.calls == sum(points) == n
    assert result.details["training"] <= n // algorithm
    assert covers(result, math.e - 1)


@pytest.mark.parametrize("algorithm", [1, 2])
def test_a_tight_tolerance_is_met_cheaply(algorithm):
    problem = es.Integral(lambda x: np.exp(x.sum(axis=1)), bounds=[(0, 1), (1, 3)])
    result = es.estimate(problem, SALT(algorithm=algorithm), rtol=1e-7, seed=1)
    assert result.converged
    assert result.evaluations < 50_000
    assert covers(result, (math.e - 1) * (math.e**3 - math.e))
    assert result.details["surrogate"]([[0.5, 2.0]]) == pytest.approx(math.exp(2.5), rel=1e-4)


@pytest.mark.parametrize("algorithm", [1, 2])
def test_iterations_and_a_tolerance_grow_the_last_sample(algorithm):
    result = es.estimate(EXP, SALT(iterations=2, algorithm=algorithm), atol=1e-3, seed=1)
    assert result.converged
    assert len(result.details["steps"]) == 3
    assert covers(result, math.e - 1)


@pytest.mark.parametrize("algorithm", [1, 2])
def test_a_cap_is_kept(algorithm):
    with pytest.warns(es.AccuracyWarning, match="cap"):
        result = es.estimate(CALL, SALT(algorithm=algorithm), n=3000, atol=1e-9, seed=1)
    assert result.converged is False
    assert result.evaluations == 3000


def test_rtol_on_a_true_zero_ends_early():
    problem = es.Integral(lambda x: np.sign(x[:, 0] - 0.5), 1)
    with pytest.warns(es.AccuracyWarning, match="told from 0"):
        assert es.estimate(problem, SALT(), rtol=1e-4, seed=1).evaluations < 10**6


@pytest.mark.parametrize("algorithm", [1, 2])
def test_intervals_cover_when_the_residual_is_all_in_a_tail(algorithm):
    # At a true 95%, fewer than 133 of 150 happens in 0.05% of runs.
    method = SALT(es.Legendre(8), iterations=8, algorithm=algorithm)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", es.AccuracyWarning)
        results = [es.estimate(CALL, method, n=300, seed=seed) for seed in range(150)]
    misses = np.array([result.value - CALL_PRICE for result in results])
    errors = np.array([result.error for result in results])
    assert np.sum(np.abs(misses) <= errors) >= 133
    assert np.median(errors) < 4 * np.sqrt(np.mean(misses**2))


@pytest.mark.parametrize("basis", [None, es.Chebyshev(200), DampedHermite(20), DampedLaguerre(20)])
def test_options_are_priced_with_a_narrower_interval(basis):
    strikes = es.Option(MODEL, [es.Call(100), es.Put(100)], 1.0)
    result = es.estimate(strikes, SALT(basis), n=2**15, seed=1)
    assert covers(result, [CALL_PRICE, CALL_PRICE - 100 + 100 * math.exp(-0.05)])
    assert np.all(5 * result.error < es.estimate(strikes, "random", n=2**15, seed=1).error)
    assert result.details["coefficients"].shape == (result.details["terms"], 2)


def test_a_laws_own_polynomials_serve_if_the_law_is_bounded():
    method = SALT(es.Polynomials(3))
    result = es.estimate(es.Expectation(lambda x: x[:, 0] ** 3, [stats.beta(2, 3)]), method, seed=1)
    assert result.value == pytest.approx(4 / 35, abs=1e-12)
    with pytest.raises(es.Unsupported, match="bounded"):
        es.estimate(es.Expectation(never_evaluated, [stats.expon()]), method)


def test_a_path_dependent_option():
    asian = es.Option(MODEL, es.Call(100, on=es.Average()), 1.0, dates=50)
    result = es.estimate(asian, SALT(), n=2**14, seed=1)
    assert covers(result, 5.8574931)
    assert result.details["variance_reduction"] > 3


@pytest.mark.parametrize("sampler", ["sobol", "weighted"])
def test_the_final_sample_takes_any_sampler(sampler):
    result = es.estimate(EXP, SALT(sampler=sampler, iterations=3), n=4096, seed=1)
    assert covers(result, math.e - 1)
    assert 5 * result.error < es.estimate(EXP, "random", n=4096, seed=1).error


def test_the_rate_is_the_samplers_unless_the_steps_grow():
    assert SALT(iterations=3).convergence == Convergence(0.5)
    assert SALT().convergence == Convergence(0.5, 1.5)
    assert SALT(sampler="sobol").convergence == convergence_of(es.make("sobol"))


def test_steps_are_lazy_and_are_those_of_an_estimate():
    calls = []

    def counted(x):
        calls.append(len(x))
        return np.exp(x[:, 0] * x[:, 1])

    problem = es.Integral(counted, 2)
    *_, step = itertools.islice(SALT().steps(problem, seed=3), 8)
    assert sum(calls) == step.evaluations == step.estimate.calls
    for algorithm in (1, 2):
        result = es.estimate(problem, SALT(iterations=7, algorithm=algorithm), n=500, seed=3)
        np.testing.assert_array_equal(result.details["coefficients"], step.coefficients)
    assert step.estimate.value == pytest.approx(step.coefficients[0], rel=1e-14)


@pytest.mark.parametrize("method", [SALT(), SALT(algorithm=1), NaiveProjection(es.Legendre(40))])
def test_any_workers_give_the_same_bits(method):
    with ThreadPoolExecutor(2) as pool:
        results = [
            es.estimate(CALL, method, n=50_003, seed=0, **workers)
            for workers in ({"threads": 1}, {"threads": 3}, {"executor": pool})
        ]
    assert len({(r.value, r.error, r.details["coefficients"].tobytes()) for r in results}) == 1


@pytest.mark.parametrize("algorithm", [1, 2])
@pytest.mark.parametrize(
    "problem", [es.Integral(lambda x: 0.1 + 0 * x[:, 0], 1), es.Option(MODEL, es.Call(400), 1.0)]
)
def test_a_sample_without_variation_is_flagged(problem, algorithm):
    with pytest.warns(es.AccuracyWarning, match="no variation"):
        result = es.estimate(problem, SALT(algorithm=algorithm), n=4096, seed=1)
    assert result.error == math.inf
    assert result.converged is False


def test_an_exact_fit_reports_rounding_and_stops_learning():
    result = es.estimate(es.Integral(lambda x: 1e9 + x[:, 0], 1), SALT(), seed=1)
    assert abs(result.value - (1e9 + 0.5)) <= result.error < 1e-5
    assert result.details["training"] < 10_000


class Signs(Features):
    """1 and a square wave: bounded and orthonormal, but it says neither its bounds nor an order."""

    size, means, orthonormal = 2, np.array([1.0, 0.0]), True

    def matrix(self, arguments):
        return np.column_stack([np.ones(len(arguments)), np.sign(arguments[:, 0] - 0.5)])


@frozen
class Haar(Basis):
    def bind(self, problem):
        return Signs()


def test_a_users_basis_works_once_its_bound_is_given():
    problem = es.Integral(lambda x: 3.0 * (x[:, 0] > 0.5), 1)
    with pytest.raises(es.Unsupported, match="bound"):
        es.estimate(problem, SALT(Haar()))
    result = es.estimate(problem, SALT(Haar(), bound=1), n=2000, seed=1)
    np.testing.assert_allclose(result.details["coefficients"], [1.5, 1.5], atol=1e-13)


@pytest.mark.parametrize(
    ("dim", "method", "budget", "error", "message"),
    [
        (1, SALT(es.Hermite(4)), {}, es.Unsupported, r"Legendre\(4\).*DampedHermite\(4\)"),
        (1, SALT(es.Monomials(4)), {}, es.Unsupported, "not orthonormal"),
        (1, SALT(es.Legendre(4), bound=2), {}, es.InvalidInput, "reaches 3"),
        (1, SALT(es.Legendre(4), growth=[1, 9]), {}, es.InvalidInput, "basis has 5"),
        (1, SALT(), {"n": 10}, es.InvalidInput, "Raise it to 20"),
        (1, SALT(iterations=10_000), {}, es.InvalidInput, "Lower iterations"),
        (30, SALT(growth="polynomial", iterations=9), {}, es.InvalidInput, "Lower iterations"),
        (1, SALT(growth="polynomial", iterations=5000), {}, es.InvalidInput, "cannot finish"),
        (
            16,
            SALT(es.Chebyshev(1, index="tensor"), growth="polynomial", bound=2**8),
            {},
            es.InvalidInput,
            "cannot finish",
        ),
    ],
)
def test_what_cannot_work_is_refused_before_any_evaluation(dim, method, budget, error, message):
    with pytest.raises(error, match=message):
        es.estimate(es.Integral(never_evaluated, dim), method, **budget)


def test_a_sampler_without_an_error_bar_is_refused_before_the_steps():
    method = SALT(sampler=es.make("sobol", replicates=1))
    with pytest.raises(es.Unsupported, match="no error bar"):
        es.estimate(es.Integral(never_evaluated, 1), method, atol=1e-3)


def test_a_problem_without_noise_has_no_steps():
    with pytest.raises(es.Unsupported, match="no random input"):
        SALT().steps(es.Option(MODEL, es.Call(90), 0.0))


def test_recorded_points_are_refused():
    x = np.linspace(0.01, 0.99, 50)[:, np.newaxis]
    with pytest.raises(es.Unsupported, match="NaiveProjection"):
        es.estimate(es.Observed(x, x[:, 0], [stats.uniform()]), SALT())


@pytest.mark.parametrize(
    "settings",
    [
        {"growth": "geometric"},
        {"growth": [3, 2]},
        {"growth": [0, 2]},
        {"growth": [1.5]},
        {"growth": []},
        {"gamma": 0},
        {"gamma": math.nan},
        {"iterations": -1},
        {"algorithm": 3},
        {"bound": 0.5},
        {"basis": 4},
        {"sampler": "sobol", "algorithm": 1},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(es.InvalidInput, match=next(iter(settings))):
        SALT(**settings)


def test_settings_survive_pickle_and_repr():
    method = SALT(DampedLaguerre(5, damping=1), growth=np.array([1, 3]), iterations=9)
    names = {"SALT": SALT, "DampedLaguerre": DampedLaguerre, "Random": type(method.sampler)}
    assert pickle.loads(pickle.dumps(method)) == eval(repr(method), names) == method
    assert es.make("salt") == SALT()
