"""A sparse grid's bookkeeping, in time that is linear in its points.

An index gives a level to each coordinate, and is stored as its nonzero entries. It owns the points
that no smaller index has: the product, over those entries, of the nodes that each level adds. So
no point belongs to two indices. An index is found by the sum of its entries' hashes.
"""

from typing import NamedTuple

import numpy as np

from estimand.plugin import Array, Indices, kernel

KEY, FIRST_ENTRY, FIRST_POINT, REFINED = range(4)
_MOST_SKIPS = 16
_SLOWEST_DECAY = 0.8
# For each law, a mean square that falls this slowly from this level on betrays a kink, where
# differences are erratic.
_ROUGH_LEVEL, _ROUGH_DECAY, _ROUGH_FACTOR = (2, 4), (0.02, 0.25), 3.0


class Store(NamedTuple):
    """The arrays of an index set, each with room to grow.

    Attributes
    ----------
    rows : ndarray, shape (room + 1, 4)
        For each index its key, first entry, first point, and whether it has been refined. The row
        after the last holds the totals of entries and points.
    entries : ndarray, shape (room, 2)
        A coordinate and its level, by ascending coordinate within an index.
    table : ndarray, shape (a power of two,)
        Open addressing from keys to indices; -1 where empty.
    opened : ndarray, shape (dim + 1,)
        The number of coordinates whose first level has been refined, and then those coordinates.
    laws : ndarray, shape (dim,)
        1 for a normal coordinate, 0 for a uniform one.
    """

    rows: Indices
    entries: Indices
    table: Indices
    opened: Indices
    laws: Indices


@kernel
def _hash(coordinate: int, level: int) -> np.int64:
    """SplitMix64's finaliser; 0 at level 0. Two sums of these agree once in 2^64."""
    bits = np.uint64(64 * coordinate + level if level else 0) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))


@kernel
def _slot(rows: Indices, table: Indices, key: int) -> int:
    """The place in the table that holds this key, or that would."""
    slot = key & (table.size - 1)
    while table[slot] >= 0 and rows[table[slot], KEY] != key:
        slot = (slot + 1) & (table.size - 1)
    return slot


@kernel
def enter(rows: Indices, table: Indices, first: int, stop: int) -> None:
    """Put these indices into the table."""
    for index in range(first, stop):
        table[_slot(rows, table, rows[index, KEY])] = index


@kernel
def _append_child(store: Store, counts: Indices, parent: int, axis: int, count: int) -> bool:
    """Write the index one level up along `axis` as row `count`, if all its parents are refined."""
    rows, entries, table = store.rows, store.entries, store.table
    first, stop, level = rows[parent, FIRST_ENTRY], rows[parent + 1, FIRST_ENTRY], 1
    for entry in range(first, stop):
        if entries[entry, 0] == axis:
            level = entries[entry, 1] + 1
    points = counts[store.laws[axis], level]
    if points == 0:
        return False
    key = rows[parent, KEY] + _hash(axis, level) - _hash(axis, level - 1)
    for entry in range(first, stop):
        other, height = entries[entry, 0], entries[entry, 1]
        if other != axis:
            below = table[_slot(rows, table, key - _hash(other, height) + _hash(other, height - 1))]
            if below < 0 or not rows[below, REFINED]:
                return False
            points *= counts[store.laws[other], height]
    end = place = rows[count, FIRST_ENTRY]
    for entry in range(first, stop):
        other = entries[entry, 0]
        if other != axis:
            target = end + (other > axis)
            entries[target, 0], entries[target, 1] = other, entries[entry, 1]
            end, place = end + 1, place + (other < axis)
    entries[place, 0], entries[place, 1] = axis, level
    rows[count, KEY], rows[count, REFINED] = key, 0
    rows[count + 1, FIRST_ENTRY] = end + 1
    rows[count + 1, FIRST_POINT] = rows[count, FIRST_POINT] + points
    return True


@kernel
def refine(
    store: Store, counts: Indices, count: int, order: Indices, needed: int, sizes: Indices
) -> int:
    """Refine indices in turn, adding their admissible neighbours, and return the new count.

    `sizes` holds three totals of points. Refinement goes past the first `needed` of `order` to
    reach the first, stops on passing the second, and never passes the third.
    """
    rows, entries, opened, skips = store.rows, store.entries, store.opened, 0
    for turn in range(order.size):
        parent, points = order[turn], rows[count, FIRST_POINT]
        if points >= sizes[1] or (turn >= needed and points >= sizes[0]) or skips > _MOST_SKIPS:
            break
        first = rows[parent, FIRST_ENTRY]
        opens = rows[parent + 1, FIRST_ENTRY] == first + 1 and entries[first, 1] == 1
        if opens:
            opened[opened[0] + 1] = entries[first, 0]
        grown = count
        for k in range(opened[0] + opens if parent else store.laws.size):
            grown += _append_child(store, counts, parent, opened[k + 1] if parent else k, grown)
        if rows[grown, FIRST_POINT] > sizes[2]:
            skips += 1
        else:
            enter(rows, store.table, count, grown)
            count, rows[parent, REFINED] = grown, 1
            opened[0] += opens
    return count


@kernel
def fill_points(
    store: Store, counts: Indices, nodes: Array, index: int, start: int, out: Array
) -> None:
    """Write points from `start` on, which `index` owns, over centres of shape (dim, n)."""
    rows, entries = store.rows, store.entries
    for column in range(out.shape[1]):
        while start + column >= rows[index + 1, FIRST_POINT]:
            index += 1
        rest = start + column - rows[index, FIRST_POINT]
        for entry in range(rows[index + 1, FIRST_ENTRY] - 1, rows[index, FIRST_ENTRY] - 1, -1):
            axis, level = entries[entry, 0], entries[entry, 1]
            law = store.laws[axis]
            out[axis, column] = nodes[law, level, rest % counts[law, level]]
            rest //= counts[law, level]


