"""What values on halved grids say about the limit, and about the bias that is left."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from estimand.core.stepping import Stepping
from estimand.kernels.jit import Array

CLEAR = 2.5  # Standard errors from zero at which a difference is taken as seen.
_DOUBT = 1.5  # Standard errors by which a slow ratio gets the benefit of the doubt.
_SLOWEST_RATIO = 0.9
_CAUTION = 0.8  # The share of the observed order that the later halvings are trusted to keep.
_LEAST_ORDER = 0.25
_ORDER_SLACK = 0.6
_MARGIN = 1.25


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
    """The weights on the rungs of the sums that `judge` reads, shape (7, grids).

    They are the finest value, the last two differences, the extrapolated value, its change since
    the grid before, its change since Richardson's level before, and the difference before those
    two, if there is one.
    """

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
            ending(difference, 2) if grids > 3 else np.zeros(grids),
        ]
    )
    # A coupled rung is the difference from the grid before, so it counts for every later grid.
    return np.cumsum(rows[:, ::-1], axis=1)[:, ::-1].round(14) if coupled else rows


def spread(weights: Array, stderr: Array, bias: Array) -> Array:
    """The uncertainty of weighted sums over the rungs: as one standard error.

    A rung's `bias` is a bound, and so counts as `CLEAR` standard errors.
    """
    return np.asarray(np.sqrt(weights**2 @ stderr**2) + np.abs(weights) @ bias / CLEAR)


def _cautious(ratio: float) -> float:
    """The ratio that later halvings are trusted to keep, given the one just seen."""
    order = -math.log2(min(max(ratio, 1e-300), 1.0))
    # An order seen to be below one has usually further to fall.
    return min(float(2 ** -(_CAUTION * order * min(order, 1))), _SLOWEST_RATIO)


def judge(
    values: Array,
    stderr: Array,
    bias: Array,
    stepping: Stepping,
    level: int | None,
    *,
    coupled: bool,
) -> Limit:
    """Extrapolate if the last differences fall at the scheme's order, and bound what is left.

    If differences shrink by a ratio r at each halving, all the later ones add up to
    ``r / (1 - r)`` times the last. The ratio is the slower of the observed and the declared one.

    Parameters
    ----------
    values, stderr, bias : ndarray, shape (rungs, outputs)
        Finite estimates of each grid's value; or, if `coupled`, of the first value and then of
        each difference.
    stepping : Stepping
    level : int or None
        Richardson's level. None is 1 if the order is borne out, and 0 if not.
    coupled : bool
    """
    order, safe = stepping.order, 2.0**-stepping.safe_order
    sums = _sums(len(values), order, level or 1, coupled)
    (last, before), noise = sums[1:3] @ values, spread(sums[1:3], stderr, bias)
    declared = 2.0**-order
    tails, observed, steady, borne_out = [], [], True, []
    differences = zip(last, before, sums[6] @ values, *noise, strict=True)
    for now, then, oldest, blur, earlier_blur in differences:
        seen = abs(now) > CLEAR * blur
        ratio = now / then if then else math.inf
        measured = seen and abs(then) > CLEAR * earlier_blur and ratio > 0
        observed.append(-math.log2(ratio) if measured else math.nan)
        size, earlier = abs(now), abs(then) or 1e-300
        # Noise that hides the ratio leaves it at first order, unless the data show it slower.
        slow = max(declared, safe, min((size + blur) / earlier, 0.5))
        if seen:
            # At a slower order extrapolation falls short, which helps; at a faster it overshoots.
            borne_out.append(_LEAST_ORDER < observed[-1] < order + _ORDER_SLACK)
            least = (size - _DOUBT * blur) / (earlier + _DOUBT * earlier_blur)
            # After a turning point one difference outgrows the last, though they shrink overall.
            steady &= least < _SLOWEST_RATIO or size < abs(oldest) / 2
            slow = max(slow, _cautious(least))
        tails.append(slow / (1 - slow))
    tail = np.array(tails)
    if level or (borne_out and all(borne_out)):
        # The first sum can vanish by chance; the next term is still of about the second's size.
        factors = np.array([tail, np.full(tail.size, 2.0 ** -len(values))])
        return Limit(sums[3], sums[4:6], factors, level or 1, np.array(observed), steady)
    # Two terms of the bias, of orders p and p + 1, fitted to the last two differences. The second
    # matters at a turning point, where the last difference vanishes.
    earlier_share = declared**2 / ((1 - declared) * (2 - declared))
    factors = np.array([tail - earlier_share / declared, np.full(tail.size, earlier_share)])
    return Limit(sums[0], sums[1:3], _MARGIN * factors, 0, np.array(observed), steady)
