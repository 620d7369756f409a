"""Rare, distant parts of a law. Each of the 60 checks is at 1 - 1e-4."""

import numpy as np
import pytest
from scipy import stats

import estimand as es

CLAIM = stats.rv_discrete(values=([1, 2, 1e4], [0.5, 0.4998, 0.0002]))
BINS = stats.rv_histogram(([3, 4997, 5000], [-5000, -2, -1, 0]), density=False)
TWO_NORMALS = [stats.Normal(mu=1, sigma=0.1), stats.Normal(mu=500, sigma=5)]


@pytest.mark.parametrize("method", [None, "sobol", "random"])
@pytest.mark.parametrize(
    ("laws", "weights", "truth"),
    [
        ([CLAIM], [1], 3.4996),
        ([BINS], [1], -1.74985),
        ([stats.Mixture(TWO_NORMALS, weights=[0.9995, 0.0005])], [1], 1.2495),
        ([stats.uniform(9, 2), stats.bernoulli(2e-4)], [1, 1e4], 12),
    ],
    ids=["atom", "bin", "component", "bernoulli"],
)
def test_a_run_goes_on_until_it_has_seen_them(laws, weights, truth, method):
    problem = es.Expectation(lambda x: x @ weights, laws)
    for seed in range(5):
        result = es.estimate(problem, method, rtol=0.3, seed=seed, confidence=1 - 1e-4)
        assert abs(result.value - truth) <= result.error


def test_a_cap_too_low_to_see_them_is_named():
    with pytest.warns(es.AccuracyWarning, match="far from the rest.*65,536 points"):
        es.estimate(es.Expectation(np.cos, [CLAIM]), "sobol", n=4096, atol=0.1, seed=1)


@pytest.mark.parametrize("law", [stats.poisson(0.05), stats.pareto(1.1), stats.lognorm(3)])
def test_a_tail_that_is_merely_long_is_left_alone(law):
    problem = es.Expectation(np.cos, [law])
    assert es.estimate(problem, "random", atol=0.1, seed=1).evaluations == 1024
