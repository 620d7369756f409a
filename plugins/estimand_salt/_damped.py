"""Damped Hermite and Laguerre functions: bounded orthonormal bases for laws with tails.

The functions ``psi_k = p_k * envelope`` are orthonormal when the polynomials p_k are orthonormal
under the law times the envelope squared. But the constant is not among them, and integration needs
it first. The Householder reflection that takes psi_0 to -1 puts it there, and keeps them
orthonormal, bounded and complete: ``phi_k = psi_k - E[psi_k] (1 + psi_0) / (1 + E[psi_0])``.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import final

import numpy as np
from attrs import evolve, frozen
from scipy import special

from estimand.plugin import (
    INDEX_SETS,
    Array,
    Basis,
    Factor,
    IndexSet,
    Problem,
    ProductFeatures,
    Recurrence,
    checks,
)

# Within these limits no polynomial overflows before its envelope brings it down.
MAX_DAMPED_DEGREE = 100
_MIN_DAMPING, _MAX_DAMPING = 0.1, 100.0

# The envelope exp(-700) is about to underflow, and leaves nothing of any polynomial. Arguments are
# clipped there, which keeps the polynomials finite.
_MAX_EXPONENT = 700.0

# The bounds are the maxima on a grid. It has dozens of points between two zeros at the highest
# degree, and the margin covers a peak between two of them.
_GRID_POINTS = 2**13
_GRID_MARGIN = 1.01
# Every peak has damping * x**power below about twice the degree. The grid goes this much further,
# where the envelope has fallen by another factor of exp(-40).
_GRID_EXTRA_EXPONENT = 40


@frozen(eq=False)
class _DampedFactor(Factor):
    """The reflected functions of ``psi_k(x) = norm * p_k(x) * exp(-damping * x**power)``."""

    polynomials: Recurrence
    norm: float
    damping: float
    power: int
    means: Array  # Of each psi_k.
    transform: Callable[[Array], Array] = np.asarray

    def table(self, x: Array, degree: int) -> Array:
        limit = (_MAX_EXPONENT / self.damping) ** (1 / self.power)
        x = np.clip(self.transform(x), -limit, limit)
        table = self.polynomials.table(x, degree)
        table *= self.norm * np.exp(-self.damping * x**self.power)[:, np.newaxis]
        table -= self.means[: degree + 1, np.newaxis] * ((1 + table[:, :1]) / (1 + self.means[0]))
        table[:, 0] = 1.0
        return table

    def sup_norms(self, degree: int) -> Array:
        # Hermite functions are even or odd, so x >= 0 is enough. Laguerre's zeros crowd near 0,
        # so their grid is finest there.
        end = ((2 * degree + _GRID_EXTRA_EXPONENT) / self.damping) ** (1 / self.power)
        grid = end * np.linspace(0, 1, _GRID_POINTS)[np.newaxis] ** (2 / self.power)
        peaks = np.abs(evolve(self, transform=np.asarray).table(grid, degree)[0]).max(axis=1)
        return np.append(1.0, _GRID_MARGIN * peaks[1:])


@frozen(init=False)
class _Damped(Basis):
    degree: int
    index: str
    damping: float

    def _set(self, degree: int, index: str, damping: float) -> None:
        self.__attrs_init__(
            checks.whole("degree", degree, maximum=MAX_DAMPED_DEGREE),
            checks.one_of("index", index, INDEX_SETS),
            checks.real("damping", damping, minimum=_MIN_DAMPING, maximum=_MAX_DAMPING),
        )

    @abstractmethod
    def _factor(self, normal: bool) -> Factor:
        """The family, on one normal or uniform coordinate of the noise."""

    def bind(self, problem: Problem) -> ProductFeatures:
        noise = problem.noise
        terms = IndexSet.build(noise.dim, self.degree, self.index)
        by_law = {normal: self._factor(normal) for normal in set(noise.normal)}
        return ProductFeatures(terms, tuple(by_law[law] for law in noise.normal), orthonormal=True)


@final
class DampedHermite(_Damped):
    """Hermite polynomials times ``exp(-damping * x**2)``, of inputs mapped to the normal law.

    They are bounded and orthonormal, as `SALT` needs. An orthogonal transformation makes the first
    function the constant 1.

    Parameters
    ----------
    degree : int
        The highest degree, in the sense of `index`. It is at most 100.
    index : {"total", "tensor", "hyperbolic"}, default "total"
        The multi-indices k to keep: ``sum(k) <= degree``, ``max(k) <= degree`` or
        ``prod(k + 1) <= degree + 1``.
    damping : float, default 0.5
        From 0.1 to 100. More damping lowers the functions' bounds, but a higher degree is then
        needed to reach the tails.

    References
    ----------
    Gobet and Surana (2014), *A new sequential algorithm for L2-approximation and application to
    Monte-Carlo integration*, section 3.3.

    Examples
    --------
    The mean of this cosine is exp(-1/2):

    >>> import numpy as np
    >>> from scipy import stats
    >>> import estimand as es
    >>> from estimand_salt import SALT, DampedHermite
    >>> problem = es.Expectation(lambda x: np.cos(x[:, 0]), [stats.norm()])
    >>> round(es.estimate(problem, SALT(DampedHermite(30)), seed=1).value, 2)
    0.61
    """

    __slots__ = ()

    def __init__(self, degree: int, *, index: str = "total", damping: float = 0.5) -> None:
        self._set(degree, index, damping)

    def _factor(self, normal: bool) -> Factor:
        damping, k = self.damping, np.arange(1.0, self.degree + 1)
        # The normal law times the envelope squared is normal, with the deviation 1 / scale.
        scale = math.sqrt(1 + 4 * damping)
        # E[psi_k] is 0 for odd k, and these are the ratios of each even one to the one before.
        ratios = np.sqrt((k[1::2] - 1) / k[1::2]) * (2 * damping / (1 + 2 * damping))
        means = np.zeros(self.degree + 1)
        means[::2] = np.cumprod(np.append(math.sqrt(scale / (1 + 2 * damping)), ratios))
        polynomials = Recurrence(np.zeros(self.degree), np.sqrt(k) / scale)
        to_normal = np.asarray if normal else _normal_quantile
        return _DampedFactor(polynomials, math.sqrt(scale), damping, 2, means, to_normal)


@final
class DampedLaguerre(_Damped):
    """Laguerre polynomials times ``exp(-damping * x)``, of inputs mapped to the exponential law.

    They are bounded and orthonormal, as `SALT` needs. An orthogonal transformation makes the first
    function the constant 1.

    Parameters
    ----------
    degree : int
        The highest degree, in the sense of `index`. It is at most 100.
    index : {"total", "tensor", "hyperbolic"}, default "total"
        The multi-indices k to keep: ``sum(k) <= degree``, ``max(k) <= degree`` or
        ``prod(k + 1) <= degree + 1``.
    damping : float, default 2.0
        From 0.1 to 100. More damping lowers the functions' bounds, but a higher degree is then
        needed to reach the tails.

    References
    ----------
    Gobet and Surana (2014), *A new sequential algorithm for L2-approximation and application to
    Monte-Carlo integration*, section 3.3.

    Examples
    --------
    The mean of this cosine is 1/2:

    >>> import numpy as np
    >>> from scipy import stats
    >>> import estimand as es
    >>> from estimand_salt import SALT, DampedLaguerre
    >>> problem = es.Expectation(lambda x: np.cos(x[:, 0]), [stats.expon()])
    >>> round(es.estimate(problem, SALT(DampedLaguerre(30)), seed=1).value, 2)
    0.5
    """

    __slots__ = ()

    def __init__(self, degree: int, *, index: str = "total", damping: float = 2.0) -> None:
        self._set(degree, index, damping)

    def _factor(self, normal: bool) -> Factor:
        damping, k = self.damping, np.arange(self.degree + 1.0)
        # The exponential law times the envelope squared is exponential, with the rate `scale`.
        scale = 1 + 2 * damping
        means = math.sqrt(scale) / (1 + damping) * (damping / (1 + damping)) ** k
        polynomials = Recurrence((2 * k[:-1] + 1) / scale, k[1:] / scale)
        to_exponential = partial(_exponential_quantile, normal)
        return _DampedFactor(polynomials, math.sqrt(scale), damping, 1, means, to_exponential)


def _clip_to_open_interval(uniforms: Array) -> Array:
    """A surrogate may be called at the very ends of a range, where the quantiles are infinite."""
    return np.clip(uniforms, 2.0**-53, 1 - 2.0**-53)


def _normal_quantile(uniforms: Array) -> Array:
    return special.ndtri(_clip_to_open_interval(uniforms))


def _exponential_quantile(normal: bool, noise: Array) -> Array:
    return -special.log_ndtr(-noise) if normal else -np.log1p(-_clip_to_open_interval(noise))
