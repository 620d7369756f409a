"""Problems on a time grid that can be refined, and sums of them on shared noise."""

import math
import operator
from collections.abc import Callable
from typing import Protocol, final, runtime_checkable

import numpy as np
from attrs import evolve, frozen

from estimand.core.calls import require_finite
from estimand.core.errors import Unsupported
from estimand.core.model import Model, TimeGrid
from estimand.core.noise import Noise
from estimand.core.problem import OnPaths, Problem
from estimand.core.protocols import Offer
from estimand.kernels.jit import Array


@frozen
class Stepping:
    """How a problem's value depends on its time steps.

    Attributes
    ----------
    counts : tuple of int
        The equal steps that lead up to each date. When the steps are open, the coarsest grid that
        is worth trying.
    order : float
        The bias is expected to fall like ``steps**-order``.
    open : bool
        Whether the steps are left to the method, and the continuous-time value is wanted.
    most_halvings : int
        How often this grid can be halved before it passes the limits on a problem's size.
    scheme : str or None
        The scheme's name, if the model has several.
    safe_order : float
        A lower order, where `order` is known to fail. The bound on the bias trusts no more.
    """

    counts: tuple[int, ...]
    order: float
    open: bool
    most_halvings: int
    scheme: str | None = None
    safe_order: float = math.inf

    @property
    def coarsenings(self) -> int:
        """How often neighbouring steps can be merged in pairs, with every date kept."""
        common = math.gcd(*self.counts)
        return (common & -common).bit_length() - 1

    def coarsened(self, times: int) -> "Stepping":
        """The stepping with pairs merged `times` times, at most `coarsenings`."""
        counts = tuple(count >> times for count in self.counts)
        return evolve(self, counts=counts, most_halvings=self.most_halvings + times)


@runtime_checkable
class Refinable(Offer, Protocol):
    """A problem that can be restated on other time grids, coupled through its noise.

    A problem that wraps another takes part by passing `stepping` on, and by wrapping the result of
    `on_grid`. One with time steps that cannot be coupled leaves this protocol out.
    """

    @property
    def stepping(self) -> Stepping | None:
        """The present time steps; None if the value does not depend on them."""

    def on_grid(self, counts: tuple[int, ...], halvings: int = 0) -> Problem:
        """The problem with `counts` steps up to each date, each then halved `halvings` times.

        For equal `counts`, the noise of one result is the leading part of the noise of any with
        more halvings, and drives the same Brownian motion.
        """


def stepping_of(problem: Problem) -> Stepping | None:
    """The time steps of a `Refinable` problem; None for any other."""
    return getattr(problem, "stepping", None)


@final
@frozen
class Combination(Problem):
    """A weighted sum of problems, each evaluated on the leading part of one noise.

    Its mean is the same sum of the terms' means, however they are coupled. A transformation that
    treats the leading coordinates of every term alike also keeps the variance of a difference
    small: see `termwise`.

    Attributes
    ----------
    terms : tuple of Problem
        From the coarsest grid to the finest.
    weights : tuple of float
    """

    terms: tuple[Problem, ...]
    weights: tuple[float, ...]

    @property
    def noise(self) -> Noise:
        return max((term.noise for term in self.terms), key=lambda noise: noise.dim)

    def evaluate(self, noise: Array) -> Array:
        values = [term.evaluate(noise[:, : term.noise.dim]) for term in self.terms]
        if self.weights == (1.0,):
            return values[0]
        with np.errstate(over="ignore", invalid="ignore"):
            total = self.weights[0] * values[0]
            for weight, value in zip(self.weights[1:], values[1:], strict=True):
                total += weight * value
        return require_finite("The sum over the time grids", total, noise)

    def arranged(self, *, ordered: bool) -> "Combination":
        terms = tuple(term.arranged(ordered=ordered) for term in self.terms)
        return (
            self if all(map(operator.is_, terms, self.terms)) else Combination(terms, self.weights)
        )

    @property
    def constant(self) -> bool:
        return all(term.constant for term in self.terms)

    @property
    def kinked(self) -> bool:
        return any(term.kinked for term in self.terms)

    @property
    def width(self) -> int:
        return max(term.width for term in self.terms)


def require_one_grid(problem: Problem, reader: object) -> None:
    """Refuse a combination of options on behalf of a component that reads an option's paths.

    `Richardson` and `Multilevel` then show the method each grid by itself.
    """
    if isinstance(problem, Combination) and any(isinstance(t, OnPaths) for t in problem.terms):
        raise Unsupported(f"{reader!r} reads paths, and a sum over time grids has several.")


def termwise(transform: Callable[[Problem], Problem], problem: Problem) -> Problem:
    """Apply a transformation that keeps the mean to a problem, or to each term of a combination.

    The terms stay coupled if `transform` drops or rotates the same leading coordinates in each,
    and leaves the others in order.
    """
    if isinstance(problem, Combination):
        return evolve(problem, terms=tuple(termwise(transform, term) for term in problem.terms))
    return transform(problem)


@runtime_checkable
class ConditionallyLogNormal(Offer, Protocol):
    """A model of one asset whose last factor may be noise that only the price sees."""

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
        grid : TimeGrid
        normals : ndarray, shape (n, steps, factors - 1)

        Returns
        -------
        mean, variance : ndarray, shape (n, dates)
            Increments between dates are independent, so two dates' covariance is the earlier
            one's variance.
        """


@runtime_checkable
class ChoosesScheme(Offer, Protocol):
    """A model that may have left its scheme open."""

    def for_refinement(self) -> Model:
        """The same dynamics, under the scheme that best approaches continuous time."""

    @property
    def lasting_bias(self) -> str | None:
        """A phrase for any bias of the scheme that stays however many steps are taken."""


@runtime_checkable
class HasTimeScale(Offer, Protocol):
    """A model that knows how long a step can be before halving it tells nothing of the limit."""

    @property
    def time_scale(self) -> float:
        """That length, in years."""
