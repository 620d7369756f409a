"""Guards around the rounds of a sample, each of which takes a size and gives an estimate."""

from collections.abc import Callable

import numpy as np
from attrs import evolve

from estimand.core.estimator import Run
from estimand.core.result import Estimate
from estimand.kernels.jit import Array
from estimand.sampling.tails import INFINITE_VARIANCE_INDEX, TAIL_INDEX

Advance = Callable[[int], Estimate]


def searched_if_last(
    run: Run, advance: Advance, widened: Callable[[Estimate, int], Estimate]
) -> Advance:
    """Let a search widen the error of any round that would otherwise be the last."""

    def checked(size: int) -> Estimate:
        estimate = advance(size).at(run.confidence)
        if run.budget.has_tolerance and not run.budget.met_by(estimate):
            return estimate
        run.report(estimate)  # The run may end during the search.
        return widened(estimate, size)

    return checked


def with_limited_decline(advance: Advance, best_rate: float) -> Advance:
    """Keep the standard error from falling faster than ``size**-best_rate`` between two rounds.

    A standard error from a few replicates is noisy, and a steeper fall is more likely chance than
    convergence. The limit is set by the last round's own standard error, so it lasts one round.
    """
    last: tuple[int, Array] | None = None

    def limited(size: int) -> Estimate:
        nonlocal last
        estimate = advance(size)
        if estimate.stderr is None:
            return estimate
        previous, last = last, (size, np.where(estimate.stderr < np.inf, estimate.stderr, 0))
        if estimate.details.get(TAIL_INDEX, 0.0) > INFINITE_VARIANCE_INDEX:
            # That error is mostly an allowance, which vanishes once a peak is resolved.
            last = None
        if previous is None:
            return estimate
        previous_size, previous_stderr = previous
        least = previous_stderr * (previous_size / size) ** best_rate
        return evolve(estimate, stderr=np.maximum(estimate.stderr, least))

    return limited
