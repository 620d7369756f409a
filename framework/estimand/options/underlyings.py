"""The numbers that a strike is compared with."""

import math
import reprlib
from collections.abc import Mapping
from typing import Any, ClassVar, final

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from estimand.kernels.jit import Array
from estimand.options import schedule
from estimand.options.paths import Paths, Watch
from estimand.options.rules import (
    AffineForm,
    LinearForm,
    PathRule,
    ScaledForm,
    Start,
    brief_repr,
    in_asset_order,
    outside_an_option,
)
from estimand.support import checks
from estimand.support.errors import InvalidInput
from estimand.support.labels import (
    Labels,
    labelled_reals,
)

Past = tuple[float, ...] | tuple[tuple[float, ...], ...]

_FIXING_TOLERANCE = 1e-9  # Of the last date: far above rounding, and under a second in 30 years.


def _checked_past(past: ArrayLike, minimum: float = -math.inf) -> Past:
    """Prices that are already fixed, as a flat tuple or one with a row for each fixing."""
    if isinstance(past, tuple) and not past:
        return ()
    prices = np.atleast_1d(checks.real_array("past", past, minimum=minimum))
    if prices.ndim > 2:
        raise InvalidInput(
            f"past must list prices, or rows with one for each asset; got shape {prices.shape}."
        )
    if not prices.size:
        return ()
    return tuple(prices.tolist() if prices.ndim == 1 else map(tuple, prices.tolist()))


class _LinearRule(PathRule):
    __slots__ = ()

    @property
    def smooth(self) -> bool:
        return True


@frozen(init=False, repr=False)
class _Mean(_LinearRule):
    _least_price: ClassVar[float] = -math.inf

    past: Past

    def __init__(self, past: ArrayLike = ()) -> None:
        self.__attrs_init__(_checked_past(past, self._least_price))

    def __repr__(self) -> str:
        return brief_repr(self, "past")

    @property
    def last_date_only(self) -> bool:
        return False

    def _needs_dates(self, assets: int) -> bool:
        return assets == 1  # With several, it is a basket of equal weights.

    def check(self, assets: int) -> None:
        if self.past and (np.shape(self.past)[1:] or (1,)) != (assets,):
            raise InvalidInput(
                f"past has shape {np.shape(self.past)}, but the model has {assets} assets. Give a "
                "row for each past fixing, with a price for each asset."
            )

    def _weights(self, dates: int, assets: int) -> Array:
        return np.full((dates, assets), 1 / (dates * assets + np.size(self.past)))

    def linear_form(self, dates: int, assets: int) -> LinearForm | None:
        affine = None if self.past else self._affine_form(dates, assets)
        return None if affine is None else affine.form


@final
class Average(_Mean):
    """The arithmetic mean of the prices, over the dates and the assets.

    Parameters
    ----------
    past : array_like, shape (fixings,) or (fixings, assets), optional
        Prices that have been fixed already, by default none. Each has the same weight in the mean
        as a future price.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[100.0], [121.0]]])  # One path of two dates and one asset.
    >>> es.Average()(paths), es.Average(past=[79])(paths)
    (array([110.5]), array([100.]))
    """

    __slots__ = ()

    def __call__(self, paths: Array) -> Array:
        if not self.past:
            return np.asarray(paths.sum(axis=(1, 2)) / paths[0].size)
        past = np.array(self.past)
        return np.asarray((paths.sum(axis=(1, 2)) + past.sum()) / (paths[0].size + past.size))

    def _affine_form(self, dates: int, assets: int) -> AffineForm:
        weights = self._weights(dates, assets)
        fixed = float(np.sum(self.past) * weights[0, 0]) if self.past else 0.0
        return AffineForm(LinearForm(weights), fixed)

    def _limits(self, start: Start) -> tuple[float, float] | None:
        if not (self.past and start.never_negative):
            return None
        return self._affine_form(len(start.times), len(start.spots)).constant, math.inf


