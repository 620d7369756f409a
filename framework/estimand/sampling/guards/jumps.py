"""A search for jumps that every replicate of a stratified sample can misplace alike.

Replicates of a net or a lattice share their strata. If a jump in one coordinate lies near the edge
of a stratum, they all put as many points on either side of it, and agree far better than they
agree with the truth. So the sample's own values are screened for a jump. If they hint at one, the
function is followed along a few lines, which measures it. The same screen shows the fringe of a
narrow peak, which `bumps` then climbs.
"""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from attrs import evolve

from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.core.sampler import Block, Span
from estimand.kernels.jit import Array, Indices
from estimand.sampling.guards.bumps import FRINGE_ONLY, Bump, find_bump
from estimand.sampling.guards.screen import AdditiveFit, has_lone_gap
from estimand.sampling.tails import UNSEEN_POINTS
from estimand.support.calls.counts import counting
from estimand.support.calls.supervisor import OutOfCalls
from estimand.support.errors import EvaluationError
from estimand.support.protocols import switched_by
from estimand.support.seeds import Seed

# The points that may lie on the wrong side of a jump at 95% make two standard errors of this many.
MISPLACED = UNSEEN_POINTS / 2

_ROUNDING = 1e-9  # Of the range. The screen's fit has no more digits than this.
# One point on a peak's fringe may be most of the error, which then allows for a jump of its size.
_FRINGE_MARGIN = 3.0
_SCREENED_REPLICATES = 16  # With the first 64 points of each, the screen takes 0.1 ms or so.
_MAX_WIDTH = 2**16  # The lines' points then hold 100 MB. A wider problem is not searched.
_LINES = 4  # Up to this dimension each coordinate has its own line. Beyond it they share.
_POINTS = 48  # On a line. A smooth function's third differences are then under 1e-3 of its size.
SUSPECTS = 3  # The cells that are cut up at each step: a jump's neighbours look like jumps too.
CUTS = np.arange(-1, 18) / 16  # A cell in 16 parts, with one more on each side.
_REACH = 4  # A line ends at the probability 1 / (4 n), a little past a sample of n points.


@switched_by("continuous")
class Continuous(Protocol):
    """A problem that may be known to have no jump, and then needs no search."""

    @property
    def continuous(self) -> bool:
        """Whether the function is known to have no jump."""


def third_differences(values: Array) -> Array:
    """The size of a jump in each inner cell of some lines; shape (m, n, ...) to (m, n - 3, ...)."""
    steps = np.diff(values, axis=1)
    return np.asarray(np.abs(steps[:, 1:-1] - (steps[:, :-2] + steps[:, 2:]) / 2))


class _Seen(NamedTuple):
    """What a tally has of its values: their sorted extremes, and each replicate's first few."""

    extremes: Array
    leading: dict[int, Array]


