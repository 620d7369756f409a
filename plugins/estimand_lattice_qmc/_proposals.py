"""What this plugin offers the automatic method."""

from attrs import evolve, frozen

import estimand as es
from estimand.plugin import Convergence, Estimator, Problem, Proposal, Recorded, Run, hookimpl
from estimand_lattice_qmc._cube import DEFAULT_REPLICATES, power_of_two_within
from estimand_lattice_qmc._sobol import Sobol

# Below this size, rounding it down to a power of two would lose calls that the user is short of.
_FITTED_BELOW = 2**14
_MIN_POINTS = 1024  # Below this, rounding n down to the usual replicates loses more than it gains.
_PRIORITY = -10  # Well ahead of random points, with room above for more specialised methods.
# A smooth function gives a rate of about 1, and a kink one between 1/2 and 1.
_SMOOTH_RATE, _KINKED_RATE = 1.0, 0.75


@frozen
class _SobolThatFits(Estimator):
    """Sobol' points in 16 to 31 replicates, which nearly fill a small size."""

    @property
    def ordered(self) -> bool:
        return True

    @property
    def convergence(self) -> Convergence:
        """That of the points."""
        return es.MonteCarlo(Sobol()).convergence

    def estimate(self, problem: Problem, run: Run) -> es.Estimate:
        size = int(min(run.budget.cap, run.calls_left))
        each = power_of_two_within(size // DEFAULT_REPLICATES)
        method = es.MonteCarlo(Sobol(replicates=size // each) if each > 1 else "random")
        return evolve(method.estimate(problem, run), method=method)


@hookimpl
def estimand_propose_methods(problem: Problem, budget: es.Budget) -> list[Proposal]:
    """Offer scrambled Sobol' points, which are never much worse than random ones."""
    if isinstance(problem, Recorded):
        return []
    method: Estimator = es.MonteCarlo(Sobol())
    if budget.cap < _FITTED_BELOW and isinstance(problem, es.Integral | es.Expectation):
        method = _SobolThatFits()
    elif budget.cap < _MIN_POINTS:
        return []
    reason = "Sobol' points converge at least as fast as random ones"
    rate = _KINKED_RATE if problem.kinked else _SMOOTH_RATE
    return [Proposal(method, reason, priority=_PRIORITY, rate=rate, outranks=(es.MonteCarlo(),))]
