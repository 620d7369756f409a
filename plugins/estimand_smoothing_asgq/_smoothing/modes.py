"""The search for every mode of an event: the points of phi = 0 that are locally the most likely.

Reliability analysis calls them design points. Lines along one direction see a mode only if it lies
near their axis, so the search looks everywhere else: it starts from widened samples, which reach a
far half-space in any dimension, and descends from each point that the known modes do not explain.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

import estimand as es
from estimand.plugin import Array, Seed
from estimand_smoothing_asgq._smoothing.normal import FAR, ROOT_TWO_PI

# Each ray is sampled at these multiples of a normal point. At the last, one ray in fifteen reaches
# a half-space 6 standard deviations away, and one in forty reaches one at 8.
_RAYS, _SCALES = 192, np.array([1.0, 2.0, 4.0])
_AXIS_RADII = np.array([-8.0, -5.0, 5.0, 8.0])  # For modes that the other inputs would mask.
_RAY_STEPS = np.linspace(0, 1, 17)  # Where a ray is searched for its first crossing.
# A function may be undefined far out, as the root of a normal input is. The probes are then drawn
# in, until they are no further out than a large sample's.
_LIMITS = (math.inf, 7.0, 5.5, 4.0)
_COMMON_HITS = 6  # An event that so many of the plain points hit, and miss, is not rare.

_STEP = 1e-3  # Of the forward differences. It is short, so as not to straddle a kink.
_TIE_BREAK = 0.02  # A random move of this size leaves inputs many such steps apart.
_QUANTILE_STEP = 0.5  # For an input that is not normal: it may be discrete, and level nearby.
_CONVERGED = 0.02  # A direction this near the best one leaves a line's mean within a few percent.
_SAME_MODE = 0.5  # In standard deviations, as are the two above.
_MAX_MOVE = 8.0  # Where phi is nearly level, its tangent plane points far beyond the mode.
_MAX_ITERATIONS = 24  # A corner takes one for each face that meets there.
# Descents in all, for a rare event and for a common one; and those in a row that find nothing new.
_MAX_STARTS, _MAX_COMMON_STARTS, _MAX_FRUITLESS = 96, 4, 3
_MODEL_SLACK = 0.05  # Phi must exceed the known modes' planes by this share to be worth a descent.


class Mode(NamedTuple):
    """A half-space ``direction @ x > distance``, at whose edge phi rises at the rate `slope`."""

    direction: Array
    distance: float
    slope: float

    def mass(self, *, digital: bool) -> float:
        """The mean of the payoff over the half-space, if phi were linear."""
        tail = float(special.ndtr(-self.distance))
        if digital:
            return tail
        density = math.exp(-self.distance * self.distance / 2) / ROOT_TWO_PI
        return self.slope * max(density - self.distance * tail, 0.0)

    def offset_from(self, direction: Array) -> float:
        """How far the mode lies from the axis along a unit vector."""
        return self.distance * math.sqrt(max(1 - float(self.direction @ direction) ** 2, 0.0))


class Survey(NamedTuple):
    """What the search found.

    Attributes
    ----------
    modes : list of Mode
        The nearest first.
    complement : bool
        Whether the event holds at the centre, so that the modes are those of its complement.
    common : bool
        Whether a small plain sample sees the payoff vary.
    """

    modes: list[Mode]
    complement: bool
    common: bool


def within_domain(function: Callable[[Array], Array], points: Array) -> tuple[Array, Array] | None:
    """Normal points, drawn in as far as the function needs, with its values; None if it fails."""
    for limit in _LIMITS:
        points = points.clip(-limit, limit)
        try:
            return points, function(points)
        except es.EvaluationError:
            continue
    return None


@functools.lru_cache(maxsize=8)
def _probes(dim: int) -> Array:
    """The centre, the plain points, the widened ones, and those on the axes; shape (n, dim)."""
    half = Seed(("modes",)).generator().standard_normal((_RAYS // 2, dim))
    parts = np.multiply.outer(_SCALES, np.vstack([half, -half]))
    axes = np.multiply.outer(_AXIS_RADII, np.eye(dim))
    return np.vstack([np.zeros(dim), *parts, *axes])


def survey(
    phi: Callable[[Array], Array], normal: tuple[bool, ...], negligible: float, *, digital: bool
) -> Survey:
    """Find the modes of a function of standard normal points, from shape (n, dim) to (n,).

    `normal` says which coordinates are inputs' own, and not the normal scores of other laws.
    The search ends early if it keeps finding modes whose masses together would be `negligible`.
    """
    if (probed := within_domain(phi, _probes(len(normal)))) is None:
        return Survey([], complement=False, common=True)
    points, values = probed
    plain, positive = values[: _RAYS + 1], bool(values[0] > 0)
    hits = int(np.count_nonzero(plain > 0))
    common = _COMMON_HITS <= hits <= _RAYS - _COMMON_HITS
    if positive != (hits > _RAYS // 2) and not common:
        # In many dimensions the centre can be unlike every usual point. Modes then say nothing.
        return Survey([], complement=False, common=False)
    sign, level = -1.0 if positive and digital else 1.0, 0.0
    if positive and not digital:  # What is rare is then a payoff beyond any that is usual.
        common, level = True, float(plain.max())
    # Phi is taken in units of its own size, so that no square of a slope underflows.
    unit = float(np.abs(plain - level).max()) or float(np.abs(values - level).max()) or 1.0

    def excess(x: Array) -> Array:
        return sign * (phi(x) - level) / unit

    def matters(mode: Mode) -> bool:
        return mode.mass(digital=digital) * (1.0 if digital else unit) > negligible / _MAX_STARTS

    starts = _MAX_COMMON_STARTS if common else _MAX_STARTS
    descend = functools.partial(_descend, excess, np.where(normal, _STEP, _QUANTILE_STEP))
    modes = _search(descend, points, sign * (values - level) / unit, starts, matters)
    modes = [mode._replace(slope=mode.slope * unit) for mode in modes]
    return Survey(sorted(modes, key=lambda mode: mode.distance), sign < 0, common)


def _search(
    descend: Callable[..., tuple[list[Mode], Mode | None]],
    points: Array,
    values: Array,
    starts: int,
    matters: Callable[[Mode], bool],
) -> list[Mode]:
    """Descend from the centre, and then from each point that no plane so far explains."""
    modes: list[Mode] = []
    radii, explained = np.linalg.norm(points, axis=1), np.zeros(len(points), np.bool_)
    predicted, chosen, fruitless = np.full(len(points), -math.inf), 0, 0
    for _ in range(starts):
        explained[chosen] = True
        try:
            planes, mode = descend(points[chosen], inside=values[chosen] > 0, known=modes)
        except es.EvaluationError:
            planes, mode = [], None
        if mode is not None:
            modes.append(mode)
        for direction, distance, slope in planes:
            beyond = points @ direction - distance
            predicted = np.maximum(predicted, slope * beyond)
            explained |= beyond > -_CONVERGED
        fruitless = 0 if mode is not None and matters(mode) else fruitless + 1
        # Points inside the event come first. Outside it, a phi above every plane is another branch.
        hits = (values > 0) & ~explained
        if not hits.any():
            hits = (values - predicted > _MODEL_SLACK * np.abs(values)) & ~explained
            order, patience = -values, 1 if modes else _MAX_FRUITLESS
        else:
            order, patience = radii, _MAX_FRUITLESS
        if not hits.any() or fruitless >= patience:
            break
        chosen = int(np.where(hits, order, math.inf).argmin())
    return modes


def _descend(
    phi: Callable[[Array], Array], steps: Array, point: Array, *, inside: bool, known: list[Mode]
) -> tuple[list[Mode], Mode | None]:
    """The tangent planes that explain a starting point, and the mode that it leads to, if new."""
    if inside:
        point = _first_crossing(phi, point)
    planes, mode = _iterate(phi, steps, point, known, inside=inside)
    if inside and (mode is None or mode.distance > np.linalg.norm(point) + _CONVERGED):
        # Outside the event another branch of a maximum may take over, and lead away from this one.
        own = _iterate(phi, steps, point, known, inside=True, stay_near=True)[1]
        if own is not None:
            return [own], own
    return planes, mode


def _iterate(
    phi: Callable[[Array], Array],
    steps: Array,
    point: Array,
    known: list[Mode],
    *,
    inside: bool,
    stay_near: bool = False,
) -> tuple[list[Mode], Mode | None]:
    """One descent, as `_descend` reports it.

    Each step goes to the nearest point of the tangent plane, as in Hasofer and Lind's method.
    While the point stays outside the event the earlier planes are kept as constraints, so that it
    settles in a corner where the plain method would jump from face to face. With `stay_near`, a
    step ends as soon as it has left the event, as in an active-set method.
    """
    offsets = steps * np.eye(len(point) + 1, len(point), -1)
    planes: list[Mode] = []
    first: list[Mode] = []
    best: Mode | None = None  # The last estimate that was made in or near the event.
    for _ in range(_MAX_ITERATIONS):
        values = phi(point + offsets)
        if not np.any(values[1:] - values[0]):
            # A minimum of inputs that are tied rises with none of them alone, so the tie is broken.
            point = point + _TIE_BREAK * _probes(len(point))[1]
            values = phi(point + offsets)
        gradient = (values[1:] - values[0]) / steps
        if not 0 < (steepest := float(np.abs(gradient).max())) < math.inf:
            break  # Phi may be level outside the event, as a sum of positive parts is.
        slope = steepest * float(np.linalg.norm(gradient / steepest))
        direction, depth = gradient / slope, float(values[0]) / slope
        plane = Mode(direction, float(direction @ point) - depth, slope)
        first = first or ([plane] if inside else [])
        planes = [plane] if depth > _CONVERGED else [*planes, plane]
        if (corner := _nearest_point(planes)) is None:
            planes = [plane]
        target = direction * plane.distance if corner is None else corner
        move, distance = float(np.linalg.norm(target - point)), float(np.linalg.norm(target))
        if any(np.linalg.norm(target - m.distance * m.direction) < _SAME_MODE for m in known):
            return first, None
        mode = Mode(target / distance if distance else direction, distance, slope)
        if move < _CONVERGED or (min(distance, float(np.linalg.norm(point))) > FAR and depth < 0):
            return [*first, mode], mode
        best = mode if depth > -_SAME_MODE else best
        step = (target - point) * min(1.0, _MAX_MOVE / move)
        if stay_near:
            floor = min(float(values[0]), 0.0) - _CONVERGED * slope
            left = phi(point + np.outer(_RAY_STEPS, step)) < floor
            step *= _RAY_STEPS[left.argmax()] if left.any() else 1.0
        point = point + step
    return (first, None) if best is None or stay_near else ([*first, best], best)


def _first_crossing(phi: Callable[[Array], Array], point: Array) -> Array:
    """A point just inside the event, on the ray from the centre to `point`, which is inside."""
    return np.asarray(point * _RAY_STEPS[np.argmax(phi(np.outer(_RAY_STEPS, point)) > 0)])


def _nearest_point(planes: list[Mode]) -> Array | None:
    """The point nearest the centre that lies beyond every plane; None if there is none.

    It is Lawson and Hanson's least distance programming, by non-negative least squares.
    """
    if len(planes) == 1:
        return planes[0].direction * planes[0].distance
    from scipy.optimize import nnls

    matrix = np.array([np.append(plane.direction, plane.distance) for plane in planes]).T
    wanted = np.eye(1, len(matrix), len(matrix) - 1)[0]
    try:
        residual = matrix @ nnls(matrix, wanted)[0] - wanted
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        return None
    # The last entry is -1 / (1 + distance^2).
    feasible = 1 / (1 + 4 * FAR * FAR) < -residual[-1] < 1
    return residual[:-1] / -residual[-1] if feasible else None
