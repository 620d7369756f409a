"""Checking correlations, and factoring covariances that may be singular."""

import numpy as np

from estimand.kernels.jit import Array
from estimand.support import checks
from estimand.support.errors import InvalidInput

# Above the rounding of a matrix that was computed in double precision, and below any real mistake.
_CORRELATION_TOLERANCE = 1e-10
# Times the size and the largest eigenvalue: eigh's own error, with a margin. Below it is noise.
_RANK_TOLERANCE = 16 * float(np.finfo(float).eps)


def correlation(given: Array, assets: int) -> float | tuple[tuple[float, ...], ...]:
    """Return one pairwise correlation or a matrix in hashable form, or raise `InvalidInput`."""
    if given.ndim == 0:
        pairwise = checks.real("corr", given, minimum=-1, maximum=1)
        _require_semidefinite(1 + (assets - 1) * pairwise)
        return pairwise
    if given.shape != (assets, assets):
        raise InvalidInput(f"corr must be one number or a square matrix; got shape {given.shape}.")
    if np.abs(given - given.T).max() > _CORRELATION_TOLERANCE:
        raise InvalidInput("corr is not symmetric: corr[i][j] must equal corr[j][i].")
    if np.abs(np.diag(given) - 1).max() > _CORRELATION_TOLERANCE:
        raise InvalidInput("corr must have ones on its diagonal: give correlations, not variances.")
    matrix = (given + given.T) / 2
    _require_semidefinite(float(np.linalg.eigvalsh(matrix)[0]))
    return tuple(map(tuple, matrix.tolist()))


def _require_semidefinite(smallest: float) -> None:
    if smallest < -_CORRELATION_TOLERANCE:
        raise InvalidInput(
            f"corr is not a correlation matrix: its smallest eigenvalue is {smallest:.6g}, and "
            "none may be negative. Move the correlations towards 0."
        )


def principal_axes(covariance: Array) -> Array:
    """A root L, shape (dim, rank), with ``L @ L.T == covariance`` and the largest column first.

    The rank is judged on the correlations, so a variable is never dropped for its units. A zero
    matrix gives one column of zeros.
    """
    scales = np.sqrt(np.diag(covariance))
    safe = np.where(scales > 0, scales, 1.0)
    variances, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    kept = variances > _RANK_TOLERANCE * len(scales) * variances[-1]
    if not kept.any():
        return np.zeros((len(scales), 1))
    root = scales[:, np.newaxis] * vectors[:, kept] * np.sqrt(variances[kept])
    # Rotate to the covariance's own principal axes, and fix the signs that LAPACK leaves open.
    axes = root @ np.linalg.svd(root, full_matrices=False)[2].T
    return np.asarray(axes * np.where(axes.sum(axis=0) < 0, -1.0, 1.0))
