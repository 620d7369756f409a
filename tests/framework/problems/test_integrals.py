"""Four standard errors, or two error bars, are exceeded about 1e-4 of the time."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import estimand as es

INF = math.inf


def agrees(result, truth):
    return np.all(np.abs(result.value - np.asarray(truth)) < 4 * result.stderr)


@pytest.mark.parametrize(
    ("f", "bounds", "truth"),
    [
        (lambda x: x, [(1, 0)], -0.5),
        (lambda x: np.exp(-(x**2)), [(INF, 0)], -0.8862269255),
        (lambda x: np.exp(-(x**2)), [(-INF, INF)], math.pi**0.5),
        (lambda x: np.exp(-(x**2)), [(INF, -INF)], -(math.pi**0.5)),
        (np.exp, [(-INF, 1)], math.e),
        (np.exp, [(1, -INF)], -math.e),
        (lambda x: x[:, 0] * np.exp(-x[:, 1]) * x[:, 2] ** 2, [(0, 2), (0, INF), (-3, 0)], 18),
    ],
)
def test_bounds_may_differ_be_reversed_or_be_infinite(f, bounds, truth):
    problem = es.Integral(f, bounds=bounds)
    assert es.estimate(problem, es.TensorGauss(), atol=1e-7).value == pytest.approx(truth, abs=1e-7)
    assert agrees(es.estimate(problem, "random", seed=1), truth)


def normal_density(mean, deviation):
    return lambda x: stats.norm.pdf(x, mean, deviation).prod(axis=1)


LINE = [(-INF, INF)]
OUT_OF_THE_WAY = {
    "far": (normal_density([-18, 30], [0.2, 0.5]), LINE * 2, 1),
    "correlated": (stats.multivariate_normal([50, -20], [[1, 0.9], [0.9, 1]]).pdf, LINE * 2, 1),
    "wide": (normal_density(0, 1e3), LINE * 2, 1),
    "narrow": (normal_density(0, 1e-6), LINE, 1),
    "within a half-line": (normal_density(116, 3.81), [(0, INF)], 1),
    "far from the limit": (normal_density(0, 1), [(1e3, -INF)], -1),
    "Planck": (lambda x: (x / 6e12) ** 3 / np.expm1(x / 6e12), [(0, INF)], 6e12 * np.pi**4 / 15),
    "power": (lambda x: x**-2, [(1e6, INF)], 1e-6),
}


@pytest.mark.parametrize("method", [None, "random", "asgq"])
@pytest.mark.parametrize("kind", OUT_OF_THE_WAY)
def test_mass_is_found_at_any_place_and_scale_of_an_infinite_range(kind, method):
    f, bounds, truth = OUT_OF_THE_WAY[kind]
    result = es.estimate(es.Integral(f, bounds=bounds), method, atol=0.01 * abs(truth), seed=1)
    assert abs(result.value - truth) <= 2 * result.error


def test_the_search_for_mass_survives_overflow_point_by_point():
    problem = es.Integral(lambda x: 1 / math.cosh(x[0] - 90) ** 2, bounds=LINE, vectorized=False)
    assert problem.arranged(ordered=False).inputs(np.array([[0.5]])) == pytest.approx(90, abs=0.5)


def test_a_centred_map_is_inverted():
    problem = es.Integral(normal_density(116, 3.81), bounds=[(0, INF)]).arranged(ordered=False)
    noise = np.array([[1e-9], [0.3], [0.99]])
    assert problem.locate(problem.inputs(noise))[0] == pytest.approx(noise)


def test_one_of_two_far_peaks_is_not_taken_for_the_whole():
    one, other = normal_density([-18, 30], 0.3), normal_density([18, -30], 0.3)
    both = es.Integral(lambda x: one(x) + other(x), bounds=LINE * 2)
    with pytest.warns(es.AccuracyWarning):
        es.estimate(both, "sobol", rtol=0.01, n=2**14, seed=1)
    result = es.estimate(both, rtol=0.01, n=2**14, seed=1)
    assert abs(result.value - 2) <= 2 * result.error


def test_an_empty_range_gives_exactly_zero():
    result = es.estimate(es.Integral(np.exp, bounds=[(2, 2)]))
    assert (result.value, result.error) == (0, 0)


def test_each_input_gets_its_own_law():
    listed = stats.rv_discrete(values=([1.5, 4.0], [0.25, 0.75]))
    laws = [
        stats.poisson(3), stats.norm(1, 2), stats.gamma(2), stats.uniform(2, 3), stats.norm, listed,
        stats.Normal(mu=2.0, sigma=1.0),
    ]  # fmt: skip
    result = es.estimate(es.Expectation(lambda x: x**2, laws), "random", n=20_000, seed=1)
    assert agrees(result, [12, 5, 6, 13, 1, 12.5625, 5])


@pytest.mark.parametrize("cov", [[[2, 0.6], [0.6, 1]], [[1, 1], [1, 1]]])
def test_a_multivariate_normal_may_be_singular(cov):
    law = stats.multivariate_normal([1, 2], cov, allow_singular=True)
    result = es.estimate(es.Expectation(lambda x: x[:, 0] * x[:, 1], law), es.TensorGauss(4))
    assert result.value == pytest.approx(2 + cov[0][1])


def test_equal_laws_make_equal_problems():
    first, second, third = (es.Expectation(np.sin, [stats.gamma(a)]) for a in (2, 2, 3))
    assert first == second != third
    assert "stats.gamma(2)" in repr(first)


def test_a_scalar_function_gives_the_same_value():
    scalar = es.Integral(lambda x: math.sin(x[0] + x[1]), 2, vectorized=False)
    batched = es.Integral(lambda x: np.sin(x.sum(1)), 2)
    first, second = (es.estimate(p, "random", n=500, seed=1).value for p in (scalar, batched))
    assert first == pytest.approx(second, rel=1e-14)


def test_a_function_may_overwrite_its_argument():
    def f(x):
        x *= 2
        return np.exp(x[:, 0])

    assert agrees(
        es.estimate(es.Integral(f, 1), es.MCLS(es.Legendre(3)), seed=1), math.expm1(2) / 2
    )


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: np.sqrt(x[:, 0] - 0.25), r"nan at \[0\.[0-2]"),
        (lambda x: np.ma.sqrt(x[:, 0] - 0.25), r"nan at \[0\.[0-2]"),
        (lambda x: x[:, 0] / 0, "inf at"),
        (lambda x: x.sum(), r"shape \(\)"),
        (lambda x: x[0], "axis 1"),
        (lambda x: x[:, 0] * 1j, "real numbers"),
        (lambda x: None, "real numbers"),
        (lambda x: x[:, 5], "raised IndexError"),
    ],
)
@pytest.mark.parametrize("method", ["random", es.TensorGauss(9), es.MCLS(es.Legendre(1))])
def test_a_faulty_function_is_reported_with_its_point(f, message, method):
    with pytest.raises(es.EvaluationError, match=message):
        es.estimate(es.Integral(f, 2), method, seed=1)


def test_observed_points_are_averaged_and_fitted():
    x = pd.DataFrame(np.random.default_rng(1).normal(size=(5000, 2)))
    y = np.exp(x[0] / 2) + x[1]
    problem = es.Observed(x, y, [stats.norm()] * 2)
    plain, fitted = es.estimate(problem, "random"), es.estimate(problem, es.MCLS(es.Polynomials(3)))
    assert (plain.value, plain.evaluations) == (pytest.approx(y.mean()), 5000)
    assert plain.stderr == pytest.approx(y.sem())
    assert agrees(fitted, math.exp(1 / 8))
    assert fitted.stderr < plain.stderr / 20
    for method in (es.TensorGauss(3), es.MonteCarlo(antithetic=True)):
        with pytest.raises(es.Unsupported):
            es.estimate(problem, method)


def test_observed_weights_are_likelihood_ratios():
    x = np.random.default_rng(1).normal(5, 1, 4000)
    problem = es.Observed(x, x > 5, [stats.norm()], weights=np.exp(12.5 - 5 * x))
    result = es.estimate(problem, "random")
    assert agrees(result, 2.8665157e-7)
    assert result.error < 3e-8


def test_observed_atoms_keep_the_basis_orthonormal():
    x = np.random.default_rng(1).poisson(1.0, 4000)
    assert agrees(es.estimate(es.Observed(x, x**2, [stats.poisson(1)]), es.MCLS(es.Legendre(3))), 2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: es.Integral(np.sin), "dim"),
        (lambda: es.Integral(np.sin, 0), "dim"),
        (lambda: es.Integral(np.sin, 10**9), "dim"),
        (lambda: es.Integral(3, 1), "f must"),
        (lambda: es.Integral(np.sin, bounds=[(0, math.nan)]), "bounds"),
        (lambda: es.Integral(np.sin, 2, bounds=[(0, 1)]), "bounds has 1"),
        (lambda: es.Expectation(np.sin, []), "laws"),
        (lambda: es.Expectation(np.sin, [stats.norm(), 3]), r"laws\[1\]"),
        (lambda: es.Expectation(np.sin, [stats.norm(0, -1)]), r"laws\[0\]"),
        (lambda: es.Expectation(np.sin, [stats.norm(math.nan)]), r"laws\[0\]"),
        (lambda: es.Expectation(np.sin, [stats.gamma]), "needs its parameters"),
        (lambda: es.Observed([1, 2], [1], [stats.norm()]), "y must"),
        (lambda: es.Observed([1, 2], [1, math.nan], [stats.norm()]), r"y\[1\]"),
        (lambda: es.Observed([1, 2], [1, 2], [stats.uniform()]), "cannot give"),
        (lambda: es.Observed([1, 2], [1, 2], [stats.norm()], weights=[1, -1]), "weights"),
        (lambda: es.Observed(range(50), range(50), [stats.norm()], weights=[0.02] * 50), "weights"),
    ],
)
def test_bad_problems_are_refused_by_name(build, message):
    with pytest.raises(es.InvalidInput, match=message):
        build()


@pytest.mark.parametrize(
    "law",
    [stats.poisson(3), stats.binom(1000, 0.4, loc=-7), stats.geom(0.01), stats.randint(0, 10**6)],
)
def test_discrete_inputs_are_scipys_quantiles(law):
    u = np.append(np.random.default_rng(0).random(500), [1e-14, 1 - 1e-14])[:, np.newaxis]
    assert np.array_equal(es.Expectation(np.sum, [law]).inputs(u), law.ppf(u))


def test_a_law_with_only_a_quantile_function_serves_a_gauss_rule():
    class Square:
        def ppf(self, probabilities):
            return probabilities**2

    result = es.estimate(es.Expectation(lambda x: x[:, 0], [Square()]), es.TensorGauss(4))
    assert result.value == pytest.approx(1 / 3, abs=1e-14)
