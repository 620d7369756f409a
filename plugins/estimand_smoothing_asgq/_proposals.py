"""What this plugin offers the automatic method."""

from attrs import evolve

import estimand as es
from estimand.plugin import Problem, Proposal, hookimpl, proposals, stepping_of
from estimand_smoothing_asgq._grids.adaptive import AdaptiveSparseGrid
from estimand_smoothing_asgq._smoothing.problem import SmoothedProblem
from estimand_smoothing_asgq._smoothing.smoothed import Smoothed

_MOST_GRID_DIM = 256
_FEW_DIM = 4  # Here a grid on a smoothed problem usually ends before a sampler's first round would.
_GRID_COST = 2.0
_CHEAP = 3.0
_LOOSE = 5e-3


@hookimpl
def estimand_propose_methods(problem: Problem, budget: es.Budget) -> list[Proposal]:
    """Offer smoothing where a kink is declared, and a sparse grid where none is."""
    return _smoothing(problem, budget) if problem.kinked else _grid(problem)


def _grid(problem: Problem) -> list[Proposal]:
    # Schemes clip the variance, which leaves wrinkles that a grid converges on slowly.
    if stepping_of(problem) is not None or problem.noise.dim > _MOST_GRID_DIM:
        return []
    early = isinstance(problem, SmoothedProblem) and problem.noise.dim <= _FEW_DIM
    proposal = Proposal(
        es.Cubature(AdaptiveSparseGrid()),
        "a sparse grid is fastest on a smooth function",
        priority=-5 if early else -20,
        cost=_GRID_COST,
        rate=1.0,
        speculative=True,
    )
    return [proposal]


def _smoothing(problem: Problem, budget: es.Budget) -> list[Proposal]:
    try:
        smooth = Smoothed().transform(problem.arranged(ordered=True), budget)
    except es.Unsupported:
        return []
    way = "in closed form" if smooth.closed_form else "numerically"
    reason = f"the kink can be integrated out {way}"
    if smooth.constant:
        # Not handed on as prepared: a constant problem would get no allowance for its rounding.
        return [Proposal(Smoothed(), f"{reason}, and nothing is left", priority=-1)]
    # The plain methods go first where their first round may do, or where smoothing is dear.
    first = smooth.closed_form and (smooth.stepping is not None or (budget.rtol or 0) < _LOOSE)
    # A dearer closed form takes one direction only, which may hold little of the variance.
    sure = first and smooth.cost <= _CHEAP * smooth.outputs
    lift = 4.0 if first else -20.0
    return [
        evolve(
            inner,
            method=Smoothed(inner.method),
            reason=f"{reason}; {inner.reason}",
            priority=inner.priority + lift,
            cost=inner.cost * smooth.cost,
            outranks=(*map(Smoothed, inner.outranks), *((inner.method,) * sure)),
            prepared=smooth,
        )
        for inner in proposals(smooth, budget)
    ]
