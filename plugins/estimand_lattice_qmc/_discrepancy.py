"""How far a point set is from uniform."""

import functools
import math
from collections.abc import Iterable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

import estimand as es
from estimand.plugin import Array, Indices, checks

_SCIPY_NAMES: dict[str, Literal["CD", "WD", "MD", "L2-star"]] = {
    "l2-star": "L2-star",
    "centered": "CD",
    "wrap-around": "WD",
    "mixture": "MD",
}
_MAX_BOXES = 2**26  # Several arrays hold a number for each box: a few GB at this size.
_MAX_L2_WORK = 2**36  # The limit on n^2 dim, the terms in SciPy's sum, which cannot be interrupted.
_BOUNDS_TOLERANCE = 1e-14  # Bounds that meet may still differ by the rounding of a box's volume.


class Discrepancy(float):
    """A discrepancy, or an upper bound on it where it is too costly to find exactly.

    `discrepancy` returns it.

    Attributes
    ----------
    lower : float
        A lower bound on the true value.
    """

    lower: float

    def __new__(cls, upper: float, lower: float | None = None) -> "Discrepancy":
        self = super().__new__(cls, upper)
        self.lower = float(upper if lower is None else lower)
        return self

    @property
    def upper(self) -> float:
        """An upper bound on the true value. It is the float itself."""
        return float(self)

    @property
    def exact(self) -> bool:
        """Whether `lower` and `upper` coincide."""
        return self.lower == self.upper

    def __repr__(self) -> str:
        if self.exact:
            return repr(self.upper)
        return f"Discrepancy(upper={self.upper!r}, lower={self.lower!r})"


def discrepancy(points: ArrayLike, kind: str = "star", *, boxes: int = 2**22) -> Discrepancy:
    """Measure how far a set of points in the unit cube is from being uniformly spread.

    Parameters
    ----------
    points : array_like, shape (n, dim) or (n,)
        The point set, in the closed unit cube.
    kind : {"star", "extreme", "l2-star", "centered", "wrap-around", "mixture"}, default "star"
        The star discrepancy ranges over the boxes ``[0, b)``, and the extreme one over ``[a, b)``.
        The others are SciPy's root mean square discrepancies. They are returned as roots, and not
        as squares.
    boxes : int, default 2**22
        The largest number of boxes to examine, at most 2^26. The star discrepancy is exact if
        ``(n + 1)**dim <= boxes``, and the extreme one if ``((n + 1) * (n + 2) / 2)**dim <= boxes``,
        counting n as at least 3. Both are always exact in one dimension. Otherwise a coarser grid
        gives a lower and an upper bound.

    Returns
    -------
    Discrepancy
        A float, with the attributes ``lower``, ``upper`` and ``exact``.

    Notes
    -----
    For n points x_i, the discrepancy is ``sup_B |#{x_i in B} / n - volume(B)|`` over the boxes B.

    References
    ----------
    Niederreiter (1992), *Random number generation and quasi-Monte Carlo methods*, Theorems 2.6 and
    2.7, for one dimension.

    Thiémard (2001), for the bounds from a grid.

    Examples
    --------
    >>> from estimand_lattice_qmc import discrepancy
    >>> midpoints = [0.125, 0.375, 0.625, 0.875]
    >>> discrepancy(midpoints), discrepancy(midpoints, "extreme")
    (0.125, 0.25)
    """
    checks.one_of("kind", kind, ("star", "extreme", *_SCIPY_NAMES))
    boxes = checks.whole("boxes", boxes, minimum=1, maximum=_MAX_BOXES)
    sample = unit_points(points)
    if kind in _SCIPY_NAMES:
        return _l2(sample, kind)
    sample = np.minimum(sample, np.nextafter(1.0, 0.0))  # Half-open boxes could not hold a 1.
    dim = sample.shape[1]
    lower = _largest_marginal(sample, kind)  # A box may span all the other coordinates.
    if dim == 1:
        return Discrepancy(lower)
    per_axis = int(boxes ** (1 / dim) + 1e-9)  # So that an exact root is not rounded down.
    upper = 1.0
    if per_axis > 1:
        star_lower, upper = _star_bounds(sample, _cuts(sample, per_axis))
        lower = max(lower, star_lower)
    if kind == "extreme":
        # It is at most 2^dim times the star discrepancy. The cap on dim avoids an overflow.
        upper = min(upper * 2.0 ** min(dim, 64), 1.0)
        # An axis of k cells has k (k + 1) / 2 intervals, and 2 k + 1 places for a point.
        cells = (min(math.isqrt(8 * per_axis + 1), per_axis) - 1) // 2
        if cells > 1:
            bounds = _extreme_bounds(sample, _cuts(sample, cells))
            lower, upper = max(lower, bounds[0]), min(upper, bounds[1])
    return Discrepancy(upper, None if upper - lower < _BOUNDS_TOLERANCE else lower)


