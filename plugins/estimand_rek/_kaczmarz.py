"""The randomised extended Kaczmarz method, by single lines and by blocks."""

from typing import final

import numpy as np
from attrs import frozen

from estimand.plugin import Array, Indices, Solution, Solver, System, checks, probe_condition
from estimand_rek._matrices import Matrix, matrix_of
from estimand_rek._projections import project

_DEFAULT_TOLERANCE = 1e-12
_ROUNDING = 1e-14
_CHECKS = 500  # The default limit of REK, in checks of its stopping rule,
_LEAST_ITERATIONS = 10**5  # but at least this many iterations.
_ROW_STEPS = 8  # Each costs little beside a step over whole columns.
_ROWS_PER_COLUMN = 4


def _tolerance(tolerance: float | None) -> float | None:
    return None if tolerance is None else checks.real("tolerance", tolerance, minimum=0, maximum=1)


def _count(name: str, count: int | None) -> int | None:
    return None if count is None else checks.whole(name, count, minimum=1)


@final
@frozen(init=False)
class REK(Solver):
    """Randomised extended Kaczmarz: Filipović, Glau, Nakatsukasa and Statti (2019), Algorithm 2.

    Each iteration projects z, which starts as the right-hand side f, off one column, and the
    coefficients c onto the equation of one row. It reaches the least-squares solution of least
    norm, holding a few numbers for each row and never the matrix V.

    Parameters
    ----------
    tolerance : float, optional
        The rule of Zouzias and Freris (2013), checked every ``8 min(rows, columns)`` iterations:
        stop when ``|V c - (f - z)| <= tolerance |V|_F |c|`` and ``|V' z| <= tolerance |V|_F^2
        |c|``. By default it is 1e-12, and a fit to a sample also stops once the solver's error is
        about a tenth of the statistical error.
    max_iterations : int, optional
        By default 4,000 for each column, and at least 100,000.
    """

    tolerance: float | None
    max_iterations: int | None

    def __init__(
        self, *, tolerance: float | None = None, max_iterations: int | None = None
    ) -> None:
        self.__attrs_init__(_tolerance(tolerance), _count("max_iterations", max_iterations))

    def solve(self, system: System) -> Solution:
        matrix, seed = matrix_of(system), system.run.seed.child("rek")
        row_squares, column_squares = matrix.squared_norms()
        stop = _StoppingRule(system, matrix, column_squares, self.tolerance)
        pick_rows = _Picker(row_squares, seed.child("rows").generator())
        pick_columns = _Picker(column_squares, seed.child("columns").generator())
        period = 8 * min(matrix.shape)
        most = self.max_iterations or max(_CHECKS * period, _LEAST_ITERATIONS)
        z = matrix.target.T.copy()
        c = np.zeros((len(z), system.columns))
        iterations, converged = 0, stop(c.T, z.T)
        while not converged and iterations < most:
            check = min(iterations + period, most)
            # The picks do not depend on the iterates, so their lines are made a batch at a time.
            while steps := min(matrix.batch, check - iterations):
                i, j = pick_rows(steps), pick_columns(steps)
                zeros = np.zeros((len(z), steps))
                z_at_i = project(*matrix.columns(j), column_squares[j], zeros, z, i)
                goals = np.ascontiguousarray(matrix.target[i].T - z_at_i)
                project(*matrix.rows(i), row_squares[i], goals, c, j)
                iterations += steps
            converged = stop(c.T, z.T)
        details = {"row_picks": "uniform" if pick_rows.uniform else "by squared norm"}
        return Solution(
            coefficients=c.T,
            converged=converged,
            iterations=iterations,
            condition=stop.condition,
            details=details,
        )


