"""Payoffs that see their dates and discounts, and so may pay before maturity."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, final

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike

from estimand.kernels.jit import Array
from estimand.options.paths import Paths, Watch
from estimand.options.payoffs import Payoff
from estimand.options.pieces import Condition, Piece
from estimand.options.rules import (
    PathFunction,
    Start,
    apply,
    in_asset_order,
    outside_an_option,
    path_function,
)
from estimand.support import checks
from estimand.support.errors import EvaluationError, InvalidInput
from estimand.support.input_warnings import warn_input
from estimand.support.labels import Labels, labelled_reals

_MAX_LEVEL = 10.0  # No note is called at ten times its initial price: that is a price or a percent.


class Dated(Payoff):
    """A payoff that discounts its own payments, in `_value`."""

    __slots__ = ()

    def __call__(self, paths: Array) -> Array:
        raise outside_an_option(self)

    @property
    def last_date_only(self) -> bool:
        return False

    @property
    def _needs_times(self) -> bool:
        return True

    def _seeing(self, paths: Paths) -> Array:
        return self._value(paths, None) / paths.discount


class TimedPayoff(Dated):
    """The base class of a payoff that needs its dates, its discount factors or the whole path.

    Derive from it, and write `present_value`.

    Attributes
    ----------
    continuous : bool
        Set it to True to use ``paths.fine``, which holds the prices at every time step. Unless the
        option gives its `steps`, they are then refined under any model, and the error bar includes
        their bias. By default False.
    weak_order : float
        The power of the step's length to which that bias is proportional, by default 1.

    Examples
    --------
    A call on the average over continuous time:

    >>> import numpy as np
    >>> import estimand as es
    >>> from estimand.plugin import TimedPayoff
    >>> class ContinuousAsian(TimedPayoff):
    ...     continuous, weak_order = True, 2
    ...     def present_value(self, paths):
    ...         prices, times = paths.fine.prices[:, :, 0], paths.fine.times
    ...         average = (prices[:, 1:] + prices[:, :-1]) @ np.diff(times) / (2 * times[-1])
    ...         return paths.discount * np.maximum(average - 2, 0)
    >>> option = es.Option(es.BlackScholes(2, 0.5, rate=0.05), ContinuousAsian(), maturity=1.0)
    >>> print(f"{es.estimate(option, atol=5e-4, seed=1):.2f}")
    0.25
    """

    __slots__ = ()

    continuous: bool = False
    weak_order: float = 1.0

    @abstractmethod
    def present_value(self, paths: Paths) -> ArrayLike:
        """What each path pays, discounted to today: shape (n,), or (n, outputs)."""

    def _needs_dates(self, assets: int) -> bool:
        return False

    @property
    def _own_watches(self) -> tuple[Watch, ...]:
        return ("steps",) if self.continuous else ()

    def _value(self, paths: Paths, owed: Array | None) -> Array:
        # The guard gives the user's code a copy of the prices, and checks what comes back.
        name = f"{type(self).__name__}.present_value"
        value = apply(name, lambda copy: self.present_value(evolve(paths, prices=copy)), paths)
        return value if owed is None else (value.T * owed[-1]).T


@final
@frozen(init=False)
class CashFlows(Dated):
    """Pays an amount on each of the option's dates. Each is discounted from its own date.

    Parameters
    ----------
    f : callable
        Takes the prices, shape (n, dates, assets), and returns the undiscounted amounts, shape
        (n, dates), with 0 where nothing is paid.

    Examples
    --------
    A coupon of 2 for each quarter that ends above 95:

    >>> import estimand as es
    >>> coupons = es.CashFlows(lambda s: 2.0 * (s[:, :, 0] > 95))
    >>> note = es.Option(es.BlackScholes(100, 0.2, rate=0.05), coupons, maturity=1.0, dates=4)
    >>> print(f"{es.estimate(note, atol=0.01, seed=1):.1f}")
    5.3
    """

    f: PathFunction

    def __init__(self, f: PathFunction) -> None:
        self.__attrs_init__(path_function("f", f))

    def _value(self, paths: Paths, owed: Array | None) -> Array:
        prices = paths.prices
        flows, wanted = apply("f", self.f, prices), prices.shape[:2]
        if flows.shape != wanted and (*flows.shape, 1) != wanted:
            raise EvaluationError(
                f"f gave shape {flows.shape} for paths of shape {prices.shape}. CashFlows needs an "
                f"amount for each path and date, shape {wanted}, with 0 where nothing is paid."
            )
        flows = flows.reshape(wanted).T
        return paths.discounts @ (flows if owed is None else flows * owed[paths._date_points])


@final
@frozen(init=False)
class Autocallable(Dated):
    """A note of notional 1 that is redeemed on the first date when its worst asset is high enough.

    On each date, let w be the lowest ratio of an asset's price to its `initial` price. On the first
    date with ``w >= trigger``, the note pays that date's redemption and ends. If that never
    happens, it pays at maturity: 1 if ``w >= protection`` on the last date, and otherwise w.

    Parameters
    ----------
    initial : float or array_like, shape (assets,)
        The prices from which performance is measured. A Series or a dict is matched to the model's
        assets by label, if they have labels.
    trigger : float or array_like, shape (dates,)
        The level for early redemption, as a fraction of `initial`, such as 1.0. A list gives one
        level for each date.
    redemptions : float or array_like, shape (dates,)
        The amount that is paid if the note is redeemed on each date. It includes the notional and
        any coupons, as in ``[1.04, 1.08, 1.12]``.
    protection : float
        The level below which the notional is at risk, as a fraction of `initial`, such as 0.7.

    Examples
    --------
    >>> import estimand as es
    >>> model = es.BlackScholes(100, 0.25, rate=0.05, dividend=0.02)
    >>> note = es.Autocallable(100, 1.0, [1.04, 1.08, 1.12, 1.16], protection=0.7)
    >>> print(f"{es.estimate(es.Option(model, note, 2.0, dates=4), atol=1e-3, seed=1):.2f}")
    0.94
    """

    initial: tuple[float, ...]
    trigger: float | tuple[float, ...]
    redemptions: float | tuple[float, ...]
    protection: float

    def __init__(
        self,
        initial: ArrayLike | Mapping[Any, float],
        trigger: ArrayLike,
        redemptions: ArrayLike,
        protection: float,
    ) -> None:
        self.__attrs_init__(
            labelled_reals("initial", initial),
            _by_date("trigger", trigger),
            _by_date("redemptions", redemptions),
            checks.real("protection", protection, minimum=0),
        )
        if min(self.initial) <= 0:
            raise InvalidInput(f"initial must hold positive prices; got {min(self.initial)}.")
        # One huge trigger is how a date without a call is written, so only the least counts.
        levels = {"trigger": float(np.min(self.trigger)), "protection": self.protection}
        if slips := [f"{name}={level:g}" for name, level in levels.items() if level > _MAX_LEVEL]:
            warn_input(
                f"Autocallable reads {' and '.join(slips)} as a multiple of initial. For 70% of "
                "the initial price, give 0.7."
            )

    def check(self, assets: int) -> None:
        if len(self.initial) not in (1, assets):
            raise InvalidInput(
                f"initial has {len(self.initial)} entries, but the model has {assets} assets. "
                "Give one price for each."
            )

    def _in_order(self, labels: Labels) -> "Autocallable":
        initial = in_asset_order("initial", self.initial, labels)
        return self if initial is self.initial else evolve(self, initial=initial)

    def _bound_to(self, start: Start) -> "Autocallable":
        for name, each in (("redemptions", self.redemptions), ("trigger", self.trigger)):
            if isinstance(each, tuple) and len(each) != len(start.times):
                raise InvalidInput(
                    f"{name} has {len(each)} entries, but the option has {len(start.times)} dates. "
                    f"Give one for each date, or give the option dates={len(each)}."
                )
        return self

    def _value(self, paths: Paths, owed: Array | None) -> Array:
        rows, dates = np.moveaxis(paths.prices, 0, -1), len(paths.times)
        worst = (rows / np.array(self.initial)[:, np.newaxis]).min(axis=1)
        called = worst >= np.broadcast_to(self.trigger, dates)[:, np.newaxis]
        first, each = called.argmax(axis=0), np.arange(len(paths.prices))
        redeemed = (paths.discounts * self.redemptions)[first]
        held = paths.discount * np.where(worst[-1] >= self.protection, 1.0, worst[-1])
        if owed is not None:
            redeemed, held = redeemed * owed[paths._date_points[first], each], held * owed[-1]
        return np.where(called[first, each], redeemed, held)

    def linear_pieces(self, dates: int, assets: int) -> list[Piece]:
        """The redemptions, and what maturity pays above the protection and below it."""
        initial = np.array(self.initial)
        with np.errstate(over="ignore"):
            triggers, floor = np.outer(self.trigger, initial), self.protection * initial
        waiting = Condition("below", triggers, assets="any", dates="earlier")
        held = Condition("below", triggers, assets="any", dates="all")
        return [
            Piece(np.full(dates, self.redemptions), [waiting, Condition("above", triggers)]),
            Piece(1, [held, Condition("above", floor)]),
            Piece(
                0, [held, Condition("below", floor, assets="any")], shares=1 / initial, of="worst"
            ),
        ]


def _by_date(name: str, values: ArrayLike) -> float | tuple[float, ...]:
    numbers = checks.reals(name, values, minimum=0)
    return numbers if np.ndim(values) else numbers[0]
