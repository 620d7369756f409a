"""Least squares by a QR factorisation that is streamed over the blocks."""

import math
from typing import final

import numpy as np
from attrs import frozen
from scipy import linalg

from estimand.core.solver import Rows, Solution, Solver, System
from estimand.kernels.jit import Array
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
    """Householder's QR in one pass, holding one triangle whatever the number of rows.

    It suits any conditioning, and takes up to 8,192 columns. Where the columns are dependent, the
    constant is fitted first and the others take the least norm, so a control that never varies in
    the sample cannot move the estimate.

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


def _block_factor(rows: Rows) -> Array:
    """A factor of a block's ``[V, f]``: any matrix with the same Gram matrix, and few rows."""
    joined = np.vstack([rows.matrix().T, rows.target().T]).T
    tall = len(joined) > 2 * joined.shape[1]  # Otherwise factoring first would save no work.
    return np.asarray(np.linalg.qr(joined, mode="r")) if tall else joined


def _triangle(factor: Array) -> Array:
    """The square upper triangle with the same Gram matrix as `factor`."""
    width = factor.shape[1]
    if len(factor) == width and linalg.bandwidth(factor)[0] == 0:
        return factor
    return _add_rows(np.zeros((width, width)), factor)


def _add_rows(triangle: Array, rows: Array) -> Array:
    """The triangular factor of `triangle` with `rows` stacked below it."""
    merged: Array = linalg.lapack.dtpqrt(0, min(_PANEL_COLUMNS, len(triangle)), triangle, rows)[0]
    return merged


def _merge_factors(first: Array, second: Array) -> Array:
    """The triangle whose Gram matrix is the sum of those of two factors."""
    return _add_rows(_triangle(first), second)


def _solve_factor(factor: Array, columns: int) -> Solution:
    """Solve from a factor of ``[V, f]``, where V has `columns` columns."""
    triangle = _triangle(factor)
    upper, right = triangle[:columns, :columns], triangle[:columns, columns:]
    norms = np.linalg.norm(upper, axis=0)
    norms[norms == 0] = 1.0
    if linalg.lapack.dtrcon(upper / norms)[0] > _FULL_RANK_MARGIN * _RANK_TOLERANCE:
        whitener = linalg.solve_triangular(upper, np.eye(columns))
        coefficients, condition = linalg.solve_triangular(upper, right), _condition(upper, whitener)
    else:
        whitener = _rank_deficient_whitener(upper, norms)
        coefficients = whitener @ ((upper @ whitener).T @ right)
        condition = _condition(upper, whitener) if whitener.shape[1] == columns else math.inf
    residuals = np.vstack([right - upper @ coefficients, triangle[columns:, columns:]])
    return Solution(
        coefficients=coefficients,
        condition=condition,
        whitener=whitener,
        residual_squares=np.sum(residuals**2, axis=0),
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
