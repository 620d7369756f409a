"""Statistical tests here use a level of 1e-4 each."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from estimand.kernels.exponential import exp_in_place, lognormal_steps
from estimand.kernels.moments import all_finite, block_moments, merge_moments
from estimand.kernels.variates import (
    LANES,
    fill_random,
    next_words,
    normal_quantile_in_place,
    seed_lanes,
)
from estimand.support.seeds import Seed

KEY = Seed((1,)).words(3)


def draw(dim, count, normal=True, start=0, tile=256):
    out = np.empty((dim, count))
    fill_random(KEY, start, tile, normal, out)
    return out


def test_each_lane_is_numpys_sfc64_bit_for_bit():
    state = np.empty((3, LANES), np.uint64)
    seed_lanes(KEY, 5, state)
    first, words = state.copy(), np.empty((20, LANES), np.uint64)
    for step in range(0, 20, 2):
        next_words(state, step + 1, words[step : step + 2])
    for lane in (0, 1, LANES - 1):
        generator = np.random.SFC64()
        seeded = {"state": np.append(first[:, lane], np.uint64(1))}
        generator.state = {**generator.state, "state": seeded}
        assert np.array_equal(generator.random_raw(20), words[:, lane])


def test_normals_have_the_right_body_and_tails():
    z = draw(32, 2**18).ravel()
    assert stats.kstest(z[: 2**19], "norm").pvalue > 1e-4
    for level in (2, 3, 4, 4.5):
        for side in (z > level, z < -level):
            assert stats.binomtest(int(side.sum()), z.size, special.ndtr(-level)).pvalue > 1e-4


@pytest.mark.parametrize("normal", [True, False])
def test_variates_are_independent_across_coordinates_lanes_and_tiles(normal):
    x = draw(4, 2**17, normal)
    cells = (8 * (special.ndtr(x) if normal else x)).astype(int)
    pairs = [(cells[0], cells[k]) for k in (1, 2, 3)]
    pairs += [
        (cells[0].reshape(-1, 2, gap)[:, 0], cells[0].reshape(-1, 2, gap)[:, 1]) for gap in (1, 256)
    ]
    for first, second in pairs:
        assert stats.chisquare(np.bincount((8 * first + second).ravel())).pvalue > 1e-4


@given(
    st.integers(1, 9),
    st.integers(0, 3000),
    st.integers(1, 1500),
    st.sampled_from([4, 256, 2048]),
    st.booleans(),
)
def test_a_point_does_not_depend_on_the_range_that_asks_for_it(dim, start, count, tile, normal):
    whole = draw(dim, start + count + 7, normal, tile=tile)
    assert np.array_equal(draw(dim, count, normal, start, tile), whole[:, start : start + count])


def test_normal_quantile_matches_scipy_into_the_far_tails():
    tails = np.geomspace(1e-300, 0.5, 3000)
    p = np.concatenate([np.linspace(0.001, 0.999, 4999), tails, 1 - tails[tails > 2e-16]])
    z = p.copy()
    normal_quantile_in_place(z)
    np.testing.assert_allclose(z, special.ndtri(p), rtol=3e-15, atol=1e-16)


def test_exp_is_accurate_and_keeps_special_values():
    x = np.concatenate([np.linspace(-700, 709, 301), np.linspace(-1, 1, 301)])
    y = x.copy()
    exp_in_place(y)
    with mpmath.workdps(30):
        assert max(abs(got / mpmath.exp(at) - 1) for at, got in zip(x, y, strict=True)) < 4.5e-16
    edges = np.array([0.0, -np.inf, np.inf, np.nan, -800, 710, -740])
    exp_in_place(edges)
    np.testing.assert_array_equal(edges, [1, 0, np.inf, np.nan, 0, np.inf, np.exp(-740)])


@pytest.mark.parametrize("reach", [1, 699, 705, 745, 1e4, np.nan])
def test_log_normal_prices_are_right_up_to_and_past_the_range_of_a_double(reach):
    logs = reach * np.linspace(-1, 1, 600)
    normals, prices = np.array([[logs], [-logs]]), np.empty((2, 1, 600))
    ones = np.ones((2, 1))
    lognormal_steps(normals, np.arange(-1, 2), 0 * ones, ones, np.ones((1, 1)), prices)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(prices[:, 0], np.exp([logs, 0 * logs]), rtol=1e-15, atol=1e-323)


@given(st.integers(1, 199), st.sampled_from([0.0, 1e9]))
def test_merged_moments_equal_those_of_the_whole(cut, shift):
    x = np.random.default_rng(0).exponential(size=(2, 200)) + shift
    total = block_moments(x[:, :cut].copy())
    merge_moments(total, block_moments(x[:, cut:].copy()))
    for power in (2, 3, 4):
        np.testing.assert_allclose(total[power], 200 * stats.moment(x - shift, power, 1), rtol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_one_bad_number_is_found_anywhere(bad):
    assert all_finite(np.full(100, 1e308))
    for place in (0, 50, 99):
        assert not all_finite(np.where(np.arange(100) == place, bad, 1.0))
