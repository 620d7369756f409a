"""The Heston model."""

from functools import cached_property
from typing import final

import numpy as np
from attrs import evolve, frozen

from estimand.core.model import Model, TimeGrid
from estimand.kernels.jit import Array, Indices
from estimand.models.capabilities import AffineFactors
from estimand.models.stochastic_volatility.moments import VarianceDiffusion
from estimand.models.stochastic_volatility.schemes import FullTruncation, HestonScheme, best_scheme
from estimand.models.stochastic_volatility.transforms import (
    Complex,
    heston_cumulants,
    heston_explodes,
    single_column,
)
from estimand.models.stochastic_volatility.variance import (
    COORDINATES,
    checked_parameters,
    time_scale,
)
from estimand.support import checks
from estimand.support.registry import resolve


@final
@frozen(init=False)
class Heston(Model):
    """A price whose variance follows ``dv = kappa (theta - v) dt + xi sqrt(v) dW``.

    Filipović, Glau, Nakatsukasa and Statti (2019), section 4.2.1. A state is the price and the
    variance.

    Parameters
    ----------
    spot, v0 : float
        The price and the variance at time 0.
    kappa, theta, xi : float
        The variance's speed of reversion, long-run level and volatility.
    rho : float
        The correlation of the price's and the variance's noise.
    rate, dividend : float, optional
    scheme : str or HestonScheme, optional
        ``"full-truncation"``, ``"partial-truncation"``, ``"reflection"``, ``"abr"``, ``"ou"``,
        ``"qe"`` or ``"ninomiya-victoir"``. When an option gives its `steps`, ``"auto"`` is the
        first. Otherwise it is the last, or ``"qe"`` where ``4 kappa theta < xi^2``.
    coordinates : {"log", "price"}, optional
        Whether the scheme steps the log-price or the price.
    """

    spot: float
    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float
    rate: float
    dividend: float
    scheme: str | HestonScheme
    coordinates: str

    def __init__(
        self,
        spot: float,
        v0: float,
        kappa: float,
        theta: float,
        xi: float,
        rho: float,
        *,
        rate: float = 0.0,
        dividend: float = 0.0,
        scheme: str | HestonScheme = "auto",
        coordinates: str = "log",
    ) -> None:
        self.__attrs_init__(
            *checked_parameters(spot, v0, kappa, theta, xi, rho),
            checks.real("rate", rate),
            checks.real("dividend", dividend),
            scheme,
            checks.one_of("coordinates", coordinates, COORDINATES),
        )
        self._stepper.check(self)

    @cached_property
    def _stepper(self) -> HestonScheme:
        if self.scheme == "auto":
            return FullTruncation()
        return resolve("scheme", self.scheme, HestonScheme)

    @property
    def initial_state(self) -> Array:
        return np.array([self.spot, self.v0])

    @property
    def assets(self) -> int:
        return 1

    @property
    def factors(self) -> int:
        return self._stepper.factors(self)

    @property
    def weak_order(self) -> float | None:
        return (
            None if self.deterministic and self.coordinates == "log" else self._stepper.weak_order
        )

    @property
    def deterministic(self) -> bool:
        return self.spot == 0 or self.v0 == self.kappa * self.theta == 0

    def simulate(self, start: Array, grid: TimeGrid, normals: Array) -> Array:
        return self._stepper.simulate(self, start, grid, normals)

    @property
    def conditionally_lognormal(self) -> bool:
        """Whether the log-price is normal given every factor but the last."""
        return self.coordinates == "log" and self._stepper.conditionally_lognormal

    @property
    def affine_factors(self) -> AffineFactors | None:
        """The last factor, where the scheme keeps it for the price's own noise."""
        if not self._stepper.conditionally_lognormal:
            return None
        return AffineFactors((self.factors - 1,), self.coordinates == "log")

    def conditional_law(self, start: Array, grid: TimeGrid, normals: Array) -> tuple[Array, Array]:
        """The log-returns' mean and variance, each (n, dates), given every factor but the last."""
        return self._stepper.conditional_law(self, start, grid, normals)

    def for_refinement(self) -> "Heston":
        """The model with ``scheme="auto"`` settled to approach continuous time fastest."""
        return evolve(self, scheme=best_scheme(self)) if self.scheme == "auto" else self

    @property
    def lasting_bias(self) -> str | None:
        """A phrase for any bias of the scheme that stays however many steps are taken."""
        return self._stepper.lasting_bias(self)

    @property
    def safe_order(self) -> float:
        """The order to rely on at these parameters, if it is below `weak_order`."""
        return self._stepper.safe_order(self)

    @property
    def time_scale(self) -> float:
        """The longest step that resolves the variance's motion."""
        return time_scale(self.v0, self.kappa, self.theta, self.xi)

    @property
    def _diffusion(self) -> VarianceDiffusion:
        carry = self.rate - self.dividend
        return VarianceDiffusion(self.v0, self.kappa, self.theta, self.xi, self.rho, carry)

    def log_moments(
        self, time: float, degree: int, centre: float = 0.0, scale: float = 1.0
    ) -> Array:
        """E[((log(S_t / S_0) - centre) / scale)^k] for k = 0 to `degree`, shape (degree + 1,).

        Filipović et al. (2019), equation (17). The degree is at most 64.
        """
        return self._diffusion.moments(time, degree, centre, scale)

    def price_moments(self, time: float, exponents: Indices) -> Array:
        """E[(S_t / S_0)^k] for each row k of `exponents`, shape (terms, 1).

        Returns shape (terms,), with infinity for a moment that has exploded by this time.
        """
        time, powers = checks.real("time", time, minimum=0), single_column("exponents", exponents)
        finite = ~heston_explodes(self._diffusion, time, powers.real)
        moments = np.full(powers.size, np.inf)
        with np.errstate(over="ignore"):
            moments[finite] = np.exp(heston_cumulants(self._diffusion, time, powers[finite]).real)
        return moments

    def characteristic_function(self, time: float, frequencies: Array | Complex) -> Complex:
        """E[exp(i u log(S_t / S_0))] for each row u of `frequencies`, shape (terms, 1)."""
        time, u = checks.real("time", time, minimum=0), single_column("frequencies", frequencies)
        return np.asarray(np.exp(heston_cumulants(self._diffusion, time, 1j * u)))
