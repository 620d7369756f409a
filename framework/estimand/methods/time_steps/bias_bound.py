"""What values on halved grids say about the continuous-time limit, and the bias that is left.

Write P_l for the value on the grid that is halved l times, L for the finest, and
``d_l = P_l - P_(l-1)``. A scheme of weak order p has ``d_(l+1) / d_l -> 2**-p``. If every later
difference shrinks by a ratio of at most r, the bias of P_L is at most ``|d_L| r / (1 - r)``:
Giles (2008). Here r is the slower of the declared ratio and the observed one.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from estimand.core.stepping import Stepping
from estimand.kernels.jit import Array

Z_SIGNIFICANT = 2.5  # Noise alone puts a difference this many standard errors from 0 once in 80.
# The observed ratio is lowered by this many standard errors of each difference. With fewer, noise
# would often pass for slow convergence, and call for needless grids.
_Z_RATIO = 1.5
# The bound on the bias adds this many of its own standard errors. A full margin would count twice,
# since the interval already has one for the sampling error.
Z_BIAS = 0.5
# That margin is at most this share of the contrast. One that is near 0 speaks for a bias so small
# that the sampling error's own margin covers it.
MARGIN_SHARE = 0.25
_FIRST_ORDER_RATIO = 0.5  # What is assumed where noise hides the ratio.
_MAX_RATIO = 0.9  # The bound is then nine times the last difference, and explodes beyond.
_TRUSTED_SHARE_OF_ORDER = 0.8  # An observed order often falls on the next grids.
# Extrapolation is used if the observed order lies between the first of these and the declared order
# plus the second. Below, the differences hardly shrink. Above, it would overshoot the limit by more
# than the bias that it removes, whereas at a lower order it only falls short.
_MIN_OBSERVED_ORDER, _ORDER_SLACK = 0.25, 0.6
_EXACT_ORDER = 0.2  # An observed order this near the declared one leaves no room for a slower term.
_SAFETY_FACTOR = 1.25  # Without extrapolation two terms are fitted, and this allows for the rest.
_TINY = 1e-100  # It stands in for a ratio of 0, to keep its inverse and its logarithm finite.


@cache
def richardson_weights(order: float, level: int) -> tuple[float, ...]:
    """The weights, coarsest grid first, that cancel the powers `order` to ``order + level - 1``."""
    weights = np.ones(1)
    for power in range(level):
        ratio = 2.0 ** -(order + power)
        weights = (np.append(0, weights) - ratio * np.append(weights, 0)) / (1 - ratio)
    return tuple(weights.tolist())


class Limit(NamedTuple):
    """The continuous-time value and a bound on its bias, as functions of the levels' values.

    The value is ``weights @ values``, and the bound is the sum over k of
    ``factors[k] * abs(contrasts[k] @ values)``.

    Attributes
    ----------
    weights : ndarray, shape (levels,)
    contrasts : ndarray, shape (sums, levels)
        Weighted sums that would vanish if there were no bias.
    factors : ndarray, shape (sums, outputs)
    richardson_level : int
        The number of terms of the bias that `weights` cancels.
    observed_order : ndarray, shape (outputs,)
        The order that the last two differences show; NaN where they cannot be told from noise.
    converging : bool
        False if the differences are seen not to shrink, so that the bound may fail.
    """

    weights: Array
    contrasts: Array
    factors: Array
    richardson_level: int
    observed_order: Array
    converging: bool


class _Sums(NamedTuple):
    """The weights on the levels, along the last axis, of the sums that `estimate_limit` reads."""

    finest: Array  # P_L.
    differences: Array  # d_L and d_(L-1).
    oldest_difference: Array  # d_(L-2); zero if there are only three grids.
    extrapolated: Array
    changes: Array  # Of the extrapolated value: since the last grid, and the last Richardson level.
    earlier_change: Array  # The first of those, a grid earlier; zero if there are too few grids.


@cache
def _sums(grids: int, order: float, richardson_level: int, coupled: bool) -> _Sums:
    def ending(weights: tuple[float, ...], before_last: int = 0) -> Array:
        return np.pad(weights, (grids - len(weights) - before_last, before_last))

    full, difference = richardson_weights(order, richardson_level), (-1.0, 1.0)
    lower = richardson_weights(order, richardson_level - 1)
    long_enough = grids >= len(full) + 2
    on_grids = _Sums(
        finest=ending((1.0,)),
        differences=np.array([ending(difference), ending(difference, 1)]),
        oldest_difference=ending(difference, 2) if grids > 3 else np.zeros(grids),
        extrapolated=ending(full),
        changes=np.array([ending(full) - ending(full, 1), ending(full) - ending(lower)]),
        earlier_change=ending(full, 1) - ending(full, 2) if long_enough else np.zeros(grids),
    )
    if not coupled:
        return on_grids
    # Rounding makes exact the zeros that the weights of a difference add up to.
    return _Sums(*(on_differences(weights).round(14) for weights in on_grids))


def on_differences(weights: Array) -> Array:
    """Turn weights on P_0, P_1, ... into weights on P_0, d_1, ..., along the last axis."""
    return np.cumsum(weights[..., ::-1], axis=-1)[..., ::-1]


def stderr_of_sums(weights: Array, stderr: Array, bias: Array) -> Array:
    """The standard errors, shape (sums, outputs), of weighted sums over independent levels.

    A level's own `bias` is a bound, so it counts as `Z_SIGNIFICANT` standard errors.
    """
    random = np.hypot.reduce(weights[:, :, np.newaxis] * stderr, axis=1)  # Safe at any scale.
    return np.asarray(random + np.abs(weights) @ bias / Z_SIGNIFICANT)


def upper_sizes(contrasts: Array, noise: Array) -> Array:
    """The sizes of contrasts, with a margin for their standard errors; all of one shape."""
    sizes = np.abs(contrasts)
    return np.asarray(sizes + np.minimum(Z_BIAS * noise, MARGIN_SHARE * sizes))


class _Decay(NamedTuple):
    """How one output's differences shrink."""

    ratio: float  # What later differences are trusted to shrink by.
    significant: bool  # Whether the last difference stands out from the noise.
    observed_order: float
    converging: bool


