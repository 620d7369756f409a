"""Keeping a bumped model's noise in step with the original's."""

import numpy as np
from attrs import fields, frozen

from estimand.core.model import Model, TimeGrid
from estimand.kernels.jit import Array, paths_first, paths_last
from estimand.models.black_scholes import BlackScholes


def coupled(model: Model, original: Model) -> Model:
    """The same law as `model`, with each factor meaning nearly what it does in the original.

    Principal components turn freely where their variances are equal, as in a symmetric basket. The
    least bump would then give other paths, and a difference would be all noise.
    """
    if not (isinstance(model, BlackScholes) and isinstance(original, BlackScholes)):
        return model
    if not 1 < model.factors == original.factors:
        return model
    loadings, target = _loadings(model), _loadings(original)
    if np.array_equal(loadings, target):
        return model
    from scipy.linalg import orthogonal_procrustes

    rotation = tuple(map(tuple, orthogonal_procrustes(loadings, target)[0].tolist()))
    settings = [getattr(model, each.name) for each in fields(BlackScholes)]
    twin = object.__new__(_Rotated)
    twin.__attrs_init__(*settings, rotation, tuple(original.factor_variances.tolist()))  # type: ignore[call-arg]
    return twin


def _loadings(model: BlackScholes) -> Array:
    loadings = model._loadings
    return np.diag(np.sqrt(model.factor_variances)) if loadings is None else loadings


@frozen(init=False, repr=False)
class _Rotated(BlackScholes):  # type: ignore[misc, override]
    """A model whose factors are turned before use, and ranked as another model's are."""

    rotation: tuple[tuple[float, ...], ...]
    ranking: tuple[float, ...]

    @property
    def factor_variances(self) -> Array:
        return np.array(self.ranking)

    def simulate(self, start: Array, grid: TimeGrid, normals: Array) -> Array:
        turned = paths_first(np.array(self.rotation) @ paths_last(normals))
        return BlackScholes.simulate(self, start, grid, turned)
