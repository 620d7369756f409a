"""The first estimates of all the levels from one sample.

A short run spends most of its time on setting samples up, and many end after their first round.
One sample then serves every level, and simulates each grid once where the levels would do so twice.
A level that has to grow starts on a stream of its own.
"""

import numpy as np
from attrs import evolve, frozen

from estimand.core.noise import Noise
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.kernels.jit import Array
from estimand.sampling.guards.jumps import Continuous
from estimand.sampling.tails import FiniteVariance
from estimand.support.calls.counts import counting
from estimand.support.protocols import offers


def can_share(problem: Problem) -> bool:
    """Whether no level will need a search for jumps or an allowance for an infinite variance."""
    return offers(problem, Continuous) and offers(problem, FiniteVariance)


@frozen(eq=False)
class AllLevels(Problem):
    """A problem on several grids, coarsest first, each of which `can_share`.

    The outputs are the coarsest grid's, then each correction's, and last the finest grid's. If the
    grids have an axis of outputs, even of one, the last is repeated so that the estimate shows it.
    """

    grids: tuple[Problem, ...]

    continuous = finite_variance = True

    @property
    def noise(self) -> Noise:
        return self.grids[-1].noise

    @property
    def width(self) -> int:
        return self.grids[-1].width

    def evaluate(self, noise: Array) -> Array:
        whole, rows = self.noise, []
        for grid in self.grids:
            with counting(len(noise)):
                rows.append(grid.evaluate(whole.leading(noise, grid.noise)).T)
        table = np.array([*rows, rows[-1]])
        table[1:-1] -= table[:-2]
        flat = table.reshape(-1, len(noise))
        return (flat if table.ndim == 2 else np.vstack([flat, flat[-1]])).T

    def levels(self, estimate: Estimate) -> list[Estimate]:
        """Each level's estimate and then that of their sum, from the estimate of this problem.

        Once some have grown, the levels are taken to be independent. So where their sum varies more
        than that would let it, their standard errors are raised in proportion.
        """
        count, parts = len(self.grids) + 1, np.empty((4, np.size(estimate.value)))
        parts[0], parts[1] = estimate.value, estimate.stderr
        parts[2], parts[3] = estimate.dof, estimate.bias
        listed = parts.shape[1] > count
        value, stderr, dof, bias = parts[:, :-1].reshape(4, count, -1) if listed else parts
        stderr[:-1] *= np.maximum(stderr[-1] / np.hypot.reduce(stderr[:-1]), 1.0)
        return [
            evolve(estimate, value=value[k], stderr=stderr[k], dof=dof[k], bias=bias[k])
            for k in range(count)
        ]
