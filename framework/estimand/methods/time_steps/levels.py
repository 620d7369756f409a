"""Independent estimates of several problems, grown together where that pays most."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from attrs import define

from estimand.core.budget import Budget
from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.kernels.jit import Array
from estimand.support.errors import InvalidInput

_OVERHEAD = 8  # What a point costs apart from its steps, in steps.
_AMPLE = 4096
_DOUBT = 2.0  # The factor on a standard error that its own method does not vouch for.


@define(eq=False)
class Rung:
    """One problem, with the size last asked of the method and the estimate that it gave."""

    problem: Problem
    steps: int
    correction: bool
    run: Run
    size: int
    estimate: Estimate
    repeated: int = 0
    stalled: bool = False


class Errors(NamedTuple):
    """The rungs' values and errors, each of shape (rungs, outputs), and who is not yet trusted."""

    values: Array
    stderr: Array
    dof: Array
    bias: Array
    doubted: list[int]


class Ladder:
    """Estimates of problems under one method, each on its own random stream.

    A rung's run is resumable, so a method that keeps its sample pays only for what is added.
    """

    def __init__(self, method: Estimator, run: Run) -> None:
        self.method, self.run = method, run
        self.rungs: list[Rung] = []
        self._random_seen: set[bool] = set()

    @property
    def random(self) -> bool:
        """Whether the method's estimates are random, as is assumed until it has made one."""
        return self._random_seen != {False}

    @property
    def rate(self) -> float:
        """The power of the size at which a rung's error is expected to fall."""
        return 1.0 if not self.random else 0.75 if self.method.ordered else 0.5

    @property
    def best_rate(self) -> float:
        """The fastest that it might fall."""
        return 4.0 if not self.random else 1.5 if self.method.ordered else 0.5

    @property
    def size(self) -> int:
        """The evaluations allotted to all the rungs."""
        return sum(rung.size for rung in self.rungs)

    @property
    def sizes(self) -> list[int]:
        """The evaluations allotted to each rung."""
        return [rung.size for rung in self.rungs]

    @property
    def evaluations(self) -> int:
        """The evaluations made, with those that a method had to repeat."""
        return sum(rung.estimate.evaluations + rung.repeated for rung in self.rungs)

    def measure(self, problem: Problem, steps: int, size: int, *, correction: bool) -> Rung:
        """Make a first estimate, on more than `size` evaluations if the method needs them.

        Parameters
        ----------
        problem : Problem
        steps : int
            The steps that one evaluation takes. It also labels the random stream.
        size : int
        correction : bool
            Whether the problem is a small difference, to be added to the first rung.
        """
        budget = self.run.budget
        most = min(budget.cap // 4, size << 10) if budget.has_tolerance else budget.cap // 4
        while True:
            run = self.run.child("steps", steps, budget=Budget(size)).resumable()
            try:
                estimate = run.estimate(problem, self.method)
            except InvalidInput:
                if size >= most:
                    raise
                size = min(4 * size, most)
            else:
                self._random_seen.add(estimate.stderr is not None)
                return Rung(problem, steps, correction, run, size, estimate)

    def grow(self, sizes: Sequence[int]) -> None:
        """Estimate again each rung whose size has grown."""
        for rung, size in zip(self.rungs, sizes, strict=True):
            if size > rung.size:
                before, recalled = rung.estimate, rung.run.recalled
                run = rung.run.child(budget=Budget(size))
                rung.estimate = run.estimate(rung.problem, self.method)
                if run.recalled == recalled:
                    rung.repeated += before.evaluations
                rung.size, rung.stalled = size, _stalled(before, rung.estimate, size)

    def errors(self) -> Errors:
        """Gather the rungs' figures.

        A correction is often zero on all but a few paths, which its method rightly doubts. While
        the first rung is sound, such a correction gets a wider error instead, and is trusted once
        that is no larger than the first rung's, or rests on ample points.
        """
        estimates = [rung.estimate for rung in self.rungs]
        table = np.empty((4, len(estimates), np.size(estimates[0].value)))
        values, stderr, dof, bias = table
        doubted: list[int] = []
        for k, (rung, each) in enumerate(zip(self.rungs, estimates, strict=True)):
            values[k], dof[k], bias[k] = each.value, each.dof, each.bias
            stderr[k] = 0.0 if each.stderr is None else each.stderr
            if each.warnings and rung.correction and each.stderr is not None and not doubted:
                # One path that differs would weigh at most this, given the first rung's spread.
                unseen = stderr[0] * (0.5 * self.rungs[0].size / rung.size)
                finite = np.isfinite(stderr[k])
                stderr[k] = np.where(finite, _DOUBT * stderr[k], unseen)
                if np.all((stderr[k] <= stderr[0]) | (finite & (rung.size >= _AMPLE))):
                    continue
            if each.warnings:
                doubted.append(k)
        return Errors(values, stderr, dof, bias, doubted)

    def plan(
        self, error: Callable[[list[float]], float], doubted: list[int], most: int, target: float
    ) -> list[int]:
        """Choose the next sizes, by the error that each growth removes for its cost.

        Parameters
        ----------
        error : callable
            The total error, if each rung's own were multiplied by the given factor.
        doubted : list of int
            Rungs that must grow whatever their error.
        most : int
            The limit on the sum of the sizes.
        target : float
            The error that is small enough.
        """
        sizes, shrink = self.sizes, [1.0] * len(self.rungs)
        free = [k for k, rung in enumerate(self.rungs) if not rung.stalled]

        def enlarge(k: int, size: int) -> None:
            shrink[k] *= (sizes[k] / size) ** self.rate
            sizes[k] = size

        for k in 2 * [k for k in doubted if k in free]:
            if sum(sizes) + sizes[k] <= most:
                enlarge(k, 2 * sizes[k])
        # Structured point sets come in powers of two.
        growth = 2.0 if self.method.ordered else 1.5
        step, present = growth**-self.rate, error(shrink)
        while target < present < math.inf:
            room, best, choice = most - sum(sizes), 0.0, None
            for k in free:
                # Under a tolerance, a rung that does not fit now will in the next round.
                if target or not self.method.ordered or sizes[k] <= room:
                    trial = error([*shrink[:k], shrink[k] * step, *shrink[k + 1 :]])
                    gain = (present - trial) / (sizes[k] * (self.rungs[k].steps + _OVERHEAD))
                    best, choice = (gain, k) if gain > best else (best, choice)
            if choice is None or room < (sizes[choice] if self.method.ordered else 1):
                break
            enlarge(choice, min(math.ceil(growth * sizes[choice]), sizes[choice] + room))
            present = error(shrink)
        return sizes


def _stalled(before: Estimate, after: Estimate, size: int) -> bool:
    """Whether more points are no use: a rule has a fixed size, or an allowance outweighs noise."""
    if after.evaluations == before.evaluations:
        return size > 16 * before.evaluations
    if after.stderr is None:
        return False
    return bool(np.all((after.bias > 10 * after.stderr) & (after.bias > 0.9 * before.bias)))
