"""The search for every peak of a function times the density of its noise.

1. Probe the original law, and a widened one, until some points leave the function's baseline.
2. Climb from the highest by Newton's method, which also gives the peak's widths.
3. Move every probe a little towards its nearest peak. On that peak's slopes it rises, whatever
   their shape. One that falls, or rises less than the rest, may be on another's, and climbs too.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

import estimand as es
from estimand.plugin import Array, Indices, Noise, within_domain
from estimand_importance._mixture import Normal
from estimand_importance._target import Target, Weights

_FIRST_PROBES, _WIDE_PROBES = 2048, 256
_SPREADS = (2.0, 4.0, 8.0)  # As in the search for an event's modes, which the last reaches at 16.
_WIDENED_DIM = 8  # Half of the widened probes move only this many coordinates, to stay like paths.
# With so many probes on its peaks, a search misses one more of the same width once in 400 times.
_LEAST_HITS = 12
_DIAGONAL = np.linspace(-6, 6, 2048)  # Alike inputs often have their peaks in the same place.
_MAX_KEPT = 4096  # The probes that are tested again with each new peak.
_LEVEL = 1e-3  # A quarter of the values within this relative range make a baseline.
# On a floor, all but so many probes are within this factor of the median, even if it slopes through
# 0. Along a singular ridge they are not, and a few normal laws would only hide its heavy tail.
_OFF_FLOOR, _FLOOR_RANGE = 32, 5.0

_FIRST_SCALE = 2e-3  # Of the first differences, which must fit within an unknown peak's fringe.
_STENCIL = 0.5  # Later ones span this share of the peak's widths, and so see past small kinks.
_MAX_PAIRED = 24  # Mixed derivatives are taken among this many axes.
_LEAST_CURVATURE = 0.5  # The density alone gives 1. A level ridge is followed by further laws.
_MAX_CURVATURE = 1e26  # A narrower peak spans too few doubles to be sampled.
_POLE_WIDTH = 1e-9  # A climb to a pole ends below it, at the width of a few doubles.
_STEPS = np.array([0.0, *2.0 ** np.arange(-7, 0), 0.75, 1.0, 1.5, 2.0, 4.0])  # Of Newton's step.
_MAX_MOVE = 4.0  # In standard deviations of the noise.
_SETTLED = 0.2  # In the logarithm. A step that gains less began within about half a width.
_MAX_ITERATIONS = 40  # A curved ridge takes a few for each bend.

# The share of the way to its peak by which a probe is moved. A few probes go further too: they may
# lie on the level tops of an event's modes, and fall only where they leave one.
_WAYS, _FEW_PROBES = (0.01, 0.5, 0.75, 0.9), 512
_FALL = 1e-7  # In the logarithm, and far above rounding.
# A probe is shallow if it rises by under this share of the median. One that is less deep than the
# second number, in the logarithm, feels the error in its summit's place.
_SHALLOW, _LEAST_DEPTH = 0.8, 8.0
_STARTS = 4  # Climbed together: the highest of the probes that fell, and those that fell furthest.
_MAX_STARTS = 32  # Beyond it a round's own overhead is a small part of its cost.
_SAME_PEAK = 2.0  # In widths.
_MAX_FRUITLESS = 2  # Rounds of climbs that find nothing, or only ripples on a slope.
MAX_PEAKS = 64  # Every point then costs as many densities.


class Peak(NamedTuple):
    """A normal law with a peak's place and curvature, and the logarithm of the mass it implies."""

    normal: Normal
    log_mass: float


class Probes(NamedTuple):
    """Points off the baseline.

    Attributes
    ----------
    noise : ndarray, shape (n, dim)
    log_heights : ndarray, shape (n,)
        Of the function times the density of the noise.
    first : tuple of ndarray and Weights
        The first plain points in the unit cube, shape (n, dim), and what they showed.
    hidden : bool
        Whether those saw only the fringe of a peak on a floor. A further probe is then on it.
    """

    noise: Array
    log_heights: Array
    first: tuple[Array, Weights]
    hidden: bool


