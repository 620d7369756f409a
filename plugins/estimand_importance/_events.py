"""The first proposal for a problem that declares its phi."""

import functools
import math

import numpy as np
from scipy import special

from estimand.plugin import Array, Kink, Mode, Noise, OnPaths, Survey, offers, survey
from estimand_importance._mixture import MAX_SHAPED_DIM, Mixture, Normal, parts_at
from estimand_importance._target import Target, tempered

_LEVEL_POINTS, _ELITE = 2048, 256  # The usual tenth or so of the cross-entropy method.
_MAX_LEVELS = 24  # Each gains a digit or more of probability.

_SHORT_STEP = 1e-6  # In the score. A discrete law has no jump within it, but by rare chance.
_MEETS = 0.1  # In standard deviations: a plane that passes this near a mode is one of its faces.
_SAME_FACE = 0.95  # Planes with a larger cosine are tangents of one curved face.
_LEAST_EIGENVALUE = 1e-3  # Of the faces' Gram matrix. Below it, some face is redundant.
_CORNER_WIDENING = 1.2  # The depths' tails are exponential, and so heavier than a normal law's.


def surveys_of(target: Target) -> list[Survey]:
    """The modes of each output's event."""
    normal = _continuous(target)
    return [
        survey(
            functools.partial(target.phi, kink), normal, 0.0, digital=kink.digital, exhaustive=True
        )
        for kink in target.kinks
    ]


def _continuous(target: Target) -> tuple[bool, ...]:
    """For each coordinate, whether a short step moves the inputs, as a discrete law's does not."""
    noise = target.problem.noise
    if target.noise.all_normal or offers(target.problem, OnPaths):
        return target.noise.normal
    dim = target.noise.dim
    steps = _SHORT_STEP * (1 + np.eye(dim + 1, noise.dim, -1))
    inputs = target.problem.inputs(noise.from_scores(steps)).reshape(dim + 1, -1)
    return tuple((inputs[1:] != inputs[0]).any(axis=1).tolist())


def about_modes(target: Target, surveys: list[Survey], negligible: float) -> Mixture | None:
    """A normal law about each mode; None if some rare event could not be reached.

    A mode gets none if its mass is under the `negligible` share of the heaviest's.
    """
    normals: list[Normal] = []
    masses = [0.0]
    for kink, found in zip(target.kinks, surveys, strict=True):
        own = np.array([mode.mass(digital=kink.digital) for mode in found.modes])
        if found.common:
            masses[0] += 1.0
        elif own.any():
            kept = np.flatnonzero(own > negligible * own.max())
            masses += (own[kept] / own.sum()).tolist()
            normals += [_about(found.modes[k], digital=kink.digital) for k in kept]
        elif (reached := _by_levels(target, kink)) is not None:
            masses.append(1.0)
            normals += reached.normals
        else:
            return None
    target.baseline = np.array([float(found.complement) for found in surveys])
    return Mixture(target.noise, normals, np.array(masses), widened=True) if normals else None


def _about(mode: Mode, *, digital: bool) -> Normal:
    """A first law for the part of an event that lies beyond a mode."""
    point, faces = mode.direction * mode.distance, np.zeros((0, len(mode.direction)))
    for face in reversed(mode.faces):
        meets = abs(face.direction @ point - face.distance) < _MEETS
        if meets and np.all(faces @ face.direction < _SAME_FACE):
            faces = np.vstack([faces, face.direction])
    if 1 < len(faces) <= len(point) <= MAX_SHAPED_DIM:
        gram = faces @ faces.T
        if np.linalg.eigvalsh(gram)[0] > _LEAST_EIGENVALUE:
            return _in_corner(point, faces, np.asarray(np.linalg.inv(gram), np.float64))
    # Past a plane lies an exponential tail, or for a positive part a gamma law.
    beyond = (0.5 if digital else 1.5) / max(mode.distance, 1.0)
    return Normal.round(point + beyond * mode.direction)


def _in_corner(point: Array, faces: Array, precision: Array) -> Normal:
    """A law that fits into the corner at `point`, where a round one would mostly miss the event.

    `faces`, shape (m, dim), holds the planes' unit normals, and `precision` is the inverse of their
    Gram matrix. Given the others, the depth beyond each plane is a truncated normal variable.
    """
    units = np.diag(precision) ** -0.5
    cuts = np.maximum(precision @ faces @ point, 0.0) * units
    hazards = np.sqrt(2 / np.pi) / special.erfcx(cuts / math.sqrt(2))
    depths = units * (hazards - cuts)
    spreads = _CORNER_WIDENING * units * np.sqrt(1 - hazards * (hazards - cuts))
    edges = faces.T @ precision
    covariance = np.eye(len(point)) - edges @ faces + (edges * spreads**2) @ edges.T
    variances, axes = np.linalg.eigh(covariance)
    return Normal(point + edges @ depths, np.sqrt(variances), axes)


def draw_scores(target: Target, mixture: Mixture, size: int) -> Array:
    """Fresh points of a mixture, shape (dim, size)."""
    points = target.points(Noise((False, *mixture.driving_noise.normal)), size)
    return mixture.scores(parts_at(mixture.shares, points[:, 0]), points[:, 1:])


def _by_levels(target: Target, kink: Kink) -> Mixture | None:
    """Fit a law to the points where phi is largest, again and again, until it reaches the event.

    This is Rubinstein's cross-entropy method. It serves an event that no mode describes, such as
    one that needs a hundred inputs to be small together.
    """
    start = [Normal.round(np.zeros(target.noise.dim))]
    mixture, reached = Mixture(target.noise, start, np.array([0.0, 1.0]), widened=False), -math.inf
    for _ in range(_MAX_LEVELS):
        scores = draw_scores(target, mixture, _LEVEL_POINTS)
        phi = target.phi(kink, scores.T, random=True)
        level = min(float(np.partition(phi, -_ELITE)[-_ELITE]), 0.0)
        weights = mixture.ratios(scores) * (phi > level)
        if level <= reached or not weights.any():
            return None
        mixture, reached = mixture.fitted(scores, tempered(weights, _ELITE / 2)), level
        if level == 0:
            return mixture
    return None
