"""Find where functions of time jump, spike or oscillate, so that a time grid can follow them.

Halved grids share their times, so they all miss what lies between those, and agree on a wrong
value. Here the functions are read at many other times. The horizon is then cut at each jump, and
wherever else it takes for a quartic to fit each piece: the few times that the first grids visit on
a piece then tell all that happens in it.
"""

import dis
import math
import types
from collections import deque
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from estimand.kernels.jit import Array

# The readings in a year, and their limits in all. No gap is over 1.5 times the mean, so a spike
# is seen if it lasts 1/1,300 of the horizon, or one day of up to thirty years.
_READINGS_A_YEAR, _MIN_READINGS, _MAX_READINGS = 550, 2**11, 2**14
_NEAR_ENDS = (1e-7, 1e-6, 1e-5)  # Shares of the horizon: today and expiry are where events gather.
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples shift the readings, so no period can match them.
_DEGREE = 4  # The first three grids read seven times of a piece: enough to show a quartic's shape.
_PIECE_READINGS = 10  # Twice a quartic's terms, so that it cannot fit by chance.
# The area between a function and its quartic, as a share of the function's own, with the pieces
# added in quadrature. Finer grids see most of it, and Euler's scheme is too slow to reach less.
_MISFIT = 2e-4
_ROUNDING = 1e-10  # A misfit of less than this share is no sign of a jump.
_JUMP_SHARE = 0.6  # Half of a bracket holds half of a smooth change, and nearly all of a jump.
# Jumps are placed to this share of the horizon. A step so short can still be halved a dozen times.
RESOLUTION = 1e-10
MAX_PIECES = 2**11  # Daily jumps for five years. The third grid then has 8,192 steps.

Signals = Callable[[list[float]], Array]
"""Takes n times, and gives the functions' finite values there, shape (n, signals)."""


class Knots(NamedTuple):
    """Times that a grid must visit, and whether they are enough to follow the coefficients."""

    times: tuple[float, ...]
    complete: bool = True


def ignores_time(function: Callable[..., object]) -> bool:
    """Whether a function is known never to read its first argument."""
    return isinstance(function, types.FunctionType) and _ignores_first(function.__code__)


@lru_cache(maxsize=256)  # Bounded, since a notebook makes new code without end.
def _ignores_first(code: types.CodeType) -> bool:
    if not code.co_argcount or {"locals", "vars", "eval", "evaluate"} & set(code.co_names):
        return False  # These read a variable by its name; the last is numexpr's.
    name = code.co_varnames[0]
    return not any(
        name in each.argval if isinstance(each.argval, tuple) else each.argval == name
        for each in dis.get_instructions(code)
        if each.opcode in dis.haslocal or each.opcode in dis.hasfree
    )


def find_knots(signals: Signals, horizon: float) -> Knots | None:
    """Cut the time up to `horizon` into smooth pieces; None if nothing changes with time."""
    count = int(min(max(_READINGS_A_YEAR * horizon, _MIN_READINGS), _MAX_READINGS))
    ends = horizon * np.array(_NEAR_ENDS)
    times = np.concatenate([ends, _spread(0.0, horizon, count), horizon - ends[::-1]])
    values = signals(times.tolist())
    varying = np.ptp(values, axis=0) > 0
    if not varying.any():
        return None
    sizes = _shares(times) @ np.abs(values[:, varying])

    def read(at: list[float]) -> Array:
        return np.asarray(signals(at)[:, varying] / sizes)

    knots: list[float] = []
    pieces = deque([_Piece(0.0, horizon, times, values[:, varying] / sizes)])
    while pieces:
        piece = pieces.popleft().filled(read)
        if (cut := _cut(piece, read, horizon)) is None:
            continue
        if len(knots) + 1 == MAX_PIECES:
            return Knots(tuple(sorted(knots)), complete=False)
        knots.append(cut)
        pieces += piece.split(cut)
    return Knots(tuple(sorted(knots)))


def _spread(start: float, end: float, count: int) -> Array:
    """Times near the middles of `count` equal parts, but in no regular pattern."""
    k = np.arange(count)
    return np.asarray(start + (end - start) / count * (k + 0.25 + 0.5 * (k * k * _GOLDEN % 1)))


def _shares(times: Array) -> Array:
    """The share of their span that each of the times stands for."""
    widths = np.gradient(times)
    return np.asarray(widths / widths.sum())


class _Piece(NamedTuple):
    """A span of time, with the readings in it: shapes (n,) and (n, signals)."""

    start: float
    end: float
    times: Array
    values: Array

    def filled(self, read: Signals) -> "_Piece":
        """The piece with more readings, if it has too few."""
        if self.times.size >= _PIECE_READINGS:
            return self
        more = _spread(self.start, self.end, _PIECE_READINGS)
        times, order = np.unique(np.append(self.times, more), return_index=True)
        return self._replace(
            times=times, values=np.vstack([self.values, read(more.tolist())])[order]
        )

    def split(self, cut: float) -> tuple["_Piece", "_Piece"]:
        k = int(np.searchsorted(self.times, cut))
        return (
            _Piece(self.start, cut, self.times[:k], self.values[:k]),
            _Piece(cut, self.end, self.times[k:], self.values[k:]),
        )


def _cut(piece: _Piece, read: Signals, horizon: float) -> float | None:
    """Where to cut a piece: at a jump, or else in the middle; None if it is smooth enough."""
    start, end, times, values = piece
    if end - start < 4 * RESOLUTION * horizon:
        return None
    powers = np.vander((2 * times - start - end) / (end - start), _DEGREE + 1)
    residuals = values - powers @ np.linalg.lstsq(powers, values, rcond=None)[0]
    # Where a function is larger than usual, as near a pole, it is measured against itself.
    shares = _shares(times)
    misfit = float((shares @ np.abs(residuals) / np.maximum(shares @ np.abs(values), 1.0)).max())
    if misfit < _ROUNDING:
        return None
    changes = np.abs(np.diff(residuals, axis=0))
    k, signal = divmod(int(changes.argmax()), changes.shape[1])
    jump = _jump(
        lambda time: float(read([time])[0, signal]),
        times[k : k + 2].tolist(),
        values[k : k + 2, signal].tolist(),
        RESOLUTION * horizon,
    )
    if jump is not None:
        return jump
    return (start + end) / 2 if misfit * math.sqrt((end - start) / horizon) > _MISFIT else None


def _jump(
    function: Callable[[float], float], bracket: list[float], ends: list[float], width: float
) -> float | None:
    """Bisect to a jump within the bracket; None if the change there is gradual."""
    (early, late), (before, after) = bracket, ends
    while late - early > width:
        middle = (early + late) / 2
        value, change = function(middle), abs(after - before)
        if abs(value - before) > abs(after - value):
            late, after = middle, value
        else:
            early, before = middle, value
        if abs(after - before) <= _JUMP_SHARE * change:
            return None
    return late
