"""Laguerre polynomials."""

from collections.abc import Callable
from typing import final

import numpy as np
from scipy import special

from estimand.kernels.jit import Array
from estimand.methods.bases.classical import _Classical
from estimand.methods.bases.factors import Factor, Recurrence


@final
class Laguerre(_Classical):
    """Orthonormal Laguerre polynomials of the inputs, each mapped to the exponential law.

    On a model's state, as Longstaff and Schwartz (2001) use them, each variable is instead shifted
    and scaled to that law's mean and variance. The parameters are those of `Legendre`.
    """

    __slots__ = ()

    def _noise_factor(self, normal: bool) -> Factor:
        return self._family(lambda x: -special.log_ndtr(-x) if normal else -np.log1p(-x))

    def _state_factor(self) -> Factor:
        return self._family(lambda standardised: standardised + 1)

    def _family(self, transform: Callable[[Array], Array]) -> Recurrence:
        k = np.arange(float(self.degree))
        return Recurrence(2 * k + 1, k + 1, transform)
