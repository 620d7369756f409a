"""The three-term recurrence, and products of its values over an index set."""

import numpy as np

from estimand.kernels.jit import Array, Indices, kernel


@kernel
def recurrence_table(x: Array, centres: Array, norms: Array) -> Array:
    """Evaluate p_0 = 1, ``norms[k] p_(k+1) = (x - centres[k]) p_k - norms[k-1] p_(k-1)``.

    Parameters
    ----------
    x : ndarray, shape (variables, n)
        The points.
    centres, norms : ndarray, shape (degree,)
        The coefficients of the recurrence.

    Returns
    -------
    ndarray, shape (variables, degree + 1, n)
        Each polynomial at each point.
    """
    variables, count = x.shape
    table = np.empty((variables, centres.size + 1, count))
    for variable in range(variables):
        points, rows = x[variable], table[variable]
        rows[0] = 1.0
        for k in range(centres.size):
            centre, scale = centres[k], 1 / norms[k]
            previous_norm = norms[k - 1] if k else 0.0
            before, current, after = rows[max(k - 1, 0)], rows[k], rows[k + 1]
            for i in range(count):
                after[i] = ((points[i] - centre) * current[i] - previous_norm * before[i]) * scale
    return table


@kernel
def product_rows(table: Array, parents: Indices, variables: Indices, degrees: Indices) -> Array:
    """Build each term as an earlier term times one factor.

    Parameters
    ----------
    table : ndarray, shape (variables, degree + 1, n)
        The factor of each variable and degree at n points.
    parents, variables, degrees : ndarray of int, shape (terms,)
        Term j is term ``parents[j]`` times ``table[variables[j], degrees[j]]``; term 0 is 1.

    Returns
    -------
    ndarray, shape (terms, n)
        Each term at each point.

    Examples
    --------
    The terms 1, x and x y, at x = 2 and y = 3:

    >>> import numpy as np
    >>> from estimand.plugin import product_rows
    >>> table = np.array([[[1.0], [2.0]], [[1.0], [3.0]]])
    >>> product_rows(table, np.array([0, 0, 1]), np.array([0, 0, 1]), np.array([0, 1, 1])).tolist()
    [[1.0], [2.0], [6.0]]
    """
    rows = np.empty((parents.size, table.shape[2]))
    rows[0] = 1.0
    for term in range(1, parents.size):
        row, parent = rows[term], rows[parents[term]]
        factor = table[variables[term], degrees[term]]
        for i in range(row.size):
            row[i] = parent[i] * factor[i]
    return rows
