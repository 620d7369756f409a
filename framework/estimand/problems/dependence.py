"""Whether the rows of a record are independent, and what a mean of them is worth if not.

Dependence is found in two ways. Batches of consecutive rows that differ more than independent rows
would show a Markov chain, several interleaved ones, or a drift. Equal rows show resampling, in any
order. The variance of a mean is then taken from the sums over batches, or over equal rows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from estimand.kernels.jit import Array, Indices

_FALSE_ALARMS = 5e-5  # The share of independent samples that may be taken for dependent.
# The batches behind the error bar. More would be shorter, and so more often shorter than a chain's
# memory. With these, Student's t is only 7% wider than the normal law.
_BATCHES = 20
# If neighbouring batches are correlated by this much, as independent ones are in one sample of 20,
# they are too short, and only a few long ones are used.
_MAX_CORRELATION, _LONG_BATCHES = 0.3, 5
_MIN_ROWS = 2 * _BATCHES
# A chain moves all its coordinates, so the tests read only so many columns of x and of y.
_MAX_COLUMNS = 8
# Of a long record, this many leading rows are tested for short memory, and as many evenly spaced
# ones for long memory. A correlation that they cannot show is below 0.02.
_TESTED_ROWS = 2**16
_SUMMARY_ROWS = 1024  # Enough for a column's median and spread, which only standardise it.
# A series whose kurtosis is above the root of this share of its length is a few rare events. Two of
# those may be neighbours by chance, which the test's law does not allow for.
_MAX_KURTOSIS_SHARE = 0.1
# Quasi-random points leave batch means far closer than this share of the variance of independent
# ones. For those the usual error bar is too wide, if anything.
_EVENLY_SPREAD = 0.3
_MIN_DISTINCT = 8  # A column with fewer values may be in order because a chain switched once.
_MIN_REPEATED_SHARE = 0.05  # Fewer repeats, such as single precision leaves, hardly move a bar.
# Rounding makes equal rows too, but it also makes equal gaps between the distinct ones. Rows are
# taken to be repeated if nearly all of those gaps differ, in the leading bits of a single float.
_MIN_DISTINCT_GAPS = 0.9


class Inflation(NamedTuple):
    """The variance of each output's mean over that of independent rows, and its dof."""

    factor: Array
    dof: float


def _some_columns(table: Array) -> Array:
    """A few evenly spaced columns of shape (n, columns), as the rows of a new array."""
    step = math.ceil(table.shape[1] / _MAX_COLUMNS)
    return np.array(table[:, ::step].T, order="C")


def _standardised(series: Array) -> Array:
    """Each row of shape (rows, n) with the mean 0 and the mean square 1, or all 0."""
    tiny = np.finfo(float).tiny
    series = series / np.maximum(np.abs(series).max(axis=1, keepdims=True), tiny)
    series -= series.mean(axis=1, keepdims=True)
    return np.asarray(series / np.maximum(np.sqrt(np.mean(series**2, 1, keepdims=True)), tiny))


