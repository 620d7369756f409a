"""The Jacobi stochastic volatility model."""

from typing import final

import numpy as np
from attrs import frozen

from estimand.core.model import Model, TimeGrid
from estimand.kernels.jit import Array, Indices
from estimand.models.capabilities import AffineFactors
from estimand.models.stochastic_volatility.moments import VarianceDiffusion
from estimand.models.stochastic_volatility.transforms import (
    Complex,
    jacobi_transform,
    single_column,
)
from estimand.models.stochastic_volatility.variance import (
    COORDINATES,
    checked_parameters,
    time_scale,
    truncated_euler,
    truncated_law,
)
from estimand.support import checks
from estimand.support.errors import InvalidInput


@final
@frozen(init=False)
class Jacobi(Model):
    """A price whose variance stays in a range: ``dv = kappa (theta - v) dt + xi sqrt(Q(v)) dW``.

    Here ``Q(v) = (v - v_min) (v_max - v) / (sqrt(v_max) - sqrt(v_min))^2``: Filipović, Glau,
    Nakatsukasa and Statti (2019), section 4.2.1, stepped by their Euler scheme with the variance
    clipped to its range wherever it is used. A state is the price and the variance.

    Parameters
    ----------
    spot, v0, kappa, theta, xi, rho : float
        As for `Heston`.
    v_min, v_max : float
        The variance's range, which holds `v0` and `theta`.
    rate, dividend : float, optional
    coordinates : {"log", "price"}, optional
        Whether the scheme steps the log-price or the price.
    """

    spot: float
    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float
    v_min: float
    v_max: float
    rate: float
    dividend: float
    coordinates: str

    def __init__(
        self,
        spot: float,
        v0: float,
        kappa: float,
        theta: float,
        xi: float,
        rho: float,
        v_min: float,
        v_max: float,
        *,
        rate: float = 0.0,
        dividend: float = 0.0,
        coordinates: str = "log",
    ) -> None:
        self.__attrs_init__(
            *checked_parameters(spot, v0, kappa, theta, xi, rho),
            checks.real("v_min", v_min, minimum=0),
            checks.real("v_max", v_max, minimum=0),
            checks.real("rate", rate),
            checks.real("dividend", dividend),
            checks.one_of("coordinates", coordinates, COORDINATES),
        )
        if self.v_min >= self.v_max:
            raise InvalidInput(f"v_min must be below v_max; got {self.v_min} and {self.v_max}.")
        for name, level in (("v0", self.v0), ("theta", self.theta)):
            checks.real(f"{name} (v_min to v_max)", level, minimum=self.v_min, maximum=self.v_max)

    @property
    def initial_state(self) -> Array:
        return np.array([self.spot, self.v0])

    @property
    def assets(self) -> int:
        return 1

    @property
    def factors(self) -> int:
        return 2

    @property
    def weak_order(self) -> float | None:
        return None if self.deterministic and self.coordinates == "log" else 1.0

    @property
    def deterministic(self) -> bool:
        return self.spot == 0 or self.v0 == self.kappa * self.theta == 0

    def simulate(self, start: Array, grid: TimeGrid, normals: Array) -> Array:
        dynamics = self.rate - self.dividend, self.kappa, self.theta, self.xi, self.rho
        variance_range = self.v_min, self.v_max
        return truncated_euler(start, grid, normals, dynamics, self.coordinates, variance_range)

    @property
    def conditionally_lognormal(self) -> bool:
        """Whether the log-price is normal given the variance's noise."""
        return self.coordinates == "log"

    @property
    def affine_factors(self) -> AffineFactors:
        """The last factor, which is the price's own noise."""
        return AffineFactors((1,), self.coordinates == "log")

    def conditional_law(self, start: Array, grid: TimeGrid, normals: Array) -> tuple[Array, Array]:
        """The log-returns' mean and variance, each (n, dates), given the variance's noise."""
        dynamics = self.rate - self.dividend, self.kappa, self.theta, self.xi, self.rho
        return truncated_law(start, grid, normals, dynamics, (self.v_min, self.v_max))

    @property
    def transform_cost(self) -> float:
        """How many times dearer the characteristic function is than a formula."""
        return 30.0

    @property
    def time_scale(self) -> float:
        """The longest step that resolves the variance's motion."""
        return time_scale(self.v0, self.kappa, self.theta, self.xi)

    @property
    def _diffusion(self) -> VarianceDiffusion:
        bend = (self.v_max**0.5 - self.v_min**0.5) ** -2
        dynamics = self.kappa, self.theta, self.xi, self.rho, self.rate - self.dividend
        slope = bend * (self.v_max - self.v_min)
        return VarianceDiffusion(self.v0, *dynamics, self.v_min, slope, bend)

    def log_moments(
        self, time: float, degree: int, centre: float = 0.0, scale: float = 1.0
    ) -> Array:
        """E[((log(S_t / S_0) - centre) / scale)^k] for k = 0 to `degree`, shape (degree + 1,).

        Filipović et al. (2019), equation (17). The degree is at most 64.
        """
        return self._diffusion.moments(time, degree, centre, scale)

    def hermite_moments(self, time: float, degree: int, centre: float, scale: float) -> Array:
        """As `log_moments`, with the monic Hermite polynomials in place of the powers."""
        return self._diffusion.moments(time, degree, centre, scale, hermite=True)

    def price_moments(self, time: float, exponents: Indices) -> Array:
        """E[(S_t / S_0)^k] for each row k of `exponents`, shape (terms, 1); gives (terms,).

        Raises `Unsupported` where ``k^2 t (v_max - v_min)`` is too large for full accuracy.
        """
        time, powers = checks.real("time", time, minimum=0), single_column("exponents", exponents)
        return jacobi_transform(self._diffusion, time, powers).real

    def characteristic_function(self, time: float, frequencies: Array | Complex) -> Complex:
        """E[exp(i u log(S_t / S_0))] for each row u of `frequencies`, shape (terms, 1).

        Raises `Unsupported` where its series in the variance does not converge.
        """
        time, u = checks.real("time", time, minimum=0), single_column("frequencies", frequencies)
        return jacobi_transform(self._diffusion, time, 1j * u)
