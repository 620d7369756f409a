"""Calling the user's functions, and saying what went wrong when they misbehave."""

from collections.abc import Callable

import numpy as np

from estimand.kernels.jit import Array
from estimand.kernels.moments import all_finite
from estimand.support.errors import EvaluationError


def _show(point: Array) -> str:
    return np.array2string(point, threshold=24, precision=17, separator=", ", max_line_width=10**4)


def call_guarded(name: str, function: Callable[[Array], object], points: Array) -> Array:
    """Call `function` on a copy of `points`, shape (n, ...), and return its answer as floats."""
    try:
        with np.errstate(all="ignore"):  # NaN and infinity get a better report than NumPy's.
            answer = function(points.copy(order="K"))
    except EvaluationError:
        raise
    except Exception as error:
        raise EvaluationError(
            f"{name} raised {type(error).__name__}: {error}. It was given an array of shape "
            f"{points.shape}, one point a row, starting with {_show(points[0])}."
        ) from error
    try:
        if np.ma.is_masked(answer):
            answer = np.ma.asarray(answer, dtype=np.float64).filled(np.nan)
        values = np.asarray(answer)
        if answer is None or values.dtype.kind not in "biufO":
            raise TypeError
        return values.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise EvaluationError(
            f"{name} must return an array of real numbers; it gave {answer!r:.80} for points "
            f"starting with {_show(points[0])}. Give complex parts as separate outputs."
        ) from None


def require_finite(name: str, values: Array, points: Array) -> Array:
    """Return `values`, shape (n, ...), or raise with the first point that has a bad one."""
    if not all_finite(values.ravel(order="K")):
        place = tuple(np.argwhere(~np.isfinite(values))[0])
        raise EvaluationError(
            f"{name} gave {values[place]} at {_show(points[place[0]])}. "
            "It must be finite wherever it is sampled."
        )
    return values


def call_on_points(name: str, function: Callable[[Array], object], points: Array) -> Array:
    """Evaluate a user's function, raising `EvaluationError` for anything but finite values.

    Parameters
    ----------
    name : str
        What to call the function in a message.
    function : callable
        It gets its own copy of the points.
    points : ndarray, shape (n, ...)
        Points or paths, one in each row.

    Returns
    -------
    ndarray, shape (n,) for one output or (n, outputs) for several

    Examples
    --------
    >>> import numpy as np
    >>> from estimand.plugin import call_on_points
    >>> call_on_points("f", lambda x: x > 0, np.array([[-1.0], [2.0]]))
    array([0., 1.])
    """
    values, count = call_guarded(name, function, points), len(points)
    if values.ndim not in (1, 2) or len(values) != count or values.size == 0:
        raise EvaluationError(
            f"{name} gave shape {values.shape} for points of shape {points.shape}, starting with "
            f"{_show(points[0])}. It must give ({count},) or ({count}, outputs): work along "
            "axis 1, or, for an integrand that takes one point, pass vectorized=False."
        )
    return require_finite(name, values[:, 0] if values.shape[1:] == (1,) else values, points)


def call_point_by_point(name: str, function: Callable[[Array], object], points: Array) -> Array:
    """As `call_on_points`, for a function that takes one point, shape (dim,)."""

    def each(block: Array) -> object:
        answers = []
        for point in np.ascontiguousarray(block):
            try:
                answers.append(function(point))
            except Exception as error:
                raise EvaluationError(
                    f"{name} raised {type(error).__name__}: {error}, at {_show(point)}."
                ) from error
        return answers

    return call_on_points(name, each, points)
