"""A sparse grid's bookkeeping, in time that is linear in its points.

An index gives a level to each coordinate, and is stored as its nonzero entries. It owns the points
that no smaller index has: the product, over those entries, of the nodes that each level adds. So
no point belongs to two indices. An index is found by the sum of its entries' hashes.
"""

from typing import NamedTuple

import numpy as np

from estimand.plugin import Array, Indices, kernel

KEY, FIRST_ENTRY, FIRST_POINT, REFINED = range(4)  # The columns of `Store.rows`.
DIFFERENCE, MEAN_SQUARE, ERROR = range(3)  # What `summarise` records of each index's surplus.

_MAX_SKIPS = 16  # Once this many refinements have not fitted the budget, little of it is left.
# The ratio of a surplus's mean square to that of the level below is taken as the rate of decay.
# It is capped so that the sum of all later levels stays finite: at most five times the present one.
_MAX_DECAY = 0.8
# A decay slower than this, from this level on, is the sign of a kink. Each pair is for uniform and
# for normal coordinates; uniform rules double their nodes, so a smooth function decays much faster.
_KINK_DECAY, _KINK_LEVEL = (0.02, 0.25), (2, 4)
# At a kink the differences are erratic, so their error is widened by this factor. Along an axis it
# is also at least the surplus's root mean square times the decay, up to this fraction. Larger
# values would cover more kinks, and cost more points on smooth functions that converge late.
_KINK_FACTOR, _MAX_KINK_FRACTION = 3.0, 0.25


class Store(NamedTuple):
    """The arrays of an index set, each with room to grow.

    Attributes
    ----------
    rows : ndarray, shape (room + 1, 4)
        For each index its hash key, first entry, first point, and whether it has been refined. The
        row after the last holds the totals of entries and points.
    entries : ndarray, shape (room, 2)
        A coordinate and its level, by ascending coordinate within an index.
    table : ndarray, shape (a power of two,)
        Open addressing from keys to indices; -1 where empty.
    opened : ndarray, shape (dim + 1,)
        The number of coordinates whose index of level 1 has been refined, and then those
        coordinates. Past the origin, only they can give an admissible neighbour.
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
def insert(rows: Indices, table: Indices, first: int, stop: int) -> None:
    """Put the indices from `first` to `stop` into the hash table."""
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
        other, other_level = entries[entry, 0], entries[entry, 1]
        if other != axis:
            below = table[
                _slot(rows, table, key - _hash(other, other_level) + _hash(other, other_level - 1))
            ]
            if below < 0 or not rows[below, REFINED]:
                return False
            points *= counts[store.laws[other], other_level]
    # Copy the parent's other entries, and put the one for `axis` at its place in the order.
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
    store: Store, counts: Indices, count: int, order: Indices, needed: int, limits: Indices
) -> int:
    """Refine indices in turn, adding their admissible neighbours, and return the new count.

    `limits` holds the ``min_size``, ``stop_size`` and ``max_size`` of `Grid.refine`.
    """
    min_size, stop_size, max_size = limits[0], limits[1], limits[2]
    rows, entries, opened, skips = store.rows, store.entries, store.opened, 0
    for turn in range(order.size):
        parent, points = order[turn], rows[count, FIRST_POINT]
        if points >= stop_size or (turn >= needed and points >= min_size) or skips > _MAX_SKIPS:
            break
        first = rows[parent, FIRST_ENTRY]
        opens = rows[parent + 1, FIRST_ENTRY] == first + 1 and entries[first, 1] == 1
        if opens:
            opened[opened[0] + 1] = entries[first, 0]
        new_count = count
        # The children are written after the last row, and kept only if they all fit.
        for k in range(opened[0] + opens if parent else store.laws.size):
            new_count += _append_child(
                store, counts, parent, opened[k + 1] if parent else k, new_count
            )
        if rows[new_count, FIRST_POINT] > max_size:
            skips += 1
        else:
            insert(rows, store.table, count, new_count)
            count, rows[parent, REFINED] = new_count, 1
            opened[0] += opens
    return count


@kernel
def fill_points(
    store: Store, counts: Indices, nodes: Array, index: int, start: int, out: Array
) -> None:
    """Write the points from `start` on into `out`, shape (dim, n), which holds the centre.

    `index` owns the first of them.
    """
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
def _stencil(
    store: Store, counts: Indices, matrix_shapes: Indices, column_nodes: Indices, index: int
) -> Indices:
    """The points that an index's difference uses: a flattened tensor, one axis for each entry."""
    rows, entries, laws = store.rows, store.entries, store.laws
    first, stop, size = rows[index, FIRST_ENTRY], rows[index + 1, FIRST_ENTRY], 1
    for entry in range(first, stop):
        size *= matrix_shapes[laws[entries[entry, 0]], entries[entry, 1], 1]
    # For each point, build up its owner's key and its place among that owner's points.
    keys, places, filled = np.zeros(size, np.int64), np.zeros(size, np.int64), 1
    for entry in range(first, stop):
        axis, level = entries[entry, 0], entries[entry, 1]
        law = laws[axis]
        width = matrix_shapes[law, level, 1]
        for known in range(filled - 1, -1, -1):
            key, place = keys[known], places[known]
            for column in range(width):
                source, node = (
                    column_nodes[law, level, column, 0],
                    column_nodes[law, level, column, 1],
                )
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
    """Add a polynomial's values at the check points to `total`, summing one axis at a time.

    `series` is its flattened tensor of coefficients, of shape `degrees`. `factors` holds the
    orthonormal polynomials at the check points, shape (axes, degrees, checks).
    """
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
def _surplus(
    series: Array,
    spare: Array,
    own: Indices,
    laws: Indices,
    matrix_shapes: Indices,
    matrices: Array,
) -> Array:
    """Turn the values on a stencil into the surplus's coefficients, overwriting both arrays.

    Each of the index's entries, `own`, applies its level's matrix to the tensor's last axis and
    moves that axis to the front, so that the axes end in their first order.
    """
    size = series.size
    for k in range(len(own) - 1, -1, -1):
        shape = matrix_shapes[laws[own[k, 0]], own[k, 1]]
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
    return series[:size]