@final
class GeometricAverage(_Mean):
    """The geometric mean of the prices, over the dates and the assets.

    A negative price, which Euler's scheme can produce, counts as zero.

    Parameters
    ----------
    past : array_like, shape (fixings,) or (fixings, assets), optional
        Prices that have been fixed already, by default none. Each has the same weight in the mean
        as a future price.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[100.0], [121.0]]])  # One path of two dates and one asset.
    >>> es.GeometricAverage()(paths)
    array([110.])
    """

    __slots__ = ()
    _least_price = 0.0

    def __call__(self, paths: Array) -> Array:
        # Measured from the first price, so that equal prices give that price exactly.
        prices = np.maximum(paths, np.finfo(float).tiny)
        logs = np.log(prices)
        mean = (logs - logs[:, :1, :1]).mean(axis=(1, 2))
        if self.past:
            share = np.size(self.past) / (np.size(self.past) + paths[0].size)
            mean += share * (self._past_log - logs[:, 0, 0] - mean)
        return np.where(paths.min(axis=(1, 2)) > 0, prices[:, 0, 0] * np.exp(mean), 0.0)

    @property
    def _past_log(self) -> float:
        with np.errstate(divide="ignore"):
            return float(np.log(self.past).mean())

    def _affine_form(self, dates: int, assets: int) -> AffineForm:
        weights = self._weights(dates, assets)
        if not self.past:
            return AffineForm(LinearForm(weights, geometric=True))
        form = ScaledForm(weights, geometric=True)
        form.factor = math.exp(self._past_log * np.size(self.past) * weights[0, 0])
        return AffineForm(form)


@frozen(init=False, repr=False)
class Extreme(PathRule):
    """The highest price (`_sign` 1) or the lowest (-1)."""

    _sign: ClassVar[int]

    past: Past
    continuous: bool

    def __init__(self, past: ArrayLike = (), continuous: bool = False) -> None:
        self.__attrs_init__(_checked_past(past), checks.flag("continuous", continuous))

    def __repr__(self) -> str:
        return brief_repr(self, "past", "continuous")

    def _limits(self, start: Start) -> tuple[float, float] | None:
        today = start.spots if self.continuous or start.times[0] == 0 else ()
        if not (known := np.append(self.past, today)).size:
            return None
        return (known.max(), math.inf) if self._sign > 0 else (-math.inf, known.min())

    def _with_past(self, level: Array) -> Array:
        if not self.past:
            return level
        if self._sign > 0:
            return np.asarray(np.maximum(level, np.max(self.past)))
        return np.asarray(np.minimum(level, np.min(self.past)))

    def __call__(self, paths: Array) -> Array:
        if self.continuous:
            raise outside_an_option(self)
        return self._with_past(paths.max(axis=(1, 2)) if self._sign > 0 else paths.min(axis=(1, 2)))

    def _seeing(self, paths: Paths) -> Array:
        return self._with_past(paths.fine._extreme(self._sign))

    @property
    def _own_watches(self) -> tuple[Watch, ...]:
        return ("maximum" if self._sign > 0 else "minimum",) if self.continuous else ()

    @property
    def last_date_only(self) -> bool:
        return False

    def _needs_dates(self, assets: int) -> bool:
        return not self.continuous


@final
class Maximum(Extreme):
    """The highest price, over the dates and the assets.

    Parameters
    ----------
    past : array_like, optional
        Prices that have been fixed already, by default none. The highest so far is enough.
    continuous : bool, optional
        If True, every instant from today to the last date counts. By default only the dates do.

    Examples
    --------
    >>> import estimand as es
    >>> lookback = es.Put(es.Maximum(past=[105], continuous=True))
    >>> option = es.Option(es.BlackScholes(100, 0.2, rate=0.05), lookback, maturity=1.0)
    >>> print(f"{es.estimate(option, atol=0.01, seed=1):.0f}")
    15
    """

    __slots__ = ()
    _sign = 1


@final
class Minimum(Extreme):
    """The lowest price, over the dates and the assets.

    Parameters
    ----------
    past : array_like, optional
        Prices that have been fixed already, by default none. The lowest so far is enough.
    continuous : bool, optional
        If True, every instant from today to the last date counts. By default only the dates do.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[100.0], [121.0]]])  # One path of two dates and one asset.
    >>> es.Minimum()(paths), es.Call(es.Minimum(past=[95]))(paths)
    (array([100.]), array([26.]))
    """

    __slots__ = ()
    _sign = -1


