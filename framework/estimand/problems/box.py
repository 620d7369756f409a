"""The map from the unit cube to an integral's bounds, and the search for where to centre it."""

import math
from collections.abc import Callable

import numpy as np

from estimand.core.noise import EDGE
from estimand.kernels.jit import Array, paths_last
from estimand.support.seeds import Seed

Bounds = tuple[tuple[float, float], ...]
Places = tuple[tuple[int, float, float], ...]
"""For some infinite ranges: the coordinate, the centre of the integrand's mass, and its width."""

_NEAR = 4  # In widths. Mass that is this near a half-line's limit, or 0, needs no shift.
_NEAR_UNIT = 8  # Nor does a width within this factor of 1 need scaling.

# The default map is kept if this many stratified points have this effective sample size.
_PROBE_POINTS, _LEAST_EFFECTIVE_POINTS = 64, 10
_MAX_SEARCHED = 20  # Infinite ranges. The search's cost grows with their number.
# The search's distances have logistic logarithms: half lie from 0.01 to 100, and 1% beyond 1e8.
_SEARCH_POINTS, _MAX_SEARCH_ROUNDS, _LOG_SPREAD = 2**12, 16, 4.0
_OFFSETS = np.r_[-(2.0 ** np.arange(60, -41, -1)), 0.0, 2.0 ** np.arange(-40, 61)]
_MAX_SWEEPS = 32  # Enough to follow a ridge with a correlation of 0.95.
_OTHER_STARTS = 4  # Both ends of two coordinates. Each costs as much as the first climb.
_SETTLED = 0.05  # In widths. A smaller move ends the sweeps.
# A map is refused if any point seen has this many times the largest value of the map's own probe.
_MAX_EXCESS = 30


def _stretch(u: Array) -> Array:
    return (u - 0.5) / (u * (1 - u))


def _unstretch(t: Array) -> Array:
    return np.asarray(0.5 + t / (2 + 2 * np.hypot(1, t)))


class Box:
    """The map ``x = shift + scale * stretch(u)``, where only infinite ranges stretch."""

    def __init__(self, bounds: Bounds, places: Places = ()) -> None:
        self.bounds, self.empty = bounds, any(a == b for a, b in bounds)
        self.unbounded: dict[int, bool] = {}  # For each such coordinate: is the stretch two-sided?
        self._starts: dict[int, float] = {}  # The u at which a half-line cuts a two-sided stretch.
        self._shift, self._scale = np.zeros((2, len(bounds), 1))
        self._volume = 1.0
        for k, (a, b) in enumerate(bounds):
            if a == b or math.isfinite(b - a):
                self._shift[k], self._scale[k] = (a, b - a) if math.isfinite(a) else (0, 0)
                self._volume *= float(self._scale[k, 0])
            else:
                self.unbounded[k] = math.isinf(a) and math.isinf(b)
                self._shift[k] = next((end for end in (a, b) if math.isfinite(end)), 0.0)
                self._scale[k] = math.copysign(1, b if math.isinf(b) else a)
                self._volume *= 1 if b > a else -1
        self.origin = self._shift[:, 0].copy()  # Each range's finite limit, or 0.
        for k, centre, width in places:
            self._centre(k, centre, width)

    def _centre(self, k: int, centre: float, width: float) -> None:
        distance = abs(centre - self.origin[k])
        if not self.unbounded[k] and distance <= _NEAR * width:
            width = max(width, distance)
        else:
            if not self.unbounded[k]:
                self._starts[k] = float(_unstretch(np.array(-distance / width)))
                self._volume *= 1 - self._starts[k]
            self.unbounded[k], self._shift[k] = True, centre
        self._scale[k] *= width
        self._volume *= width

    def _cut(self, k: int, u: Array) -> Array:
        if k not in self._starts:
            return u
        return np.minimum(self._starts[k] + (1 - self._starts[k]) * u, 1 - EDGE)

    def from_noise(self, noise: Array) -> Array:
        """Map uniform noise, shape (n, dim), to points."""
        rows = paths_last(noise)
        inputs = rows * self._scale
        for k, two_sided in self.unbounded.items():
            u = self._cut(k, rows[k])
            inputs[k] = self._scale[k] * (_stretch(u) if two_sided else u / (1 - u))
        inputs += self._shift
        for k in self._starts:  # Rounding must not carry a point past the limit.
            low, high = sorted(self.bounds[k])
            inputs[k] = inputs[k].clip(np.nextafter(low, high), np.nextafter(high, low))
        return inputs.T

    def to_noise(self, inputs: Array) -> Array:
        """Invert `from_noise`."""
        rows = (inputs.T - self._shift) / self._scale
        for k, two_sided in self.unbounded.items():
            t, start = rows[k], self._starts.get(k, 0.0)
            rows[k] = (_unstretch(t) - start) / (1 - start) if two_sided else t / (1 + t)
        return rows.T

    def jacobian(self, noise: Array) -> Array | float:
        """The signed Jacobian of `from_noise`: a number, or shape (n,)."""
        factor: Array | float = self._volume
        for k, two_sided in self.unbounded.items():
            u = self._cut(k, noise[:, k])
            factor = factor * ((u**-2 + (1 - u) ** -2) / 2 if two_sided else (1 - u) ** -2)
        return factor


