"""The randomised extended Kaczmarz method, on single rows and columns, and on blocks."""

from typing import final

import numpy as np
from attrs import frozen

from estimand.plugin import Array, Indices, Solution, Solver, System, checks, probe_condition
from estimand_rek._matrices import Matrix, matrix_of
from estimand_rek._projections import project

_DEFAULT_TOLERANCE = 1e-12  # Nearly full precision, with room for the rounding of the iterates.
_RESIDUAL_ROUNDING = 1e-14  # A residual this small, relative to the right-hand side, is rounding.
_MAX_CONDITION = 1e14  # Past this a matrix is singular in doubles, and its estimate may be inf.
_CHECK_PERIOD = 8  # Times min(rows, columns): the iterations between tests, as in the paper.
# REK's default limit. 500 tests allow about a hundred times the iterations that a well-conditioned
# system takes. A small system's iterations cost so little that it may take many more.
_MAX_CHECKS, _MIN_ITERATION_LIMIT = 500, 10**5
_ROW_STEPS = 8  # For each iteration of BlockREK. Each costs little beside a step on whole columns.
# The default block of rows: tall enough to be well conditioned, and to outweigh Python's overhead.
_ROWS_PER_COLUMN, _MIN_BLOCK_ROWS = 4, 256
_EQUAL_NORMS = 1e-9  # Squared norms this close, relatively, differ only by rounding.


def _tolerance(tolerance: float | None) -> float | None:
    return None if tolerance is None else checks.real("tolerance", tolerance, minimum=0, maximum=1)


def _count(name: str, count: int | None) -> int | None:
    return None if count is None else checks.whole(name, count, minimum=1)


@final
@frozen(init=False)
class REK(Solver):
    """Randomised extended Kaczmarz: Filipović, Glau, Nakatsukasa and Statti (2019), Algorithm 2.

    It minimises ``|V c - f|``, and reaches the solution of least norm. It holds a few numbers for
    each row, and never the matrix V. On a well-conditioned system `CG` is faster.

    Parameters
    ----------
    tolerance : float, optional
        The rule of Zouzias and Freris (2013), checked every ``8 min(rows, columns)`` iterations:
        stop when ``|V c - (f - z)| <= tolerance |V|_F |c|`` and ``|V' z| <= tolerance |V|_F^2
        |c|``. By default it is 1e-12, and a fit to a sample also stops once the solver's error is
        about a tenth of the statistical error.
    max_iterations : int, optional
        Where it gives up: by default after ``4000 min(rows, columns)``, and at least 100,000.

    Notes
    -----
    From c = 0 and z = f, each iteration picks a row i and a column j, with probabilities in
    proportion to their squared norms, and makes two projections (lines 5 and 6 of Algorithm 2)::

        c += (f[i] - z[i] - V[i] @ c) / |V[i]|^2 * V[i]
        z -= (V[:, j] @ z) / |V[:, j]|^2 * V[:, j]

    So z tends to the least-squares residual, and c to a solution of ``V c = f - z``. The bound on
    the expected squared error falls by ``1 - s^2 / |V|_F^2`` every two iterations, where s is the
    least nonzero singular value: see equation (5) of [1]_. That paper prints the second stopping
    test with ``|V|_F`` in place of its square, which would make it depend on the scale of V.

    References
    ----------
    .. [1] Filipović, Glau, Nakatsukasa and Statti (2019), "Weighted Monte Carlo with least squares
       and randomized extended Kaczmarz for option pricing", section 2.3.
    .. [2] Zouzias and Freris (2013), "Randomized extended Kaczmarz for solving least squares".

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> from estimand_rek import REK
    >>> problem = es.Integral(lambda x: np.exp(x.sum(axis=1)), dim=2)
    >>> result = es.estimate(problem, es.MCLS(es.Legendre(5), "weighted", REK()), n=2000, seed=1)
    >>> print(f"{result.value:.3f}")
    2.952
    """

    tolerance: float | None
    max_iterations: int | None

    def __init__(
        self, *, tolerance: float | None = None, max_iterations: int | None = None
    ) -> None:
        self.__attrs_init__(_tolerance(tolerance), _count("max_iterations", max_iterations))

    def solve(self, system: System) -> Solution:
        (matrix, unit), seed = matrix_of(system), system.run.seed.child("rek")
        row_squares, column_squares = matrix.squared_norms()
        stop = _StoppingRule(system, matrix, column_squares, self.tolerance)
        pick_rows = _IndexSampler(row_squares, seed.child("rows").generator())
        pick_columns = _IndexSampler(column_squares, seed.child("columns").generator())
        period = _CHECK_PERIOD * min(matrix.shape)
        limit = self.max_iterations or max(_MAX_CHECKS * period, _MIN_ITERATION_LIMIT)
        z = matrix.target.T.copy()
        c = np.zeros((len(z), system.columns))
        iterations, converged = 0, stop(c.T, z.T)
        while not converged and iterations < limit:
            next_check = min(iterations + period, limit)
            # The picks do not depend on the iterates, nor z on c. So the rows and columns are made
            # a batch at a time, and all its column steps (line 5) precede its row steps (line 6).
            while steps := min(matrix.batch, next_check - iterations):
                i, j = pick_rows(steps), pick_columns(steps)
                zeros = np.zeros((len(z), steps))
                z_at_i = project(*matrix.columns(j), column_squares[j], zeros, z, i)
                targets = np.ascontiguousarray(matrix.target[i].T - z_at_i)
                project(*matrix.rows(i), row_squares[i], targets, c, j)
                iterations += steps
            converged = stop(c.T, z.T)
        details = {"row_picks": "uniform" if pick_rows.uniform else "by squared norm"}
        return Solution(
            coefficients=c.T * unit,
            converged=converged,
            iterations=iterations,
            condition=stop.condition,
            details=details,
        )


