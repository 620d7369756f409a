"""SciPy's laws against SciPy's own values. Each interval is checked at 1 - 1e-6."""

import math
import pickle
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from scipy.stats._distr_params import distcont, distdiscrete

import estimand as es
from estimand.problems.distributions.scipy_laws import Standard, has_formula, quietly

# SciPy's own parameters, but for laws whose every density value would take a millisecond.
CHEAPER = {"ksone": (5,), "kstwo": (2,), "levy_stable": (2, 0), "studentized_range": (3, np.inf)}
FAMILIES = [
    (name, CHEAPER.get(name, shapes))
    for name, shapes in distcont + distdiscrete
    if isinstance(name, str)
]
SLOW_MOMENTS = ("kappa4", "recipinvgauss", "studentized_range", "vonmises", "vonmises_line")
STUDENT = stats.multivariate_t([0, 1], [[0.25, 0.125], [0.125, 1]], df=7.5)
SAMPLE = np.random.default_rng(0).gamma(2, size=5000)


def first(x):
    return x[:, 0]


def covers(estimate, truth):
    return np.all(np.abs(estimate.value - truth) <= estimate.at(1 - 1e-6).error)


def quantiles(law, probabilities):
    return es.Expectation(first, [law]).inputs(np.reshape(probabilities, (-1, 1)))[:, 0]


def moments_by_density(law):
    """The mean and the variance, where SciPy's own method takes seconds."""
    ends = law.ppf([1e-12, 1 - 1e-12])
    mean, square = integrate.fixed_quad(lambda x: law.pdf(x) * [x, x * x], *ends, n=200)[0]
    return mean, square - mean**2


def test_the_list_of_families_is_scipys_whole_list():
    kinds = stats.rv_continuous | stats.rv_discrete
    public = {name for name in stats.__all__ if isinstance(getattr(stats, name), kinds)}
    assert public - {name for name, _ in FAMILIES} <= {"trapz"}  # A former name of trapezoid.


@pytest.mark.parametrize(("name", "shapes"), FAMILIES, ids=[name for name, _ in FAMILIES])
def test_every_scipy_law_has_its_own_mean(name, shapes):
    family = getattr(stats, name)
    scale = {"scale": 1.7} if isinstance(family, stats.rv_continuous) else {}
    law = family(*shapes, loc=0.1, **scale)
    problem = es.Expectation(first, [law])
    with warnings.catch_warnings(action="ignore"):  # SciPy integrates some of these, and complains.
        mean, variance = moments_by_density(law) if name in SLOW_MOMENTS else law.stats()

    # The quantiles are those of its CDF, which is all that can be asked of a law with no mean.
    probabilities = np.array([0.0123, 0.4321, 0.9876])
    noise = special.ndtri(probabilities) if problem.noise.all_normal else probabilities
    x = problem.inputs(noise[:, np.newaxis])[:, 0]
    if scale:
        assert law.cdf(x) == pytest.approx(probabilities, abs=1e-7)
    else:
        assert np.array_equal(x, law.ppf(probabilities))
    if not np.isfinite(variance):
        return

    with warnings.catch_warnings(action="ignore", category=es.AccuracyWarning):
        sampled = es.estimate(problem, "random", n=512, seed=1, threads=1)
        fitted = es.estimate(problem, es.MCLS(es.Monomials(1)), n=64, seed=1, threads=1)
    assert abs(sampled.value - mean) < 6 * math.sqrt(variance / 512)  # Under 1e-3 for all together.
    assert abs(fitted.value - mean) < 1e-7 * math.sqrt(variance)  # The accuracy of SciPy's means.


class Gapped(stats.rv_continuous):
    """A user's law with a far, narrow mode."""

    def _pdf(self, x):
        return 0.9 * stats.norm.pdf(x) + 0.1 * stats.norm.pdf(x, 500, 0.1)

    def _cdf(self, x):
        return 0.9 * special.ndtr(x) + 0.1 * special.ndtr((x - 500) / 0.1)


class OnlyCdf(stats.rv_continuous):
    def _cdf(self, x):
        return special.expit(x - 1)


class ScalarDensity(stats.rv_continuous):
    def _pdf(self, x):
        return 0.75 if x < 1 else 0.25


class Smoothed(stats.rv_continuous):
    def _pdf(self, x):
        return stats.gaussian_kde([0.0, 1.0, 5.0])(x)


def histogram(bins):
    counts, edges = np.histogram(SAMPLE, bins)
    mean = counts @ (edges[1:] + edges[:-1]) / 2 / counts.sum()
    return stats.rv_histogram((counts, edges), density=False), mean


def uniforms_with_a_gap(weight):
    parts = [stats.Uniform(a=0, b=1), stats.Uniform(a=3, b=4)]
    return stats.Mixture(parts, weights=[weight, 1 - weight]), 3.5 - 3 * weight


