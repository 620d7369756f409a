import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Legendre as LegendreSeries
from scipy import integrate, special, stats

import estimand as es
from estimand.plugin import Block, Convergence, Sampler, Seed, Span, convergence_of
from estimand_weighted_sampling import Weighted


def never(x):
    raise AssertionError("evaluated")


def drawn(problem, basis, size, sampler="random", start=0):
    features = basis.bind(problem)
    draw = Weighted(sampler).bind(problem.noise, Seed((1,)), features)
    return features, *draw(Span(0, start, size))


class Fixed(Sampler):
    """Gives the uniforms that a test chooses."""

    def __init__(self, *columns):
        self.points = np.column_stack(np.broadcast_arrays(*columns))

    def bind(self, noise, seed, features=None):
        return lambda span: Block(self.points.copy())


def legendre_cdf(k, u):
    return ((2 * k + 1) * LegendreSeries.basis(k, domain=[0, 1]) ** 2).integ(lbnd=0)(u)


def chebyshev_cdf(k, u):
    return u + np.sin(2 * np.pi * k * u) / (2 * np.pi * k) if k else u


def hermite_cdf(k, z):
    def term(j):
        return special.eval_hermitenorm(j, z) * special.eval_hermitenorm(j - 1, z)

    steps = sum(term(j) / math.factorial(j) for j in range(1, k + 1))
    return stats.norm.cdf(z) - stats.norm.pdf(z) * steps


def laguerre_cdf(k, x):
    def density(t):
        return special.eval_laguerre(k, t) ** 2 * np.exp(-t)

    return integrate.quad_vec(lambda s: x * density(s * x), 0, 1, epsabs=1e-11)[0]