@final
@frozen(init=False)
class BlockREK(Solver):
    """The block form of `REK`, made of matrix products.

    Like `REK`, it reaches the least-squares solution of least norm without storing the matrix V.

    Parameters
    ----------
    tolerance : float, optional
        Stop when ``|V c - (f - z)| <= tolerance |V|_F |c|`` and ``|V' z| <= tolerance |V|_F^2
        |c|``, where z is the running residual. This is checked at each iteration. By default it is
        1e-12, and a fit to a sample also stops at about a tenth of the statistical error.
    max_iterations : int, optional
        Where it gives up.
    column_blocks : int, optional
        The blocks into which the columns are split. A product costs the same for few columns as
        for all, so one block is usually fastest.
    block_rows : int, optional
        The rows in a block; by default four for each column, and at least 256.

    Notes
    -----
    It is the scheme of [1]_, with each projection onto a block replaced by one step of steepest
    descent on it. That needs only products with the block, which polynomial bases give without
    forming it. An iteration updates z on every block of a random partition of the columns, and then
    c on up to eight random blocks of rows.

    References
    ----------
    .. [1] Needell, Zhao and Zouzias (2015), "Randomized block Kaczmarz method with projection for
       solving least squares".

    Examples
    --------
    >>> from estimand_rek import BlockREK, lstsq
    >>> lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 4], BlockREK(), seed=1).coefficients.round(4)
    array([0.8333, 1.5   ])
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
        (matrix, unit), random = matrix_of(system), system.run.seed.child("block-rek").generator()
        (rows, columns), z = matrix.shape, matrix.target.copy()
        stop = _StoppingRule(system, matrix, matrix.squared_norms()[1], self.tolerance)
        block_rows = min(self.block_rows or max(_ROWS_PER_COLUMN * columns, _MIN_BLOCK_ROWS), rows)
        c, iterations = np.zeros((columns, z.shape[1])), 0
        while True:
            gradient = matrix.rmatvec(z)
            converged = stop(c, z, gradient)
            if converged or iterations == self.max_iterations:
                return Solution(
                    coefficients=c * unit,
                    converged=converged,
                    iterations=iterations,
                    condition=stop.condition,
                )
            blocks = np.array_split(random.permutation(columns), min(self.column_blocks, columns))
            for turn, block in enumerate(blocks):
                direction = np.zeros_like(c)
                direction[block] = (matrix.rmatvec(z) if turn else gradient)[block]
                image = matrix.matvec(direction)
                z -= _step_length(direction, image) * image
            for _ in range(min(_ROW_STEPS, -(-rows // block_rows))):
                chosen = np.sort(random.choice(rows, block_rows, replace=False))
                part = matrix.submatrix(chosen)
                direction = part.rmatvec(part.target - z[chosen] - part.matvec(c))
                c += _step_length(direction, part.matvec(direction)) * direction
            iterations += 1


def _norms(vectors: Array) -> Array:
    return np.asarray(np.linalg.norm(vectors, axis=0))


def _step_length(gradient: Array, image: Array) -> Array:
    """The exact line search along a gradient, given the matrix times it; shape (outputs,)."""
    image_norm = _norms(image)
    return np.asarray(
        np.divide(_norms(gradient), image_norm, out=0 * image_norm, where=image_norm > 0) ** 2
    )


class _IndexSampler:
    """Draws rows, or columns, with probabilities in proportion to their squared norms."""

    def __init__(self, squares: Array, random: np.random.Generator) -> None:
        self._random, self._count = random, squares.size
        self.uniform = bool(np.ptp(squares) <= _EQUAL_NORMS * squares.max())
        self._cumulative = None if self.uniform else np.cumsum(squares)

    def __call__(self, count: int) -> Indices:
        if self._cumulative is None:
            return self._random.integers(self._count, size=count)
        # A level is never 0, so a row of zeros is never picked.
        levels = (1 - self._random.random(count)) * self._cumulative[-1]
        return np.asarray(np.searchsorted(self._cumulative, levels))


class _StoppingRule:
    """Passes on Zouzias and Freris's two tests or, by default, on a statistical one.

    The statistical test bounds the error in the fitted values V c by ``|V c - (f - z)|`` plus z's
    distance from the least-squares residual, and compares that with `System.allowance`.

    Attributes
    ----------
    condition : float
        A lower bound on the matrix's condition number.
    """

    def __init__(
        self, system: System, matrix: Matrix, column_squares: Array, tolerance: float | None
    ) -> None:
        self._system, self._matrix, self._tolerance = system, matrix, tolerance
        self._frobenius = float(np.sqrt(column_squares.sum()))
        # Without this the tests could never pass where the solution is 0.
        self._rounding = _RESIDUAL_ROUNDING * _norms(matrix.target)
        scale = self._frobenius or 1.0
        self.condition = probe_condition(
            lambda x: matrix.rmatvec(matrix.matvec(x / scale) / scale),
            system.columns,
            system.run.seed.child("condition"),
        )

    def __call__(self, c: Array, z: Array, gradient: Array | None = None) -> bool:
        matrix, frobenius = self._matrix, self._frobenius
        if frobenius == 0:
            return True
        tolerance = _DEFAULT_TOLERANCE if self._tolerance is None else self._tolerance
        allowed = tolerance * frobenius * _norms(c) + self._rounding
        scaled_gradient = _norms(matrix.rmatvec(z) if gradient is None else gradient) / frobenius
        # z is within |V' z| / s of the residual, and the least singular value s is at least the
        # root mean square of them all, |V|_F / sqrt(columns), over the condition number.
        z_error = scaled_gradient * matrix.shape[1] ** 0.5 * min(self.condition, _MAX_CONDITION)
        statistical = np.sqrt(self._system.allowance(_norms(z) ** 2)) * (self._tolerance is None)

        def passes(misfit: Array | float) -> bool:
            within_tolerance = np.maximum(misfit, scaled_gradient) <= allowed
            return bool(np.all(within_tolerance | (misfit + z_error <= statistical)))

        # The misfit costs a product, so it is computed only if a misfit of 0 would pass.
        return passes(0.0) and passes(_norms(matrix.matvec(c) - (matrix.target - z)))