def _decay(
    last: float,
    previous: float,
    oldest: float,
    last_stderr: float,
    previous_stderr: float,
    declared_ratio: float,
) -> _Decay:
    """Read the ratio r from d_L, d_(L-1) and d_(L-2)."""
    last_size = abs(last)
    previous_size = max(abs(previous), _TINY * (last_size + last_stderr), math.ulp(0.0))
    highest_ratio = (last_size + last_stderr) / previous_size
    ratio = max(declared_ratio, min(highest_ratio, _FIRST_ORDER_RATIO))
    if not last_size > Z_SIGNIFICANT * last_stderr:
        return _Decay(ratio, significant=False, observed_order=math.nan, converging=True)
    measurable = abs(previous) > Z_SIGNIFICANT * previous_stderr and last / previous > 0
    order = -math.log2(last / previous) if measurable else math.nan
    lowest_ratio = (last_size - _Z_RATIO * last_stderr) / (
        previous_size + _Z_RATIO * previous_stderr
    )
    # After a turning point one difference outgrows the one before, though they shrink overall.
    converging = lowest_ratio < _MAX_RATIO or last_size < abs(oldest) / 2
    return _Decay(max(ratio, _trusted_ratio(lowest_ratio)), True, order, converging)


def _trusted_ratio(observed: float) -> float:
    """The ratio that later halvings are trusted to keep, given the one just seen.

    With the observed order ``q = -log2(observed)``, it is ``2**-(share * q * min(q, 1))``.
    """
    order = -math.log2(min(max(observed, _TINY), 1.0))
    # An order seen to be below one has usually further to fall, so it is squared.
    return min(float(2 ** -(_TRUSTED_SHARE_OF_ORDER * order * min(order, 1))), _MAX_RATIO)


def _extrapolated_ratio(changes: Array, noise: Array, expected: float) -> Array:
    """What later changes of the extrapolated value are trusted to shrink by, shape (outputs,).

    `changes` and `noise`, shape (2, outputs), hold the last change and the one before. If they do
    not fall at about the `expected` ratio, as near a turning point, nothing is learnt from them.
    """
    last, previous = changes * np.sign(changes[1])
    with np.errstate(divide="ignore", invalid="ignore"):
        lowest = (last - _Z_RATIO * noise[0]) / (previous + _Z_RATIO * noise[1])
        highest = (last + _Z_RATIO * noise[0]) / (previous - _Z_RATIO * noise[1])
    steady = (expected / 2 < lowest) & (lowest <= highest)
    trusted = [_trusted_ratio(max(each, expected)) for each in np.where(steady, highest, 1.0)]
    return np.array(trusted)