FAMILIES = {
    "legendre": (es.Legendre(12), stats.uniform(), legendre_cdf),
    "legendre, normal": (
        es.Legendre(5),
        stats.norm(),
        lambda k, z: legendre_cdf(k, special.ndtr(z)),
    ),
    "chebyshev": (es.Chebyshev(9), stats.uniform(), chebyshev_cdf),
    "hermite": (es.Hermite(20), stats.norm(), hermite_cdf),
    "hermite, uniform": (
        es.Hermite(4),
        stats.uniform(),
        lambda k, u: hermite_cdf(k, special.ndtri(u)),
    ),
    "laguerre": (es.Polynomials(3), stats.expon(), laguerre_cdf),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_factor_is_drawn_by_its_exact_inverse_cdf(family):
    basis, law, cdf = FAMILIES[family]
    problem = es.Expectation(never, [law, law])
    indices, levels = basis.bind(problem).terms.dense(), np.linspace(1e-4, 1 - 1e-4, 301)
    picks = np.random.default_rng(0).integers(len(indices), size=301)
    picks[::2] = len(indices) - 1
    uniforms = Fixed((picks + 0.5) / len(indices), levels, levels[::-1])
    x = problem.inputs(drawn(problem, basis, 301, uniforms)[1])
    for variable, wanted in enumerate([levels, levels[::-1]]):
        for k in np.unique(indices[picks, variable]):
            these = indices[picks, variable] == k
            np.testing.assert_allclose(cdf(k, x[these, variable]), wanted[these], atol=2e-8)


@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("family", ["legendre", "chebyshev", "hermite", "laguerre"])
def test_marginals_follow_their_exact_cdf(family, dim):
    basis, law, cdf = FAMILIES[family]
    problem = es.Expectation(never, [law] * dim)
    features, noise, _ = drawn(problem, basis, 10_000)
    shares = np.bincount(features.terms.dense()[:, -1]) / features.size
    test = stats.kstest(
        problem.inputs(noise)[:, -1], lambda x: sum(p * cdf(k, x) for k, p in enumerate(shares))
    )
    assert test.pvalue > 1e-4  # False alarms over the eight cases: under 1e-3.


@settings(derandomize=True, deadline=None, max_examples=15)
@given(
    dim=st.integers(1, 4),
    degree=st.integers(0, 5),
    index=st.sampled_from(["total", "tensor", "hyperbolic"]),
    family=st.sampled_from([es.Legendre, es.Chebyshev, es.Hermite]),
)
def test_rows_have_equal_norms_and_do_not_depend_on_the_block(dim, degree, index, family):
    problem = es.Expectation(
        never, [stats.norm(), stats.uniform(), stats.norm(), stats.expon()][:dim]
    )
    basis = family(degree, index=index)
    features, noise, weights = drawn(problem, basis, 200)
    np.testing.assert_allclose(weights * (features.matrix(noise) ** 2).sum(axis=1), features.size)
    assert np.array_equal(drawn(problem, basis, 50, start=150)[1], noise[150:])


def test_mixed_and_discrete_laws_give_an_orthonormal_design():
    laws = [stats.poisson(3), stats.bernoulli(0.3), stats.beta(2, 5), stats.norm(1, 2)]
    features, noise, weights = drawn(es.Expectation(never, laws), es.Polynomials(3), 100_000)
    matrix = features.matrix(noise)
    gram = matrix.T @ (weights[:, None] * matrix) / len(matrix)
    # The matrix Chernoff bound puts a false alarm under 1e-4.
    assert np.linalg.norm(gram - np.eye(features.size), 2) < 0.1


@pytest.mark.parametrize(
    ("law", "dim", "basis"),
    [
        (stats.uniform(), 1, es.Legendre(200)),
        (stats.norm(), 1, es.Hermite(40)),
        (stats.norm(), 2, es.Hermite(10)),
        (stats.expon(), 2, es.Polynomials(6)),
    ],
)
def test_weights_condition_the_system_where_plain_sampling_fails(law, dim, basis):
    problem = es.Expectation(never, [law] * dim)
    terms = basis.bind(problem).size
    size = round(10 * terms * math.log(terms))
    features, noise, weights = drawn(problem, basis, size)
    plain = es.make("random").bind(problem.noise, Seed((1,)))(Span(0, 0, size)).points
    # The matrix Chernoff bound puts a false alarm under 1e-3.
    assert np.linalg.cond(np.sqrt(weights)[:, None] * features.matrix(noise)) < 3
    assert np.linalg.cond(features.matrix(plain)) > 3


def test_the_error_bar_has_the_variance_of_the_weighted_residual():
    """For exp(8x) at degree 3 it is 8625, by quadrature, where Proposition 3.1 prints 6587."""
    problem = es.Integral(lambda x: np.exp(8 * x[:, 0]), 1)
    found = es.estimate(problem, es.MCLS(es.Legendre(3), "weighted"), n=10**5, seed=1)
    assert found.stderr**2 * 10**5 == pytest.approx(8625, rel=0.03)
    assert abs(found.value - math.expm1(8) / 8) < 2 * found.error  # False alarm: 1e-4.


@pytest.mark.parametrize("sampler", ["random", "sobol", "lattice", "halton"])
def test_an_option_is_priced_to_a_tolerance_on_any_uniforms(sampler):
    put = es.Option(es.BlackScholes([1] * 5, 0.2, rate=0.01), es.Put(1, on=es.Worst()), maturity=1)
    found = es.estimate(put, es.MCLS(es.Legendre(2), Weighted(sampler)), atol=1e-3, seed=1)
    assert found.converged
    assert abs(found.value - 0.2074698572) < 2.5 * found.error  # False alarm: under 1e-3 each.


def test_quasi_random_uniforms_narrow_the_interval():
    problem = es.Integral(lambda x: np.abs(x[:, 0] - 0.5), 1)
    plain, quasi = (
        es.estimate(problem, es.MCLS(es.Legendre(6), Weighted(inner)), n=2**14, seed=1)
        for inner in ("random", "sobol")
    )
    assert quasi.error < plain.error / 10
    assert abs(quasi.value - 0.25) < 2.5 * quasi.error


def test_threads_do_not_change_the_bits():
    problem, method = es.Integral(lambda x: x.max(axis=1), 3), es.MCLS(es.Legendre(3), "weighted")
    one, three = (es.estimate(problem, method, n=50_001, seed=0, threads=t) for t in (1, 3))
    assert (one.value, one.error) == (three.value, three.error)


@pytest.mark.parametrize(
    ("problem", "method", "words"),
    [
        (es.Integral(never, 2), es.MonteCarlo(Weighted()), "fits none"),
        (es.Integral(never, 2), es.MCLS(es.Legendre(2), Weighted(Weighted())), "fits none"),
        (es.Integral(never, 2), es.MCLS(es.Monomials(2), Weighted()), "orthonormal products"),
        (
            es.Option(es.BlackScholes(1, 0.2), never, maturity=1),
            es.MCLS(es.Polynomials(2), Weighted()),
            "Hermite",
        ),
        (es.Integral(never, 1), es.MCLS(es.Hermite(40), Weighted()), "tail"),
        (
            es.Integral(never, 2),
            es.MCLS(es.Legendre(600, index="hyperbolic"), Weighted()),
            "up to 512",
        ),
    ],
)
def test_what_cannot_be_sampled_is_refused_before_any_evaluation(problem, method, words):
    with pytest.raises(es.Unsupported, match=words):
        es.estimate(problem, method, seed=1)


def test_it_is_a_component():
    assert es.make("weighted") == Weighted() == pickle.loads(pickle.dumps(Weighted("random")))
    with pytest.raises(es.InvalidInput, match="sampler"):
        Weighted(3)


def test_it_has_the_rate_that_its_inner_sampler_declares():
    class Stratified(Fixed):
        convergence = Convergence(0.6, 0.9)

    assert convergence_of(Weighted(Stratified([0.5]))) == Convergence(0.6, 0.9)
