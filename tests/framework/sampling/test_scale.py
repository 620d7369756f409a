"""Multiplying a function multiplies its value and its bar, and changes nothing else."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import estimand as es
from estimand.plugin import Moments, Tally


def ridge(x):
    return np.abs(x[:, 0] + x[:, 1] - 1)


def tallied(blocks):
    tally = Tally()
    for block in blocks:
        tally.add(Moments.of(block))
    return tally


@pytest.mark.parametrize("scale", [1e-250, 1e-160, 1e-100, 1e100, 1e250])
@pytest.mark.parametrize("method", ["random", "sobol", "lattice", es.MonteCarlo(antithetic=True)])
@pytest.mark.parametrize(
    ("f", "dim"),
    [(ridge, 2), (lambda x: x[:, 0] ** -0.3, 1), (lambda x: x[:, 0] + (x[:, 0] > 0.7501), 1)],
    ids=["ridge", "tail", "jump"],
)
def test_a_run_is_the_same_at_any_scale(f, dim, method, scale):
    plain = es.estimate(es.Integral(f, dim), method, rtol=1e-2, seed=1)
    scaled = es.estimate(es.Integral(lambda x: scale * f(x), dim), method, rtol=1e-2, seed=1)
    assert scaled.value / scale == pytest.approx(plain.value, rel=1e-12)
    assert scaled.error / scale == pytest.approx(plain.error, rel=1e-6)
    assert (scaled.evaluations, scaled.calls) == (plain.evaluations, plain.calls)


def test_each_output_has_its_own_scale():
    scales = np.array([1e-250, 1.0, 1e250])
    problem = es.Integral(lambda x: ridge(x)[:, np.newaxis] * scales, 2)
    result = es.estimate(problem, "sobol", rtol=1e-4, seed=1, confidence=0.9999)
    assert np.all(np.abs(result.value - scales / 3) <= result.error)
    assert result.error / scales == pytest.approx(result.error[1], rel=1e-6)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from([0, 1e-300, 1e-200, 1e-60, 1, 1e60, 1e300]), min_size=1, max_size=5)
)
def test_blocks_of_any_sizes_merge_as_scipy_would_have_them(sizes):
    unit = max(sizes) or 1.0
    blocks = [size * np.random.default_rng(k).random(200) for k, size in enumerate(sizes)]
    together, pooled = np.concatenate(blocks) / unit, tallied(blocks).pooled()
    assert pooled.table[1, 0] / unit == pytest.approx(together.mean(), rel=1e-12)
    assert pooled.deviation[0] / unit == pytest.approx(together.std(), rel=1e-12)
    if together.any():
        assert tallied(blocks).estimate().stderr / unit == pytest.approx(stats.sem(together))


def test_moments_that_a_plugin_builds_by_hand_still_merge():
    values = np.random.default_rng(1).random((2, 500))
    tally = tallied(values[:1])
    tally.add(Moments(Moments.of(values[1]).table, ()))
    assert tally.estimate().stderr == pytest.approx(stats.sem(values.ravel()))
