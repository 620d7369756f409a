"""Kaczmarz's projection, repeated over the rows of a dense or a sparse matrix."""

from typing import Any

import numpy as np

from estimand.plugin import Array, Indices, summing_kernel


def project(
    vectors: Any, picks: Indices, squared_norms: Array, targets: Array, x: Array, record_at: Indices
) -> Array:
    """Project `x` onto the hyperplane ``vectors[picks[k]] @ x = targets[k]``, for each k in turn.

    Parameters
    ----------
    vectors : ndarray or CSR array, shape (vectors, length)
    picks : ndarray, shape (steps,)
    squared_norms : ndarray, shape (steps,)
        Those of the picked vectors.
    targets : ndarray, shape (outputs, steps)
    x : ndarray, shape (outputs, length)
        Changed in place.
    record_at : ndarray, shape (steps,)
        The entry of `x` to record before each step. REK's row step k needs one entry of z as it
        was before column step k.

    Returns
    -------
    ndarray, shape (outputs, steps)
        The recorded entries.
    """
    recorded = np.empty(targets.shape)
    if isinstance(vectors, np.ndarray):
        _project_dense(vectors, picks, squared_norms, targets, x, record_at, recorded)
    else:
        stored = vectors.indptr, vectors.indices, vectors.data
        _project_sparse(*stored, picks, squared_norms, targets, x, record_at, recorded)
    return recorded


@summing_kernel
def _project_dense(
    vectors: Array,
    picks: Indices,
    squared_norms: Array,
    targets: Array,
    x: Array,
    record_at: Indices,
    recorded: Array,
) -> None:
    for k in range(picks.size):
        vector = vectors[picks[k]]
        for output in range(len(x)):
            point, residual = x[output], targets[output, k]
            recorded[output, k] = point[record_at[k]]
            product = 0.0
            for i in range(vector.size):
                product += vector[i] * point[i]
            step = (residual - product) / squared_norms[k]
            for i in range(vector.size):
                point[i] += step * vector[i]


@summing_kernel
def _project_sparse(
    offsets: Indices,
    indices: Indices,
    entries: Array,
    picks: Indices,
    squared_norms: Array,
    targets: Array,
    x: Array,
    record_at: Indices,
    recorded: Array,
) -> None:
    for k in range(picks.size):
        first, last = offsets[picks[k]], offsets[picks[k] + 1]
        for output in range(len(x)):
            point, residual = x[output], targets[output, k]
            recorded[output, k] = point[record_at[k]]
            for i in range(first, last):
                residual -= entries[i] * point[indices[i]]
            step = residual / squared_norms[k]
            for i in range(first, last):
                point[indices[i]] += step * entries[i]
