"""Least-squares systems: on arrays in memory, and on a sample that is regenerated."""

import itertools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from attrs import evolve, frozen

from estimand.core.basis import Features
from estimand.core.estimator import Run
from estimand.core.sampler import Span
from estimand.core.solver import MatrixFree, Rows, System
from estimand.kernels.jit import Array
from estimand.problems.capabilities import OnPaths
from estimand.sampling.blocks import Spans, block_size
from estimand.sampling.moments import Moments
from estimand.sampling.sample import Sample
from estimand.support.calls.counts import counting
from estimand.support.protocols import offers

Result = TypeVar("Result")

# The pilot is the leading rows, whose values are always kept. They stand for the whole sample in
# the choice of a solver and in the error bar, so there are enough for a variance and for a
# well-conditioned Gram matrix, at a cost of a megabyte for each output.
_PILOT_ROWS = 2**17
_PILOT_ROWS_PER_COLUMN = 20
# With many outputs the pilot is shorter, to hold 128 MB of values, but still enough for a variance.
_PILOT_VALUES, _MIN_PILOT_ROWS = 2**24, 1024
_MAX_RETAINED_VALUES = 2**27  # A gigabyte. The rows of a larger system are evaluated on each visit.
# The features' arguments are kept too, to save drawing or simulating them again: up to 64 MB of
# them, or any amount if each point has so few that they take little more room than its value.
_KEPT_NUMBERS = 2**23
_KEPT_NUMBERS_PER_ROW = 4


