"""Families of functions of one variable, and the recurrences that define them."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from attrs import frozen
from scipy import linalg

from estimand.kernels.jit import Array
from estimand.kernels.polynomials import recurrence_table
from estimand.support.errors import Unsupported

# A polynomial is evaluated only at the atoms of a law, and may peak a little higher between two.
_PEAK_MARGIN = 1.01
# The most by which cancellation may multiply the relative error of the moments. It leaves the
# polynomials orthonormal to about six digits.
_MAX_CANCELLATION = 1e10


class Factor(ABC):
    """Functions of one variable, numbered by degree. That of degree 0 is the constant 1.

    `ProductFeatures` multiplies one factor for each variable. Write `table` to define a new family.

    Examples
    --------
    >>> import numpy as np
    >>> from estimand.plugin import Factor
    >>> class Cosines(Factor):
    ...     def table(self, x, degree):
    ...         k = np.arange(degree + 1)[:, np.newaxis]
    ...         return np.where(k, np.sqrt(2), 1) * np.cos(np.pi * k * x[:, np.newaxis])
    >>> Cosines().table(np.zeros((2, 10)), 3).shape
    (2, 4, 10)
    """

    __slots__ = ()

    @abstractmethod
    def table(self, x: Array, degree: int) -> Array:
        """Evaluate every function up to a degree.

        Parameters
        ----------
        x : ndarray, shape (variables, n)
            The points, for each of the variables that share this family.
        degree : int
            The highest degree.

        Returns
        -------
        ndarray, shape (variables, degree + 1, n)
            The value of each function at each point.
        """

    def sup_norms(self, degree: int) -> Array:
        """A bound on each function's absolute value, shape (degree + 1,); by default infinite.

        Parameters
        ----------
        degree : int
            The highest degree.
        """
        return np.append(1.0, np.full(degree, np.inf))


@frozen(eq=False)
class Recurrence(Factor):
    """Orthonormal polynomials: ``norms[k] p_(k+1) = (t - centres[k]) p_k - norms[k-1] p_(k-1)``.

    Parameters
    ----------
    centres, norms : ndarray, shape (degree,)
        The diagonal and the off-diagonal of the law's Jacobi matrix. A law with few atoms has no
        polynomials past its last, and they are reported as zero.
    transform : callable, optional
        Maps the variable to t, entry by entry.
    support : (float, float), optional
        The range of t, for a classical family that peaks at its ends.
    atoms : ndarray, shape (atoms,), optional
        Values of t that fill its range, for any other law that is bounded. Without these or a
        `support`, the polynomials count as unbounded.

    Examples
    --------
    The Hermite polynomials 1, t and (t^2 - 1) / sqrt(2), at t = 3:

    >>> import numpy as np
    >>> from estimand.plugin import Recurrence
    >>> family = Recurrence(np.zeros(2), np.sqrt([1.0, 2.0]))
    >>> family.table(np.array([[3.0]]), 2).ravel().round(4).tolist()
    [1.0, 3.0, 5.6569]
    """

    centres: Array
    norms: Array
    transform: Callable[[Array], Array] | None = None
    support: tuple[float, float] | None = None
    atoms: Array | None = None

    def _table(self, t: Array, degree: int) -> Array:
        table = recurrence_table(
            np.ascontiguousarray(t), self.centres[:degree], self.norms[:degree]
        )
        missing = degree - self.centres.size
        return np.pad(table, ((0, 0), (0, missing), (0, 0))) if missing > 0 else table

    def table(self, x: Array, degree: int) -> Array:
        return self._table(x if self.transform is None else self.transform(x), degree)

    def sup_norms(self, degree: int) -> Array:
        if self.atoms is not None:
            peaks = np.abs(self._table(self.atoms[np.newaxis], degree)[0]).max(axis=1)
            return np.append(1.0, _PEAK_MARGIN * peaks[1:])
        if self.support is None:
            return Factor.sup_norms(self, degree)
        # Only the classical families state a support, and they peak at its ends.
        return np.asarray(np.abs(self._table(np.array([self.support]), degree)[0]).max(axis=1))


@frozen
class Powers(Factor):
    """1, x, x^2 and so on."""

    def table(self, x: Array, degree: int) -> Array:
        table = np.ones((len(x), degree + 1, x.shape[1]))
        for power in range(degree):
            np.multiply(table[:, power], x, out=table[:, power + 1])
        return table


def legendre(degree: int, transform: Callable[[Array], Array] | None = None) -> Recurrence:
    """The polynomials that are orthonormal under the uniform law on (-1, 1).

    Parameters
    ----------
    degree : int
        The highest degree.
    transform : callable, optional
        Maps the variable to (-1, 1), entry by entry.

    Examples
    --------
    >>> from estimand.plugin import legendre
    >>> legendre(2).sup_norms(2).round(4).tolist()
    [1.0, 1.7321, 2.2361]
    """
    k = np.arange(1.0, degree + 1)
    return Recurrence(np.zeros(degree), k / np.sqrt(4 * k * k - 1), transform, (-1.0, 1.0))


def chebyshev(degree: int, transform: Callable[[Array], Array] | None = None) -> Recurrence:
    """The polynomials that are orthonormal under the arcsine law on (-1, 1)."""
    norms = np.where(np.arange(degree) == 0, 0.5**0.5, 0.5)
    return Recurrence(np.zeros(degree), norms, transform, (-1.0, 1.0))


def hermite(degree: int, transform: Callable[[Array], Array] | None = None) -> Recurrence:
    """The polynomials that are orthonormal under the standard normal law.

    Parameters
    ----------
    degree : int
        The highest degree.
    transform : callable, optional
        Maps the variable to a standard normal one, entry by entry.

    Examples
    --------
    >>> from estimand.plugin import hermite
    >>> hermite(3).norms.round(4).tolist()
    [1.0, 1.4142, 1.7321]
    """
    return Recurrence(np.zeros(degree), np.sqrt(np.arange(1.0, degree + 1)), transform)


def from_atoms(
    points: Array, probabilities: Array, degree: int, transform: Callable[[Array], Array]
) -> Recurrence:
    """The polynomials of a discrete law, by Lanczos's process on its centred points.

    `transform` maps a coordinate of the noise to the variable whose law that is.
    """
    mean = probabilities @ points
    centred = points - mean
    degree = min(degree, np.unique(points[probabilities > 0]).size - 1)
    vectors = np.zeros((degree + 1, points.size))
    vectors[0] = np.sqrt(probabilities)
    centres, norms = np.empty(degree), np.empty(degree)
    for k in range(degree):
        following = centred * vectors[k]
        centres[k] = vectors[k] @ following
        for _ in range(2):  # A second pass restores the orthogonality that rounding destroys.
            following -= vectors.T @ (vectors @ following)
        norms[k] = np.linalg.norm(following)
        vectors[k + 1] = following / norms[k]
    bounded = np.isfinite(transform(np.array([0.0, 1.0]))).all()
    atoms = centred[probabilities > 0] if bounded else None
    return Recurrence(centres, norms, lambda x: transform(x) - mean, atoms=atoms)


def from_moments(moments: Array) -> Recurrence:
    """The polynomials of a standardised law, from its moments, shape (2 * degree + 1,).

    The Cholesky factor of the moment matrix is Gram-Schmidt's process on the monomials.
    """
    degree = moments.size // 2
    hankel = linalg.hankel(moments[: degree + 1], moments[degree:])
    try:
        root = linalg.cholesky(hankel)
        coefficients = np.abs(linalg.solve_triangular(root, np.eye(degree + 1)))
        # Each polynomial's squared norm is 1. This is the same sum without its signs.
        cancellation = np.diag(coefficients.T @ np.abs(hankel) @ coefficients).max()
    except (linalg.LinAlgError, ValueError):
        cancellation = np.inf
    if not cancellation < _MAX_CANCELLATION:
        raise Unsupported(
            f"Polynomials of degree {degree} cannot be made orthonormal from this model's moments "
            "in double precision. Lower degree."
        )
    diagonal = np.diag(root)
    centres = np.diff(np.diag(root, 1) / diagonal[:-1], prepend=0.0)
    return Recurrence(centres, diagonal[1:] / diagonal[:-1])
