"""The law of Black-Scholes's steps when its parameters are curves."""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from estimand.core.model import TimeGrid
from estimand.kernels.jit import Array
from estimand.models.covariance import principal_axes
from estimand.support.curve import Curve, Pieces

_SAME_CORRELATION = 1e-13  # A step's correlations differ from the model's by this much in rounding.


class Steps(NamedTuple):
    """The exact law of a grid's log-returns.

    Attributes
    ----------
    carries, variances : ndarray, shape (steps, assets)
        The integrals of ``rate - dividend`` and of ``vol^2`` over each step.
    mixings : dict
        For each step that needs its own, the matrix to use in place of `TermStructure.mixing`.
    """

    carries: Array
    variances: Array
    mixings: dict[int, Array]


class TermStructure:
    """Carries and volatilities that are constant between pillars, under a constant correlation.

    Attributes
    ----------
    carries, vols : Pieces
        With a column for each asset.
    typical_vols : ndarray, shape (assets,)
        The root mean square over the pieces.
    mixing : ndarray, shape (assets, factors), or None
        It turns a step's normals into a standard normal for each asset; None if those are
        independent.
    """

    def __init__(
        self,
        rate: float | Curve,
        dividends: Sequence[float | Curve],
        vols: Sequence[float | Curve],
        correlations: Array | None,
    ) -> None:
        starts, yields = Pieces.of([rate, *dividends])
        self.carries = Pieces(starts, yields[:, :1] - yields[:, 1:])
        self.vols = Pieces.of(vols)
        self._squares = Pieces(self.vols.starts, self.vols.values**2)
        self.typical_vols: Array = np.sqrt(self._squares.values.mean(axis=0))
        self._correlations = correlations
        # Curves of one shape leave the correlation over any step as it is at each instant.
        moving = self.typical_vols > 0
        shapes = self.vols.values[:, moving] / self.typical_vols[moving]
        self._one_shape = bool(np.all(np.abs(shapes - shapes[:, :1]) <= _SAME_CORRELATION))
        self.mixing = None if correlations is None else self._mixing(correlations)
        self._steps: WeakKeyDictionary[TimeGrid, Steps] = WeakKeyDictionary()

    def _mixing(self, correlations: Array) -> Array:
        vols = self.typical_vols
        axes = principal_axes(correlations * np.outer(vols, vols))
        mixing = axes / np.where(vols > 0, vols, 1.0)[:, np.newaxis]
        # Otherwise even perfectly correlated assets move apart over a step, and need every factor.
        spare = 0 if self._one_shape else len(mixing) - mixing.shape[1]
        return np.hstack([mixing, np.zeros((len(mixing), spare))])

    def covariance(self, start: float, end: float) -> Array:
        """That of the log-returns between two times, shape (assets, assets)."""
        starts, vols = self.vols
        spent = np.diff(np.clip(np.append(starts, np.inf), start, end))
        products = vols.T @ (spent[:, np.newaxis] * vols)
        if self._correlations is None:
            return np.diag(products.diagonal())
        return np.asarray(products * self._correlations)

    def between(self, times: Array) -> tuple[Array, Array]:
        """The carries and the variances between consecutive times, each (periods, assets)."""
        carries, variances = self.carries.integrals(times), self._squares.integrals(times)
        return carries[1:] - carries[:-1], np.maximum(variances[1:] - variances[:-1], 0.0)

    def steps(self, grid: TimeGrid) -> Steps:
        """The law of the grid's steps, which is found once for all its blocks of paths."""
        if (steps := self._steps.get(grid)) is None:
            steps = self._steps[grid] = Steps(*self.between(grid.times), self._mixings(grid.times))
        return steps

    def _mixings(self, times: Array) -> dict[int, Array]:
        if self.mixing is None or self._one_shape:
            return {}
        pillars = self.vols.starts
        spanning = np.searchsorted(pillars, times[:-1], "right") < np.searchsorted(
            pillars, times[1:]
        )
        return {
            step: _nearest_root(self.covariance(times[step], times[step + 1]), self.mixing)
            for step in np.flatnonzero(spanning).tolist()
        }


def _nearest_root(covariance: Array, target: Array) -> Array:
    """The root of a covariance's correlations that is nearest to `target`, shape (dim, dim).

    That is the orthogonal Procrustes problem. Each factor then means the same on every step, as
    the Brownian bridge and the PCA need if they are to gather the variance.
    """
    deviations = np.sqrt(covariance.diagonal())
    safe = np.where(deviations > 0, deviations, 1.0)
    variances, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    root = vectors * np.sqrt(np.maximum(variances, 0.0))
    left, _, right = np.linalg.svd(root.T @ target)
    return np.asarray(root @ left @ right)