@kernel
def _remaining_error(
    difference: float,
    mean_square: float,
    below: float,
    decay: float,
    law: int,
    level: int,
    on_axis: bool,
) -> float:
    """The sum of an index's difference and of those above it along one coordinate.

    A difference can be small by chance, or be one of many that shrink slowly. The mean square
    falls steadily, so its `decay` corrects for both: the difference is taken to be at least `decay`
    times the one `below` it, and to start a geometric series.
    """
    expected = max(abs(difference), decay * abs(below))
    if level >= _KINK_LEVEL[law] and decay > _KINK_DECAY[law]:
        expected *= _KINK_FACTOR
        if on_axis:
            expected = max(expected, mean_square**0.5 * min(decay, _MAX_KINK_FRACTION))
    return expected / (1 - decay)


@kernel
def summarise(
    store: Store,
    counts: Indices,
    matrix_shapes: Indices,
    column_nodes: Indices,
    matrices: Array,
    at_checks: Array,
    strata: Indices,
    values: Array,
    first: int,
    stop: int,
    summaries: Array,
    surrogate: Array,
) -> None:
    """Compute and summarise the surplus of each index from `first` to `stop`.

    `values` has shape (points, outputs), and `strata`, shape (dim, checks), places the check
    points. `summaries`, shape (indices, 3, outputs), receives the surplus's mean (the DIFFERENCE),
    its MEAN_SQUARE, and the ERROR of leaving the index unrefined. Its values at the check points
    are added to `surrogate`, shape (outputs, checks).
    """
    rows, entries, laws = store.rows, store.entries, store.laws
    for index in range(first, stop):
        places = _stencil(store, counts, matrix_shapes, column_nodes, index)
        own = entries[rows[index, FIRST_ENTRY] : rows[index + 1, FIRST_ENTRY]]
        degrees, max_degrees = np.empty(len(own), np.int64), 0
        for k in range(len(own)):
            degrees[k] = matrix_shapes[laws[own[k, 0]], own[k, 1], 0]
            max_degrees = max(max_degrees, degrees[k])
        factors = np.empty((len(own), max_degrees, strata.shape[1]))
        for k in range(len(own)):
            axis = own[k, 0]
            law = laws[axis]
            for degree in range(degrees[k]):
                for i in range(strata.shape[1]):
                    factors[k, degree, i] = at_checks[law, degree, strata[axis, i]]
        centred, spare = np.empty(places.size), np.empty(places.size)
        for output in range(values.shape[1]):
            for k in range(places.size):  # A constant has no surplus, and would only cost digits.
                centred[k] = values[places[k], output] - values[0, output]
            series = _surplus(centred, spare, own, laws, matrix_shapes, matrices)
            difference, mean_square = series[0], 0.0
            for k in range(series.size):
                mean_square += series[k] * series[k]
            error = abs(difference)
            for k in range(len(own)):
                axis, level = own[k, 0], own[k, 1]
                key = rows[index, KEY] - _hash(axis, level) + _hash(axis, level - 1)
                parent = store.table[_slot(rows, store.table, key)]
                if level > 1 and summaries[parent, MEAN_SQUARE, output] > 0:
                    decay = min(mean_square / summaries[parent, MEAN_SQUARE, output], _MAX_DECAY)
                    below = summaries[parent, DIFFERENCE, output]
                    remaining = _remaining_error(
                        difference, mean_square, below, decay, laws[axis], level, len(own) == 1
                    )
                    error = max(error, remaining)
            summaries[index, DIFFERENCE, output] = difference
            summaries[index, MEAN_SQUARE, output] = mean_square
            summaries[index, ERROR, output] = error
            _add_at_checks(series, degrees, factors, surrogate[output])
