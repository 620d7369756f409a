import itertools
import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import estimand as es
from estimand.plugin import IndexSet

MIXED = es.Expectation(np.sum, [stats.norm(3, 2), stats.gamma(2)])
RULES = {
    "total": lambda k, degree: sum(k) <= degree,
    "tensor": lambda k, degree: max(k) <= degree,
    "hyperbolic": lambda k, degree: math.prod(j + 1 for j in k) <= degree + 1,
}


@given(st.integers(1, 4), st.integers(0, 5), st.sampled_from(list(RULES)))
def test_index_sets_match_their_definitions_and_are_nested(dim, degree, index):
    listed = [tuple(k) for k in IndexSet.build(dim, degree, index).dense().tolist()]
    every = itertools.product(range(degree + 1), repeat=dim)
    assert sorted(listed) == [k for k in every if RULES[index](k, degree)]
    place = {k: position for position, k in enumerate(listed)}
    for k, j in itertools.product(listed, range(dim)):
        assert k[j] == 0 or place[(*k[:j], k[j] - 1, *k[j + 1 :])] < place[k]


@pytest.mark.parametrize(
    ("basis", "reference"),
    [
        (es.Legendre(6), lambda k, u: (2 * k + 1) ** 0.5 * special.eval_sh_legendre(k, u)),
        (es.Chebyshev(6), lambda k, u: (1 + (k > 0)) ** 0.5 * np.cos(k * np.pi * (1 - u))),
        (
            es.Hermite(6),
            lambda k, u: (
                special.eval_hermitenorm(k, special.ndtri(u)) / special.factorial(k) ** 0.5
            ),
        ),
    ],
)
def test_classical_families_match_scipy_on_either_law_of_noise(basis, reference):
    u = np.random.default_rng(0).random((20, 2))
    features = basis.bind(MIXED)
    k = features.terms.dense()
    expected = reference(k[:, 0], u[:, :1]) * reference(k[:, 1], u[:, 1:])
    got = features.matrix(np.column_stack([special.ndtri(u[:, 0]), u[:, 1]]))
    np.testing.assert_allclose(got, expected, atol=1e-11)


@pytest.mark.parametrize(
    ("law", "rule"),
    [
        (stats.gamma(2.5), special.roots_genlaguerre(8, 1.5)),
        (stats.beta(0.5, 3, loc=-1, scale=2), special.roots_jacobi(8, 2, -0.5)),
        (stats.poisson(3), (np.arange(20), stats.poisson(3).pmf(np.arange(20)))),
        (stats.binom(2, 0.3), (np.arange(3), np.array([0.49, 0.42, 0.09]))),
    ],
)
def test_polynomials_are_orthonormal_under_scipy_laws(law, rule):
    problem = es.Expectation(np.sum, [law])
    nodes, weights = rule
    matrix = es.Polynomials(3).bind(problem).matrix(problem.locate(nodes[:, np.newaxis])[0])
    gram = matrix.T * (weights / weights.sum()) @ matrix
    np.testing.assert_allclose(
        gram, np.eye(min(4, len(nodes))), atol=1e-4 if len(nodes) == 20 else 1e-8
    )


