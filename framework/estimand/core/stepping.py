"""Problems on a time grid that can be refined."""

import math
from typing import Protocol, runtime_checkable

from attrs import evolve, frozen

from estimand.core.problem import Problem
from estimand.support.protocols import Capability, offers, switched_by


@frozen
class Stepping:
    """How a problem's value depends on its time steps.

    Attributes
    ----------
    counts : tuple of int
        The steps that lead up to each date, and to each breakpoint that the grid visits. When the
        steps are open, the coarsest grid that is worth trying.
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
    resolved : bool
        False if the coefficients may change in time in ways that this grid does not follow.
    """

    counts: tuple[int, ...]
    order: float
    open: bool
    most_halvings: int
    scheme: str | None = None
    safe_order: float = math.inf
    resolved: bool = True

    @property
    def coarsenings(self) -> int:
        """How often neighbouring steps can be merged in pairs, with every date kept."""
        common = math.gcd(*self.counts)
        return (common & -common).bit_length() - 1

    def coarsened(self, times: int) -> "Stepping":
        """The stepping with pairs merged `times` times, at most `coarsenings`."""
        counts = tuple(count >> times for count in self.counts)
        return evolve(self, counts=counts, most_halvings=self.most_halvings + times)


@switched_by("stepping")
@runtime_checkable
class Refinable(Capability, Protocol):
    """A problem that can be restated on other time grids, coupled through its noise.

    A problem that wraps another gets both members from `Transformed`. One with time steps that
    cannot be coupled leaves this protocol out.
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
    """The time steps of a `Refinable` problem; None for any other.

    Parameters
    ----------
    problem : Problem
        Any problem, wrapped or not.
    """
    return problem.stepping if offers(problem, Refinable) else None
