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
from estimand_smoothing_asgq._grids.grid import MAX_POINTS, Grid, require_small
from estimand_smoothing_asgq._grids.rules import rules

MAX_LEVEL = 32
_CONVERGENCE = Convergence(2.0, 16.0, doubling=True)


@final
@frozen(init=False)
class Smolyak(Quadrature):
    """The sparse grid of all indices whose levels add up to at most `level`.

    Smolyak (1963), on the rules of `AdaptiveSparseGrid` and with its error estimate. It is exact
    for polynomials of total degree ``2 * level + 1``.

    Parameters
    ----------
    level : int, optional
        Level 1 has ``2 * dim + 1`` points. By default, and when `n` allows no more, the highest
        that fits the budget. Under a tolerance the grid starts from here and grows.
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
        require_small(problem.noise)
        sizes, budget, least = _sizes(problem.noise), run.budget, self.level or 1
        if sizes[least] > MAX_POINTS:
            raise _too_large(least, problem.noise.dim, sizes[least], MAX_POINTS)
        if (budget.n or MAX_POINTS) < sizes[1]:
            raise es.InvalidInput(
                f"n = {budget.n:,} is too few for level 1, which has {sizes[1]:,.0f} points in "
                f"{problem.noise.dim:,} dimensions. Raise n."
            )
        grid, level = Grid(problem), 0
        if sizes[least] > grid.limit:
            raise _too_large(least, problem.noise.dim, sizes[least], grid.limit)

        def fit(size: int) -> int:
            return int(sizes[sizes <= min(size, grid.limit)][-1])

        def advance(size: int) -> es.Estimate:
            nonlocal level
            while grid.size < size:
                margin, first, level = grid.margin(), grid.count, level + 1
                grid.refine(margin, len(margin), 0, int(sizes[level]) + 1, size)
                grid.evaluate(run, first)
            return grid.estimate(grid.assess())

        if self.level is not None and not budget.has_tolerance:
            result = advance(fit(min(int(sizes[least]), budget.n or MAX_POINTS)))
        else:
            result = until_accurate(
                run,
                advance,
                fit=fit,
                first=int(sizes[least]),
                rate=self.convergence.rate,
                best_rate=self.convergence.best_rate,
                patience=2**14,
            )
        details = {"level": level, **grid.details()}
        return evolve(result, method=es.Cubature(Smolyak(level)), details=details)


def _sizes(noise: Noise) -> Array:
    """The points at each level, shape (MAX_LEVEL + 1,), from powers of the rules' counts."""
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