@kernel
def _points_read(
    store: Store, counts: Indices, shapes: Indices, columns: Indices, index: int
) -> Indices:
    """The points in an index's difference, as a flattened tensor with one axis for each entry."""
    rows, entries, laws = store.rows, store.entries, store.laws
    first, stop, size = rows[index, FIRST_ENTRY], rows[index + 1, FIRST_ENTRY], 1
    for entry in range(first, stop):
        size *= shapes[laws[entries[entry, 0]], entries[entry, 1], 1]
    keys, places, filled = np.zeros(size, np.int64), np.zeros(size, np.int64), 1
    for entry in range(first, stop):
        axis, level = entries[entry, 0], entries[entry, 1]
        law = laws[axis]
        width = shapes[law, level, 1]
        for known in range(filled - 1, -1, -1):
            key, place = keys[known], places[known]
            for column in range(width):
                source, node = columns[law, level, column, 0], columns[law, level, column, 1]
                keys[known * width + column] = key + _hash(axis, source)
                places[known * width + column] = place * counts[law, source] + node
        filled *= width
    owner = 0
    for k in range(size):
        if keys[k] != rows[owner, KEY]:
            owner = store.table[_slot(rows, store.table, keys[k])]
        places[k] += rows[owner, FIRST_POINT]
    return places


@kernel
def _add_at_checks(series: Array, degrees: Indices, factors: Array, total: Array) -> None:
    """Add a tensor of coefficients' values; `factors` has shape (axes, degrees, checks)."""
    last = degrees.size - 1
    partial, digits = np.zeros((last + 1, total.size)), np.zeros(last + 1, np.int64)
    for start in range(0, series.size, degrees[last]):
        for k in range(degrees[last]):
            coefficient = series[start + k]
            for i in range(total.size):
                partial[last, i] += coefficient * factors[last, k, i]
        for axis in range(last - 1, -1, -1):
            digit = digits[axis]
            for i in range(total.size):
                partial[axis, i] += partial[axis + 1, i] * factors[axis, digit, i]
                partial[axis + 1, i] = 0.0
            digits[axis] = digit + 1 if digit + 1 < degrees[axis] else 0
            if digits[axis]:
                break
    for i in range(total.size):
        total[i] += partial[0, i]


@kernel
def measure(
    store: Store,
    counts: Indices,
    shapes: Indices,
    columns: Indices,
    matrices: Array,
    at_checks: Array,
    strata: Indices,
    values: Array,
    first: int,
    stop: int,
    figures: Array,
    surrogate: Array,
) -> None:
    """Work out what each of these indices adds to the grid's polynomial approximation.

    `values` has shape (points, outputs), and `strata`, shape (dim, checks), places the check
    points. `figures`, shape (indices, 3, outputs), receives the addition's mean, its mean square,
    and the size that its mean might have had. Its values at the check points are added to
    `surrogate`, shape (outputs, checks).
    """
    rows, entries, laws = store.rows, store.entries, store.laws
    for index in range(first, stop):
        places = _points_read(store, counts, shapes, columns, index)
        own = entries[rows[index, FIRST_ENTRY] : rows[index + 1, FIRST_ENTRY]]
        degrees, most = np.empty(len(own), np.int64), 0
        for k in range(len(own)):
            degrees[k] = shapes[laws[own[k, 0]], own[k, 1], 0]
            most = max(most, degrees[k])
        factors = np.empty((len(own), most, strata.shape[1]))
        for k in range(len(own)):
            axis = own[k, 0]
            law = laws[axis]
            for degree in range(degrees[k]):
                for i in range(strata.shape[1]):
                    factors[k, degree, i] = at_checks[law, degree, strata[axis, i]]
        series, spare = np.empty(places.size), np.empty(places.size)
        for output in range(values.shape[1]):
            size = places.size
            for k in range(size):
                series[k] = values[places[k], output] - values[0, output]
            for k in range(len(own) - 1, -1, -1):  # Each pass moves the last axis to the front.
                shape = shapes[laws[own[k, 0]], own[k, 1]]
                height, width, origin = shape[0], shape[1], shape[2]
                rest = size // width
                for degree in range(height):
                    for line in range(rest):
                        total = 0.0
                        for j in range(width):
                            weight = matrices[np.uint64(origin + degree * width + j)]
                            total += weight * series[np.uint64(line * width + j)]
                        spare[degree * rest + line] = total
                series, spare, size = spare, series, rest * height
            square = 0.0
            for k in range(size):
                square += series[k] * series[k]
            # A difference can be small by luck, or be one of many that shrink slowly. The mean
            # square falls steadily, so its ratio to the level below corrects for both.
            likely = abs(series[0])
            for k in range(len(own)):
                axis, level = own[k, 0], own[k, 1]
                key = rows[index, KEY] - _hash(axis, level) + _hash(axis, level - 1)
                below = store.table[_slot(rows, store.table, key)]
                if level > 1 and figures[below, 1, output] > 0:
                    decay = min(square / figures[below, 1, output], _SLOWEST_DECAY)
                    expected = max(abs(series[0]), decay * abs(figures[below, 0, output]))
                    if level >= _ROUGH_LEVEL[laws[axis]] and decay > _ROUGH_DECAY[laws[axis]]:
                        expected *= _ROUGH_FACTOR
                        if len(own) == 1:
                            expected = max(expected, square**0.5 * min(decay, 0.25))
                    likely = max(likely, expected / (1 - decay))
            figures[index, 0, output], figures[index, 1, output] = series[0], square
            figures[index, 2, output] = likely
            _add_at_checks(series[:size], degrees, factors, surrogate[output])
