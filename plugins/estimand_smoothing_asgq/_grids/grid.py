"""A sparse grid that grows, with its value and its error estimate."""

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
from estimand_smoothing_asgq._grids.final_check import FinalCheck, check_count, check_size
from estimand_smoothing_asgq._grids.kernels import (
    DIFFERENCE,
    ERROR,
    FIRST_ENTRY,
    FIRST_POINT,
    MEAN_SQUARE,
    REFINED,
    Store,
)
from estimand_smoothing_asgq._grids.rules import CHECK_POINTS, at_abscissas, rules
from estimand_smoothing_asgq._smoothing.problem import smoothed_terms

MAX_DIM = 2**14  # The first 2 dim + 1 points alone have 2 dim^2 coordinates, 5e8 at this size.
# Every value is kept, so memory limits the points, and the points times the outputs (512 MB).
MAX_POINTS, _MAX_VALUES = 2**23, 2**26
# Under a tolerance a grid grows to this size to clear a warning, such as that of no variation. It
# is far below a sampler's limit, because more nodes on the same few lines seldom change anything.
MAX_POINTS_WITH_WARNINGS = 2**14
_MAX_ENTRIES = MAX_POINTS.bit_length()  # An index with k entries owns at least 2^k points.
_EPSILON = float(np.finfo(float).eps)
# The residual at the check points is unexplained if its mean square is this many times that of the
# margin's surpluses. A smaller factor would raise false alarms, since the check points are few.
_UNEXPLAINED_FACTOR = 4.0
_ROUNDING_FACTOR = 16  # A residual within this many rounding errors may be the surrogate's own.
# The error is the residual's mean, which is at most its root mean square. The check points only
# sample the latter, so it gets this safety factor when it caps the error.
_RESIDUAL_FACTOR = 4.0
# A large grid first meets the final check with its leading indices alone: those of this many
# points, or of this share of them. The rest are brought in only if that shows something.
_MIN_LEADING_POINTS, _LEADING_SHARE = 256, 1 / 64
_CHEAP_TO_COMPLETE = 2  # They are also brought in if they at most double the indices.
_UNEXPLAINED_SAFETY = 2.0  # The mean absolute residual bounds the error, but is only sampled.
# The first check points stay in the bulk, and may see this many times less of a smooth residual's
# mean square. A margin that promises more than that has been resolved, and excuses nothing.
_MAX_SHORTFALL = 256.0
_LEAST_ROOM_FOR_CHECK = 512  # With fewer calls, none are held back for the final check.
_MAX_RANGE = 2.0**200  # Values are kept in a unit within this factor of the largest of them.
_OVERFLOW = es.Diagnostic.NO_ERROR_BAR.warning(
    "The sums overflow, so the error is unknown. Rescale the function."
)


class Assessment(NamedTuple):
    """The value and the error of a grid. Arrays have shape (outputs,) unless another is given.

    Attributes
    ----------
    value, error : ndarray
    rounding_error : ndarray
        The least that `error` can be.
    exhausted_error : ndarray
        The part of the error from indices that were refined at a coordinate's finest level.
    deviation : ndarray
        Roughly the integrand's standard deviation.
    unexplained : ndarray of bool
        Whether the check points show variation that the margin does not account for, or no
        variation has been seen at all. The indicators are then no guide.
    margin : ndarray, shape (m,)
        The indices that have not been refined.
    indicators : ndarray, shape (m, outputs)
        Their error indicators, which rank them for refinement.
    """

    value: Array
    error: Array
    rounding_error: Array
    exhausted_error: Array
    deviation: Array
    unexplained: NDArray[np.bool_]
    margin: Indices
    indicators: Array


@functools.lru_cache(maxsize=16)
def _check_strata(dim: int, checks: int) -> Indices:
    """Each check point's stratum in each coordinate: a fixed Latin hypercube, (dim, checks)."""
    ordered = np.tile(np.linspace(0, CHECK_POINTS - 1, checks).round().astype(np.int64), (dim, 1))
    return Seed(("sparse grid",)).generator().permuted(ordered, axis=1)


