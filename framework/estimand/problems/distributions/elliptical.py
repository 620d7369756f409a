"""The multivariate normal and Student laws."""

import math
from typing import Any

import numpy as np
from attrs import frozen
from scipy import special

from estimand.core.noise import EDGE
from estimand.kernels.jit import Array
from estimand.models.covariance import principal_axes
from estimand.support.errors import InvalidInput

_LEAST_GAMMA = 1e-300  # With a tiny df it underflows, and the inputs would be infinite.


def is_elliptical(law: object) -> bool:
    """Whether this is a frozen ``multivariate_normal`` or ``multivariate_t``."""
    return hasattr(law, "cov_object") or hasattr(law, "shape_info")


@frozen(eq=False)
class Elliptical:
    """``centre + axes @ z / sqrt(w / df)``, for normal z and w chi-squared with `df` degrees.

    The noise is z and then, unless `df` is infinite, the normal score of w.
    """

    centre: Array
    axes: Array
    df: float

    @classmethod
    def of(cls, place: str, law: Any) -> "Elliptical":
        """Read a frozen law, or raise `InvalidInput`."""
        normal = hasattr(law, "cov_object")
        centre, shape, df = (
            (law.mean, law.cov, math.inf) if normal else (law.loc, law.shape, law.df)
        )
        if not (np.isfinite(centre).all() and np.isfinite(shape).all()):
            raise InvalidInput(f"{place} must have a finite mean and covariance.")
        return cls(np.asarray(centre, dtype=np.float64), principal_axes(shape), float(df))

    @property
    def dim(self) -> int:
        """The coordinates of the noise."""
        return int(self.axes.shape[1]) + math.isfinite(self.df)

    def from_noise(self, noise: Array) -> Array:
        """Map noise, shape (dim, n), to inputs, shape (size, n)."""
        deviations = self.axes @ noise[: self.axes.shape[1]]
        if math.isfinite(self.df):
            lower, tails = noise[-1] <= 0, special.ndtr(-np.abs(noise[-1]))
            gamma = np.empty(tails.size)
            gamma[lower] = special.gammaincinv(self.df / 2, tails[lower])
            gamma[~lower] = special.gammainccinv(self.df / 2, tails[~lower])
            deviations *= np.sqrt(self.df / 2 / np.maximum(gamma, _LEAST_GAMMA))
        return np.asarray(deviations + self.centre[:, np.newaxis])

    def to_noise(self, inputs: Array, within: Array) -> Array:
        """Noise that gives these inputs, shape (size, n).

        The inputs do not settle w. It is put at the probabilities `within`, shape (n,), of its law
        given them, so the noise is standard if they are uniform.
        """
        whitened = np.linalg.pinv(self.axes) @ (inputs - self.centre[:, np.newaxis])
        if math.isinf(self.df):
            return np.asarray(whitened)
        gamma = special.gammaincinv((self.df + len(whitened)) / 2, within.clip(EDGE, 1 - EDGE))
        gamma /= 1 + (whitened**2).sum(axis=0) / self.df
        below, above = special.gammainc(self.df / 2, gamma), special.gammaincc(self.df / 2, gamma)
        scores = np.sign(above - below) * special.ndtri(np.minimum(below, above))
        return np.vstack([whitened * np.sqrt(2 * gamma / self.df), scores])
