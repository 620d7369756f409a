"""What a smoothed problem does far out, where no sample of a usual size goes.

Smoothing often leaves a function that is constant to rounding on every usual point: the payoff is
far out of the money, or phi is linear. The sample's own spread then says nothing of its error. So
the function is also evaluated on widened noise. If a share f of the points widened s times differ
by more than t, a half-space of them has the probability ``Phi(s * Phi^-1(f))`` in any dimension.
This is Sun and Li's scaled-sigma sampling. Integrated over t, it bounds what a sample has missed.
"""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from estimand.plugin import Array, Problem, Seed, block_size, within_domain

_FIRST_POINTS = 16  # They tell a flat function from any other, at next to no cost.
_WIDE_POINTS = 96  # At each scale. They reach 2.3 times that many standard deviations.
# A constant is followed further out, since nothing else will vouch for it.
_SCALES, _SCALES_IF_FLAT = (2.0, 4.0), (2.0, 4.0, 8.0)
# A function that varies is expected to vary more on widened points. Only what lies beyond this many
# times its usual range is counted.
_USUAL_FACTOR = 4.0
_UNSEEN_POINTS = 3.0  # The rule of three: a set that n points miss has a probability below 3 / n.


def _at_scores(problem: Problem, scores: Array) -> Array:
    return problem.evaluate(problem.noise.from_scores(scores)).reshape(len(scores), -1)


@functools.lru_cache(maxsize=16)
def _first_scores(dim: int) -> Array:
    scores = Seed(("first lines",)).generator().standard_normal((dim, _FIRST_POINTS)).T
    scores[0] = 0.0
    return scores


def first_values(problem: Problem) -> Array:
    """The values at the centre and at a few fixed points, shape (points, outputs)."""
    return _at_scores(problem, _first_scores(problem.noise.dim))


def sampled_values(problem: Problem, seed: Seed, size: int, scale: float = 1.0) -> Array:
    """The values at random points, shape (n, outputs); fewer if widened ones cannot be had."""
    generator, block, dim = seed.generator(), block_size(problem.width), problem.noise.dim
    values = []
    for start in range(0, size, block):
        scores = scale * generator.standard_normal((dim, min(block, size - start))).T
        if scale == 1:
            values.append(_at_scores(problem, scores))
        elif (found := within_domain(functools.partial(_at_scores, problem), scores)) is not None:
            values.append(found[1])
    return np.concatenate(values) if values else first_values(problem)


class FarLines:
    """The deviations of a problem on widened noise, with a bound on the probability of each.

    Parameters
    ----------
    grids : sequence of Problem
        The problem, on each time grid that is to be covered.
    seed : Seed
    usual : ndarray, shape (n, outputs)
        Its values on usual points.
    flat : ndarray of bool, shape (outputs,)
        Where those are as good as constant.
    size : ndarray, shape (outputs,)
        The values' own size. An output whose usual range nears it is left to its sample, whose
        spread and tail then say more than widened points could.
    """

    def __init__(
        self,
        grids: Sequence[Problem],
        seed: Seed,
        usual: Array,
        flat: NDArray[np.bool_],
        size: Array,
    ) -> None:
        centre = usual[0]
        floor = np.where(flat, 0.0, _USUAL_FACTOR * np.abs(usual - centre).max(axis=0))
        counted = flat | (floor < size)
        layers, chances = [np.zeros((0, len(centre)))], [np.zeros(0)]
        for scale in _SCALES_IF_FLAT if flat.any() else _SCALES:
            if not counted.any():
                break
            wide = [sampled_values(g, seed.child(int(scale)), _WIDE_POINTS, scale) for g in grids]
            # Each level of deviation is judged at the least scale that has reached it.
            sizes = np.sort(np.abs(np.concatenate(wide) - centre) * counted, axis=0)
            levels = np.vstack([floor, np.maximum(sizes, floor)])
            reached = np.arange(len(sizes), 0, -1)
            shares = (reached + 1 + np.sqrt(reached)) * len(grids) / len(sizes)  # An upper bound.
            layers.append(np.diff(levels, axis=0))
            chances.append(special.ndtr(scale * special.ndtri(np.minimum(shares, 0.5))))
            floor = levels[-1]
        self._layers, self._chances = np.concatenate(layers), np.concatenate(chances)
        self.varied: NDArray[np.bool_] = np.asarray(self._layers.any(axis=0))

    def unseen(self, size: int) -> Array:
        """What a sample of this size may have missed of each output's mean, shape (outputs,)."""
        return np.asarray(np.minimum(self._chances, _UNSEEN_POINTS / size) @ self._layers)
