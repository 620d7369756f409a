"""Points off a rule's grid, in the bulk and far into the tails, at which the rule is checked."""

import functools
from typing import final

import numpy as np
from scipy import special

from estimand.core.noise import Noise
from estimand.core.problem import Problem
from estimand.kernels.jit import Array, Indices
from estimand.sampling.blocks import block_size
from estimand.support.calls.counts import counting
from estimand.support.errors import EvaluationError
from estimand.support.seeds import Seed

# A coordinate takes one of so many equally likely values, or one of so many that are evenly spaced
# in the normal score, out to the reach. Beyond that lies 1e-10 of the probability.
_BULK_VALUES, _FAR_VALUES, _FAR_REACH = 1024, 128, 6.5
# On average so many coordinates of a point are far, and at most this share of them. More would
# leave the weights uneven, and the bulk thinly covered.
_FAR_COORDINATES, _MAX_FAR_SHARE = 1.0, 0.25
_FAR_SCORES = _FAR_REACH * ((np.arange(_FAR_VALUES) + 0.5) * 2 / _FAR_VALUES - 1)
# Each value has its own place within its stratum, so that no frequency aliases on them all.
_WITHIN_STRATA = 0.5 + 0.4 * np.sin(np.arange(_BULK_VALUES) ** 2)
_BULK_SCORES = special.ndtri((np.arange(_BULK_VALUES) + _WITHIN_STRATA) / _BULK_VALUES)
_SCORES = np.concatenate([_BULK_SCORES, _FAR_SCORES])


@final
class CheckPoints:
    """A fixed, weighted sample of the noise, with a problem's values there.

    A quadrature compares these values with those of the polynomial that it integrates. That shows
    a bump between its nodes, a jump beyond them, or an oscillation that they alias.

    Parameters
    ----------
    problem : Problem
        If it fails far out in the tails, where a function need not be defined, the bulk is used.
    size : int
        The number of points.

    Attributes
    ----------
    abscissas : ndarray, shape (2, k)
        The values that a uniform coordinate may take, and those that a normal one may.
    places : ndarray of int, shape (dim, size)
        Which of them each coordinate of each point has.
    weights : ndarray, shape (size,)
        Weighted sums over the points estimate means.
    values : ndarray, shape (size, outputs)
    """

    abscissas: Array = np.array([special.ndtr(_SCORES), _SCORES])

    def __init__(self, problem: Problem, size: int) -> None:
        try:
            self._evaluate(problem, size, min(_FAR_COORDINATES / problem.noise.dim, _MAX_FAR_SHARE))
        except EvaluationError:
            self._evaluate(problem, size, 0.0)

    def _evaluate(self, problem: Problem, size: int, far_share: float) -> None:
        noise, block = problem.noise, block_size(problem.width)
        self.places, self.weights = _design(noise.dim, size, far_share)
        blocks = []
        for start in range(0, size, block):
            points = _points(noise, self.places[:, start : start + block])
            with counting(len(points)):
                blocks.append(problem.evaluate(points).reshape(len(points), -1))
        self.values: Array = np.concatenate(blocks)


def _points(noise: Noise, places: Indices) -> Array:
    return np.asarray(CheckPoints.abscissas[noise.mask.astype(np.intp)[:, np.newaxis], places].T)


@functools.lru_cache(maxsize=16)
def _design(dim: int, size: int, far_share: float) -> tuple[Indices, Array]:
    """A Latin hypercube from the mixture of the bulk and the far values, with its weights."""
    far = round(far_share * size)
    far += far == 0 and far_share > 0
    strata = np.concatenate(
        [
            np.linspace(0, _BULK_VALUES - 1, size - far).round(),
            _BULK_VALUES + np.linspace(0, _FAR_VALUES - 1, far).round(),
        ]
    ).astype(np.int64)
    places = Seed(("check points",)).generator().permuted(np.tile(strata, (dim, 1)), axis=1)
    density = np.exp(-np.square(_SCORES) / 2) / np.sqrt(2 * np.pi)
    ratios = density / ((1 - far / size) * density + far / size / (2 * _FAR_REACH))
    weights = ratios[places].prod(axis=0)
    return places, weights / weights.sum()
