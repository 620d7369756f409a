"""The normal CDF and Black's formula, against SciPy and mpmath."""

import mpmath
import numpy as np
import pytest
from scipy import special

from estimand.plugin import black_formula, normal_cdf


def test_the_normal_cdf_keeps_its_digits_in_the_tail():
    x = np.linspace(-37, 9, 4001)
    np.testing.assert_allclose(normal_cdf(x), special.ndtr(x), rtol=1e-12)
    np.testing.assert_array_equal(normal_cdf([-np.inf, np.inf, np.nan]), [0, 1, np.nan])


@pytest.mark.parametrize("x", [1, [], [[-2, 0]], np.linspace(-3, 3, 24).reshape(2, 3, 4).T[::2]])
def test_the_normal_cdf_takes_any_shape_and_layout(x):
    np.testing.assert_allclose(normal_cdf(x), special.ndtr(x), rtol=1e-14)
    assert normal_cdf(x).shape == np.shape(x)
    gaussian = np.asarray(np.exp(-np.square(x) / 2))
    np.testing.assert_allclose(normal_cdf(x, gaussian), special.ndtr(x), rtol=1e-14)


@pytest.mark.parametrize("digital", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_blacks_formula_is_the_integral_of_the_payoff(sign, digital):
    def integral(mean, variance):
        def integrand(z):
            paid = sign * (mpmath.exp(0.5 + mean + variance**0.5 * z) - 2)
            return (1 if digital else paid) * mpmath.npdf(z)

        kink = (mpmath.log(2) - 0.5 - mean) / variance**0.5
        return float(mpmath.quad(integrand, sorted(kink + sign * k for k in (0, 1, 4, 12, 40))))

    mean, variance = np.array([0.2, -1.5, 1.5, 0.0]), np.array([0.04, 0.04, 0.04, 4.0])
    with mpmath.workdps(40):
        truth = list(map(integral, mean, variance))
    values = black_formula(mean, variance, 2.0, sign, offset=0.5, digital=digital)
    np.testing.assert_allclose(values, truth, rtol=1e-11)


def test_blacks_formula_without_variance_is_the_payoff():
    logs, none = np.array([-np.inf, -1.0, 0.0, 1.0]), np.zeros(4)
    for sign in (1, -1):
        paid = np.maximum(sign * (np.exp(logs) - 1), 0)
        np.testing.assert_allclose(black_formula(logs, none, 1, sign), paid, rtol=1e-15)
        assert np.array_equal(black_formula(logs, none, 1, sign, digital=True), paid > 0)


def test_a_bad_argument_is_named():
    with pytest.raises(ValueError, match="gaussian"):
        normal_cdf(np.zeros(3), np.ones(2))
    with pytest.raises(ValueError, match="mean and variance"):
        black_formula(np.zeros(3), np.ones(2), 1.0, 1)
    with pytest.raises(ValueError, match="strike"):
        black_formula(np.zeros(3), np.ones(3), 0.0, 1)
