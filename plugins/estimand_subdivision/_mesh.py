"""The regions of the unit cube, with their integrals and errors, and how they are split."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from estimand.plugin import Array, Indices, Seed
from estimand_subdivision._rules import Assessment, rule_for

_EPSILON = float(np.finfo(float).eps)
ROUNDING = 16 * _EPSILON  # Of the sum of absolute values: the null rules' own noise is as large.

# On a line, the error is under half the sum of the null rules at a jump or a kink, and under 2.2
# times it at 99% of the places of |x - c|^-0.3. In a peaked region the second factor covers
# |x - c|^-0.7. More dimensions add up the sizes of many lines, whose errors partly cancel.
_MARGIN, _PEAK_MARGIN = 2.0, 8.0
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
_NOISE = 1e-9  # Relative errors below this that splitting does not lower are the function's noise.

# Splitting in many parts spends more points, but saves rounds, whose fixed cost is that of some
# thousand points. Each pair is the most regions in a round, and their number of parts.
_PARTS = {1: ((8, 8), (256, 4)), 2: ((4, 4),)}
# Regions with less than this share of the largest error wait for a later round.
_LEAST_SHARE = {1: 1e-4, 2: 1 / 64}
_LEAST_SHARE_BEYOND = 1 / 16
_SKEW = 0.0437  # It moves the first edges and centres off points such as 1/2, where f may be 0/0.


@functools.lru_cache(maxsize=32)
def _design(
    ranges: tuple[int, ...], parts: int, checks: int
) -> tuple[Array, Array, Array, Indices]:
    """The first regions' corners and widths, the check points, and the region of each."""
    shares = np.arange(parts) / parts
    shares += _SKEW * np.sin(np.pi * shares)
    edges = [np.append((np.arange(n)[:, None] + shares).ravel() / n, 1.0) for n in ranges]
    lows = np.array(list(itertools.product(*(each[:-1] for each in edges)))).T
    widths = np.array(list(itertools.product(*map(np.diff, edges)))).T
    generator, size = Seed(("subdivision",)).generator(), (len(ranges), checks)
    strata = np.tile(np.arange(checks), (len(ranges), 1))
    strata[1:] = generator.permuted(strata[1:], axis=1)
    points = (strata + generator.uniform(0.25, 0.75, size)) / max(checks, 1)
    places = [np.searchsorted(each, row) - 1 for each, row in zip(edges, points, strict=True)]
    return lows, widths, points, np.ravel_multi_index(places, [len(each) - 1 for each in edges])


