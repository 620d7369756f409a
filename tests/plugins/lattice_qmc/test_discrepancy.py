import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import integrate
from scipy.stats import qmc

import estimand as es
from estimand_lattice_qmc import Halton, Sobol, discrepancy, koksma_hlawka, variation

# Coarse values make ties, and points on the boundary, common.
coordinates = st.sampled_from([0.0, 0.25, 0.5]) | st.floats(0, 0.999)
small_sets = arrays(float, st.tuples(st.integers(1, 4), st.integers(1, 3)), elements=coordinates)


def brute_force(points, kind):
    """Try every box whose faces lie on, or just past, a point."""
    sides = []
    for column in points.T:
        ends = sorted({0.0, 1.0, *column, *np.nextafter(column, 1)})
        pairs = [(a, b) for a, b in itertools.combinations(ends, 2) if a == 0 or kind != "star"]
        low, high = np.array(pairs).T[:, :, np.newaxis]
        sides.append(((low <= column) & (column < high), (high - low).ravel()))
    inside, volume = sides[0]
    for holds, length in sides[1:]:
        inside = (inside[:, np.newaxis] & holds).reshape(-1, len(points))
        volume = np.outer(volume, length).ravel()
    return np.abs(inside.mean(axis=1) - volume).max()


@pytest.mark.parametrize("kind", ["star", "extreme"])
@given(small_sets, st.integers(1, 200))
def test_small_sets_are_exact_and_a_coarse_grid_brackets_them(kind, points, boxes):
    truth, found = brute_force(points, kind), discrepancy(points, kind)
    assert found.exact
    assert found == pytest.approx(truth, abs=1e-12)
    rough = discrepancy(points, kind, boxes=boxes)
    assert rough.lower - 1e-12 <= truth <= rough.upper + 1e-12


def test_one_dimension_matches_the_known_values():
    midpoints = (np.arange(10**5) + 0.5) / 10**5
    assert discrepancy(midpoints, boxes=1) == pytest.approx(0.5e-5)
    assert discrepancy(midpoints, "extreme") == pytest.approx(1e-5)
    assert discrepancy([1.0]) == pytest.approx(1)


@pytest.mark.parametrize(("kind", "n", "boxes"), [("star", 300, 2**14), ("extreme", 30, 2**16)])
def test_the_bracket_is_useful(kind, n, boxes):
    points = np.random.default_rng(0).random((n, 2))
    rough = discrepancy(points, kind, boxes=boxes)
    assert not rough.exact
    assert rough.lower <= discrepancy(points, kind) <= rough < 2 * rough.lower
    assert pickle.loads(pickle.dumps(rough)).lower == rough.lower


@pytest.mark.parametrize(("kind", "dim"), [("star", 100), ("extreme", 100), ("extreme", 13)])
def test_many_dimensions_get_valid_bounds(kind, dim):
    found = discrepancy(Sobol().points(64, dim, seed=1), kind)
    assert 1 / 128 <= found.lower < found.upper == 1


def test_the_l2_kinds_are_roots():
    squared = integrate.quad(lambda b: ((b > 0.3) - b) ** 2, 0, 1, points=[0.3])[0]
    assert discrepancy([0.3], "l2-star") == pytest.approx(squared**0.5)
    points = Halton().points(20, 3, seed=1)
    for kind, method in [("centered", "CD"), ("wrap-around", "WD"), ("mixture", "MD")]:
        assert discrepancy(points, kind) ** 2 == pytest.approx(
            qmc.discrepancy(points, method=method)
        )


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
def test_the_variation_of_products(dim):
    assert variation(lambda x: x.prod(axis=1), dim) == pytest.approx(2**dim - 1)
    expected = (2 * math.e - 1) ** dim - math.e**dim
    assert variation(lambda x: np.exp(x.sum(axis=1)), dim) == pytest.approx(expected)


def test_the_variation_of_a_wave_is_slightly_overestimated():
    found = variation(lambda x: np.sin(5 * x[:, 0]) * x[:, 1], 2)
    expected = 2 * (4 + math.sin(5)) + abs(math.sin(5))
    assert expected <= found < 1.001 * expected


def test_an_infinite_variation_is_flagged():
    with pytest.warns(es.AccuracyWarning, match="variation rose"):
        variation(lambda x: x.sum(axis=1) < 0.9, 2)


@given(small_sets)
def test_the_koksma_hlawka_bound_holds(points):
    error = np.exp(-points.sum(axis=1)).mean() - (1 - 1 / math.e) ** points.shape[1]
    assert abs(error) <= koksma_hlawka(lambda x: np.exp(-x.sum(axis=1)), points)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: discrepancy([[0.5, 1.5]]), "unit cube"),
        (lambda: discrepancy([np.nan]), "points"),
        (lambda: discrepancy([]), "shape"),
        (lambda: discrepancy([0.5], "stars"), "Did you mean"),
        (lambda: discrepancy([0.5], boxes=2**40), "boxes"),
        (lambda: discrepancy(np.zeros(10**6), "centered"), "at most"),
        (lambda: variation(np.exp, 7), "dim"),
        (lambda: variation(np.exp, 2), "one output"),
    ],
)
def test_bad_input_is_named(call, named):
    with pytest.raises(es.InvalidInput, match=named):
        call()
