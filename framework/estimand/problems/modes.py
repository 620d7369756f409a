"""The search for every mode of an event: the points of phi = 0 that are locally the most likely.

Reliability analysis calls them design points. A method that aims at one seldom sees another, so
the search looks everywhere: it starts from widened samples, which reach a far half-space in any
dimension, and descends from each point that the known modes do not explain.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from estimand.kernels.jit import Array
from estimand.support.errors import EvaluationError
from estimand.support.seeds import Seed

_FAR = 38.0  # In standard deviations. The normal density underflows just past it.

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

# An exhaustive search takes rounds of this many fresh rays. Each shows most of 100 equal modes.
_MORE_RAYS, _MAX_ROUNDS, _MAX_MODES = 1024, 6, 256
_MANY_MODES = 3  # With so many, the first rays may well have missed another.
_TOWARDS_MODE = np.array([0.5, 0.75, 0.9])  # Where the way from a point to a mode is tested.
_FINE_STEPS = np.linspace(0, 1, 129)  # They place a face to a tenth of a standard deviation.
_INSIDE = 0.1  # In standard deviations: that way ends this far past the mode, clear of its error.


class Mode(NamedTuple):
    """The half-space ``direction @ x > distance``, which touches an event at one of its modes.

    Attributes
    ----------
    direction : ndarray, shape (dim,)
        A unit vector.
    distance : float
        In standard deviations.
    slope : float
        The rate at which phi rises there.
    faces : tuple of Mode
        The tangent planes by which the mode was found. At a corner, some meet there.
    """

    direction: Array
    distance: float
    slope: float
    faces: tuple["Mode", ...] = ()

    def mass(self, *, digital: bool) -> float:
        """The mean of the payoff over the half-space, if phi were linear."""
        tail = float(special.ndtr(-self.distance))
        if digital:
            return tail
        density = math.exp(-self.distance * self.distance / 2) / math.sqrt(math.tau)
        return self.slope * max(density - self.distance * tail, 0.0)

    def offset_from(self, direction: Array) -> float:
        """How far the mode lies from the axis along a unit vector."""
        return self.distance * math.sqrt(max(1 - float(self.direction @ direction) ** 2, 0.0))


class Survey(NamedTuple):
    """What `survey` found.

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
    """Normal points, drawn in as far as a function needs, with its values; None if it fails.

    Parameters
    ----------
    function : callable
        It raises `EvaluationError` where it is not defined.
    points : ndarray, shape (n, dim)
        They may lie further out than any sample's.
    """
    for limit in _LIMITS:
        points = points.clip(-limit, limit)
        try:
            return points, function(points)
        except EvaluationError:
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
    phi: Callable[[Array], Array],
    normal: tuple[bool, ...],
    negligible: float,
    *,
    digital: bool,
    exhaustive: bool = False,
) -> Survey:
    """Find the modes of the event ``phi > 0``. The search is the same at every call.

    Parameters
    ----------
    phi : callable
        From standard normal points, shape (n, dim), to shape (n,).
    normal : tuple of bool
        Which coordinates phi may be differentiated in. The others may be discrete laws' scores.
    negligible : float
        The search ends early if it keeps finding modes whose masses together would be this small.
    digital : bool
        Whether the payoff is the event's indicator, and not the positive part of phi.
    exhaustive : bool, optional
        Whether to seek also the modes that lie within each other's half-spaces, as those of a
        k-out-of-n system do.

    References
    ----------
    Hasofer, A. M. and Lind, N. C. (1974). Exact and invariant second-moment code format. Journal of
    the Engineering Mechanics Division 100(1).

    Examples
    --------
    >>> from estimand.plugin import survey
    >>> found = survey(lambda x: abs(x[:, 0] - 1) - 4, (True, True), 0.0, digital=True)
    >>> [round(mode.distance, 3) for mode in found.modes]
    [3.0, 5.0]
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
    if exhaustive:
        descend = functools.partial(_descend_to_corner, descend, excess)
    values = sign * (values - level) / unit
    modes = _search(descend, points, values, starts, matters)
    if exhaustive and modes and not common:
        _search_between(descend, excess, points[values > 0], modes)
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
        except EvaluationError:
            planes, mode = [], None
        if mode is not None:
            modes.append(mode)
        for direction, distance, slope, _ in planes:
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


def _search_between(
    descend: Callable[..., tuple[list[Mode], Mode | None]],
    phi: Callable[[Array], Array],
    hits: Array,
    modes: list[Mode],
) -> None:
    """Add the modes of those `hits` from which the way to the nearest mode leaves the event."""
    with contextlib.suppress(EvaluationError):
        for attempt in range(_MAX_ROUNDS):
            before, fruitless = len(modes), 0
            hits = hits[np.argsort(np.square(hits).sum(axis=1))]
            hits = _cut_off(phi, hits, modes)
            while len(hits) and len(modes) < _MAX_MODES and fruitless <= len(modes) // 4:
                mode = descend(hits[0], inside=True, known=modes)[1]
                hits, fruitless = hits[1:], fruitless + 1
                if mode is not None:
                    modes.append(mode)
                    hits, fruitless = _cut_off(phi, hits, [mode]), 0
            if len(modes) == before and (attempt or before < _MANY_MODES):
                return
            generator = Seed(("modes", attempt)).generator()
            rays = _SCALES[-1] * generator.standard_normal((_MORE_RAYS, hits.shape[1]))
            hits = rays[phi(rays) > 0]


def _descend_to_corner(
    descend: Callable[..., tuple[list[Mode], Mode | None]],
    phi: Callable[[Array], Array],
    point: Array,
    *,
    inside: bool,
    known: list[Mode],
) -> tuple[list[Mode], Mode | None]:
    """As `descend`, with each face of a corner then drawn back to where the event really ends.

    A convex phi's tangent, taken far from its face, lies well within the event. It is not taken
    again while another face is the nearer, and so would hold the mode off the corner.
    """
    planes, mode = descend(point, inside=inside, known=known)
    if mode is None or len(mode.faces) < 2:
        return planes, mode
    start, faces = mode.direction * (mode.distance + _INSIDE), list(mode.faces)
    back = np.array([-face.direction * face.distance for face in faces])
    ways = start + np.multiply.outer(_FINE_STEPS, back)
    outside = phi(ways.reshape(-1, len(start))).reshape(len(_FINE_STEPS), -1) <= 0
    for k, share in enumerate(_FINE_STEPS[np.maximum(outside.argmax(axis=0) - 1, 0)]):
        if share * faces[k].distance > 2 * _INSIDE:
            distance = faces[k].direction @ (start + share * back[k])
            faces[k] = faces[k]._replace(distance=min(float(distance), faces[k].distance))
    corner = _nearest_point(faces)
    if corner is None or not 0 < (distance := float(np.linalg.norm(corner))) < mode.distance:
        return planes, mode
    if phi(corner[np.newaxis] * (1 + _SAME_MODE / distance))[0] <= 0:
        return planes, mode
    if any(np.linalg.norm(corner - m.distance * m.direction) < _SAME_MODE for m in known):
        return planes, None
    return planes, Mode(corner / distance, distance, mode.slope, tuple(faces))


def _cut_off(phi: Callable[[Array], Array], hits: Array, modes: list[Mode]) -> Array:
    """Those points of the event that no straight way within it joins to their nearest mode."""
    if not len(hits):
        return hits
    ends = np.array([mode.direction * (mode.distance + _INSIDE) for mode in modes])
    nearest = ends[(hits @ ends.T - np.square(ends).sum(axis=1) / 2).argmax(axis=1)]
    ways = hits + np.multiply.outer(_TOWARDS_MODE, nearest - hits)
    outside = phi(ways.reshape(-1, hits.shape[1])).reshape(-1, len(hits)) <= 0
    return np.asarray(hits[outside.any(axis=0)])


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
        mode = Mode(target / distance if distance else direction, distance, slope, tuple(planes))
        if move < _CONVERGED or (min(distance, float(np.linalg.norm(point))) > _FAR and depth < 0):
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
    feasible = 1 / (1 + 4 * _FAR * _FAR) < -residual[-1] < 1
    return residual[:-1] / -residual[-1] if feasible else None