@final
@frozen(init=False)
class BlockREK(Solver):
    """The block form of `REK`, made of matrix products.

    The scheme of Needell, Zhao and Zouzias (2015), with each projection onto a block replaced by
    one step of steepest descent on it. That needs only products with the block, which polynomial
    bases give without forming it. An iteration takes every block of a random partition of the
    columns, then eight random blocks of rows.

    Parameters
    ----------
    tolerance : float, optional
        As for `REK`, checked at each iteration.
    max_iterations : int, optional
    column_blocks : int, optional
        A product costs the same for few columns as for all, so one block is usually fastest.
    block_rows : int, optional
        The rows in a block; by default four for each column, and at least 256.
    """

    tolerance: float | None
    max_iterations: int
    column_blocks: int
    block_rows: int | None

    def __init__(
        self,
        *,
        tolerance: float | None = None,
        max_iterations: int = 5000,
        column_blocks: int = 1,
        block_rows: int | None = None,
    ) -> None:
        self.__attrs_init__(
            _tolerance(tolerance),
            checks.whole("max_iterations", max_iterations, minimum=1),
            checks.whole("column_blocks", column_blocks, minimum=1),
            _count("block_rows", block_rows),
        )

    def solve(self, system: System) -> Solution:
        matrix, random = matrix_of(system), system.run.seed.child("block-rek").generator()
        (rows, columns), z = matrix.shape, matrix.target.copy()
        stop = _StoppingRule(system, matrix, matrix.squared_norms()[1], self.tolerance)
        block_rows = min(self.block_rows or max(_ROWS_PER_COLUMN * columns, 256), rows)
        c, iterations = np.zeros((columns, z.shape[1])), 0
        while True:
            gradient = matrix.correlate(z)
            converged = stop(c, z, gradient)
            if converged or iterations == self.max_iterations:
                return Solution(
                    coefficients=c,
                    converged=converged,
                    iterations=iterations,
                    condition=stop.condition,
                )
            blocks = np.array_split(random.permutation(columns), min(self.column_blocks, columns))
            for turn, block in enumerate(blocks):
                direction = np.zeros_like(c)
                direction[block] = (matrix.correlate(z) if turn else gradient)[block]
                image = matrix.combine(direction)
                z -= _step_length(direction, image) * image
            for _ in range(min(_ROW_STEPS, -(-rows // block_rows))):
                chosen = np.sort(random.choice(rows, block_rows, replace=False))
                part = matrix.part(chosen)
                direction = part.correlate(part.target - z[chosen] - part.combine(c))
                c += _step_length(direction, part.combine(direction)) * direction
            iterations += 1


def _norms(vectors: Array) -> Array:
    return np.asarray(np.linalg.norm(vectors, axis=0))


def _step_length(gradient: Array, image: Array) -> Array:
    """The exact line search along a gradient, given the matrix times it; shape (outputs,)."""
    below = _norms(image)
    return np.asarray(np.divide(_norms(gradient), below, out=0 * below, where=below > 0) ** 2)


class _Picker:
    """Draws lines with probability proportional to their squared norms."""

    def __init__(self, squares: Array, random: np.random.Generator) -> None:
        self._random, self._count = random, squares.size
        self.uniform = bool(np.ptp(squares) <= 1e-9 * squares.max())
        self._cumulative = None if self.uniform else np.cumsum(squares)

    def __call__(self, count: int) -> Indices:
        if self._cumulative is None:
            return self._random.integers(self._count, size=count)
        levels = (1 - self._random.random(count)) * self._cumulative[-1]  # Never 0: no empty line.
        return np.asarray(np.searchsorted(self._cumulative, levels))


class _StoppingRule:
    """Zouzias and Freris's two tests, and by default the statistical one as well.

    Attributes
    ----------
    condition : float
        The matrix's condition number, from below.
    """

    def __init__(
        self, system: System, matrix: Matrix, column_squares: Array, tolerance: float | None
    ) -> None:
        self._system, self._matrix, self._tolerance = system, matrix, tolerance
        self._frobenius = float(np.sqrt(column_squares.sum()))
        # Without this the tests could never pass where the solution is 0.
        self._rounding = _ROUNDING * _norms(matrix.target)
        unit = self._frobenius or 1.0
        self.condition = probe_condition(
            lambda x: matrix.correlate(matrix.combine(x / unit) / unit),
            system.columns,
            system.run.seed.child("condition"),
        )

    def __call__(self, c: Array, z: Array, gradient: Array | None = None) -> bool:
        matrix, frobenius = self._matrix, self._frobenius
        if frobenius == 0:
            return True
        tolerance = _DEFAULT_TOLERANCE if self._tolerance is None else self._tolerance
        allowed = tolerance * frobenius * _norms(c) + self._rounding
        slope = _norms(matrix.correlate(z) if gradient is None else gradient) / frobenius
        # The least singular value is at least their root mean square over the condition number.
        z_error = slope * matrix.shape[1] ** 0.5 * min(self.condition, 1 / _ROUNDING)
        room = np.sqrt(self._system.allowance(_norms(z) ** 2)) * (self._tolerance is None)

        def passes(gap: Array | float) -> bool:
            return bool(np.all((np.maximum(gap, slope) <= allowed) | (gap + z_error <= room)))

        # The gap costs a product, so it is measured only when the rest leaves hope.
        return passes(0.0) and passes(_norms(matrix.combine(c) - (matrix.target - z)))
