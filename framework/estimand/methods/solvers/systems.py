"""Least-squares systems: on arrays in memory, and on a sample that is regenerated."""

import itertools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
from attrs import frozen

from estimand.core.basis import Features
from estimand.core.run import Run
from estimand.core.sample import Sample, Spans, block_size
from estimand.core.sampler import Span
from estimand.core.solver import Rows, System
from estimand.core.tally import Moments, Tally
from estimand.kernels.jit import Array

Result = TypeVar("Result")

_PILOT_ROWS = 2**17
_KEPT_NUMBERS = 2**23  # Past this many, wide arguments are regenerated instead of kept.
_FEW_NUMBERS = 4


class ArraySystem(System):
    """A system on arguments and values that are in memory.

    Parameters
    ----------
    features : Features
    arguments : ndarray, shape (n, ...)
    values : ndarray, shape (n,) or (n, outputs)
    run : Run
    weights : ndarray, shape (n,), optional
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
        self._count, columns = len(values), values.reshape(len(values), -1)
        self._blocks = []
        for span in Spans(0, self._count, block_size(features.size)):
            part = slice(span.start, span.start + span.size)
            scale = None if weights is None else weights[part]
            self._blocks.append(Rows(span, features, arguments[part], columns[part], scale))

    @property
    def rows(self) -> int:
        return self._count

    def map(self, task: Callable[[Rows], Result], start: int = 0) -> Iterator[Result]:
        return self.run.map(task, [rows for rows in self._blocks if rows.span.start >= start])


class _Kept(NamedTuple):
    values: Array
    weights: Array | None
    arguments: Array | None


@frozen
class _Visits:
    """Each block's address with whatever is kept of it, listed lazily."""

    ranges: list[Spans]
    kept: dict[Span, _Kept]

    def __len__(self) -> int:
        return sum(map(len, self.ranges))

    def __iter__(self) -> Iterator[tuple[Span, _Kept | None]]:
        return ((span, self.kept.get(span)) for span in itertools.chain(*self.ranges))


class SampledSystem(System):
    """The fit of a sample's features to its problem, which grows with `extend`.

    The problem is evaluated when a block is first visited. The values of the pilot's rows are kept,
    and of all the others once `retain` is called; the points are regenerated from the seed.

    Parameters
    ----------
    sample : Sample
    features : Features
    run : Run

    Attributes
    ----------
    evaluations : int
    values : Tally
        The moments of the values seen so far, without their weights.
    weighted : bool
        Whether the rows seen so far have weights.
    """

    def __init__(self, sample: Sample, features: Features, run: Run) -> None:
        super().__init__(features, run)
        self.sample, self.evaluations, self.values = sample, 0, Tally()
        self.weighted = False
        self._sizes = [0]
        self._kept: dict[Span, _Kept] = {}
        self._seen: dict[int, int] = {}
        self._kept_numbers = 0
        stride = sample.block * sample.sampler.replicates
        self._pilot_rows = stride * math.ceil(max(_PILOT_ROWS, 20 * features.size) / stride)
        self._keep_below: float = self._pilot_rows // sample.sampler.replicates
        self._pilot = _Pilot(self)

    @property
    def rows(self) -> int:
        return self._sizes[-1]

    def extend(self, rows: int) -> None:
        """Grow to a larger usable size of the sample."""
        self._sizes.append(rows)

    def retain(self) -> None:
        self._keep_below = math.inf

    def pilot(self) -> System:
        return self if self.rows <= self._pilot_rows else self._pilot

    def kept(self) -> System:
        """The rows that can be visited again without evaluating the problem."""
        return self if self._keep_below == math.inf else self.pilot()

    def map(self, task: Callable[[Rows], Result], start: int = 0) -> Iterator[Result]:
        return self._visit(task, start, self.rows)

    def _visit(self, task: Callable[[Rows], Result], start: int, stop: int) -> Iterator[Result]:
        sample, features, keep_below = self.sample, self.features, self._keep_below

        def visit(
            block: tuple[Span, _Kept | None],
        ) -> tuple[Result, Span, _Kept | None, Moments | None]:
            span, kept = block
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
            sample.spans(low, min(high, stop))
            for low, high in itertools.pairwise(self._sizes)
            if start <= low < stop
        ]
        for result, span, fresh, moments in self.run.map(visit, _Visits(ranges, self._kept)):
            if moments is not None:
                self.evaluations += span.size
                if span.start >= self._seen.get(span.replicate, 0):
                    self._seen[span.replicate] = span.start + span.size
                    self.values.add(moments)
            if fresh is not None:
                self._keep(span, fresh)
            yield result

    def _keep(self, span: Span, block: _Kept) -> None:
        arguments, self.weighted = np.asarray(block.arguments), block.weights is not None
        self._kept_numbers += arguments.size
        narrow = arguments.size <= _FEW_NUMBERS * span.size
        # Copied, because a view would keep whole paths alive.
        held = arguments.copy(order="K") if narrow or self._kept_numbers <= _KEPT_NUMBERS else None
        self._kept[span] = block._replace(arguments=held)


class _Pilot(System):
    def __init__(self, whole: SampledSystem) -> None:
        super().__init__(whole.features, whole.run)
        self._whole = weakref.proxy(whole)  # A cycle would hold the kept rows past the run.

    @property
    def rows(self) -> int:
        return int(self._whole._pilot_rows)

    def map(self, task: Callable[[Rows], Result], start: int = 0) -> Iterator[Result]:
        results: Iterator[Result] = self._whole._visit(task, start, self.rows)
        return iter(()) if start >= self.rows else results


def _regenerate(sample: Sample, features: Features, span: Span) -> Array:
    if features.on_noise:
        return sample.draw(span).points
    if sample.recorded is not None:
        return features.select(sample.observe(span).inputs)
    return features.select(sample.problem.inputs(sample.draw(span).points))
