"""Least squares by a QR factorisation that is streamed over the blocks."""

import math
from typing import NamedTuple, final

import numpy as np
from attrs import frozen
from scipy import linalg

from estimand.core.solver import Rows, Solution, Solver, System
from estimand.kernels.jit import Array
from estimand.methods.least_squares.scaling import column_norms, squares_in_range
from estimand.support.errors import InvalidInput

MAX_QR_COLUMNS = 2**13  # The triangle then takes half a gigabyte, and a solve holds a few.
# A singular value of the equilibrated columns below this is taken for zero. It is far above the
# rounding error of the factorisation, so a dependent column is never kept by accident.
_RANK_TOLERANCE = 1e-11
# LAPACK's condition estimate is rough, and in another norm. Only a triangle that clears the
# tolerance by this factor is solved without looking at its singular values.
_FULL_RANK_MARGIN = 1e3
_PANEL_COLUMNS = 32  # The usual block size of LAPACK's QR.
# Past this many columns a full SVD costs more than iterating for the largest singular value, of
# which the condition number needs only three digits.
_MAX_SVD_COLUMNS = 512
_SINGULAR_VALUE_TOLERANCE = 1e-3


@final
@frozen
class QR(Solver):
    """A least-squares solver by Householder's QR factorisation, in one pass over the rows.

    It stores only the triangular factor, so its memory does not grow with the number of rows. It is
    stable at any condition number, and takes up to 8,192 columns. If the columns are linearly
    dependent, the constant is fitted first, and the other coefficients are those of least norm. So
    a control variate that never varies in the sample cannot change the estimate.

    Notes
    -----
    Each block of ``[V, f]``, the design matrix beside the values, is merged into the triangular
    factor of the blocks before it. The coefficients then solve ``R c = Q.T @ f``. The cost is of
    order ``rows * columns**2``.

    References
    ----------
    Filipović, Glau, Nakatsukasa and Statti (2019), *Weighted Monte Carlo with least squares and
    randomized extended Kaczmarz for option pricing*, section 2.3 and Figure 1.

    Examples
    --------
    Monomials are too badly conditioned for `CG`:

    >>> import estimand as es
    >>> problem = es.Integral(lambda x: x[:, 0] ** 7, 1)
    >>> result = es.estimate(problem, es.MCLS(es.Monomials(7), solver=es.QR()), n=1000, seed=1)
    >>> round(result.value, 9), result.details["condition_number"] > 1e4
    (0.125, True)
    """

    def solve(self, system: System) -> Solution:
        if system.columns > MAX_QR_COLUMNS:
            raise InvalidInput(
                f"QR takes at most {MAX_QR_COLUMNS:,} basis functions; this basis has "
                f"{system.columns:,}. Use a smaller basis, or solver='cg'."
            )
        return _solve_factor(system.fold(_block_factor, _merge_factors), system.columns)


class _Factor(NamedTuple):
    """A system with few rows that has the same solution and residuals as a larger one.

    `matrix` has the shape (rows, columns), and `right` (rows, outputs). `residual_norms`, shape
    (outputs,), are those of the part of the values that no combination of the columns can reach.
    """

    matrix: Array
    right: Array
    residual_norms: Array


def _block_factor(rows: Rows) -> _Factor:
    """Reduce a block to a triangle, unless it is so short that this would save no work."""
    matrix, target = rows.matrix(), rows.target()
    (count, columns), outputs = matrix.shape, target.shape[1]
    if count <= 2 * columns:
        return _Factor(matrix, target, np.zeros(outputs))
    if outputs > columns:  # Factoring the values too would cost the square of their number.
        orthonormal, upper = np.linalg.qr(matrix)
        right = orthonormal.T @ target
        return _Factor(upper, right, column_norms(target - orthonormal @ right))
    joined = np.asarray(np.linalg.qr(np.vstack([matrix.T, target.T]).T, mode="r"))
    upper, right, rest = joined[:columns, :columns], joined[:columns, columns:], joined[columns:]
    return _Factor(upper, right, column_norms(rest[:, columns:]))


