"""A search for thresholds far out in one coordinate, which a sample may pass seldom or never.

A turbine cuts out in a storm, a penalty starts past a limit, a layer of cover attaches. A method
that integrates the rest of the function well meets its tolerance before any point gets there. So
before such a run stops, the function is followed out along both tails of each coordinate.
"""

import math
from collections.abc import Callable

import numpy as np
from attrs import evolve, frozen
from scipy import special

from estimand.core.problem import Observation, Problem
from estimand.core.result import Estimate
from estimand.kernels.jit import Array, Indices
from estimand.sampling.guards.jumps import CUTS, MISPLACED, SUSPECTS, third_differences
from estimand.sampling.guards.remote import HITS
from estimand.sampling.tails import UNSEEN_POINTS
from estimand.support.calls.counts import counting, present_count
from estimand.support.calls.supervisor import OutOfCalls
from estimand.support.errors import EvaluationError
from estimand.support.seeds import Seed

# A place is the logit of a probability. These cells span the tails from 1/55 down to 1e-6.
_PLACES = np.arange(3.0, 16.0)
_MAX_DIM = 32  # One coordinate of more seldom has a threshold to itself.
_MAX_SHARE = 1 / 4  # Of the sample's size: what the lines may add to the cost of a run.
_REFINEMENTS = 3  # A smooth function's third differences are then under 1e-11 of its derivative.
_ROUNDING = 1e-9  # Of the values. Probabilities of 1 - 1e-6 have hardly more digits of their tail.
# A kink's largest third difference is between a quarter and a half of its change of slope times the
# width of a cell.
_KINK_FACTOR = 3.0
_USUAL_GROWTH = 2.0  # The steps of a tail with a finite variance grow by less from cell to cell.
# In finer cells, a jump and its neighbours keep at least half their third difference, and a kink at
# most an eighth.
_JUMP_SHARE = 1 / 4