def _sweep_block(features: Features, width: int = 0) -> int:
    """The points in a block of `System.sweep`, when each holds `width` numbers of its own."""
    block = block_size(width + features.size)
    if offers(features, MatrixFree):
        # Only the table of factors is held. Counting half of it trades cache for fewer blocks.
        return max(block, block_size(width + features.width // 2))
    return block


class ArraySystem(System):
    """A least-squares system on arguments and values that are in memory.

    Parameters
    ----------
    features : Features
        The functions to fit, one for each column.
    arguments : ndarray, shape (n, ...)
        The points at which the features are evaluated, one for each row.
    values : ndarray, shape (n,) or (n, outputs)
        The values to fit.
    run : Run
        Gives the workers, and the seed for a randomised solver.
    weights : ndarray, shape (n,), optional
        The weight of each squared residual.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> from estimand.plugin import ArraySystem, Run, Seed
    >>> features = es.Monomials(2).bind(es.Integral(lambda x: x[:, 0], 1))
    >>> x = np.linspace(0, 1, 9)[:, np.newaxis]
    >>> system = ArraySystem(features, x, 1 + 2 * x + 3 * x**2, Run(es.Budget(), Seed((1,))))
    >>> es.QR().solve(system).coefficients.round(9).tolist()
    [[1.0], [2.0], [3.0]]
    """

    def __init__(
        self,
        features: Features,
        arguments: Array,
        values: Array,
        run: Run,
        weights: Array | None = None,
    ) -> None:
        super().__init__(features, run)
        self._arguments, self._weights = arguments, weights
        self._values = values.reshape(len(values), -1)

    @property
    def rows(self) -> int:
        return len(self._values)

    def map(self, task: Callable[[Rows], Result], start: int = 0) -> Iterator[Result]:
        return self.run.map(task, self._blocks(start, block_size(self.columns)))

    def sweep(self, task: Callable[[Rows], Result]) -> Iterator[Result]:
        return self.run.map(task, self._blocks(0, _sweep_block(self.features)))

    def _blocks(self, start: int, block: int) -> list[Rows]:
        blocks = []
        for span in Spans(start, self.rows, block):
            part = slice(span.start, span.start + span.size)
            weights = None if self._weights is None else self._weights[part]
            blocks.append(
                Rows(span, self.features, self._arguments[part], self._values[part], weights)
            )
        return blocks


class _Kept(NamedTuple):
    """What is kept of a block. Without its arguments, they are regenerated from the seed."""

    values: Array
    weights: Array | None
    arguments: Array | None


def _pieces(span: Span, block: int) -> list[Span]:
    """The sample's own blocks within a longer one."""
    spans = Spans(span.start, span.start + span.size, block)
    return [Span(span.replicate, start, size) for _, start, size in spans]


def _concatenated(pieces: list[Any]) -> Any:
    """One array from its pieces along the first axis; None if any is missing."""
    if any(piece is None for piece in pieces):
        return None
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


@frozen
class _Jobs:
    """Each block's address with whatever is kept of it, listed lazily."""

    ranges: list[Spans]
    kept: dict[Span, _Kept]
    block: int

    def __len__(self) -> int:
        return sum(map(len, self.ranges))

    def __iter__(self) -> Iterator[tuple[Span, _Kept | None]]:
        for span in itertools.chain(*self.ranges):
            yield span, self.kept.get(span) or self._from_pieces(span)

    def _from_pieces(self, span: Span) -> _Kept | None:
        pieces = _pieces(span, self.block)
        held = [self.kept[piece] for piece in pieces if piece in self.kept]
        if len(held) < len(pieces):
            return None
        return _Kept(*(_concatenated(list(field)) for field in zip(*held, strict=True)))


class SampledSystem(System):
    """A least-squares system with a row for each point of a sample. `extend` adds rows.

    The points are not stored, but are generated again from the seed in each pass. The problem is
    evaluated on a block of points when a solver first reads that block. The values of about the
    first 2^17 rows, called the pilot, are always kept. Those of the other rows are kept only after
    `retain` has been called, and only if they fit in a gigabyte.

    Parameters
    ----------
    sample : Sample
        Gives the points, their weights and the problem's values.
    features : Features
        The functions to fit, one for each column.
    run : Run
        Gives the workers, and the seed for a randomised solver.

    Attributes
    ----------
    evaluations : int
        The points at which the problem has been evaluated.
    values : Tally
        The moments of the values seen so far, without their weights.
    weighted : bool
        Whether the rows seen so far have weights.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand.plugin import Run, Sample, SampledSystem, Seed
    >>> problem = es.Integral(lambda x: x[:, 0] ** 2, 1)
    >>> features, run = es.Legendre(2).bind(problem), Run(es.Budget(), Seed((1,)))
    >>> sample = Sample(problem, es.make("random"), run.seed, features)
    >>> system = SampledSystem(sample, features, run)
    >>> system.extend(500)
    >>> (features.means @ es.QR().solve(system).coefficients).round(6), system.evaluations
    (array([0.333333]), 500)
    """

    def __init__(self, sample: Sample, features: Features, run: Run) -> None:
        super().__init__(features, run)
        self.sample, self.evaluations, self.values = sample, 0, sample.tally(pointwise=True)
        self.weighted = False
        self._sizes = [0]  # Each size so far. Blocks are cut at all of them, so they never change.
        self._kept: dict[Span, _Kept] = {}
        self._tallied: dict[int, int] = {}  # The points of each replicate that are in `values`.
        self._kept_numbers = 0
        self._retains = False
        self._allow_for(1)
        self._pilot = _Pilot(self)

    def _allow_for(self, outputs: int) -> None:
        """Size the blocks and the pilot. They must not change once a row has been visited."""
        sample, features, self._outputs = self.sample, self.features, outputs
        width = max(sample.problem.width, outputs)
        self._sweep_block = max(sample.block, _sweep_block(features, width))
        stride = self._sweep_block * sample.sampler.replicates
        affordable = min(_PILOT_ROWS, max(_PILOT_VALUES // outputs, _MIN_PILOT_ROWS))
        least = max(affordable, _PILOT_ROWS_PER_COLUMN * features.size)
        self._pilot_rows = stride * math.ceil(least / stride)

    @property
    def rows(self) -> int:
        return self._sizes[-1]

    def extend(self, rows: int) -> None:
        """Grow the system. Past a few that show the outputs, no point is evaluated until visited.

        Parameters
        ----------
        rows : int
            The new number of rows: a usable size of the sample, larger than the last.
        """
        if self.rows == 0:
            self._allow_for(self.sample.find_outputs(self.run, 0, rows))
        self._sizes.append(rows)

    def retain(self) -> None:
        self._retains = True

    def pilot(self) -> System:
        return self if self.rows <= self._pilot_rows else self._pilot

    def kept(self) -> System:
        """The rows to visit again: all once `retain` has been called, and otherwise the pilot."""
        return self if self._retains else self.pilot()

    def map(self, task: Callable[[Rows], Result], start: int = 0) -> Iterator[Result]:
        return self._visit(task, start, self.rows, self.sample.block)

    def sweep(self, task: Callable[[Rows], Result]) -> Iterator[Result]:
        return self._visit(task, 0, self.rows, self._sweep_block)

    def fold(
        self, task: Callable[[Rows], Result], merge: Callable[[Result, Result], Result]
    ) -> Result:
        head = self._pilot._folds.get(task)
        if head is not None and self._folds.get(task, (0,))[0] < head[0]:
            self._folds[task] = head  # Go on from the total that was formed to choose the solver.
        return super().fold(task, merge)

    def _visit(
        self, task: Callable[[Rows], Result], start: int, stop: int, block: int
    ) -> Iterator[Result]:
        """Yield ``task(rows)`` for rows `start` to `stop`, evaluating those that are not kept."""
        sample, features = self.sample, self.features
        keeps_all = self._retains and self.rows * self._outputs <= _MAX_RETAINED_VALUES
        # Blocks that start below this index, within their replicate, are kept.
        keep_below = math.inf if keeps_all else self._pilot_rows // sample.sampler.replicates

        def visit(
            job: tuple[Span, _Kept | None],
        ) -> tuple[Result, Span, _Kept | None, Moments | None]:
            # It may run on another worker, so it returns what is to be kept and tallied.
            span, kept = job
            moments, fresh = None, None
            if kept is None:
                seen = sample.observe(span)
                arguments = seen.noise if features.on_noise else features.select(seen.inputs)
                kept = _Kept(seen.values.reshape(span.size, -1), seen.weights, arguments)
                moments, fresh = Moments.of(seen.values), kept if span.start < keep_below else None
            elif kept.arguments is None:
                arguments = _regenerate(sample, features, span)
            else:
                arguments = kept.arguments
            rows = Rows(span, features, arguments, kept.values, kept.weights)
            return task(rows), span, fresh, moments

        ranges = [
            evolve(sample.spans(max(low, start), min(high, stop)), block=block)
            for low, high in itertools.pairwise(self._sizes)
            if start < high and low < stop
        ]
        jobs = _Jobs(ranges, self._kept, sample.block)
        for result, span, fresh, moments in self.run.map(visit, jobs):
            if moments is not None:
                self.evaluations += span.size
                if span.start >= self._tallied.get(span.replicate, 0):
                    self._tallied[span.replicate] = span.start + span.size
                    self.values.add(moments)
            if fresh is not None:
                self._keep(span, fresh)
            yield result

    def _keep(self, span: Span, block: _Kept) -> None:
        arguments, self.weighted = np.asarray(block.arguments), block.weights is not None
        self._kept_numbers += arguments.size
        narrow = arguments.size <= _KEPT_NUMBERS_PER_ROW * span.size
        # Copied, because a view would keep whole paths alive.
        held = arguments.copy(order="K") if narrow or self._kept_numbers <= _KEPT_NUMBERS else None
        # `sweep` has longer blocks than `map`, so views are stored under the addresses of both.
        for piece in {span, *_pieces(span, self.sample.block)}:
            part = slice(piece.start - span.start, piece.start - span.start + piece.size)
            self._kept[piece] = _Kept(
                block.values[part],
                None if block.weights is None else block.weights[part],
                None if held is None else held[part],
            )


class _Pilot(System):
    """The leading rows of a `SampledSystem`, as a system of their own."""

    def __init__(self, whole: SampledSystem) -> None:
        super().__init__(whole.features, whole.run)
        self._whole = weakref.proxy(whole)  # A cycle would hold the kept rows past the run.

    @property
    def rows(self) -> int:
        return int(self._whole._pilot_rows)

    def map(self, task: Callable[[Rows], Result], start: int = 0) -> Iterator[Result]:
        whole: SampledSystem = self._whole
        return whole._visit(task, start, self.rows, whole.sample.block)

    def sweep(self, task: Callable[[Rows], Result]) -> Iterator[Result]:
        whole: SampledSystem = self._whole
        return whole._visit(task, 0, self.rows, whole._sweep_block)


def _regenerate(sample: Sample, features: Features, span: Span) -> Array:
    """The features' arguments in a block, without evaluating the problem's function again."""
    if features.on_noise:
        return sample.draw(span).points
    if sample.recorded is not None:
        return features.select(sample.observe(span).inputs)
    # Paths take a run of the model. Other inputs are only a map of the noise.
    with counting(span.size if offers(sample.problem, OnPaths) else 0):
        return features.select(sample.problem.inputs(sample.draw(span).points))