def scores_of(noise: Noise, points: Array) -> Array:
    """The normal scores of noise, shape (n, dim)."""
    return np.where(noise.mask, points, special.ndtri(np.where(noise.mask, 0.5, points)))


def _baseline(values: Array) -> Array:
    """The level of each output's plateau, or 0; from shape (n, outputs) to (outputs,)."""
    size = len(values)
    least, low, middle, high, most = np.sort(values, axis=0)[
        [0, size // 4, size // 2, -size // 4, -1]
    ]
    baseline = np.zeros(len(least))
    for level, one, other in ((most, high, most), (least, least, low), (middle, low, high)):
        baseline = np.where(other - one <= _LEVEL * np.abs(level), level, baseline)
    return baseline


def probe(target: Target, most: int) -> Probes:
    """Set the target's baseline, and seek points off it among up to about `most`."""
    noise, cube = target.noise, target.points(Noise.uniforms(target.noise.dim), _FIRST_PROBES)
    points = noise.from_unit_cube(cube.copy(order="F"))
    values = target.values(points)
    target.baseline = _baseline(values)
    first = target.weigh(values, np.ones(len(values)))
    found: list[tuple[Array, Array]] = []

    def keep(points: Array, values: Array) -> int:
        logs = target.log_heights(values, points[:, noise.mask])
        hits = np.flatnonzero(logs > -math.inf)
        found.append((points, logs) if len(hits) == len(logs) else (points[hits], logs[hits]))
        return len(hits)

    median, high = np.sort(first.weights)[[_FIRST_PROBES // 2, -_OFF_FLOOR]]
    summit = target.hidden_peak(points, values) if high < _FLOOR_RANGE * median else None
    hits = keep(points, values)
    if summit is not None:
        keep(summit[np.newaxis], target.values(summit[np.newaxis]))
    for spread in _SPREADS:
        if hits >= _LEAST_HITS and (spread > _SPREADS[0] or not noise.mask.any()):
            break
        scores = target.points(Noise.normals(noise.dim), _WIDE_PROBES)
        scores[:, :_WIDENED_DIM] *= spread
        scores[: _WIDE_PROBES // 2, _WIDENED_DIM:] *= spread
        if wide := within_domain(lambda x: target.values(noise.from_scores(x)), scores):
            hits += keep(noise.from_scores(wide[0]), wide[1])
    if not hits:  # Where a function underflows nearly everywhere, any guess is worth a try.
        scores = np.outer(_DIAGONAL, np.ones(noise.dim))
        if wide := within_domain(lambda x: target.values(noise.from_scores(x)), scores):
            hits += keep(noise.from_scores(wide[0]), wide[1])
    size = _FIRST_PROBES
    while hits < _LEAST_HITS and target.evaluations + size <= most:
        points = target.points(noise, size)
        hits, size = hits + keep(points, target.values(points)), min(2 * size, 2**15)
    points = np.concatenate([each.T for each, _ in found], axis=1).T[:_MAX_KEPT]
    logs = np.concatenate([logs for _, logs in found])[:_MAX_KEPT]
    return Probes(points, logs, (cube, first), summit is not None)


def fallen(target: Target, points: Array, logs: Array, anchors: Array) -> Array:
    """How far each of the probes, shape (n, dim), falls on a move towards its anchor."""
    shares = _WAYS if len(points) <= _FEW_PROBES else _WAYS[:1]
    moved = np.hstack([(points + share * (anchors - points)).T for share in shares]).T
    try:
        after = target.log_heights(target.values(moved), moved[:, target.noise.mask])
        return np.asarray(logs - after.reshape(len(shares), -1).min(axis=0))
    except es.EvaluationError:  # The function has a hole, which says nothing of peaks.
        return np.zeros(len(points))


def has_one_peak(target: Target, probes: Probes) -> bool:
    """Whether every probe rises towards the highest."""
    points, logs = probes.noise, probes.log_heights
    return not np.any(fallen(target, points, logs, points[logs.argmax()]) > _FALL)


def find_peaks(
    target: Target, probes: Probes, negligible: float, most: int = MAX_PEAKS
) -> list[Peak]:
    """Every peak on whose slopes some probe lies, but for any with a `negligible` share of mass.

    The search ends once it has `most`.
    """
    noise, points, logs = target.noise, probes.noise, probes.log_heights
    scores = scores_of(noise, points)
    peaks: list[Peak] = []
    fruitless, tops = 0, np.zeros(len(points))
    starts, falls = np.array([logs.argmax()]), np.zeros(len(points))
    anchors, distances = np.zeros(points.shape, order="F"), np.full(len(points), math.inf)
    while len(starts) and len(peaks) < most:
        new = new_peaks(target, scores[starts], [peak.normal for peak in peaks])
        peaks += new
        least = max((peak.log_mass for peak in peaks), default=0.0) + math.log(negligible)
        peaks = [peak for peak in peaks if peak.log_mass > least]
        fruitless += not any(peak.log_mass > least for peak in new)
        if fruitless == _MAX_FRUITLESS or (not new and len(peaks) < 2):
            break
        changed = np.zeros(len(points), np.bool_)
        for normal, log_mass in new:
            own = normal.distances(scores.T)
            nearer = own < distances
            anchors[nearer] = noise.from_scores(normal.centre[np.newaxis])
            summit = normal.centre[~noise.mask]  # Its height, on the density of the noise.
            tops[nearer] = log_mass - np.log(normal.scales).sum() + summit @ summit / 2
            distances, changed = np.minimum(own, distances), changed | nearer
        if changed.any():
            falls[changed] = fallen(target, points[changed], logs[changed], anchors[changed])
        distances[starts] = 0.0
        # Near a peak the density of the scores, on which the climb is made, moves the summit.
        suspects = np.flatnonzero((falls > _FALL) & (distances > _SAME_PEAK**2))
        # Where there are many peaks, more climbs at once save rounds.
        count = min(max(_STARTS, 2 * len(peaks)), _MAX_STARTS)
        orders = (np.argsort(-key[suspects])[: count // 2] for key in (logs, falls))
        shallow = _shallowest(falls, tops - logs, distances > _SAME_PEAK**2)
        starts = np.union1d(suspects[np.union1d(*orders)], shallow)
    return peaks


def _shallowest(falls: Array, depths: Array, eligible: NDArray[np.bool_]) -> Indices:
    """The probes that rise unusually little towards their peaks, for their depths below them.

    In many dimensions a probe rises towards any point near the centre, even on another peak's
    slope. But on one peak its first rise is much the same share of the whole for every probe.
    """
    deep = np.flatnonzero(eligible & (depths > _LEAST_DEPTH) & (falls <= _FALL))
    if not deep.size:
        return deep
    shares = -falls[deep] / depths[deep]
    order = np.argsort(shares)
    count = int(np.searchsorted(shares[order], _SHALLOW * shares[order[len(order) // 2]]))
    # The very shallowest lie on the divide between two peaks, and may climb either.
    return np.asarray(deep[order[:count][:: max(count // _STARTS, 1)]])


def new_peaks(target: Target, starts: Array, known: list[Normal]) -> list[Peak]:
    """Climb from normal scores, shape (m, dim), and keep the peaks that are not `known`."""
    found: list[Peak] = []
    for peak in sorted(_climb(target, starts), key=lambda peak: -peak.log_mass):
        target.singular |= bool(peak.normal.scales.min() < _POLE_WIDTH)
        if not any(_same(peak.normal, other) for other in (*known, *(n for n, _ in found))):
            found.append(peak)
    return found


def _same(one: Normal, other: Normal) -> bool:
    """Whether `one` lies within `other`, and is not a far narrower peak upon it."""
    near = other.distances(one.centre[:, np.newaxis])[0] < _SAME_PEAK**2
    return bool(near and np.log(one.scales / other.scales).mean() > -math.log(4))


@functools.lru_cache(maxsize=8)
def _stencil(dim: int) -> tuple[Array, Indices, Indices]:
    """The centre, a step either way along each axis and one along each pair; and those pairs."""
    unit, (first, second) = np.eye(dim), np.triu_indices(min(dim, _MAX_PAIRED), 1)
    return np.vstack([np.zeros(dim), unit, -unit, unit[first] + unit[second]]), first, second


def _log_heights(target: Target, scores: Array) -> Array:
    """On the normal scores, shape (m, k, dim); minus infinity if the function fails among them."""
    flat = scores.reshape(-1, scores.shape[2])
    try:
        values = target.values(target.noise.from_scores(flat))
    except es.EvaluationError:
        return np.full(scores.shape[:2], -math.inf)
    return target.log_heights(values, flat).reshape(scores.shape[:2])


def _climb(target: Target, starts: Array) -> list[Peak]:
    """Newton's method on the logarithm, from each of the starts at once."""
    count, dim = starts.shape
    stencil, first, second = _stencil(dim)
    points, heights, diagonal = starts.copy(), np.full(count, -math.inf), np.arange(dim)
    axes, scales = np.tile(np.eye(dim), (count, 1, 1)), np.ones((count, dim))
    spans, going = np.full((count, dim), _FIRST_SCALE), np.arange(count)
    edges = np.zeros(count, np.intp)
    for _ in range(_MAX_ITERATIONS):
        if not going.size:
            break
        frames = axes[going] * spans[going, np.newaxis]
        logs = _log_heights(target, points[going, np.newaxis] + stencil @ frames.mT)
        heights[going] = np.maximum(heights[going], logs[:, 0])
        # At an edge of the support the differences shrink. A third time, the climb ends there.
        whole = np.isfinite(logs).all(axis=1)
        cut, now, logs = going[~whole], going[whole], logs[whole] - logs[whole, :1]
        spans[cut], edges[cut] = spans[cut] / 16, edges[cut] + 1
        going = cut[edges[cut] < 3]
        if not now.size:
            continue
        ahead, behind = logs[:, 1 : dim + 1], logs[:, dim + 1 : 2 * dim + 1]
        hessian = np.zeros((len(now), dim, dim))
        mixed = logs[:, 2 * dim + 1 :] - ahead[:, first] - ahead[:, second]
        hessian[:, first, second] = hessian[:, second, first] = mixed
        hessian[:, diagonal, diagonal] = ahead + behind
        inverse = axes[now] / spans[now, np.newaxis]
        curvatures, turned = np.linalg.eigh(inverse @ hessian @ inverse.mT)
        # Where the logarithm is convex, as on a heavy tail, the step still goes uphill.
        curvatures = np.abs(curvatures).clip(_LEAST_CURVATURE, _MAX_CURVATURE)
        gradient = inverse @ (ahead - behind)[:, :, np.newaxis] / 2
        step = (turned @ (turned.mT @ gradient / curvatures[:, :, np.newaxis])).mT
        step /= np.maximum(np.abs(step).max(axis=2, keepdims=True) / _MAX_MOVE, 1.0)
        line = points[now, np.newaxis] + _STEPS[:, np.newaxis] * step
        along = _log_heights(target, line)
        # The first summit on the line, so as not to leap to another peak.
        rising = np.append(along[:, 1:] > along[:, :-1], np.zeros((len(now), 1), np.bool_), axis=1)
        best, rows = rising.argmin(axis=1), np.arange(len(now))
        gains = along[rows, best] - heights[now]
        points[now], heights[now] = line[rows, best], np.maximum(along[rows, best], heights[now])
        axes[now], scales[now] = turned, curvatures**-0.5
        # The widths are trusted once they were measured on about their own scale.
        change = np.abs(np.log(np.sort(_STENCIL * scales[now]) / np.sort(spans[now]))).max(axis=1)
        spans[now] = _STENCIL * scales[now]
        edges[now] += gains <= _SETTLED
        unsettled = (gains > _SETTLED) | ((change > 1) & (edges[now] < 3))
        going = np.append(going, now[unsettled])
    return [
        Peak(Normal(points[k], scales[k], axes[k]), heights[k] + np.log(scales[k]).sum())
        for k in np.flatnonzero(heights > -math.inf)
    ]
