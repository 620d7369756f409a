"""What this plugin offers the automatic method."""

import estimand as es
from estimand.plugin import Problem, Proposal, hookimpl
from estimand_lattice_qmc._sobol import Sobol

_LEAST_POINTS = 1024  # Below this, rounding n down to whole replicates loses more than it gains.


@hookimpl
def estimand_propose_methods(problem: Problem, budget: es.Budget) -> list[Proposal]:
    """Offer scrambled Sobol' points, which are never much worse than random ones."""
    if budget.cap < _LEAST_POINTS:
        return []
    reason = "Sobol' points converge at least as fast as random ones"
    method, rate = es.MonteCarlo(Sobol()), 0.75 if problem.kinked else 1.0
    return [Proposal(method, reason, priority=-10, rate=rate, outranks=(es.MonteCarlo(),))]