AWKWARD = {
    "shifted": lambda: (stats.poisson(3, loc=0.1), 3.1),
    "listed": lambda: (stats.rv_discrete(values=([0.1, 0.7, 2.3], [0.2, 0.5, 0.3]))(loc=0.1), 1.16),
    "zipf": lambda: (stats.zipf(6.5, loc=0.3), 0.3 + special.zeta(5.5) / special.zeta(6.5)),
    "mixture": lambda: (
        stats.Mixture([stats.Normal(), stats.Normal(mu=8)], weights=[0.9, 0.1]),
        0.8,
    ),
    "gap": lambda: uniforms_with_a_gap(0.7),
    "gap at the median": lambda: uniforms_with_a_gap(0.5),
    "histogram": lambda: histogram(10),
    "histogram with empty bins": lambda: histogram(200),
    "truncated": lambda: (stats.truncate(stats.Normal(), 5), stats.norm.pdf(5) / stats.norm.sf(5)),
    "triangle": lambda: (stats.triang(0.3), 1.3 / 3),
    "short tail in SciPy": lambda: (stats.betaprime(5, 6), 1.0),
    "wrong tail in SciPy": lambda: (stats.invgauss(0.145), 0.145),
    "no quantiles in SciPy": lambda: (stats.norminvgauss(200, -150), -150 / math.sqrt(17500)),
    "far mode": lambda: (Gapped(), 50.0),
    "kernel density": lambda: (Smoothed(), 2.0),
    "only a CDF": lambda: (OnlyCdf(), 1.0),
    "scalar density": lambda: (ScalarDensity(a=0, b=2), 0.75),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_laws_have_their_moments_and_their_samples(kind):
    law, mean = AWKWARD[kind]()
    problem = es.Expectation(first, [law])
    with warnings.catch_warnings(action="ignore", category=es.AccuracyWarning):
        fitted = es.estimate(problem, es.MCLS(es.Polynomials(2)), n=2000, seed=1)
        assert covers(es.estimate(problem, "sobol", n=2**14, seed=1), mean)
    assert fitted.value == pytest.approx(mean, rel=1e-13)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="SciPy 1.16 added discrete classes.")
def test_discrete_classes_have_their_quantiles():
    u = np.random.default_rng(1).random(200)
    assert np.array_equal(quantiles(stats.Binomial(n=10, p=0.3), u), stats.binom.ppf(u, 10, 0.3))
    zipf = stats.make_distribution(stats.zipf)(a=3.0)
    assert np.array_equal(quantiles(zipf, u), stats.zipf.ppf(u, 3))


def test_shifted_atoms_are_recognised_in_a_sample():
    x = np.random.default_rng(1).poisson(3, 4000) + 0.1
    problem = es.Observed(x, x**2, [stats.poisson(3, loc=0.1)])
    assert np.array_equal(problem.inputs(problem.recorded(0, 4000).noise)[:, 0], x)
    with pytest.raises(es.InvalidInput, match="cannot give"):
        es.Observed(x + 0.1, x, [stats.poisson(3, loc=0.1)])


@pytest.mark.parametrize(
    ("law", "survival"),
    [
        *(
            (stats.zipf(a), lambda k, a=a: special.zeta(a, k + 1) / special.zeta(a))
            for a in (1.1, 2.2, 4.2)
        ),
        (stats.yulesimon(1.5), lambda k: k * special.beta(k, 2.5)),
    ],
)
def test_a_heavy_discrete_tail_has_its_quantiles_to_the_end(law, survival):
    u = 1 - np.geomspace(0.4, 1e-15, 500)
    k, rounding = quantiles(law, u), 1e-9 * (1 - u) + 2e-16
    assert np.all(survival(k) <= 1 - u + rounding)
    assert np.all((k == 1) | (survival(np.maximum(k - 1, 1)) >= 1 - u - rounding))


def test_a_slow_quantile_is_not_called_for_the_points(monkeypatch):
    problem = es.Expectation(lambda x: np.cos(x[:, 0]), [stats.norminvgauss(3, 1)])
    copy = pickle.loads(pickle.dumps(problem.laws))
    monkeypatch.delattr(stats.rv_continuous, "ppf")
    truth = np.exp(math.sqrt(8) - np.sqrt(9 - (1 + 1j) ** 2)).real  # Its characteristic function.
    assert covers(result := es.estimate(problem, rtol=1e-2, seed=1, threads=1), truth)
    assert es.estimate(es.Expectation(problem.f, copy), rtol=1e-2, seed=1).value == result.value
    assert covers(es.estimate(problem, es.TensorGauss(), rtol=1e-12), truth)


