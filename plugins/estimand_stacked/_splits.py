"""How a sample is cut into folds, and which of them train the fit for which."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from attrs import frozen

from estimand import Estimate
from estimand.plugin import Array, Noise, Observation, Recorded, Reviewable, Seed, Span, offers


@frozen
class Split:
    """Folds of consecutive points or, when the points are not independent, of whole replicates.

    Attributes
    ----------
    edges : tuple of int
        Fold k runs from ``edges[k]`` to ``edges[k + 1]``. Points past the last edge join the last
        fold.
    by_replicate : bool
        Whether the edges count replicates. If not, they count the points of each replicate.
    cross_validated : bool
        Whether each fold is tested on a fit to all the others. If not, there are two, and the first
        only trains.
    """

    edges: tuple[int, ...]
    by_replicate: bool
    cross_validated: bool

    @classmethod
    def of(cls, units: int, folds: int, share: float | None, *, by_replicate: bool) -> "Split":
        """Cut `units` points or replicates into even folds, or at a share that trains."""
        if share is None:
            return cls(tuple(units * k // folds for k in range(folds + 1)), by_replicate, True)
        # At least one unit trains, and two are left, since an error bar needs two.
        return cls((0, min(max(round(share * units), 1), units - 2), units), by_replicate, False)

    def pieces(self, span: Span) -> Iterator[tuple[int, slice]]:
        """Each fold that a block meets, with the block's rows that are in it."""
        last = len(self.edges) - 2
        for fold in range(last + 1):
            low, high = self.edges[fold : fold + 2]
            if self.by_replicate:
                if low <= span.replicate < high:
                    yield fold, slice(None)
                continue
            start = max(low - span.start, 0)
            stop = span.size if fold == last else min(high - span.start, span.size)
            if start < stop:
                yield fold, slice(start, stop)

    def training_sets(self, summaries: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        """Each fold that is tested, with the summary of the points that its fit may see."""
        return (
            enumerate(_all_but_one(summaries))
            if self.cross_validated
            else iter([(1, summaries[0])])
        )


def _all_but_one(parts: Sequence[Any], outside: Sequence[Any] = ()) -> Iterator[Any]:
    """The sum of all the other parts, for each part in turn, in K log K additions.

    `outside` holds the sum of any parts that are not listed. Subtracting a part from the total
    would leave its rounding error behind, which one extreme point can make large.
    """
    if len(parts) == 1:
        yield outside[0]
        return
    first, second = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    for half, rest in (first, second), (second, first):
        yield from _all_but_one(half, [functools.reduce(operator.add, [*outside, *rest])])


class Shuffled(Recorded):
    """The first `size` points of a record in a fixed random order, since it may be sorted."""

    def __init__(self, record: Recorded, size: int) -> None:
        self._record, self._all = record, record.recorded(0, size)
        self._order = Seed(("folds",)).generator().permutation(size)

    @property
    def noise(self) -> Noise:
        return self._record.noise

    def __len__(self) -> int:
        return len(self._order)

    def recorded(self, start: int, count: int) -> Observation:
        seen, rows = self._all, self._order[start : start + count]
        weights: Array | None = None if seen.weights is None else seen.weights[rows]
        return Observation(seen.noise[rows], seen.inputs[rows], seen.values[rows], weights)

    def review(
        self, estimate: Estimate, size: int, control: Callable[[Observation], Array] | None = None
    ) -> Estimate:
        """Let the record check the estimate, on its rows in their own order."""
        record = self._record
        return record.review(estimate, size, control) if offers(record, Reviewable) else estimate
