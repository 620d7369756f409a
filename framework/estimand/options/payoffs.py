"""What an option pays, before discounting."""

from abc import abstractmethod
from typing import ClassVar, final

import numpy as np
from attrs import evolve, frozen

from estimand.kernels.jit import Array
from estimand.options.underlyings import (
    Basket,
    LinearForm,
    LinearUnderlying,
    PathFunction,
    PathRule,
    apply,
    apply_single,
    in_order,
    needs_dates,
    path_function,
)
from estimand.support import checks
from estimand.support.errors import InvalidInput
from estimand.support.labels import Labels
from estimand.support.protocols import offers

_ONLY_ASSET = Basket(1.0)


class Payoff(PathRule):
    """A built-in payoff. Any function from paths, shape (n, dates, assets), to (n,) serves too."""

    __slots__ = ()

    def void(self, spots: Array) -> bool:
        """Whether these prices on the first date, shape (assets,), already make it pay nothing."""
        return False


def _is_smooth(function: PathFunction | None) -> bool:
    """Built-in rules know; a user's function is assumed to be smooth."""
    if isinstance(function, PathRule):
        return function.smooth and not isinstance(function, Payoff)
    return True


class _KinkPayoff(Payoff):
    """A payoff that meets the `Kink` protocol."""

    __slots__ = ()
    digital: ClassVar[bool]

    @abstractmethod
    def moneyness(self, paths: Array) -> Array:
        """How far in the money each path ends, shape (n,); negative when it is out."""

    def __call__(self, paths: Array) -> Array:
        moneyness = self.moneyness(paths)
        return (moneyness > 0).astype(np.float64) if self.digital else np.maximum(moneyness, 0.0)


@frozen(init=False)
class StrikePayoff(_KinkPayoff):
    """A payoff that compares one number with a strike.

    Its moneyness is ``sign * (on - strike)``. A function given as `on` is taken to be smooth.

    Parameters
    ----------
    strike : float
        The level that `on` is compared with.
    on : callable, optional
        An underlying, as for `Call`. By default the one asset's price on the last date.
    """

    sign: ClassVar[int]

    strike: float
    on: PathFunction | None

    def __init__(self, strike: float, on: PathFunction | None = None) -> None:
        self.__attrs_init__(
            checks.real("strike", strike), None if on is None else path_function("on", on)
        )

    def moneyness(self, paths: Array) -> Array:
        level = paths[:, -1, 0] if self.on is None else apply_single("on", self.on, paths)
        return level - self.strike if self.sign > 0 else self.strike - level

    @property
    def smooth(self) -> bool:
        return _is_smooth(self.on)

    def underlying_form(self, dates: int, assets: int) -> LinearForm | None:
        """What the strike is compared with, as a weighted sum over paths, if it is one."""
        rule = _ONLY_ASSET if self.on is None else self.on
        return rule.linear_form(dates, assets) if offers(rule, LinearUnderlying) else None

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

    def _in_order(self, labels: Labels) -> "StrikePayoff":
        on = None if self.on is None else in_order(self.on, labels)
        return self if on is self.on else evolve(self, on=on)

    def _needs_dates(self, assets: int) -> bool:
        return needs_dates(self.on, assets)


@final
class Call(StrikePayoff):
    """Pays ``max(on - strike, 0)``.

    Parameters
    ----------
    strike : float
        The level that `on` is compared with.
    on : callable, optional
        `Average`, `GeometricAverage`, `Basket`, `Best`, `Worst`, or a function from paths, shape
        (n, dates, assets), to (n,). By default the one asset's price on the last date.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[100.0], [121.0]]])  # One path of two dates and one asset.
    >>> es.Call(100)(paths), es.Call(100, on=es.Average())(paths)
    (array([21.]), array([10.5]))
    """

    __slots__ = ()
    sign, digital = 1, False


@final
class Put(StrikePayoff):
    """Pays ``max(strike - on, 0)``.

    Parameters
    ----------
    strike : float
        The level that `on` is compared with.
    on : callable, optional
        An underlying, as for `Call`. By default the one asset's price on the last date.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[100.0], [121.0]]])  # One path of two dates and one asset.
    >>> es.Put(125)(paths)
    array([4.])
    """

    __slots__ = ()
    sign, digital = -1, False


