"""The inverse Christoffel function ``sum_j phi_j(x)**2`` of a product basis, without its terms."""

import numpy as np

from estimand.kernels.jit import Array, Indices, kernel

_TILE = 128  # Enough points to vectorise, and few enough to keep their partial sums in cache.


def summation_steps(parents: Indices, variables: Indices, degrees: Indices) -> Indices:
    """The steps by which `sum_of_squares` sums over a tree of terms, as in Horner's scheme.

    With S(t) the sum over the subtree of the term t, relative to t itself,

        S(t) = 1 + sum over the children c of t of factor(c)**2 * S(c).

    Equal subtrees are summed only once. For a total degree k in d variables, a subtree depends only
    on its root's last variable and total degree, so about d k^2 / 2 steps stand for
    (d + k)! / (d! k!) terms. Other index sets share as much as they repeat themselves.

    Returns
    -------
    ndarray, shape (steps, 4)
        Row s is ``(rest, variable, degree, below)``, and defines sum s + 1 as sum ``rest`` plus the
        squared factor times sum ``below``. Sum 0 is 1, and the last is the whole.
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
            result, rest, below = sums[step + 1], sums[steps[step, 0]], sums[steps[step, 3]]
            factor = table[steps[step, 1], steps[step, 2], start:]
            for i in range(count):
                result[i] = rest[i] + factor[i] * factor[i] * below[i]
        for i in range(count):
            totals[start + i] = sums[len(steps), i]
    return totals
