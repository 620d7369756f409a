"""What an option pays, before discounting."""

from abc import abstractmethod
from typing import Any, ClassVar, final

import numpy as np
from attrs import frozen

from estimand.kernels.jit import Array
from estimand.options.paths import Paths
from estimand.options.pieces import Condition, Piece
from estimand.options.rules import (
    AffineForm,
    LinearForm,
    PathFunction,
    PathRule,
    Start,
    affine_form,
    apply_single,
    needs_dates,
    path_function,
)
from estimand.options.underlyings import Average, Basket, Best, GeometricAverage, Worst
from estimand.support import checks
from estimand.support.errors import InvalidInput

_ONLY_ASSET = Basket(1.0)


class Payoff(PathRule):
    """The base class of the built-in payoffs.

    A payoff of your own need not derive from it. Any function serves that takes the prices, shape
    (n, dates, assets), and returns the undiscounted amounts, shape (n,).
    """

    __slots__ = ()

    def void(self, spots: Array) -> bool:
        """Whether it is sure to pay nothing, given the first date's prices, shape (assets,)."""
        return False

    @property
    def _certain(self) -> bool:
        """Whether it pays the same on every path."""
        return False


@final
@frozen(init=False)
class Cash(Payoff):
    """Pays a fixed amount at maturity. Inside a barrier, it makes a one-touch or a no-touch.

    Parameters
    ----------
    amount : float
        The amount that is paid, before discounting.

    Examples
    --------
    >>> import estimand as es
    >>> no_touch = es.KnockOut(es.Cash(1), above=120, continuous=True)
    >>> option = es.Option(es.BlackScholes(100, 0.2), no_touch, maturity=1.0)
    >>> print(f"{es.estimate(option, atol=1e-4, seed=1):.2f}")
    0.67
    """

    amount: float

    def __init__(self, amount: float) -> None:
        self.__attrs_init__(checks.real("amount", amount))

    def __call__(self, paths: Array) -> Array:
        return np.full(len(paths), self.amount)

    def linear_pieces(self, dates: int, assets: int) -> list[Piece]:
        """The amount, with no condition."""
        return [Piece(self.amount)] if self.amount else []

    @property
    def _certain(self) -> bool:
        return True


def _is_smooth(function: PathFunction | None) -> bool:
    """Built-in rules know; a user's function is assumed to be smooth."""
    if isinstance(function, PathRule):
        return function.smooth and not isinstance(function, Payoff)
    return True


def _struck(
    on: PathFunction, strike: float, sign: int, shape: tuple[int, int], *, digital: bool
) -> list[Piece] | None:
    """A call or a put as a piece, if it is on the best or the worst last price, or on one."""
    side = "above" if sign > 0 else "below"
    if isinstance(on, Best | Worst):
        best, shares = isinstance(on, Best), np.ones(shape[1])
        pays = Condition(side, strike, assets="any" if best == (sign > 0) else "all")
        of = "best" if best else "worst"
    else:
        affine = affine_form(on, *shape)
        if affine is None or affine.form.geometric or np.count_nonzero(affine.form.weights) != 1:
            return None
        shares, strike, of = affine.form.weights[-1], strike - affine.constant, "all"
        if not shares.sum() > 0:
            return None
        pays = Condition(side, np.where(shares, strike / shares.sum(), -sign * np.inf))
    if digital:
        return [Piece(1, [pays])]
    return [Piece(-sign * strike, [pays], shares=sign * shares, of=of)]


class _KinkPayoff(Payoff):
    """A payoff that meets the `Kink` protocol."""

    __slots__ = ()
    digital: ClassVar[bool]

    @abstractmethod
    def moneyness(self, paths: Array) -> Array:
        """How far in the money each path is, shape (n,). It is negative out of the money."""

    @abstractmethod
    def _moneyness_of(self, paths: Array | Paths) -> Array:
        """The same, from paths that may show more than their prices."""

    def _paid(self, moneyness: Array) -> Array:
        return (moneyness > 0).astype(np.float64) if self.digital else np.maximum(moneyness, 0.0)

    def __call__(self, paths: Array) -> Array:
        return self._paid(self.moneyness(paths))

    def _seeing(self, paths: Paths) -> Array:
        return self._paid(self._moneyness_of(paths))