def find_mass(size_at: Callable[[Array], Array], box: Box) -> Places:
    """Where to centre the infinite ranges; nothing if the default map serves, or no other does.

    The default map puts hardly a point on mass that is far away, very wide or very narrow, and a
    method may then take the integral for 0. The search is the same at every call.

    Parameters
    ----------
    size_at : callable
        The integrand's absolute value, from points, shape (n, dim), to finite values, shape (n,).
    box : Box
        With the default map.
    """
    if len(box.unbounded) > _MAX_SEARCHED:
        return ()
    generator, dim = Seed(("mass",)).generator(), len(box.bounds)
    strata = np.tile((np.arange(_PROBE_POINTS) + 0.5) / _PROBE_POINTS, (dim, 1))
    probe = generator.permuted(strata, axis=1).T
    points = box.from_noise(probe)
    sizes = size_at(points)
    values = sizes * np.abs(box.jacobian(probe))
    if sizes.any():
        shares = values / values.max()
        if shares.sum() ** 2 >= _LEAST_EFFECTIVE_POINTS * (shares @ shares):
            return ()
        if _suits_default(box, *_climb(size_at, box, points[values.argmax()])):
            return ()
    for _ in range(_MAX_SEARCH_ROUNDS):
        more = _at_all_scales(box, generator)
        points, sizes = np.vstack([points, more]), np.append(sizes, size_at(more))
        if sizes.any():
            return _checked_places(size_at, box, probe, points[sizes > 0], sizes[sizes > 0])
    return ()


def _checked_places(
    size_at: Callable[[Array], Array], box: Box, probe: Array, points: Array, sizes: Array
) -> Places:
    """The places of the highest peak, unless they would hide mass that has been seen elsewhere."""
    ranges = list(box.unbounded)
    peak, widths = _climb(size_at, box, points[sizes.argmax()])
    places = tuple((k, float(peak[k]), float(widths[k])) for k in ranges)
    # A second peak may have been seen only by its fringe, so the outermost points climb too.
    outermost = {*points[:, ranges].argmin(axis=0), *points[:, ranges].argmax(axis=0)}
    farthest = sorted(outermost, key=lambda i: -np.abs((points[i] - peak) / widths)[ranges].max())
    peaks = np.array([_climb(size_at, box, points[i])[0] for i in farthest[:_OTHER_STARTS]])
    points, sizes = np.vstack([points, peaks]), np.append(sizes, size_at(peaks))

    centred = Box(box.bounds, places)
    seen = sizes * np.abs(centred.jacobian(centred.to_noise(points).clip(EDGE, 1 - EDGE)))
    own = np.vstack([probe, centred.to_noise(peak[np.newaxis])])
    largest = np.max(size_at(centred.from_noise(own)) * np.abs(centred.jacobian(own)))
    return places if seen.max() <= _MAX_EXCESS * largest < math.inf else ()


def _suits_default(box: Box, peak: Array, widths: Array) -> bool:
    return all(
        abs(peak[k] - box.origin[k]) <= _NEAR and 1 / _NEAR_UNIT <= widths[k] <= _NEAR_UNIT
        for k in box.unbounded
    )


def _at_all_scales(box: Box, generator: np.random.Generator) -> Array:
    """Points, shape (n, dim), at every distance from the finite limits and from 0."""
    noise = generator.random((_SEARCH_POINTS, len(box.bounds))).clip(EDGE, 1 - EDGE)
    points = box.from_noise(noise)
    logarithms = generator.logistic(0, _LOG_SPREAD, points.shape)
    logarithms[::2] = logarithms[::2, :1]  # Half have one scale for all their coordinates.
    for k in box.unbounded:
        low, high = sorted(box.bounds[k])
        offsets = (points[:, k] - box.origin[k]) * np.exp(logarithms[:, k])
        near_zero = offsets * generator.choice([-1, 1], _SEARCH_POINTS)
        use_zero = (low < near_zero) & (near_zero < high) & (generator.random(_SEARCH_POINTS) < 0.5)
        points[:, k] = np.where(use_zero, near_zero, box.origin[k] + offsets)
    return points


def _climb(size_at: Callable[[Array], Array], box: Box, start: Array) -> tuple[Array, Array]:
    """Move to the median of the mass along each infinite range in turn, until that settles.

    Gives the point, and the interquartile range along each line through it, both shape (dim,).
    """
    point, widths = start.copy(), np.ones(start.size)
    for _ in range(_MAX_SWEEPS):
        before = point.copy()
        for k in box.unbounded:
            (low, high), nodes = sorted(box.bounds[k]), np.unique(point[k] + _OFFSETS)
            nodes = nodes[(low < nodes) & (nodes < high)]
            line = np.tile(point, (nodes.size, 1))
            line[:, k] = nodes
            sizes = size_at(line)
            if nodes.size < 2 or not sizes.any():
                continue
            masses = sizes / sizes.max() * np.gradient(nodes)
            levels = np.cumsum(masses) / masses.sum()
            first, median, third = np.searchsorted(levels, [0.25, 0.5, 0.75])
            point[k] = nodes[median]
            widths[k] = nodes[third] - nodes[first] or np.gradient(nodes)[median]
        if np.all(np.abs(point - before) <= _SETTLED * widths):
            break
    return point, widths
