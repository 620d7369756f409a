"""The Model interface."""

from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from estimand.kernels.jit import Array, Indices
from estimand.support.component import Component
from estimand.support.curve import Curve, integral_of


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


class _Yielding:
    """A member of `Model` that is newer than some models, and gives way to a setting of theirs.

    Unlike a property it can be assigned over, and a dataclass does not take it for a default.
    """

    def __init__(self, member: Any) -> None:
        self._member = member

    def __get__(self, model: object, owner: type) -> Any:
        if model is None and owner is not Model:
            raise AttributeError("This member is read from a model, or from Model itself.")
        return self._member.__get__(model, owner)


class Model(Component):
    """Turns standard normal noise and a time grid into states.

    A state is the prices of the assets, then any other variables, such as a variance. A model that
    needs noise of another law maps a normal factor through its CDF. One that approximates its
    steps, as Euler's scheme does, must state `weak_order`, or it is taken for exact.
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
            The steps to take, and the dates to report.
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
    def rate(self) -> float | Curve:
        """The continuous rate at which payoffs are discounted, unless `discount` is overridden."""
        return 0.0

    def discount(self, times: ArrayLike) -> Array:
        """Today's value of 1 paid at each of the `times`, in their shape."""
        return np.asarray(np.exp(-integral_of(self.rate, np.asarray(times, dtype=np.float64))))

    @property
    def breakpoints(self) -> tuple[float, ...]:
        """The times at which the dynamics jump. Time grids visit them, unseen by the payoff."""
        return ()

    if not TYPE_CHECKING:
        discount, breakpoints = _Yielding(discount), _Yielding(breakpoints)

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
