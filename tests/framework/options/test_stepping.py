"""Options on halved grids share their Brownian motion."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estimand as es
from estimand.plugin import Combination, termwise

MODEL = es.BlackScholes([100, 90], [0.4, 0.1], corr=0.3, scheme="euler")


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    counts=st.tuples(st.just(0), st.integers(1, 3), st.integers(1, 4)),
    halvings=st.integers(1, 3),
    construction=st.sampled_from(["increments", "bridge", "pca"]),
)
def test_halving_is_orthogonal_and_keeps_the_coarse_motion(counts, halvings, construction):
    option = es.Option(
        MODEL, es.Call(100, on=es.Best()), 1.0, dates=[0, 0.13, 1], construction=construction
    )
    fine, coarse = option.on_grid(counts, halvings), option.on_grid(counts, halvings - 1)
    identity = np.eye(fine.noise.dim)
    normals = fine.normals(identity)
    matrix = normals.reshape(len(identity), -1)
    np.testing.assert_allclose(matrix @ matrix.T, identity, atol=1e-12)
    np.testing.assert_allclose(fine.grid.times[::2], coarse.grid.times, atol=1e-15)
    merged = (normals[:, ::2] + normals[:, 1::2]) / np.sqrt(2)
    np.testing.assert_allclose(merged, coarse.normals(identity[:, : coarse.noise.dim]), atol=1e-12)


def test_a_combination_sums_its_terms_on_leading_noise():
    one, two = es.Integral(lambda x: x[:, 0], 1), es.Integral(lambda x: x.prod(axis=1), 2)
    both = Combination((one, two), (3.0, -2.0))
    assert both.noise.dim == 2
    assert both.evaluate(np.array([[0.5, 0.25]])) == pytest.approx([1.25])
    assert termwise(lambda term: two, both) == Combination((two, two), (3.0, -2.0))
    assert termwise(lambda term: two, one) == two


def test_exact_models_have_no_stepping():
    assert es.Option(es.BlackScholes(100, 0.2), es.Call(100), 1.0, steps=4).stepping is None


def test_the_first_grid_resolves_the_variance():
    fast = es.Option(es.Heston(100, 0.04, 6, 0.04, 0.3, 0), es.Call(100), 5.0)
    assert fast.stepping.open
    assert fast.stepping.counts == (30,)


@pytest.mark.parametrize("settings", [{"halvings": 1}, {"steps": 2**10, "halvings": 15}])
def test_bad_halvings_are_refused(settings):
    with pytest.raises(es.InvalidInput, match="steps"):
        es.Option(MODEL, es.Call(100, on=es.Best()), 1.0, **settings)
