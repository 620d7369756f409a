"""Sums of squares at any scale.

A fit is linear in the values, so only their squares can underflow or overflow. Those are either
carried as norms, or taken of the values over a unit.
"""

import math

import numpy as np

from estimand.kernels.jit import Array

# A sum of squares above this owes less than a rounding error to the terms that underflowed.
_MIN_SAFE_SQUARES = 1e-280


def unit_of(magnitudes: Array) -> Array:
    """A power of two near each magnitude, and 1 for 0. Dividing by it loses no digit.

    Parameters
    ----------
    magnitudes : ndarray, shape (outputs,)
        The size of each output, such as its norm.

    Examples
    --------
    >>> import numpy as np
    >>> from estimand.plugin import unit_of
    >>> unit_of(np.array([0.0, 0.3, 1000.0])).tolist()
    [1.0, 0.25, 512.0]
    """
    return np.where(magnitudes > 0, np.ldexp(0.5, np.frexp(magnitudes)[1]), 1.0)


def column_norms(values: Array) -> Array:
    """The Euclidean norm of each column, shape (outputs,). Those of blocks join by `numpy.hypot`.

    Parameters
    ----------
    values : ndarray, shape (n, outputs)
        Their squares may be past the range of floats.

    Examples
    --------
    >>> import numpy as np
    >>> from estimand.plugin import column_norms
    >>> print(f"{column_norms(np.array([[3e-250], [4e-250]]))[0]:.1e}")
    5.0e-250
    """
    with np.errstate(over="ignore", under="ignore"):
        squares = np.einsum("ij,ij->j", values, values)
        if squares.min() > _MIN_SAFE_SQUARES and squares.max() < math.inf:
            return np.asarray(np.sqrt(squares))
        unit = unit_of(np.abs(values).max(axis=0, initial=0.0))
        scaled = values / unit
        return np.asarray(unit * np.sqrt(np.einsum("ij,ij->j", scaled, scaled)))


def squares_in_range(norms: Array) -> Array | None:
    """The squares of norms; None if any would underflow or overflow."""
    with np.errstate(over="ignore", under="ignore"):
        squares = norms**2
    held = (norms == 0) | ((squares > _MIN_SAFE_SQUARES) & (squares < math.inf))
    return squares if held.all() else None