def _triangular(factor: _Factor) -> _Factor:
    """The same factor with a square, upper triangular matrix."""
    (rows, columns), outputs = factor.matrix.shape, factor.right.shape[1]
    if rows == columns and linalg.bandwidth(factor.matrix)[0] == 0:
        return factor
    empty = _Factor(np.zeros((columns, columns)), np.zeros((columns, outputs)), np.zeros(outputs))
    return _merge_factors(empty, factor)


def _merge_factors(first: _Factor, second: _Factor) -> _Factor:
    """The triangular factor of the rows of both."""
    first = _triangular(first)
    panel = min(_PANEL_COLUMNS, len(first.matrix))
    upper, reflectors, blocks, _ = linalg.lapack.dtpqrt(0, panel, first.matrix, second.matrix)
    right, rest, _ = linalg.lapack.dtpmqrt(
        0, reflectors, blocks, first.right, second.right, trans="T"
    )
    earlier = np.hypot(first.residual_norms, second.residual_norms)
    return _Factor(upper, right, np.hypot(earlier, column_norms(rest)))


def _solve_factor(factor: _Factor, columns: int) -> Solution:
    """Solve from a factor of a system with `columns` columns."""
    upper, right, unreached = _triangular(factor)
    norms = np.linalg.norm(upper, axis=0)
    norms[norms == 0] = 1.0
    if linalg.lapack.dtrcon(upper / norms)[0] > _FULL_RANK_MARGIN * _RANK_TOLERANCE:
        whitener = linalg.solve_triangular(upper, np.eye(columns))
        coefficients, condition = linalg.solve_triangular(upper, right), _condition(upper, whitener)
    else:
        whitener = _rank_deficient_whitener(upper, norms)
        coefficients = whitener @ ((upper @ whitener).T @ right)
        condition = _condition(upper, whitener) if whitener.shape[1] == columns else math.inf
    residual_norms = np.hypot(column_norms(right - upper @ coefficients), unreached)
    return Solution(
        coefficients=coefficients,
        condition=condition,
        whitener=whitener,
        residual_squares=squares_in_range(residual_norms),
        residual_norms=residual_norms,
    )


def _rank_deficient_whitener(upper: Array, norms: Array) -> Array:
    """A pseudo-inverse of the triangle, shape (columns, rank), that always keeps the constant.

    Past its first row and column the triangle is that of the centred columns. Their null space is
    dropped, by an SVD.
    """
    _, singular_values, vectors = np.linalg.svd(upper[1:, 1:] / norms[1:])
    kept = singular_values > _RANK_TOLERANCE
    whitener = np.zeros((len(upper), 1 + kept.sum()))
    whitener[1:, 1:] = vectors[kept].T / singular_values[kept] / norms[1:, np.newaxis]
    if upper[0, 0]:  # Choose the first row so that ``upper[0] @ whitener`` is (1, 0, ..., 0).
        whitener[0] = (np.eye(1, whitener.shape[1])[0] - upper[0] @ whitener) / upper[0, 0]
    return whitener


def _condition(matrix: Array, inverse: Array) -> float:
    """The condition number in the 2-norm."""
    if len(matrix) <= _MAX_SVD_COLUMNS:
        return float(np.linalg.norm(matrix, 2) * np.linalg.norm(inverse, 2))
    return _largest_singular_value(matrix) * _largest_singular_value(inverse)


def _largest_singular_value(matrix: Array) -> float:
    from scipy.sparse.linalg import svds

    start = np.cos(np.arange(min(matrix.shape)))  # Fixed, so that a run repeats to the bit.
    return float(
        svds(matrix, k=1, tol=_SINGULAR_VALUE_TOLERANCE, v0=start, return_singular_vectors=False)[0]
    )
