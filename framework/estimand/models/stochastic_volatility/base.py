"""What the Heston and Jacobi models share."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from estimand.core.model import Model, TimeGrid
from estimand.kernels.jit import Array, Indices
from estimand.models.capabilities import AffineFactors, Bridges
from estimand.models.stochastic_volatility.moments import VarianceDiffusion
from estimand.models.stochastic_volatility.transforms import Complex
from estimand.models.units import warn_of_percentages
from estimand.support import checks
from estimand.support.component import restated
from estimand.support.curve import Curve, Pieces, jumps_of, real_or_curve
from estimand.support.errors import InvalidInput

# The noise takes a time of v / xi^2 to move the variance by its own size, and a step may be this
# many times as long. It was measured with the QE scheme, at 4 kappa theta / xi^2 down to 0.08.
_NOISE_TIMES_PER_STEP = 6


@frozen
class StochasticVolatility(Model):
    """One price and its variance, which follows ``dv = kappa (theta - v) dt + xi sqrt(Q(v)) dW``.

    A subclass gives Q, the time stepping and the transform of the log-return. It declares again
    any field that must follow its own, since the fields' order is that of the repr.
    """

    spot: float
    v0: float
    kappa: float
    theta: float
    xi: float
    rho: float
    rate: float | Curve
    dividend: float | Curve
    coordinates: str

    @abstractmethod
    def _diffusion(self, time: float) -> VarianceDiffusion:
        """The dynamics of the log-return and the variance, with the `_mean_carry` up to `time`."""

    @abstractmethod
    def _simulate(self, start: Array, grid: TimeGrid, normals: Array) -> Array:
        """`simulate`, for a model without curves."""

    @abstractmethod
    def _conditional_law(self, start: Array, grid: TimeGrid, normals: Array) -> tuple[Array, Array]:
        """`conditional_law`, for a model without curves."""

    @abstractmethod
    def _price_moments(self, time: float, powers: Complex) -> Array:
        """E[(S_t / S_0)^k] for real powers k; (terms,) to (terms,)."""

    @abstractmethod
    def _transform(self, time: float, z: Complex) -> Complex:
        """E[exp(z log(S_t / S_0))] where it is finite; (terms,) to (terms,)."""

    def _warn_of_units(self) -> None:
        warn_of_percentages(
            v0=self.v0, theta=self.theta, xi=self.xi, rate=self.rate, dividend=self.dividend
        )

    @cached_property
    def _carries(self) -> Pieces | None:
        """The rate less the dividend yield; None if neither is a curve."""
        if not (isinstance(self.rate, Curve) or isinstance(self.dividend, Curve)):
            return None
        starts, yields = Pieces.of([self.rate, self.dividend])
        return Pieces(starts, yields[:, :1] - yields[:, 1:])

    @cached_property
    def _without_carry(self) -> Self:
        """The model of the price over its forward.

        Curves only scale that price, so every scheme serves them, a plugin's too, on any grid.
        """
        return restated(self, rate=0.0, dividend=0.0)

    def _mean_carry(self, time: float) -> float:
        """The one number that gives the same forward at this time as the rate less the dividend."""
        if self._carries is None:
            return float(self.rate) - float(self.dividend)
        return self._carries.integrals(np.array([time])).item() / time if time else 0.0

    def _log_forwards(self, times: Array) -> Array:
        """The logarithm of the forward over the spot at each time, shape (dates,)."""
        if self._carries is None:
            return self._mean_carry(1.0) * times
        return self._carries.integrals(times)[:, 0]

    @cached_property
    def breakpoints(self) -> tuple[float, ...]:
        return jumps_of(self.rate, self.dividend)

    @property
    def _required_breakpoints(self) -> tuple[float, ...]:
        """None, since the curves are integrated exactly."""
        return ()

    def simulate(self, start: Array, grid: TimeGrid, normals: Array) -> Array:
        if self._carries is None:
            return self._simulate(start, grid, normals)
        states = self._without_carry._simulate(start, grid, normals)
        states[:, :, 0] *= np.exp(_log_growth(self._carries, grid))
        return states

    def conditional_law(self, start: Array, grid: TimeGrid, normals: Array) -> tuple[Array, Array]:
        """The log-returns' mean and variance, each (n, dates), given every factor but the last."""
        if self._carries is None:
            return self._conditional_law(start, grid, normals)
        mean, variance = self._without_carry._conditional_law(start, grid, normals)
        return mean + _log_growth(self._carries, grid), variance

    @property
    def _scheme_order(self) -> float:
        return 1.0

    @property
    def _last_factor_is_the_prices(self) -> bool:
        """Whether the scheme keeps its last factor for noise that only the price sees."""
        return True

    @property
    def initial_state(self) -> Array:
        return np.array([self.spot, self.v0])

    @property
    def assets(self) -> int:
        return 1

    @property
    def deterministic(self) -> bool:
        return self.spot == 0 or self.v0 == self.kappa * self.theta == 0

    @property
    def weak_order(self) -> float | None:
        return None if self.deterministic and self.coordinates == "log" else self._scheme_order

    @property
    def conditionally_lognormal(self) -> bool:
        """Whether the log-price is normal given every factor but the last."""
        return self.coordinates == "log" and self._last_factor_is_the_prices

    @property
    def affine_factors(self) -> AffineFactors | None:
        """The last factor, where the scheme keeps it for the price's own noise."""
        if not self._last_factor_is_the_prices:
            return None
        return AffineFactors((self.factors - 1,), self.coordinates == "log")

    @property
    def time_scale(self) -> float:
        """The longest step that resolves the variance's mean reversion and its noise.

        On shorter steps the time-step bias has begun to fall steadily.
        """
        typical = (self.v0 + self.theta) / 2 if self.kappa else self.v0
        noise = self.xi * self.xi / (_NOISE_TIMES_PER_STEP * typical) if typical else 0.0
        speed = max(self.kappa, noise)
        return 1 / speed if speed else math.inf

    exact_bridges: ClassVar[bool] = False

    def bridges(self, grid: TimeGrid, normals: Array, states: Array) -> Bridges:
        """Each step's variance, by the trapezoidal rule, and how it moves with the price."""
        dt, variance = grid.dt[:, np.newaxis], np.maximum(states[:, :, 1:], 0.0)
        if self.coordinates == "price":
            return Bridges(variance[:, :-1] * states[:, :-1, :1] ** 2 * dt, logarithmic=False)
        variance = variance[:, :-1] + variance[:, 1:]
        skews = self.rho * self.xi * dt * self._noise_share(variance)
        variance *= dt / 2
        return Bridges(variance, skews=skews)

    def _expected_moves(self, grid: TimeGrid, states: Array) -> Array:
        """The price's mean change over each step, shape (n, steps, 1)."""
        if self._carries is None:
            growth = self._mean_carry(1.0) * grid.dt
        else:
            growth = np.diff(self._carries.integrals(grid.times)[:, 0])
        return np.asarray(states[:, :-1, :1] * np.expm1(growth)[:, np.newaxis])

    def _noise_share(self, twice_variance: Array) -> Array:
        """Q(v) / v, which broadcasts against its argument 2 v."""
        return np.ones((1, 1, 1))

    def log_moments(
        self, time: float, degree: int, centre: float = 0.0, scale: float = 1.0
    ) -> Array:
        """The moments of the log-return, exact in continuous time.

        Parameters
        ----------
        time : float
            The horizon t, in years.
        degree : int
            The highest power, at most 64.
        centre, scale : float, optional
            By default 0 and 1. Give the log-return's mean and standard deviation, so that high
            moments stay accurate.

        Returns
        -------
        ndarray, shape (degree + 1,)
            E[((log(S_t / S_0) - centre) / scale)^k] for k = 0 to `degree`, by the moment formula
            of Filipović et al. (2019), equation (17).
        """
        time = checks.real("time", time, minimum=0)
        return self._diffusion(time).moments(time, degree, centre, scale)

    def price_moments(self, time: float, exponents: Indices) -> Array:
        """The moments of the gross return, exact in continuous time.

        Parameters
        ----------
        time : float
            The horizon t, in years.
        exponents : ndarray, shape (terms, 1)
            The powers k.

        Returns
        -------
        ndarray, shape (terms,)
            E[(S_t / S_0)^k], with infinity for a moment that has exploded by this time.
        """
        time = checks.real("time", time, minimum=0)
        return self._price_moments(time, _single_column("exponents", exponents))

    def characteristic_function(self, time: float, frequencies: Array | Complex) -> Complex:
        """The characteristic function of the log-return, exact in continuous time.

        Parameters
        ----------
        time : float
            The horizon t, in years.
        frequencies : ndarray, shape (terms, 1)
            The arguments u, whose imaginary parts may be from -1 to 0.

        Returns
        -------
        ndarray of complex, shape (terms,)
            E[exp(i u log(S_t / S_0))].
        """
        time = checks.real("time", time, minimum=0)
        return self._transform(time, 1j * _single_column("frequencies", frequencies))


