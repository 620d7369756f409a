import itertools
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import estimand as es
from estimand.plugin import Estimator, Noise, Problem, convergence_of
from estimand_smoothing_asgq import AdaptiveSparseGrid, Smolyak, Smoothed

GRID = AdaptiveSparseGrid()
NORMAL, UNIFORM = stats.norm(), stats.uniform()


def oscillatory(a, u):
    truth = np.exp(2j * np.pi * u[0]) * np.prod((np.exp(1j * a) - 1) / (1j * a))
    return lambda x: np.cos(2 * np.pi * u[0] + x @ a), truth.real


def product_peak(a, u):
    truth = np.prod(a * (np.arctan(a * (1 - u)) + np.arctan(a * u)))
    return lambda x: np.prod(1 / (a**-2 + (x - u) ** 2), axis=1), truth


def corner_peak(a, u):
    def laplace(t):
        return t ** len(a) * np.exp(-t) * np.prod(special.exprel(-a * t))

    truth = integrate.quad(laplace, 0, 150, epsabs=0, epsrel=1e-13)[0] / math.factorial(len(a))
    return lambda x: (1 + x @ a) ** -(len(a) + 1.0), truth


def gaussian(a, u):
    truth = np.prod(np.pi**0.5 / (2 * a) * (special.erf(a * (1 - u)) + special.erf(a * u)))
    return lambda x: np.exp(-((x - u) ** 2) @ a**2), truth


def continuous(a, u):
    truth = np.prod((2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a)
    return lambda x: np.exp(-np.abs(x - u) @ a), truth


def discontinuous(a, u):
    top = np.where(np.arange(len(a)) < 2, u, 1)
    return lambda x: np.exp(x @ a) * (x <= top).all(axis=1), np.prod(np.expm1(a * top) / a)


# Genz's families, each with the sum of its coefficients in ten dimensions.
GENZ = {oscillatory: 9, product_peak: 7.25, corner_peak: 1.85, gaussian: 7.03, continuous: 20.4,
        discontinuous: 4.3}  # fmt: skip


@pytest.mark.parametrize("family", GENZ)
def test_the_error_covers_the_genz_families_or_warns(family):
    random, converged = np.random.default_rng(6), 0
    for dim, rtol in itertools.product([1, 2, 4, 8], [1e-2, 1e-4, 1e-6]):
        a, u = random.uniform(0.05, 1, dim), random.random(dim)
        f, truth = family(a * GENZ[family] * math.sqrt(dim / 10) / a.sum(), u)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = es.estimate(es.Integral(f, dim), GRID, rtol=rtol, n=8000)
        assert abs(result.value - truth) <= result.error + 1e-13 * abs(truth)
        assert result.converged == (not caught)
        converged += result.converged
    assert converged >= 8 or family in (continuous, discontinuous)


def test_first_differences_that_vanish_do_not_stop_the_grid():
    # Along the variance's end point this integrand is 1/2 plus an odd function. A grid that
    # refines by its differences alone stops at 0.544.
    model = es.Heston(100, 0.04, 1, 0.0025, 0.1, -0.9, scheme="ou", coordinates="price")
    option = es.Option(model, es.DigitalCall(100), 1, steps=4)
    result = es.estimate(option, es.Richardson(Smoothed(GRID, direction=(0, 1))), rtol=1e-2)
    assert min(map(abs, result.details["first_differences"].values())) < 1e-12
    assert abs(result.value - 0.51427) <= result.error


@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda x: 1 + x[:, 0] ** 2 * x[:, 1] ** 2, 2),
        (lambda x: x[:, 0] ** 2 + 1e-4 * np.prod(x**2, axis=1), 1.0001),
        (lambda x: np.cos(x[:, 0]) + (x[:, 1] * (x[:, 1] ** 2 - 3)) ** 2, math.exp(-0.5) + 6),
    ],
)
def test_terms_that_vanish_on_the_first_points_are_found(f, truth):
    result = es.estimate(es.Expectation(f, [NORMAL] * 3), GRID, atol=1e-6)
    assert abs(result.value - truth) <= result.error <= 1e-6


