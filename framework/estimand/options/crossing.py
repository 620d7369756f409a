"""What a Brownian bridge does between its ends: whether it meets a barrier, and how far it goes.

A bridge runs from a to b, and has the variance v. It meets a level L below both ends with the
probability ``exp(-2 (a - L) (b - L) / v)``, by the reflection principle.
"""

import math

import numpy as np
from scipy import special

from estimand.kernels.exponential import exp_in_place
from estimand.kernels.jit import Array, Indices

_NEGLIGIBLE = 40.0  # exp(-40) is lost when it is taken from 1.
# A skew is a first-order correction, and may not shrink a variance to less than this share.
_LEAST_VARIANCE_SHARE = 0.25
# Up to a variance of one squared width, the images left out are below exp(-60). From there on, the
# sines left out are below exp(-70) of the first.
_IMAGES, _SINES = 5, 3
# A bridge that is exp(-25) times as likely as the rest to hold the highest point is left out.
_OUT_OF_REACH = 25.0
# In standard deviations. Newton's method squares its error, so the next step would be under 1e-10.
# It usually takes four steps, and the limit allows for bisection all the way.
_CONVERGED_STEP, _MAX_ITERATIONS = 1e-6, 60
_FEW_DIGITS = 1e-8  # At this size, a sum of probabilities and their union agree to eight digits.
_UNDERFLOW = 700.0  # Subnormal numbers begin just past exp(-700), and are slow.
_TINY = 1e-300


def staying(
    starts: Array,
    ends: Array,
    variances: Array,
    low: float | None,
    high: float | None,
    skews: Array | None = None,
) -> Array:
    """The probability that each bridge stays strictly between two levels, or on one side of one.

    Parameters
    ----------
    starts, ends, variances : ndarray
        They broadcast to the result's shape. A variance of 0 is a straight line.
    low, high : float or None
        At least one is given.
    skews : ndarray, optional
        The slope of the variance in the level. It is then read halfway to the barrier, where a
        path that touches it spends its time.
    """
    sides = []
    with np.errstate(all="ignore"):
        for level, sign in ((low, 1.0), (high, -1.0)):
            if level is not None:
                first, last = (
                    (starts - level, ends - level) if sign > 0 else (level - starts, level - ends)
                )
                slope = None if skews is None else sign * skews
                sides.append(_staying_positive(first, last, variances, slope))
    if low is None or high is None:
        return sides[0]
    # The product is right to rounding unless both barriers are within the bridge's reach.
    result = sides[0] * sides[1]
    both = (np.maximum(*sides) < 1) & (result > 0)
    if both.any():
        a, b, v = (np.broadcast_to(each, both.shape)[both] for each in (starts, ends, variances))
        width = high - low
        exact = _staying_in_unit((a - low) / width, (b - low) / width, v / width / width)
        if skews is not None:  # Keep the skew's effect on each side, and add their dependence.
            apart = staying(a, b, v, low, None) * staying(a, b, v, None, high)
            exact *= result[both] / np.maximum(apart, _TINY)
        result[both] = exact.clip(0.0, 1.0)
    return result


def _staying_positive(starts: Array, ends: Array, variances: Array, skews: Array | None) -> Array:
    """The same for one barrier at 0. It overwrites `starts` and `ends`."""
    np.maximum(starts, 0.0, out=starts)
    np.maximum(ends, 0.0, out=ends)
    if skews is not None:
        variances = _skewed(variances, starts + ends, -skews)
    exponents = np.multiply(starts, ends, order="C")
    exponents *= -2 / variances
    # NaN is an end on the barrier with no variance, which is a touch.
    np.fmin(exponents, 0.0, out=exponents)
    exp_in_place(np.maximum(exponents, -_NEGLIGIBLE, out=exponents).reshape(-1))
    return np.subtract(1.0, exponents, out=exponents)


def _skewed(variances: Array, distances: Array, slopes: Array) -> Array:
    """The variances halfway to a level, from the sum of both ends' distances to it."""
    return np.fmax(variances + distances * (slopes / 4), _LEAST_VARIANCE_SHARE * variances)


def _staying_in_unit(a: Array, b: Array, v: Array) -> Array:
    """The same for barriers at 0 and 1, with both ends between them; all of shape (n,)."""
    result, narrow = np.empty(a.shape), v > 1
    for chosen, series in ((narrow, _by_sines), (~narrow, _by_images)):
        if chosen.any():
            result[chosen] = series(a[chosen], b[chosen], v[chosen])
    return result


def _by_images(a: Array, b: Array, v: Array) -> Array:
    """``sum_k exp(-2 k (k + b - a) / v) - exp(-2 (k + a) (k + b) / v)``, over all integers k."""
    # The terms past k = K are below exp(-2 K (K + 1) / v).
    count = min(math.ceil(math.sqrt(0.25 + _NEGLIGIBLE / 2 * v.max()) - 0.5), _IMAGES)
    k = np.arange(-count - 1.0, count + 1)[:, np.newaxis]
    terms = np.vstack([k[1:] * (k[1:] + (b - a)), (k + a) * (k + b)])
    terms *= -2 / v
    exp_in_place(np.maximum(terms, -2 * _NEGLIGIBLE, out=terms).reshape(-1))
    return np.asarray(terms[: len(k) - 1].sum(axis=0) - terms[len(k) - 1 :].sum(axis=0))


