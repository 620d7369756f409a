"""Checks of a `Solver`, against LAPACK's solution of systems that fit in memory."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from estimand.core.budget import Budget
from estimand.core.estimator import Run
from estimand.core.sampler import Span
from estimand.core.solver import Rows, Solution, Solver, System
from estimand.kernels.jit import Array
from estimand.methods.bases.classical import Legendre
from estimand.problems.integral import Integral
from estimand.support.errors import Unsupported
from estimand.support.seeds import Seed
from estimand.support.workers import serial_blas
from estimand.testing._cases import smooth
from estimand.testing._verdicts import Trial, require, require_array, require_close

Result = TypeVar("Result")

_ROWS, _BLOCK = 1000, 256  # Several blocks, the last of them short.
_ALLOWANCE_FACTOR = 10  # An iterative solver can only estimate its own error.


class _SmallBlocks(System):
    """A polynomial fit in several short blocks."""

    def __init__(self, *, outputs: int = 1, weighted: bool = False, threads: int = 1) -> None:
        run = Run(Budget(_ROWS), Seed(("solver",)), threads=threads)
        super().__init__(Legendre(2).bind(Integral(smooth, 2)), run)
        generator = Seed(("rows",)).generator()
        self.x = generator.random((_ROWS, 2))
        self.y = np.column_stack([smooth(self.x), np.abs(self.x[:, 0] - 0.3)])[:, :outputs].copy()
        self.weights = 0.1 + 2 * self.x[:, 1] ** 2 if weighted else None

    @property
    def rows(self) -> int:
        return _ROWS

    def block(self, start: int, size: int) -> Rows:
        part, weights = slice(start, start + size), self.weights
        span = Span(0, start, min(size, _ROWS - start))
        scale = None if weights is None else weights[part]
        return Rows(span, self.features, self.x[part], self.y[part], scale)

    def map(self, task: Callable[[Rows], Result], start: int = 0) -> Iterator[Result]:
        return self.run.map(task, [self.block(at, _BLOCK) for at in range(start, _ROWS, _BLOCK)])


class _Solved(NamedTuple):
    solution: Solution
    matrix: Array
    target: Array


def trials(solver: Solver, cases: object) -> Iterator[Trial]:
    """The checks of a solver."""
    every = (least_squares, several_outputs, weighted_rows, solves_repeatably, true_diagnostics)
    return (partial(each, solver) for each in every)


def _solve(solver: Solver, system: _SmallBlocks) -> _Solved:
    whole = system.block(0, _ROWS)
    matrix, target = whole.matrix(), whole.target().copy()
    with serial_blas():
        return _Solved(solver.solve(system), matrix, target)


def _require_best_fit(solver: Solver, system: _SmallBlocks) -> None:
    solution, matrix, target = _solve(solver, system)
    best, residual_squares = np.linalg.lstsq(matrix, target)[:2]
    require_array("coefficients", solution.coefficients, best.shape)
    require(solution.converged, "It did not converge on a small, well-conditioned system.")
    excess = np.sum((matrix @ (solution.coefficients - best)) ** 2, axis=0)
    worst = np.max(excess / system.allowance(np.asarray(residual_squares)))
    require(worst <= _ALLOWANCE_FACTOR, f"The fit is off by {worst:.3g} times System.allowance.")


def least_squares(solver: Solver) -> None:
    """It finds the best fit over all the blocks."""
    _require_best_fit(solver, _SmallBlocks())


def several_outputs(solver: Solver) -> None:
    """It fits every output, or refuses."""
    with contextlib.suppress(Unsupported):
        _require_best_fit(solver, _SmallBlocks(outputs=2))


def weighted_rows(solver: Solver) -> None:
    """It heeds the rows' weights, or refuses."""
    with contextlib.suppress(Unsupported):
        _require_best_fit(solver, _SmallBlocks(weighted=True))


def solves_repeatably(solver: Solver) -> None:
    """One seed gives the same bits on any number of threads."""
    one, two = (_solve(solver, _SmallBlocks(threads=k)).solution.coefficients for k in (1, 2))
    require(np.array_equal(one, two), "Two solves differ. Take randomness from system.run.seed.")


def true_diagnostics(solver: Solver) -> None:
    """The residuals, the whitener and the condition number are right, where they are given."""
    solution, matrix, target = _solve(solver, _SmallBlocks())
    if solution.residual_squares is not None:
        squares = np.sum((target - matrix @ solution.coefficients) ** 2, axis=0)
        require_close(solution.residual_squares, squares, "residual_squares is wrong.", rtol=1e-3)
    if solution.whitener is not None:
        white = matrix @ solution.whitener
        require_close(white.T @ white, np.eye(white.shape[1]), "whitener is wrong.", rtol=1e-6)
    if solution.condition is not None:
        true = np.linalg.cond(matrix)
        require(
            true / 3 <= solution.condition <= 3 * true,
            f"condition is {solution.condition:.3g}, but the matrix's is {true:.3g}.",
        )
