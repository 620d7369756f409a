"""A mixture of normal laws on the normal scores of the noise, and its fit to weighted points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimand.plugin import Array, Indices, Noise, paths_last

# The share of the original law, and that of its widened form. As powers of two they fill whole
# strata of a net, and so add no variance to it.
DEFENSIVE_SHARE = 1 / 16
# A law that is narrower than this has weights of infinite variance on a half-space. So it gives
# some of its share to a copy that is wider by the last factor, up to the original law's width.
_NARROW, _TAIL_SHARE, _TAIL_WIDENING = 0.75, 1 / 8, 2.5
_EVEN_SHARE = 0.1  # Spread evenly over the laws, so that no mode is lost to a noisy sample.
MAX_SHAPED_DIM = 128  # Beyond it a law is round: a covariance would cost more than it gains.
_LEAST_TO_MOVE, _LEAST_TO_SHAPE = 3.0, 12.0  # In effective points.
_MAX_CHANGE = 3.0  # The factor by which one sample may change a standard deviation.
_MAX_SCALE = 4.0  # Only a function that grows nearly as fast as the density falls could use more.
_NOISE_MARGIN = 1.25  # On the Marchenko-Pastur bounds, which unequal weights overstep.
_MAX_LOG_RATIO = 700.0  # The exponential overflows just past this.


class Normal(NamedTuple):
    """A normal law.

    Attributes
    ----------
    centre : ndarray, shape (dim,)
    scales : ndarray, shape (dim,)
        The standard deviations along the axes.
    axes : ndarray, shape (dim, dim), or None
        Orthonormal columns; None if all the scales are equal, and of the order of 1.
    """

    centre: Array
    scales: Array
    axes: Array | None = None

    @classmethod
    def round(cls, centre: Array, scale: float = 1.0) -> "Normal":
        """The law with one standard deviation in every direction."""
        return cls(centre, np.full(len(centre), scale))

    def whitened(self, rows: Array) -> Array:
        """Points, shape (dim, n), in the coordinates in which this law is standard."""
        offsets = rows - self.centre[:, np.newaxis]
        return np.asarray(
            offsets / self.scales[0] if self.axes is None else (self.axes / self.scales).T @ offsets
        )

    def distances(self, rows: Array) -> Array:
        """The squared Mahalanobis distances of points, shape (dim, n)."""
        white = self.whitened(rows)
        return np.asarray(np.einsum("ij,ij->j", white, white))

    @property
    def root(self) -> Array:
        """The matrix that undoes `whitened`, shape (dim, dim)."""
        return np.diag(self.scales) if self.axes is None else self.axes * self.scales

    def fitted(self, rows: Array, weights: Array) -> "Normal":
        """The law of weighted points, shape (dim, n), keeping only changes that are significant."""
        weights = weights / weights.sum()
        dim, size = len(self.centre), 1 / float(weights @ weights)
        if size < _LEAST_TO_MOVE:
            return self
        white = self.whitened(rows)
        mean = white @ weights
        white -= mean[:, np.newaxis]
        bulk = float(np.einsum("ij,ij->j", white, white) @ weights) / dim * size / (size - 1)
        # James and Stein's factor: each coordinate of the mean has the variance bulk / size.
        mean *= max(1 - max(dim - 2, 0) * bulk / size / max(float(mean @ mean), 1e-300), 0.0)
        centre = self.centre + (self.scales * mean if self.axes is None else self.root @ mean)
        if size < _LEAST_TO_SHAPE:
            return self._replace(centre=centre)
        if dim <= min(MAX_SHAPED_DIM, size / 2):
            variances, vectors = np.linalg.eigh((white * weights) @ white.T)
            # Noise alone spreads equal eigenvalues over (1 -+ sqrt(dim / size))^2.
            spread = _NOISE_MARGIN * math.sqrt((dim + 1) / size)
            middle = variances[dim // 2]
            usual = np.abs(np.sqrt(np.abs(variances)) - middle**0.5) <= spread * middle**0.5
            if not usual.all():
                variances[usual] = variances[usual].mean()
                root = self.root @ (vectors * _limited(variances))
                axes, scales, _ = np.linalg.svd(root)
                # The narrowest first: a net is most even in its leading coordinates.
                return Normal(centre, np.minimum(scales, _MAX_SCALE)[::-1], axes[:, ::-1])
        scales = np.minimum(self.scales * _limited(np.array(bulk)), _MAX_SCALE)
        rounded = self.axes is None and scales[0] < 1 / _MAX_SCALE
        return Normal(centre, scales, np.eye(dim) if rounded else self.axes)


def _limited(variances: Array) -> Array:
    return np.asarray(np.sqrt(np.clip(variances, _MAX_CHANGE**-2, _MAX_CHANGE**2)))


class Mixture:
    """Normal laws about the modes, beside the original law and a widened form of it.

    Parameters
    ----------
    noise : Noise
        The original law.
    normals : sequence of Normal
    masses : ndarray, shape (1 + len(normals),)
        In proportion to the mass that the original law is to serve, and then each of the `normals`.
    widened : bool
        Whether to keep a share for modes that are as far out as the known ones, but elsewhere.
    """

    name = "mixture"

    def __init__(
        self, noise: Noise, normals: Sequence[Normal], masses: Array, *, widened: bool
    ) -> None:
        self.noise, self.normals, self.widened = noise, list(normals), widened
        self.masses = masses = masses / masses.sum()
        self.driving_noise = Noise.normals(noise.dim)
        origin, count = np.zeros(noise.dim), len(self.normals)
        free = 1 - DEFENSIVE_SHARE * (1 + widened)
        shares = free * ((1 - _EVEN_SHARE) * masses + _EVEN_SHARE / count)
        # A part is a law, its share, and the position of the mass that it serves.
        parts = []
        for k, normal in enumerate(self.normals, 1):
            if normal.scales.min() >= _NARROW:
                parts.append((normal, shares[k], k))
                continue
            wider = np.maximum(normal.scales, np.minimum(_TAIL_WIDENING * normal.scales, 1.0))
            parts.append((normal, shares[k] * (1 - _TAIL_SHARE), k))
            parts.append((normal._replace(scales=wider), shares[k] * _TAIL_SHARE, k))
        parts.append(
            (Normal.round(origin), DEFENSIVE_SHARE + shares[0] - free * _EVEN_SHARE / count, 0)
        )
        if widened:
            # This variance makes a point at the heaviest mode's distance most likely.
            centre = self.normals[int(masses[1:].argmax())].centre
            scale = math.sqrt(1 + (1 + centre @ centre) / noise.dim)
            parts.append((Normal.round(origin, scale), DEFENSIVE_SHARE, 0))
        self._laws = [law for law, _, _ in parts]
        self.shares: Array = np.array([share for _, share, _ in parts])
        self._serves = np.array([k for _, _, k in parts])
        self._shaped = [k for k, law in enumerate(self._laws) if law.axes is not None]
        self._centres = np.array([law.centre for law in self._laws]).T
        scales = np.array([law.scales for law in self._laws])
        self._log_factors = np.log(self.shares) - np.log(scales).sum(axis=1)
        self._scales = scales[:, 0].copy()
        self._scales[self._shaped] = 1.0
        self._mirrors = _mirrors(self._centres)
        self.width = 2 * noise.dim + len(parts)

    def scores(self, parts: Indices, normals: Array) -> Array:
        """The points, shape (dim, n), that these parts make of standard normals, shape (n, dim)."""
        rows, mirrors = paths_last(normals), self._mirrors.take(parts, axis=1)
        mirrors *= np.einsum("ij,ij->j", mirrors, rows)
        scores = rows - mirrors
        scores *= self._scales.take(parts)
        for k in self._shaped:
            own = np.flatnonzero(parts == k)
            scores[:, own] = self._laws[k].root @ rows.take(own, axis=1)
        scores += self._centres.take(parts, axis=1)
        return np.asarray(scores)

    def _log_densities(self, scores: Array) -> Array:
        """Of each part with its share, over the original law's; shape (parts, n)."""
        squares, precisions = np.einsum("ij,ij->j", scores, scores), self._scales**-2
        logs = (self._centres * precisions).T @ scores
        logs += np.multiply.outer((1 - precisions) / 2, squares)
        logs -= (np.square(self._centres).sum(axis=0) * precisions / 2)[:, np.newaxis]
        for k in self._shaped:
            logs[k] = (squares - self._laws[k].distances(scores)) / 2
        logs += self._log_factors[:, np.newaxis]
        return np.asarray(logs)

    def ratios(self, scores: Array) -> Array:
        """The original density over this one, shape (n,), at points, shape (dim, n)."""
        # The original law's own term is constant, so the sum is never 0.
        logs = self._log_densities(scores).clip(-_MAX_LOG_RATIO, _MAX_LOG_RATIO)
        return np.asarray(1 / np.exp(logs, out=logs).sum(axis=0))

    def draw(self, parts: Indices, driving: Array) -> tuple[Array, Array]:
        """Noise, shape (n, dim), from these parts and `driving_noise`, with its weights."""
        scores = self.scores(parts, driving)
        return self.noise.from_scores(scores.T), self.ratios(scores)

    def fitted(self, scores: Array, weights: Array) -> "Mixture":
        """One step of expectation-maximisation on weighted points, shape (dim, n).

        It is the update of Cappé et al. (2008), in which every part shares every point.
        """
        hits = np.flatnonzero(weights)
        scores, logs = scores[:, hits], self._log_densities(scores[:, hits])
        chances = np.exp(np.maximum(logs - logs.max(axis=0), -_MAX_LOG_RATIO / 4))
        chances *= weights[hits] / chances.sum(axis=0)
        served = (self._serves == np.arange(len(self.masses))[:, np.newaxis]) @ chances
        masses = served.sum(axis=1)
        normals = [
            normal.fitted(scores, own) if mass > 0 else normal
            for normal, own, mass in zip(self.normals, served[1:], masses[1:], strict=True)
        ]
        return Mixture(self.noise, normals, masses, widened=self.widened)

    def nearest(self, scores: Array) -> Normal:
        """The one of the `normals` that best explains a point, shape (dim,)."""
        logs = np.where(self._serves > 0, self._log_densities(scores[:, np.newaxis])[:, 0], -np.inf)
        return self.normals[int(self._serves[logs.argmax()]) - 1]

    def joined(self, normals: Sequence[Normal], share: float) -> "Mixture":
        """The mixture with further laws, which together serve this share of the mass."""
        masses = np.append((1 - share) * self.masses, np.full(len(normals), share / len(normals)))
        return Mixture(self.noise, [*self.normals, *normals], masses, widened=self.widened)


def _mirrors(centres: Array) -> Array:
    """Householder vectors that take the first axis to ± each centre, both shape (dim, parts).

    About a mode an event is nearly a half-space, and so a function of that one coordinate.
    """
    lengths = np.sqrt(np.square(centres).sum(axis=0))
    vectors = centres / np.where(lengths > 0, lengths, 1.0) * np.where(centres[0] < 0, -1, 1)
    vectors[0] += 1
    return np.asarray(vectors * np.where(lengths > 0, vectors[0] ** -0.5, 0.0))


def parts_at(shares: Array, uniforms: Array) -> Indices:
    """The parts of a mixture that uniform numbers, shape (n,), select."""
    return np.searchsorted(np.cumsum(shares[:-1]), uniforms, side="right")
