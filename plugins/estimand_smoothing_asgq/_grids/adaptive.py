"""The dimension-adaptive sparse grid."""

from typing import final

import numpy as np
from attrs import evolve, frozen

import estimand as es
from estimand.plugin import Convergence, Problem, Quadrature, Run, missed, until_accurate
from estimand_smoothing_asgq._grids.grid import MAX_POINTS, Assessment, Grid, require_small

_FIRST_SIZE = 2**14
_PATIENCE = 2**14
_ROUND_POINTS = 256  # A round may always add this many; fewer would be mostly Python's overhead.
_LEAST_GROWTH = 1.125  # Rounds that grow geometrically keep the total work linear.
_LEFT_OVER = 0.125  # The share of the error that a round leaves unrefined.
_TINY = float(np.finfo(float).tiny)
_CONVERGENCE = Convergence(1.0, 4.0, doubling=True)
_NOT_SMOOTH = es.Diagnostic.NOT_SMOOTH.warning(
    "A coordinate has reached its finest rule, so the integrand is not smooth there. Smooth it, "
    "split the range, or use a sampler."
)
_BELOW_ROUNDING = es.Diagnostic.BELOW_ROUNDING.warning(
    "The tolerance is below the rounding error. Loosen it, or give atol as well."
)


@final
@frozen
class AdaptiveSparseGrid(Quadrature):
    """A sparse grid that grows where it gains the most accuracy for each new point.

    Bayer, Ben Hammouda and Tempone (2022), sections 2.3 and C.4.1, after Gerstner and Griebel
    (2003). It suits smooth integrands in which a few coordinates matter most; put `Smoothed`
    around it for a kink or a jump. The result does not depend on the seed.

    `n` caps the grid's points, of which it needs ``2 * dim + 1``. Another 64 evaluations check it.
    It stops short of `n` once only rounding error is left.
    """

    @property
    def convergence(self) -> Convergence:
        """The rate 1, and at best 4."""
        return _CONVERGENCE

    def integrate(self, problem: Problem, run: Run) -> es.Estimate:
        require_small(problem.noise)
        least = 2 * problem.noise.dim + 1
        if run.budget.cap < least:
            raise es.InvalidInput(
                f"n = {run.budget.cap:,} is too few for a sparse grid in {problem.noise.dim:,} "
                f"dimensions, which starts from {least:,} points. Raise n."
            )
        if not run.budget.has_tolerance and run.budget.cap > MAX_POINTS:
            raise es.InvalidInput(
                f"n = {run.budget.cap:,} is past a sparse grid's limit of {MAX_POINTS:,} points. "
                "Lower n, or use a sampler."
            )
        grid = run.kept((self, problem), lambda: Grid(problem))

        def advance(size: int) -> es.Estimate:
            state = _grow(grid, run, size)
            estimate = grid.estimate(state)
            if run.budget.has_tolerance and not estimate.warnings:
                return evolve(estimate, warnings=_obstacles(state, run.budget))
            return estimate

        result = until_accurate(
            run,
            advance,
            fit=lambda size: min(size, max(grid.limit, least)),
            first=max(_FIRST_SIZE, least),
            rate=self.convergence.rate,
            best_rate=self.convergence.best_rate,
            patience=_PATIENCE,
        )
        if es.Diagnostic.BELOW_ROUNDING in result.diagnostics:
            # The stopping rule's own advice is to raise n, which cannot help here.
            result = evolve(result, warnings=(_BELOW_ROUNDING,))
            result = missed(run.budget, result, "More points would not lower it.")
        return evolve(result, details=grid.details())


def _obstacles(state: Assessment, budget: es.Budget) -> tuple[str, ...]:
    """What no further points would overcome."""
    tolerance = budget.tolerance(state.value)
    missing = state.error > tolerance
    if np.any(missing & (state.lasting > tolerance)):
        return (_NOT_SMOOTH,)
    if np.any(missing & (state.rounding > tolerance)):
        return (_BELOW_ROUNDING,)
    return ()


def _grow(grid: Grid, run: Run, size: int) -> Assessment:
    """Refine in rounds, until the tolerance is met or no more fits in `size` points."""
    if grid.count == 1:
        grid.refine(grid.margin(), 1, 0, 2, size)
        grid.evaluate(run, 1)
    while True:
        state, first = grid.assess(), grid.count
        tolerance = run.budget.tolerance(state.value)
        short = state.error > np.maximum(tolerance, np.maximum(state.rounding, 1.5 * state.lasting))
        if not short.any() or not np.isfinite(state.spread).all():
            return state
        units = np.maximum(tolerance if run.budget.has_tolerance else state.spread, state.rounding)
        shares = state.indicators @ (short / np.maximum(units, _TINY))
        work = grid.owned(state.margin)
        ranking = np.argsort(-shares / work, kind="stable")
        refined = shares[ranking].cumsum()
        total = refined[-1] if refined.size else 0.0
        # Where little is missing, leave half of the tolerance unrefined.
        left = max(_LEFT_OVER * total, min(0.5, total / 2) if run.budget.has_tolerance else 0.0)
        needed, held = int(refined.searchsorted(total - left)) + 1, grid.size
        enough = held + max(held, _ROUND_POINTS)
        if total > 0:
            grid.refine(state.margin[ranking], needed, int(_LEAST_GROWTH * held), enough, size)
        if total == 0 or (state.blind & short).any():
            # Something lies where the indicators do not point, so spread out evenly.
            rest = grid.margin()
            rest = rest[rest < first]
            rest = rest[np.argsort(grid.owned(rest), kind="stable")]
            grid.refine(rest, len(rest), 0, grid.size + max(held // 2, 16), size)
        if grid.count > first:
            grid.evaluate(run, first)
        elif len(grid.margin()) == len(state.margin):
            return state