@frozen(init=False)
class StrikePayoff(_KinkPayoff):
    """The base class of calls, puts and digitals, which compare an underlying with a strike.

    The moneyness is ``sign * (on - strike)``, where `sign` is 1 for a call and -1 for a put. If
    `on` or `strike` is a function of your own, smoothing assumes that it has no kink or jump.

    Parameters
    ----------
    strike : float or callable
        A number for a fixed strike, or any underlying for a floating one.
    on : callable, optional
        The underlying, as for `Call`. By default it is the only asset's price on the last date.
    """

    sign: ClassVar[int]
    _part_names = ("strike", "on")

    strike: Any  # A float, or a function of paths. Code for fixed strikes needs no narrowing.
    on: PathFunction | None

    def __init__(self, strike: float | PathFunction, on: PathFunction | None = None) -> None:
        self.__attrs_init__(
            path_function("strike", strike) if callable(strike) else checks.real("strike", strike),
            None if on is None else path_function("on", on),
        )

    def moneyness(self, paths: Array) -> Array:
        return self._moneyness_of(paths)

    def _moneyness_of(self, paths: Array | Paths) -> Array:
        prices = paths.prices if isinstance(paths, Paths) else paths
        level = prices[:, -1, 0] if self.on is None else apply_single("on", self.on, paths)
        strike = (
            apply_single("strike", self.strike, paths) if callable(self.strike) else self.strike
        )
        return level - strike if self.sign > 0 else strike - level

    @property
    def _sides(self) -> list[PathFunction]:
        """Those of the strike and the underlying that are functions of paths."""
        return [each for each in (self.strike, self.on) if callable(each)]

    @property
    def smooth(self) -> bool:
        # A geometric mean less another price has no closed form, and the search for its kink costs
        # far more than smoothing it gains. So that one is not declared.
        if callable(self.strike) and any(
            isinstance(each, GeometricAverage) for each in self._sides
        ):
            return False
        return all(map(_is_smooth, self._sides))

    def underlying_form(self, dates: int, assets: int) -> LinearForm | None:
        """The underlying as a `LinearForm`; None if it is not one, or if the strike floats."""
        affine = None if callable(self.strike) else self._net_form(dates, assets)
        return None if affine is None or affine.constant else affine.form

    def linear_pieces(self, dates: int, assets: int) -> list[Piece] | None:
        """The payoff as one piece, if a fixed strike is compared with one of the last prices."""
        # A user's subclass may pay something else.
        if callable(self.strike) or type(self) not in (Call, Put, DigitalCall, DigitalPut):
            return None
        on = _ONLY_ASSET if self.on is None else self.on
        return _struck(on, self.strike, self.sign, (dates, assets), digital=self.digital)

    def _net_form(self, dates: int, assets: int) -> AffineForm | None:
        """The underlying, less the strike if that floats."""
        level = affine_form(_ONLY_ASSET if self.on is None else self.on, dates, assets)
        if level is None or not callable(self.strike):
            return level
        strike = affine_form(self.strike, dates, assets)
        if strike is None or strike.form.geometric or level.form.geometric:
            return None
        weights = level.form.weights - strike.form.weights
        return AffineForm(LinearForm(weights), level.constant - strike.constant)

    def _with_fixed_strike(self, dates: int, assets: int) -> "StrikePayoff":
        """The same payoff as a fixed strike on a weighted sum, if it can be written so."""
        if not (callable(self.strike) or (isinstance(self.on, Average) and self.on.past)):
            return self
        affine = self._net_form(dates, assets)
        if affine is None:
            return self
        strike = 0.0 if callable(self.strike) else self.strike
        kind = ((Put, DigitalPut), (Call, DigitalCall))[self.sign > 0][self.digital]
        return kind(strike - affine.constant, _WeightedSum(affine.form.weights))

    def _bound_to(self, start: Start) -> PathFunction:
        limits = self.on._limits(start) if isinstance(self.on, PathRule) else None
        if limits and not callable(self.strike):
            # No sample could show that a payoff never varies, so that is worked out here.
            least, greatest = sorted(self.sign * (each - self.strike) for each in limits)
            if greatest <= 0 or (self.digital and least > 0):
                return Cash(float(least > 0))
        return super()._bound_to(start)

    def check(self, assets: int) -> None:
        super().check(assets)
        if self.on is None and assets > 1:
            raise InvalidInput(
                f"The model has {assets} assets, so {type(self).__name__} needs on=: "
                "Basket(weights), Best(), Worst(), Average() or a function of paths."
            )

    @property
    def last_date_only(self) -> bool:
        return all(isinstance(each, PathRule) and each.last_date_only for each in self._sides)

    def _needs_dates(self, assets: int) -> bool:
        return any(needs_dates(each, assets) for each in self._sides)


