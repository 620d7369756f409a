"""The weight alpha of a control, from its out-of-fold predictions."""

import math
from typing import NamedTuple

import numpy as np

from estimand.plugin import Array, Indices

ROUNDING = 1e-12  # Residuals this small beside the values are those of an exact fit.

_LEAST_SIGNAL = 3.0  # In standard errors: a weaker correlation may be chance.
_MOST_DRIFT = 5.0  # In standard errors, from the control's sample mean to its exact one.
_LEAST_REPLICATES = 8
_MOST_REPLICATE_WEIGHT = 2.0


class Weight(NamedTuple):
    """One output's alpha for each replicate, and whether the sample belies the control's mean."""

    alpha: Array
    contradicted: bool = False


def choose_weight(values: Array, controls: Array, folds: Indices, check_mean: bool) -> Weight:
    """Equation (9), or zero where the control cannot be shown to help.

    Parameters
    ----------
    values, controls : ndarray, shape (replicates, n)
        One output and its out-of-fold prediction, each times the likelihood ratio. Each control has
        its exact mean taken off. Independent points are one replicate.
    folds : ndarray, shape (replicates * n,)
    check_mean : bool
        Whether the exact mean is that of the law that was sampled.
    """
    unused = np.zeros(len(values))
    scale = np.abs(values).max()
    if not (scale > 0 and np.abs(controls).max() / 1e100 < scale):
        return Weight(unused)
    values, controls = values / scale, controls / scale
    f, g = (values - values.mean()).ravel(), (controls - controls.mean()).ravel()
    covariance, f_squares, g_squares = f @ g, f @ f, g @ g
    if g_squares <= f.size * np.finfo(float).eps ** 2:
        return Weight(unused)
    if covariance <= _LEAST_SIGNAL * math.sqrt(f_squares * g_squares / f.size):
        return Weight(unused)
    if check_mean and abs(controls.sum()) > _MOST_DRIFT * math.sqrt(g_squares) + f.size * 1e-15:
        return Weight(unused, contradicted=True)
    if _differ_unseen((values - controls).ravel(), folds):
        return Weight(unused)
    alpha = covariance / g_squares
    if len(values) < _LEAST_REPLICATES or np.abs(f - alpha * g).max() <= ROUNDING:
        return Weight(unused + alpha)
    return Weight(_by_replicate(values.mean(axis=1), controls.mean(axis=1)))


def _differ_unseen(residuals: Array, folds: Indices) -> bool:
    """Whether every fit is exact on the sample, and yet their means differ.

    They then differ from the function on a set that was not hit, and the residuals cannot size it.
    """
    some_residual = np.zeros(folds.max() + 1)
    some_residual[folds] = residuals
    exact = np.abs(residuals - some_residual[folds]).max() <= ROUNDING
    return bool(exact and np.ptp(residuals) > 1e3 * ROUNDING)


def _by_replicate(values: Array, controls: Array) -> Array:
    """Equation (9) on the replicates' means, each time without the one that it will weigh.

    Quasi-Monte Carlo integrates the smooth part well already, so the weight that is best point by
    point can add to its error (Hickernell, Lemieux and Owen, 2005).
    """
    count = len(values)
    f, g = values - values.mean(), controls - controls.mean()
    covariances = f @ g - f * g * count / (count - 1)
    squares = g @ g - g * g * count / (count - 1)
    varies = squares > max(ROUNDING * (g @ g), count * np.finfo(float).eps ** 2)
    slopes = np.divide(covariances, squares, out=np.zeros(count), where=varies)
    return np.asarray(slopes.clip(0.0, _MOST_REPLICATE_WEIGHT))
