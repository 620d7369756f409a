"""Brownian motion on a halved grid, built on top of the coarse one."""

from functools import lru_cache

import numpy as np

from estimand.core.model import TimeGrid
from estimand.kernels.jit import Array, paths_first, paths_last
from estimand.kernels.paths import split_increments
from estimand.models.constructions import Construction

_KEPT_DIM = 512


class NestedConstruction:
    """A construction on a coarse grid, followed by bridges to the midpoints of every step.

    The coarse grid's noise comes first, then that of each halving, step by step with the factors
    innermost.

    Parameters
    ----------
    name : {"increments", "bridge", "pca"}
    coarse : TimeGrid
    factor_variances : ndarray, shape (factors,)
    halvings : int
    """

    def __init__(self, name: str, coarse: TimeGrid, factor_variances: Array, halvings: int) -> None:
        self._coarse = Construction(name, coarse, factor_variances)
        self._steps, self._factors = coarse.steps << halvings, factor_variances.size
        self._leading, self._halvings = coarse.steps * self._factors, halvings

    def normals(self, noise: Array) -> Array:
        """Map noise, shape (n, steps * factors), to normals, shape (n, steps, factors)."""
        coarse = self._coarse.normals(noise[:, : self._leading])
        if not self._halvings:
            return coarse
        rows = paths_last(noise).reshape(self._steps, -1)
        fine = split_increments(paths_last(coarse).reshape(-1, rows.shape[1]), rows)
        return paths_first(fine.reshape(self._steps, self._factors, len(noise)))


def nested(
    name: str, coarse: TimeGrid, factor_variances: tuple[float, ...], halvings: int
) -> NestedConstruction:
    """A `NestedConstruction`, built only once if it is small."""
    build = _kept if coarse.steps * len(factor_variances) <= _KEPT_DIM else _kept.__wrapped__
    return build(name, coarse, factor_variances, halvings)


@lru_cache(maxsize=16)
def _kept(
    name: str, coarse: TimeGrid, factor_variances: tuple[float, ...], halvings: int
) -> NestedConstruction:
    return NestedConstruction(name, coarse, np.array(factor_variances), halvings)
