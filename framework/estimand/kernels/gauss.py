"""Gauss rules for the two laws of noise."""

import functools

from scipy import special

from estimand.kernels.jit import Array


@functools.lru_cache(maxsize=256)
def gauss_rule(points: int, normal: bool) -> tuple[Array, Array]:
    """Read-only nodes and probabilities, each (points,), for the normal or the uniform law.

    Parameters
    ----------
    points : int
        The number of nodes. The rule is exact for polynomials of degree up to ``2 points - 1``.
    normal : bool
        Whether to give Gauss-Hermite's rule for the standard normal law, or else Gauss-Legendre's
        for the uniform law on (0, 1).

    Returns
    -------
    nodes, weights : ndarray, shape (points,)
        The weights add up to 1. Both arrays are shared between callers.

    Examples
    --------
    >>> from estimand.plugin import gauss_rule
    >>> nodes, weights = gauss_rule(3, True)
    >>> round(float(weights @ nodes**4), 10)
    3.0
    """
    nodes, weights = (special.roots_hermitenorm if normal else special.roots_sh_legendre)(points)
    weights /= weights.sum()
    nodes.flags.writeable = weights.flags.writeable = False
    return nodes, weights