@final
class DigitalCall(StrikePayoff):
    """Pays 1 if ``on > strike``.

    Parameters
    ----------
    strike : float
        The level that `on` is compared with.
    on : callable, optional
        An underlying, as for `Call`. By default the one asset's price on the last date.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[100.0], [121.0]]])  # One path of two dates and one asset.
    >>> es.DigitalCall(110)(paths)
    array([1.])
    """

    __slots__ = ()
    sign, digital = 1, True


@final
class DigitalPut(StrikePayoff):
    """Pays 1 if ``on < strike``.

    Parameters
    ----------
    strike : float
        The level that `on` is compared with.
    on : callable, optional
        An underlying, as for `Call`. By default the one asset's price on the last date.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[100.0], [121.0]]])  # One path of two dates and one asset.
    >>> es.DigitalPut(110)(paths)
    array([0.])
    """

    __slots__ = ()
    sign, digital = -1, True


@frozen(init=False)
class _DeclaredKink(_KinkPayoff):
    phi: PathFunction

    def __init__(self, phi: PathFunction) -> None:
        self.__attrs_init__(path_function("phi", phi))

    def moneyness(self, paths: Array) -> Array:
        return apply_single("phi", self.phi, paths)

    def check(self, assets: int) -> None:
        if isinstance(self.phi, PathRule):
            self.phi.check(assets)

    @property
    def smooth(self) -> bool:
        return _is_smooth(self.phi)

    def _in_order(self, labels: Labels) -> "_DeclaredKink":
        return evolve(self, phi=in_order(self.phi, labels))

    def _needs_dates(self, assets: int) -> bool:
        return needs_dates(self.phi, assets)

    @property
    def last_date_only(self) -> bool:
        return False


@final
class PositivePart(_DeclaredKink):
    """``max(phi, 0)`` for a function of your own, as a payoff or as an integrand.

    Written this way, its kink can be smoothed.

    Parameters
    ----------
    phi : callable
        Takes paths, shape (n, dates, assets), or points, shape (n, dim), and gives (n,). It may use
        ``min``, ``max`` and ``abs``, but a smooth one converges faster.

    References
    ----------
    Bayer, C., Ben Hammouda, C. and Tempone, R. (2022). Numerical smoothing with hierarchical
    adaptive sparse grids and quasi-Monte Carlo methods for efficient option pricing, (2.1).

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[100.0], [121.0]]])  # One path of two dates and one asset.
    >>> es.PositivePart(lambda s: s[:, -1, 0] - s[:, 0, 0])(paths)
    array([21.])
    """

    __slots__ = ()
    digital = False


@final
class Indicator(_DeclaredKink):
    """1 where ``phi > 0`` and 0 elsewhere, as a payoff or as an integrand.

    Written this way, its jump can be smoothed, which finds even a very small probability.

    Parameters
    ----------
    phi : callable
        Takes paths, shape (n, dates, assets), or points, shape (n, dim), and gives (n,). It may use
        ``min``, ``max`` and ``abs``, but a smooth one converges faster.

    References
    ----------
    Bayer, C., Ben Hammouda, C. and Tempone, R. (2022). Numerical smoothing with hierarchical
    adaptive sparse grids and quasi-Monte Carlo methods for efficient option pricing, (2.1).

    Examples
    --------
    >>> from scipy import stats
    >>> import estimand as es
    >>> failure = es.Expectation(es.Indicator(lambda x: x.sum(axis=1) - 10), [stats.norm()] * 4)
    >>> print(f"{es.estimate(failure, rtol=1e-4, seed=1):.2e}")
    2.87e-07
    """

    __slots__ = ()
    digital = True


@final
@frozen(init=False)
class KnockOut(Payoff):
    """Pays as `payoff` does, unless any asset touches a barrier on one of the dates.

    Parameters
    ----------
    payoff : Payoff or callable
        What a path pays if it stays strictly between the barriers.
    below, above : float, optional
        The barriers. At least one is needed.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[100.0], [121.0]]])  # One path of two dates and one asset.
    >>> es.KnockOut(es.Call(100), above=120)(paths)
    array([0.])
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

    def _in_order(self, labels: Labels) -> "KnockOut":
        return evolve(self, payoff=in_order(self.payoff, labels))

    def void(self, spots: Array) -> bool:
        inner = isinstance(self.payoff, Payoff) and self.payoff.void(spots)
        return inner or not self._alive(spots.reshape(1, 1, -1))[0]

    @property
    def last_date_only(self) -> bool:
        return False
