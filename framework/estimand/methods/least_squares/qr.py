"""Least squares by a QR factorisation that is streamed over the blocks."""

import math
from typing import final

import numpy as np
from attrs import frozen
from scipy import linalg

from estimand.core.solver import Rows, Solution, Solver, System
from estimand.kernels.jit import Array
from estimand.support.errors import InvalidInput

MAX_COLUMNS = 2**13
_SVD_COLUMNS = 512
_RANK_TOLERANCE = 1e-11


@final
@frozen
class QR(Solver):
    """Householder's QR in one pass, holding one triangle whatever the number of rows.

    Where the columns are dependent, the constant is fitted first and the others take the least
    norm, so a control that never varies in the sample cannot move the estimate.
    """

    def solve(self, system: System) -> Solution:
        if system.columns > MAX_COLUMNS:
            raise InvalidInput(
                f"QR takes at most {MAX_COLUMNS:,} basis functions; this basis has "
                f"{system.columns:,}. Use a smaller basis, or solver='cg'."
            )
        return solve_factor(system.fold(block_factor, merge_factors), system.columns)


def block_factor(rows: Rows) -> Array:
    """Few rows with the same inner products as the block's ``[matrix, target]``."""
    joined = np.vstack([rows.matrix().T, rows.target().T]).T
    tall = len(joined) > 2 * joined.shape[1]
    return np.asarray(np.linalg.qr(joined, mode="r")) if tall else joined


def _triangle(factor: Array) -> Array:
    width = factor.shape[1]
    if len(factor) == width and linalg.bandwidth(factor)[0] == 0:
        return factor
    return _absorb(np.zeros((width, width)), factor)


def _absorb(triangle: Array, rows: Array) -> Array:
    merged: Array = linalg.lapack.dtpqrt(0, min(32, len(triangle)), triangle, rows)[0]
    return merged


def merge_factors(first: Array, second: Array) -> Array:
    """The triangle whose inner products are the sum of those of two factors."""
    return _absorb(_triangle(first), second)


def solve_factor(factor: Array, columns: int) -> Solution:
    """Solve from a factor of ``[matrix, target]``, where the matrix has `columns` columns."""
    triangle = _triangle(factor)
    left, right = triangle[:columns, :columns], triangle[:columns, columns:]
    norms = np.linalg.norm(left, axis=0)
    norms[norms == 0] = 1.0
    if linalg.lapack.dtrcon(left / norms)[0] > 1e3 * _RANK_TOLERANCE:
        whitener = linalg.solve_triangular(left, np.eye(columns))
        coefficients, condition = linalg.solve_triangular(left, right), _condition(left, whitener)
    else:
        whitener = _deficient_whitener(left, norms)
        coefficients = whitener @ ((left @ whitener).T @ right)
        condition = _condition(left, whitener) if whitener.shape[1] == columns else math.inf
    misfit = np.vstack([right - left @ coefficients, triangle[columns:, columns:]])
    return Solution(
        coefficients=coefficients,
        condition=condition,
        whitener=whitener,
        residual_squares=np.sum(misfit**2, axis=0),
    )


def _deficient_whitener(left: Array, norms: Array) -> Array:
    """Past its first row the triangle describes the centred columns: drop their null space."""
    _, sizes, directions = np.linalg.svd(left[1:, 1:] / norms[1:])
    kept = sizes > _RANK_TOLERANCE
    whitener = np.zeros((len(left), 1 + kept.sum()))
    whitener[1:, 1:] = directions[kept].T / sizes[kept] / norms[1:, np.newaxis]
    if left[0, 0]:
        whitener[0] = (np.eye(1, whitener.shape[1])[0] - left[0] @ whitener) / left[0, 0]
    return whitener


def _condition(matrix: Array, inverse: Array) -> float:
    if len(matrix) <= _SVD_COLUMNS:
        return float(np.linalg.norm(matrix, 2) * np.linalg.norm(inverse, 2))
    return _largest_singular_value(matrix) * _largest_singular_value(inverse)


def _largest_singular_value(matrix: Array) -> float:
    from scipy.sparse.linalg import svds

    start = np.cos(np.arange(min(matrix.shape)))
    return float(svds(matrix, k=1, tol=1e-3, v0=start, return_singular_vectors=False)[0])
