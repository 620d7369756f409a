"""The fitter that suits a problem."""

import math
from typing import Protocol

import numpy as np

from estimand import Hermite, Legendre
from estimand.plugin import Basis, Kink, KinkedProblem, Problem, Recorded, offers
from estimand_stacked._fitters import PlaneFitter
from estimand_stacked._piecewise import PiecewiseLinear, TruncatedPolynomial

# A linear fit costs dim^2 operations a point, which past this outweighs most functions. With fewer
# points for each slope, the noise of its coefficients would undo much of its gain.
_MAX_LINEAR_DIM = 2048
_MIN_POINTS_PER_SLOPE = 8
# Higher degrees gain less and vary more in the tails, so they get tighter limits of both kinds.
_MAX_DEFAULT_TERMS = 256
_MIN_POINTS_PER_TERM = 50
# Hermite polynomials are unbounded, and their fits are erratic at degrees that Legendre's can take.
_MAX_HERMITE_DEGREE = 4
_MAX_LEGENDRE_DEGREE = 8
# A recorded sample with this share of exact zeros is taken for a payoff that is cut off at zero.
_MIN_ZERO_SHARE = 0.05


class _HasPayoffs(Protocol):
    """A problem that lists the payoff behind each output, as an option does."""

    @property
    def payoffs(self) -> tuple[object, ...]: ...


def _is_digital(function: object) -> bool:
    return offers(function, Kink) and function.digital


def default_fitter(problem: Problem, size: int) -> Basis | PlaneFitter:
    """The fitter for `size` points, chosen without evaluating the problem."""
    noise = problem.noise
    linear_affordable = noise.dim <= min(_MAX_LINEAR_DIM, size // _MIN_POINTS_PER_SLOPE)
    if linear_affordable and (fitter := _for_payoff(problem, size)):
        return fitter
    family = Hermite if noise.all_normal else Legendre
    highest = _MAX_HERMITE_DEGREE if noise.all_normal else _MAX_LEGENDRE_DEGREE
    max_terms = min(_MAX_DEFAULT_TERMS, size // _MIN_POINTS_PER_TERM)
    for degree in range(highest, 1, -1):
        if math.comb(noise.dim + degree, degree) <= max_terms:
            return family(degree)
    return family(1 if linear_affordable else 0)


def _for_payoff(problem: Problem, size: int) -> PlaneFitter | None:
    """A fit that is zero on one side of a plane, if the function looks like one."""
    if isinstance(problem, Recorded):
        values = problem.recorded(0, size).values
        if not _MIN_ZERO_SHARE <= np.mean(values == 0) < 1:
            return None
        step = np.ptp(values[values != 0]) == 0
    elif offers(problem, _HasPayoffs):
        step = all(map(_is_digital, problem.payoffs))
    elif problem.kinked:
        step = offers(problem, KinkedProblem) and _is_digital(problem.kink)
    else:
        return None
    return TruncatedPolynomial(0) if step else PiecewiseLinear()
