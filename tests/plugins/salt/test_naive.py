import math

import numpy as np
import pytest
from scipy import special, stats

import estimand as es
from estimand_salt import NaiveProjection

EXP = es.Expectation(lambda x: np.exp(x[:, 0] / 2), [stats.norm()])


def test_coefficients_are_plain_averages():
    x = np.random.default_rng(1).random((500, 1))
    y = np.sin(3 * x[:, 0])
    result = es.estimate(es.Observed(x, y, [stats.uniform()]), NaiveProjection(es.Legendre(4)))
    k = np.arange(5)
    matrix = np.sqrt(2 * k + 1) * special.eval_legendre(k, 2 * x - 1)
    np.testing.assert_allclose(result.details["coefficients"], y @ matrix / 500, atol=1e-14)
    assert result.value == pytest.approx(y.mean())
    assert result.stderr == pytest.approx(stats.sem(y))
    others = (y @ matrix - y[:, np.newaxis] * matrix) / 499
    left_out = np.mean((y - np.sum(others * matrix, axis=1)) ** 2)
    assert result.details["squared_error"] == pytest.approx(left_out)


@pytest.mark.parametrize("sampler", ["random", "sobol", "weighted"])
def test_an_unbounded_basis_with_any_sampler(sampler):
    # The tolerance on the coefficients is over six of their standard errors.
    result = es.estimate(EXP, NaiveProjection(es.Hermite(2), sampler), n=2**16, seed=1)
    truth = math.exp(1 / 8) * np.array([1, 1 / 2, 1 / 4 / math.sqrt(2)])
    np.testing.assert_allclose(result.details["coefficients"], truth, atol=0.06)
    assert abs(result.value - truth[0]) < result.at(1 - 1e-5).error


def test_a_basis_of_final_prices_and_a_tolerance():
    model = es.BlackScholes(100, 0.2)
    forward = es.Option(model, lambda paths: paths[:, -1, 0] - 100, 1.0, dates=3)
    result = es.estimate(forward, NaiveProjection(es.Polynomials(3)), atol=0.1, seed=1)
    assert result.converged
    np.testing.assert_allclose(result.details["surrogate"]([90.0, 110.0]), [-10, 10], atol=1)


def test_a_basis_that_is_not_orthonormal_is_refused():
    with pytest.raises(es.Unsupported, match="MCLS"):
        es.estimate(EXP, NaiveProjection(es.Monomials(2)))