def _by_sines(a: Array, b: Array, v: Array) -> Array:
    """The killed motion's density, as a series of eigenfunctions, over the free motion's."""
    k = np.pi * np.arange(1.0, _SINES + 1)[:, np.newaxis]
    terms = np.sin(k * a) * np.sin(k * b) * np.exp((b - a) ** 2 / (2 * v) - k * k * v / 2)
    return np.asarray(2 * np.sqrt(2 * np.pi * v) * terms.sum(axis=0))


def highest(
    starts: Array, ends: Array, variances: Array, normals: Array, skews: Array | None = None
) -> Array:
    """The highest point of several independent bridges, drawn by inverting its law.

    That law is ``F(m) = prod_k 1 - exp(-2 (m - a_k) (m - b_k) / v_k)``. One draw for a whole path,
    and not one for each step, is smooth in the noise and couples a grid closely with a finer one.

    Parameters
    ----------
    starts, ends, variances : ndarray, shape (bridges, n)
    normals : ndarray, shape (n,)
        F is inverted at their normal probabilities.
    skews : ndarray, shape (bridges, n), optional
        As for `staying`. The variances are read halfway to a first guess at the highest point.

    Returns
    -------
    ndarray, shape (n,)
    """
    target = -special.log_ndtr(-normals)  # The root has -log(1 - F) equal to this.
    # The root is above that of each bridge by itself.
    low = _reach(starts, ends, variances, target).max(axis=0)
    if skews is not None:
        variances = _skewed(variances, (low - starts) + (low - ends), skews)
        low = _reach(starts, ends, variances, target).max(axis=0)
    if len(starts) == 1:
        return np.asarray(low)
    with np.errstate(all="ignore"):
        near = 2 * (low - starts) * (low - ends) < (target + _OUT_OF_REACH) * variances
    near &= variances > 0
    several = near.sum(axis=0) > 1
    if several.any():
        # Path by path, so that each one's bridges lie together.
        a, b, v = (each.T[(near & several).T] for each in (starts - low, ends - low, variances))
        low[several] += _excess(a, b, v, near.sum(axis=0)[several], target[several])
    return np.asarray(low)


def _reach(a: Array, b: Array, v: Array, exponent: Array) -> Array:
    """The level that a bridge passes with the probability ``exp(-exponent)``."""
    with np.errstate(invalid="ignore"):  # A log-price of minus infinity stays there.
        return np.fmax((a + b + np.sqrt((b - a) ** 2 + 2 * v * exponent)) / 2, np.maximum(a, b))


def _excess(a: Array, b: Array, v: Array, counts: Indices, target: Array) -> Array:
    """Solve ``-log(1 - F(m)) = target`` for m >= 0, on paths that have so many bridges each.

    For one bridge the left side is a parabola, and for more it is near one, so Newton's method
    converges quickly. A step that would leave the bracket is replaced by bisection.
    """
    firsts = np.cumsum(counts) - counts
    # 1 - F is at most the sum of the bridges' probabilities, which bounds the root from above.
    reaches = _reach(a, b, v, np.repeat(target + np.log(counts), counts))
    low, high = np.zeros(len(target)), np.maximum.reduceat(reaches, firsts)
    tolerance, rate = _CONVERGED_STEP * np.sqrt(np.maximum.reduceat(v, firsts)), -2 / v
    roots, left, m = np.empty(len(target)), np.arange(len(target)), low
    for _ in range(_MAX_ITERATIONS):
        level = np.repeat(m, counts)
        with np.errstate(all="ignore"):
            over_a, over_b = level - a, level - b
            passing = np.maximum(rate * over_a * over_b, -_UNDERFLOW)
            exp_in_place(passing)
            staying = 1 - passing
            f = np.multiply.reduceat(staying, firsts)
            # Where F rounds to nearly 1, the sum has more digits of what is left.
            total = np.add.reduceat(passing, firsts)
            tail = np.where(total < _FEW_DIGITS, total, 1 - f)
            slope = -f * np.add.reduceat(passing / staying * rate * (over_a + over_b), firsts)
            gap = -np.log(tail) - target
            moved = m - gap * tail / slope
        low, high = np.where(gap < 0, m, low), np.where(gap < 0, high, m)
        roots[left] = moved = np.where((low <= moved) & (moved <= high), moved, (low + high) / 2)
        going = np.abs(moved - m) > tolerance
        if not going.any():
            break
        m = moved
        if 2 * np.count_nonzero(going) < len(going):  # Worth dropping the paths that are done.
            kept = np.repeat(going, counts)
            a, b, rate = a[kept], b[kept], rate[kept]
            m, low, high, left = m[going], low[going], high[going], left[going]
            target, tolerance, counts = target[going], tolerance[going], counts[going]
            firsts = np.cumsum(counts) - counts
    return roots