def test_a_table_keeps_its_relative_accuracy_far_in_both_tails():
    tails = np.geomspace(1e-30, 0.5, 200)
    law = es.Expectation(first, [stats.foldcauchy(0)]).marginals()[0]
    assert law.quantile(tails) == pytest.approx(np.tan(np.pi / 2 * tails), rel=1e-10, abs=0)
    assert law.quantile(tails, upper=True) == pytest.approx(
        1 / np.tan(np.pi / 2 * tails), rel=1e-10
    )
    law = es.Expectation(first, [stats.foldnorm(0)]).marginals()[0]
    assert law.quantile(tails, upper=True) == pytest.approx(-special.ndtri(tails / 2), rel=1e-10)
    assert law.to_noise(np.array([0.1, 3.0]), 0.5) == pytest.approx(stats.halfnorm.cdf([0.1, 3]))


@pytest.mark.parametrize(
    "law", [stats.t(4), stats.zipf(4.2), stats.skewcauchy(0.5), stats.foldcauchy(1)]
)
def test_infinite_moments_are_refused(law):
    with pytest.raises(es.Unsupported, match="moments"):
        es.estimate(es.Expectation(first, [law]), es.MCLS(es.Polynomials(2)))


def test_silencing_scipy_leaves_other_threads_their_warnings():
    inside, done = threading.Event(), threading.Event()

    def silenced():
        with quietly():
            warnings.warn("This one is dropped.", RuntimeWarning, stacklevel=1)
            inside.set()
            done.wait(60)

    filters, thread = list(warnings.filters), threading.Thread(target=silenced)
    thread.start()
    assert inside.wait(60)
    with pytest.raises(RuntimeWarning):
        warnings.warn("This one is an error, as in every test.", RuntimeWarning, stacklevel=1)
    done.set()
    thread.join()
    assert warnings.filters == filters


@pytest.mark.parametrize("method", [None, "random", "stacked", es.MCLS(es.Polynomials(2))])
def test_a_multivariate_t_has_its_probabilities(method):
    problem = es.Expectation(lambda x: (x < 1).all(axis=1), STUDENT)
    assert covers(es.estimate(problem, method, n=2**14, seed=1), 0.48715)


def test_a_multivariate_law_may_stand_among_others():
    laws = [stats.poisson(3), STUDENT, stats.multivariate_normal([5], [[2]]), stats.gamma(2)]
    problem = es.Expectation(lambda x: np.c_[x, x[:, 1] * x[:, 2]], laws)
    truth = [3, 0, 1, 5, 2, 0.125 * 7.5 / 5.5]
    assert covers(es.estimate(problem, "sobol", n=2**16, seed=1), truth)


def test_a_sample_of_a_multivariate_t_has_standard_noise():
    x = STUDENT.rvs(4000, random_state=1)
    problem = es.Observed(x, x[:, 0], STUDENT)
    noise = problem.recorded(0, 4000).noise
    assert problem.inputs(noise) == pytest.approx(x)
    assert min(stats.kstest(column, "norm").pvalue for column in noise.T) > 1e-5


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.dirichlet([1, 2]), "dirichlet.*multivariate_t"),
        (stats.multivariate_t, "loc, shape, df"),
        (stats.poisson(np.inf), "not valid"),
        (stats.poisson([1, 2]), "not valid"),
        (stats.zipf(0.5), "not valid"),
    ],
)
def test_other_laws_are_refused_with_the_way_on(law, message):
    with pytest.raises(es.InvalidInput, match=message):
        es.Expectation(first, law)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_labelled_laws_keep_their_order(kind):
    laws = [stats.gamma(2), stats.poisson(3)]
    expected = es.Expectation(first, laws)
    assert es.Expectation(first, kind({"z": laws[0], "a": laws[1]})) == expected
    with pytest.warns(es.InputWarning, match="order given"):
        assert es.Expectation(first, kind({1: laws[0], 0: laws[1]})) == expected


@pytest.mark.parametrize(
    "bounds",
    [
        pd.DataFrame([[0, 1], [2, 5]], index=["b", "a"]),
        pd.DataFrame({"Upper bound": [1, 5], "Lower bound": [0, 2]}),
        pd.DataFrame({"x": [0, 1], "y": [5, 2]}).agg(["min", "max"]),
        pd.DataFrame({"x": [0, 1], "y": [5, 2]}).agg(["max", "min"]),
    ],
)
def test_labelled_limits_are_read_by_name(bounds):
    assert es.Integral(first, bounds=bounds).bounds == ((0, 1), (2, 5))


@pytest.mark.parametrize(("name", "shapes"), [each for each in distcont if tuple(each) in FAMILIES])
def test_a_formula_called_directly_gives_scipys_own_quantiles(name, shapes):
    law = getattr(stats, name)(*shapes, loc=-2, scale=3)
    if has_formula(law, "ppf"):
        for p in np.array([[0.01, 0.4], [0.5, 0.9]]), np.array([0.0, 0.5]), np.array(0.3):
            assert np.array_equal(Standard.of(law).quantile(p, upper=False), law.ppf(p))
            assert np.array_equal(Standard.of(law).quantile(p, upper=True), law.isf(p))
