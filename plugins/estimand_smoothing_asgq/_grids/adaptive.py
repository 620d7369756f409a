"""The dimension-adaptive sparse grid."""

from typing import final

import numpy as np
from attrs import evolve, frozen

import estimand as es
from estimand.plugin import (
    Array,
    Convergence,
    Indices,
    Problem,
    Quadrature,
    Run,
    checks,
    missed,
    until_accurate,
)
from estimand_smoothing_asgq._grids.grid import (
    MAX_POINTS,
    MAX_POINTS_WITH_WARNINGS,
    Assessment,
    Grid,
    check_dimension,
)

# A kink leaves a rate of about 1. A smooth function may give any, but few keep up more than 4.
_CONVERGENCE = Convergence(1.0, 4.0, doubling=True)
# The grid stops by itself at the tolerance, so the first allowance can be generous. The stopping
# rule then has a settled error from which to judge whether the tolerance is out of reach.
_FIRST_SIZE = 2**14
_ROUND_POINTS = 256  # A round may always add this many; fewer would be mostly Python's overhead.
_MIN_GROWTH = 1.125  # Rounds that grow geometrically keep the total work linear.
# A greedy round takes the next best indices too, until the grid has grown by this share. Otherwise
# the work of ranking would be quadratic in the points.
_GREEDY_GROWTH = 1 / 32
# A round refines all but this fraction of the indicators' sum (bulk marking). A smaller one takes
# fewer rounds, and spends more points on indices that matter little.
_UNREFINED_FRACTION = 0.125
_EXHAUSTED_FACTOR = (
    1.5  # Within this factor of the error that cannot fall, more points gain little.
)
_REPORT_GROWTH = 1.5  # The history needs no finer steps, and each report takes a little time.
_MIN_UNIFORM_POINTS = 16  # So that uniform refinement of a tiny grid reaches new interactions soon.
_TINY = float(np.finfo(float).tiny)
_NOT_SMOOTH = es.Diagnostic.NOT_SMOOTH.warning(
    "A coordinate has reached its finest rule, so the integrand is not smooth there. Smooth it, "
    "split the range, or use a sampler."
)
_BELOW_ROUNDING = es.Diagnostic.BELOW_ROUNDING.warning(
    "The tolerance is below the rounding error. Loosen it, or give atol as well."
)


@final
@frozen(init=False, repr=False)
class AdaptiveSparseGrid(Quadrature):
    """A sparse grid that grows where it gains the most accuracy for each new point.

    It suits smooth integrands in which a few coordinates matter most. For a kink or a jump, put
    `Smoothed` around it. The result does not depend on the seed.

    ``n`` caps the grid's points, of which it needs at least ``2 * dim + 1``. Up to 1,088 more
    evaluations check the result. The grid stops short of ``n`` once only rounding error is left.

    Parameters
    ----------
    profit : {"surplus", "difference"}, default "surplus"
        How indices are ranked for refinement. "difference" is the ranking of Bayer et al., by the
        absolute difference for each new point. It can overlook a coordinate for good, and the error
        then stays large. "surplus" also counts how much an index changes a polynomial approximation
        of the integrand, since a difference can be 0 by symmetry.

    Notes
    -----
    An index gives a level to each coordinate. Its difference is the tensor product, over the
    coordinates, of the quadrature rule of that level less the rule of the level below. The value is
    the sum of the differences over a downward closed set of indices, which grows around the indices
    that rank highest.

    The error is the sum of the absolute differences of the unrefined indices, increased where they
    shrink slowly. To that is added a term for the polynomial approximation's residual at 64 check
    points. Before the run ends, up to 1,024 more points, some far in the tails, look for features
    that the grid has missed. The error is an estimate, not a bound.

    References
    ----------
    Bayer, Ben Hammouda and Tempone (2022), *Numerical smoothing with hierarchical adaptive sparse
    grids and quasi-Monte Carlo methods for efficient option pricing*, arXiv:2111.01874, section
    C.4.1.

    Gerstner and Griebel (2003), *Dimension-adaptive tensor-product quadrature*.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> from estimand_smoothing_asgq import AdaptiveSparseGrid
    >>> weights = 0.5 ** np.arange(20)
    >>> problem = es.Integral(lambda x: np.exp(x @ weights), dim=20)
    >>> result = es.estimate(problem, AdaptiveSparseGrid(), atol=1e-7)
    >>> print(f"{result.value:.5f} {np.prod(np.expm1(weights) / weights):.5f}")
    2.87252 2.87252
    """

    profit: str

    def __init__(self, *, profit: str = "surplus") -> None:
        self.__attrs_init__(checks.one_of("profit", profit, ("surplus", "difference")))

    def __repr__(self) -> str:
        # Records hold reprs as labels, so the default is left out.
        settings = "" if self.profit == "surplus" else f"profit={self.profit!r}"
        return f"{type(self).__name__}({settings})"

    @property
    def convergence(self) -> Convergence:
        """The rate 1, and at best 4."""
        return _CONVERGENCE

    def integrate(self, problem: Problem, run: Run) -> es.Estimate:
        check_dimension(problem.noise)
        min_points = 2 * problem.noise.dim + 1
        if run.budget.cap < min_points:
            raise es.InvalidInput(
                f"n = {run.budget.cap:,} is too few for a sparse grid in {problem.noise.dim:,} "
                f"dimensions, which starts from {min_points:,} points. Raise n."
            )
        if not run.budget.has_tolerance and run.budget.cap > MAX_POINTS:
            raise es.InvalidInput(
                f"n = {run.budget.cap:,} is past a sparse grid's limit of {MAX_POINTS:,} points. "
                "Lower n, or use a sampler."
            )
        grid = run.kept((self, problem), lambda: Grid(problem, run))
        most = max(grid.points_within(run), min_points)

        def advance(size: int) -> es.Estimate:
            state = _grow(grid, run, size, self.profit)
            if (checked := grid.checked(state, run)) is not state:
                lost = run.budget.has_tolerance and np.any(checked.error > state.error)
                size = min(size, grid.points_within(run))
                state = _grow(grid, run, size, self.profit) if lost else checked
            estimate = grid.estimate(state)
            if run.budget.has_tolerance and not estimate.warnings:
                return evolve(estimate, warnings=_irreducible_error_warnings(state, run.budget))
            return estimate

        result = until_accurate(
            run,
            advance,
            fit=lambda size: min(size, most) if size >= min_points else 0,
            first=max(_FIRST_SIZE, min_points),
            rate=self.convergence.rate,
            best_rate=self.convergence.best_rate,
            patience=MAX_POINTS_WITH_WARNINGS,
        )
        if es.Diagnostic.BELOW_ROUNDING in result.diagnostics:
            # The stopping rule's own advice is to raise n, which cannot help here.
            result = evolve(result, warnings=(_BELOW_ROUNDING,))
            result = missed(run.budget, result, "More points would not lower it.")
        elif _NOT_SMOOTH in result.warnings:
            result = evolve(result, warnings=(_NOT_SMOOTH,))
            result = missed(run.budget, result, "The grid cannot be refined further there.")
        return evolve(result, details=grid.details())


