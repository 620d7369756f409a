"""The Model interface and its optional protocols."""

from abc import abstractmethod
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from estimand.core.component import Component
from estimand.core.protocols import Offer
from estimand.kernels.jit import Array, Indices


@frozen(eq=False)
class TimeGrid:
    """The times that a simulation visits, and those at which it reports.

    Attributes
    ----------
    times : ndarray, shape (steps + 1,)
        Increasing, from the time of the starting state.
    observed : ndarray, shape (dates,)
        Increasing positions in `times`. Position 0 reports the starting state.
    """

    times: Array
    observed: Indices

    @property
    def steps(self) -> int:
        """The number of time steps."""
        return self.times.size - 1

    @cached_property
    def dt(self) -> Array:
        """The length of each step, shape (steps,)."""
        return np.diff(self.times)

    @cached_property
    def slots(self) -> Indices:
        """For each time, its place among the dates, or -1; shape (steps + 1,)."""
        slots = np.full(self.times.size, -1, dtype=np.int64)
        slots[self.observed] = np.arange(self.observed.size)
        return slots


class Model(Component):
    """Turns standard normal noise and a time grid into states.

    A state is the prices of the assets, then any other variables, such as a variance. A model that
    needs noise of another law maps a normal factor through its CDF.
    """

    __slots__ = ()
    kind = "model"

    @property
    @abstractmethod
    def initial_state(self) -> Array:
        """The state at time 0, shape (variables,)."""

    @property
    @abstractmethod
    def factors(self) -> int:
        """The number of normals that one step takes."""

    @abstractmethod
    def simulate(self, start: Array, grid: TimeGrid, normals: Array) -> Array:
        """Run paths over a grid.

        Parameters
        ----------
        start : ndarray, shape (1, variables) or (n, variables)
            The state at ``grid.times[0]``.
        grid : TimeGrid
        normals : ndarray, shape (n, steps, factors)
            Independent standard normals: Brownian increments over the roots of their steps.

        Returns
        -------
        ndarray, shape (n, dates, variables)
            The states at the grid's observed times.
        """

    @property
    def assets(self) -> int:
        """How many of the leading variables are prices that a payoff sees."""
        return self.initial_state.size

    @property
    def rate(self) -> float:
        """The continuous rate at which payoffs are discounted."""
        return 0.0

    @property
    def weak_order(self) -> float | None:
        """The order at which the time-step bias falls; None if a step of any length is exact."""
        return None

    @property
    def factor_variances(self) -> Array:
        """How much each factor matters, shape (factors,). It orders the PCA's coordinates."""
        return np.ones(self.factors)

    @property
    def deterministic(self) -> bool:
        """Whether the prices are known not to depend on the noise."""
        return False


@runtime_checkable
class LogNormal(Offer, Protocol):
    """A model whose log-prices are jointly normal."""

    def log_normal_law(self, time: float) -> tuple[Array, Array]:
        """The mean, shape (assets,), and covariance, (assets, assets), of log(S_t / S_0)."""


@runtime_checkable
class LogMoments(Offer, Protocol):
    """A model of one asset that knows the moments of its log-return."""

    def log_moments(
        self, time: float, degree: int, centre: float = 0.0, scale: float = 1.0
    ) -> Array:
        """E[((log(S_t / S_0) - centre) / scale)^k] for k = 0 to `degree`, shape (degree + 1,)."""


@runtime_checkable
class PriceMoments(Offer, Protocol):
    """A model that knows the moments of its prices."""

    def price_moments(self, time: float, exponents: Indices) -> Array:
        """E[prod_i (S_t^i / S_0^i)^k_i] for each row k of `exponents`, shape (terms, assets).

        Returns shape (terms,), with infinity for a moment that does not exist.
        """


@runtime_checkable
class CharacteristicFunction(Offer, Protocol):
    """A model that knows the characteristic function of its log-returns.

    If that is solved for numerically, an attribute ``transform_cost`` says how many times dearer
    it is than a formula, and methods that can do without it use it more sparingly.
    """

    def characteristic_function(
        self, time: float, frequencies: Array | NDArray[np.complex128]
    ) -> NDArray[np.complex128]:
        """E[exp(i u . log(S_t / S_0))] for each row u of `frequencies`, shape (terms, assets).

        Returns shape (terms,). The imaginary part of u may be from -1 to 0: that gives the forward,
        and damps the waves.
        """
