"""Locating a singular point inside a coordinate's range."""

import numpy as np
from scipy import special

import estimand as es
from estimand.plugin import Array
from estimand_subdivision._survey import Survey

_POINTS = 33  # Each round then narrows the bracket 16 times.
_MAX_ROUNDS = 14  # Enough to reach the last bit.
MOST_EVALUATIONS = _POINTS * (_MAX_ROUNDS + 1)
_LEVELLED = 1.01  # A peak whose three highest points are within this factor has a finite top.
_MIN_GROWTH = 2.0  # As the bracket shrinks to nothing, a pole grows by more, and a jump does not.


def find_pole(survey: Survey, point: Array, axis: int, low: float, high: float) -> float | None:
    """The probability between `low` and `high` at which the function is unbounded, if any.

    The search runs along an axis, through a point of the noise, shape (dim,).
    """
    noise, first = np.tile(point, (_POINTS, 1)), 0.0
    for _ in range(_MAX_ROUNDS):
        places = low + (high - low) * np.arange(_POINTS) / (_POINTS - 1)
        noise[:, axis] = special.ndtri(places) if survey.problem.noise.normal[axis] else places
        try:
            sizes = np.abs(survey.evaluate(noise)).max(axis=1)
        except es.EvaluationError:
            if not first:
                raise
            return float(places[_first_failure(survey, noise)])
        best = int(sizes.argmax())
        first, around = first or float(sizes[best]), slice(max(best - 1, 0), best + 2)
        if places[1] - places[0] <= np.spacing(places[best]):
            break
        if sizes[best] <= _LEVELLED * sizes[around].min():
            return None
        low, high = places[around][[0, -1]]
    return float(places[best]) if sizes[best] > _MIN_GROWTH * first else None


def _first_failure(survey: Survey, noise: Array) -> int:
    low, high = 0, len(noise)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            survey.evaluate(noise[low:middle])
        except es.EvaluationError:
            high = middle
        else:
            low = middle
    return low
