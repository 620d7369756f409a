"""Smolyak's fixed sparse grid."""

from typing import final

import numpy as np
from attrs import evolve, frozen

import estimand as es
from estimand.plugin import (
    Array,
    Convergence,
    Noise,
    Problem,
    Quadrature,
    Run,
    checks,
    until_accurate,
)
from estimand_smoothing_asgq._grids.grid import (
    MAX_POINTS,
    MAX_POINTS_WITH_WARNINGS,
    Grid,
    check_dimension,
)
from estimand_smoothing_asgq._grids.rules import rules

MAX_LEVEL = 32  # By then a grid has every index, or else far more points than the limit.
# The grid grows by whole levels, each several times the last. High rates keep the stopping rule
# from skipping a level that would do, and from giving up on a function that converges quickly.
_CONVERGENCE = Convergence(2.0, 16.0, doubling=True)


@final
@frozen(init=False)
class Smolyak(Quadrature):
    """The classical sparse grid, in which the coordinates' levels add up to at most `level`.

    It has the one-dimensional rules and the error estimate of `AdaptiveSparseGrid`, but treats all
    coordinates alike. It is exact for polynomials of total degree ``2 * level + 1``.

    Parameters
    ----------
    level : int, optional
        The largest sum of levels. Level 1 has ``2 * dim + 1`` points. By default, or if ``n`` is
        too small for it, the highest level that fits the budget is used. Under a tolerance, the
        grid starts at this level and grows.

    Notes
    -----
    With Q_l the one-dimensional rule of level l, the value is the sum of the tensor products
    ``(Q_l1 - Q_(l1-1)) x ... x (Q_ld - Q_(ld-1))`` over ``l1 + ... + ld <= level``. ``Q_0`` is the
    one-point rule, and ``Q_(-1)`` is 0.

    References
    ----------
    Smolyak (1963), *Quadrature and interpolation formulas for tensor products of certain classes of
    functions*.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand_smoothing_asgq import Smolyak
    >>> quintic = es.Integral(lambda x: x[:, 0] ** 3 * x[:, 1] ** 2, dim=10)
    >>> result = es.estimate(quintic, Smolyak(2))
    >>> print(f"{result.value:.6f}", result.details["points"])
    0.083333 241
    """

    level: int | None

    def __init__(self, level: int | None = None) -> None:
        if level is not None:
            level = checks.whole("level", level, minimum=1, maximum=MAX_LEVEL)
        self.__attrs_init__(level)

    @property
    def convergence(self) -> Convergence:
        """The rate 2, and at best 16."""
        return _CONVERGENCE

    def integrate(self, problem: Problem, run: Run) -> es.Estimate:
        check_dimension(problem.noise)
        sizes, budget, first_level = _sizes(problem.noise), run.budget, self.level or 1
        if sizes[first_level] > MAX_POINTS:
            raise _too_large(first_level, problem.noise.dim, sizes[first_level], MAX_POINTS)
        if (budget.n or MAX_POINTS) < sizes[1]:
            raise es.InvalidInput(
                f"n = {budget.n:,} is too few for level 1, which has {sizes[1]:,.0f} points in "
                f"{problem.noise.dim:,} dimensions. Raise n."
            )
        grid, level = Grid(problem, run), 0
        if sizes[first_level] > grid.max_points:
            raise _too_large(first_level, problem.noise.dim, sizes[first_level], grid.max_points)

        most = max(grid.points_within(run), sizes[1])

        def fit(size: int) -> int:
            return int(sizes[1:][sizes[1:] <= min(size, most)].max(initial=0))

        def advance(size: int) -> es.Estimate:
            nonlocal level
            while grid.size < size:
                margin, first, level = grid.margin(), grid.count, level + 1
                grid.refine(margin, len(margin), stop_size=int(sizes[level]) + 1, max_size=size)
                grid.evaluate(run, first)
            return grid.estimate(grid.checked(grid.assess(), run))

        if self.level is not None and not budget.has_tolerance:
            result = advance(fit(min(int(sizes[first_level]), budget.n or MAX_POINTS)))
        else:
            result = until_accurate(
                run,
                advance,
                fit=fit,
                first=int(sizes[first_level]),
                rate=self.convergence.rate,
                best_rate=self.convergence.best_rate,
                patience=MAX_POINTS_WITH_WARNINGS,
            )
        details = {"level": level, **grid.details()}
        return evolve(result, method=es.Cubature(Smolyak(level)), details=details)


def _sizes(noise: Noise) -> Array:
    """The grid's points at each level, shape (MAX_LEVEL + 1,).

    If a coordinate's level l adds c_l nodes, the indices whose levels sum to s own as many points
    as the coefficient of t^s in the product of ``sum_l c_l t^l`` over the coordinates.
    """
    product, normals = np.ones(1), sum(noise.normal)
    for counts, exponent in zip(rules().counts, (noise.dim - normals, normals), strict=True):
        power = counts.astype(np.float64)
        while exponent:
            if exponent % 2:
                product = np.convolve(product, power)[: MAX_LEVEL + 1]
            power, exponent = np.convolve(power, power)[: MAX_LEVEL + 1], exponent // 2
    return np.cumsum(np.pad(product, (0, MAX_LEVEL + 1 - len(product))))


def _too_large(level: int, dim: int, size: float, limit: int) -> es.InvalidInput:
    return es.InvalidInput(
        f"level={level} in {dim:,} dimensions makes {size:,.0f} points, past the limit of "
        f"{limit:,}. Lower level, or use AdaptiveSparseGrid or a sampler."
    )
