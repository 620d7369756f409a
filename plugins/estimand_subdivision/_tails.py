"""What lies beyond the last point at which a function can be evaluated, towards one end."""

import math
from typing import NamedTuple

import numpy as np

from estimand.plugin import Array

_STEADY = 0.1  # Two successive exponents that are further apart than this are no power law.
_LEAST_DECAY = 1e-6  # Rounding can leave the exponent of 1 / x this far short of 1.
# An exponent a that drifts at the rate r in log(1 / x) changes the tail by the share r / (1 - a)^2
# to first order. For 1 / (x log^2 x) that is half of the true change, so there is a margin.
_DRIFT_MARGIN = 3.0
_MAX_DRIFT = 0.85  # The share is 1 / p for 1 / (x |log x|^p), which diverges at p = 1.
_FALLING = 0.01  # An exponent that falls faster, like a log-normal law's, will pass below 1.
_ERRATIC_MARGIN = 4.0  # Without a power law, the tail is bounded by this many of the last masses.


class Tail(NamedTuple):
    """The continuation of a function beyond its reach. Arrays have shape (outputs,).

    Attributes
    ----------
    exponent : ndarray
        The values grow like ``distance**-exponent``.
    error : ndarray
        A bound on the error of that continuation, along the lines that were probed.
    share : ndarray
        The same, relative to the mass on those lines.
    divergent : bool
        Whether the error is infinite, with no sign that the growth will ever slow.
    steepest : float
        The largest exponent between the last two rungs, whether steady or not.
    """

    exponent: Array
    error: Array
    share: Array
    divergent: bool
    steepest: float


def power_law(values: Array, depths: Array, rounding: float) -> Tail:
    """Fit the last three rungs of a ladder.

    Parameters
    ----------
    values : ndarray, shape (lines, rungs, outputs)
    depths : ndarray, shape (rungs,)
        The logarithm of 1 over each rung's distance from the end.
    rounding : float
        The relative error of the last distance.
    """
    steps = np.diff(depths[-3:])
    masses = np.abs(values) * np.exp(-depths)[:, np.newaxis]
    last, recent = masses[:, -1], masses[:, -2:].max(axis=1)
    with np.errstate(all="ignore"):  # A zero or a change of sign gives NaN, which is not steady.
        before, now = (
            np.log(values[:, -2:] / values[:, -3:-1]).swapaxes(0, 1) / steps[:, None, None]
        )
        change = now - before
        steady = np.abs(change) < _STEADY
        exponents = np.where(steady, now, 0.0)
        decay = 1 - exponents
        drift = np.abs(change) / (steps.sum() / 2 * decay**2)
        regular = last / decay * (_DRIFT_MARGIN * drift + rounding * np.abs(exponents))
        regular[(decay < _LEAST_DECAY) | (drift > _MAX_DRIFT)] = math.inf
        erratic = _ERRATIC_MARGIN * np.where(
            (last == 0) | (now < np.minimum(before, 0)), last, recent
        )
        # A function that is 0 until the last rungs, like a far payoff, has shown no trend at all.
        earlier = masses[:, :-2].max(axis=1)
        erratic[(last > 0) & (earlier > 0) & (2 * recent > earlier) & ~(now < 0)] = math.inf
        errors = np.where(steady, regular, erratic)
        unbounded = errors == math.inf
        exponents[unbounded] = 0.0
        # Across the lines, the one with the most mass sets the law and the others test it.
        exponent = exponents[last.argmax(axis=0), np.arange(last.shape[1])]
        errors += last * np.abs(1 / (1 - exponents) - 1 / (1 - exponent))
        shares = np.where(errors > 0, errors / masses.sum(axis=1), 0.0)
    divergent = bool((unbounded & ~(change < -_FALLING)).any())
    steepest = float(np.fmax.reduce(now, axis=None))
    return Tail(exponent, errors.max(axis=0), shares.max(axis=0), divergent, steepest)


def continues(values: Array, depths: Array, rung: int, rounding: Array) -> bool:
    """Whether the power law that ends at a rung predicts the deeper ones, within their rounding."""
    with np.errstate(all="ignore"):
        logs = np.log(values[:, rung - 1 :] / values[:, rung, np.newaxis])
        spans = (depths[rung:] - depths[rung]) / (depths[rung] - depths[rung - 1])
        gaps = np.abs(logs[:, 1:] + logs[:, :1] * spans[:, np.newaxis])
    return bool((gaps <= _ERRATIC_MARGIN * rounding[rung:, np.newaxis]).all())
