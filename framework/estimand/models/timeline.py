"""A model's discounts and breakpoints, read safely from any model.

A model written before `Model.discount` and `Model.breakpoints` may use those names for something
else, so the framework and its plugins read them here.
"""

import inspect
import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from estimand.core.model import Model
from estimand.kernels.jit import Array
from estimand.models.capabilities import DropsPrices, SpansBreakpoints
from estimand.models.cash_dividends import SAME_TIME
from estimand.support.curve import integral_of
from estimand.support.input_warnings import warn_input
from estimand.support.protocols import offers


@lru_cache(maxsize=256)  # Bounded, since it keeps the classes alive.
def _defines_discount(kind: type) -> bool:
    """Whether a class has its own method `discount` that can be called with times alone."""
    member = inspect.getattr_static(kind, "discount", None)
    if not inspect.isfunction(member):
        return False
    try:
        inspect.signature(member).bind("self", "times")
    except TypeError:
        return False
    return True


def discounts_of(model: Model, times: ArrayLike) -> Array:
    """Today's value of 1 paid at each time, under any model.

    Parameters
    ----------
    model : Model
        Its method `discount` is called. If the model uses that name for a parameter, the discount
        factors are computed from its `rate`.
    times : float or array_like
        The times of payment, in years. The result has the same shape.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand.plugin import discounts_of
    >>> discounts_of(es.BlackScholes(100, 0.2, rate=0.05), [1, 2]).round(4).tolist()
    [0.9512, 0.9048]
    """
    times, kind = np.asarray(times, dtype=np.float64), type(model)
    if not _defines_discount(kind):
        return Model.discount(model, times)
    asked = np.append(0.0, times)
    try:
        values = np.asarray(kind.discount(model, asked), np.float64).reshape(asked.shape)
    except (TypeError, ValueError):  # It may have been written for one time.
        values = np.array([kind.discount(model, time) for time in asked.tolist()], np.float64)
    if not math.isclose(values[0], 1.0, rel_tol=1e-6):
        warn_input(
            f"{kind.__name__}.discount(0) is {values[0]:g}, and not 1, so payoffs are discounted "
            "at the model's rate instead. Rename the method if it means something else."
        )
        return Model.discount(model, times)
    return values[1:].reshape(times.shape)


def discount_of(model: Model, time: float) -> float:
    """`discounts_of` for one time; infinite if it overflows."""
    kind: type = type(model)
    if _defines_discount(kind):
        with np.errstate(over="ignore"):
            return float(discounts_of(model, time))
    try:
        return math.exp(-integral_of(model.rate, time))
    except OverflowError:
        return math.inf


def breakpoints_of(model: Model, *, between_dates: bool = False) -> tuple[float, ...]:
    """The increasing positive times that a model's time grids must visit.

    A model that `SpansBreakpoints` needs only some, unless the path is read `between_dates` too.
    A setting named `breakpoints` counts if it lists numbers, since a visit changes no price's law.
    """
    listed: object
    if not between_dates and offers(model, SpansBreakpoints):
        listed = model._required_breakpoints
    else:
        listed = model.breakpoints
    if isinstance(listed, np.ndarray):
        listed = listed.tolist()
    if not isinstance(listed, tuple | list | set | frozenset) or not listed:
        return ()
    if not all(isinstance(each, int | float | np.integer | np.floating) for each in listed):
        return ()
    return tuple(sorted({float(each) for each in listed if 0 < each < math.inf}))


def drop_times(model: Model, horizon: float) -> Array:
    """The times at which prices drop by cash dividends, up to `horizon` but for rounding."""
    if not offers(model, DropsPrices) or model.price_drops is None:
        return np.zeros(0)
    times = model.price_drops[0]
    return times[times < horizon * (1 + SAME_TIME)]