class JumpSearch:
    """Keeps a stratified sample's standard error above what one misplaced jump would cause."""

    def __init__(self, problem: Problem, seed: Seed) -> None:
        self._problem, self._seed = problem, seed
        self._count, self._seen = 0, list[_Seen]()
        self._bump: Bump | None = None  # Once found, it serves the later rounds too.

    def note_sample(self, count: int, extremes: Array, leading: dict[int, Array]) -> None:
        """Take a tally's size, its extremes (outputs, kept), and its first values (outputs, few).

        A method with a control variate has two tallies of the same points, and both are kept.
        """
        self._seen = [*(self._seen[-1:] if count == self._count else ()), _Seen(extremes, leading)]
        self._count = count

    def widened(self, estimate: Estimate, draw: Callable[[Span, int], Block]) -> Estimate:
        """The estimate, with a standard error that allows for any jump. `draw` is the sample's."""
        stderr = estimate.stderr
        if stderr is None or not self._seen or self._problem.width > _MAX_WIDTH:
            return estimate
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            # No jump within the sample is larger than its range, which mostly rules one out.
            ranges = np.max([each[:, -1] - each[:, 0] for each, _ in self._seen], axis=0)
            harmless = np.ravel(stderr) * (self._count / MISPLACED)
            if ranges.shape != harmless.shape:
                return estimate
            may_jump = bool(np.any(ranges > harmless))
            if not (self._bump or np.any(_FRINGE_MARGIN * ranges > harmless)):
                return estimate
            harmless = np.where(ranges > harmless, np.maximum(harmless, _ROUNDING * ranges), np.inf)
            fits = [fit for seen in self._seen if (fit := self._fit(seen, harmless, draw))]
            least, unseen = np.zeros_like(ranges), self._unseen_mass(fits)
            suspect = any(has_lone_gap(each, harmless) for each, _ in self._seen)
            if may_jump and (suspect or any(fit.has_spike() for fit in fits)):
                # The lines go where the sample need never go.
                with contextlib.suppress(EvaluationError):
                    try:
                        jumps = self._search(self._count, harmless)
                    except OutOfCalls:  # What cannot be ruled out then counts.
                        jumps = ranges
                    least = np.minimum(jumps, ranges) * (MISPLACED / self._count)
        if np.any(unseen > np.ravel(stderr)) and not estimate.warnings:
            estimate = evolve(estimate, warnings=(FRINGE_ONLY,))
        if not (least := np.fmax(least, unseen)).any():
            return estimate
        return evolve(estimate, stderr=np.maximum(stderr, least.reshape(np.shape(stderr))))

    def _unseen_mass(self, fits: list[AdditiveFit]) -> Array | float:
        """For each output, that of a peak whose fringe the fits show, and the sample lacks."""
        with contextlib.suppress(EvaluationError, OutOfCalls):
            for fit in fits:
                self._bump = self._bump or find_bump(self._problem, self._seed, fit)
        if self._bump is None or self._bump.values.shape[2] != len(self._seen[0].extremes):
            return 0.0
        return np.asarray(np.min([self._bump.unseen_mass(each) for each, _ in self._seen], axis=0))

    def _fit(
        self, seen: _Seen, harmless: Array, draw: Callable[[Span, int], Block]
    ) -> AdditiveFit | None:
        """That of the sample's first values, if it has kept them. Nothing is evaluated."""
        rows = [seen.leading[k] for k in range(_SCREENED_REPLICATES) if k in seen.leading]
        if not rows or len({each.shape for each in rows}) > 1:
            return None
        points, values = draw(Span(0, 0, rows[0].shape[1]), len(rows)).points, np.hstack(rows)
        # At a singular end the steps grow with the sample, like its root if the variance is finite.
        # The first step there is often a small part of the singularity, hence the quarter.
        units = harmless[: len(values), np.newaxis] * math.sqrt(len(points) / self._count) / 4
        return AdditiveFit(self._problem.noise.mask, points, values, units)

    def _search(self, count: int, harmless: Array) -> Array:
        """The largest jump in each output, shape (outputs,), as `count` points would see it.

        The search stops once none can be above `harmless`. A singular end counts as a jump, of as
        much as the function gains just past the sample's reach.
        """
        # A place on a line is the logit of a probability, so the tails get their share of points.
        dim, end = self._problem.noise.dim, math.log(_REACH * count)
        lines = np.arange(min(dim, _LINES))
        places = np.tile(np.linspace(-end, end, _POINTS), (lines.size, 1))
        values = self._along(lines, places)
        ends = np.zeros_like(harmless)
        if dim <= _LINES:  # A line in several coordinates ends in a corner that no sample reaches.
            back = max(round(math.log(_REACH) * (_POINTS - 1) / (2 * end)), 1)
            ends = np.abs(values[:, [0, -1]] - values[:, [back, -1 - back]]).max(axis=(0, 1))
        while True:
            jumps = third_differences(values)
            largest, width = jumps.max(axis=(0, 1)), places[0, 1] - places[0, 0]
            # The logistic function's slope is at most 1/4, and a stratum is 1 / count wide.
            if np.all(largest <= harmless) or width * count <= 4:
                return np.asarray(np.nan_to_num(np.maximum(largest, ends)))
            harm = np.fmax.reduce(jumps / harmless, axis=2)
            rows, cells = np.unravel_index(np.argsort(-harm, axis=None)[:SUSPECTS], harm.shape)
            lines, places = lines[rows], places[rows, cells + 1][:, np.newaxis] + width * CUTS
            values = self._along(lines, places)

    @cached_property
    def _geometry(self) -> tuple[Array, Array, Array]:
        """For each coordinate, its logit while others move, and its sense and lead as it moves.

        The leads keep coordinates that share a line from being equal, where f may be singular.
        """
        generator = self._seed.child("jumps").generator()
        base, turns = generator.logistic(size=(2, self._problem.noise.dim))
        return base, np.copysign(1.0, turns), np.abs(turns) / 16

    def _along(self, lines: Indices, places: Array) -> Array:
        """The values, shape (m, n, outputs), on lines, shape (m,), at places, shape (m, n)."""
        noise, (base, signs, leads) = self._problem.noise, self._geometry
        moving = np.arange(noise.dim) % _LINES == lines[:, np.newaxis, np.newaxis]
        logits = np.where(moving, places[..., np.newaxis] * signs + leads, base)
        points = noise.from_unit_cube(1 / (1 + np.exp(-logits.reshape(-1, noise.dim))))
        with counting(len(points)):
            return self._problem.evaluate(points).reshape(*places.shape, -1)