def _with_capacity(array: NDArray[Any], length: int) -> NDArray[Any]:
    """The array, or a copy with zeros added, with at least `length` rows."""
    if length <= len(array):
        return array
    larger = np.zeros((2 * length, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def _power_of_two_below(sizes: Array) -> Array:
    """Units that leave every digit of a value as it is."""
    return np.asarray(np.ldexp(0.5, np.frexp(sizes)[1]))


def check_dimension(noise: Noise) -> None:
    """Refuse more dimensions than a grid can hold."""
    if noise.dim > MAX_DIM:
        raise es.Unsupported(
            f"A sparse grid takes at most {MAX_DIM:,} dimensions; got {noise.dim:,}. Use a "
            "sampler, such as 'sobol', or fewer time steps."
        )


class Grid:
    """A downward closed set of indices with the values at their points.

    The package's docstring defines the terms. The value adds up the differences of all the indices,
    the margin's too. Index 0 is the origin, whose one point is the centre of the noise. The value
    there is subtracted from the surrogate and from the values at the check points. All are kept in
    a unit of their own size, so that no square overflows or underflows.

    Attributes
    ----------
    count : int
        The number of indices.
    max_points : int
        The most points that fit in memory.
    reported : int
        The points at its last report to the run.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        checks = check_count(run.calls_left)
        noise, self._problem, self._rules = problem.noise, problem, rules()
        laws, self._check_strata = noise.mask.astype(np.int64), _check_strata(noise.dim, checks)
        self._store = Store(
            np.zeros((2, 4), np.int64),
            np.zeros((0, 2), np.int64),
            np.zeros(1, np.int64),
            np.zeros(noise.dim + 1, np.int64),
            laws,
        )
        self._store.rows[1, FIRST_POINT] = self.count = self._evaluated = 1
        places = self._rules.checks[laws[:, np.newaxis], self._check_strata]
        points, block = np.column_stack([noise.centre, places]), block_size(problem.width)
        starts, before = range(0, checks + 1, block), run.calls_left
        with counting(checks + 1):
            values = np.concatenate([problem.evaluate(points[:, k : k + block].T) for k in starts])
        self._calls_per_point = (before - run.calls_left) / (checks + 1) if before < math.inf else 1
        self._shape, values = values.shape[1:], values.reshape(checks + 1, -1)
        largest = np.abs(values).max(axis=0)
        self._unit, self._all_zero = _power_of_two_below(largest), largest == 0
        values, self._limit = values / self._unit, 0.0  # Up to the limit, no unit need change.
        self._values, self._check_values = values[:1].copy(), (values[1:] - values[0]).T
        # A closed form of smoothing is analytic and has no features of its own to be sought.
        terms = smoothed_terms(problem)
        self._trusted = bool(terms) and not any(term.own_phi for term in terms)
        self._final: FinalCheck | None = None
        self._final_counts = False  # Whether its residual is part of the error.
        self._surrogate = np.zeros(self._check_values.shape)
        self._summaries = np.zeros((1, 3, values.shape[1]))
        # Taken from the differences, so that equal values give a deviation of exactly 0.
        self._sampled_deviation = (values - values[0]).std(axis=0)
        self._magnitude = np.abs(values).mean(axis=0)
        self._at_finest_level = np.zeros(0, np.int64)
        self.max_points = min(MAX_POINTS, _MAX_VALUES // values.shape[1])
        self.reported, self._deviation = 0, np.zeros(values.shape[1])

    @property
    def size(self) -> int:
        """The number of points."""
        return int(self._store.rows[self.count, FIRST_POINT])

    def points_within(self, run: Run) -> int:
        """The most points that memory and the run's calls allow, with room for a final check."""
        room = run.calls_left / self._calls_per_point
        if _LEAST_ROOM_FOR_CHECK <= room < math.inf and not (self._trusted or self._final):
            room -= check_size(run.budget, self.count, room)
        return int(min(self.size + room, self.max_points))

    def points_owned(self, indices: Indices) -> Indices:
        """The number of points that each of these indices owns."""
        firsts = self._store.rows[:, FIRST_POINT]
        return firsts[indices + 1] - firsts[indices]

    def differences(self, indices: Indices) -> Array:
        """What each of these indices adds to the value, shape (indices, outputs)."""
        return np.asarray(self._unit * self._summaries[indices, DIFFERENCE])

    def margin(self) -> Indices:
        """The indices that have not been refined, oldest first."""
        return np.flatnonzero(self._store.rows[: self.count, REFINED] == 0)

    def refine(
        self, order: Indices, needed: int, *, min_size: int = 0, stop_size: int, max_size: int
    ) -> None:
        """Refine the first `needed` indices of `order`, or more to reach `min_size` points.

        It stops early once the grid has `stop_size` points, and skips any index that would take it
        past `max_size`. Room for `stop_size` points is allocated at once. Call `evaluate` next.
        """
        rows, entries, table, opened, laws = self._store
        # Every index owns two points or more, and the last refinement adds one a coordinate.
        added = max(min(stop_size, max_size) - self.size, 0) // 2 + 1
        rows = _with_capacity(rows, self.count + added + len(laws) + 2)
        entries = _with_capacity(
            entries, rows[self.count, FIRST_ENTRY] + added + _MAX_ENTRIES * (len(laws) + 1)
        )
        if len(table) < 2 * len(rows):  # Linear probing is quick while the table is half empty.
            table = np.full(1 << (2 * len(rows)).bit_length(), -1)
            kernels.insert(rows, table, 0, self.count)
        self._store = Store(rows, entries, table, opened, laws)
        limits = np.array([min_size, stop_size, max_size])
        self.count = kernels.refine(
            self._store, self._rules.counts, self.count, order, needed, limits
        )

    def evaluate(self, run: Run, first: int) -> None:
        """Evaluate the points of the indices from `first` on, and summarise their surpluses."""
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

        self._values, filled = _with_capacity(self._values, stop), start
        width = max(problem.width, self._values.shape[1])
        for block in run.map(values_at, Spans(0, stop - start, block_size(width))):
            self._fit_unit(block)
            self._values[filled : filled + len(block)] = block / self._unit
            filled += len(block)
        self._summaries = _with_capacity(self._summaries, count)
        self._summarise(first, count, rule.at_checks, self._check_strata, self._surrogate)
        self._evaluated = count
        # Note the new indices that have a coordinate at its finest level.
        offsets = store.rows[first : count + 1, FIRST_ENTRY]
        axes, levels = store.entries[offsets[0] : offsets[-1]].T
        if (last := np.flatnonzero(counts[store.laws[axes], levels + 1] == 0)).size:
            owners = first + offsets.searchsorted(offsets[0] + last, "right") - 1
            self._at_finest_level = np.union1d(self._at_finest_level, owners)

    def _summarise(
        self, first: int, stop: int, table: Array, places: Indices, total: Array
    ) -> None:
        rule = self._rules
        tables = rule.counts, rule.matrix_shapes, rule.column_nodes, rule.matrices, table
        results = self._summaries, total
        kernels.summarise(self._store, *tables, places, self._values, first, stop, *results)

    def _add_at_final_checks(self, first: int, stop: int, places: Indices, total: Array) -> None:
        level = self._store.entries[: self._store.rows[stop, FIRST_ENTRY], 1].max()
        degrees = int(self._rules.matrix_shapes[:, : level + 1, 0].max())
        self._summarise(first, stop, at_abscissas(1 << degrees.bit_length()), places, total)

    def _fit_unit(self, values: Array) -> None:
        """Change the unit of each output for which these values, shape (n, outputs), need it."""
        if max(values.max(), -values.min()) <= self._limit:
            return
        largest = np.abs(values).max(axis=0)
        changed = np.where(self._all_zero, largest > 0, largest / _MAX_RANGE > self._unit)
        if changed.any():
            unit = np.where(changed, _power_of_two_below(largest), self._unit)
            factor = np.where(self._all_zero, unit, self._unit) / unit
            self._unit, self._all_zero = unit, self._all_zero & ~changed
            for held in (self._values, self._summaries, self._sampled_deviation, self._magnitude):
                held *= factor
            final = [] if self._final is None else [self._final.surrogate]
            for held in (self._check_values, self._surrogate, *final):
                held *= factor[:, np.newaxis]
            self._summaries[:, MEAN_SQUARE] *= factor
        self._limit = 0.0 if self._all_zero.any() else float(self._unit.min()) * _MAX_RANGE

    @np.errstate(over="ignore", invalid="ignore")  # `estimate` reports sums that overflow.
    def assess(self) -> Assessment:
        """The value, and the error that the margin and the check points indicate."""
        summaries, margin = self._summaries[: self.count], self.margin()
        mean_squares, errors = summaries[:, MEAN_SQUARE], summaries[:, ERROR]
        totals = summaries.sum(axis=0)
        value = self._values[0] + totals[DIFFERENCE]
        deviation = np.maximum(np.sqrt(totals[MEAN_SQUARE]), self._sampled_deviation)
        final_square = final_absolute = measured = np.zeros(len(value))
        if (final := self._final) is not None and self._final_counts:
            final.extend(self.count, self._add_at_final_checks)
            final_square, final_absolute = final.residual(self._unit, self._values[0])
            measured = final.measured_error(self._unit, self._values[0])
            deviation = np.where(deviation > 0, deviation, np.sqrt(final_square))
        scale = np.where(deviation > 0, deviation, 1.0)
        # A few units in the last place from the function, and a random walk over the differences.
        rounding = (8 + 2 * math.sqrt(self.count)) * _EPSILON * (self._magnitude + deviation)

        # The paper's indicator (C.4) is the difference alone. But a symmetric rule gives an odd
        # function no difference, however much it varies, and its interactions would never be
        # found. The mean square over the deviation, a second-order term, stands for those.
        indicators = np.maximum(errors, mean_squares / scale)
        exhausted = self._at_finest_level[self._store.rows[self._at_finest_level, REFINED] == 1]
        exhausted_error = indicators[exhausted].sum(axis=0)

        residual_square = np.square(self._check_values - self._surrogate).mean(axis=1)
        residual = np.sqrt(residual_square)
        expected_square = mean_squares[margin].sum(axis=0) + mean_squares[exhausted].sum(axis=0)
        unexplained = residual_square > _UNEXPLAINED_FACTOR * expected_square
        unexplained &= residual > _ROUNDING_FACTOR * rounding

        # The residual of a smooth function counts to second order, doubled for safety. Where the
        # function is not known to be smooth, it counts in full. The final points also see a kink
        # that lies past the outermost nodes, such as the cap on a loss.
        second_order = 2 * np.maximum(residual_square, final_square) / scale
        error = errors[margin].sum(axis=0) + exhausted_error + second_order
        error = np.minimum(error, _RESIDUAL_FACTOR * np.maximum(residual, final_absolute))
        error = np.maximum(error, np.where(unexplained | self._problem.kinked, residual, 0.0))
        if self._final_counts:
            # What the final points add is rare or narrow, so its mean square would overstate it.
            usual = np.clip(expected_square, residual_square, _MAX_SHORTFALL * residual_square)
            overlooked = final_square > _UNEXPLAINED_FACTOR * usual
            overlooked &= final_absolute > _ROUNDING_FACTOR * rounding
            counted = overlooked | self._problem.kinked
            error = np.maximum(error, np.where(counted, _UNEXPLAINED_SAFETY * final_absolute, 0.0))
            # If they alone show it, they may have touched only its fringe.
            unsuspected = overlooked & (final_square > _MAX_SHORTFALL**2 * residual_square)
            error = np.maximum(error, np.where(unsuspected, np.sqrt(final_square), 0.0))
            unexplained |= overlooked
            error = np.maximum(error, np.where(measured > _ROUNDING_FACTOR * rounding, measured, 0))
        error = np.maximum(error, rounding)
        error[(deviation == 0) | ~np.isfinite(deviation)] = math.inf
        unexplained |= deviation == 0
        sizes = self._unit * np.array([value, error, rounding, exhausted_error, deviation])
        value, error, rounding, exhausted_error, deviation = sizes
        self._deviation = deviation
        return Assessment(
            value,
            error,
            rounding,
            exhausted_error,
            deviation,
            unexplained,
            margin,
            self._unit * indicators[margin],
        )

    def checked(self, state: Assessment, run: Run) -> Assessment:
        """The present `state` with the final check, if the grid may end here; it then stays in."""
        if self._trusted or self._final_counts:
            return state
        budget, room = run.budget, run.calls_left / self._calls_per_point
        if budget.has_tolerance and np.any(state.error > budget.tolerance(state.value)):
            return state
        points = max(_MIN_LEADING_POINTS, _LEADING_SHARE * self.size)
        leading = int(self._store.rows[: self.count, FIRST_POINT].searchsorted(points))
        if self._final is None:
            if not (size := check_size(budget, leading, room)):
                return state
            self._final = FinalCheck(self._problem, size)
            self._fit_unit(self._final.values)
        if leading < self.count and not self._problem.kinked:
            self._final.extend(leading, self._add_at_final_checks)
            left_out = self._summaries[leading : self.count, MEAN_SQUARE].sum(axis=0)
            square = self._final.residual(self._unit, self._values[0])[0]
            if np.all(square <= _UNEXPLAINED_FACTOR * left_out):
                if self.count > _CHEAP_TO_COMPLETE * leading:
                    return state
                self._final.extend(self.count, self._add_at_final_checks)
                measured = self._final.measured_error(self._unit, self._values[0])
                if np.all(measured * self._unit <= state.error):
                    return state
        self._final_counts = True
        return self.assess()

    def estimate(self, state: Assessment) -> es.Estimate:
        """The result so far, without `details`."""
        warnings = []
        if not state.deviation.all():
            warnings.append(NO_VARIATION)
        elif not np.isfinite(state.error).all():
            warnings.append(_OVERFLOW)
        return es.Estimate(
            value=state.value.reshape(self._shape),
            bias=state.error.reshape(self._shape),
            evaluations=self.size
            + self._check_values.shape[1]
            + (0 if self._final is None else len(self._final.values)),
            converged=False if warnings else None,
            warnings=tuple(warnings),
        )

    def details(self) -> dict[str, Any]:
        """The index set and its differences."""
        from scipy import sparse

        count, margin = self._evaluated, self.margin()  # The last round may have been cut off.
        offsets = self._store.rows[: count + 1, FIRST_ENTRY].copy()
        axes, levels = self._store.entries[: offsets[-1]].T.copy()
        differences = self._summaries[:count, DIFFERENCE].copy()
        differences[0] = self._values[0]
        differences = (self._unit * differences).reshape(count, *self._shape)
        starts, lengths = offsets[:-1], np.diff(offsets)
        single, pairs = np.flatnonzero(lengths == 1), np.flatnonzero(lengths == 2)
        # Keep the pairs that are at level 1 in both coordinates.
        pairs = pairs[levels[starts[pairs]] + levels[starts[pairs] + 1] == 2]

        def keyed_differences(
            indices: Indices, left: Indices, right: Indices
        ) -> dict[tuple[int, int], Any]:
            keys = zip(left.tolist(), right.tolist(), strict=True)
            return dict(zip(keys, differences[indices].tolist(), strict=True))

        shape = count, len(self._store.laws)
        return {
            "points": int(self._store.rows[count, FIRST_POINT]),
            "deviation": self._deviation.reshape(self._shape),
            "indices": sparse.csr_array((levels, axes, offsets), shape=shape),
            "differences": differences,
            "margin": margin[margin < count],
            "first_differences": keyed_differences(
                single, axes[starts[single]], levels[starts[single]]
            ),
            "mixed_differences": keyed_differences(
                pairs, axes[starts[pairs]], axes[starts[pairs] + 1]
            ),
        }
