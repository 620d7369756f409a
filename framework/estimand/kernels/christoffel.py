"""The sum of the squares of a product basis, without its terms: the Christoffel sum."""

import numpy as np

from estimand.kernels.jit import Array, Indices, kernel

_TILE = 128


def fold_tree(parents: Indices, variables: Indices, degrees: Indices) -> Indices:
    """Share the equal branches of a tree of terms, giving steps for `sum_of_squares`.

    The terms below one of total degree k, in d variables, sum to the same as those below any other
    that ends at that variable and degree. So about d k^2 / 2 steps stand for (d + k)! / (d! k!)
    terms. Other index sets fold as far as they repeat themselves.

    Returns
    -------
    ndarray, shape (steps, 4)
        Sum s + 1 is sum ``rest`` plus the squared factor of ``variable`` and ``degree`` times sum
        ``below``, in this order; sum 0 is 1, and the last is the whole.
    """
    steps: dict[tuple[int, int, int, int], int] = {}
    sums = [0] * parents.size
    order = np.lexsort((degrees[1:], variables[1:]))[::-1] + 1  # Children come before parents.
    links = np.column_stack([order, parents[order], variables[order], degrees[order]])
    for term, parent, variable, degree in links.tolist():
        step = sums[parent], variable, degree, sums[term]
        sums[parent] = steps.setdefault(step, len(steps) + 1)
    return np.array(list(steps), dtype=np.int64).reshape(-1, 4)


@kernel
def sum_of_squares(table: Array, steps: Indices) -> Array:
    """Map factors, shape (variables, degree + 1, n), to the sum of the squared terms, (n,)."""
    totals, sums = np.empty(table.shape[2]), np.ones((len(steps) + 1, _TILE))
    for start in range(0, totals.size, _TILE):
        count = min(_TILE, totals.size - start)
        for step in range(len(steps)):
            made, rest, below = sums[step + 1], sums[steps[step, 0]], sums[steps[step, 3]]
            factor = table[steps[step, 1], steps[step, 2], start:]
            for i in range(count):
                made[i] = rest[i] + factor[i] * factor[i] * below[i]
        for i in range(count):
            totals[start + i] = sums[len(steps), i]
    return totals