def _log_growth(carries: Pieces, grid: TimeGrid) -> Array:
    """The carry's integral from the grid's start to each date, shape (dates,)."""
    totals = carries.integrals(grid.times[np.append(0, grid.observed)])[:, 0]
    return np.asarray(totals[1:] - totals[0])


def checked_parameters(
    spot: float,
    v0: float,
    kappa: float,
    theta: float,
    xi: float,
    rho: float,
    rate: float | Curve,
    dividend: float | Curve,
    coordinates: str,
) -> dict[str, Any]:
    """The fields of `StochasticVolatility` by name, or `InvalidInput` for the first bad one."""
    return {
        "spot": checks.real("spot", spot, minimum=0),
        "v0": checks.real("v0", v0, minimum=0),
        "kappa": checks.real("kappa", kappa, minimum=0),
        "theta": checks.real("theta", theta, minimum=0),
        "xi": checks.real("xi", xi, minimum=0),
        "rho": checks.real("rho", rho, minimum=-1, maximum=1),
        "rate": real_or_curve("rate", rate),
        "dividend": real_or_curve("dividend", dividend),
        "coordinates": checks.one_of("coordinates", coordinates, ("log", "price")),
    }


def checked_path_arguments(times: ArrayLike, frequencies: ArrayLike) -> tuple[Array, Complex]:
    """Those of `PathTransform.path_transform` as arrays, or `InvalidInput`."""
    dates, array = np.array(checks.reals("times", times, minimum=0)), np.asarray(frequencies)
    if np.any(np.diff(dates) < 0):
        raise InvalidInput(
            "times must increase. Sort them, and the frequencies' columns with them."
        )
    if array.dtype.kind not in "iufc" or array.shape[1:] != dates.shape:
        raise InvalidInput(
            f"frequencies must be numbers of shape (terms, {dates.size}), with a column for "
            f"each time; got {array.dtype} of shape {array.shape}."
        )
    if not np.isfinite(array).all():
        raise InvalidInput(f"frequencies must be finite; got {array[~np.isfinite(array)][0]}.")
    return dates, array.astype(np.complex128)


def _single_column(name: str, values: ArrayLike) -> Complex:
    """Return the arguments of a one-asset transform as shape (terms,), or raise `InvalidInput`."""
    array = np.asarray(values)
    if array.dtype.kind not in "iufc" or array.shape[1:] not in ((), (1,)):
        raise InvalidInput(
            f"{name} must be numbers of shape (terms, 1); got {array.dtype} of shape {array.shape}."
        )
    if not np.isfinite(array).all():
        raise InvalidInput(f"{name} must be finite; got {array[~np.isfinite(array)][0]}.")
    return array.astype(np.complex128).ravel()