class Mesh:
    """A partition of the unit cube, and fixed check points that test each region's rule.

    A region that is split keeps its column, with zeros, so that the others keep their numbers.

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
    lows, widths : ndarray, shape (dim, regions)
    values, errors, masses : ndarray, shape (outputs, regions)
        Each region's integral, its error, and the integral of the absolute value.
    axes : ndarray, shape (regions,)
        The axis along which each would be split.
    peaks : ndarray, shape (regions,)
        In an unresolved peak, its height over the function's mean size; else 0.
    suspect : ndarray, shape (regions,)
        1 if the region must be split whatever the tolerance.
    final : ndarray, shape (regions,)
        1 if splitting it would not help.
    constant : bool
        Whether the first values were all the same.
    """

    def __init__(
        self, evaluate: Callable[[Array], Array], ranges: Sequence[int], parts: int, checks: int
    ) -> None:
        self._evaluate, self.dim = evaluate, len(ranges)
        self.rule = rule_for(self.dim)
        lows, widths, self._checks, owners = _design(tuple(ranges), parts, checks)
        self._owners = owners.copy()
        nodes = self._nodes(lows, widths)
        values = evaluate(np.concatenate([nodes, self._checks], axis=1).T)
        self._checked = values[nodes.shape[1] :]
        self._outputs, self.constant = values.shape[1], bool((values == values[0]).all())
        self._units = np.abs(values).mean(axis=0) + np.finfo(float).tiny
        self._store(self._regions(lows, widths, values[: nodes.shape[1]], slice(None), owners))

    def _store(self, table: Array) -> None:
        self._table, dim, outputs = table, self.dim, self._outputs
        self.lows, self.widths = table[:dim], table[dim : 2 * dim]
        self._sums = table[2 * dim : -4].reshape(3, outputs, -1)
        self.values, self.errors, self.masses = self._sums
        self.axes, self.peaks, self.suspect, self.final = table[-4:]

    @property
    def size(self) -> int:
        """The number of regions that have not been split."""
        return int(np.count_nonzero(self.widths[0]))

    def totals(self) -> Array:
        """The integral, its error and the integral of the absolute value, shape (3, outputs)."""
        totals = self._sums.sum(axis=2)
        self._units = totals[2] + np.finfo(float).tiny
        return np.asarray(totals)

    def _nodes(self, lows: Array, widths: Array) -> Array:
        nodes = lows[..., np.newaxis] + widths[..., np.newaxis] * self.rule.nodes[:, np.newaxis]
        return np.asarray(nodes.reshape(self.dim, -1))

    def _regions(
        self, lows: Array, widths: Array, found: Array, checks: Indices | slice, owners: Indices
    ) -> Array:
        """The table's columns for new regions. `owners` numbers the region of each of `checks`."""
        count, dim = lows.shape[1], self.dim
        values = found.reshape(count, -1, self._outputs).swapaxes(1, 2)
        seen = self.rule.assess(values)
        volumes, sizes = widths.prod(axis=0), np.abs(values)
        tops = sizes.max(axis=2)
        peaked = (tops > _PEAKED * seen.mass) & (seen.error > _UNRESOLVED * seen.mass)
        errors = seen.error * np.where(peaked, _PEAK_MARGIN, _MARGIN) * volumes[:, np.newaxis]
        table = np.zeros((2 * dim + 3 * self._outputs + 4, count))
        table[:dim], table[dim : 2 * dim] = lows, widths
        sums = table[2 * dim : -4].reshape(3, self._outputs, count)
        sums[0], sums[1], sums[2] = seen.mean.T * volumes, errors.T, seen.mass.T * volumes
        axes, peaks, suspect, final = table[-4:]
        if peaked.any():
            peaks[:] = (peaked * tops / self._units).max(axis=1)
            if dim == 1:
                lone = tops > _LONE * np.maximum(sizes[..., 0], sizes[..., -1])
                suspect[:] = (peaked & (lone | (errors > _PEAK_TOLERANCE * self._units))).any(
                    axis=1
                )
        unexplained = self._check(lows, widths, values, seen, checks, owners, sums[1])
        suspect[unexplained] = 1
        along = 0 if dim == 1 else self._choose_axes(widths, seen, unexplained)
        axes[:], columns = along, np.arange(count)
        width = widths[along, columns]
        final[:] = width < _NARROWEST * np.maximum(lows[along, columns], _NARROWEST)
        return table

    def _choose_axes(self, widths: Array, seen: Assessment, unexplained: Indices) -> Indices:
        """The roughest axis, or the widest where the lines of nodes miss the error."""
        roughness = (seen.by_axis / self._units).max(axis=2)
        blind = (2 * self.dim) ** 2 * roughness.max(axis=0) <= (seen.error / self._units).max(
            axis=1
        )
        blind[unexplained] = True
        return np.asarray(np.where(blind, widths.argmax(axis=0), roughness.argmax(axis=0)))

    def _check(
        self,
        lows: Array,
        widths: Array,
        values: Array,
        seen: Assessment,
        checks: Indices | slice,
        owners: Indices,
        errors: Array,
    ) -> Indices:
        """The regions that fail to predict a check point. Its share is added to their `errors`."""
        if not owners.size:
            return owners
        local = (self._checks[:, checks] - lows.take(owners, axis=1)) / widths.take(owners, axis=1)
        predicted = np.einsum("pn,pon->po", self.rule.interpolation(local), values[owners])
        gaps = np.abs(predicted - self._checked[checks])
        usual = _SURPRISE * self.rule.misfit(values, seen) + _CHECK_NOISE * seen.mass
        usual += _FAINT * self._units if self.dim > 1 else np.finfo(float).tiny
        failed = (gaps > usual[owners]).any(axis=1).nonzero()[0]
        if failed.size:
            shares = np.minimum(1 / len(self._owners), widths.prod(axis=0)[owners[failed]])
            np.add.at(errors.T, owners[failed], gaps[failed] * shares[:, np.newaxis])
        return np.asarray(owners[failed])

    def worst(self, allowed: Array | None) -> Indices:
        """The regions to split next, the worst first.

        `allowed`, shape (outputs,), is the error that they may all have together. None stands for
        a tolerance that is met, which leaves only the suspects.
        """
        open_ = self.final == 0
        suspects = (self.suspect > 0) & open_
        if allowed is None:
            return np.flatnonzero(suspects)
        ratios = (self.errors / allowed[:, np.newaxis]).max(axis=0) * open_
        order = (-ratios).argsort(kind="stable")
        ranked = ratios[order]
        # Those that stay may hold half of what is allowed, which leaves half for the new regions.
        needed = np.count_nonzero(ranked[::-1].cumsum() > 0.5)
        least = ranked[0] * _LEAST_SHARE.get(self.dim, _LEAST_SHARE_BEYOND)
        chosen = suspects[order]
        chosen[: min(needed, np.count_nonzero(ranked > least))] = True
        return np.asarray(order[chosen])

    def split(self, regions: Indices, points: int) -> bool:
        """Split as many of these regions as so many points allow. False if they allow none."""
        parts = next((n for most, n in _PARTS.get(self.dim, ()) if len(regions) <= most), 2)
        room = points // self.rule.nodes.shape[1]
        parts = max(min(parts, room // len(regions)), 2)
        regions = regions[: room // parts]
        if not regions.size:
            return False
        axes, rows = self.axes[regions].astype(np.intp), np.arange(len(regions))
        lows, widths = self.lows[:, regions], self.widths[:, regions]
        starts, steps = lows[axes, rows], widths[axes, rows] / parts
        edges = starts[:, np.newaxis] + steps[:, np.newaxis] * np.arange(parts + 1)
        lows, widths = lows.repeat(parts, axis=1), widths.repeat(parts, axis=1)
        place = axes.repeat(parts), np.arange(lows.shape[1])
        lows[place], widths[place] = edges[:, :-1].ravel(), (edges[:, 1:] - edges[:, :-1]).ravel()
        found = self._evaluate(self._nodes(lows, widths).T)

        ranks = np.full(len(self.axes), -1)
        ranks[regions] = rows
        moved = (ranks[self._owners] >= 0).nonzero()[0]
        owners = ranks[self._owners[moved]]
        if moved.size:
            within = (self._checks[axes[owners], moved] - starts[owners]) / steps[owners]
            owners = owners * parts + np.minimum(within.astype(np.intp), parts - 1)
            self._owners[moved] = len(ranks) + owners
        new = self._regions(lows, widths, found, moved, owners)
        self._mark_noise(regions, new, parts)
        self._table[:, regions] = 0.0
        self._store(np.concatenate([self._table, new], axis=1))
        return True

    def _mark_noise(self, regions: Indices, new: Array, parts: int) -> None:
        """Make final the parts of a region whose tiny error has only been shared out among them."""
        errors = self.errors[:, regions]
        tiny = (errors <= _NOISE * self.masses[:, regions]).all(axis=0)
        if tiny.any():
            shared = new[2 * self.dim + self._outputs :][: self._outputs].reshape(
                *errors.shape, parts
            )
            stalled = (shared.sum(axis=2) >= 0.7 * errors) & (
                shared.min(axis=2) >= 0.3 * errors / parts
            )
            new[-1] = np.maximum(
                new[-1], (tiny & stalled.all(axis=0)).repeat(parts) * (1 - new[-2])
            )
