"""Rates and volatilities that are constant between pillars."""

import reprlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, final

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from estimand.kernels.jit import Array
from estimand.support import checks
from estimand.support.errors import InvalidInput, Unsupported
from estimand.support.input_warnings import warn_input
from estimand.support.labels import aligned, common_labels, labels_of

_VARIANCE_ROUNDING = 1e-12  # Relative. Equal total variances may differ by this once squared.
_MAX_YEARS = 200  # No market quotes past a century, so a later pillar probably counts days.


class Pieces(NamedTuple):
    """Functions of time that are constant on the same pieces, the last of which never ends.

    Attributes
    ----------
    starts : ndarray, shape (pieces,)
        Increasing from 0. A piece holds its end, and not its start.
    values : ndarray, shape (pieces, functions)
    """

    starts: Array
    values: Array

    @classmethod
    def of(cls, functions: Sequence["float | Curve"]) -> "Pieces":
        """Numbers and curves, side by side."""
        starts = np.array([0.0, *jumps_of(*functions)])
        ends, values = np.append(starts[1:], np.inf), np.empty((starts.size, len(functions)))
        for column, each in enumerate(functions):
            values[:, column] = each._pieces.at(ends)[:, 0] if isinstance(each, Curve) else each
        return cls(starts, values)

    def at(self, times: Array) -> Array:
        """The values at times of shape (n,), giving (n, functions)."""
        return self.values[np.searchsorted(self.starts[1:], times)]

    def integrals(self, times: Array) -> Array:
        """The integrals from 0 to times of shape (n,), giving (n, functions)."""
        starts, values = self
        totals = np.zeros(values.shape)
        np.cumsum(values[:-1] * (starts[1:] - starts[:-1])[:, np.newaxis], axis=0, out=totals[1:])
        piece = np.searchsorted(starts[1:], times)
        return np.asarray(totals[piece] + values[piece] * (times - starts[piece])[:, np.newaxis])


@final
@frozen(init=False)
class Curve:
    """A rate, a dividend yield or a volatility that is constant between pillars.

    Parameters
    ----------
    times : array_like, shape (pillars,)
        Positive and increasing, in years.
    values : array_like, shape (pillars,)
        ``values[i]`` holds up to ``times[i]``, and the last one beyond. They are instantaneous:
        forward rates or forward volatilities. For market quotes, use a ``from_`` method.

    Notes
    -----
    A curve takes no part in arithmetic, so code that expects one number fails on it, and never
    uses a wrong one. Call it for its value at a time, or use `integral`.

    Examples
    --------
    >>> import estimand as es
    >>> rate = es.Curve.from_zero_rates([0.5, 1.0], [0.02, 0.03])
    >>> round(rate(0.75), 6)
    0.04
    >>> model = es.BlackScholes(100, es.Curve([0.45, 1.0], [0.2, 0.3]), rate=rate)
    >>> round(es.exact(es.Option(model, es.Call(100), maturity=1.0)), 4)
    11.7282
    """

    times: tuple[float, ...]
    values: tuple[float, ...]

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        pillars, levels = _pillars(times, values)
        if pillars[0] == 0:
            raise InvalidInput(
                "times must be positive, since values[i] holds up to times[i]; got times[0] = 0. "
                "Give the time at which each value ends."
            )
        self.__attrs_init__(tuple(pillars.tolist()), tuple(levels.tolist()))
        if pillars[-1] > _MAX_YEARS and pillars.size > 1 and pillars[-2] > _MAX_YEARS / 10:
            warn_input(
                f"The pillar {pillars[-1]:g} is read as years. If times count days, divide by 365."
            )

    @classmethod
    def from_zero_rates(cls, times: ArrayLike, values: ArrayLike) -> "Curve":
        """The forward rates that give each pillar the discount ``exp(-value * time)``.

        Parameters
        ----------
        times : array_like, shape (pillars,)
            Increasing, in years. A pillar at 0 is dropped.
        values : array_like, shape (pillars,)
            Zero rates, continuously compounded, per year.
        """
        pillars, rates = _after_today(*_pillars(times, values))
        return cls(pillars, _slopes(pillars, rates * pillars))

    @classmethod
    def from_discounts(cls, times: ArrayLike, values: ArrayLike) -> "Curve":
        """The forward rates that interpolate discount factors log-linearly.

        Parameters
        ----------
        times : array_like, shape (pillars,)
            Increasing, in years. A pillar at 0 must have the discount 1.
        values : array_like, shape (pillars,)
            Today's value of 1 paid at each time.
        """
        pillars, discounts = _pillars(times, values)
        if (wrong := np.flatnonzero(discounts <= 0)).size:
            raise InvalidInput(
                f"values must be positive discount factors; values[{wrong[0]}] is "
                f"{discounts[wrong[0]]}. For rates, use Curve.from_zero_rates."
            )
        if pillars[0] == 0 and discounts[0] != 1:
            raise InvalidInput(
                f"values[0] is the discount at time 0, and must be 1; got {discounts[0]}. Divide "
                "all the values by it."
            )
        pillars, discounts = _after_today(pillars, discounts)
        return cls(pillars, _slopes(pillars, -np.log(discounts)))

    @classmethod
    def from_implied_vols(cls, times: ArrayLike, values: ArrayLike) -> "Curve":
        """The forward volatilities that interpolate total variances linearly.

        Parameters
        ----------
        times : array_like, shape (pillars,)
            Increasing, in years. A pillar at 0 is dropped.
        values : array_like, shape (pillars,)
            The Black-Scholes volatility of an option that expires at each time.
        """
        pillars, vols = _after_today(*_pillars(times, values, minimum=0))
        totals = vols * vols * pillars
        if (falls := np.flatnonzero(totals[1:] < totals[:-1] * (1 - _VARIANCE_ROUNDING))).size:
            k = int(falls[0])
            raise InvalidInput(
                f"values give a negative forward variance: {vols[k]:g} at time {pillars[k]:g} is "
                f"followed by {vols[k + 1]:g} at {pillars[k + 1]:g}. vol^2 * time must not fall, "
                f"so the second must be at least {(totals[k] / pillars[k + 1]) ** 0.5:.6g}."
            )
        return cls(pillars, np.sqrt(np.maximum(_slopes(pillars, totals), 0.0)))

    @cached_property
    def _pieces(self) -> Pieces:
        return Pieces(np.array((0.0, *self.times[:-1])), np.array(self.values)[:, np.newaxis])

    def __call__(self, times: ArrayLike) -> Any:
        """The value at a time, or the values at an array of times."""
        times = np.asarray(times, dtype=np.float64)
        return _shaped(self._pieces.at(times.ravel()), times)

    def integral(self, times: ArrayLike) -> Any:
        """The integral from 0 to a time, or to each of an array of times."""
        times = np.asarray(times, dtype=np.float64)
        return _shaped(self._pieces.integrals(times.ravel()), times)

    def _not_a_number(self, *_: object) -> NoReturn:
        raise Unsupported(
            "A Curve was used as one number. Read it with curve(time) or curve.integral(time), and "
            "a model's discounts with model.discount(times); or give a number in its place."
        )

    __float__ = __neg__ = __abs__ = __pow__ = __lt__ = __le__ = __gt__ = __ge__ = _not_a_number
    __add__ = __sub__ = __mul__ = __truediv__ = _not_a_number
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = _not_a_number