def test_polynomials_stay_orthonormal_at_degree_8_when_the_variance_is_tiny():
    kappa, theta, xi, rho, v0, rate, time = 0.5, 0.01, 0.15, -0.5, 0.04, 0.01, 1 / 12
    # Contour integration of Heston's generating function gives moments to 30 digits.
    with mpmath.workdps(40):

        def generating(s):
            b = kappa - rho * mpmath.mpf(xi) * s
            d = mpmath.sqrt(b * b - mpmath.mpf(xi) ** 2 * (s * s - s))
            g, decay, squared = (b - d) / (b + d), mpmath.exp(-d * time), mpmath.mpf(xi) ** 2
            level = (b - d) * time - 2 * mpmath.log((1 - g * decay) / (1 - g))
            slope = (b - d) * (1 - decay) / (1 - g * decay)
            return mpmath.exp(s * rate * time + (kappa * theta * level + v0 * slope) / squared)

        circle = [mpmath.expjpi(mpmath.mpf(j) / 32) for j in range(64)]
        values = [generating(10 * z) for z in circle]
        moments = [
            (mpmath.fsum(v / (10 * z) ** k for v, z in zip(values, circle, strict=True)) / 64).real
            * mpmath.factorial(k)
            for k in range(17)
        ]
        nodes = np.linspace(-0.4, 0.4, 17)  # The rule on these nodes with those moments.
        vandermonde = mpmath.matrix([[mpmath.mpf(x) ** k for x in nodes] for k in range(17)])
        weights = np.array(mpmath.lu_solve(vandermonde, moments).tolist(), dtype=float).ravel()
    option = es.Option(
        es.Heston(1, v0, kappa, theta, xi, rho, rate=rate), es.Call(1), time, steps=1
    )
    matrix = es.Polynomials(8).bind(option).matrix(np.exp(nodes)[:, np.newaxis])
    assert np.abs(matrix.T * weights @ matrix - np.eye(9)).max() < 1e-8


@pytest.mark.parametrize(
    "basis",
    [es.Polynomials(3), es.Monomials(2), es.Exponentials([1, 2.5]), es.Exponentials([[1, -2]])],
)
@pytest.mark.parametrize("corr", [0.4, 1])
def test_means_on_final_prices_match_quadrature(basis, corr):
    model = es.BlackScholes([90, 110], [0.2, 0.3], rate=0.03, dividend=[0, 0.02], corr=corr)
    features = basis.bind(es.Option(model, es.Call(100, es.Best()), 0.5))
    columns = es.Option(model, lambda paths: features.matrix(paths[:, -1])[:, 1:], 0.5)
    integrals = es.estimate(columns, es.TensorGauss(24)).value / columns.discount
    np.testing.assert_allclose(integrals, features.means[1:], atol=1e-12)


@pytest.mark.parametrize(
    "family", [es.Legendre, es.Chebyshev, es.Hermite, es.Polynomials, es.Monomials]
)
def test_polynomials_on_states_span_the_quadratics_and_skip_a_fixed_variable(family):
    states = np.random.default_rng(0).normal([1e4, 0.04, 7], [1e3, 0.01, 0], (200, 3))
    matrix, target = family(2).on_states(states).matrix(states), states[:, 0] * states[:, 1]
    assert matrix.shape == (200, 6)
    assert np.linalg.cond(matrix) < 100
    assert matrix @ np.linalg.lstsq(matrix, target)[0] == pytest.approx(target)


@pytest.mark.parametrize(
    ("basis", "problem", "message"),
    [
        (es.Polynomials(2), es.Expectation(np.sum, [stats.t(3)]), "Legendre"),
        (es.Polynomials(2), es.Integral(np.sum, bounds=[(0, math.inf)]), "Legendre"),
        (es.Exponentials([1]), MIXED, "final prices"),
        (
            es.Monomials(2),
            es.Option(es.Diffusion(1, max, lambda t, x: x), es.Call(1), 1, steps=2),
            "Hermite",
        ),
        (
            es.Monomials(9),
            es.Option(es.Heston(1, 0.1, 0.1, 0.1, 2, 0.5), es.Call(1), 5, steps=2),
            "infinite",
        ),
    ],
)
def test_a_basis_without_means_is_unsupported(basis, problem, message):
    with pytest.raises(es.Unsupported, match=message):
        es.estimate(problem, es.MCLS(basis))


@pytest.mark.parametrize("basis", [es.Legendre(10), es.Legendre(2, index="tensor")])
def test_a_basis_too_large_for_memory_is_refused(basis):
    with pytest.raises(es.InvalidInput, match="too many for memory"):
        es.estimate(es.Integral(np.sum, 50), es.MCLS(basis))
