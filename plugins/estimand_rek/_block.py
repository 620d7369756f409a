"""The extended Kaczmarz method on blocks of rows and columns, which the paper only mentions."""

from typing import final

import numpy as np
from attrs import frozen

from estimand.plugin import Array, Solution, Solver, System, checks
from estimand_rek._matrices import Matrix, matrix_of
from estimand_rek._stopping import StoppingRule, checked_count, checked_tolerance, norms

_MAX_ROW_STEPS = 8  # For each iteration. Each costs little beside a step on whole columns.
# The default block of rows: tall enough to be well conditioned, and to outweigh Python's overhead.
_ROWS_PER_COLUMN, _MIN_BLOCK_ROWS = 4, 256
_ROW_CONTRACTION = 0.5  # What a step on such a block leaves of the misfit: about 1 / sqrt(1 + 4).


@final
@frozen(init=False)
class BlockREK(Solver):
    """The block form of `REK`, whose steps are matrix products.

    Like `REK`, it minimises ``|V c - f|`` without storing the matrix V, and gives the solution c of
    minimum norm. It is usually faster, and uses every thread.

    Parameters
    ----------
    tolerance : float, optional
        As in `REK`, but the tests are made at every iteration. By default it is 1e-12, and a fit to
        a random sample also stops at about a tenth of the statistical error.
    max_iterations : int, default 5000
        The iterations after which it gives up, with a warning. Each passes over the whole matrix.
    column_blocks : int, default 1
        The number of blocks into which the columns are split. A product costs the same for a few
        columns as for all of them, so one block is usually fastest.
    block_rows : int, optional
        The rows in a block. By default four for each column, and at least 256.

    Notes
    -----
    As in `REK`, a vector z tends to the least-squares residual, and c to a solution of
    ``V c = f - z``. An iteration updates z on every block of a random partition of the columns. It
    then updates c on up to eight random blocks of rows, until c is about as accurate as z.

    Each update is one step along the block's gradient, in place of a projection onto the block.
    That needs only products with the block, which a polynomial basis gives without forming it.

    References
    ----------
    Needell, Zhao and Zouzias (2015), *Randomized block Kaczmarz method with projection for solving
    least squares*.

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
            checked_tolerance(tolerance),
            checks.whole("max_iterations", max_iterations, minimum=1),
            checks.whole("column_blocks", column_blocks, minimum=1),
            checked_count("block_rows", block_rows),
        )

    def solve(self, system: System) -> Solution:
        (matrix, unit), random = matrix_of(system), system.run.seed.child("block-rek").generator()
        (rows, columns), z = matrix.shape, matrix.target.copy()
        stop = StoppingRule(system, matrix, matrix.sum_of_squares(), self.tolerance)
        block_rows = min(self.block_rows or max(_ROWS_PER_COLUMN * columns, _MIN_BLOCK_ROWS), rows)
        c, iterations = np.zeros((columns, z.shape[1])), 0
        share = (block_rows / rows) ** 0.5  # Of a vector's norm, in a block of rows.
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
            moved = np.zeros(z.shape[1])  # How far z moves, squared.
            blocks = np.array_split(random.permutation(columns), min(self.column_blocks, columns))
            for turn, block in enumerate(blocks):
                direction = np.zeros_like(c)
                direction[block] = (matrix.rmatvec(z) if turn else gradient)[block]
                image = matrix.matvec(direction)
                image *= _squared_ratio(norms(direction), norms(image))  # The exact line search.
                z -= image
                moved += norms(image) ** 2
            for _ in range(min(_MAX_ROW_STEPS, -(-rows // block_rows))):
                chosen = np.sort(random.choice(rows, block_rows, replace=False))
                misfit = _row_step(matrix.submatrix(chosen), z[chosen], c, share * stop.rounding)
                # There is no gain in following z much more closely than it still moves.
                if np.all(_ROW_CONTRACTION * misfit <= share * np.sqrt(moved)):
                    break
            iterations += 1


def _row_step(block: Matrix, z: Array, c: Array, rounding: Array) -> Array:
    """Move c towards ``V c = f - z`` on a block. Returns the misfit before, shape (outputs,).

    The block's equations, each times its misfit, add up to one equation, and c is projected onto
    that. The system is consistent, since z differs from f by columns of V, so c's error falls.
    """
    misfits = block.target - z - block.matvec(c)
    normal, misfit = block.rmatvec(misfits), norms(misfits)
    # A misfit that is only rounding need not be consistent, and could send c anywhere.
    c += (misfit > rounding) * _squared_ratio(misfit, norms(normal)) * normal
    return misfit


def _squared_ratio(above: Array, below: Array) -> Array:
    """``(above / below)**2``, and 0 where there is no direction to step along."""
    return np.asarray(np.divide(above, below, out=np.zeros_like(below), where=below > 0) ** 2)