def estimate_limit(
    values: Array,
    stderr: Array,
    bias: Array,
    stepping: Stepping,
    richardson_level: int | None,
    *,
    coupled: bool,
) -> Limit:
    """Extrapolate if the last differences fall at the scheme's order, and bound what is left.

    Parameters
    ----------
    values, stderr, bias : ndarray, shape (levels, outputs)
        Finite estimates, with their errors, on three or more grids.
    stepping : Stepping
        It gives the declared order.
    richardson_level : int or None
        None is 1 if the differences confirm the order, and 0 if not.
    coupled : bool
        Whether the values are P_0, d_1, d_2, ..., and not P_0, P_1, P_2, ...
    """
    order, level = stepping.order, richardson_level or 1
    sums = _sums(len(values), order, level, coupled)
    rho = 2.0**-order
    last, previous = sums.differences @ values
    last_stderr, previous_stderr = stderr_of_sums(sums.differences, stderr, bias)
    oldest, slowest = sums.oldest_difference @ values, max(rho, 2.0**-stepping.safe_order)
    decays = [
        _decay(last[k], previous[k], oldest[k], last_stderr[k], previous_stderr[k], slowest)
        for k in range(last.size)
    ]
    ratio = np.array([each.ratio for each in decays])
    observed = np.array([each.observed_order for each in decays])
    converging = all(each.converging for each in decays)

    seen = [each.observed_order for each in decays if each.significant]
    confirmed = seen and all(_MIN_OBSERVED_ORDER < each < order + _ORDER_SLACK for each in seen)
    if richardson_level or confirmed:
        if (exact := np.abs(observed - order) < _EXACT_ORDER).any() and sums.earlier_change.any():
            # Extrapolation raises the order, and with one more grid that can be seen.
            both = np.array([sums.changes[0], sums.earlier_change])
            noise = stderr_of_sums(both, stderr, bias)
            faster = _extrapolated_ratio(both @ values, noise, 2.0 ** -(order + level))
            ratio = np.where(exact, np.minimum(ratio, faster), ratio)
        # The geometric tail of the extrapolated value's last change. That change can vanish by
        # chance, so the next term of the bias is added: the last one cancelled, times the step.
        # The step is measured against the coarsest grid's, where the terms are taken to be alike.
        factors = np.array([ratio / (1 - ratio), np.full(ratio.size, 2.0 ** -len(values))])
        return Limit(sums.extrapolated, sums.changes, factors, level, observed, converging)
    # The geometric tail alone fails near a turning point of the bias, where d_L is small. Fitting
    # two terms, P_l - P = a rho^l + b (rho / 2)^l, gives P - P_L = (t + c / rho) d_L - c d_(L-1),
    # with t = rho / (1 - rho). The first bound is that much when d_L = 0, and is the geometric tail
    # when d_L = rho d_(L-1). It holds between the two, where the fit itself may vanish by chance.
    tail, c = ratio / (1 - ratio), rho**2 / ((1 - rho) * (2 - rho))
    between = _SAFETY_FACTOR * np.array([tail - c / rho, np.full(tail.size, c)])
    # Outside, as when the differences change sign, the fit is the larger, and so it is the bound.
    fit = np.array([rho / (1 - rho) + c / rho, -c]) @ sums.differences
    contrasts = np.vstack([sums.differences, fit])
    noise = stderr_of_sums(contrasts, stderr, bias)
    sizes = upper_sizes(contrasts @ values, noise)
    # Turning points are usual on the first three grids. Later, noise alone must not suggest one.
    margin = _Z_RATIO * noise[2] if len(values) > 3 else 0.0
    outside = sizes[2] - margin > (between * sizes[:2]).sum(axis=0)
    factors = np.vstack([between * ~outside, _SAFETY_FACTOR * outside])
    return Limit(sums.finest, contrasts, factors, 0, observed, converging)
