"""The standard noise that every problem is a function of."""

from functools import cached_property

import numpy as np
from attrs import frozen
from numpy.typing import NDArray
from scipy import special

from estimand.kernels.jit import Array, paths_last
from estimand.kernels.normal import normal_cdf
from estimand.kernels.variates import EDGE as EDGE
from estimand.kernels.variates import normal_quantile_in_place

MAX_DIM = 2**20  # One point then takes 8 MiB, and a block of them still fits in memory.


@frozen
class Noise:
    """Independent coordinates, each standard normal or uniform on (0, 1).

    Parameters
    ----------
    normal : tuple of bool
        For each coordinate, whether it is normal.

    Examples
    --------
    >>> import numpy as np
    >>> from estimand.plugin import Noise
    >>> Noise((True, False)).from_unit_cube(np.array([[0.975, 0.25]])).round(2)
    array([[1.96, 0.25]])
    """

    normal: tuple[bool, ...]

    @classmethod
    def normals(cls, dim: int) -> "Noise":
        """`dim` standard normal coordinates."""
        return cls((True,) * dim)

    @classmethod
    def uniforms(cls, dim: int) -> "Noise":
        """`dim` uniform coordinates."""
        return cls((False,) * dim)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return len(self.normal)

    @cached_property
    def all_normal(self) -> bool:
        """Whether every coordinate is normal."""
        return all(self.normal)

    @cached_property
    def mask(self) -> NDArray[np.bool_]:
        """`normal` as an array, shape (dim,)."""
        return np.array(self.normal, dtype=np.bool_)

    @property
    def centre(self) -> Array:
        """The median point, shape (dim,)."""
        return np.where(self.mask, 0.0, 0.5)

    def from_unit_cube(self, points: Array) -> Array:
        """Map points of the closed unit cube, shape (n, dim), to noise. May overwrite `points`."""
        rows = paths_last(points)
        if self.all_normal:
            normal_quantile_in_place(rows)
        else:
            rows.clip(EDGE, 1 - EDGE, out=rows)
            for coordinate in self.mask.nonzero()[0]:
                normal_quantile_in_place(rows[coordinate])
        return rows.T

    def to_unit_cube(self, noise: Array) -> Array:
        """Map noise, shape (n, dim), through its CDF."""
        points = noise.copy(order="F")
        points[:, self.mask] = special.ndtr(noise[:, self.mask])
        return points

    def from_scores(self, scores: Array) -> Array:
        """The noise whose coordinates have these normal scores, shape (n, dim)."""
        if self.all_normal:
            return scores
        rows = paths_last(scores)
        uniform = normal_cdf(rows).clip(EDGE, 1 - EDGE)
        uniform[self.mask] = rows[self.mask]
        return uniform.T

    def leading(self, noise: Array, wanted: "Noise") -> Array:
        """The first coordinates of noise, shape (n, dim), mapped to the laws that are `wanted`."""
        laws, first = self.normal[: wanted.dim], noise[:, : wanted.dim]
        if laws == wanted.normal:
            return first
        return wanted.from_unit_cube(Noise(laws).to_unit_cube(first))

    def mirror(self, noise: Array) -> Array:
        """The antithetic partner of each point, shape (n, dim)."""
        return 2 * self.centre - noise