def _bounded_series(table: Array) -> Array:
    """The place and the size of the deviations of some columns, standardised, shape (series, n).

    Deviations are squashed into (-1, 1), so that heavy tails neither hide dependence nor fake it.
    """
    series = _some_columns(table)
    summary = series[:, :: max(len(table) // _SUMMARY_ROWS, 1)]
    centres = np.median(summary, axis=1, keepdims=True)
    spreads = np.median(np.abs(summary - centres), axis=1, keepdims=True)
    series -= centres
    series /= np.abs(series) + np.maximum(spreads, np.finfo(float).tiny)
    return _standardised(np.concatenate([series, np.abs(series)]))


def is_sorted(table: Array) -> bool:
    """Whether the rows, shape (n, columns), are in the order of one of the columns."""
    leading = np.diff(table[:: max(len(table) // _SUMMARY_ROWS, 1)], axis=0)
    for column in np.flatnonzero((leading >= 0).all(axis=0) | (leading <= 0).all(axis=0)):
        steps = np.diff(table[:, column])
        if np.count_nonzero(steps) >= _MIN_DISTINCT and not steps.min() < 0 < steps.max():
            return True
    return False


def serial_inflation(x: Array, y: Array) -> float | None:
    """The most that batch means inflate a column's variance; None if the rows seem independent.

    Both have shape (n, columns). For batches of 2, 4, 8, ... rows, the share of a series' variance
    that lies between the batches has a beta law if the rows are independent.
    """
    if len(x) <= 2 * _TESTED_ROWS:
        return _tested_inflation(x, y, _FALSE_ALARMS) if len(x) >= _MIN_ROWS else None
    step = len(x) // _TESTED_ROWS
    near = _tested_inflation(x[:_TESTED_ROWS], y[:_TESTED_ROWS], _FALSE_ALARMS / 2)
    far = _tested_inflation(x[::step], y[::step], _FALSE_ALARMS / 2)
    return near or (far and far * step)


def _tested_inflation(x: Array, y: Array, level: float) -> float | None:
    size = len(x)
    of_x = _bounded_series(x)
    series = np.concatenate([of_x, _bounded_series(y)])
    kurtosis = np.mean(np.square(series**2), axis=1)
    series = series[(kurtosis > 0) & (kurtosis**2 <= _MAX_KURTOSIS_SHARE * size)]
    sums, length, p_values = series, 1, []
    while len(series) and (batches := sums.shape[1] // 2) >= 2:
        sums, length = sums[:, : 2 * batches : 2] + sums[:, 1 : 2 * batches : 2], 2 * length
        share = min(np.max(sums.var(axis=1)) * batches / length / size, 1.0)
        p_values.append(special.betainc((size - batches) / 2, (batches - 1) / 2, 1 - share))
    if not p_values or min(p_values) * len(p_values) * len(series) > level:
        return None
    if 0 < _by_batches(of_x).max() < _EVENLY_SPREAD:
        return None
    return max(float(_by_batches(series).max()), 1.0)


def _batch_scores(series: Array, batches: int) -> Array:
    """Each batch's sum over the root of its length, for series of shape (series, n)."""
    edges = np.arange(batches + 1) * series.shape[1] // batches
    return np.asarray(np.add.reduceat(series, edges[:-1], axis=1) / np.sqrt(np.diff(edges)))


def _by_batches(series: Array, batches: int = _BATCHES) -> Array:
    """The inflation of each standardised series, shape (series, n), by the batch means."""
    return np.asarray(np.sum(_batch_scores(series, batches) ** 2, axis=1) / (batches - 1))


def batch_inflation(residuals: Array) -> Inflation:
    """The inflation of the means of residuals, shape (n, outputs), by the method of batch means."""
    series = _standardised(residuals.T)
    scores = _batch_scores(series, _BATCHES)
    correlated = np.sum(scores[:, 1:] * scores[:, :-1]) > _MAX_CORRELATION * np.sum(scores**2)
    batches = _LONG_BATCHES if correlated else _BATCHES
    return Inflation(_by_batches(series, batches), batches - 1)


def repeated_rows(x: Array) -> Indices | None:
    """Number the distinct rows of continuous inputs, shape (n, columns); None if few repeat.

    Signs are ignored, so that a point and its mirror image count as one.
    """
    columns, key = np.abs(_some_columns(x)), np.zeros(len(x))
    for place, column in enumerate(columns):
        key += column * (math.sqrt(2 + place) / max(column.max(), np.finfo(float).tiny))
    gaps = np.diff(np.sort(key))
    # Values are counted, not rows: many rows on one value are an atom, as in censored data.
    repeated = np.count_nonzero((gaps[:-1] > 0) & (gaps[1:] == 0))
    gaps = gaps[gaps > 0]
    if repeated < max(_MIN_DISTINCT, _MIN_REPEATED_SHARE * gaps.size):
        return None
    if np.unique(gaps.astype(np.float32)).size < _MIN_DISTINCT_GAPS * gaps.size:
        return None
    return np.unique(key, return_inverse=True)[1]


def cluster_inflation(residuals: Array, clusters: Indices) -> Inflation:
    """The inflation of the means of residuals, shape (n, outputs), in independent clusters."""
    count = int(clusters.max()) + 1
    squares = [np.sum(np.bincount(clusters, each) ** 2) for each in _standardised(residuals.T)]
    return Inflation(np.array(squares) / len(clusters) * count / (count - 1), count - 1)
