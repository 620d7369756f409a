"""Every fitted method works at any scale of the values, and with any number of outputs."""

import tracemalloc
import warnings

import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand_rek import REK, BlockREK, lstsq
from estimand_salt import SALT, NaiveProjection
from estimand_stacked import PiecewiseLinear, Stacked, TruncatedPolynomial
from estimand_weighted_sampling import AdaptiveMCLS

BASIS = es.Legendre(3)
METHODS = {
    "qr": es.MCLS(BASIS, solver="qr"),
    "cg": es.MCLS(BASIS, solver="cg"),
    "in-sample": es.MCLS(BASIS, interval="in-sample"),
    "sobol": es.MCLS(BASIS, "sobol"),
    "weighted": es.MCLS(BASIS, "weighted"),
    "rek": es.MCLS(BASIS, solver=REK()),
    "block rek": es.MCLS(BASIS, solver=BlockREK()),
    "adaptive": AdaptiveMCLS(es.Legendre(5)),
    "stacked": Stacked(),
    "stacked on sobol": Stacked(sampler="sobol"),
    "piecewise": Stacked(PiecewiseLinear()),
    "truncated": Stacked(TruncatedPolynomial(1)),
    "salt": SALT(),
    "salt 1": SALT(algorithm=1),
    "naive": NaiveProjection(BASIS),
}
# Powers of two near 1e-250 and 1e250, so that the function's digits do not change.
SMALL, LARGE = 2.0**-830, 2.0**830
POINTS = np.array([[0.3, 0.9], [0.8, 0.7]])


def kink(x):
    return np.maximum(x.sum(axis=1) - 0.8, 0)


def run(f, method, **budget):
    with warnings.catch_warnings(action="ignore", category=es.AccuracyWarning):
        return es.estimate(es.Integral(f, 2), method, seed=1, threads=1, **budget)


def assert_scaled(f, method, scale, **budget):
    ones = np.ones(np.shape(scale))
    plain = run(lambda x: np.multiply.outer(f(x), ones), method, **budget)
    scaled = run(lambda x: np.multiply.outer(f(x), scale), method, **budget)
    assert scaled.value / scale == pytest.approx(plain.value, rel=1e-10)
    assert scaled.error / scale == pytest.approx(plain.error, rel=1e-6, abs=1e-14)
    fits = scaled.details["surrogate"](POINTS) / scale, plain.details["surrogate"](POINTS)
    assert fits[0] == pytest.approx(fits[1], rel=1e-9)
    for name in "evaluations", "calls", "converged", "diagnostics", "method":
        assert getattr(scaled, name) == getattr(plain, name)


@pytest.mark.parametrize("scale", [SMALL, LARGE, np.array([SMALL, 1, LARGE])], ids=str)
@pytest.mark.parametrize("name", METHODS)
def test_scale_changes_nothing_else(name, scale):
    assert_scaled(kink, METHODS[name], scale, rtol=4e-3, n=2**14)


@pytest.mark.parametrize("scale", [SMALL, LARGE])
@pytest.mark.parametrize("name", ["qr", "cg", "stacked", "salt"])
def test_an_exact_fit_is_recognised_at_any_scale(name, scale):
    assert_scaled(lambda x: x[:, 0] * x[:, 1], METHODS[name], scale, rtol=1e-9, n=2**15)


@pytest.mark.parametrize(
    ("method", "n"),
    [
        (METHODS["qr"], 2**17 + 2**15),
        (METHODS["cg"], 2**17 + 2**15),
        (es.MCLS(es.Legendre(31), "weighted", "cg"), 3000),
    ],
    ids=["qr past the pilot", "cg past the pilot", "cg by passes"],
)
def test_large_systems_are_free_of_scale(method, n):
    assert_scaled(kink, method, np.array([SMALL, LARGE]), n=n)


@pytest.mark.parametrize("scale", [SMALL, LARGE])
def test_records_and_given_systems_are_free_of_scale(scale):
    x = np.random.default_rng(1).random((1000, 2)).repeat(2, axis=0)
    for rows in x, x[::2]:
        with warnings.catch_warnings(action="ignore", category=es.AccuracyWarning):
            plain, scaled = (
                es.estimate(es.Observed(rows, each * kink(rows), [stats.uniform()] * 2))
                for each in (1.0, scale)
            )
        assert scaled.error / scale == pytest.approx(plain.error)
    line = lstsq([[1, 0], [1, 1], [1, 2]], np.array([1, 2, 4]) * scale, seed=1).coefficients
    assert line / scale == pytest.approx([5 / 6, 1.5])


@pytest.mark.parametrize("name", ["qr", "cg", "stacked", "salt", "naive"])
def test_memory_is_linear_in_the_outputs(name):
    slopes = np.linspace(0.5, 2, 2500)
    tracemalloc.start()
    try:
        result = run(lambda x: np.exp(x[:, :1]) * slopes, METHODS[name], n=200)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * slopes.size**2  # One square matrix of the outputs.
    assert result.value == pytest.approx((np.e - 1) * slopes, rel=0.1)  # Five plain errors.
    assert result.details["surrogate"](POINTS).shape == (2, slopes.size)
