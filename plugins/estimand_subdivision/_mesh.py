"""The regions of the unit cube, with their integrals and errors, and how they are split.

A round of splitting is often a few hundred points, so its bookkeeping is compiled: as NumPy calls
it took five times as long as a cheap function.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from estimand.plugin import Array, Indices, Seed, kernel
from estimand_subdivision._rules import rule_for

TINY = float(np.finfo(float).tiny)
# Of the sum of absolute values. The null rules' own noise is as large.
ROUNDING = 16 * float(np.finfo(float).eps)

# The first multiple of the null rules covers a jump, a cusp or log|x - c|, wherever c lies. The
# second covers |x - c|^-0.7. It is for a peak, and for a corner of the cube, where singularities
# are common and the weighted nodes of Genz and Malik stay far away.
_MARGIN, _PEAK_MARGIN = 3.0, 8.0
_PEAKED = 2.0  # The largest value over the mean: 1.6 for a wave, and over 2 for |x - c|^-0.5.
_UNRESOLVED = 0.01  # Null rules above this share of the mean show that no polynomial fits.
# On a line, a peak is refined at least until its error is this share of the whole, since a loose
# tolerance would otherwise accept a pole.
_PEAK_TOLERANCE = 1e-4
_LONE = 100.0  # A peak this far above both ends of its region may be the fringe of a larger one.
_SURPRISE = 20.0  # A check point is unexplained if it misses by this many times the usual misfit.
_CHECK_NOISE = 1e-11  # Or of the region's values: functions lose some digits, more at some points.
_FAINT = (
    1e-9  # In several dimensions, the fringes of known peaks are too many to follow below this.
)
_NARROWEST = 2.0**-44  # Relative to its place. The nodes of a narrower region run together.
# A relative error below this is the function's own noise, if splitting leaves most of it and
# spreads it evenly. That of a jump stays in one part.
_NOISE, _MOST, _EVENLY = 1e-9, 0.7, 0.3

# Splitting in many parts spends more points, but saves rounds, whose fixed cost is that of some
# thousand points. Each pair is the most regions in a round, and their number of parts.
_PARTS = {1: ((2, 16), (8, 8), (256, 4)), 2: ((4, 4),)}
# Regions with less than this share of the largest error wait for a later round.
_LEAST_SHARE, _LEAST_SHARE_BEYOND = {1: 1e-4, 2: 1 / 64}, 1 / 16
# It keeps the nodes off points such as 1/2, and off the diagonals, where a function may be 0/0.
_SKEW = 0.0437

# The last columns of the table of regions. Before them come the corners, widths and three sums.
_AXIS, _PEAK, _SUSPECT, _FINAL = range(-4, 0)


@functools.lru_cache(maxsize=32)
def _design(ranges: tuple[int, ...], parts: int, checks: int) -> tuple[Array, Array, Indices]:
    """The first regions' corners and widths; their nodes and the check points; those's regions."""
    even, dim = np.arange(parts) / parts, len(ranges)
    edges = [
        np.append((np.arange(count)[:, np.newaxis] + shares).ravel() / count, 1.0)
        for axis, count in enumerate(ranges)
        for shares in [even + _SKEW / (1 + axis) ** 0.5 * np.sin(np.pi * even)]
    ]
    lows = np.array(list(itertools.product(*(each[:-1] for each in edges))))
    widths = np.array(list(itertools.product(*map(np.diff, edges))))
    nodes = lows.T[..., np.newaxis] + widths.T[..., np.newaxis] * rule_for(dim).nodes[:, np.newaxis]
    generator, strata = Seed(("subdivision",)).generator(), np.tile(np.arange(checks), (dim, 1))
    strata[1:] = generator.permuted(strata[1:], axis=1)
    points = (strata + generator.uniform(0.25, 0.75, strata.shape)) / max(checks, 1)
    places = [np.searchsorted(each, row) - 1 for each, row in zip(edges, points, strict=True)]
    owners = np.ravel_multi_index(places, [len(each) - 1 for each in edges])
    return np.hstack([lows, widths]), np.hstack([nodes.reshape(dim, -1), points]), owners


class Mesh:
    """A partition of the unit cube, and fixed check points that test each region's rule.

    A region that is split keeps its row, with zeros, so that the others keep their numbers.

    Parameters
    ----------
    evaluate : callable
        From points, shape (n, dim), to values, shape (n, outputs).
    ranges : sequence of int
        Each axis consists of so many equal ranges, whose edges no region may cross.
    parts : int
        The first regions on each range.
    checks : int
        The number of check points, a Latin hypercube.

    Attributes
    ----------
    totals : ndarray, shape (4, outputs)
        The integral, its error, the integral of the absolute value, and the part of the error
        that is in final regions.
    constant : bool
        Whether the first values were all the same.
    """

    def __init__(
        self, evaluate: Callable[[Array], Array], ranges: Sequence[int], parts: int, checks: int
    ) -> None:
        self._evaluate, self.dim = evaluate, len(ranges)
        self.rule = rule_for(self.dim)
        boxes, points, owners = _design(tuple(ranges), parts, checks)
        values, nodes = evaluate(points.T), points.shape[1] - checks
        self._checks, self._checked = points[:, nodes:].copy(), values[nodes:]
        self._owners, self.constant = owners.copy(), bool((values == values[0]).all())
        self.totals = np.zeros((4, values.shape[1]))
        self.totals[2] = np.abs(values).sum(axis=0) / len(values)
        self._table = np.zeros((len(boxes), 2 * self.dim + 3 * values.shape[1] + 4))
        self._table[:, : 2 * self.dim] = boxes
        self._assess(0, values[:nodes], np.arange(checks))
        _add_up(self._table, self.dim, self.totals)

    @property
    def size(self) -> int:
        """The number of regions that have not been split."""
        return int(np.count_nonzero(self._table[:, self.dim]))

    @property
    def errors(self) -> Array:
        """Each region's error, shape (regions, outputs)."""
        outputs = self.totals.shape[1]
        return self._table[:, _AXIS - 2 * outputs : _AXIS - outputs]

    @property
    def peaks(self) -> Array:
        """In an unresolved peak, its height over the function's mean size; else 0."""
        return self._table[:, _PEAK]

    @property
    def suspect(self) -> Array:
        """1 for each region that must be split whatever the tolerance."""
        return self._table[:, _SUSPECT]

    @property
    def final(self) -> Array:
        """1 for each region that splitting would not help."""
        return self._table[:, _FINAL]

    def box(self, region: int) -> tuple[Array, Array, int]:
        """A region's corner and widths, each shape (dim,), and the axis that it would split."""
        row = self._table[region]
        return row[: self.dim], row[self.dim : 2 * self.dim], int(row[_AXIS])

    def _assess(self, first: int, found: Array, checks: Indices) -> None:
        """Fill in the regions from `first` on, from their values and the check points in them."""
        new, dim, units = self._table[first:], self.dim, self.totals[2]
        values = np.ascontiguousarray(found.reshape(len(new), -1, len(units)).swapaxes(1, 2))
        seen = self.rule.assess(values)
        _record(new, values, seen.mean, seen.mass, seen.error, seen.by_axis, units)
        if checks.size:
            owners = self._owners[checks] - first
            local = _within(new, owners, self._checks, checks)
            gaps = self.rule.predict(values, owners, local) - self._checked[checks]
            _blame(new, dim, owners, gaps, seen.misfit, seen.mass, units, 1 / len(self._owners))

    def worst(self, allowed: Array) -> Indices:
        """The regions to split next, the worst first.

        `allowed`, shape (outputs,), is the error that they may all have together. Where it is
        infinite, only the suspects are left.
        """
        ratios = np.empty(len(self._table))
        _rate(self._table, allowed, ratios)
        order = (-ratios).argsort(kind="stable")
        least_share = _LEAST_SHARE.get(self.dim, _LEAST_SHARE_BEYOND)
        return order[: _select(self._table, ratios, order, least_share)]

    def split(self, regions: Indices, points: int) -> bool:
        """Split as many of these regions as so many points allow. False if they allow none."""
        parts = next((n for most, n in _PARTS.get(self.dim, ()) if len(regions) <= most), 2)
        room = points // self.rule.nodes.shape[1]
        parts = max(min(parts, room // len(regions)), 2)
        regions = regions[: room // parts]
        if not regions.size:
            return False
        first, count = len(self._table), len(regions) * parts
        table = np.zeros((first + count, self._table.shape[1]))
        table[:first] = self._table
        nodes = np.empty((self.dim, count * self.rule.nodes.shape[1]))
        _divide(table, regions, parts, self.rule.nodes, nodes)
        found, self._table = self._evaluate(nodes.T), table
        starts, moved = np.zeros(first, np.intp), np.empty_like(self._owners)
        starts[regions] = np.arange(first, first + count, parts)
        moved = moved[: _move(table, self.dim, starts, parts, self._checks, self._owners, moved)]
        self._assess(first, found, moved)
        _retire(table, self.dim, regions, parts)
        _add_up(table, self.dim, self.totals)
        return True


@kernel
def _record(
    rows: Array, values: Array, mean: Array, mass: Array, error: Array, by_axis: Array, units: Array
) -> None:
    """Turn a rule's `Assessment` into the regions' sums, and choose each one's axis and state."""
    dim, outputs = len(by_axis), len(units)
    for region in range(len(rows)):
        row, volume, widest, roughest, roughness, worst = rows[region], 1.0, 0, 0, 0.0, 0.0
        corner = dim > 2
        for axis in range(dim):
            corner = corner and (row[axis] == 0 or row[axis] + row[dim + axis] > 1 - _NARROWEST)
            volume *= row[dim + axis]
            widest = axis if row[dim + axis] > row[dim + widest] else widest
        for output in range(outputs):
            line, unit, top = values[region, output], units[output] + TINY, 0.0
            size, rough = mass[region, output], error[region, output]
            for value in line:
                top = max(top, abs(value))
            peaked = top > _PEAKED * size and rough > _UNRESOLVED * size
            bound = volume * rough * (_PEAK_MARGIN if peaked or corner else _MARGIN)
            row[2 * dim + output] = volume * mean[region, output]
            row[2 * dim + outputs + output] = bound
            row[2 * dim + 2 * outputs + output] = volume * size
            if peaked:
                row[_PEAK] = max(row[_PEAK], top / unit)
                lone = top > _LONE * max(abs(line[0]), abs(line[-1]))
                if dim == 1 and (lone or bound > _PEAK_TOLERANCE * unit):
                    row[_SUSPECT] = 1
            worst = max(worst, rough / unit)
            for axis in range(dim):
                if by_axis[axis, region, output] / unit > roughness:
                    roughest, roughness = axis, by_axis[axis, region, output] / unit
        # Where the lines of nodes account for little of the error, they are no guide.
        axis = roughest if (2 * dim) ** 2 * roughness > worst else widest
        row[_AXIS] = axis
        row[_FINAL] = row[dim + axis] < _NARROWEST * max(row[axis], _NARROWEST)


@kernel
def _within(rows: Array, owners: Indices, points: Array, chosen: Indices) -> Array:
    """The chosen points' places in their regions, shape (dim, n)."""
    dim = len(points)
    local = np.empty((dim, len(chosen)))
    for axis in range(dim):
        for k in range(len(chosen)):
            start, width = rows[owners[k], axis], rows[owners[k], dim + axis]
            local[axis, k] = (points[axis, chosen[k]] - start) / width
    return local


@kernel
def _blame(
    rows: Array,
    dim: int,
    owners: Indices,
    gaps: Array,
    misfit: Array,
    mass: Array,
    units: Array,
    weight: float,
) -> None:
    """Make a suspect of each region that fails to predict a check point, and raise its error."""
    outputs = len(units)
    for k in range(len(owners)):
        region = owners[k]
        for output in range(outputs):
            usual = _SURPRISE * misfit[region, output] + _CHECK_NOISE * mass[region, output] + TINY
            if abs(gaps[k, output]) > usual + (_FAINT * units[output] if dim > 1 else 0.0):
                row, volume, widest = rows[region], 1.0, 0
                for axis in range(dim):
                    volume *= row[dim + axis]
                    widest = axis if row[dim + axis] > row[dim + widest] else widest
                row[2 * dim + outputs + output] += abs(gaps[k, output]) * min(weight, volume)
                row[_SUSPECT], row[_AXIS] = 1, widest


@kernel
def _add_up(table: Array, dim: int, totals: Array) -> None:
    outputs = totals.shape[1]
    for output in range(outputs):
        value = lost = error = mass = fixed = 0.0
        for row in table:
            term = row[2 * dim + output] - lost  # Kahan's sum, since there may be a million terms.
            lost, value = ((value + term) - value) - term, value + term
            error += row[2 * dim + outputs + output]
            fixed += row[2 * dim + outputs + output] * row[_FINAL]
            mass += row[2 * dim + 2 * outputs + output]
        totals[0, output], totals[1, output] = value, error
        totals[2, output], totals[3, output] = mass, fixed


@kernel
def _rate(table: Array, allowed: Array, ratios: Array) -> None:
    """Each region's largest error over what is allowed; 0 if it is final."""
    for region in range(len(table)):
        ratio = 0.0
        for output in range(len(allowed)):
            ratio = max(ratio, table[region, _AXIS - 2 * len(allowed) + output] / allowed[output])
        ratios[region] = 0.0 if table[region, _FINAL] else ratio


@kernel
def _select(table: Array, ratios: Array, order: Indices, least_share: float) -> int:
    """Move the regions that must be split to the front of `order`, and count them."""
    # Those that stay may hold half of what is allowed, which leaves half for the new regions.
    needed, staying = len(order), 0.0
    while needed and staying + ratios[order[needed - 1]] <= 0.5:
        needed -= 1
        staying += ratios[order[needed]]
    count, least = 0, least_share * ratios[order[0]]
    for rank in range(len(order)):
        region = order[rank]
        suspect = table[region, _SUSPECT] > table[region, _FINAL]
        if suspect or (rank < needed and ratios[region] >= least):
            order[count] = region
            count += 1
    return count


@kernel
def _divide(table: Array, regions: Indices, parts: int, rule: Array, nodes: Array) -> None:
    """Write the parts' boxes in the table's last rows, and their nodes, shape (dim, n)."""
    dim, size = rule.shape
    first = len(table) - parts * len(regions)
    for number in range(parts * len(regions)):
        parent, row, part = table[regions[number // parts]], table[first + number], number % parts
        for axis in range(dim):
            low, width = parent[axis], parent[dim + axis]
            if axis == parent[_AXIS]:  # Neighbours round their common edge alike.
                low, high = low + width * (part / parts), low + width * ((part + 1) / parts)
                width = high - low
            row[axis], row[dim + axis] = low, width
            for k in range(size):
                nodes[axis, number * size + k] = low + width * rule[axis, k]


@kernel
def _move(
    table: Array,
    dim: int,
    starts: Indices,
    parts: int,
    points: Array,
    owners: Indices,
    moved: Indices,
) -> int:
    """Hand each check point of a split region to its part; list them, and count them."""
    count = 0
    for k in range(len(owners)):
        region = owners[k]
        if starts[region]:
            axis = int(table[region, _AXIS])
            place = (points[axis, k] - table[region, axis]) / table[region, dim + axis]
            owners[k], moved[count] = starts[region] + max(min(int(place * parts), parts - 1), 0), k
            count += 1
    return count


@kernel
def _retire(table: Array, dim: int, regions: Indices, parts: int) -> None:
    """Clear the split regions, and make their parts final if they hold only noise."""
    outputs = (table.shape[1] - 2 * dim - 4) // 3
    for number in range(len(regions)):
        parent, first = table[regions[number]], len(table) - parts * (len(regions) - number)
        noise = parent[_SUSPECT] == 0
        for column in range(2 * dim + outputs, 2 * dim + 2 * outputs):
            error, total, least = parent[column], 0.0, np.inf
            for part in range(first, first + parts):
                total, least = total + table[part, column], min(least, table[part, column])
            stalled = total >= _MOST * error and least * parts >= _EVENLY * error
            noise = noise and stalled and error <= _NOISE * parent[column + outputs]
        for part in range(first, first + parts):
            if noise and not table[part, _SUSPECT]:
                table[part, _FINAL] = 1
        for column in range(len(parent)):
            parent[column] = 0.0
