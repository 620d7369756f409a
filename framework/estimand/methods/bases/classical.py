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

# A variable whose range is below this share of its size differs from path to path only by rounding.
_MIN_RELATIVE_RANGE = 1e-12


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
        """The family, on one centred and scaled variable of a model's state."""
        return factors.hermite(self.degree)

    def on_states(self, states: Array) -> ProductFeatures:
        factor = self._state_factor()
        low, high = states.min(axis=0), states.max(axis=0)
        # A family on (-1, 1) is stretched over the sample's range. The others are standardised.
        if isinstance(factor, factors.Recurrence) and factor.support:
            centre, width = (low + high) / 2, (high - low) / 2
        else:
            centre, width = states.mean(axis=0), states.std(axis=0)
        # A variable that is constant gets no terms: they would only repeat the others.
        varies = high - low > _MIN_RELATIVE_RANGE * np.abs(high)
        scale, dim = np.where(varies, width, 1.0), states.shape[1]
        terms = IndexSet.build(dim, self.degree, self.index, np.where(varies, self.degree, 0))
        return ProductFeatures(terms, (factor,) * dim, variables=lambda x: (x - centre) / scale)


class ClassicalBasis(PolynomialBasis):
    """A classical family, on coordinates of the noise that are mapped to the family's own law."""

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
class Legendre(ClassicalBasis):
    """Orthonormal Legendre polynomials of the inputs, each mapped by its CDF to the uniform law.

    They work on any problem. For an option, the inputs are the coordinates of its noise.

    Parameters
    ----------
    degree : int
        The highest degree. With several variables, `index` says how it limits their products.
    index : {"total", "tensor", "hyperbolic"}, optional
        Which products to include, where k holds a product's degree in each variable. The default,
        ``"total"``, keeps ``sum(k) <= degree``. ``"tensor"`` keeps ``max(k) <= degree``, and
        ``"hyperbolic"`` keeps ``prod(k + 1) <= degree + 1``.

    Notes
    -----
    Each function is a product over the variables of ``sqrt(2 k + 1) P_k(2 u - 1)``, where u is
    uniform on (0, 1). A factor is at most ``sqrt(2 k + 1)`` in size.

    Examples
    --------
    >>> import estimand as es
    >>> problem = es.Integral(lambda x: x[:, 0] * x[:, 1] * x[:, 2], 3)
    >>> [es.Legendre(3, index=each).bind(problem).size for each in ("total", "tensor")]
    [20, 64]
    >>> round(es.estimate(problem, es.MCLS(es.Legendre(3)), n=1000, seed=1).value, 9)
    0.125
    """

    __slots__ = ()

    def _noise_factor(self, normal: bool) -> factors.Factor:
        return factors.legendre(self.degree, _symmetric_uniform(normal))

    def _state_factor(self) -> factors.Factor:
        return factors.legendre(self.degree)


@final
class Chebyshev(ClassicalBasis):
    """Orthonormal Chebyshev polynomials of the inputs, each mapped to the arcsine law.

    They work on any problem. For an option, the inputs are the coordinates of its noise.

    Parameters
    ----------
    degree : int
        The highest degree. With several variables, `index` says how it limits their products.
    index : {"total", "tensor", "hyperbolic"}, optional
        Which products to include, where k holds a product's degree in each variable. The default,
        ``"total"``, keeps ``sum(k) <= degree``. ``"tensor"`` keeps ``max(k) <= degree``, and
        ``"hyperbolic"`` keeps ``prod(k + 1) <= degree + 1``.

    Notes
    -----
    Each function is a product over the variables of ``sqrt(2) cos(k arccos t)``, or 1 for k = 0,
    where ``t = sin(pi (u - 1/2))`` and u is uniform on (0, 1). The bound ``sqrt(2)`` on a factor
    does not grow with its degree.

    References
    ----------
    Gobet and Surana (2014), *A new sequential algorithm for L2-approximation and application to
    Monte-Carlo integration*, equations (3.14) and (3.15).

    Examples
    --------
    >>> from scipy import stats
    >>> import estimand as es
    >>> problem = es.Expectation(lambda x: x[:, 0] ** 4, [stats.arcsine(-1, 2)])
    >>> round(es.estimate(problem, es.MCLS(es.Chebyshev(4)), n=1000, seed=1).value, 9)
    0.375
    """

    __slots__ = ()

    def _noise_factor(self, normal: bool) -> factors.Factor:
        uniform = _symmetric_uniform(normal)
        return factors.chebyshev(self.degree, lambda x: np.sin(np.pi / 2 * uniform(x)))

    def _state_factor(self) -> factors.Factor:
        return factors.chebyshev(self.degree)


@final
class Hermite(ClassicalBasis):
    """Orthonormal Hermite polynomials of the inputs, each mapped to the standard normal law.

    They work on any problem. For an option, the inputs are the coordinates of its noise.

    Parameters
    ----------
    degree : int
        The highest degree. With several variables, `index` says how it limits their products.
    index : {"total", "tensor", "hyperbolic"}, optional
        Which products to include, where k holds a product's degree in each variable. The default,
        ``"total"``, keeps ``sum(k) <= degree``. ``"tensor"`` keeps ``max(k) <= degree``, and
        ``"hyperbolic"`` keeps ``prod(k + 1) <= degree + 1``.

    Notes
    -----
    Each function is a product over the variables of ``He_k(z) / sqrt(k!)``, where z is standard
    normal. They are unbounded, so a high degree needs many points or a weighted sampler.

    Examples
    --------
    >>> from scipy import stats
    >>> import estimand as es
    >>> problem = es.Expectation(lambda x: x[:, 0] ** 4, [stats.norm()])
    >>> round(es.estimate(problem, es.MCLS(es.Hermite(4)), n=1000, seed=1).value, 9)
    3.0
    """

    __slots__ = ()

    def _noise_factor(self, normal: bool) -> factors.Factor:
        return factors.hermite(self.degree, None if normal else _normal_quantile)


def _normal_quantile(uniforms: Array) -> Array:
    """Map uniform coordinates, shape (variables, n), to normal ones, as the samplers do."""
    return Noise.normals(len(uniforms)).from_unit_cube(uniforms.copy().T).T
