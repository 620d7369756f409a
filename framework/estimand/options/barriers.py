"""Barriers, watched on the dates or at every instant."""

from abc import abstractmethod
from typing import final

import numpy as np
from attrs import evolve, frozen

from estimand.kernels.jit import Array
from estimand.options.cash_flows import Dated
from estimand.options.paths import Paths, Watch, inside
from estimand.options.payoffs import Call, Cash, DigitalCall, DigitalPut, Payoff, Put
from estimand.options.pieces import Condition, Piece, pieces_of
from estimand.options.rules import (
    PathFunction,
    PathRule,
    Start,
    apply,
    brief_repr,
    needs_dates,
    outside_an_option,
    path_function,
    present_value,
)
from estimand.support import checks
from estimand.support.errors import InvalidInput


@frozen(init=False, repr=False)
class Barrier(Payoff):
    """What `KnockOut` and `KnockIn` share."""

    _part_names = ("payoff",)

    payoff: PathFunction
    below: float | None
    above: float | None
    rebate: float
    continuous: bool

    def __init__(
        self,
        payoff: PathFunction,
        *,
        below: float | None = None,
        above: float | None = None,
        rebate: float = 0,
        continuous: bool = False,
    ) -> None:
        kind = type(self).__name__
        if isinstance(payoff, list | tuple | dict):
            raise InvalidInput(
                f"{kind}'s payoff must be one payoff. Put a {kind} around each, and give the "
                "Option a list or a dict of those."
            )
        for name, level in (("below", below), ("above", above)):
            if isinstance(level, list | tuple | dict) or getattr(level, "size", 1) > 1:
                raise InvalidInput(
                    f"{name} must be one level, for every asset and date; got {level!r:.80}. For "
                    "a share of each asset's own price, scale the model's spots to 100."
                )
        self.__attrs_init__(
            path_function("payoff", payoff),
            None if below is None else checks.real("below", below),
            None if above is None else checks.real("above", above),
            checks.real("rebate", rebate),
            checks.flag("continuous", continuous),
        )
        if self.below is None and self.above is None:
            raise InvalidInput(f"{kind} needs a barrier: give below, above or both.")
        if self.below is not None and self.above is not None and self.below >= self.above:
            raise InvalidInput(f"below must be less than above; got {below} and {above}.")

    def __repr__(self) -> str:
        return brief_repr(self, "rebate", "continuous")

    @property
    def last_date_only(self) -> bool:
        return False

    def _needs_dates(self, assets: int) -> bool:
        return not self.continuous or needs_dates(self.payoff, assets)

    @property
    def _own_watches(self) -> tuple[Watch, ...]:
        return ("barrier",) if self.continuous else ()

    def _bound_to(self, start: Start) -> PathFunction:
        bound = super()._bound_to(start)
        assert isinstance(bound, Barrier)
        watched_today = self.continuous or start.times[0] == 0
        if watched_today and not self._untouched(start.spots.reshape(1, 1, -1))[0]:
            return bound._hit_today()
        inner = bound.payoff
        empty = (isinstance(inner, Cash) and not inner.amount) or (
            isinstance(inner, _PaidToday) and not inner.rebate
        )
        return inner if empty and not self.rebate else bound

    @abstractmethod
    def _hit_today(self) -> PathFunction:
        """What the contract has become if a spot is on or past a barrier."""

    def _untouched(self, paths: Array) -> Array:
        """1 for each path that stays strictly between the barriers on the dates, and else 0."""
        alive = np.ones(len(paths))
        if self.below is not None:
            alive *= paths.min(axis=(1, 2)) > self.below
        if self.above is not None:
            alive *= paths.max(axis=(1, 2)) < self.above
        return alive

    def _survival(self, paths: Paths) -> Array:
        """The probability of no touch up to each point in time, shape (points, n)."""
        if self.continuous:
            return paths.fine._survival(self.below, self.above)
        alive = np.ones((paths._points, len(paths.prices)), dtype=bool)
        alive[paths._date_points] = inside(paths.prices, self.below, self.above)
        for point in range(1, len(alive)):
            alive[point] &= alive[point - 1]
        return alive.astype(np.float64)

    def _seeing(self, paths: Paths) -> Array:
        return self._value(paths, None) / paths.discount

    def linear_pieces(self, dates: int, assets: int) -> list[Piece] | None:
        """The contract as a sum of pieces, if its payoff is one and the dates alone are watched."""
        paid = None if self.continuous else pieces_of(self.payoff, dates, assets)
        return None if paid is None else self._around(paid, dates)

    @abstractmethod
    def _around(self, paid: list[Piece], dates: int) -> list[Piece]:
        """The contract's pieces, from those of its payoff."""

    def _inside(self, dates: str) -> list[Condition]:
        """That no asset touches a barrier on those dates."""
        sides = (("above", self.below), ("below", self.above))
        return [Condition(side, level, dates=dates) for side, level in sides if level is not None]

    def _touches(self, *, ever: bool) -> list[list[Condition]]:
        """The disjoint ways to touch a barrier on the date of a payment, or `ever` up to it."""
        dates, inside = ("any", self._inside("all")) if ever else ("this", self._inside("this"))
        opposite = {"above": "below", "below": "above"}
        return [
            [*inside[:k], Condition(opposite[each.side], each.levels, assets="any", dates=dates)]
            for k, each in enumerate(inside)
        ]


