"""The Brownian bridge's laws, against long series in high precision."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import estimand as es
from estimand.options import crossing

INSIDE = st.floats(1e-3, 1 - 1e-3)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(INSIDE, INSIDE, st.floats(1e-3, 12))
def test_two_barriers_match_the_whole_series_of_images(a, b, v):
    with mpmath.workdps(60):
        x, y, w = map(mpmath.mpf, (a, b, v))
        truth = sum(
            mpmath.exp(-2 * k * (k + y - x) / w) - mpmath.exp(-2 * (k + x) * (k + y) / w)
            for k in range(-40, 41)
        )
    found = crossing.staying(np.array([a]), np.array([b]), np.array(v), 0.0, 1.0)
    assert found[0] == pytest.approx(float(truth), abs=1e-14)


@pytest.mark.parametrize("levels", [(0.0, None), (0.0, 3.0)])
@pytest.mark.parametrize("variance", [0.0, 1e-4])
def test_an_end_on_or_past_a_barrier_is_a_touch(levels, variance):
    starts, ends = np.array([1.0, 1, 0, -1, -np.inf]), np.array([1.0, 0, 1, -1, 1])
    assert crossing.staying(starts, ends, np.array(variance), *levels).tolist() == [1, 0, 0, 0, 0]


@pytest.mark.parametrize("count", [1, 2, 40])
def test_the_highest_point_inverts_its_law(count):
    random = np.random.default_rng(count)
    variances = random.uniform(0, 1, (count, 1)) * np.ones(200)
    variances[1:2] = 0
    levels = np.cumsum(random.normal(size=(count + 1, 200)), axis=0) / 2
    normals = np.linspace(-4, 7, 200)
    top = crossing.highest(levels[:-1], levels[1:], variances, normals)
    with np.errstate(all="ignore"):
        passing = np.exp(-2 * (top - levels[:-1]) * (top - levels[1:]) / variances)
    assert np.all(top >= levels.max(axis=0))
    # Where a straight step holds the highest end, the law has an atom there.
    free = top > levels.max(axis=0) + 1e-12
    tail = -np.expm1(np.log1p(-passing[:, free]).sum(axis=0))
    assert free.sum() > 100
    assert tail == pytest.approx(stats.norm.sf(normals[free]), rel=1e-7)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_extreme_follows_the_skew_as_a_barrier_does(sign):
    """Under Heston a lookback is an integral of one-touches, even on a coarse grid.

    The skew is a first-order correction, and leaves about 1% between them. Without it, 7 to 10%.
    """
    model = es.Heston(100, 0.04, 1.5, 0.04, 0.4, -0.7)
    edges = 100 * np.exp(sign * np.linspace(0, 1, 81) ** 2 * 1.5)
    side, extreme = ("above", es.Maximum) if sign > 0 else ("below", es.Minimum)
    touches = [
        es.KnockIn(es.Cash(1), continuous=True, **{side: level})
        for level in (edges[1:] + edges[:-1]) / 2
    ]
    option = es.Option(model, [extreme(continuous=True), *touches], 1.0, steps=4)
    noise = np.random.default_rng(1).standard_normal((2**15, option.noise.dim))
    means = option.evaluate(noise).mean(axis=0)
    assert means[0] - 100 == pytest.approx(means[1:] @ np.diff(edges), rel=0.03)