@pytest.mark.parametrize("method", [GRID, Smolyak()])
def test_no_point_is_evaluated_twice(method):
    batches = []

    def f(x):
        batches.append(x)
        return np.abs(x[:, 0] - 0.3) + np.cos(x[:, 1] * x[:, 2])

    result = es.estimate(es.Expectation(f, [UNIFORM, NORMAL, UNIFORM]), method, n=3000, threads=1)
    points = np.concatenate(batches)
    assert len(np.unique(points, axis=0)) == len(points) == result.evaluations
    assert result.details["points"] <= 3000
    assert len(batches) < 50


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.tuples(st.booleans(), st.integers(0, 4)), min_size=1, max_size=3))
def test_smolyak_is_exact_up_to_its_degree(coordinates):
    normal, powers = np.array(coordinates).T
    laws = [NORMAL if each else UNIFORM for each in normal]
    truth = math.prod(law.moment(power) for law, power in zip(laws, powers, strict=True)) + 1
    problem = es.Expectation(
        lambda x: np.prod(x**powers, axis=1) + x[:, 0] - laws[0].mean() + 1, laws
    )
    result = es.estimate(problem, Smolyak(max(powers.sum() // 2, 1)))
    assert result.value == pytest.approx(truth, abs=1e-12)


@pytest.mark.parametrize(
    ("problem", "truth", "atol"),
    [
        (es.Integral(lambda x: np.sin(x.sum(axis=1)), 10), -0.6299352590547, 1e-4),
        (es.Expectation(lambda x: np.pi**3 * np.cos(np.linalg.norm(x, axis=1) / 2**0.5),
                        [NORMAL] * 6), -2.327303729298, 1e-4),
        (es.Integral(lambda x: np.exp(-(x[:, 0] ** 2)), bounds=[(np.inf, 0)]), -(np.pi**0.5) / 2,
         1e-10),
        (es.Expectation(lambda x: np.exp(3 * x[:, 0]), [NORMAL]), math.exp(4.5), 1e-9),
    ],
)  # fmt: skip
@pytest.mark.parametrize("method", [GRID, Smolyak()])
def test_known_integrals(problem, truth, atol, method):
    result = es.estimate(problem, method, atol=atol)
    assert abs(result.value - truth) <= result.error + 1e-12
    assert result.converged
    assert result.stderr is None


def test_hundreds_of_dimensions():
    c = np.arange(1, 301) ** -2.0
    result = es.estimate(es.Expectation(lambda x: np.exp(x @ c), [NORMAL] * 300), GRID, atol=1e-4)
    assert abs(result.value - math.exp(c @ c / 2)) <= result.error
    assert result.evaluations < 20_000


def test_every_output_meets_its_own_tolerance():
    def f(x):
        return np.column_stack([1e6 * np.exp(x[:, 0]), 1e-6 * np.cos(5 * x[:, 1])])

    result = es.estimate(es.Integral(f, 2), GRID, rtol=1e-9)
    np.testing.assert_allclose(result.value, [1e6 * (math.e - 1), 2e-7 * math.sin(5)], rtol=1e-9)


def test_details_hold_the_indices_and_their_differences():
    a, b = 0.8, 0.3
    problem = es.Expectation(lambda x: np.exp(a * x[:, 0] + b * x[:, 1]), [NORMAL] * 2)
    result = es.estimate(problem, GRID, atol=1e-8)
    details = result.details
    first = [(math.cosh(c * 3**0.5) - 1) / 3 for c in (a, b)]
    assert [details["first_differences"][k, 1] for k in (0, 1)] == pytest.approx(first)
    assert details["mixed_differences"] == {(0, 1): pytest.approx(math.prod(first))}
    assert details["differences"].sum() == pytest.approx(result.value)
    indices = set(map(tuple, details["indices"].toarray().tolist()))
    assert all({(max(i - 1, 0), j), (i, max(j - 1, 0))} <= indices for i, j in indices)
    assert max(i for i, _ in indices) > max(j for _, j in indices)


def test_an_unsmoothed_kink_does_not_claim_convergence():
    model = es.BlackScholes([100] * 4, 0.4, corr=0.3)
    option = es.Option(model, es.Call(100, es.Basket([0.25] * 4)), 1)
    with pytest.warns(es.AccuracyWarning):
        result = es.estimate(option, GRID, rtol=1e-3, n=3000)
    assert not result.converged
    assert abs(result.value - 11.0460325) <= result.error


def test_a_singularity_exhausts_the_levels_and_says_so():
    with pytest.warns(es.AccuracyWarning, match="finest rule"):
        result = es.estimate(es.Integral(lambda x: x[:, 0] ** 0.25, 1), GRID, atol=1e-12)
    assert abs(result.value - 0.8) <= result.error < 1e-4
    assert es.Diagnostic.NOT_SMOOTH in result.diagnostics
    assert "raise n" not in " ".join(result.warnings).lower()


def test_a_tolerance_below_rounding_says_so():
    with pytest.warns(es.AccuracyWarning, match="rounding"):
        result = es.estimate(es.Integral(lambda x: np.exp(x.sum(axis=1)), 2), GRID, atol=1e-18)
    assert result.evaluations < 2000
    assert result.diagnostics == {es.Diagnostic.BELOW_ROUNDING, es.Diagnostic.TOLERANCE_MISSED}
    assert "raise n" not in " ".join(result.warnings).lower()


@pytest.mark.parametrize("method", [GRID, Smolyak(2)])
def test_a_variance_that_would_overflow_is_no_obstacle(method):
    result = es.estimate(es.Integral(lambda x: 1e200 * x[:, 0] ** 2, 2), method, n=500)
    assert abs(result.value - 1e200 / 3) <= result.error < 1e187


@pytest.mark.parametrize("method", [GRID, Smolyak(2)])
def test_no_variation_is_flagged(method):
    with pytest.warns(es.AccuracyWarning, match="no variation"):
        result = es.estimate(es.Integral(lambda x: np.full(len(x), 3.0), 2), method, n=500)
    assert (result.value, result.error, result.converged) == (3, math.inf, False)


def test_a_large_offset_costs_no_more_than_rounding():
    result = es.estimate(es.Integral(lambda x: 1e9 + x[:, 0] * x[:, 1], 2), GRID, atol=1e-4)
    assert abs(result.value - (1e9 + 0.25)) <= result.error


def test_the_same_bits_for_any_seed_and_workers():
    problem = es.Integral(lambda x: np.exp(np.sin(x @ np.arange(40) / 400)), 40)
    with ThreadPoolExecutor(2) as pool:
        runs = [{"threads": 1, "seed": 1}, {"threads": 3, "seed": 2}, {"executor": pool}]
        results = [es.estimate(problem, GRID, n=12_000, **each) for each in runs]
    assert len({(result.value, result.error) for result in results}) == 1


def test_smolyak_counts_before_it_builds():
    def never(_):
        raise AssertionError("evaluated")

    with pytest.raises(es.InvalidInput, match=r"level=8 in 39 dimensions makes [\d,]{12,} points"):
        es.estimate(es.Integral(never, 39), Smolyak(8))
    problem = es.Integral(lambda x: np.exp(x.mean(axis=1)), 39)
    for level, points in [(1, 79), (2, 79 + 4 * 39 + 4 * math.comb(39, 2))]:
        result = es.estimate(problem, Smolyak(level))
        assert result.details["points"] == points
        assert abs(result.value - (39 * math.expm1(1 / 39)) ** 39) <= result.error
    assert es.estimate(problem, Smolyak(2), n=1000).method == es.Cubature(Smolyak(1))


@pytest.mark.parametrize("method", [GRID, Smolyak()])
def test_sizes_past_the_limits_are_refused(method):
    with pytest.raises(es.InvalidInput, match="Raise n"):
        es.estimate(es.Integral(np.sum, 50), method, n=100)
    with pytest.raises(es.Unsupported, match="dimensions"):
        es.estimate(es.Integral(np.sum, 10**5), method)
    with pytest.raises(es.Unsupported, match="own points"):
        es.estimate(es.Observed([[0.1], [0.5], [0.7]], [1, 2, 3], [UNIFORM]), method)
    with pytest.raises(es.InvalidInput, match="level"):
        Smolyak(0)


def test_a_grid_that_sees_one_value_only_does_not_claim_an_error_of_zero():
    certain = es.Option(es.BlackScholes(100, 0.2, rate=0.05), es.DigitalCall(55), 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", es.AccuracyWarning)
        result = es.estimate(certain, GRID, n=2**15, rtol=2e-2)
    assert result.warnings or abs(result.value - es.exact(certain)) <= result.error


class Counted(Problem):
    """A user's own problem, which reports no calls itself."""

    noise = Noise.uniforms(3)

    def __init__(self):
        self.batches = []

    def evaluate(self, noise):
        self.batches.append(len(noise))
        return np.exp(noise.sum(axis=1))


@attrs.frozen
class AfterAPilot(Estimator):
    """Leaves its pilot out of `evaluations`, so that only the rule's reports can count it."""

    rule: object

    def estimate(self, problem, run):
        run.child(budget=es.Budget(200)).estimate(problem, es.Cubature(self.rule))
        return run.estimate(problem, es.Cubature(self.rule))


@pytest.mark.parametrize("rule", [GRID, Smolyak()])
def test_calls_are_the_points_at_which_the_problem_ran(rule):
    problem = Counted()
    result = es.estimate(problem, AfterAPilot(rule), atol=1e-8, threads=2)
    assert result.calls == sum(problem.batches) > result.evaluations


@pytest.mark.parametrize("rule", [GRID, Smolyak()])
def test_the_declared_rate_is_reached_on_a_smooth_function(rule):
    few, many = (es.estimate(Counted(), rule, n=n) for n in (100, 1000))
    gain = (many.details["points"] / few.details["points"]) ** convergence_of(rule).rate
    assert few.error / many.error > gain


HIDDEN = {
    "far jump": (
        es.Expectation(lambda x: np.exp(0.3 * x[:, 0]) + 1e3 * (x[:, 2] > 4.5), [NORMAL] * 3),
        math.exp(0.045) + 1e3 * special.ndtr(-4.5),
    ),
    "thin edge": (es.Integral(lambda x: 1 + x[:, 0] + 10 * (x[:, 4] < 1e-4), 5), 1.501),
    "bump": (
        es.Integral(lambda x: x[:, 0] + np.exp(-((x - [0.31, 0.63]) ** 2).sum(1) / 8e-4), 2),
        0.5 + 8e-4 * math.pi,
    ),
    "singular end": (es.Integral(lambda x: x[:, 0] ** -0.9, 1), 10),
}


@pytest.mark.parametrize("name", HIDDEN)
@pytest.mark.parametrize("method", [GRID, Smolyak(), es.TensorGauss()])
@pytest.mark.parametrize("rtol", [0.2, 1e-4])
def test_no_rule_converges_on_what_its_nodes_miss(name, method, rtol):
    problem, truth = HIDDEN[name]
    with warnings.catch_warnings(action="ignore", category=es.AccuracyWarning):
        result = es.estimate(problem, method, rtol=rtol, n=500)
    assert result.warnings or abs(result.value - truth) <= 2 * result.error


@pytest.mark.parametrize("method", [GRID, Smolyak(), es.TensorGauss(), None])
@pytest.mark.parametrize("scale", [2.0**-830, 2.0**830])
def test_the_scale_of_a_function_changes_nothing_else(method, scale):
    plain, scaled = (
        es.estimate(es.Integral(lambda x, c=c: c * np.exp(x.sum(1)), 3), method, rtol=1e-8, seed=1)
        for c in (1.0, scale)
    )
    assert (scaled.method, scaled.evaluations) == (plain.method, plain.evaluations)
    assert (scaled.value / scale, scaled.error / scale) == pytest.approx((plain.value, plain.error))


def test_a_peak_far_above_the_first_values_does_not_overflow():
    peak = es.Integral(lambda x: np.exp(-(((x[:, 0] - 0.93) / 0.012) ** 2) - 30 * x[:, 1]), 2)
    result = es.estimate(peak, GRID, rtol=1e-6)
    assert abs(result.value - 0.012 * math.pi**0.5 / 30) <= result.error


@pytest.mark.parametrize("law", [stats.expon(), stats.lognorm(0.5)], ids=["expon", "lognorm"])
@pytest.mark.parametrize("chance", [1e-6, 1e-5, 4e-5])
def test_a_cap_past_the_outermost_node_is_in_the_error(law, chance):
    cap = law.isf(chance)
    truth = law.mean() - integrate.quad(law.sf, cap, np.inf, epsabs=1e-14)[0]
    result = es.estimate(es.Expectation(lambda x: np.minimum(x, cap), [law]), GRID, rtol=1e-3)
    assert abs(result.value - truth) <= 1.5 * result.error
