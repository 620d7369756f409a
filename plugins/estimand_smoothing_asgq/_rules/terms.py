"""A linear underlying as a sum of exponentials, which is the shape that the closed forms take."""

import math
from collections.abc import Iterable

import numpy as np

from estimand.plugin import Array, LinearForm, Model, TimeGrid, counting, paths_last

_TINY = float(np.finfo(float).tiny)
_NEAR_DEVIATIONS = 2.5  # A payoff struck within so many standard deviations varies on usual paths.


def near_the_money(log_level: float, deviation: float, strikes: Iterable[float]) -> bool:
    """Whether every strike is near an underlying whose logarithm has this centre and deviation."""
    reach = _NEAR_DEVIATIONS * deviation
    return all(strike > 0 and abs(math.log(strike) - log_level) < reach for strike in strikes)


def gross_returns(model: Model, grid: TimeGrid, normals: Array) -> Array:
    """The paths of prices that start from 1, shape (dates, assets, n)."""
    start = np.array(model.initial_state)
    start[: model.assets] = 1.0
    with counting(len(normals)):
        return paths_last(model.simulate(start[np.newaxis], grid, normals))[:, : model.assets]


def _sizes(model: Model, form: LinearForm) -> Array:
    """The underlying's terms at time 0, shape (terms,), with those that are 0."""
    spots = model.initial_state[: model.assets]
    if form.geometric:
        return np.asarray(form.factor * np.prod(spots ** form.weights.sum(axis=0), keepdims=True))
    return np.asarray(form.weights * spots).ravel()


def has_terms(model: Model, form: LinearForm) -> bool:
    """Whether the underlying is ever anything but 0."""
    return bool(np.count_nonzero(_sizes(model, form)))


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
        self._powers = form.weights.ravel() if form.geometric else None
        sizes = _sizes(model, form)
        self._kept = sizes.nonzero()[0]
        sizes = sizes[self._kept]
        self.signs, self.offsets = np.sign(sizes), np.log(np.abs(sizes))[:, np.newaxis]

    def exponents(self, returns: Array) -> Array:
        """Map `gross_returns`, shape (dates, assets, n), to exponents, shape (terms, n)."""
        rows = returns.reshape(-1, returns.shape[-1])
        if self._powers is None:
            return np.asarray(np.log(np.maximum(rows[self._kept], _TINY)))
        return np.asarray(self._powers[np.newaxis] @ np.log(np.maximum(rows, _TINY)))
