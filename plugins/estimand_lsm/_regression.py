"""The least-squares fits of one date."""

from collections.abc import Callable

import numpy as np
from attrs import evolve, frozen

import estimand as es
from estimand.plugin import Array, ArraySystem, Features, Run, Solver, choose_solver
from estimand_lsm._features import Constant

_POINTS_PER_FUNCTION = 4
_POINTS_PER_STAKE = 16
_FOLDS = 6
_LARGEST_STAKE = 3.0  # In units of the root mean square stake in the main instrument.
_RIDGE = 30.0  # In paths: a stake that rests on fewer than this is damped.
_CUTOFF = 1e-12  # Directions of the Gram matrix that are weaker than this hold only rounding.


@frozen(eq=False)
class Fit:
    """A fitted function of the state, and the hedge that was fitted with it.

    Attributes
    ----------
    features : Features
    coefficients : ndarray, shape (1 + instruments, size)
        The function's, then those of the stake in each instrument.
    limit : float
        The largest stake. A fit can run away on a state unlike any that it has seen.
    """

    features: Features
    coefficients: Array
    limit: float

    def __call__(self, states: Array) -> Array:
        """The function and the stakes at states, giving shape (1 + instruments, n)."""
        fitted = self.coefficients @ self.features.matrix(states).T
        if len(fitted) > 1:
            fitted[1:].clip(-self.limit, self.limit, out=fitted[1:])
        return fitted


@frozen
class Regression:
    """Fits values on a basis, through the normal equations unless there is a solver.

    A policy needs few digits of its coefficients, and one product of the matrix with itself serves
    the value and the hedge alike.
    """

    on_states: Callable[[Array], Features]
    solver: Solver | str | None
    run: Run

    def fit(
        self, date: int, states: Array, values: Array, instruments: Array | None = None
    ) -> tuple[Fit, Array, Array]:
        """Regress values, shape (n,), on states, shape (n, variables).

        Returns
        -------
        fit : Fit
        fitted : ndarray, shape (n,)
        hedged : ndarray, shape (n,)
            The values less the gains of a hedge in the `instruments`, shape (instruments, n).
        """
        features = self._features(states)
        rows = features.matrix(states).T
        with np.errstate(over="ignore", invalid="ignore"):
            gram = rows @ rows.T
        if not np.isfinite(gram).all():
            raise es.EvaluationError(
                f"The basis is not finite on the states of date {date + 1}, which run from "
                f"{states.min(axis=0)} to {states.max(axis=0)}. Check the model, or change basis."
            )
        directions, strengths = _spectrum(gram)
        inverse = directions / strengths @ directions.T
        stakes, limit = np.zeros((0, features.size)), 0.0
        if instruments is not None:
            residuals = values - (inverse @ (rows @ values)) @ rows
            stakes = np.zeros((len(instruments), features.size))
            noisy = residuals @ residuals > 1e-20 * (values @ values)
            if noisy and len(states) >= _POINTS_PER_STAKE * features.size:
                damped = directions / (strengths + _RIDGE / len(states)) @ directions.T
                stakes, limit, gains = _hedge(rows, damped, residuals, instruments)
                values = values - gains
        if self.solver is None or features.size == 1:
            coefficients = inverse @ (rows @ values)
        else:
            coefficients = self._solved(date, features, states, values)
        every = np.concatenate([coefficients[np.newaxis], stakes])
        return Fit(features, every, limit), coefficients @ rows, values

    def _features(self, states: Array) -> Features:
        if len(states) > 2 * _POINTS_PER_FUNCTION and _vary(states):
            features = self.on_states(states)
            if len(states) >= _POINTS_PER_FUNCTION * features.size:
                return features
        return Constant()

    def _solved(self, date: int, features: Features, states: Array, values: Array) -> Array:
        # The rows are here already, and sending them out would cost more than solving.
        run = evolve(self.run.child("solver", date), executor=None)
        system = ArraySystem(features, states, values, run)
        return choose_solver(self.solver or "auto", system).solve(system).coefficients[:, 0]


def _vary(states: Array) -> bool:
    return bool(states[0, 0] != states[1, 0] or np.ptp(states, axis=0).any())


def _spectrum(gram: Array) -> tuple[Array, Array]:
    """Directions D and strengths s, for unit columns, that make ``D / s @ D.T`` the inverse."""
    norms = np.sqrt(gram.diagonal())
    scales = 1 / np.where(norms > 0, norms, np.inf)
    strengths, directions = np.linalg.eigh(gram * scales * scales[:, np.newaxis])
    weak = strengths.searchsorted(_CUTOFF * strengths[-1], side="right")  # They come in order.
    return directions[:, weak:] * scales[:, np.newaxis], strengths[weak:]


def _hedge(
    rows: Array, inverse: Array, residuals: Array, instruments: Array
) -> tuple[Array, float, Array]:
    """Fit each instrument's covariance with the residuals, given the state.

    Returns the coefficients, shape (instruments, size), the largest stake, and each path's gains,
    shape (n,). A path's own stakes come from the other folds: fitted to its own noise, they would
    bias the values low.
    """
    size, count = rows.shape
    products, gains = instruments * residuals, np.empty(count)
    folds = [slice(k * count // _FOLDS, (k + 1) * count // _FOLDS) for k in range(_FOLDS)]
    parts = np.array([products[:, fold] @ rows[:, fold].T for fold in folds])
    moments = parts.sum(axis=0)
    stakes = moments @ inverse
    # James and Stein's shrinkage: a stake that is mostly noise would add variance, date on date.
    explained = np.einsum("is,is->i", stakes, moments)
    by_chance = 1.5 * size / count * np.einsum("in,in->i", products, products)
    trust = (1 - by_chance / np.maximum(explained, by_chance + np.finfo(float).tiny))[:, np.newaxis]
    apart = (moments - parts) @ inverse * (trust * _FOLDS / (_FOLDS - 1))
    limit = _LARGEST_STAKE * float(explained.max() / count) ** 0.5
    for fold, others in zip(folds, apart, strict=True):
        placed = np.clip(others @ rows[:, fold], -limit, limit)
        gains[fold] = np.einsum("in,in->n", placed, instruments[:, fold])
    return stakes * trust, limit, gains
