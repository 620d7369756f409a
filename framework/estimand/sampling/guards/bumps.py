"""A search for a narrow peak of which a sample has touched only the fringe.

On a floor that is not level, one point that is a little too high hardly shows in the variance. It
does stand out from a fit of the floor. A short climb from there measures what the sample lacks.
"""

from typing import NamedTuple

import numpy as np

from estimand.core.diagnostics import Diagnostic
from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.sampling.guards.floor import CloseFit
from estimand.sampling.guards.screen import AdditiveFit
from estimand.support.calls.counts import counting
from estimand.support.seeds import Seed

_MAX_DIM = 16  # In more, a round's points are too few to find the way up.
# The largest of a thousand smooth residuals is seldom three times the one that a twentieth exceed.
_USUAL_SHARE, _LONE = 0.05, 3.0
_LONE_IF_CLOSE = 8.0  # What a close fit leaves of a smooth function gathers in the corners.
_ROUNDING = 1e-10  # Of the values. A fit that should be exact leaves less.
# A polynomial fits badly so near the end of a uniform coordinate, and so far out in a normal one.
_EDGE, _FAR = 1 / 256, 2.3
_NEIGHBOURS = 4  # With the point itself. The nearest one or two may be on the fringe as well.
_POINTS, _MAX_ROUNDS = 64, 8  # A round gains about a width, and a fringe shows within seven.
_GAIN = 1.5  # A round that raises the residual by a smaller factor has stalled.
_MAX_STALLS = 2  # After one the box is halved, in case the peak is far narrower than it.

FRINGE_ONLY = Diagnostic.FEW_POINTS.warning(
    "The sample has touched only the fringe of a narrow peak, so the interval may be too narrow. "
    "Raise n, or use the method 'importance'."
)


class Bump(NamedTuple):
    """Boxes of random points about a peak.

    Attributes
    ----------
    values : ndarray, shape (boxes, points, outputs)
    volumes : ndarray, shape (boxes,)
        The boxes' probabilities.
    summit : ndarray, shape (dim,)
        The highest point, in the unit cube.
    """

    values: Array
    volumes: Array
    summit: Array

    def unseen_mass(self, extremes: Array) -> Array:
        """The mass far beyond a sample's sorted `extremes`; shape (outputs, kept) to (outputs,).

        Any function passes its sample's range a little, so only what lies a whole range further
        out counts.
        """
        low, high = extremes[:, 0], extremes[:, -1]
        beyond = np.maximum(self.values - high, low - self.values) - (high - low)
        masses = np.maximum(beyond, 0.0).mean(axis=1) * self.volumes[:, np.newaxis]
        return np.asarray(masses.max(axis=0))


def hidden_peak(problem: Problem, seed: Seed, noise: Array, values: Array) -> Array | None:
    """A point high on a narrow peak or dip, if a sample shows its fringe on a smooth floor.

    Parameters
    ----------
    problem : Problem
        One of more than 16 dimensions is not searched.
    seed : Seed
        For the climb, which takes at most 512 evaluations, and none if no point stands out.
    noise : ndarray, shape (n, dim)
        A thousand points or more.
    values : ndarray, shape (n, outputs)
        The problem's values there.

    Returns
    -------
    ndarray, shape (dim,), or None
        The point's noise; None if nothing was found far beyond the range of `values`.
    """
    if problem.noise.dim > _MAX_DIM:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        bump = find_bump(problem, seed, AdditiveFit(problem.noise.mask, noise, values.T))
        if bump is None or not bump.unseen_mass(np.sort(values.T)).any():
            return None
    return np.asarray(problem.noise.from_unit_cube(np.array([bump.summit]))[0])


def find_bump(problem: Problem, seed: Seed, rough: AdditiveFit) -> Bump | None:
    """Climb from a point that stands out from a fit. Without one, nothing is evaluated."""
    if problem.noise.dim > _MAX_DIM:
        return None
    if lone := _lone_point(problem, rough, _LONE):
        return _climb(problem, seed, rough, *lone)
    if np.all(np.abs(rough.residuals).max(axis=1) <= _ROUNDING * np.abs(rough.values).max(axis=1)):
        return None
    close = CloseFit(problem.noise.mask, rough)
    lone = _lone_point(problem, close, _LONE_IF_CLOSE)
    return lone and _climb(problem, seed, close, *lone)


def _climb(
    problem: Problem, seed: Seed, fit: AdditiveFit | CloseFit, output: int, start: int
) -> Bump | None:
    """Sample boxes that follow an output's residual upwards from the point `start`."""
    noise, size = problem.noise, len(fit.points)
    centre = noise.to_unit_cube(fit.points[[start]])[0]
    height, reach = abs(fit.residuals[output, start]), size ** (-1 / noise.dim) / 2
    generator, stalls = seed.child("bumps").generator(), 0
    boxes: list[Array] = []
    volumes = []
    while stalls < _MAX_STALLS and len(boxes) < _MAX_ROUNDS:
        low, high = np.maximum(centre - reach, 0.0), np.minimum(centre + reach, 1.0)
        cube = generator.uniform(low, high, (_POINTS, noise.dim))
        points = noise.from_unit_cube(cube.copy(order="F"))
        if not boxes:
            points[0] = fit.points[start]
        with counting(_POINTS):
            values = problem.evaluate(points).reshape(_POINTS, -1)
        if not boxes and not _same(values[0], fit.values[:, start]):
            return None  # The method averages something other than the function's own values.
        boxes.append(np.array(values))
        volumes.append(np.prod(high - low))
        heights = np.abs(values[:, output] - fit.at(points)[output])
        if heights.max() < _GAIN * height:
            stalls, reach = stalls + 1, reach / 2
        else:
            centre, height = cube[heights.argmax()], heights.max()
    return Bump(np.array(boxes), np.array(volumes), centre)


def _same(values: Array, leading: Array) -> bool:
    """Whether a point's outputs begin with the `leading` ones, to rounding."""
    own = values[: len(leading)]
    return len(own) == len(leading) and bool(np.all(abs(own - leading) <= _ROUNDING * abs(own)))


def _lone_point(
    problem: Problem, fit: AdditiveFit | CloseFit, factor: float
) -> tuple[int, int] | None:
    """The output and the point of a residual that is far above the rest, and not at an end."""
    sizes = np.abs(fit.residuals)
    rank = int((1 - _USUAL_SHARE) * sizes.shape[1])
    for output, row in enumerate(sizes):
        start = int(row.argmax())
        least = max(
            factor * np.partition(row, rank)[rank], _ROUNDING * np.abs(fit.values[output]).max()
        )
        if not row[start] > least:
            continue
        point = fit.points[start]
        at_end = np.where(problem.noise.mask, abs(point) > _FAR, abs(point - 0.5) > 0.5 - _EDGE)
        # A smooth residual, as in a corner, is large at the neighbours too.
        near = np.square(fit.points - point).sum(axis=1).argpartition(_NEIGHBOURS)[:_NEIGHBOURS]
        if not at_end.any() and np.ptp(fit.residuals[output, near]) > least:
            return output, start
    return None
