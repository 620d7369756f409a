"""The least and the greatest values of a sample, kept at little cost as its blocks go by."""

import math

import numpy as np

from estimand.kernels.jit import Array, kernel

KEPT = 256  # On each side. Hill's estimate of a tail's index is then good to a sixteenth.
_SUBSAMPLE = 2048  # Up to twice this, sorting a block is as quick as filtering it first.
_TILE = 128  # Values are tested so many at a time, in vectors. Most tiles hold no extreme.
_MERGED_AT = 3072  # Sorting so many extremes together costs little more than the call itself.
_MAX_UNMERGED = 4  # Blocks. Each merge also tightens the thresholds for the next ones.


class Thresholds:
    """For each output, two values that a sample already has `KEPT` values at or beyond.

    A block need only report what lies outside them. Its task may read them at any moment, or get
    a stale copy in another process: the sample's extremes come out the same.
    """

    pair: tuple[Array, Array] | None = None


class Extremes:
    """The `KEPT` least and greatest values of each output, over all the blocks so far."""

    def __init__(self) -> None:
        self.thresholds = Thresholds()
        self._parts: list[Array] = []

    def add(self, part: Array) -> None:
        """Take in what `extremes_of` gave for a block."""
        self._parts.append(part)
        width = sum(each.shape[1] for each in self._parts)
        full = width >= max(_MERGED_AT // len(part), 4 * KEPT)
        if full or not 1 < len(self._parts) <= _MAX_UNMERGED:
            self.merged()

    def merged(self) -> Array:
        """Them all in order, shape (outputs, kept)."""
        if len(self._parts) > 1:
            self._parts = [extremes_of(np.concatenate(self._parts, axis=1))]
        if (ordered := self._parts[0]).shape[1] == 2 * KEPT:
            self.thresholds.pair = ordered[:, KEPT - 1].copy(), ordered[:, KEPT].copy()
        return ordered


def extremes_of(rows: Array, thresholds: Thresholds | None = None) -> Array:
    """The `KEPT` least and greatest of each row, in order; (outputs, n) to (outputs, kept).

    Values between `thresholds` may be left out, or replaced by those.
    """
    outputs, count = rows.shape
    pair = None if thresholds is None else thresholds.pair
    if pair is not None and len(pair[0]) == outputs:
        rows = _outside(rows, *pair, 1)
    elif count > 2 * _SUBSAMPLE:
        # Thresholds from a subsample, three standard deviations short of leaving too few.
        expected = KEPT * _SUBSAMPLE / count
        rank = int(expected + 3 * math.sqrt(expected)) + 3
        subsample = np.sort(rows[:, :_SUBSAMPLE], axis=1)
        lows, highs = subsample[:, rank].copy(), subsample[:, -1 - rank].copy()
        if _fewest_beyond(rows, lows, highs) >= KEPT:
            rows = _outside(rows, lows, highs, KEPT)
    ordered = np.sort(rows, axis=1)
    if ordered.shape[1] <= 2 * KEPT:
        return ordered
    return np.concatenate((ordered[:, :KEPT], ordered[:, -KEPT:]), axis=1)


@kernel
def _fewest_beyond(rows: Array, lows: Array, highs: Array) -> int:
    """The least number of values that any row has at or beyond one of its thresholds."""
    fewest = rows.shape[1]
    for k in range(len(rows)):
        row, low, high, at_most, at_least = rows[k], lows[k], highs[k], 0, 0
        for i in range(row.size):
            at_most += row[i] <= low
            at_least += row[i] >= high
        fewest = min(fewest, at_most, at_least)
    return int(fewest)


@kernel
def _outside(rows: Array, lows: Array, highs: Array, ties: int) -> Array:
    """Each row's values outside its thresholds, then at least `ties` copies of each threshold."""
    outputs, count = rows.shape
    counts, width = np.empty((outputs, -(-count // _TILE)), dtype=np.int64), 0
    for k in range(outputs):
        low, high, total = lows[k], highs[k], 0
        for t in range(counts.shape[1]):
            tile, outside = rows[k, t * _TILE : (t + 1) * _TILE], 0
            for i in range(tile.size):
                outside += (tile[i] < low) | (tile[i] > high)
            counts[k, t], total = outside, total + outside
        width = max(width, total)
    kept = np.empty((outputs, width + 2 * ties))
    for k in range(outputs):
        out, low, high, held = kept[k], lows[k], highs[k], 0
        for t in range(counts.shape[1]):
            if counts[k, t]:
                tile = rows[k, t * _TILE : (t + 1) * _TILE]
                for i in range(tile.size):
                    if (tile[i] < low) | (tile[i] > high):
                        out[held] = tile[i]
                        held += 1
        for i in range(held, out.size):
            out[i] = low if i < held + ties else high
    return kept
