import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import special, stats

import estimand as es
from estimand_salt import SALT, DampedHermite, DampedLaguerre

NORMAL = es.Expectation(lambda x: x[:, 0], [stats.norm()])
FAMILIES = [DampedHermite, DampedLaguerre]


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.sampled_from(FAMILIES), st.integers(0, 100), st.floats(0.1, 100))
@example(DampedHermite, 100, 0.1)
@example(DampedLaguerre, 100, 0.1)
@example(DampedHermite, 100, 100.0)
@example(DampedLaguerre, 100, 100.0)
def test_functions_start_with_one_and_keep_their_bounds(family, degree, damping):
    features = family(degree, damping=damping).bind(NORMAL)
    matrix = features.matrix(np.linspace(-60, 60, 40_001)[:, np.newaxis])
    assert np.all(matrix[:, 0] == 1)
    assert np.all(np.abs(matrix).max(axis=0) <= features.sup_norms())
    assert np.isfinite(features.sup_norms()).all()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("damping", [0.3, 2.0, 20.0])
def test_functions_are_orthonormal(family, damping):
    z, step = np.linspace(-25, 25, 10_001, retstep=True)
    matrix = family(25, damping=damping).bind(NORMAL).matrix(z[:, np.newaxis])
    gram = (matrix.T * stats.norm.pdf(z) * step) @ matrix
    np.testing.assert_allclose(gram, np.eye(26), atol=1e-10)


@pytest.mark.parametrize("family", FAMILIES)
def test_uniform_noise_is_mapped_by_its_cdf(family):
    z = np.linspace(-4, 4, 9)[:, np.newaxis]
    uniform = family(6).bind(es.Integral(np.sum, 1))
    expected = family(6).bind(NORMAL).matrix(z)
    np.testing.assert_allclose(uniform.matrix(special.ndtr(z)), expected, atol=1e-8)
    assert np.isfinite(uniform.matrix(np.array([[0.0], [1.0]]))).all()


@pytest.mark.parametrize(
    ("family", "law", "mean"),
    [(DampedHermite, stats.norm(), np.exp(-0.5)), (DampedLaguerre, stats.expon(), 0.5)],
)
def test_salt_converges_under_the_familys_own_law(family, law, mean):
    problem = es.Expectation(lambda x: np.cos(x[:, 0]), [law])
    result = es.estimate(problem, SALT(family(30)), n=2**17, seed=1)
    assert abs(result.value - mean) < result.at(1 - 1e-5).error
    assert result.details["variance_reduction"] > 100


@pytest.mark.parametrize("bad", [{"degree": 101}, {"damping": 0}, {"index": "full"}])
def test_bad_settings_are_named(bad):
    with pytest.raises(es.InvalidInput, match=next(iter(bad))):
        DampedHermite(**{"degree": 3} | bad)
