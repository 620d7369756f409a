"""The extremes of a sample, and what they say of the tails that it has missed.

The mean of a heavy-tailed function rests in part on values too rare for the sample to hold. Most
samples then come out low, with a small variance as well, and replicates agree because they all
missed the same tail. So the largest values are fitted by a generalised Pareto law, and what it
puts beyond the sample's reach is added to the error.
"""

import math
from typing import Protocol

import numpy as np

from estimand.kernels.jit import Array, kernel
from estimand.support.protocols import switched_by

KEPT = 256  # On each side. Hill's estimate of the tail index is then good to a sixteenth.
_SUBSAMPLE = 2048  # Up to twice this, sorting a block is as quick as filtering it first.
_LEAST_FITTED = 32  # Fewer values cannot fill the three windows of the fit.
_TAIL_SHARE = 8  # The tail is at most this fraction of the sample, to stay clear of its bulk.
# By the rule of three, n points miss a region of probability 3 / n one time in twenty.
_MISSED = 3.0
_LIGHT_HILL = 0.3  # A normal or an exponential tail keeps Hill's estimate below this, in time.
_SKEWNESS_TERM = 0.2  # Found by simulation: with it, indices from 0.2 to 0.7 all cover 95% or more.
_MAX_INDEX = 0.95  # The allowance is infinite at the index 1. From here on a warning serves.
# A variance is finite only below the index 1/2. The remainder of a control variate can look far
# heavier than that for as far as a sample reaches, but it needs no more than this.
FINITE_VARIANCE_INDEX = 1 / 3


@switched_by("finite_variance")
class FiniteVariance(Protocol):
    """A problem that may be known to have a finite variance, which limits its tail index."""

    @property
    def finite_variance(self) -> bool:
        """Whether the values are known to have one."""


def extremes_of(rows: Array) -> Array:
    """The `KEPT` least and greatest of each row, in order; (outputs, n) to (outputs, kept)."""
    count = rows.shape[1]
    if count > 2 * _SUBSAMPLE:
        # Thresholds from a subsample, three standard deviations short of leaving too few.
        expected = KEPT * _SUBSAMPLE / count
        rank = int(expected + 3 * math.sqrt(expected)) + 3
        subsample = np.sort(rows[:, :_SUBSAMPLE], axis=1)
        rows = _outside(rows, subsample[:, rank].copy(), subsample[:, -1 - rank].copy())
    ordered = np.sort(rows, axis=1)
    if ordered.shape[1] <= 2 * KEPT:
        return ordered
    return np.concatenate((ordered[:, :KEPT], ordered[:, -KEPT:]), axis=1)


@kernel
def _outside(rows: Array, lows: Array, highs: Array) -> Array:
    """Each row's values outside its thresholds, and enough copies of those to fill the rest.

    The copies stand for ties. If they must stand for other values too, the rows come back whole.
    """
    outputs, count = rows.shape
    width = 0
    for k in range(outputs):
        row, low, high = rows[k], lows[k], highs[k]
        outside = at_most = at_least = 0
        for i in range(count):
            outside += (row[i] < low) | (row[i] > high)
            at_most += row[i] <= low
            at_least += row[i] >= high
        if min(at_most, at_least) < KEPT:
            return rows
        width = max(width, outside)
    kept = np.empty((outputs, width + 2 * KEPT))
    for k in range(outputs):
        row, out, low, high, held = rows[k], kept[k], lows[k], highs[k], 0
        for i in range(count):
            if (row[i] < low) | (row[i] > high):
                out[held] = row[i]
                held += 1
        for i in range(held, out.size):
            out[i] = low if i < held + KEPT else high
    return kept