@frozen(eq=False)
class EndSearch:
    """Keeps a standard error above what a jump or a kink in one coordinate's tail would cause.

    Past a threshold of probability p, a jump adds p times its size to the mean, and a kink p times
    its change of slope in the logit. A `control` is a fit that the estimate subtracts: whatever it
    follows does no harm.
    """

    problem: Problem
    seed: Seed
    control: Callable[[Observation], Array] | None = None

    def widened(self, estimate: Estimate, count: int) -> Estimate:
        """The estimate from `count` points, with a standard error that allows for any threshold."""
        dim = self.problem.noise.dim
        affordable = 0 < dim <= _MAX_DIM and 2 * dim * _PLACES.size <= _MAX_SHARE * count
        if estimate.stderr is None or not affordable or not _calls_allow(2 * dim * _PLACES.size):
            return estimate
        try:
            with np.errstate(all="ignore"):
                least = self._least_stderr(np.ravel(estimate.stderr), count)
        except (EvaluationError, OutOfCalls):  # The lines go where the sample need never go.
            return estimate
        if least is None:
            return estimate
        stderr = np.fmax(estimate.stderr, least.reshape(np.shape(estimate.stderr)))
        return evolve(estimate, stderr=stderr)

    def _least_stderr(self, stderr: Array, count: int) -> Array | None:
        """For each output, the error that its tails may cause; None if they cannot be read."""
        # While one coordinate moves, the others rest near their medians, but not on them or on each
        # other, where a function is often zero or singular.
        rest = self.seed.child("ends").generator().uniform(-1, 1, self.problem.noise.dim)
        lines = np.arange(2 * rest.size)
        places = np.tile(_PLACES, (lines.size, 1))
        values, rounding = self._values(rest, lines, places)
        if values.shape[2] != stderr.size:  # The method averages something else.
            return None
        differences = _third_differences(values, rounding)
        kinks = self._from_kinks(rest, differences, stderr, count)
        growth = _from_growth(values, rounding, count)
        return growth if kinks is None else np.maximum(kinks, growth)

    def _from_kinks(
        self, rest: Array, differences: Array, stderr: Array, count: int
    ) -> Array | None:
        """The error that a jump or a kink may cause, from the first lines' third differences."""
        lines = np.arange(2 * rest.size)
        places = np.tile(_PLACES, (lines.size, 1))
        steepest = np.full((lines.size, 1, stderr.size), np.inf)
        for level in range(_REFINEMENTS + 1):
            width, tails = places[0, 1] - places[0, 0], special.expit(-places[:, 1:-2, np.newaxis])
            exposure = np.minimum(tails, MISPLACED / count)
            slopes = np.minimum(differences * (_KINK_FACTOR / width), steepest)
            harm = np.fmax.reduce(slopes * exposure / stderr, axis=2)
            if not np.any(harm > 1):
                return None
            if level == _REFINEMENTS:
                break
            if not _calls_allow(SUSPECTS * CUTS.size):  # What cannot be ruled out then counts.
                return np.asarray(np.max(slopes * exposure, axis=(0, 1)))
            # A kink in the middle of a cell shows only in the two cells beside it.
            harm[:, 1:-1] = np.maximum(harm[:, 1:-1], np.minimum(harm[:, :-2], harm[:, 2:]))
            rows, cells = np.unravel_index(np.argsort(-harm, axis=None)[:SUSPECTS], harm.shape)
            lines, places = lines[rows], places[rows, cells + 1][:, np.newaxis] + width * CUTS
            # A kink's slope is known to a factor of 2 by now. A jump's would grow without end.
            steepest = np.minimum(steepest, 2 * slopes.max(axis=1, keepdims=True))[rows]
            coarser = differences[rows].max(axis=1, keepdims=True)
            differences = _third_differences(*self._values(rest, lines, places))
        # A sample that passes a kink often has its effect in its own variance.
        kinks = np.where(tails * count < HITS, slopes, 0.0)
        sizes = np.where(differences > _JUMP_SHARE * coarser, differences, kinks)
        return np.asarray(np.max(sizes * exposure, axis=(0, 1)))

    def _values(self, rest: Array, lines: Indices, places: Array) -> tuple[Array, Array]:
        """The values, shape (m, n, outputs), at places, shape (m, n); and each line's rounding.

        The lines 2 k and 2 k + 1 are the upper and the lower tail of coordinate k.
        """
        logits = np.tile(rest, (*places.shape, 1))
        logits[np.arange(lines.size), :, lines // 2] = places * (1 - 2 * (lines % 2))[:, np.newaxis]
        points = self.problem.noise.from_unit_cube(special.expit(logits.reshape(-1, rest.size)))
        with counting(len(points)):
            seen = self.problem.observe(points)
        values = seen.values.reshape(*places.shape, math.prod(seen.values.shape[1:]))
        rounding = _ROUNDING * np.abs(values).max(axis=1, keepdims=True)
        if self.control is not None:
            values = values - self.control(seen).reshape(*places.shape, -1)
        return values, rounding


def _calls_allow(points: int) -> bool:
    return points <= present_count().calls_left


def _third_differences(values: Array, rounding: Array) -> Array:
    return np.asarray(np.maximum(third_differences(values) - rounding, 0.0))


def _from_growth(values: Array, rounding: Array, count: int) -> Array:
    """The error from growth that sets in past the sample's reach, as where a range is overloaded.

    Growth at the pace seen within reach is in the sample's own error, so only the excess counts.
    """
    reach = max(int(_PLACES.searchsorted(math.log(count / UNSEEN_POINTS))), 2)
    steps = np.abs(np.diff(values, axis=1))
    usual = _USUAL_GROWTH * steps[:, : reach - 1].max(axis=1, keepdims=True) + rounding
    # A step in a cell raises the function on all the tail beyond that cell's middle.
    tails = special.expit(-(_PLACES[reach - 1 : -1, np.newaxis] + 0.5))
    unseen = (np.maximum(steps[:, reach - 1 :] - usual, 0.0) * tails).sum(axis=(0, 1))
    return np.asarray(unseen / 2)  # An interval is about two standard errors.
