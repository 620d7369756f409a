"""Every optional protocol of a model."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from estimand.core.model import Model, TimeGrid
from estimand.kernels.jit import Array, Indices
from estimand.models.time_dependence import Knots
from estimand.support.protocols import Capability, switched_by


@runtime_checkable
class LogNormal(Capability, Protocol):
    """A model whose log-prices are jointly normal."""

    def log_normal_law(self, time: float) -> tuple[Array, Array]:
        """The mean, shape (assets,), and covariance, (assets, assets), of log(S_t / S_0)."""


@runtime_checkable
class IndependentReturns(Capability, Protocol):
    """A model whose log-returns are normal and independent of the past, cash dividends aside."""

    def period_laws(self, times: Array) -> tuple[Array, Array]:
        """Log-returns' means and variances between consecutive times, each (periods, assets)."""


@switched_by("price_drops")
@runtime_checkable
class DropsPrices(Capability, Protocol):
    """A model whose prices drop by known amounts at known times, but not below 0."""

    @property
    def price_drops(self) -> tuple[Array, Array] | None:
        """The increasing times, shape (drops,), and the amounts, (drops, assets); or None."""


@runtime_checkable
class LogMoments(Capability, Protocol):
    """A model of one asset that knows the moments of its log-return."""

    def log_moments(
        self, time: float, degree: int, centre: float = 0.0, scale: float = 1.0
    ) -> Array:
        """E[((log(S_t / S_0) - centre) / scale)^k] for k = 0 to `degree`, shape (degree + 1,)."""


@runtime_checkable
class PriceMoments(Capability, Protocol):
    """A model that knows the moments of its prices."""

    def price_moments(self, time: float, exponents: Indices) -> Array:
        """E[prod_i (S_t^i / S_0^i)^k_i] for each row k of `exponents`, shape (terms, assets).

        Returns shape (terms,), with infinity for a moment that does not exist.
        """


@runtime_checkable
class CharacteristicFunction(Capability, Protocol):
    """A model that knows the characteristic function of its log-returns."""

    def characteristic_function(
        self, time: float, frequencies: Array | NDArray[np.complex128]
    ) -> NDArray[np.complex128]:
        """E[exp(i u . log(S_t / S_0))] for each row u of `frequencies`, shape (terms, assets).

        Returns shape (terms,). The imaginary part of u may be from -1 to 0: that gives the forward,
        and damps the Fourier integrand.
        """


@runtime_checkable
class PathTransform(Capability, Protocol):
    """A model of one asset that knows the joint characteristic function of its log-returns."""

    def path_transform(
        self, times: Array, frequencies: Array | NDArray[np.complex128]
    ) -> NDArray[np.complex128]:
        """With ``x_k = log(S(times[k]) / S_0)``, E[exp(i u . x)] and each E[exp(x_k + i u . x)].

        Parameters
        ----------
        times : ndarray, shape (dates,)
            Increasing, from 0 or later.
        frequencies : ndarray, shape (terms, dates)
            A u in each row. Imaginary parts may be negative, with a sum of -1 or more, and only the
            first column of the result is then sure to exist.

        Returns
        -------
        ndarray of complex, shape (terms, 1 + dates)
        """


@switched_by("conditionally_lognormal")
@runtime_checkable
class ConditionallyLogNormal(Capability, Protocol):
    """A one-asset model whose log-prices are normal, given all its factors except the last.

    A factor is one of the independent normal variables that drive a step. Under stochastic
    volatility, the last factor is the part of the price's noise that the variance does not share.
    """

    @property
    def conditionally_lognormal(self) -> bool:
        """Whether, given the other factors, the log-return between dates is ``a + b . z``, b >= 0.

        Here z holds the last factor's normals between those dates.
        """

    def conditional_law(self, start: Array, grid: TimeGrid, normals: Array) -> tuple[Array, Array]:
        """The normal law of the log-returns from `start`, given every factor but the last.

        Parameters
        ----------
        start : ndarray, shape (1, variables) or (n, variables)
            The state at ``grid.times[0]``.
        grid : TimeGrid
            The steps, and the dates to report.
        normals : ndarray, shape (n, steps, factors - 1)
            Those of the other factors.

        Returns
        -------
        mean, variance : ndarray, shape (n, dates)
            Increments between dates are independent, so two dates' covariance is the earlier
            one's variance.
        """


@runtime_checkable
class ChoosesScheme(Capability, Protocol):
    """A model that chooses its own scheme when the option leaves the time steps open."""

    def for_refinement(self) -> Model:
        """The same model, with the scheme whose bias falls fastest as the grid is refined."""

    @property
    def lasting_bias(self) -> str | None:
        """A description of any bias of the scheme that no number of steps removes, or None."""


@runtime_checkable
class StepsExactly(Capability, Protocol):
    """A model with an exact but expensive scheme, and a cheap one that approximates it.

    Its paths then take one step to each date. Most use the cheap scheme, and a few measure that
    scheme's bias against the exact one.
    """

    def date_to_date(self) -> tuple[Model, Model] | None:
        """The same dynamics under the cheap scheme and under the exact one, on the same normals.

        None if refining the time grid is the better way at these parameters.
        """