@final
class KnockOut(Barrier):
    """Pays the same as `payoff`, unless some asset's price touches a barrier.

    Parameters
    ----------
    payoff : Payoff or callable
        What is paid if all prices stay strictly between the barriers. If it makes payments before
        maturity, those made before the touch are kept.
    below, above : float, optional
        The lower and the upper barrier. Give one or both. A price at or beyond either is a touch.
        The same levels apply to every asset.
    rebate : float, optional
        The amount that is paid at the time of the first touch, by default 0.
    continuous : bool, optional
        If True, every instant from today to the last date is monitored. By default only the
        option's dates are.

    Notes
    -----
    Under continuous monitoring, each path's payoff is multiplied by the probability that the
    Brownian bridges between its simulated prices touch no barrier. That is exact under
    `BlackScholes` with one asset or independent assets. Otherwise the time steps are refined, and
    the error bar includes their bias.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[100.0], [121.0]]])  # One path of two dates and one asset.
    >>> es.KnockOut(es.Call(100), above=120)(paths)
    array([0.])
    >>> model = es.BlackScholes(100, 0.25, rate=0.05, dividend=0.02)
    >>> barrier = es.KnockOut(es.Call(100), below=90, rebate=3, continuous=True)
    >>> print(f"{es.estimate(es.Option(model, barrier, 1.0), atol=1e-3, seed=1):.1f}")
    10.1
    """

    __slots__ = ()

    def __call__(self, paths: Array) -> Array:
        if self._needs_times:
            raise outside_an_option(self)
        return (apply("payoff", self.payoff, paths).T * self._untouched(paths)).T

    def void(self, spots: Array) -> bool:
        inner = isinstance(self.payoff, Payoff) and self.payoff.void(spots)
        return not self.rebate and (inner or not self._untouched(spots.reshape(1, 1, -1))[0])

    @property
    def _own_watches(self) -> tuple[Watch, ...]:
        return ("barrier", "hit time") if self.continuous and self.rebate else super()._own_watches

    @property
    def _needs_times(self) -> bool:
        return bool(self.rebate) or super()._needs_times

    def _bound_to(self, start: Start) -> PathFunction:
        paid = self.payoff
        if isinstance(paid, Call | Put | DigitalCall | DigitalPut) and paid.on is None:
            # A path that ends in the money may have had to cross the barrier to get there.
            barrier = self.above if paid.sign > 0 else self.below
            fixed = barrier is not None and not callable(paid.strike)
            if fixed and paid.sign * (paid.strike - barrier) >= 0:
                return evolve(self, payoff=Cash(0))._bound_to(start)
        return super()._bound_to(start)

    def _hit_today(self) -> PathFunction:
        return _PaidToday(self.payoff, self.rebate)

    def _around(self, paid: list[Piece], dates: int) -> list[Piece]:
        pieces = [each.given(*self._inside("all")) for each in paid]
        if self.rebate:
            rebate = Piece(np.full(dates, self.rebate), self._inside("earlier"))
            pieces += [rebate.given(*touch) for touch in self._touches(ever=False)]
        return pieces

    def _value(self, paths: Paths, owed: Array | None) -> Array:
        if not self._needs_times:
            return super()._value(paths, owed)
        alive = self._survival(paths)
        value = present_value("payoff", self.payoff, paths, alive if owed is None else alive * owed)
        if not self.rebate:
            return value
        if self.continuous:
            paid = paths.fine._paid_at_hit(alive, self.below, self.above)
        else:
            paid = (alive[:-1] - alive[1:]) * paths._point_discounts[1:, np.newaxis]
        rebates = self.rebate * (paid if owed is None else paid * owed[1:]).sum(axis=0)
        return np.transpose(value.T + rebates)


