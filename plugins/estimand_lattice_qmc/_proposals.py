"""What this plugin offers the automatic method."""

import estimand as es
from estimand.plugin import Problem, Proposal, Recorded, hookimpl
from estimand_lattice_qmc._sobol import Sobol

_MIN_POINTS = 1024  # Below this, rounding n down to whole replicates loses more than it gains.
_PRIORITY = -10  # Well ahead of random points, with room above for more specialised methods.
# A smooth function gives a rate of about 1, and a kink one between 1/2 and 1.
_SMOOTH_RATE, _KINKED_RATE = 1.0, 0.75


@hookimpl
def estimand_propose_methods(problem: Problem, budget: es.Budget) -> list[Proposal]:
    """Offer scrambled Sobol' points, which are never much worse than random ones."""
    if budget.cap < _MIN_POINTS or isinstance(problem, Recorded):
        return []
    reason = "Sobol' points converge at least as fast as random ones"
    method, rate = es.MonteCarlo(Sobol()), _KINKED_RATE if problem.kinked else _SMOOTH_RATE
    return [Proposal(method, reason, priority=_PRIORITY, rate=rate, outranks=(es.MonteCarlo(),))]