def reads_earlier_dates(payoff: PathFunction) -> bool:
    """Whether a payoff is known to read more than the prices on the last date."""
    readers = payoff._sides if isinstance(payoff, StrikePayoff) else [payoff]
    return any(isinstance(each, PathRule) and not each.last_date_only for each in readers)


@frozen(eq=False)
class _WeightedSum(PathRule):
    weights: Array  # Shape (dates, assets).

    def __call__(self, paths: Array) -> Array:
        return np.asarray(np.einsum("nda,da->n", paths, self.weights))

    @property
    def last_date_only(self) -> bool:
        return False

    @property
    def smooth(self) -> bool:
        return True

    def linear_form(self, dates: int, assets: int) -> LinearForm:
        return LinearForm(self.weights)


@final
class Call(StrikePayoff):
    """Pays ``max(on - strike, 0)``.

    Parameters
    ----------
    strike : float or callable
        A number for a fixed strike, or any underlying for a floating one. For example,
        ``Call(Minimum())`` is a lookback, and ``Call(Fixing(0.25))`` is a forward start.
    on : callable, optional
        The underlying: `Average`, `GeometricAverage`, `Maximum`, `Minimum`, `Fixing`, `Basket`,
        `Best`, `Worst`, or a function from the prices, shape (n, dates, assets), to shape (n,). By
        default it is the price on the last date. With several assets it must be given.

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
    strike : float or callable
        A number for a fixed strike, or any underlying for a floating one.
    on : callable, optional
        The underlying, as for `Call`. By default it is the only asset's price on the last date.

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
    """Pays 1 if ``on > strike``, and otherwise 0.

    Parameters
    ----------
    strike : float or callable
        A number for a fixed strike, or any underlying for a floating one.
    on : callable, optional
        The underlying, as for `Call`. By default it is the only asset's price on the last date.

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
    """Pays 1 if ``on < strike``, and otherwise 0.

    Parameters
    ----------
    strike : float or callable
        A number for a fixed strike, or any underlying for a floating one.
    on : callable, optional
        The underlying, as for `Call`. By default it is the only asset's price on the last date.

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
    _part_names = ("phi",)

    phi: PathFunction

    def __init__(self, phi: PathFunction) -> None:
        self.__attrs_init__(path_function("phi", phi))

    def moneyness(self, paths: Array) -> Array:
        return self._moneyness_of(paths)

    def _moneyness_of(self, paths: Array | Paths) -> Array:
        return apply_single("phi", self.phi, paths)

    @property
    def smooth(self) -> bool:
        return _is_smooth(self.phi)

    def linear_pieces(self, dates: int, assets: int) -> list[Piece] | None:
        """The function as one piece, if phi is `Best` or `Worst`."""
        if not isinstance(self.phi, Best | Worst):
            return None
        return _struck(self.phi, 0.0, 1, (dates, assets), digital=self.digital)

    def _needs_dates(self, assets: int) -> bool:
        return needs_dates(self.phi, assets)

    @property
    def last_date_only(self) -> bool:
        return False


@final
class PositivePart(_DeclaredKink):
    """``max(phi, 0)`` for a function of your own, as a payoff or as an integrand.

    This form tells Estimand that the kink lies at ``phi = 0``, so a method can integrate across it.

    Parameters
    ----------
    phi : callable
        Takes an option's prices, shape (n, dates, assets), or an integral's points, shape (n, dim),
        and returns shape (n,). It should be continuous. It may use ``min``, ``max`` and ``abs``,
        but the estimate converges faster if it is smooth.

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

    This form tells Estimand that the jump lies at ``phi = 0``, so a method can integrate across it
    or sample near it. Even a very small probability can then be estimated.

    Parameters
    ----------
    phi : callable
        Takes an option's prices, shape (n, dates, assets), or an integral's points, shape (n, dim),
        and returns shape (n,). It should be continuous. It may use ``min``, ``max`` and ``abs``,
        but the estimate converges faster if it is smooth.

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