def _shaped(column: Array, times: Array) -> Any:
    return column.reshape(times.shape) if times.ndim else column.item()


def _pillars(times: ArrayLike, values: ArrayLike, minimum: float = -np.inf) -> tuple[Array, Array]:
    """Increasing times from 0 on and a value for each, or `InvalidInput`."""
    checks.refuse_calendar("times", times)
    if labels_of(times) is not None:
        values = aligned("values", values, common_labels(labels_of(times)), "times")
    pillars = np.array(checks.reals("times", times, minimum=0))
    levels = np.array(checks.reals("values", values, minimum=minimum))
    if pillars.size != levels.size:
        raise InvalidInput(
            f"times has {pillars.size} entries and values has {levels.size}. Give one value for "
            "each time: it holds up to that time, and the last one beyond."
        )
    if (backwards := np.flatnonzero(np.diff(pillars) <= 0)).size:
        first, second = pillars[backwards[0] : backwards[0] + 2]
        raise InvalidInput(
            f"times must increase; {first} is followed by {second}. Sort the pillars by time, with "
            "their values, and drop repeats."
        )
    return pillars, levels


def _after_today(pillars: Array, levels: Array) -> tuple[Array, Array]:
    if pillars[-1] == 0:
        raise InvalidInput("times must hold a pillar after time 0.")
    return pillars[pillars > 0], levels[pillars > 0]


def _slopes(pillars: Array, totals: Array) -> Array:
    return np.asarray(np.diff(totals, prepend=0.0) / np.diff(pillars, prepend=0.0))


def real_or_curve(name: str, value: object, *, minimum: float = -np.inf) -> float | Curve:
    """Return a number or a curve that is never below `minimum`, or raise `InvalidInput`."""
    if not isinstance(value, Curve):
        if callable(value):
            raise InvalidInput(
                f"{name} must be a number or a Curve; got {reprlib.repr(value)}. Tabulate a "
                "function of time as Curve(times, values)."
            )
        return checks.real(name, value, minimum=minimum)
    if (least := min(value.values)) < minimum:
        raise InvalidInput(
            f"{name} must be at least {minimum:g} at all times; its curve has {least}."
        )
    return value


def integral_of(value: float | Curve, times: Array | float) -> Any:
    """The integral from 0 of a number or a curve, in the shape of `times`."""
    return value.integral(times) if isinstance(value, Curve) else value * times


def jumps_of(*functions: float | Curve) -> tuple[float, ...]:
    """The increasing times at which any of these numbers and curves changes."""
    curves = (each for each in functions if isinstance(each, Curve))
    changes = (zip(c.times, c.values, c.values[1:], strict=False) for c in curves)
    return tuple(sorted({time for each in changes for time, old, new in each if old != new}))
