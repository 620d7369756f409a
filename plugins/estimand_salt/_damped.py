"""Damped Hermite and Laguerre functions: bounded orthonormal bases for laws with tails.

The functions ``psi_k = p_k * envelope`` are orthonormal when the polynomials p_k are orthonormal
under the law times the envelope squared. But the constant is not among them, and integration needs
it first. The reflection that takes psi_0 to -1 puts it there, and keeps them orthonormal, bounded
and complete: ``phi_k = psi_k - E[psi_k] (1 + psi_0) / (1 + E[psi_0])``.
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
_MOST_DEGREE = 100
_LEAST_DAMPING, _MOST_DAMPING = 0.1, 100.0

_VANISHED = 700.0  # Minus the logarithm of an envelope that leaves nothing of any polynomial.

_GRID_POINTS = 2**13
_GRID_MARGIN = 1.01  # Covers a peak between two points of the grid.


@frozen(eq=False)
class _DampedFactor(Factor):
    """The reflected functions of ``psi_k(x) = height * p_k(x) * exp(-damping * x**power)``."""

    polynomials: Recurrence
    height: float
    damping: float
    power: int
    means: Array  # Of each psi_k.
    transform: Callable[[Array], Array] = np.asarray

    def table(self, x: Array, degree: int) -> Array:
        far = (_VANISHED / self.damping) ** (1 / self.power)
        x = np.clip(self.transform(x), -far, far)
        table = self.polynomials.table(x, degree)
        table *= self.height * np.exp(-self.damping * x**self.power)[:, np.newaxis]
        table -= self.means[: degree + 1, np.newaxis] * ((1 + table[:, :1]) / (1 + self.means[0]))
        table[:, 0] = 1.0
        return table

    def sup_norms(self, degree: int) -> Array:
        # Every peak has damping * x**power below about twice the degree. Hermite functions are even
        # or odd, so x >= 0 is enough. The grid is finest near 0, where the zeros crowd.
        reach = ((2 * degree + 40) / self.damping) ** (1 / self.power)
        grid = reach * np.linspace(0, 1, _GRID_POINTS)[np.newaxis] ** (2 / self.power)
        peaks = np.abs(evolve(self, transform=np.asarray).table(grid, degree)[0]).max(axis=1)
        return np.append(1.0, _GRID_MARGIN * peaks[1:])


@frozen(init=False)
class _Damped(Basis):
    degree: int
    index: str
    damping: float

    def _set(self, degree: int, index: str, damping: float) -> None:
        self.__attrs_init__(
            checks.whole("degree", degree, maximum=_MOST_DEGREE),
            checks.one_of("index", index, INDEX_SETS),
            checks.real("damping", damping, minimum=_LEAST_DAMPING, maximum=_MOST_DAMPING),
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

    Gobet and Surana (2014), section 3.3. They are bounded and orthonormal, and the first is 1.

    Parameters
    ----------
    degree : int
        At most 100.
    index : {"total", "tensor", "hyperbolic"}, optional
        As for `estimand.Legendre`.
    damping : float, optional
        From 0.1 to 100. More lowers the bounds, but takes a higher degree to reach the tails.
    """

    __slots__ = ()

    def __init__(self, degree: int, *, index: str = "total", damping: float = 0.5) -> None:
        self._set(degree, index, damping)

    def _factor(self, normal: bool) -> Factor:
        damping, k = self.damping, np.arange(1.0, self.degree + 1)
        scale = math.sqrt(1 + 4 * damping)
        ratios = np.sqrt((k[1::2] - 1) / k[1::2]) * (2 * damping / (1 + 2 * damping))
        means = np.zeros(self.degree + 1)
        means[::2] = np.cumprod(np.append(math.sqrt(scale / (1 + 2 * damping)), ratios))
        polynomials = Recurrence(np.zeros(self.degree), np.sqrt(k) / scale)
        to_normal = np.asarray if normal else _normal_quantile
        return _DampedFactor(polynomials, math.sqrt(scale), damping, 2, means, to_normal)


@final
class DampedLaguerre(_Damped):
    """Laguerre polynomials times ``exp(-damping * x)``, of inputs mapped to the exponential law.

    The parameters and the source are those of `DampedHermite`.
    """

    __slots__ = ()

    def __init__(self, degree: int, *, index: str = "total", damping: float = 2.0) -> None:
        self._set(degree, index, damping)

    def _factor(self, normal: bool) -> Factor:
        damping, k = self.damping, np.arange(self.degree + 1.0)
        scale = 1 + 2 * damping
        means = math.sqrt(scale) / (1 + damping) * (damping / (1 + damping)) ** k
        polynomials = Recurrence((2 * k[:-1] + 1) / scale, k[1:] / scale)
        to_exponential = partial(_exponential_quantile, normal)
        return _DampedFactor(polynomials, math.sqrt(scale), damping, 1, means, to_exponential)


def _inside(uniforms: Array) -> Array:
    """A surrogate may be called at the very ends of a range, where the quantiles are infinite."""
    return np.clip(uniforms, 2.0**-53, 1 - 2.0**-53)


def _normal_quantile(uniforms: Array) -> Array:
    return special.ndtri(_inside(uniforms))


def _exponential_quantile(normal: bool, noise: Array) -> Array:
    return -special.log_ndtr(-noise) if normal else -np.log1p(-_inside(noise))
