"""A proposal with a density of any shape in each coordinate: the map of Lepage's (1978) VEGAS."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from estimand.plugin import Array, Indices, Noise, kernel, paths_last
from estimand_importance._mixture import DEFENSIVE_SHARE

_BINS = 1024  # Each is equally likely, and so narrow that its density is hardly a step.
_GROUPS = 128  # Bins are refitted in this many groups, so that each has several points.
# Groups are smoothed over this share of the range of arcsin(sqrt(probability)): less in the tails.
_BANDWIDTH = 1 / 36
_LEAST_FACTOR = 0.05  # One sample may take no more than this from a bin, lest it be lost for good.

# A profile starts at these probabilities, and then twice adds as many nodes where its mass lies.
_FIRST_NODES, _PASSES = (1 - np.cos(np.linspace(0, np.pi, 49))) / 2, 3
_LEAST_LOG = -60.0  # Below the top of a profile. What is lower has no mass, like a 0.
# This share of the bins follows a power of the profile, which is wider. Without it the outermost
# bins would span the whole tails, and their inner ends would have large weights.
_TAIL_SHARE, _TAIL_POWER = 0.02, 0.25
# A bin this many times wider than its neighbour is cut into bins that grow by the second ratio.
_ABRUPT, _GRADING = 8.0, 3.0
_EVEN = np.arange(_BINS + 1) / _BINS


@functools.cache
def _smoother() -> Array:
    """The weight of each group in each other's mean, shape (groups, groups)."""
    angles = np.arcsin(np.sqrt((np.arange(_GROUPS) + 0.5) / _GROUPS)) / (np.pi / 2)
    gaps = np.subtract.outer(angles, angles) / _BANDWIDTH
    return np.asarray(np.exp(-np.minimum(gaps**2 / 2, 100.0)))


def _levels(masses: Array) -> Array:
    """The CDFs, shape (dim, k + 1), of cells with these masses, shape (dim, k)."""
    levels = np.zeros((len(masses), masses.shape[1] + 1))
    np.cumsum(masses, axis=1, out=levels[:, 1:])
    return np.asarray(levels / levels[:, -1:])


def _quantiles(probabilities: Array, levels: Array, nodes: Array) -> Array:
    """Those of each row's CDF, which has these levels at these nodes."""
    return np.array([np.interp(probabilities, *each) for each in zip(levels, nodes, strict=True)])


def _graded(edges: Array) -> Array:
    """The edges, shape (dim, bins + 1), changed in place so that no width grows abruptly.

    Where the function falls to 0, one bin would span that whole stretch and a sliver of the mass.
    Few samples would hit the sliver, and the others would be low by up to a bin's share.
    """
    widths = np.maximum(np.diff(edges), np.finfo(float).eps)
    ratios = widths[:, 1:] / widths[:, :-1]
    abrupt = (ratios > _ABRUPT) | (ratios < 1 / _ABRUPT)
    for k in np.flatnonzero(abrupt.any(axis=1)).tolist():
        cuts = [edges[k]]
        for j in np.flatnonzero(abrupt[k]).tolist():
            narrow, wide = sorted(widths[k, j : j + 2].tolist())
            reach = narrow * _GRADING ** np.arange(1, math.log(wide / narrow / 2, _GRADING))
            cuts.append(edges[k, j + 1] + (reach if ratios[k, j] > 1 else -reach))
        finer = np.sort(np.concatenate(cuts))
        edges[k] = np.interp(_EVEN, np.linspace(0, 1, finer.size), finer)
    return edges


def _profile_levels(nodes: Array, logs: Array, power: float) -> Array:
    """The CDFs of a power of profiles with these logarithms at these nodes, shape (dim, k)."""
    heights = np.exp(power * np.maximum(logs - logs.max(axis=1, keepdims=True), _LEAST_LOG))
    return _levels((heights[:, 1:] + heights[:, :-1]) * np.diff(nodes))


@kernel
def _mapped(edges: Array, rows: Array, unmoved: Indices) -> tuple[Array, Array, Indices]:
    """The images of uniforms, shape (dim, n), the map's Jacobians there, and the uniforms' bins.

    The points at the positions `unmoved` are their own images.
    """
    places, bins = np.empty(rows.shape), np.empty(rows.shape, np.intp)
    jacobians, others = np.ones(rows.shape[1]), np.ones(len(unmoved))
    for k in range(len(rows)):
        own, row = edges[k], rows[k]
        for i in range(len(row)):
            j = min(int(row[i] * _BINS), _BINS - 1)
            width = _BINS * (own[j + 1] - own[j])
            places[k, i], bins[k, i] = own[j] + width * (row[i] - j / _BINS), j + k * _BINS
            jacobians[i] *= width
        for m in range(len(unmoved)):
            place, j, step = row[unmoved[m]], 0, _BINS // 2
            while step:  # Bisection without branches, which would be mispredicted.
                j, step = j + step * (own[j + step] < place), step // 2
            places[k, unmoved[m]] = place
            others[m] *= _BINS * (own[j + 1] - own[j])
    for m in range(len(unmoved)):
        jacobians[unmoved[m]] = others[m]
    return places, jacobians, bins


