"""A sparse grid that grows, and what it knows of its own error."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import estimand as es
from estimand.plugin import (
    NO_VARIATION,
    Array,
    Indices,
    Noise,
    Problem,
    Run,
    Seed,
    Span,
    Spans,
    block_size,
    counting,
)
from estimand_smoothing_asgq._grids import kernels
from estimand_smoothing_asgq._grids.kernels import FIRST_ENTRY, FIRST_POINT, REFINED, Store
from estimand_smoothing_asgq._grids.rules import CHECKS, rules

MAX_DIM = 2**14
MAX_POINTS = 2**23
_MAX_VALUES = 2**26
_MOST_ENTRIES = 24  # An index with k entries owns at least 2^k points.
_EPSILON = float(np.finfo(float).eps)
_BLIND = 4.0  # How many times the margin's mean square the check points may find unexplained.
_SURE = 4.0  # The mean of a residual is at most its root mean square; this covers sampling it.


class Assessment(NamedTuple):
    """The state of a grid. Figures have shape (outputs,).

    Attributes
    ----------
    value, error : ndarray
    rounding : ndarray
        The least that `error` can be.
    spread : ndarray
        Roughly the integrand's standard deviation.
    blind : ndarray of bool
        Whether the check points show variation that the margin does not account for.
    margin : ndarray, shape (m,)
        The indices that have not been refined.
    indicators : ndarray, shape (m, outputs)
        Their shares of the error.
    lasting : ndarray
        The share of indices that have run out of levels.
    """

    value: Array
    error: Array
    rounding: Array
    spread: Array
    blind: NDArray[np.bool_]
    margin: Indices
    indicators: Array
    lasting: Array


@functools.lru_cache(maxsize=16)
def _strata(dim: int) -> Indices:
    """A Latin hypercube, shape (dim, CHECKS). It is the same for every run, as the rule is."""
    ordered = np.tile(np.arange(CHECKS), (dim, 1))
    return Seed(("sparse grid",)).generator().permuted(ordered, axis=1)


def _widened(array: NDArray[Any], length: int) -> NDArray[Any]:
    if length <= len(array):
        return array
    wider = np.zeros((2 * length, *array.shape[1:]), array.dtype)
    wider[: len(array)] = array
    return wider


def require_small(noise: Noise) -> None:
    """Refuse more dimensions than a grid can hold."""
    if noise.dim > MAX_DIM:
        raise es.Unsupported(
            f"A sparse grid takes at most {MAX_DIM:,} dimensions; got {noise.dim:,}. Use a "
            "sampler, such as 'sobol', or fewer time steps."
        )


class Grid:
    """A downward closed set of indices with the values at their points.

    Bayer, Ben Hammouda and Tempone (2022), section C.4.1. The value adds up the differences of all
    the indices, the margin's too. The same sum over every degree gives a polynomial approximation,
    which is compared with the integrand at a few points off the grid.

    Attributes
    ----------
    count : int
        The number of indices.
    limit : int
        The most points that fit in memory.
    """

    def __init__(self, problem: Problem) -> None:
        noise, self._problem, self._rules = problem.noise, problem, rules()
        laws, self._strata = noise.mask.astype(np.int64), _strata(noise.dim)
        self._store = Store(
            np.zeros((2, 4), np.int64),
            np.zeros((0, 2), np.int64),
            np.zeros(1, np.int64),
            np.zeros(noise.dim + 1, np.int64),
            laws,
        )
        self._store.rows[1, FIRST_POINT] = self.count = 1
        checks = self._rules.checks[laws[:, np.newaxis], self._strata]
        points, block = np.column_stack([noise.centre, checks]), block_size(problem.width)
        with counting(CHECKS + 1):
            values = np.concatenate(
                [problem.evaluate(points[:, k : k + block].T) for k in range(0, CHECKS + 1, block)]
            )
        self._shape, values = values.shape[1:], values.reshape(CHECKS + 1, -1)
        self._values, self._unexplained = values[:1].copy(), (values[1:] - values[0]).T
        self._surrogate = np.zeros(self._unexplained.shape)
        self._figures = np.zeros((1, 3, values.shape[1]))
        # Taken from the differences, so that equal values give exactly no spread.
        with np.errstate(over="ignore"):
            self._least_spread = (values - values[0]).std(axis=0)
        self._typical = np.abs(values).mean(axis=0)
        self._exhausted = np.zeros(0, np.int64)
        self.limit = min(MAX_POINTS, _MAX_VALUES // values.shape[1])

    @property
    def size(self) -> int:
        """The number of points."""
        return int(self._store.rows[self.count, FIRST_POINT])

    def owned(self, indices: Indices) -> Indices:
        """The number of points that each of these indices owns."""
        firsts = self._store.rows[:, FIRST_POINT]
        return firsts[indices + 1] - firsts[indices]

    def margin(self) -> Indices:
        """The indices that have not been refined, oldest first."""
        return np.flatnonzero(self._store.rows[: self.count, REFINED] == 0)

    def refine(self, order: Indices, needed: int, least: int, enough: int, most: int) -> None:
        """Refine the first `needed` of these indices, or more to reach `least` points.

        It stops on passing `enough` points, and skips what would pass `most`. Call `evaluate` next.
        """
        rows, entries, table, opened, laws = self._store
        # Every index owns two points or more, and the last refinement adds one a coordinate.
        added = max(min(enough, most) - self.size, 0) // 2 + 1
        rows = _widened(rows, self.count + added + len(laws) + 2)
        entries = _widened(
            entries, rows[self.count, FIRST_ENTRY] + added + _MOST_ENTRIES * (len(laws) + 1)
        )
        if len(table) < 2 * len(rows):
            table = np.full(1 << (2 * len(rows)).bit_length(), -1)
            kernels.enter(rows, table, 0, self.count)
        self._store = Store(rows, entries, table, opened, laws)
        sizes = np.array([least, enough, most])
        self.count = kernels.refine(
            self._store, self._rules.counts, self.count, order, needed, sizes
        )

    def evaluate(self, run: Run, first: int) -> None:
        """Evaluate the points of the indices from `first` on, and measure what they add."""
        store, rule, problem, count = self._store, self._rules, self._problem, self.count
        firsts, centre = store.rows[: count + 1, FIRST_POINT].copy(), problem.noise.centre
        start, stop = int(firsts[first]), self.size
        counts, nodes = rule.counts, rule.nodes

        def values_at(span: Span) -> Array:
            points, point = np.empty((len(centre), span.size)), start + span.start
            points.T[:] = centre
            owner = int(firsts.searchsorted(point, "right")) - 1
            kernels.fill_points(store, counts, nodes, owner, point, points)
            with counting(span.size):
                return problem.evaluate(points.T).reshape(span.size, -1)

        self._values, filled = _widened(self._values, stop), start
        for block in run.map(values_at, Spans(0, stop - start, block_size(problem.width))):
            self._values[filled : filled + len(block)] = block
            filled += len(block)
        self._figures = _widened(self._figures, count)
        tables = counts, rule.shapes, rule.columns, rule.matrices, rule.at_checks, self._strata
        kernels.measure(store, *tables, self._values, first, count, self._figures, self._surrogate)
        offsets = store.rows[first : count + 1, FIRST_ENTRY]
        axes, levels = store.entries[offsets[0] : offsets[-1]].T
        if (last := np.flatnonzero(counts[store.laws[axes], levels + 1] == 0)).size:
            owners = first + offsets.searchsorted(offsets[0] + last, "right") - 1
            self._exhausted = np.union1d(self._exhausted, owners)

    @np.errstate(over="ignore", invalid="ignore")  # `estimate` reports a variance that overflows.
    def assess(self) -> Assessment:
        """The value, and the error as the margin and the check points see it."""
        figures, margin = self._figures[: self.count], self.margin()
        change, squares, _ = figures.sum(axis=0)
        spread = np.maximum(np.sqrt(squares), self._least_spread)
        scale = np.where(spread > 0, spread, 1.0)
        # A symmetric rule gives an odd function no difference, however much it varies. Its square
        # stands for the interactions that would otherwise never be looked at.
        every = np.maximum(figures[:, 2], figures[:, 1] / scale)
        indicators, spent = every[margin], self._exhausted
        spent = spent[self._store.rows[spent, REFINED] == 1]
        lasting = every[spent].sum(axis=0)
        square = np.square(self._unexplained - self._surrogate).mean(axis=1)
        residual = np.sqrt(square)
        rounding = (8 + 2 * math.sqrt(self.count)) * _EPSILON * (self._typical + spread)
        foreseen = figures[margin, 1].sum(axis=0) + figures[spent, 1].sum(axis=0)
        blind = (square > _BLIND * foreseen) & (residual > 16 * rounding)
        error = figures[margin, 2].sum(axis=0) + lasting + 2 * square / scale
        error = np.minimum(error, _SURE * residual)
        error = np.maximum(error, np.where(blind | self._problem.kinked, residual, 0.0))
        error = np.maximum(error, rounding)
        error[(spread == 0) | ~np.isfinite(spread)] = math.inf
        value = self._values[0] + change
        return Assessment(
            value, error, rounding, spread, blind | (spread == 0), margin, indicators, lasting
        )

    def estimate(self, state: Assessment) -> es.Estimate:
        """The result so far, without `details`."""
        warnings = []
        if not state.spread.all():
            warnings.append(NO_VARIATION)
        elif not np.isfinite(state.error).all():
            warnings.append(
                es.Diagnostic.NO_ERROR_BAR.warning(
                    "The variance overflows, so the error is unknown. Rescale the function."
                )
            )
        return es.Estimate(
            value=state.value.reshape(self._shape),
            bias=state.error.reshape(self._shape),
            evaluations=self.size + CHECKS,
            converged=False if warnings else None,
            warnings=tuple(warnings),
        )

    def details(self) -> dict[str, Any]:
        """The index set and its differences."""
        from scipy import sparse

        offsets = self._store.rows[: self.count + 1, FIRST_ENTRY].copy()
        axes, levels = self._store.entries[: offsets[-1]].T.copy()
        differences = self._figures[: self.count, 0].copy()
        differences[0] = self._values[0]
        differences = differences.reshape(self.count, *self._shape)
        starts, lengths = offsets[:-1], np.diff(offsets)
        single, pairs = np.flatnonzero(lengths == 1), np.flatnonzero(lengths == 2)
        pairs = pairs[levels[starts[pairs]] + levels[starts[pairs] + 1] == 2]

        def by_keys(indices: Indices, left: Indices, right: Indices) -> dict[tuple[int, int], Any]:
            keys = zip(left.tolist(), right.tolist(), strict=True)
            return dict(zip(keys, differences[indices].tolist(), strict=True))

        shape = self.count, len(self._store.laws)
        return {
            "points": self.size,
            "indices": sparse.csr_array((levels, axes, offsets), shape=shape),
            "differences": differences,
            "first_differences": by_keys(single, axes[starts[single]], levels[starts[single]]),
            "mixed_differences": by_keys(pairs, axes[starts[pairs]], axes[starts[pairs] + 1]),
        }
