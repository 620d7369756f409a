"""A payoff with several kinks, as a sum of linear payments that depend on levels being crossed."""

from collections.abc import Sequence
from typing import Any, Protocol, final, runtime_checkable

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike, NDArray

from estimand.kernels.jit import Array
from estimand.support import checks
from estimand.support.component import restated
from estimand.support.errors import InvalidInput
from estimand.support.protocols import Capability, offers


def _fitted(name: str, values: Array, shape: tuple[int, ...], meaning: str) -> Array:
    try:
        return np.full(shape, values)
    except ValueError:
        raise InvalidInput(
            f"{name} has shape {values.shape}, which does not broadcast to {meaning}, {shape}."
        ) from None


@final
@frozen(init=False, eq=False)
class Condition:
    """The condition that prices are above, or below, given levels. A `Piece` pays on conditions.

    Parameters
    ----------
    side : {"above", "below"}
        The side of its level on which a price must lie. The inequality is strict.
    levels : array_like
        It is broadcast to shape (dates, assets). So a flat list gives a level for each asset, and a
        column, shape (dates, 1), gives one for each date. Use an infinite level for a price that
        should always pass the test, or never.
    assets : {"all", "any"}, optional
        Whether all the assets must pass the test on a date, which is the default, or at least one.
    dates : {"this", "earlier", "all", "any"}, optional
        The dates on which that must be so. The default, ``"this"``, is the date on which the
        payment is decided. ``"earlier"`` is every date before it, ``"all"`` is every date up to
        and including it, and ``"any"`` is at least one of those.
    """

    side: str
    levels: Array
    assets: str
    dates: str

    def __init__(
        self, side: str, levels: ArrayLike, *, assets: str = "all", dates: str = "this"
    ) -> None:
        self.__attrs_init__(
            checks.one_of("side", side, ("above", "below")),
            checks.real_array("levels", levels, infinite=True),
            checks.one_of("assets", assets, ("all", "any")),
            checks.one_of("dates", dates, ("this", "earlier", "all", "any")),
        )

    @property
    def sign(self) -> int:
        """1 for above, and -1 for below."""
        return 1 if self.side == "above" else -1

    def levels_on(self, dates: int, assets: int) -> Array:
        """The levels in the shape (dates, assets), or `InvalidInput`."""
        return _fitted("levels", self.levels, (dates, assets), "(dates, assets)")

    def holds(self, paths: Array) -> NDArray[np.bool_]:
        """Whether it holds for a payment on each date: from (n, dates, assets) to (n, dates)."""
        levels = self.levels_on(*paths.shape[1:])
        passed = paths > levels if self.sign > 0 else paths < levels
        held = np.asarray(passed.all(axis=2) if self.assets == "all" else passed.any(axis=2))
        if self.dates == "earlier":
            held = np.hstack([np.ones_like(held[:, :1]), held[:, :-1]])
        if self.dates == "this":
            return held
        return (np.logical_or if self.dates == "any" else np.logical_and).accumulate(held, axis=1)