@final
class KnockIn(Barrier):
    """Pays the same as `payoff`, but only if some asset's price touches a barrier.

    Without rebates, it and the matching `KnockOut` add up to `payoff` on every path.

    Parameters
    ----------
    payoff : Payoff or callable
        What is paid if there is a touch. If it makes payments before maturity, only those from the
        first touch onwards are received.
    below, above : float, optional
        The lower and the upper barrier. Give one or both. A price at or beyond either is a touch.
        The same levels apply to every asset.
    rebate : float, optional
        The amount that is paid at maturity if there has been no touch, by default 0.
    continuous : bool, optional
        If True, every instant from today to the last date is monitored. By default only the
        option's dates are.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[100.0], [121.0]], [[100.0], [110.0]]])  # Two paths of two dates.
    >>> es.KnockIn(es.Call(100), above=120, rebate=3)(paths)
    array([21.,  3.])
    """

    __slots__ = ()

    def __call__(self, paths: Array) -> Array:
        if self._needs_times:
            raise outside_an_option(self)
        alive = self._untouched(paths)
        return (apply("payoff", self.payoff, paths).T * (1 - alive) + self.rebate * alive).T

    def _hit_today(self) -> PathFunction:
        return self.payoff

    def _around(self, paid: list[Piece], dates: int) -> list[Piece]:
        pieces = [each.given(*touch) for touch in self._touches(ever=True) for each in paid]
        return [*pieces, Piece(self.rebate, self._inside("all"))] if self.rebate else pieces

    def _value(self, paths: Paths, owed: Array | None) -> Array:
        if not self._needs_times:
            return super()._value(paths, owed)
        alive = self._survival(paths)
        missed = alive[-1] if owed is None else alive[-1] * owed[-1]
        hit = 1 - alive if owed is None else (1 - alive) * owed
        value = present_value("payoff", self.payoff, paths, hit)
        return np.transpose(value.T + self.rebate * paths.discount * missed)


@frozen
class _PaidToday(Dated):
    """The rebate of a contract that is knocked out already, once for each output of its payoff."""

    payoff: PathFunction
    rebate: float

    @property
    def _certain(self) -> bool:
        return True

    def _value(self, paths: Paths, owed: Array | None) -> Array:
        inner = self.payoff
        while isinstance(inner, Barrier | _PaidToday):
            inner = inner.payoff
        single = isinstance(inner, PathRule) and inner._needs_times
        shape = len(paths.prices) if single else apply("payoff", inner, paths).shape
        return np.transpose(np.full(shape, self.rebate).T * (1.0 if owed is None else owed[0]))
