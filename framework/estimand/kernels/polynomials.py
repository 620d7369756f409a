"""The three-term recurrence, and products of its values over an index set."""

import numpy as np

from estimand.kernels.jit import Array, Indices, kernel


@kernel
def recurrence_table(x: Array, centres: Array, norms: Array) -> Array:
    """Evaluate p_0 = 1, ``norms[k] p_(k+1) = (x - centres[k]) p_k - norms[k-1] p_(k-1)``.

    Parameters
    ----------
    x : ndarray, shape (variables, n)
    centres, norms : ndarray, shape (degree,)

    Returns
    -------
    ndarray, shape (variables, degree + 1, n)
    """
    variables, count = x.shape
    table = np.empty((variables, centres.size + 1, count))
    for variable in range(variables):
        points, rows = x[variable], table[variable]
        rows[0] = 1.0
        for k in range(centres.size):
            centre, scale = centres[k], 1 / norms[k]
            carried = norms[k - 1] if k else 0.0
            before, current, after = rows[max(k - 1, 0)], rows[k], rows[k + 1]
            for i in range(count):
                after[i] = ((points[i] - centre) * current[i] - carried * before[i]) * scale
    return table


@kernel
def product_rows(table: Array, parents: Indices, variables: Indices, degrees: Indices) -> Array:
    """Build each term as an earlier term times one factor.

    Parameters
    ----------
    table : ndarray, shape (variables, degree + 1, n)
    parents, variables, degrees : ndarray, shape (terms,)
        Term j is term ``parents[j]`` times ``table[variables[j], degrees[j]]``; term 0 is 1.

    Returns
    -------
    ndarray, shape (terms, n)
    """
    rows = np.empty((parents.size, table.shape[2]))
    rows[0] = 1.0
    for term in range(1, parents.size):
        row, parent = rows[term], rows[parents[term]]
        factor = table[variables[term], degrees[term]]
        for i in range(row.size):
            row[i] = parent[i] * factor[i]
    return rows
