"""Gauss rules for the two laws of noise."""

import functools

from scipy import special

from estimand.kernels.jit import Array


@functools.lru_cache(maxsize=256)
def gauss_rule(points: int, normal: bool) -> tuple[Array, Array]:
    """Read-only nodes and probabilities, each (points,), for the normal or the uniform law."""
    nodes, weights = (special.roots_hermitenorm if normal else special.roots_sh_legendre)(points)
    weights /= weights.sum()
    nodes.flags.writeable = weights.flags.writeable = False
    return nodes, weights