@switched_by("jumps_with")
@runtime_checkable
class PathsJump(Capability, Protocol):
    """A model whose path, for fixed noise, is a discontinuous function of some parameters.

    That is so if the scheme samples a Poisson count. Finite differences then use a wide bump.
    """

    @property
    def jumps_with(self) -> tuple[float, ...] | None:
        """The values of those parameters, or None. A step's length always counts as one."""


@runtime_checkable
class NamesScheme(Capability, Protocol):
    """A model with several schemes. `Estimate.details` reports the one that ran."""

    @property
    def scheme(self) -> object:
        """The scheme, or its name."""


@runtime_checkable
class HasSafeOrder(Capability, Protocol):
    """A model whose scheme falls short of its weak order at some parameters."""

    @property
    def safe_order(self) -> float:
        """The order that the bound on the bias may rely on; infinite if `weak_order` holds."""


@runtime_checkable
class HasTimeScale(Capability, Protocol):
    """A model that knows how short its steps must be for their bias to fall at the weak order."""

    @property
    def time_scale(self) -> float:
        """The longest such step, in years. The first grid of a refinement is no coarser."""


@runtime_checkable
class VariesInTime(Capability, Protocol):
    """A model whose coefficients may change at times that an even grid would miss."""

    def _time_knots(self, horizon: float) -> Knots | None:
        """The times before `horizon` that a grid must visit; None if nothing changes with time."""

    def _on_first_grid(self, times: tuple[float, ...]) -> Model:
        """The same dynamics, as a model that `HasFirstGrid`."""


@runtime_checkable
class SpansBreakpoints(Capability, Protocol):
    """A model that integrates its curves over a step, so a grid may pass over their pillars."""

    @property
    def _required_breakpoints(self) -> tuple[float, ...]:
        """The breakpoints that every grid must still visit, such as the times of cash dividends."""


@runtime_checkable
class HasFirstGrid(Capability, Protocol):
    """A model whose time grids are all made by cutting the steps of one uneven grid."""

    @property
    def first_grid(self) -> tuple[float, ...]:
        """Its times, in years."""


@runtime_checkable
class LabelsAssets(Capability, Protocol):
    """A model whose assets may have labels, by which a payoff's own inputs are put in order."""

    @property
    def asset_labels(self) -> tuple[Hashable, ...] | None:
        """One for each asset, if it was given any."""


class AffineFactors(NamedTuple):
    """Factors on which each step's returns depend affinely, once the other factors are given.

    When every step ends on a date, its returns depend on these factors through that step's normals
    alone, and not on the prices.

    Attributes
    ----------
    factors : tuple of int
        Their positions among the model's factors.
    logarithmic : bool
        Whether the returns meant are ``log(S_next / S)``, or else ``S_next / S``.
    """

    factors: tuple[int, ...]
    logarithmic: bool


@switched_by("affine_factors")
@runtime_checkable
class AffineReturns(Capability, Protocol):
    """A model whose returns or log-returns are affine in some of its factors.

    The prices are then polynomials or exponentials in that noise, so a payoff's kink can be
    integrated out in closed form.
    """

    @property
    def affine_factors(self) -> AffineFactors | None:
        """Those factors; None if the scheme has none."""


class Bridges(NamedTuple):
    """The Brownian bridges that describe each price between the two ends of each time step.

    The arrays broadcast to shape (n, steps, assets).

    Attributes
    ----------
    variances : ndarray
        The quadratic variation over each step.
    logarithmic : bool
        Whether the bridges describe the log-prices, which is the default, or the prices.
    skews : ndarray or None
        The derivative of `variances` with respect to the log-price (or the price), if volatility
        and price move together. By default None, for no such dependence.
    ends : ndarray or None
        The prices just before the end of each step, if they may jump there, as they do at a cash
        dividend. By default None, for no jumps.
    """

    variances: Array
    logarithmic: bool = True
    skews: Array | None = None
    ends: Array | None = None


@runtime_checkable
class HasBridges(Capability, Protocol):
    """A model that knows how its prices move within a step, for continuous monitoring."""

    def bridges(self, grid: TimeGrid, normals: Array, states: Array) -> Bridges:
        """The bridges of paths that `simulate` made from these normals.

        The grid visits every breakpoint and reports every time, so `states` has the shape
        (n, steps + 1, variables).
        """

    @property
    def exact_bridges(self) -> bool:
        """Whether the bridges are the exact law on any step, and are independent across assets."""


@runtime_checkable
class HasDrift(Capability, Protocol):
    """A model whose prices, less a drift that it knows, are continuous martingales."""

    def _expected_moves(self, grid: TimeGrid, states: Array) -> Array:
        """Each price's mean change over each step, given the step's start: (n, steps, assets).

        The grid and the states are as in `HasBridges.bridges`.
        """
