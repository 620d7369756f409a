"""What this plugin offers the automatic method."""

import estimand as es
from estimand.plugin import Problem, Proposal, hookimpl
from estimand_lsm._lsm import LSM


@hookimpl
def estimand_propose_methods(problem: Problem, budget: es.Budget) -> list[Proposal]:
    """Offer `LSM` for early exercise, with the upper bound that a tolerance needs."""
    if not isinstance(problem, es.Bermudan):
        return []
    reason = "early exercise needs a fitted policy"
    if budget.has_tolerance:
        reason += ", and a tolerance needs both bounds"
    return [
        Proposal(LSM(upper=budget.has_tolerance), reason, priority=-1, outranks=(es.MonteCarlo(),))
    ]
