"""Estimating derivatives to a tolerance, and ending soon where one is nearly 0."""

import numpy as np
from attrs import evolve

from estimand.core.diagnostics import MISSES, without
from estimand.core.estimator import Estimator, Run
from estimand.core.result import Estimate
from estimand.derivatives.derivative import Sensitivities
from estimand.derivatives.stencils import Stencils
from estimand.methods.finite_differences.exercise import ExerciseSearch
from estimand.methods.finite_differences.rough import RoughSearch
from estimand.methods.finite_differences.search import NEARLY_ZERO
from estimand.methods.finite_differences.smooth import SmoothSearch
from estimand.problems.names import declared_names
from estimand.problems.tolerances import OutputBudget
from estimand.sampling.stopping import missed

# An rtol on such a derivative gets this many evaluations, or so many times those that showed it.
_SIZE_NEAR_ZERO, _GROWTH_NEAR_ZERO = 2**19, 4


def differentiate(problem: Sensitivities, method: Estimator, run: Run) -> Estimate:
    """Estimate derivatives within the run's budget."""
    stencils, budget = Stencils(problem._family), run.budget
    search = (
        ExerciseSearch.if_possible(stencils, method, run)
        or SmoothSearch.if_possible(stencils, method, run)
        or RoughSearch(stencils, method, run)
    )
    if not budget.has_tolerance or budget.n is not None:
        return search.reach(budget)
    atols = budget.tolerance(np.zeros_like(search.check.natural))
    small = np.where(search.derived & (atols == 0), NEARLY_ZERO * search.check.natural, 0.0)
    if np.all(search.least_sizes >= small):
        return search.reach(budget)
    # First find out whether any is nearly 0. The others need no accuracy yet.
    enough = np.where(search.least_sizes < small, small / 2, np.inf).tolist()
    result = search.reach(OutputBudget(None, enough, [0.5] * len(enough), repr(budget)))
    if not result.converged or budget.met_by(result):
        return result
    nearly_zero = np.abs(np.ravel(result.value)) < small
    if not nearly_zero.any():
        return search.reach(budget)
    result = search.reach(budget.scaled(n=max(_GROWTH_NEAR_ZERO * search.size, _SIZE_NEAR_ZERO)))
    unmet = np.ravel(result.error > budget.tolerance(result.value))
    if not (unmet & nearly_zero).any():
        return search.reach(budget) if unmet.any() else result
    names, positions = declared_names(problem), np.flatnonzero(unmet & nearly_zero).tolist()
    which = ", ".join(repr(names[k]) for k in positions) if names else "the derivative"
    verb = "are" if names and len(positions) > 1 else "is"
    why = (
        f"Compared with the value, {which} {verb} nearly 0, so the run ended early; "
        "give atol as well."
    )
    return missed(budget, evolve(result, warnings=without(result.warnings, *MISSES)), why)