@final
@frozen(init=False)
class Fixing(_LinearRule):
    """A multiple of the price on one of the option's dates. The model must have one asset.

    Parameters
    ----------
    time : float
        The time of the fixing, in years from today. It must be one of the option's dates.
    scale : float, optional
        The multiple, by default 1. For a forward start struck at 105% of that price, give 1.05.

    Examples
    --------
    >>> import estimand as es
    >>> forward_start = es.Call(es.Fixing(0.25, scale=1.05))
    >>> option = es.Option(es.BlackScholes(100, 0.2), forward_start, maturity=1.0, dates=4)
    >>> print(f"{es.estimate(option, atol=1e-3, seed=1):.1f}")
    4.9
    """

    time: float
    scale: float

    def __init__(self, time: float, scale: float = 1) -> None:
        self.__attrs_init__(schedule.checked_time("time", time), checks.real("scale", scale))

    def __call__(self, paths: Array) -> Array:
        raise outside_an_option(self)

    @property
    def last_date_only(self) -> bool:
        return False

    def _needs_dates(self, assets: int) -> bool:
        return False  # Without the right one it is refused.

    def check(self, assets: int) -> None:
        if assets > 1:
            raise InvalidInput(
                f"Fixing reads the price of one asset, and the model has {assets}. Use a function "
                "of paths, such as lambda s: s[:, date, asset]."
            )

    def _bound_to(self, start: Start) -> "_FixedOn":
        gaps = np.abs(np.array(start.times) - self.time)
        date = int(gaps.argmin())
        if gaps[date] > _FIXING_TOLERANCE * start.times[-1]:
            raise InvalidInput(
                f"Fixing's time, {self.time!r}, is not among the dates "
                f"{reprlib.repr(start.times)}; the nearest is {start.times[date]!r}. Add it to "
                "the option's dates."
            )
        return _FixedOn(self, date)


@frozen(repr=False)
class _FixedOn(_LinearRule):
    """A `Fixing` that knows its position among the dates."""

    fixing: Fixing
    date: int

    def __repr__(self) -> str:
        return repr(self.fixing)

    def __call__(self, paths: Array) -> Array:
        return self.fixing.scale * paths[:, self.date, 0]

    @property
    def last_date_only(self) -> bool:
        return False

    def linear_form(self, dates: int, assets: int) -> LinearForm:
        weights = np.zeros((dates, assets))
        weights[self.date] = self.fixing.scale
        return LinearForm(weights)


@final
@frozen(init=False)
class Basket(_LinearRule):
    """A weighted sum of the assets' prices on the last date.

    Parameters
    ----------
    weights : array_like, shape (assets,)
        Any real numbers: ``[1, -1]`` is a spread. A Series or a dict is matched to the model's
        assets by label, if they have labels.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[90.0, 120.0]]])  # One path of one date and two assets.
    >>> es.Basket([-1, 1])(paths)
    array([30.])
    """

    weights: tuple[float, ...]

    def __init__(self, weights: ArrayLike | Mapping[Any, float]) -> None:
        self.__attrs_init__(labelled_reals("weights", weights))

    def _in_order(self, labels: Labels) -> "Basket":
        weights = in_asset_order("weights", self.weights, labels)
        return self if weights is self.weights else Basket(weights)

    def __call__(self, paths: Array) -> Array:
        return np.asarray(paths[:, -1] @ np.array(self.weights))

    def linear_form(self, dates: int, assets: int) -> LinearForm:
        weights = np.zeros((dates, assets))
        weights[-1] = self.weights
        return LinearForm(weights)

    def check(self, assets: int) -> None:
        if len(self.weights) != assets:
            raise InvalidInput(
                f"weights has {len(self.weights)} entries, but the model has {assets} assets. "
                "Give one weight for each."
            )


def _last(paths: Array) -> Array:
    """The final prices, shape (n, assets). An expectation's inputs have no axis of dates."""
    return paths if paths.ndim == 2 else paths[:, -1]


@final
@frozen
class Best(PathRule):
    """The highest of the assets' prices on the last date. In an `Expectation`, the highest input.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[90.0, 120.0]]])  # One path of one date and two assets.
    >>> es.Best()(paths)
    array([120.])
    """

    def __call__(self, paths: Array) -> Array:
        return np.asarray(_last(paths).max(axis=1))


@final
@frozen
class Worst(PathRule):
    """The lowest of the assets' prices on the last date. In an `Expectation`, the lowest input.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> paths = np.array([[[90.0, 120.0]]])  # One path of one date and two assets.
    >>> es.Worst()(paths)
    array([90.])
    """

    def __call__(self, paths: Array) -> Array:
        return np.asarray(_last(paths).min(axis=1))
