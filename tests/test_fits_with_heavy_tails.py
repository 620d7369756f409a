"""Every fitted method allows for a heavy tail, and never converges on an infinite mean."""

import warnings

import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand.plugin import Noise, Problem

METHODS = {
    "mcls": es.MCLS(es.Legendre(4)),
    "weighted": es.MCLS(es.Legendre(4), "weighted"),
    "adaptive": es.make("adaptive-mcls", basis=es.Legendre(12)),
    "stacked": "stacked",
    "salt": "salt",
}


def power(exponent):
    """The mean of a Pareto law of shape 1 / exponent: 1 / (1 - exponent), if that is positive."""
    return es.Integral(lambda x: x[:, 0] ** -exponent, 1)


def quietly(problem, method, **budget):
    with warnings.catch_warnings(action="ignore", category=es.AccuracyWarning):
        return es.estimate(problem, method, threads=1, **budget)


@pytest.mark.parametrize("name", METHODS)
def test_a_power_tail_is_covered(name):
    results = [quietly(power(0.6), METHODS[name], n=8192, seed=seed) for seed in range(30)]
    # At a coverage of 92%, fewer than 23 of 30 cover with probability 0.2%.
    assert sum(abs(each.value - 2.5) <= each.error for each in results) >= 23


@pytest.mark.parametrize("name", METHODS)
def test_an_infinite_mean_does_not_converge(name):
    for seed in range(3):
        result = quietly(power(1 / 0.95), METHODS[name], rtol=0.2, n=2**16, seed=seed)
        assert result.warnings
        assert result.details["tail_index"] > 0.5


def test_the_allowance_outlasts_the_pilot():
    # The second size is one point more than the rows whose residuals are kept.
    kept, more = (quietly(power(0.6), METHODS["mcls"], n=2**17 + k, seed=1) for k in (0, 1))
    assert more.stderr == pytest.approx(kept.stderr, rel=0.05)


class WideLogNormal(Problem):
    """Its tail looks like an infinite mean's for as far as a sample reaches."""

    noise = Noise.normals(1)
    finite_variance = True

    def evaluate(self, noise):
        return np.exp(3 * noise[:, 0])


@pytest.mark.parametrize("method", [es.MCLS(es.Hermite(2)), "stacked", "salt"])
def test_a_declared_finite_variance_is_heeded(method):
    result = quietly(WideLogNormal(), method, n=2**14, seed=1)
    assert es.Diagnostic.HEAVY_TAIL not in result.diagnostics


def test_a_fit_to_a_log_normal_function_is_covered():
    # At a true coverage of 95%, this fails with a chance of 0.6%.
    problem = es.Expectation(lambda x: np.exp(0.6 * x.sum(axis=1)), [stats.norm()] * 3)
    runs = [quietly(problem, "stacked", rtol=2e-2, n=2**16, seed=seed) for seed in range(200)]
    assert sum(abs(run.value - np.exp(0.54)) > run.error for run in runs) <= 18
