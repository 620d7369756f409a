"""A problem and a sampler, joined and cut into blocks."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
from attrs import define, evolve

from estimand.core.basis import Features
from estimand.core.capabilities import DrawsReplicates, Reviewable, convergence_of
from estimand.core.estimator import Run
from estimand.core.problem import Observation, Problem, Recorded
from estimand.core.result import Estimate
from estimand.core.rounds import scope
from estimand.core.sampler import Block, Sampler, Span
from estimand.kernels.jit import Array
from estimand.sampling.blocks import VECTOR_POINTS, Spans, block_size
from estimand.sampling.guards.ends import EndSearch
from estimand.sampling.guards.jumps import Continuous, JumpSearch
from estimand.sampling.guards.remote import HasRemoteMass, minding_remote_mass
from estimand.sampling.guards.rounds import Advance, searched_if_last, with_limited_decline
from estimand.sampling.head import HEAD_POINTS, MAX_UNSIZED_POINTS, Head
from estimand.sampling.moments import Moments, moments_of_parts
from estimand.sampling.stopping import FIRST_SIZE, until_accurate
from estimand.sampling.tails import FiniteVariance
from estimand.sampling.tally import Tally, inform
from estimand.support.calls.counts import counting, present_count
from estimand.support.calls.supervisor import OutOfCalls
from estimand.support.errors import InvalidInput, Unsupported
from estimand.support.protocols import offers
from estimand.support.seeds import Seed

_MIN_LONG_BLOCKS = 16  # Blocks are doubled in length only if this many remain for the threads.
# Replicates with fewer points are hardly more even than random ones, and their means not normal.
_FIRST_POINTS_PER_REPLICATE = 64
# A round reports from so many blocks on, about a tenth of a second; or from so many costly calls.
_FIRST_STAGE_BLOCKS, _FIRST_EXPENSIVE_STAGE = 64, 16
_MAX_CALLS_PER_POINT = 1024  # Far more than a smoothed line takes.

Measure = Callable[[Problem, Observation], Array]
"""Maps a block to what is averaged, shape (n,) or (n, outputs), point by point and unweighted."""


@define
class _RunningMean:
    """A mean so far: its tally, the points in it, and all the evaluations made for it."""

    tally: Tally
    size: int = 0
    evaluations: int = 0
    outputs: int | None = None


class Sample:
    """The observations of a problem under a sampler, addressed by block.

    It hides whether the points are independent, replicated or recorded beforehand, so an estimator
    written on it takes every sampler and every problem.

    Parameters
    ----------
    problem : Problem
        What is evaluated.
    sampler : Sampler
        Where its points come from.
    seed : Seed
        Usually the run's.
    features : Features, optional
        The basis that will be fitted. The sampler may adapt to it, and blocks leave room for it.
    copies : int, optional
        The evaluations that each point costs. Every size here counts evaluations.
    outputs : int, optional
        The problem's outputs, if an earlier sample has shown them. Blocks leave room for them.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand.plugin import Run, Sample, Seed
    >>> run = Run(es.Budget(atol=1e-4), Seed((1,)))
    >>> sample = Sample(es.Integral(lambda x: x**2, 1), es.make("sobol"), run.seed)
    >>> print(f"{sample.mean(run):.3f}")
    0.333
    """

    def __init__(
        self,
        problem: Problem,
        sampler: Sampler,
        seed: Seed,
        features: Features | None = None,
        *,
        copies: int = 1,
        outputs: int | None = None,
    ) -> None:
        self._copies = copies
        # One more point in every replicate costs this many evaluations.
        self._stride = copies * sampler.replicates
        self.problem, self.sampler, self.seed, self.features = problem, sampler, seed, features
        self.outputs, self.block = outputs, self._block_for(outputs or 1)
        self._head: Head | None = None
        self._resumed_at, self._calls_per_point = 0, 1.0
        self.recorded = problem if isinstance(problem, Recorded) else None
        if self.recorded is None:
            self._draw = sampler.bind(problem.noise, seed, features)
        elif sampler.weighted or not sampler.independent:
            raise self.recorded.refusal(sampler)

    def _block_for(self, outputs: int) -> int:
        terms = self.features.size if self.features else 0
        return block_size(max(self.problem.width, outputs) + terms)

    def _set_outputs(self, outputs: int) -> None:
        self.outputs, self.block = outputs, self._block_for(outputs)

    def find_outputs(self, run: Run, start: int, stop: int) -> int:
        """The number of the problem's outputs, by which `block` is sized from now on.

        Call it before `spans`, with the same sizes. If the number is not yet known, the first few
        of those points are evaluated here, and their block does not evaluate them again.
        """
        if self.outputs is None:
            first = start // self._stride
            span = Span(0, first, max(min(HEAD_POINTS, stop // self._stride - first), 1))
            (seen,) = run.map(self.observe, [span])
            self._head = Head(first, np.array(seen.inputs), np.array(seen.values))
            self._set_outputs(seen.values[0].size)
        return self.outputs or 1

    def fit(self, size: int) -> int:
        """The largest usable size, all replicates together, that is at most `size`."""
        if self.recorded is not None:
            return min(size, len(self.recorded))
        return self._stride * self.sampler.balanced(
            min(size // self._stride, self.sampler.max_points)
        )

    def spans(self, start: int, stop: int) -> Spans:
        """The blocks that take the sample from `start` points to `stop`, both usable sizes."""
        return Spans(
            start // self._stride, stop // self._stride, self.block, self.sampler.replicates
        )

    def at_size(self, size: int) -> "Sample":
        """The same sample, or a fresh one if its sampler's points depend on their total."""
        if self.sampler.extensible:
            return self
        sampler = self.sampler.for_size(size // self._stride)
        seed = self.seed.child(size)
        return Sample(
            self.problem, sampler, seed, self.features, copies=self._copies, outputs=self.outputs
        )

    def draw(self, span: Span, replicates: int = 1) -> Block:
        """The noise and weights of a block, and after it those of any further replicates."""
        if self.recorded is not None:
            observation = self.observe(span)
            return Block(observation.noise, observation.weights)
        if replicates == 1:
            return self._draw(span)
        if offers(self._draw, DrawsReplicates):
            return self._draw.side_by_side(span, replicates)
        blocks = [self._draw(Span(span.replicate + k, *span[1:])) for k in range(replicates)]
        points = np.concatenate([block.points.T for block in blocks], axis=1).T
        weights = [block.weights for block in blocks if block.weights is not None]
        return Block(points, np.concatenate(weights) if weights else None)

    def observe(self, span: Span, replicates: int = 1) -> Observation:
        """Draw as `draw` does, and evaluate the problem there."""
        if self.recorded is not None:
            return self.recorded.recorded(span.start, span.size)
        points, weights = self.draw(span, replicates)
        if self._head is not None and self._head.begins(span):
            seen = self._head.completed(self.problem, span, points)
        else:
            with counting(len(points)):
                seen = self.problem.observe(points)
        return seen if weights is None else Observation(points, seen.inputs, seen.values, weights)

    def tally(self, *, pointwise: bool = False) -> Tally:
        """An empty tally that knows how this sample's error is measured.

        A `pointwise` one takes the points to be independent, to judge the function's own values.
        """
        if pointwise:
            return self._informed(Tally(), None)
        tally = Tally(independent=self.sampler.independent, randomized=self.sampler.randomized)
        return self._informed(tally, self._jumps)

    def _informed(self, tally: Tally, jumps: JumpSearch | None) -> Tally:
        finite = offers(self.problem, FiniteVariance)
        return inform(tally, finite_variance=finite, noise=self.problem.noise, jumps=jumps)

    @cached_property
    def _jumps(self) -> JumpSearch | None:
        if self.sampler.independent or offers(self.problem, Continuous):
            return None
        return JumpSearch(self.problem, self.seed)

    def grow(
        self,
        run: Run,
        advance: Callable[[int], Estimate],
        *,
        first: int = FIRST_SIZE,
        least: int = 1,
        control: Callable[[Observation], Array] | None = None,
    ) -> Estimate:
        """Apply the stopping rule with this sample's sizes and rate of convergence.

        Parameters
        ----------
        run : Run
            Its budget says when to stop.
        advance : callable
            Takes a usable size, larger at each call, and returns the estimate at that size.
        first : int, optional
            The size of the first round under a tolerance.
        least : int, optional
            The fewest points that the estimator can work with.
        control : callable, optional
            The fit that the last estimate subtracts, if there is one; see `Reviewable`.
        """
        budget, sampler = run.budget, self.sampler
        if self.recorded is not None:
            # The points cost nothing, so all are used, whatever the tolerance.
            size = self._usable_size(budget.n or len(self.recorded), least)
            if offers(self.recorded, Reviewable):
                return self.recorded.review(advance(size), size, control)
            return advance(size)
        if not budget.has_tolerance and budget.cap // self._stride >= 2 * sampler.max_points:
            raise InvalidInput(
                f"n = {budget.cap:,} is past the {sampler.max_points:,} points a replicate that "
                f"{sampler!r} can give. Lower n or raise replicates."
            )
        self._usable_size(budget.cap, least)
        run = self._within_calls(run, max(first, least), least)
        if self.problem is not scope.get().problem:  # Its rounds are not those of the method.
            run = run.child("other problem")
        budget = run.budget
        if budget.has_tolerance and offers(self.problem, HasRemoteMass):
            advance = minding_remote_mass(advance, self.problem._remote_mass)
        if sampler.independent:
            advance = self._minding_ends(run, advance, control)
            return until_accurate(run, advance, fit=self.fit, first=max(first, least))
        if budget.has_tolerance and (sampler.replicates < 2 or not sampler.randomized):
            raise Unsupported(
                f"{sampler!r} gives no error bar, so it cannot stop at a tolerance. Randomise it "
                "with several replicates, or give n alone."
            )
        if not budget.has_tolerance:
            advance = self._minding_ends(run, self._minding_jumps(run, advance), control)
            return until_accurate(run, advance, fit=self.fit)
        cap = self.fit(budget.cap)

        def round_down_to_power_of_two(size: int) -> int:
            """Round the points per replicate down to a power of two, short of the cap.

            Checking the tolerance more often raises the chance of stopping on an underestimated
            standard error (optional stopping), so it is checked once per doubling.
            """
            each = size // self._stride
            return cap if size >= cap else self.fit(self._stride * (1 << each.bit_length() >> 1))

        # Sizes are projected at the rate 1, above the expected one. A round that falls short is
        # extended at no loss, while one that overshoots is wasted.
        best_rate = convergence_of(sampler).best_rate
        advance = self._minding_jumps(run, with_limited_decline(advance, best_rate))
        return until_accurate(
            run,
            self._minding_ends(run, advance, control),
            fit=round_down_to_power_of_two,
            first=max(first, least, _FIRST_POINTS_PER_REPLICATE * self._stride),
            rate=min(1.0, best_rate),
            best_rate=best_rate,
        )

    def _within_calls(self, run: Run, first: int, least: int) -> Run:
        """The run, with a lower cap if too few calls are left for its first round."""
        budget, left, start = run.budget, run.calls_left, self._resumed_at
        wanted = min(budget.cap, first) if budget.has_tolerance else budget.cap
        if left >= _MAX_CALLS_PER_POINT * wanted:
            return run
        if self.outputs is None and self.sampler.extensible and wanted >= 2 * self._stride:
            self.find_outputs(run, start, start + 2 * self._stride)
            self._calls_per_point = (left - run.calls_left) / 2
        if (affordable := start + int(left / max(self._calls_per_point, 1.0))) >= wanted:
            return run
        if self.fit(affordable) < max(least, start + 1):
            raise OutOfCalls
        present_count().supervisor.limited = True
        return run.child(budget=budget.scaled(n=affordable))

    def _minding_jumps(self, run: Run, advance: Advance) -> Advance:
        if (jumps := self._jumps) is None:
            return advance

        def widened(estimate: Estimate, size: int) -> Estimate:
            return jumps.widened(estimate, lambda span, many: self.at_size(size).draw(span, many))

        return searched_if_last(run, advance, widened)

    def _minding_ends(
        self, run: Run, advance: Advance, control: Callable[[Observation], Array] | None
    ) -> Advance:
        """Search the coordinates' tails in any round that would otherwise be the last.

        A function of inputs with their own laws is always searched: its thresholds are often in one
        input's tail. Any other is searched only where a method that is sharper than the plain mean
        may stop early at a tolerance.
        """
        sharper = not (self.sampler.independent and control is None)
        wanted = (run.budget.has_tolerance and sharper) or offers(self.problem, HasRemoteMass)
        if not wanted or offers(self.problem, Continuous):
            return advance
        return searched_if_last(run, advance, EndSearch(self.problem, self.seed, control).widened)

    def _usable_size(self, size: int, least: int) -> int:
        usable = self.fit(size)
        if usable < least:
            raise InvalidInput(
                f"n = {size:,} gives {usable:,} usable points under {self.sampler!r}, but at "
                f"least {least:,} are needed. Raise n."
            )
        return usable

    def accumulate(
        self, run: Run, tally: Tally, start: int, stop: int, measure: Measure | None = None
    ) -> None:
        """Add to a tally the points that take the sample from `start` to `stop`, both usable sizes.

        Replicates too short to fill a block are evaluated together. `measure` says what is tallied,
        by default the problem's values.
        """
        if min(stop - start, self.block) > MAX_UNSIZED_POINTS:
            self.find_outputs(run, start, stop)
        spans = self.spans(start, stop)
        total, each = spans.replicates, spans.stop - spans.start
        if each <= 0:
            return
        # Threads wait for each other's Python, so a long run takes fewer and longer blocks.
        longest = 2 * self.block
        if each * total >= _MIN_LONG_BLOCKS * longest and self.block >= VECTOR_POINTS:
            spans = evolve(spans, block=longest)
        together = max(spans.block // each, 1)
        blocks: Iterable[Span] = spans
        if together > 1 and total > 1:
            blocks = [Span(first, spans.start, each) for first in range(0, total, together)]

        thresholds = tally._extremes.thresholds  # The task must not carry the whole tally.

        def reduce(span: Span) -> tuple[Moments, int]:
            parts = min(together, total - span.replicate)
            seen = self.observe(span, parts)
            values = seen.values if measure is None else measure(self.problem, seen)
            return moments_of_parts(values, seen.weights, parts, thresholds), span.replicate

        for moments, first in run.map(reduce, blocks):
            tally.add(moments, first)
        if self.outputs is None:
            self._set_outputs(math.prod(moments.shape))

    def mean(self, run: Run, measure: Measure | None = None) -> Estimate:
        """Estimate the mean of the problem's values, or of a `measure`, within a run's budget."""
        key = measure, self.problem, self.sampler, self.seed
        kept = run.kept(key, lambda: _RunningMean(self.tally()))
        self._informed(kept.tally, self._jumps)  # A resumed tally was made by an earlier sample.
        if kept.outputs is not None:
            self._set_outputs(kept.outputs)
        self._resumed_at = kept.size if self.sampler.extensible else 0

        def advance(size: int) -> Estimate:
            sample = self.at_size(size)
            if sample is not self or size < kept.size:
                kept.tally, kept.size = self.tally(), 0
            if sample is self and self.recorded is None:
                for stage in self._stages(kept.size, size):
                    run.report(extended(self, stage))
            return extended(sample, size)

        def extended(sample: Sample, size: int) -> Estimate:
            sample.accumulate(run, kept.tally, kept.size, size, measure)
            kept.evaluations, kept.size = kept.evaluations + size - kept.size, size
            kept.outputs = self.outputs = sample.outputs
            estimate = kept.tally.estimate()
            if estimate.evaluations == kept.evaluations:
                return estimate
            return evolve(estimate, evaluations=kept.evaluations)

        return self.grow(run, advance)

    def _stages(self, start: int, stop: int) -> Iterator[int]:
        """The sizes at which a long round reports its estimate: each twice the last."""
        expensive = present_count().supervisor.expensive
        least = _FIRST_EXPENSIVE_STAGE if expensive else _FIRST_STAGE_BLOCKS * self.block
        if stop <= least:
            return
        each = max(least // self._stride, 2)
        each = 1 << (each.bit_length() - 1)
        while (size := each * self._stride) < stop:
            if size > start and self.fit(size) == size:
                yield size
            each *= 2