@kernel
def unseen_tails(extremes: Array, count: float, means: Array, limit: float) -> Array:
    """The error that each output's heavier tail may hide, and its index; shape (2, outputs).

    Parameters
    ----------
    extremes : ndarray, shape (outputs, kept)
        As `extremes_of` gives them, for the whole sample.
    count : float
        The size of that sample.
    means : ndarray, shape (outputs,)
    limit : float
        The largest index that the problem can have.

    Notes
    -----
    Under a generalised Pareto law of index xi, the j-th largest of n values is near
    ``A j^-xi / xi`` plus a constant. The mean is finite only if xi < 1. The values past the j-th
    exceed it by ``A j^-xi / (1 - xi)`` on average. So a sample that misses them is low by
    ``(j / n) A j^-xi / (1 - xi)``, which is taken at j = 3. The usual interval covers an
    exponential tail, with xi = 0, so only a share of that is added: a little more than xi.
    """
    outputs, kept = extremes.shape
    most = min(KEPT, int(count) // _TAIL_SHARE, kept // 2) - 1
    found, tail = np.zeros((2, outputs)), np.empty(KEPT)
    if most < _LEAST_FITTED - 1:
        return found
    for k in range(outputs):
        row, trimmed = extremes[k], 0.0
        for j in range(most):
            trimmed += (row[j] - means[k]) + (row[kept - 1 - j] - means[k])
        centre = means[k] - trimmed / (count - 2 * most)
        for upper in range(2):
            for j in range(most + 1):
                tail[j] = row[kept - 1 - j] - centre if upper else centre - row[j]
            size = most
            while size and tail[size - 1] == tail[most]:  # An atom is no part of the tail above it.
                size -= 1
            if size >= _LEAST_FITTED - 1:
                index, scale = _pareto_fit(tail, size, limit)
                capped = min(index, _MAX_INDEX)
                share = min(capped + min(capped, _SKEWNESS_TERM), 1.0)
                error = _MISSED / count * scale * share / (1 - capped)
                if error > found[0, k]:
                    found[0, k], found[1, k] = error, index
    return found


@kernel
def _pareto_fit(tail: Array, size: int, limit: float) -> tuple[float, float]:
    """The index xi, and the scale ``A 3^-xi``, of the first `size` values; 0 for a light tail.

    `tail` falls, and is measured from the bulk of the sample. Hill's (1975) estimate is precise
    for a power law, but too high for any lighter tail. Pickands's (1975) is right for both, but
    noisy. So Hill's is used, unless it is well over twice the other. A tail that grows lighter as
    it goes, as a mixture's does, is judged by its first quarter, if Hill's estimate from that is
    two standard errors lower. Fewer values would not do, since a missed tail also looks lighter.
    """
    near = _window_mean(tail, (size + 1) / 64)
    middle = _window_mean(tail, (size + 1) / 16)
    far = _window_mean(tail, (size + 1) / 4)
    if not near > middle > far:
        return 0.0, 0.0
    pickands = math.log((near - middle) / (middle - far)) / math.log(4.0)
    if tail[size] > 0:
        hill = min(_hill(tail, size), (1 + 2 / math.sqrt(size / 4)) * _hill(tail, size // 4))
        index = min(hill, 2 * pickands + max(hill - _LIGHT_HILL, 0.0))
    else:
        index = pickands
    if index <= 0:
        return 0.0, 0.0
    index = min(index * (1 + 1 / math.sqrt(size)), limit)  # One standard error more, to be safe.
    # A window from j to 4 j has nearly the mean of the value at 2.2 j.
    capped, rank = min(index, _MAX_INDEX), 2.2 * (size + 1) / 64
    return index, (near - far) * capped / (1 - 16.0**-capped) * (rank / _MISSED) ** capped


@kernel
def _hill(tail: Array, size: int) -> float:
    """Hill's estimate from the first `size` values, or more if they end within a tie."""
    while tail[size] == tail[0]:
        size += 1
    total = 0.0
    for j in range(size):
        total += math.log(tail[j] / tail[size])
    return total / size


@kernel
def _window_mean(tail: Array, start: float) -> float:
    """The mean of the values whose ranks lie from `start` to four times it."""
    total = 0.0
    for j in range(int(start), math.ceil(4 * start)):
        total += tail[j] * (min(j + 1, 4 * start) - max(j, start))
    return total / (3 * start)
