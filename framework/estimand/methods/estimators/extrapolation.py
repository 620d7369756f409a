"""What values on halved grids say about the limit, and about the bias that is left."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from estimand.kernels.jit import Array

CLEAR = 2.5  # Standard errors from zero at which a difference is taken as seen.
_SLOWEST_RATIO = 0.9
_CAUTION = 0.8  # The share of the observed order that the later halvings are trusted to keep.
_ORDER_SLACK = 0.6


@cache
def richardson_weights(order: float, level: int) -> tuple[float, ...]:
    """The weights, coarsest grid first, that cancel the powers `order` to ``order + level - 1``."""
    weights = np.ones(1)
    for power in range(level):
        shrink = 2.0 ** -(order + power)
        weights = (np.append(0, weights) - shrink * np.append(weights, 0)) / (1 - shrink)
    return tuple(weights.tolist())


class Limit(NamedTuple):
    """The limit as a sum over the rungs, and a bound on its bias as a sum of such sums' sizes.

    Attributes
    ----------
    weights : ndarray, shape (rungs,)
    probes : ndarray, shape (2, rungs)
    factors : ndarray, shape (2, outputs)
        The bound is the sum over k of ``factors[k] * abs(probes[k] @ values)``.
    level : int
        The number of Richardson's steps in `weights`.
    observed : ndarray, shape (outputs,)
        The order that the last two differences show; NaN where they cannot be told from noise.
    steady : bool
        False if the differences are seen not to shrink, so that the bound may fail.
    """

    weights: Array
    probes: Array
    factors: Array
    level: int
    observed: Array
    steady: bool


@cache
def _sums(grids: int, order: float, level: int, coupled: bool) -> Array:
    """The weights on the rungs of the sums that `judge` reads, shape (6, grids)."""

    def ending(weights: tuple[float, ...], before_last: int = 0) -> Array:
        return np.pad(weights, (grids - len(weights) - before_last, before_last))

    full, difference = richardson_weights(order, level), (-1.0, 1.0)
    rows = np.array(
        [
            ending((1.0,)),
            ending(difference),
            ending(difference, 1),
            ending(full),
            ending(full) - ending(full, 1),
            ending(full) - ending(richardson_weights(order, level - 1)),
        ]
    )
    # A coupled rung is the difference from the grid before, so it counts for every later grid.
    return np.cumsum(rows[:, ::-1], axis=1)[:, ::-1].round(14) if coupled else rows


def spread(weights: Array, stderr: Array, bias: Array) -> Array:
    """The uncertainty of weighted sums over the rungs: standard errors in quadrature, plus bias."""
    return np.asarray(np.sqrt(weights**2 @ stderr**2) + np.abs(weights) @ bias)


def judge(
    values: Array, stderr: Array, bias: Array, order: float, level: int | None, *, coupled: bool
) -> Limit:
    """Extrapolate if the last differences fall at the scheme's order, and bound what is left.

    If differences shrink by a ratio r at each halving, all the later ones add up to
    ``r / (1 - r)`` times the last. The ratio is the slower of the observed and the declared one.

    Parameters
    ----------
    values, stderr, bias : ndarray, shape (rungs, outputs)
        Finite estimates of each grid's value; or, if `coupled`, of the first value and then of
        each difference.
    order : float
    level : int or None
        Richardson's level. None is 1 if the order is borne out, and 0 if not.
    coupled : bool
    """
    sums = _sums(len(values), order, level or 1, coupled)
    finest, difference, _, extrapolated, change, correction = sums
    (last, before), noise = sums[1:3] @ values, spread(sums[1:3], stderr, bias)
    declared = 2.0**-order
    tails, observed, steady, borne_out = [], [], True, []
    for now, then, blur, earlier_blur in zip(last, before, *noise, strict=True):
        seen = abs(now) > CLEAR * blur
        ratio = now / then if then else math.inf
        measured = seen and abs(then) > CLEAR * earlier_blur and ratio > 0
        observed.append(-math.log2(ratio) if measured else math.nan)
        if seen:
            borne_out.append(measured and observed[-1] < order + _ORDER_SLACK)
            steady &= abs(now) - CLEAR * blur < _SLOWEST_RATIO * (abs(then) + earlier_blur)
            slow = min(abs(ratio) ** _CAUTION, _SLOWEST_RATIO)
        else:
            slow = min((abs(now) + blur) / (abs(then) or math.inf), 0.5) if then else 0.5
        slow = max(slow, declared)
        tails.append(slow / (1 - slow))
    tail, probes = np.array(tails), np.array([change, correction])
    if level or (borne_out and all(borne_out)):
        # The first sum can vanish by chance; the next term is still of about the second's size.
        factors = np.array([tail, np.full(tail.size, 2.0 ** -len(values))])
        return Limit(extrapolated, probes, factors, level or 1, np.array(observed), steady)
    # The last difference can vanish at a turning point, where the next term shows in `change`.
    probes[1] = difference
    factors = np.array([np.full(tail.size, 1 / (2 / declared - 1)), tail])
    return Limit(finest, probes, factors, 0, np.array(observed), steady)
