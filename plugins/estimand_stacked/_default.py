"""The fitter that suits a problem."""

import math
from typing import Protocol

import numpy as np

from estimand import Hermite, Legendre
from estimand.plugin import Basis, Kink, KinkedProblem, Problem, Recorded, offers
from estimand_stacked._fitters import PlaneFitter
from estimand_stacked._piecewise import PiecewiseLinear, TruncatedPolynomial

_MOST_SLOPES = 2048
_MOST_TERMS = 256
_POINTS_PER_SLOPE = 8
_POINTS_PER_TERM = 50
_MANY_ZEROS = 0.05


class _HasPayoffs(Protocol):
    """A problem that lists the payoff behind each output, as an option does."""

    @property
    def payoffs(self) -> tuple[object, ...]: ...


def _is_digital(function: object) -> bool:
    return offers(function, Kink) and function.digital


def default_fitter(problem: Problem, size: int) -> Basis | PlaneFitter:
    """The fitter for `size` points, chosen without evaluating the problem."""
    noise = problem.noise
    affordable = noise.dim <= min(_MOST_SLOPES, size // _POINTS_PER_SLOPE)
    if affordable and (fitter := _for_payoff(problem, size)):
        return fitter
    # Hermite polynomials are unbounded, and erratic at the degrees that Legendre's can take.
    family, highest = (Hermite, 4) if noise.all_normal else (Legendre, 8)
    room = min(_MOST_TERMS, size // _POINTS_PER_TERM)
    fitting = (k for k in range(highest, 1, -1) if math.comb(noise.dim + k, k) <= room)
    return family(next(fitting, int(affordable)))


def _for_payoff(problem: Problem, size: int) -> PlaneFitter | None:
    """A fit that is zero on one side of a plane, if the function looks like one."""
    if isinstance(problem, Recorded):
        values = problem.recorded(0, size).values
        if not _MANY_ZEROS <= np.mean(values == 0) < 1:
            return None
        step = np.ptp(values[values != 0]) == 0
    elif offers(problem, _HasPayoffs):
        step = all(map(_is_digital, problem.payoffs))
    elif problem.kinked:
        step = offers(problem, KinkedProblem) and _is_digital(problem.kink)
    else:
        return None
    return TruncatedPolynomial(0) if step else PiecewiseLinear()
