"""What an option pays, before discounting."""

from typing import ClassVar, final

import numpy as np
from attrs import frozen

from estimand.core import checks
from estimand.core.errors import InvalidInput
from estimand.kernels.jit import Array
from estimand.problems.underlyings import PathFunction, PathRule, apply, apply_single, path_function


class Payoff(PathRule):
    """A built-in payoff. Any function from paths, shape (n, dates, assets), to (n,) serves too."""

    __slots__ = ()

    def void(self, spots: Array) -> bool:
        """Whether these prices on the first date, shape (assets,), already make it pay nothing."""
        return False


@frozen(init=False)
class StrikePayoff(Payoff):
    """A payoff that compares one number with a strike."""

    sign: ClassVar[int]
    digital: ClassVar[bool]

    strike: float
    on: PathFunction | None

    def __init__(self, strike: float, on: PathFunction | None = None) -> None:
        self.__attrs_init__(
            checks.real("strike", strike), None if on is None else path_function("on", on)
        )

    def moneyness(self, paths: Array) -> Array:
        """How far in the money each path ends, shape (n,); negative when it is out."""
        level = paths[:, -1, 0] if self.on is None else apply_single("on", self.on, paths)
        return level - self.strike if self.sign > 0 else self.strike - level

    def __call__(self, paths: Array) -> Array:
        moneyness = self.moneyness(paths)
        if self.digital:
            return (moneyness > 0).astype(np.float64)
        return np.maximum(moneyness, 0.0, out=moneyness)

    def check(self, assets: int) -> None:
        if isinstance(self.on, PathRule):
            self.on.check(assets)
        elif self.on is None and assets > 1:
            raise InvalidInput(
                f"The model has {assets} assets, so {type(self).__name__} needs on=: "
                "Basket(weights), Best(), Worst(), Average() or a function of paths."
            )

    @property
    def last_date_only(self) -> bool:
        return self.on is None or (isinstance(self.on, PathRule) and self.on.last_date_only)


@final
class Call(StrikePayoff):
    """Pays ``max(on - strike, 0)``.

    Parameters
    ----------
    strike : float
    on : callable, optional
        `Average`, `GeometricAverage`, `Basket`, `Best`, `Worst`, or a function from paths, shape
        (n, dates, assets), to (n,). By default the one asset's price on the last date.
    """

    __slots__ = ()
    sign, digital = 1, False


@final
class Put(StrikePayoff):
    """Pays ``max(strike - on, 0)``. The parameters are those of `Call`."""

    __slots__ = ()
    sign, digital = -1, False


@final
class DigitalCall(StrikePayoff):
    """Pays 1 if ``on > strike``. The parameters are those of `Call`."""

    __slots__ = ()
    sign, digital = 1, True


@final
class DigitalPut(StrikePayoff):
    """Pays 1 if ``on < strike``. The parameters are those of `Call`."""

    __slots__ = ()
    sign, digital = -1, True


@final
@frozen(init=False)
class KnockOut(Payoff):
    """Pays as `payoff` does, unless any asset touches a barrier on one of the dates.

    Parameters
    ----------
    payoff : Payoff or callable
    below, above : float, optional
        The barriers. At least one is needed.
    """

    payoff: PathFunction
    below: float | None
    above: float | None

    def __init__(
        self, payoff: PathFunction, *, below: float | None = None, above: float | None = None
    ) -> None:
        self.__attrs_init__(
            path_function("payoff", payoff),
            None if below is None else checks.real("below", below),
            None if above is None else checks.real("above", above),
        )
        if self.below is None and self.above is None:
            raise InvalidInput("KnockOut needs a barrier: give below, above or both.")
        if self.below is not None and self.above is not None and self.below >= self.above:
            raise InvalidInput(f"below must be less than above; got {below} and {above}.")

    def _alive(self, paths: Array) -> Array:
        alive = np.ones(len(paths))
        if self.below is not None:
            alive *= paths.min(axis=(1, 2)) > self.below
        if self.above is not None:
            alive *= paths.max(axis=(1, 2)) < self.above
        return alive

    def __call__(self, paths: Array) -> Array:
        return (apply("payoff", self.payoff, paths).T * self._alive(paths)).T

    def check(self, assets: int) -> None:
        if isinstance(self.payoff, PathRule):
            self.payoff.check(assets)

    def void(self, spots: Array) -> bool:
        inner = isinstance(self.payoff, Payoff) and self.payoff.void(spots)
        return inner or not self._alive(spots.reshape(1, 1, -1))[0]

    @property
    def last_date_only(self) -> bool:
        return False