def _irreducible_error_warnings(state: Assessment, budget: es.Budget) -> tuple[str, ...]:
    """A warning if the tolerance is missed by an error that no further points would lower."""
    tolerance = budget.tolerance(state.value)
    unmet = state.error > tolerance
    if np.any(unmet & (state.exhausted_error > tolerance)):
        return (_NOT_SMOOTH,)
    if np.any(unmet & (state.rounding_error > tolerance)):
        return (_BELOW_ROUNDING,)
    return ()


def _grow(grid: Grid, run: Run, size: int, profit: str) -> Assessment:
    """Refine in rounds, until the tolerance is met or no more fits in `size` points."""
    if grid.count == 1:  # Refining the origin adds level 1 of every coordinate.
        grid.refine(grid.margin(), 1, stop_size=grid.size + 1, max_size=size)
        grid.evaluate(run, 1)
    while True:
        state, first_new = grid.assess(), grid.count
        tolerance = run.budget.tolerance(state.value)
        irreducible = np.maximum(state.rounding_error, _EXHAUSTED_FACTOR * state.exhausted_error)
        unmet = state.error > np.maximum(tolerance, irreducible)
        if not unmet.any() or not np.isfinite(state.deviation).all():
            return state
        if grid.size >= _REPORT_GROWTH * grid.reported:
            grid.reported = grid.size
            run.report(grid.estimate(state))
        # Add up the outputs that need more, each in units of its tolerance or else its deviation.
        units = tolerance if run.budget.has_tolerance else state.deviation
        units = np.maximum(units, np.maximum(state.rounding_error, _TINY))
        if profit == "difference":
            contributions = np.abs(grid.differences(state.margin)) @ (unmet / units)  # (C.4)
            _refine_greedily(grid, state.margin, contributions, size)
        else:
            indicators, old_size = state.indicators @ (unmet / units), grid.size
            if indicators.any():
                _refine_in_bulk(grid, state.margin, indicators, run.budget.has_tolerance, size)
            if not indicators.any() or (state.unexplained & unmet).any():
                _refine_uniformly(grid, first_new, max(old_size // 2, _MIN_UNIFORM_POINTS), size)
        if grid.count > first_new:
            grid.evaluate(run, first_new)
        elif len(grid.margin()) == len(state.margin):
            return state


def _by_profit(grid: Grid, margin: Indices, indicators: Array) -> Indices:
    """The places in the margin by falling profit, which is an index's indicator for each point."""
    return np.argsort(-indicators / grid.points_owned(margin), kind="stable")


def _refine_greedily(grid: Grid, margin: Indices, contributions: Array, max_size: int) -> None:
    """Refine the index of the greatest profit, as Gerstner and Griebel (2003) do."""
    size = grid.size + 1 + int(_GREEDY_GROWTH * grid.size)
    order = margin[_by_profit(grid, margin, contributions)]
    grid.refine(order, 1, min_size=size, stop_size=size, max_size=max_size)


def _refine_in_bulk(
    grid: Grid, margin: Indices, indicators: Array, has_tolerance: bool, max_size: int
) -> None:
    """Refine the indices of the greatest profit, until they hold most of the indicators' sum."""
    ranking = _by_profit(grid, margin, indicators)
    cumulative = indicators[ranking].cumsum()
    total = cumulative[-1]
    unrefined = _UNREFINED_FRACTION * total
    if has_tolerance:  # It is 1 in these units. Close to it, half of it may stay unrefined.
        unrefined = max(unrefined, min(0.5, total / 2))
    grid.refine(
        margin[ranking],
        int(cumulative.searchsorted(total - unrefined)) + 1,
        min_size=int(_MIN_GROWTH * grid.size),
        stop_size=grid.size + max(grid.size, _ROUND_POINTS),
        max_size=max_size,
    )


def _refine_uniformly(grid: Grid, first_new: int, points: int, max_size: int) -> None:
    """Add about so many points, cheapest indices first, to find what the indicators miss."""
    margin = grid.margin()
    margin = margin[margin < first_new]  # The others have not been evaluated yet.
    margin = margin[np.argsort(grid.points_owned(margin), kind="stable")]
    grid.refine(margin, len(margin), stop_size=grid.size + points, max_size=max_size)
