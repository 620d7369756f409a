import numpy as np
from scipy import special, stats

import estimand as es


def test_it_is_laguerres_polynomial_of_the_exponential_quantile():
    u = np.linspace(0.01, 0.99, 9)[:, np.newaxis]
    degrees = np.arange(5)
    expected = special.eval_laguerre(degrees, stats.expon.ppf(u)) * (-1.0) ** degrees
    uniform = es.Laguerre(4).bind(es.Integral(lambda x: x[:, 0], 1))
    normal = es.Laguerre(4).bind(es.Expectation(lambda x: x[:, 0], [stats.norm()]))
    np.testing.assert_allclose(uniform.matrix(u), expected, atol=1e-12)
    np.testing.assert_allclose(normal.matrix(stats.norm.ppf(u)), expected, atol=1e-12)


def test_it_integrates_a_polynomial_of_exponential_inputs_exactly():
    problem = es.Expectation(lambda x: x[:, 0] ** 2 * x[:, 1], [stats.expon(), stats.expon()])
    assert abs(es.estimate(problem, es.MCLS(es.Laguerre(3)), n=4096, seed=1).value - 2) < 1e-9


def test_on_states_it_does_not_depend_on_their_units():
    states = np.random.default_rng(0).lognormal(size=(50, 2))
    basis = es.make("laguerre", degree=3)
    small, large = (basis.on_states(x).matrix(x) for x in (states, 1e6 * states))
    assert np.linalg.matrix_rank(small) == 10
    np.testing.assert_allclose(small, large, atol=1e-9)
