"""The random tree."""

import math
from typing import final

import numpy as np
from attrs import evolve, frozen

import estimand as es
from estimand.plugin import (
    Array,
    Convergence,
    Estimator,
    Moments,
    Problem,
    Run,
    Seed,
    Span,
    Spans,
    Tally,
    block_size,
    checks,
    counting,
    missed,
    until_accurate,
)
from estimand_lsm import _bounds as bounds
from estimand_lsm._notes import high_estimator, low_estimator
from estimand_lsm._paths import leg_width, random_normals

MAX_NODES = 2**34  # Some minutes of work. More is most likely a slip in `branches` or `n`.
MAX_BRANCHES = 2**20  # The successors of one node are held in memory together.

_DEFAULT_NODES = 2**24  # With no budget, a run takes under a second.
_TOLERANCE_NODES = 2**30  # With a tolerance and no n, it gives up within about a minute.
_LEAST_TREES = 64  # Enough for a standard error that is itself good to 10%.


@final
@frozen(init=False)
class RandomTree(Estimator):
    """Bracket a Bermudan option's price between the low and high estimators of simulated trees.

    The estimate's value is the low estimator, and its interval reaches the high one. ``n`` counts
    trees, and ``evaluations`` counts their nodes. A tree has ``branches**dates`` leaves, so the
    method suits only a few dates. With no budget it takes about 2^24 nodes, in at least 64 trees.

    Parameters
    ----------
    branches : int
        The number of successors of each node, at least 2. Both biases fall as it grows.

    Notes
    -----
    Let h be the exercise value at a node. The high estimator there is the larger of h and the mean
    of the successors' high estimators. The low estimator leaves out one successor, and lets the
    others decide whether to exercise. It takes h if they do, and otherwise the value of the one
    left out. It then averages over which one is left out.

    References
    ----------
    Broadie and Glasserman (1997), *Pricing American-style securities using simulation*, Journal of
    Economic Dynamics and Control 21.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand_lsm import RandomTree
    >>> put = es.Bermudan(es.BlackScholes(36, 0.2, rate=0.06), es.Put(40), 1.0, dates=3)
    >>> low, high = es.estimate(put, RandomTree(20), n=500, seed=1).interval
    >>> bool(low < es.exact(put) < high)
    True
    """

    branches: int

    def __init__(self, branches: int) -> None:
        self.__attrs_init__(checks.whole("branches", branches, minimum=2, maximum=MAX_BRANCHES))

    @property
    def convergence(self) -> Convergence:
        """That of independent trees. The two biases fall with `branches` alone."""
        return Convergence(0.5)

    def estimate(self, problem: Problem, run: Run) -> es.Estimate:
        return bounds.for_each_payoff(bounds.require_bermudan(self, problem), run, self._price)

    def _price(self, option: es.Bermudan, run: Run) -> es.Estimate:
        if (stepping := option.european.stepping) is not None and stepping.open:
            raise es.Unsupported(
                f"{type(option.model).__name__} is simulated in time steps, and a random tree "
                "cannot estimate their bias. Give the option steps, such as steps=50, or use LSM."
            )
        budget = run.budget
        nodes = self._nodes(option, _LEAST_TREES if budget.has_tolerance else budget.n)
        if budget.has_tolerance:
            most = MAX_NODES if budget.n else _TOLERANCE_NODES
        else:
            most = MAX_NODES if budget.n else _DEFAULT_NODES
        most = max(most // nodes, _LEAST_TREES)
        forest = _Forest(option, self.branches, nodes, run)
        try:
            return until_accurate(
                run, forest.advance, fit=lambda n: min(n, most), first=_LEAST_TREES
            )
        except _OutOfReach as stop:
            details = stop.estimate.details
            why = (
                f"The low and high estimators lie {details['upper'] - details['lower']:.2g} apart, "
                "which more trees cannot close, so the run ended early. Raise branches, or use LSM."
            )
            return missed(budget, stop.estimate, why)

    def _nodes(self, option: es.Bermudan, trees: int | None) -> int:
        """The nodes of one tree, or a refusal if so many trees could not be finished."""
        depth, trees = int(np.count_nonzero(option.times)), trees or _LEAST_TREES
        digits = depth * math.log10(self.branches)
        if digits < 30:
            nodes = sum(self.branches**level for level in range(1, depth + 1))
            if nodes * trees <= MAX_NODES:
                return int(nodes)
            counted = f"{nodes:,}"
        else:
            digits += math.log10(self.branches / (self.branches - 1))
            counted = f"about {10 ** (digits % 1):.2f}e+{int(digits)}"
        raise es.Unsupported(
            f"A tree of {self.branches:,} branches on {depth:,} dates has {counted} nodes, and "
            f"{trees:,} of them are past the limit of {MAX_NODES:,}. Lower branches or n, which "
            "counts trees, or use LSM."
        )


class _OutOfReach(Exception):
    """The two biases alone are wider than the tolerance."""

    def __init__(self, estimate: es.Estimate) -> None:
        self.estimate = estimate


class _Forest:
    """A growing sample of trees."""

    def __init__(self, option: es.Bermudan, branches: int, nodes: int, run: Run) -> None:
        self._option, self._branches, self._nodes, self._run = option, branches, nodes, run
        self._low, self._high, self._apart, self._held = Tally(), Tally(), Tally(), 0

    def advance(self, trees: int) -> es.Estimate:
        option, branches, run = self._option, self._branches, self._run
        first, seed = int(option.times[0] == 0), run.seed

        def grow(span: Span) -> list[Moments]:
            roots = np.tile(option.model.initial_state[:, np.newaxis], span.size).T
            lows, highs = _successors(option, branches, first, roots, seed.child(span.start))
            low, high = lows.mean(axis=0), highs.mean(axis=0)
            return [Moments.of(each) for each in (low, high, high - low)]

        block = max(min(2**18 // self._nodes, block_size(leg_width(option)) // branches), 1)
        for parts in run.map(grow, Spans(self._held, trees, block)):
            for tally, moments in zip((self._low, self._high, self._apart), parts, strict=True):
                tally.add(moments)
        self._held = trees
        low, high = self._low.estimate(), self._high.estimate()
        warnings = tuple(dict.fromkeys((*low.warnings, *high.warnings)))
        low = evolve(
            low, warnings=warnings, evaluations=trees * self._nodes, details={"trees": trees}
        )
        estimate = bounds.bounded(option, low, high, run.confidence)
        if run.budget.has_tolerance:
            apart = estimate.details["upper"] - estimate.value - self._apart.estimate().error
            if apart > run.budget.tolerance(estimate.interval[1]):
                raise _OutOfReach(estimate)
        return estimate


def _successors(
    option: es.Bermudan, branches: int, date: int, parents: Array, seed: Seed
) -> tuple[Array, Array]:
    """Branch to `date`, and give the low and high values there, each shape (branches, parents).

    It descends into one batch of nodes at a time, so it holds one batch for each date.
    """
    count, shape = branches * len(parents), (branches, len(parents))
    normals = random_normals(seed, count, option.legs[date].steps, option.model.factors)
    with counting(count):
        states = option.advance(date, np.tile(parents.T, branches).T, normals)
    del normals
    paid = option.exercise_value(date, states)
    if date == len(option.times) - 1:
        return paid.reshape(shape), paid.reshape(shape)
    low, high = np.empty(count), np.empty(count)
    for span in Spans(0, count, max(block_size(leg_width(option)) // branches, 1)):
        batch = slice(span.start, span.start + span.size)
        lows, highs = _successors(option, branches, date + 1, states[batch], seed.child(span.start))
        low[batch] = low_estimator(paid[batch], lows)
        high[batch] = high_estimator(paid[batch], highs)
    return low.reshape(shape), high.reshape(shape)