@final
@frozen(init=False, eq=False)
class Piece:
    """A payment that is linear in the prices, and is made only if all its conditions hold.

    A payoff that is a sum of pieces can be smoothed: see `SumOfPieces`.

    Parameters
    ----------
    cash : float or array_like, shape (dates,)
        The fixed part of the payment. A single amount is decided on the last date and paid at
        maturity. With an amount for each date, each is decided and paid on its own date.
    when : sequence of Condition, optional
        The conditions, which must all hold. By default there are none.
    shares : float or array_like, shape (assets,), optional
        The payment also includes ``shares * price`` for each asset, at its price on the last date.
        By default 0. It can be used only with a single amount of `cash`.
    of : {"all", "worst", "best"}, optional
        Which assets' shares are paid: all of them, which is the default, or only those of the asset
        with the lowest or the highest ``abs(shares) * price``.

    Examples
    --------
    A put on the worst of two assets:

    >>> import numpy as np
    >>> from estimand.plugin import Condition, Piece
    >>> put = Piece(100, [Condition("below", 100, assets="any")], shares=-1, of="worst")
    >>> put.paid(np.array([[[90.0, 120.0]]]))
    array([10.])
    """

    cash: Array
    when: tuple[Condition, ...]
    shares: Array
    of: str

    def __init__(
        self,
        cash: ArrayLike,
        when: Sequence[Condition] = (),
        *,
        shares: ArrayLike = 0.0,
        of: str = "all",
    ) -> None:
        if not (isinstance(when, Sequence) and all(isinstance(c, Condition) for c in when)):
            raise InvalidInput(f"when must be a list of Conditions; got {when!r:.80}.")
        self.__attrs_init__(
            checks.real_array("cash", cash),
            tuple(when),
            checks.real_array("shares", shares),
            checks.one_of("of", of, ("all", "worst", "best")),
        )
        if self.cash.ndim and self.shares.any():
            raise InvalidInput("shares are paid at maturity. Put cash by date in its own Piece.")
        if self.of != "all" and not self.shares.all():
            raise InvalidInput(f"of={of!r} compares the assets, so none of shares may be 0.")

    def cash_on(self, discounts: Array) -> Array:
        """The cash amounts, valued at maturity: shape (dates,), or (1,) for a single amount.

        `discounts`, shape (dates,), holds the value at maturity of 1 paid on each date.
        """
        if not self.cash.ndim:
            return self.cash.reshape(1)
        return _fitted("cash", self.cash, discounts.shape, "(dates,)") * discounts

    def shares_of(self, assets: int) -> Array:
        """The shares in the shape (assets,), or `InvalidInput`."""
        return _fitted("shares", self.shares, (assets,), "(assets,)")

    def given(self, *conditions: Condition) -> "Piece":
        """The same payment, if these conditions hold too."""
        return restated(self, when=(*self.when, *conditions))

    def paid(self, paths: Array, discounts: ArrayLike = 1.0) -> Array:
        """What paths, shape (n, dates, assets), pay, valued at maturity: shape (n,).

        `discounts` holds the value at maturity of 1 paid on each date, by default 1.
        """
        count, dates, assets = paths.shape
        owed = np.ones((count, dates), np.bool_)
        for condition in self.when:
            owed &= condition.holds(paths)
        cash, held = self.cash_on(np.full(dates, discounts)), paths[:, -1] * self.shares_of(assets)
        if self.of != "all":
            chosen = (np.argmin if self.of == "worst" else np.argmax)(np.abs(held), axis=1)
            held = np.take_along_axis(held, chosen[:, np.newaxis], axis=1)
        return np.asarray(owed[:, -len(cash) :] @ cash + owed[:, -1] * held.sum(axis=1))


@runtime_checkable
class SumOfPieces(Capability, Protocol):
    """A payoff or an integrand that may be a sum of `Piece` objects, and so can be smoothed."""

    def linear_pieces(self, dates: int, assets: int) -> Sequence[Piece] | None:
        """The pieces that add up to it on paths of this shape; None if it is no such sum.

        An integrand's inputs count as the assets of one date.
        """


def pieces_of(function: Any, dates: int, assets: int) -> list[Piece] | None:
    """The pieces that a function declares for paths of this shape, if it declares any.

    Parameters
    ----------
    function : callable
        A payoff or an integrand.
    dates, assets : int
        The shape of one path.
    """
    pieces = function.linear_pieces(dates, assets) if offers(function, SumOfPieces) else None
    if pieces is None:
        return None
    if not (isinstance(pieces, Sequence) and all(isinstance(each, Piece) for each in pieces)):
        raise InvalidInput(
            f"{type(function).__name__}.linear_pieces must give a list of Pieces, or None; got "
            f"{pieces!r:.80}."
        )
    return list(pieces)
