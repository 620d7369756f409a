"""What this plugin offers the automatic method."""

import estimand as es
from estimand.plugin import Problem, Proposal, hookimpl
from estimand_lsm._lsm import LSM


def _samplers() -> tuple[es.MonteCarlo, ...]:
    """The methods that any problem is offered. A race with them would price an American twice."""
    try:
        return es.MonteCarlo(), es.MonteCarlo("sobol")
    except es.InvalidInput:  # Its plugin is not installed.
        return (es.MonteCarlo(),)


@hookimpl
def estimand_propose_methods(problem: Problem, budget: es.Budget) -> list[Proposal]:
    """Offer `LSM` for early exercise, with the upper bound that a tolerance needs."""
    if isinstance(problem, es.American):
        reason = "continuous exercise is extrapolated from Bermudans, with both bounds on each"
        return [Proposal(LSM(upper=True), reason, priority=-1, outranks=_samplers())]
    if not isinstance(problem, es.Bermudan):
        return []
    reason = "early exercise needs a fitted policy"
    if budget.has_tolerance:
        reason += ", and a tolerance needs both bounds"
    return [
        Proposal(LSM(upper=budget.has_tolerance), reason, priority=-1, outranks=(es.MonteCarlo(),))
    ]
