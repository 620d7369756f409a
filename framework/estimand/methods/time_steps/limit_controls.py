"""Control variates whose means vanish in continuous time, fitted to the grids' differences.

Any multiple of such a control leaves the limit as it is, and whatever mean it has on a finite grid
is part of the bias that the search measures.
"""

import numpy as np
from attrs import frozen

from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.options.option import Option
from estimand.problems.transformed import Transformed
from estimand.support.seeds import Seed

# The pilot's points, within a limit on the numbers that they hold. A few coefficients need no more,
# and their error costs only a little variance.
_PILOT_POINTS, _LEAST_POINTS, _PILOT_NUMBERS = 2048, 128, 2**20
_MIN_GAIN = 1.5  # In variance. The controls add about that factor to the cost of a point.


@frozen(eq=False)
class Controlled(Transformed):
    """A problem less its controls times `coefficients`, shape (controls[, outputs])."""

    coefficients: Array

    def evaluate(self, noise: Array) -> Array:
        values, controls = _with_controls(self.inner, noise)
        return np.asarray(values - controls @ self.coefficients)


def _with_controls(problem: Problem, noise: Array) -> tuple[Array, Array]:
    assert isinstance(problem, Option)
    return problem._with_limit_controls(noise)


def has_limit_controls(problem: Problem) -> bool:
    """Whether the problem itself offers any. A wrapper changes the values, and so does not."""
    return isinstance(problem, Option) and problem._has_limit_controls


def fitted_coefficients(coarse: Problem, fine: Problem, seed: Seed) -> tuple[Array | None, int]:
    """The coefficients that best explain the difference of two grids, and the points used.

    They are None if they would not repay their cost.
    """
    count = min(max(_PILOT_NUMBERS // fine.noise.dim, _LEAST_POINTS), _PILOT_POINTS)
    noise = seed.generator().standard_normal((fine.noise.dim, count)).T
    pairs = zip(
        _with_controls(fine, noise),
        _with_controls(coarse, fine.noise.leading(noise, coarse.noise)),
        strict=True,
    )
    values, controls = (first - second for first, second in pairs)
    unit = np.abs(values).max(axis=0)  # Squares would underflow or overflow at far scales.
    if not (np.isfinite(controls).all() and np.all(unit > 0)):
        return None, count
    values = (values - values.mean(axis=0)) / unit
    controls = controls - controls.mean(axis=0)
    coefficients = np.linalg.lstsq(controls, values, rcond=None)[0]
    worthwhile = _MIN_GAIN * np.var(values - controls @ coefficients, axis=0) < values.var(axis=0)
    return (coefficients * unit * worthwhile if np.any(worthwhile) else None), count
