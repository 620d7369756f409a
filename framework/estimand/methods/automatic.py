"""The automatic method, which lets the plugins' proposals race."""

from collections.abc import Sequence
from typing import final

from attrs import frozen

from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Problem
from estimand.core.proposal import Proposal, proposals
from estimand.core.result import Estimate
from estimand.methods.few_calls import RaceForFewCalls, calls_per_point, has_few_calls
from estimand.methods.race import Race
from estimand.support.calls.counts import at_most


@final
@frozen
class Automatic(Estimator):
    """Runs the method that the installed plugins' proposals, and short pilots, show to be best.

    It is what `estimate` uses when no method is named. Work is counted in evaluations, never timed,
    so one seed always makes the same choice. The estimate's ``method`` is the one that ran, and
    ``details["choice"]`` holds the ``reason`` and the ``pilots``.

    Notes
    -----
    A pilot of n evaluations, each of cost c, whose error is r times the tolerance, is projected to
    need the work ``c * n * r**(1 / rate)``. The rate is the one proposed, corrected by the one that
    two pilots show.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> smooth = es.Integral(lambda x: np.exp(x.sum(axis=1)), 3)
    >>> es.estimate(smooth, es.Automatic(), atol=1e-9, seed=1).method
    Cubature(rule=AdaptiveSparseGrid())
    """

    _is_race = True

    @property
    def chooses_steps(self) -> bool:
        return True

    @property
    def consults_plugins(self) -> bool:
        """Always: the plugins propose the methods."""
        return True

    def estimate(self, problem: Problem, run: Run) -> Estimate:
        return _race(problem, run, proposals(problem, run.budget))


@frozen
class Among(Estimator):
    """The same race, among some of the proposals for one problem."""

    offered: tuple[Proposal, ...]
    _is_race = True

    @property
    def chooses_steps(self) -> bool:
        return True

    def estimate(self, problem: Problem, run: Run) -> Estimate:
        return _race(problem, run, self.offered)


def _race(problem: Problem, run: Run, offered: Sequence[Proposal]) -> Estimate:
    if not has_few_calls(problem, run, offered):
        return Race(problem, run, offered).finish()
    with at_most(run.budget.cap * calls_per_point(problem)):
        return RaceForFewCalls(problem, run, offered).finish()
