"""Jumps near the edge of a stratum, which every replicate misplaces alike."""

import math

import numpy as np
import pytest
from scipy import special, stats

import estimand as es


def step_times_exp(at):
    return es.Integral(lambda x: np.exp(x) * (x > at), 1), math.e - math.exp(at)


CASES = {
    "at 0.3": step_times_exp(0.3),
    "just past a half": step_times_exp(0.5003),
    "in a sum": (es.Integral(lambda x: x.sum(axis=1) + (x[:, 2] > 0.7503), 3), 1.7497),
    "in a long sum": (es.Integral(lambda x: x.mean(axis=1) + (x[:, 9] < 0.2497), 12), 0.7497),
    "in a normal": (
        es.Expectation(lambda z: 0.01 * z + (z > 0.001), [stats.norm()]),
        special.ndtr(-0.001),
    ),
}


@pytest.mark.parametrize("method", ["sobol", "halton", es.MCLS(es.Legendre(2), "sobol")], ids=str)
@pytest.mark.parametrize("name", CASES)
def test_a_jump_that_every_replicate_misplaces_is_in_the_bar(name, method):
    # At a true coverage of 95%, more than 5 misses in 20 has a chance of 0.03%.
    problem, truth = CASES[name]
    runs = [es.estimate(problem, method, rtol=1e-2, seed=seed) for seed in range(20)]
    bars = np.array([abs(run.value - truth) / run.error for run in runs])
    assert np.sum(bars > 1) <= 5
    assert bars.max() < 2


def test_the_seed_that_was_twelve_bars_off():
    problem, truth = CASES["at 0.3"]
    result = es.estimate(problem, rtol=1e-3, seed=114)
    assert abs(result.value - truth) <= result.error


def test_a_fixed_size_is_guarded_too_and_counts_its_search():
    problem, truth = CASES["just past a half"]
    result = es.estimate(problem, "sobol", n=1024, seed=1)
    assert abs(result.value - truth) <= result.error
    assert result.evaluations == 1024 < result.calls < 1200


def test_only_the_output_that_jumps_is_widened():
    both = es.Integral(lambda x: np.hstack([np.exp(x), np.exp(x) * (x > 0.5003)]), 1)
    alone = es.estimate(es.Integral(np.exp, 1), "sobol", n=1024, seed=1)
    result = es.estimate(both, "sobol", n=1024, seed=1)
    assert result.error[0] == pytest.approx(alone.error)
    assert abs(result.value[1] - CASES["just past a half"][1]) <= result.error[1]


@pytest.mark.parametrize("f", [np.exp, lambda x: np.abs(x - 0.3), lambda x: np.sin(6 * x)])
def test_a_continuous_function_keeps_its_fast_rate(f):
    small, large = (es.estimate(es.Integral(f, 1), "sobol", n=n, seed=1) for n in (2**10, 2**18))
    assert large.error < small.error / 256 / 4  # The rate 1 would give 256, and 3/2 gives 4,096.


def test_a_function_that_fails_beyond_the_sample_is_still_estimated():
    def f(x):
        if len(x) < 1024 and np.any(x < 1e-3):
            raise ValueError("too small")
        return x + (x > 0.3)

    assert es.estimate(es.Integral(f, 1), "sobol", n=1024, seed=1).value == pytest.approx(1.2, 1e-2)