class Separable:
    """Independent coordinates with piecewise constant densities, beside the original law.

    Parameters
    ----------
    noise : Noise
        The original law.
    edges : ndarray, shape (dim, bins + 1), optional
        Those of equally likely bins, as probabilities under the original law. By default even.
    """

    name = "separable"
    shares = np.array([1 - DEFENSIVE_SHARE, DEFENSIVE_SHARE])

    def __init__(self, noise: Noise, edges: Array | None = None) -> None:
        if edges is None:
            edges = np.tile(_EVEN, (noise.dim, 1))
        self.noise, self.driving_noise, self._edges = noise, Noise.uniforms(noise.dim), edges
        self.width = 3 * noise.dim

    @classmethod
    def through(cls, noise: Noise, log_f: Callable[[Array], Array], point: Array) -> "Separable":
        """With the profiles of a function along the axes through a point, shape (dim,).

        If the function is a product of one factor for each coordinate, that is its own density.
        `log_f` takes points of the unit cube, shape (n, dim), and is finite at `point`.
        """
        dim, diagonal = noise.dim, np.arange(noise.dim)
        nodes, logs = np.zeros((2, dim, 0))
        new = np.column_stack([np.tile(_FIRST_NODES, (dim, 1)), point])
        for _ in range(_PASSES):
            lines = np.tile(point[:, np.newaxis, np.newaxis], (1, *new.shape))
            lines[diagonal, diagonal] = new.clip(_EVEN[1] ** 2, 1 - _EVEN[1] ** 2)
            logs = np.hstack([logs, log_f(lines.reshape(dim, -1).T).reshape(new.shape)])
            nodes = np.hstack([nodes, new])
            order = diagonal[:, np.newaxis], nodes.argsort(axis=1)
            nodes, logs = nodes[order], logs[order]
            wide = _profile_levels(nodes, logs, _TAIL_POWER)
            new = _quantiles((_FIRST_NODES[1:] + _FIRST_NODES[:-1]) / 2, wide, nodes)
        levels = (1 - _TAIL_SHARE) * _profile_levels(nodes, logs, 1.0) + _TAIL_SHARE * wide
        edges = _quantiles(_EVEN, levels, nodes)
        edges[:, 0], edges[:, -1] = 0.0, 1.0
        return cls(noise, _graded(edges))

    def mapped(self, uniforms: Array) -> tuple[Array, Array, Indices]:
        """Map uniforms, shape (n, dim), to points of the cube, (dim, n), Jacobians and bins."""
        return _mapped(self._edges, paths_last(uniforms), np.zeros(0, np.intp))

    def draw(self, parts: Indices, driving: Array) -> tuple[Array, Array]:
        """Noise, shape (n, dim), from these parts and `driving_noise`, with its weights."""
        places, jacobians, _ = _mapped(self._edges, paths_last(driving), np.flatnonzero(parts))
        ratios = jacobians / (self.shares[0] + self.shares[1] * jacobians)
        return self.noise.from_unit_cube(places.T), ratios

    def fitted(self, bins: Indices, weights: Array) -> "Separable":
        """Give each bin the mean weight of its points. `bins` is as `mapped` gives it."""
        dim, size = bins.shape
        weights = weights / weights.mean()
        groups = bins.ravel() // (_BINS // _GROUPS)
        sums = np.bincount(groups, np.tile(weights, dim), dim * _GROUPS).reshape(dim, _GROUPS)
        # A net puts as many points in each group. The noisier their weights, the less they count.
        counts, prior = _smoother().sum(axis=0) * size / _GROUPS, float(weights.var())
        factors = np.maximum((sums @ _smoother() + prior) / (counts + prior), _LEAST_FACTOR)
        levels = _levels(factors.repeat(_BINS // _GROUPS, axis=1))
        return Separable(self.noise, _graded(_quantiles(_EVEN, levels, self._edges)))

    @property
    def centre(self) -> Array:
        """The normal scores of the medians, shape (dim,)."""
        return np.asarray(special.ndtri(self._edges[:, _BINS // 2]))
