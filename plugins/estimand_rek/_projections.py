"""Kaczmarz's projection, repeated over the lines of a dense or a sparse matrix."""

from typing import Any

import numpy as np

from estimand.plugin import Array, Indices, summing_kernel


def project(
    lines: Any, order: Indices, squares: Array, goals: Array, x: Array, watched: Indices
) -> Array:
    """Move `x` onto the plane ``lines[order[k]] @ x = goals[k]``, for each k in turn.

    Parameters
    ----------
    lines : ndarray or CSR array, shape (lines, length)
    order : ndarray, shape (steps,)
    squares : ndarray, shape (steps,)
        The squared norm of each step's line.
    goals : ndarray, shape (outputs, steps)
    x : ndarray, shape (outputs, length)
        Changed in place.
    watched : ndarray, shape (steps,)
        The entry of `x` to note before each step.

    Returns
    -------
    ndarray, shape (outputs, steps)
        The noted entries.
    """
    noted = np.empty(goals.shape)
    if isinstance(lines, np.ndarray):
        _project_dense(lines, order, squares, goals, x, watched, noted)
    else:
        stored = lines.indptr, lines.indices, lines.data
        _project_sparse(*stored, order, squares, goals, x, watched, noted)
    return noted


@summing_kernel
def _project_dense(
    lines: Array,
    order: Indices,
    squares: Array,
    goals: Array,
    x: Array,
    watched: Indices,
    noted: Array,
) -> None:
    for k in range(order.size):
        line = lines[order[k]]
        for output in range(len(x)):
            point, gap = x[output], goals[output, k]
            noted[output, k] = point[watched[k]]
            product = 0.0
            for i in range(line.size):
                product += line[i] * point[i]
            step = (gap - product) / squares[k]
            for i in range(line.size):
                point[i] += step * line[i]


@summing_kernel
def _project_sparse(
    starts: Indices,
    places: Indices,
    entries: Array,
    order: Indices,
    squares: Array,
    goals: Array,
    x: Array,
    watched: Indices,
    noted: Array,
) -> None:
    for k in range(order.size):
        first, last = starts[order[k]], starts[order[k] + 1]
        for output in range(len(x)):
            point, gap = x[output], goals[output, k]
            noted[output, k] = point[watched[k]]
            for i in range(first, last):
                gap -= entries[i] * point[places[i]]
            step = gap / squares[k]
            for i in range(first, last):
                point[places[i]] += step * entries[i]
