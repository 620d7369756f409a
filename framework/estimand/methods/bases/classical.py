"""Legendre, Chebyshev and Hermite polynomials of a problem's noise."""

from abc import abstractmethod
from collections.abc import Callable
from typing import final

import numpy as np
from attrs import frozen
from scipy import special

from estimand.core.basis import Basis
from estimand.core.noise import Noise
from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.methods.bases import factors
from estimand.methods.bases.index_sets import INDEX_SETS, MAX_DEGREE, IndexSet
from estimand.methods.bases.products import ProductFeatures
from estimand.support import checks


@frozen(init=False)
class PolynomialBasis(Basis):
    """The settings that polynomial bases share, and their use on a model's state."""

    degree: int
    index: str

    def __init__(self, degree: int, *, index: str = "total") -> None:
        self.__attrs_init__(
            checks.whole("degree", degree, maximum=MAX_DEGREE),
            checks.one_of("index", index, INDEX_SETS),
        )

    def _state_factor(self) -> factors.Factor:
        return factors.hermite(self.degree)

    def on_states(self, states: Array) -> ProductFeatures:
        factor = self._state_factor()
        low, high = states.min(axis=0), states.max(axis=0)
        if isinstance(factor, factors.Recurrence) and factor.support:
            centre, spread = (low + high) / 2, (high - low) / 2
        else:
            centre, spread = states.mean(axis=0), states.std(axis=0)
        # A variable that does not move gets no terms: they would only repeat the others.
        moves = high - low > 1e-12 * np.abs(high)
        scale, dim = np.where(moves, spread, 1.0), states.shape[1]
        terms = IndexSet.build(dim, self.degree, self.index, np.where(moves, self.degree, 0))
        return ProductFeatures(terms, (factor,) * dim, variables=lambda x: (x - centre) / scale)


class _Classical(PolynomialBasis):
    __slots__ = ()

    @abstractmethod
    def _noise_factor(self, normal: bool) -> factors.Factor:
        """The family, on one normal or uniform coordinate."""

    def bind(self, problem: Problem) -> ProductFeatures:
        noise = problem.noise
        terms = IndexSet.build(noise.dim, self.degree, self.index)
        by_law = {normal: self._noise_factor(normal) for normal in set(noise.normal)}
        return ProductFeatures(
            terms, tuple(map(by_law.__getitem__, noise.normal)), orthonormal=True
        )


def _symmetric_uniform(normal: bool) -> Callable[[Array], Array]:
    """The map from a coordinate of the noise to the uniform law on (-1, 1)."""
    return (lambda z: special.erf(z * 0.5**0.5)) if normal else (lambda u: 2 * u - 1)


@final
class Legendre(_Classical):
    """Orthonormal Legendre polynomials of the inputs, each mapped by its CDF to the uniform law.

    Parameters
    ----------
    degree : int
    index : {"total", "tensor", "hyperbolic"}, optional
        The multi-indices k to keep: ``sum(k) <= degree``, ``max(k) <= degree`` or
        ``prod(k + 1) <= degree + 1``.
    """

    __slots__ = ()

    def _noise_factor(self, normal: bool) -> factors.Factor:
        return factors.legendre(self.degree, _symmetric_uniform(normal))

    def _state_factor(self) -> factors.Factor:
        return factors.legendre(self.degree)


@final
class Chebyshev(_Classical):
    """Orthonormal Chebyshev polynomials of the inputs, each mapped to the arcsine law.

    The parameters are those of `Legendre`.
    """

    __slots__ = ()

    def _noise_factor(self, normal: bool) -> factors.Factor:
        uniform = _symmetric_uniform(normal)
        return factors.chebyshev(self.degree, lambda x: np.sin(np.pi / 2 * uniform(x)))

    def _state_factor(self) -> factors.Factor:
        return factors.chebyshev(self.degree)


@final
class Hermite(_Classical):
    """Orthonormal Hermite polynomials of the inputs, each mapped to the standard normal law.

    The parameters are those of `Legendre`.
    """

    __slots__ = ()

    def _noise_factor(self, normal: bool) -> factors.Factor:
        return factors.hermite(self.degree, None if normal else _normal_quantile)


def _normal_quantile(uniforms: Array) -> Array:
    return Noise.normals(len(uniforms)).from_unit_cube(uniforms.copy().T).T
