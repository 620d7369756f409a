"""Turn what users pass into plain values, or refuse it by name."""

import datetime
import difflib
import math
import numbers
import reprlib
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import numpy as np

from estimand.kernels.jit import Array
from estimand.support.errors import InvalidInput

__all__ = ["flag", "function", "one_of", "real", "real_array", "reals", "whole"]

T = TypeVar("T")

_CALENDAR = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, str)


def _range_text(minimum: float, maximum: float) -> str:
    low, high = (f"{end:,}".removesuffix(".0") for end in (minimum, maximum))
    if maximum == math.inf:
        return "" if minimum == -math.inf else f" of at least {low}"
    return f" of at most {high}" if minimum == -math.inf else f" from {low} to {high}"


def _number(value: object) -> Any:
    """The real number that `value` holds, or None."""
    if type(value) is float or type(value) is int:
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool | complex) or not isinstance(value, numbers.Number):
        return None
    return value


def real(
    name: str, value: object, *, minimum: float = -math.inf, maximum: float = math.inf
) -> float:
    """Return `value` as a finite float within the limits, or raise `InvalidInput`.

    Parameters
    ----------
    name : str
        The argument's name, for the message.
    value : object
        What the user passed.
    minimum, maximum : float, optional
        The least and the greatest value that are allowed.

    Examples
    --------
    >>> from estimand.plugin import checks
    >>> checks.real("vol", -0.2, minimum=0)
    Traceback (most recent call last):
    estimand.support.errors.InvalidInput: vol must be a finite number of at least 0; got -0.2.
    """
    number = _number(value)
    if number is None or not math.isfinite(number) or not minimum <= number <= maximum:
        wanted = f"a finite number{_range_text(minimum, maximum)}"
        raise InvalidInput(f"{name} must be {wanted}; got {reprlib.repr(value)}.")
    return float(number)


def whole(name: str, value: object, *, minimum: int = 0, maximum: float = math.inf) -> int:
    """Return `value` as an int within the limits, or raise `InvalidInput`; ``1e6`` is whole.

    Parameters
    ----------
    name : str
        The argument's name, for the message.
    value : object
        What the user passed.
    minimum, maximum : float, optional
        The least and the greatest value that are allowed.

    Examples
    --------
    >>> from estimand.plugin import checks
    >>> checks.whole("n", 1e6)
    1000000
    """
    number = _number(value)
    if number is None or not minimum <= number <= maximum or number == math.inf or number % 1:
        wanted = f"a whole number{_range_text(minimum, maximum)}"
        raise InvalidInput(f"{name} must be {wanted}; got {reprlib.repr(value)}.")
    return int(number)


def real_array(
    name: str, values: object, *, minimum: float = -math.inf, infinite: bool = False
) -> Array:
    """Return a float copy of any array-like, or raise `InvalidInput` showing the bad entry.

    Parameters
    ----------
    name : str
        The argument's name, for the message.
    values : array_like
        What the user passed, of any shape.
    minimum : float, optional
        The least value that an entry may have.
    infinite : bool, optional
        Whether infinite entries are allowed. NaN never is.
    """
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "biufO" or values is None:
            raise TypeError
        array = given.astype(np.float64)
    except (TypeError, ValueError):
        raise InvalidInput(
            f"{name} must be real numbers, in rows of equal length; got {reprlib.repr(values)}."
        ) from None
    wrong = ~(array >= minimum) if infinite else ~(np.isfinite(array) & (array >= minimum))
    if wrong.any():
        place = np.argwhere(wrong)[0].tolist()
        entry = f"{name}{place}" if place else name
        wanted = f"{'' if infinite else 'finite '}numbers{_range_text(minimum, math.inf)}"
        raise InvalidInput(f"{name} must hold {wanted}; {entry} is {array[tuple(place)]}.")
    return array


def reals(name: str, values: object, *, minimum: float = -math.inf) -> tuple[float, ...]:
    """Return one number or a flat list of them as a tuple that is not empty.

    Parameters
    ----------
    name : str
        The argument's name, for the message.
    values : float or array_like, shape (k,)
        What the user passed.
    minimum : float, optional
        The least value that an entry may have.
    """
    array = np.atleast_1d(real_array(name, values, minimum=minimum))
    if array.ndim != 1 or array.size == 0:
        raise InvalidInput(
            f"{name} must be a flat list of one or more numbers; got shape {array.shape}."
        )
    return tuple(array.tolist())


def flag(name: str, value: object) -> bool:
    """Return `value` as a bool, or raise `InvalidInput`.

    Parameters
    ----------
    name : str
        The argument's name, for the message.
    value : object
        What the user passed: a bool, 0 or 1.
    """
    if not isinstance(value, bool | np.bool_ | int) or value not in (0, 1):
        raise InvalidInput(f"{name} must be True or False; got {reprlib.repr(value)}.")
    return bool(value)


def suggestion(word: object, known: Collection[str]) -> str:
    """A sentence that offers the nearest of the known words, or nothing."""
    nearest = difflib.get_close_matches(str(word).lower(), list(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is among the choices, or raise `InvalidInput` with the nearest.

    Parameters
    ----------
    name : str
        The argument's name, for the message.
    value : object
        What the user passed.
    choices : collection of str
        The words that are allowed.
    """
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise InvalidInput(
            f"{name} must be one of {listed}; got {value!r}.{suggestion(value, choices)}"
        )
    return str(value)


def function(name: str, value: Callable[..., T]) -> Callable[..., T]:
    """Return `value` if it can be called, or raise `InvalidInput`.

    Parameters
    ----------
    name : str
        The argument's name, for the message.
    value : object
        What the user passed.
    """
    if not callable(value):
        raise InvalidInput(f"{name} must be a function; got {reprlib.repr(value)}.")
    return value


def refuse_calendar(name: str, given: object) -> None:
    """Raise `InvalidInput` for dates, durations or text, which need a day count to become years."""
    if type(given) in (float, int):
        return
    try:
        array = np.asarray(given)
    except (TypeError, ValueError):  # The check of the numbers says what is wrong.
        return
    held = array.flat if array.dtype.kind == "O" else ()
    # Periods and offsets of pandas are known by their `freqstr`.
    if array.dtype.kind in "mMU" or any(
        isinstance(each, _CALENDAR) or hasattr(each, "freqstr") for each in held
    ):
        raise InvalidInput(
            f"{name} must be in years from today, as plain numbers; got {reprlib.repr(given)}. "
            "Convert with your day count, such as (date - today).days / 365."
        )