def unit_points(points: ArrayLike) -> Array:
    """Return points of the unit cube with shape (n, dim), or raise `InvalidInput`."""
    sample = checks.real_array("points", points, minimum=0)
    if sample.ndim not in (1, 2) or sample.size == 0:
        raise es.InvalidInput(f"points must have shape (n, dim) or (n,); got {sample.shape}.")
    if sample.max() > 1:
        raise es.InvalidInput(
            f"points must lie in the unit cube, but reach {sample.max()}. Rescale them."
        )
    return sample.reshape(len(sample), -1)


def _l2(sample: Array, kind: str) -> Discrepancy:
    from scipy.stats import qmc

    if len(sample) * sample.size > _MAX_L2_WORK:
        most = math.isqrt(_MAX_L2_WORK // sample.shape[1])
        raise es.InvalidInput(
            f"The {kind} discrepancy compares every pair of points, so it takes at most {most:,} "
            f"in this dimension; got {len(sample):,}."
        )
    value = qmc.discrepancy(np.ascontiguousarray(sample), method=_SCIPY_NAMES[kind])
    return Discrepancy(value if kind == "l2-star" else math.sqrt(max(value, 0.0)))


def _largest_marginal(sample: Array, kind: str) -> float:
    """The largest discrepancy of one coordinate: Niederreiter (1992), Theorems 2.6 and 2.7."""
    n = len(sample)
    gaps = (np.arange(n)[:, np.newaxis] + 0.5) / n - np.sort(sample, axis=0)
    if kind == "star":
        return float(0.5 / n + np.abs(gaps).max())
    return float(1 / n + np.ptp(gaps, axis=0).max())


def _cuts(sample: Array, cells: int) -> list[Array]:
    """Each axis's cuts from 0 to 1: at every point if the cells allow it, else evenly spaced."""
    at_points = (np.union1d(column, [0.0, 1.0]) for column in sample.T)
    return [cuts if cuts.size <= cells + 1 else np.linspace(0, 1, cells + 1) for cuts in at_points]


def _volumes(lengths: Iterable[Array]) -> Array:
    return functools.reduce(np.multiply.outer, lengths)


def _empirical_cdf(places: list[Indices], shape: list[int]) -> Array:
    """The empirical CDF on a grid: the fraction of points whose place is at most each index."""
    inside = np.all([place < size for place, size in zip(places, shape, strict=True)], axis=0)
    flat = np.ravel_multi_index([place[inside] for place in places], shape)
    counts = np.bincount(flat, minlength=math.prod(shape)).reshape(shape)
    for axis in range(len(shape)):
        np.cumsum(counts, axis=axis, out=counts)
    return np.asarray(counts / inside.size)


def _star_bounds(sample: Array, cuts: list[Array]) -> tuple[float, float]:
    """Lower and upper bounds on the star discrepancy.

    While the corner b of the box [0, b) stays in one cell of the grid, the box's fraction of the
    points and its volume each lie between their values at the cell's two extreme corners.
    """
    axes, shape = list(zip(cuts, sample.T, strict=True)), [each.size - 1 for each in cuts]
    fewest = _empirical_cdf([each.searchsorted(x) for each, x in axes], shape)
    most = _empirical_cdf([each.searchsorted(x, side="right") - 1 for each, x in axes], shape)
    inner, outer = _volumes(each[:-1] for each in cuts), _volumes(each[1:] for each in cuts)
    lower = max((fewest - inner).max(), (outer - most).max())
    return float(lower), float(max((most - inner).max(), (outer - fewest).max()))


def _extreme_bounds(sample: Array, cuts: list[Array]) -> tuple[float, float]:
    """Lower and upper bounds on the extreme discrepancy, with each corner of a box in a cell."""
    # A point's place is 2 i + 1 on cut i, and 2 i + 2 between it and the next.
    places = [
        each.searchsorted(x) + each.searchsorted(x, side="right")
        for each, x in zip(cuts, sample.T, strict=True)
    ]
    cdf = _empirical_cdf(places, [2 * each.size - 1 for each in cuts])
    pairs = [np.triu_indices(each.size - 1) for each in cuts]

    def fraction(after: int, through: int) -> Array:
        """The fraction in places 2 i + after + 1 to 2 j + through, for all cells i <= j."""
        table = cdf
        for axis, (i, j) in enumerate(pairs):
            start = 2 * i + after
            table = table.take(np.maximum(2 * j + through, start), axis) - table.take(start, axis)
        return table

    def volume(first: int, last: int) -> Array:
        """The volume from cut i + first to cut j + last."""
        edges = zip(cuts, pairs, strict=True)
        return _volumes(np.maximum(each[j + last] - each[i + first], 0) for each, (i, j) in edges)

    outer = volume(0, 1)
    lower = float(max((fraction(0, 1) - volume(0, 0)).max(), (outer - fraction(1, 2)).max()))
    if all(np.all(place % 2) for place in places):  # Every point is on a cut, so it is exact.
        return lower, lower
    return lower, float(max((fraction(0, 2) - volume(1, 0)).max(), (outer - fraction(2, 1)).max()))
