import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import legendre

import estimand as es
from estimand.kernels.christoffel import summation_steps
from estimand.methods.bases.index_sets import IndexSet
from estimand.methods.bases.split import SplitProducts


def design(terms, table):
    """The matrix, straight from the multi-indices."""
    return table[np.arange(terms.dim), terms.dense()].prod(axis=1).T


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    dim=st.integers(1, 5),
    degree=st.integers(0, 4),
    index=st.sampled_from(["total", "tensor", "hyperbolic"]),
    share=st.floats(0, 1),
    points=st.sampled_from([1, 7, 16, 257, 300]),
    outputs=st.integers(1, 3),
    capped=st.booleans(),
)
def test_split_products_equal_the_matrix_on_any_index_set(
    dim, degree, index, share, points, outputs, capped
):
    random = np.random.default_rng(0)
    caps = random.integers(0, degree + 1, dim) if capped else None
    terms = IndexSet.build(dim, degree, index, caps)
    terms = terms.leading(max(round((1 - share) * terms.size), 1))
    table = random.standard_normal((dim, degree + 1, points))
    table[:, 0] = 1
    matrix, split = design(terms, table), SplitProducts.of(terms)
    c, v = random.standard_normal((terms.size, outputs)), random.standard_normal((points, outputs))
    np.testing.assert_allclose(split.combine(table, c), matrix @ c, atol=1e-10)
    np.testing.assert_allclose(split.correlate(table, v), matrix.T @ v, atol=1e-10)


@pytest.mark.parametrize(
    ("dim", "degree", "index", "size"),
    [
        (1, 90, "total", 91),
        (3, 0, "total", 1),
        (3, 4, "tensor", 100),
        (10, 5, "total", 3003),
        (10, 5, "total", 1500),
        (13, 9, "hyperbolic", 500),
    ],
)
def test_features_agree_with_numpy_legendre(dim, degree, index, size):
    features = es.Legendre(degree, index=index).bind(es.Integral(np.sum, dim)).leading(size)
    random = np.random.default_rng(1)
    x = random.random((37, dim))
    table = legendre.legvander(2 * x.T - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
    matrix = design(features.terms, table.transpose(0, 2, 1))
    c, v, some = random.random((size, 2)), random.random((37, 2)), random.integers(size, size=9)
    np.testing.assert_allclose(features.combine(x, c), matrix @ c, atol=1e-9)
    np.testing.assert_allclose(features.correlate(x, v), matrix.T @ v, atol=1e-9)
    np.testing.assert_allclose(features.columns(x, some), matrix[:, some], atol=1e-11)
    np.testing.assert_allclose(features.squared_norms(x), (matrix**2).sum(axis=1), rtol=1e-11)


def test_the_sum_of_squares_takes_far_fewer_steps_than_terms():
    terms = IndexSet.build(30, 4, "total")
    assert terms.size == 46_376
    assert len(summation_steps(terms.parents, terms.variables, terms.degrees)) <= 30 * 10
