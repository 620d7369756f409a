"""Least squares from a Gram matrix, by Cholesky's factorisation."""

import math
from typing import final

import numpy as np
from scipy.linalg import lapack

from estimand.kernels.jit import Array, Indices
from estimand.support import checks
from estimand.support.errors import InvalidInput

# A pivot is the share of a column's sum of squares that the columns before it do not explain.
# Below this the column is dependent: it is some 500 times the machine epsilon, which clears the
# rounding error of a long inner product.
_LEAST_PIVOT = 1e-13
# Without pivoting, the pivots can overstate the least eigenvalue by a large factor. So the faster
# factorisation is accepted only if they are all far above `_LEAST_PIVOT`.
_SAFE_PIVOT = 1e-5


@final
class NormalEquations:
    """The normal equations ``gram @ x = right`` of a least-squares fit, factored once.

    Columns that depend on the others are dropped, and get the coefficient 0. The first column is
    eliminated first, so if it is the constant, a column that never varied cannot stand in for it.

    Parameters
    ----------
    gram : ndarray, shape (columns, columns)
        ``V.T @ V`` for the design matrix V. It is not changed. If it has overflowed or holds NaN,
        every column is dropped.
    ridge : float, optional
        The ridge penalty for columns of unit norm: each diagonal entry is multiplied by
        ``1 + ridge``. For any other penalty, add it to `gram`.

    Attributes
    ----------
    kept : ndarray of int, shape (rank,)
        The columns that were not dropped, in the order of their elimination.

    Notes
    -----
    Cholesky's method gives ``gram[kept][:, kept] = R.T @ R``. If a pivot is small, the columns are
    equilibrated and factored again with complete pivoting (LAPACK's ``dpstrf``), which stops when
    each remaining column is a combination of the kept ones to about six digits. The Gram matrix
    squares the condition number, so use `estimand.QR` where more digits than that are needed.

    Examples
    --------
    A line through four points. The last column never varies, so it is dropped:

    >>> import numpy as np
    >>> from estimand.plugin import NormalEquations
    >>> x = np.arange(4.0)
    >>> design = np.column_stack([np.ones(4), x, np.full(4, 7.0)])
    >>> equations = NormalEquations(design.T @ design)
    >>> equations.solve(design.T @ (3 + 2 * x)).round(10).tolist()
    [3.0, 2.0, 0.0]
    >>> equations.kept.tolist()
    [0, 1]
    """

    __slots__ = ("_columns", "_triangle", "kept")

    kept: Indices

    def __init__(self, gram: Array, *, ridge: float = 0.0) -> None:
        gram = np.asarray(gram, dtype=float)
        if gram.ndim != 2 or not 0 < len(gram) == gram.shape[1]:
            raise InvalidInput(
                f"gram must be a square matrix, such as V.T @ V; got shape {gram.shape}."
            )
        self._columns = columns = len(gram)
        if ridge:
            gram = gram.copy()
            gram.ravel()[:: columns + 1] *= 1 + checks.real("ridge", ridge, minimum=0)
        # The transpose is the same matrix in Fortran's order, which LAPACK reads fastest.
        triangle, failed = lapack.dpotrf(gram.T)
        if not failed and (triangle.diagonal() ** 2 > _SAFE_PIVOT * gram.diagonal()).all():
            self._triangle, self.kept = triangle, np.arange(columns)
        else:
            self._triangle, self.kept = _pivoted_cholesky(gram)

    def solve(self, right: Array) -> Array:
        """The coefficients for one right-hand side, or for several at once.

        Parameters
        ----------
        right : ndarray, shape (columns,) or (columns, outputs)
            ``V.T @ y`` for the values y. The identity gives a generalised inverse of `gram`.

        Returns
        -------
        ndarray
            The coefficients, in the shape of `right`.
        """
        right = np.asarray(right)
        if right.ndim not in (1, 2) or len(right) != self._columns:
            raise InvalidInput(
                f"right must have shape ({self._columns},) or ({self._columns}, outputs), as "
                f"V.T @ y has; got {right.shape}."
            )
        coefficients, kept = np.zeros(right.shape), self.kept
        if kept.size:
            coefficients[kept] = lapack.dpotrs(self._triangle, right.take(kept, axis=0))[0]
        return coefficients

    def whitener(self) -> Array:
        """A matrix W, shape (columns, rank), such that ``W @ W.T @ right`` is ``solve(right)``.

        Without a ridge, ``V @ W`` has orthonormal columns, and the squared norms of its rows are
        the leverages.
        """
        if not self.kept.size:
            return np.zeros((self._columns, 0))
        inverse: Array = lapack.dtrtri(self._triangle)[0]
        if np.array_equal(self.kept, np.arange(self._columns)):
            return inverse  # No rows need to move, which saves a copy of a large matrix.
        whitener = np.zeros((self._columns, self.kept.size))
        whitener[self.kept] = inverse
        return whitener


def _pivoted_cholesky(gram: Array) -> tuple[Array, Indices]:
    """The upper triangle R and the kept columns, for which ``gram[kept][:, kept] = R.T @ R``."""
    squares = gram.diagonal()
    # No entry of a Gram matrix exceeds its largest diagonal one, so only those are looked at.
    if not math.isfinite(squares.max()):
        return np.zeros((0, 0)), np.arange(0)
    scales = np.where(squares > 0, squares, math.inf) ** -0.5
    scales[0] *= 2  # The largest diagonal entry becomes the first pivot.
    scaled = gram * scales
    scaled *= scales[:, np.newaxis]
    triangle, pivots, rank, _ = lapack.dpstrf(scaled.T, tol=_LEAST_PIVOT, overwrite_a=True)
    kept = pivots[:rank].astype(np.int64) - 1
    # LAPACK leaves the other triangle as it was. This keeps Fortran's order while clearing it.
    return np.tril(triangle[:rank, :rank].T).T / scales[kept], kept
