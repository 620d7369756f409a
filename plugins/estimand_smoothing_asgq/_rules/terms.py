"""A linear underlying as a sum of exponentials, which is the shape that the closed forms take."""

import numpy as np

from estimand.plugin import Array, LinearForm, Model, TimeGrid, counting, paths_last

_TINY = float(np.finfo(float).tiny)


def gross_returns(model: Model, grid: TimeGrid, normals: Array) -> Array:
    """The paths of prices that start from 1, shape (dates, assets, n)."""
    start = np.array(model.initial_state)
    start[: model.assets] = 1.0
    with counting(len(normals)):
        return paths_last(model.simulate(start[np.newaxis], grid, normals))[:, : model.assets]


class Terms:
    """An underlying as ``sum(signs * exp(offsets + exponents))``.

    An arithmetic sum has a term for each price with a weight, and a geometric one a single term.

    Attributes
    ----------
    signs : ndarray, shape (terms,)
    offsets : ndarray, shape (terms, 1)
        The logarithms of the terms' sizes at time 0.
    """

    def __init__(self, model: Model, form: LinearForm) -> None:
        spots = model.initial_state[: model.assets]
        self._powers = form.weights.ravel() if form.geometric else None
        if form.geometric:
            sizes = np.prod(spots ** form.weights.sum(axis=0), keepdims=True)
        else:
            sizes = (form.weights * spots).ravel()
        self._kept = np.flatnonzero(sizes)
        self.signs = np.sign(sizes[self._kept])
        self.offsets = np.log(np.abs(sizes[self._kept]))[:, np.newaxis]

    def exponents(self, returns: Array) -> Array:
        """Map `gross_returns`, shape (dates, assets, n), to exponents, shape (terms, n)."""
        rows = returns.reshape(-1, returns.shape[-1])
        if self._powers is None:
            return np.asarray(np.log(np.maximum(rows[self._kept], _TINY)))
        return np.asarray(self._powers[np.newaxis] @ np.log(np.maximum(rows, _TINY)))
