"""Calling the user's functions, and saying what went wrong when they misbehave."""

import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from estimand.kernels.jit import Array
from estimand.kernels.moments import all_finite
from estimand.support.calls.buffers import Memory, gives_new_arrays, memory_of, with_own_answer
from estimand.support.calls.counts import counting, present_count
from estimand.support.calls.mapping import in_pieces
from estimand.support.calls.supervisor import UNSUPERVISED
from estimand.support.errors import EvaluationError
from estimand.support.labels import are_positions, labels_of

_Function = Callable[[Array], object]
_NUMBERS = (float, int, np.generic)  # Answers that cannot change once they are given.

# What Python and NumPy say when code for one number meets an array.
_SCALAR_CODE = ("converted to Python scalars", "truth value of a", "not numpy.ndarray")
_SEPARATE_ARGUMENTS = ("required positional argument", "values to unpack")


def _show(point: Array) -> str:
    return np.array2string(point, threshold=24, precision=17, separator=", ", max_line_width=10**4)


def _advice(error: Exception, *, vectorized: bool) -> str:
    """The way on from the usual mistakes about what a function is given; empty for other errors."""
    scalar_code = any(words in str(error) for words in _SCALAR_CODE)
    separate = any(words in str(error) for words in _SEPARATE_ARGUMENTS)
    if not vectorized:
        mistaken = scalar_code or separate or "too many indices" in str(error)
        return " It is given one array, whose coordinates are x[0], x[1], ..." if mistaken else ""
    if scalar_code:
        return (
            " It must work on whole arrays: write np.exp for math.exp, np.where for `if`, and "
            "np.maximum for max. For an Integral or an Expectation, vectorized=False gives it one "
            "point at a time instead, which is far slower."
        )
    return " The coordinates of an array x of points are x[:, 0], x[:, 1], ..." if separate else ""


def _as_floats(name: str, answer: Any, point: Array) -> tuple[Array, Memory]:
    """A copy of an answer, with NaN where it is masked, and the memory that it came from."""
    try:
        values = np.asarray(answer)
        if answer is None or values.dtype.kind not in "biufO":
            raise TypeError
        floats = values.astype(np.float64)  # A copy, since the function may write there again.
    except (TypeError, ValueError):
        raise EvaluationError(
            f"{name} must return an array of real numbers; it gave {answer!r:.80} for points "
            f"starting with {_show(point)}. Give complex parts as separate outputs."
        ) from None
    if isinstance(answer, np.ma.MaskedArray):
        floats[np.ma.getmaskarray(answer)] = np.nan
    return floats, memory_of(values)


def _note_names(name: str, answer: object) -> None:
    if (names := labels_of(answer)) and not are_positions(names):
        present_count().note_names(name, names)


def _as_columns(name: str, answer: Mapping[Any, Any], points: Array) -> tuple[Array, Memory]:
    """A dict's entries, each one number or one for each point, as shape (n, outputs)."""
    columns, memory = np.empty((len(answer), len(points))), None
    for column, (key, entry) in zip(columns, answer.items(), strict=True):
        values, lent = _as_floats(f"{name}, as its output {key!r},", entry, points[0])
        if values.shape not in ((), (len(points),), (len(points), 1)):
            raise EvaluationError(
                f"{name} gave shape {values.shape} as its output {key!r}, for {len(points)} "
                f"points. Each entry of a dict must have shape ({len(points)},)."
            )
        column[:], memory = values.ravel(), memory or lent
    return columns.T, memory


def _index_of(answer: object) -> Any:
    """The row labels of a pandas Series or DataFrame; None for anything else."""
    return getattr(answer, "index", None) if hasattr(answer, "iloc") else None


def _in_order_of_points(function: _Function, points: Array, values: Array, index: Any) -> Array:
    """Undo a reordering of the rows, such as by ``sort_values``, that pandas's `index` records."""
    labels, rows = np.asarray(index), np.arange(len(points))
    if labels.dtype.kind not in "iu" or not np.array_equal(np.sort(labels), rows):
        return values
    by_label = values[np.argsort(labels)]
    gaps = np.abs(by_label - values).reshape(len(rows), -1).max(axis=1, initial=0.0)
    if not gaps.max() > 0:
        return values
    # The labels may instead be the keys of a look-up in a table. One point alone tells which.
    row = int(gaps.argmax())
    with counting(len(points) + 1):
        alone = np.ravel(np.asarray(function(points[[row]]), dtype=np.float64))
    in_place = np.abs(alone - values[row]).max() < np.abs(alone - by_label[row]).max()
    return values if in_place else by_label


def _on_array(
    name: str, function: _Function, points: Array, naming: bool = False
) -> tuple[Array, Memory]:
    try:
        with np.errstate(all="ignore"):  # NaN and infinity get a better report than NumPy's.
            answer = function(points.copy(order="K"))
            if type(answer) is np.ndarray and answer.dtype == np.float64 and answer.base is None:
                # An array that nobody else holds needs no copy. The count that shows it differs
                # between versions of Python, so it is compared with that of a new object.
                unshared = object()
                if sys.getrefcount(answer) == sys.getrefcount(unshared):
                    return answer, None
            if naming and getattr(answer, "ndim", 2) == 2:
                _note_names(name, answer)
            if isinstance(answer, Mapping):
                return _as_columns(name, answer, points)
            values, memory = _as_floats(name, answer, points[0])
            if (index := _index_of(answer)) is not None:
                values = _in_order_of_points(function, points, values, index)
    except EvaluationError:
        raise
    except Exception as error:
        raise EvaluationError(
            f"{name} raised {type(error).__name__}: {str(error).rstrip('.')}. It was given an "
            f"array of shape {points.shape}, one point a row, starting with {_show(points[0])}."
            + _advice(error, vectorized=True)
        ) from error
    return values, memory


