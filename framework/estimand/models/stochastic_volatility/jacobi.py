"""The Jacobi stochastic volatility model."""

from typing import final

import numpy as np
from attrs import frozen

from estimand.core.model import TimeGrid
from estimand.kernels.jit import Array
from estimand.kernels.variance import JACOBI
from estimand.models.stochastic_volatility.base import StochasticVolatility, checked_parameters
from estimand.models.stochastic_volatility.moments import VarianceDiffusion
from estimand.models.stochastic_volatility.stepping import (
    Dynamics,
    conditional_law_of_scheme,
    simulate_scheme,
)
from estimand.models.stochastic_volatility.transforms import Complex, jacobi_transform
from estimand.support import checks
from estimand.support.curve import Curve
from estimand.support.errors import InvalidInput


@final
@frozen(init=False)
class Jacobi(StochasticVolatility):
    """The Jacobi model: a variant of Heston's in which the variance stays within a range.

    Parameters
    ----------
    spot : float
        Today's price.
    v0 : float
        Today's variance: 0.04 means a volatility of 20%.
    kappa, theta, xi : float
        The variance's speed of mean reversion, its long-run mean and its volatility. Each must be
        at least 0.
    rho : float
        From -1 to 1. The instantaneous correlation of the price and its variance is
        ``rho sqrt(Q(v) / v)``, with Q as in the notes.
    v_min, v_max : float
        The lowest and the highest variance. `v0` and `theta` must lie in this range.
    rate, dividend : float or Curve, optional
        The risk-free rate and the dividend yield, continuously compounded, per year. Both are 0 by
        default.
    coordinates : {"log", "price"}, optional
        Whether the scheme advances the log-price, which is the default, or the price itself.

    Notes
    -----
    With independent Brownian motions B and W, the price S and its variance v follow::

        dS / S = (rate - dividend) dt + rho sqrt(Q(v)) dW + sqrt(v - rho^2 Q(v)) dB
        dv = kappa (theta - v) dt + xi sqrt(Q(v)) dW
        Q(v) = (v - v_min) (v_max - v) / (sqrt(v_max) - sqrt(v_min))^2

    The model's state is (S, v), and a payoff sees only S. It is simulated by Euler's scheme, with
    the variance clipped to its range wherever it is used.

    `price_moments` and `characteristic_function` sum a series, and raise `Unsupported` if it does
    not converge. For the power k at the time t, that happens if ``k^2 t (v_max - v_min)`` is large.

    References
    ----------
    Filipović, Glau, Nakatsukasa and Statti (2019), *Weighted Monte Carlo with least squares and
    randomized extended Kaczmarz for option pricing*, section 4.2.1.

    Examples
    --------
    >>> import estimand as es
    >>> model = es.Jacobi(1, 0.04, 0.5, 0.04, 0.15, -0.5, v_min=1e-4, v_max=0.08, rate=0.01)
    >>> round(es.exact(es.Option(model, es.Call(1), maturity=1 / 12)), 5)
    0.02342
    """

    v_min: float
    v_max: float
    rate: float | Curve
    dividend: float | Curve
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
        rate: float | Curve = 0.0,
        dividend: float | Curve = 0.0,
        coordinates: str = "log",
    ) -> None:
        self.__attrs_init__(
            **checked_parameters(spot, v0, kappa, theta, xi, rho, rate, dividend, coordinates),
            v_min=checks.real("v_min", v_min, minimum=0),
            v_max=checks.real("v_max", v_max, minimum=0),
        )
        if self.v_min >= self.v_max:
            raise InvalidInput(f"v_min must be below v_max; got {self.v_min} and {self.v_max}.")
        for name, level in (("v0", self.v0), ("theta", self.theta)):
            checks.real(f"{name} (v_min to v_max)", level, minimum=self.v_min, maximum=self.v_max)
        self._warn_of_units()

    @property
    def factors(self) -> int:
        return 2

    @property
    def _dynamics(self) -> Dynamics:
        carry = self._mean_carry(0.0)  # Only a model without curves is stepped.
        return carry, self.kappa, self.theta, self.xi, self.rho, self.v_min, self.v_max

    def _simulate(self, start: Array, grid: TimeGrid, normals: Array) -> Array:
        return simulate_scheme(JACOBI, start, grid, normals, self._dynamics, self.coordinates)

    def _conditional_law(self, start: Array, grid: TimeGrid, normals: Array) -> tuple[Array, Array]:
        return conditional_law_of_scheme(JACOBI, start, grid, normals, self._dynamics)

    def _noise_share(self, twice_variance: Array) -> Array:
        v = np.clip(twice_variance / 2, self.v_min, self.v_max)
        q = (v - self.v_min) * (self.v_max - v) / (self.v_max**0.5 - self.v_min**0.5) ** 2
        return np.asarray(q / np.where(v, v, 1.0))

    @property
    def transform_cost(self) -> float:
        """Roughly how many times more the characteristic function costs than a closed formula."""
        return 30.0  # It takes matrix exponentials at each frequency.

    def _diffusion(self, time: float) -> VarianceDiffusion:
        curvature = (self.v_max**0.5 - self.v_min**0.5) ** -2
        dynamics = self.kappa, self.theta, self.xi, self.rho, self._mean_carry(time)
        slope = curvature * (self.v_max - self.v_min)
        return VarianceDiffusion(self.v0, *dynamics, self.v_min, slope, curvature)

    def hermite_moments(self, time: float, degree: int, centre: float, scale: float) -> Array:
        """The means of the monic Hermite polynomials of the standardised log-return.

        Parameters
        ----------
        time : float
            The horizon t, in years.
        degree : int
            The highest degree, at most 64.
        centre, scale : float
            The polynomials' argument is ``(log(S_t / S_0) - centre) / scale``.

        Returns
        -------
        ndarray, shape (degree + 1,)
        """
        time = checks.real("time", time, minimum=0)
        return self._diffusion(time).moments(time, degree, centre, scale, hermite=True)

    def _price_moments(self, time: float, powers: Complex) -> Array:
        return self._transform(time, powers).real

    def _transform(self, time: float, z: Complex) -> Complex:
        return jacobi_transform(self._diffusion(time), time, z)
