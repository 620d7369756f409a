"""An exponential that LLVM can vectorise, accurate to two units in the last place."""

import math

import numpy as np

from estimand.kernels.jit import Array, kernel

_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_LOG2_HEAD = 0.693147180369123816490  # Few enough bits that its multiples are exact.
_LOG2_TAIL = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.


@kernel
def _power_of_two(whole: float) -> float:
    biased = np.float64(whole + (_ROUNDER + 1023)).view(np.uint64)
    return np.uint64(biased << np.uint64(52)).view(np.float64)


@kernel
def _exp(x: float) -> float:
    x = -750.0 if x < -750.0 else x
    x = 710.0 if x > 710.0 else x
    doublings = np.rint(x * (1 / math.log(2)))
    rest = (x - doublings * _LOG2_HEAD) - doublings * _LOG2_TAIL
    series = 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    half = np.rint(0.5 * doublings)  # Two factors reach the subnormals and infinity.
    return series * _power_of_two(half) * _power_of_two(doublings - half)


@kernel
def exp_in_place(values: Array) -> None:
    """Replace each entry of a contiguous array, of any shape, by its exponential."""
    flat = values.reshape(-1)
    for i in range(flat.size):
        flat[i] = _exp(flat[i])


@kernel
def returns_to_prices(states: Array, start: Array, assets: int) -> None:
    """Turn log-returns into prices, in place.

    Parameters
    ----------
    states : ndarray, shape (dates, variables, n)
        The first `assets` variables hold log-returns; the others are left alone.
    start : ndarray, shape (variables, 1) or (variables, n)
        The state that the returns are measured from.
    assets : int
    """
    for date in range(states.shape[0]):
        for asset in range(assets):
            row, origin = states[date, asset], start[asset]
            if origin.size == 1:
                spot = origin[0]
                for i in range(row.size):
                    row[i] = spot * _exp(row[i])
            else:
                for i in range(row.size):
                    row[i] = origin[i] * _exp(row[i])