_on_named_array = partial(_on_array, naming=True)


def _on_each_point(name: str, function: _Function, points: Array) -> tuple[Array, Memory]:
    answers: list[object] = []
    memory = first_index = first_keys = array = None
    with np.errstate(all="ignore"):
        for point in points.copy(order="C"):
            try:
                answer = function(point)
            except Exception as error:
                raise EvaluationError(
                    f"{name} raised {type(error).__name__}: {error}, at {_show(point)}."
                    + _advice(error, vectorized=False)
                ) from error
            if isinstance(answer, _NUMBERS):
                answers.append(answer)
            elif type(answer) is np.ndarray:
                answers.append((array := answer).copy())
            elif isinstance(answer, Mapping):
                _note_names(name, answer)
                first_keys = first_keys or list(answer)
                if list(answer) != first_keys:
                    raise EvaluationError(
                        f"{name} gave the outputs {first_keys} at one point and {list(answer)} at "
                        f"{_show(point)}. Return the same ones, in the same order."
                    )
                answers.append(_as_floats(name, list(answer.values()), point)[0])
            else:
                if (index := _index_of(answer)) is not None:
                    first_index = index if first_index is None else first_index
                    _require_same_labels(name, first_index, index)
                    if index is first_index:
                        _note_names(name, answer)
                values, memory = _as_floats(name, answer, point)
                answers.append(values)
    memory = memory if array is None else memory_of(array)
    return _as_floats(name, answers, points[0])[0], memory


def _require_same_labels(name: str, first: Any, index: Any) -> None:
    if len(index) > 1 and not index.equals(first) and set(index) == set(first):
        raise EvaluationError(
            f"{name} gave its outputs in the order {list(first)} at one point and {list(index)} "
            "at another. Use sort_index() to match them by label, or to_numpy() by position."
        )


def call_guarded(name: str, function: _Function, points: Array, *, naming: bool = False) -> Array:
    """Call `function` on a copy of `points`, shape (n, ...), and copy its answer as floats.

    With `naming` the answer's columns are a problem's outputs, so their labels are noted.
    """
    # A model's coefficient comes in a new partial for each time.
    owner = function.func if isinstance(function, partial) else function
    return with_own_answer(owner, _on_named_array if naming else _on_array, name, function, points)


def require_same_outputs(before: tuple[int, ...], now: tuple[int, ...]) -> None:
    """Raise `EvaluationError` if one value has changed its shape from one block to another."""
    if now != before:
        raise EvaluationError(
            f"The function gave values of shape {before} at some points and {now} at others. "
            "Return shape (n,), or (n, outputs) with fixed outputs."
        )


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
        It gets its own copy of the points, and may reuse the array that it returns. It may also
        return a dict or a DataFrame, whose keys or columns then name the estimate's outputs.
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
    piece = present_count().supervisor.piece
    if piece is None or not len(points):
        return _call_checked(name, function, points)
    return _spread(name, partial(_call_checked, name, function), function, points, piece)


def _call_checked(name: str, function: _Function, points: Array) -> Array:
    return _checked(name, call_guarded(name, function, points, naming=True), points)


def call_point_by_point(name: str, function: _Function, points: Array) -> Array:
    """As `call_on_points`, for a function that takes one point, shape (dim,)."""
    call = partial(with_own_answer, function, _on_each_point, name, function)
    if present_count().supervisor is UNSUPERVISED or not len(points):
        return _checked(name, call(points), points)
    return _checked(name, _spread(name, call, function, points, None), points)


def _spread(
    name: str, call: Callable[[Array], Array], function: _Function, points: Array, piece: int | None
) -> Array:
    """The values of `call` on pieces of the points, which the run's workers share."""
    outer = present_count()
    count = outer.nested(expects_open_steps=outer.expects_open_steps)
    pieces = in_pieces(call, points, piece, first_alone=not gives_new_arrays(function))
    try:
        parts: list[Array] = count.run(list, pieces)
        if count.calls == len(points):  # The caller counts those, once for all its functions.
            count.calls = 0
    finally:
        count.calls = int(min(count.calls, outer.calls_left))
        outer.add(count)
    for part in parts:
        require_same_outputs(parts[0].shape[1:], part.shape[1:])
    if len(names := [list(each) for owner, each in count.names if owner == name]) > 1:
        raise EvaluationError(
            f"{name} gave the outputs {names[0]} at one point and {names[1]} at another. Return "
            "the same ones, in the same order."
        )
    return np.concatenate(parts)


def _checked(name: str, values: Array, points: Array) -> Array:
    count = len(points)
    if values.ndim not in (1, 2) or len(values) != count or values.size == 0:
        raise EvaluationError(
            f"{name} gave shape {values.shape} for points of shape {points.shape}, starting with "
            f"{_show(points[0])}. It must give ({count},) or ({count}, outputs): work along "
            "axis 1, or, for an integrand that takes one point, pass vectorized=False."
        )
    return require_finite(name, values[:, 0] if values.shape[1:] == (1,) else values, points)
