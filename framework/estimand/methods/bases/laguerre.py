"""Laguerre polynomials."""

from collections.abc import Callable
from typing import final

import numpy as np
from scipy import special

from estimand.kernels.jit import Array
from estimand.methods.bases.classical import ClassicalBasis
from estimand.methods.bases.factors import Factor, Recurrence


@final
class Laguerre(ClassicalBasis):
    """Orthonormal Laguerre polynomials of the inputs, each mapped to the exponential law.

    On a model's state, as Longstaff and Schwartz (2001) use them, each variable is instead shifted
    and scaled to that law's mean and variance.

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
    Each function is a product over the variables of ``(-1)**k L_k(t)``, where ``t = -log(1 - u)``
    and u is uniform on (0, 1).

    Examples
    --------
    >>> from scipy import stats
    >>> import estimand as es
    >>> problem = es.Expectation(lambda x: x[:, 0] ** 2, [stats.expon()])
    >>> round(es.estimate(problem, es.MCLS(es.Laguerre(2)), n=1000, seed=1).value, 9)
    2.0
    """

    __slots__ = ()

    def _noise_factor(self, normal: bool) -> Factor:
        return self._family(lambda x: -special.log_ndtr(-x) if normal else -np.log1p(-x))

    def _state_factor(self) -> Factor:
        return self._family(lambda standardised: standardised + 1)

    def _family(self, transform: Callable[[Array], Array]) -> Recurrence:
        k = np.arange(float(self.degree))
        return Recurrence(2 * k + 1, k + 1, transform)
