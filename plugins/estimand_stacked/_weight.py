"""The weight alpha of a control, from its out-of-fold predictions."""

import math
from typing import NamedTuple

import numpy as np

from estimand.plugin import Array, Indices

EPSILON = float(np.finfo(float).eps)
ROUNDING = 1e-12  # Residuals this small beside the values are those of an exact fit.

_LEAST_SIGNAL = 3.0  # In standard errors: a weaker correlation may be chance.
_MOST_DRIFT = 5.0  # In standard errors, from the control's sample mean to its exact one.


class Weight(NamedTuple):
    """One output's alpha, and whether the sample belies the control's mean."""

    alpha: float = 0.0
    contradicted: bool = False


def choose_weight(values: Array, controls: Array, folds: Indices, check_mean: bool) -> Weight:
    """Equation (9), or zero where the control cannot be shown to help.

    It is taken over the points even under quasi-Monte Carlo. Fitted to the few replicates' means,
    it can cancel all the error that they show and leave the part that they do not.

    Parameters
    ----------
    values, controls : ndarray, shape (n,)
        One output and its out-of-fold prediction, each times the likelihood ratio. Each control has
        its exact mean taken off.
    folds : ndarray, shape (n,)
    check_mean : bool
        Whether the exact mean is that of the law that was sampled.
    """
    scale, count = np.abs(values).max(), values.size
    if not np.abs(controls).max() / 1e100 < scale:  # No values, or a control that overflowed.
        return Weight()
    values, controls = values / scale, controls / scale
    f, g = values - values.mean(), controls - controls.mean()
    covariance, f_squares, g_squares = f @ g, f @ f, g @ g
    constant = g_squares <= count * EPSILON**2
    if constant or covariance <= _LEAST_SIGNAL * math.sqrt(f_squares * g_squares / count):
        return Weight()
    if check_mean and abs(controls.sum()) > _MOST_DRIFT * math.sqrt(g_squares) + count * EPSILON:
        return Weight(contradicted=True)
    return Weight() if _differ_unseen(values - controls, folds) else Weight(covariance / g_squares)


def _differ_unseen(residuals: Array, folds: Indices) -> bool:
    """Whether every fit is exact on the sample, and yet their means differ.

    They then differ from the function on a set that was not hit, and the residuals cannot size it.
    """
    some_residual = np.zeros(folds.max() + 1)
    if some_residual.size == residuals.size:  # Folds of one point cannot show it.
        return False
    some_residual[folds] = residuals
    exact = np.abs(residuals - some_residual[folds]).max() <= ROUNDING
    return bool(exact and np.ptp(residuals) > 1e3 * ROUNDING)
