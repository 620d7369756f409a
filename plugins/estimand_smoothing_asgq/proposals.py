"""What this plugin offers the automatic method."""

from attrs import evolve

import estimand as es
from estimand.plugin import Problem, Proposal, hookimpl, proposals, stepping_of
from estimand_smoothing_asgq.grids.adaptive import AdaptiveSparseGrid
from estimand_smoothing_asgq.smoothing.problem import SmoothedProblem
from estimand_smoothing_asgq.smoothing.smoothed import Smoothed

_MOST_GRID_DIM = 256
_FEW_DIM = 4  # Here a grid on a smoothed problem usually ends before a sampler's first round would.
_GRID_COST = 2.0
_CHEAP = 3.0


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
        smooth = Smoothed().transform(problem, budget)
    except es.Unsupported:
        return []
    if not smooth.closed_form:
        # A numerical rule costs many evaluations a point, so the plain methods go first.
        reason, lift = "the kink can be integrated out numerically", -20.0
    else:
        reason, lift = "the kink can be integrated out in closed form", 4.0
    # A dearer closed form takes one direction only, which may hold little of the variance.
    sure = smooth.closed_form and smooth.cost <= _CHEAP * smooth.outputs
    if smooth.constant:
        return [
            Proposal(Smoothed(), f"{reason}, and nothing is left", priority=-1, prepared=smooth)
        ]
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
