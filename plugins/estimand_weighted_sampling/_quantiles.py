"""Inverse CDFs of the squared factors of a basis, in one coordinate of the noise."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from estimand.plugin import Array, Indices, kernel

_CDF_TOLERANCE = 1e-9  # In each cell. A smaller one lowers the bias, and lengthens the tables.
_LAWS_AT_FULL_ACCURACY = 32  # With more, the tolerance is relaxed, to limit the table's size.
# A linear density in place of a parabola moves the CDF by at most sqrt(3) / 54 times the cell's
# width times the density's second difference.
_CDF_ERROR_FACTOR = 0.032
_MASS_TOLERANCE = 1e-6  # A total further from 1 lacks mass beyond the grid, and is not normalised.
_MIN_UNIFORM = 2.0**-53  # Uniform noise comes no nearer to 0 or 1.
_MAX_NORMAL = 37.0  # Beyond it the normal density underflows.
# The initial grid must sample every oscillation, or halving would never find it. Normal noise
# needs more edges, because the mass covers only a part of its range.
_BASE_EDGES, _EDGES_PER_DEGREE, _NORMAL_EDGE_FACTOR = 512, 8, 4
_TAIL_EDGES = 256  # Towards each end of (0, 1): about five for each halving of the distance.
_CHUNK_NUMBERS = 2**20  # Densities are evaluated in chunks, so that no temporary passes 8 MB.
_TINY = 1e-300  # Keeps a division defined in a cell that has no mass.


class Cells(NamedTuple):
    """Several laws on one grid, each with a density that is linear within a cell.

    Attributes
    ----------
    edges : ndarray, shape (cells + 1,)
    cdf : ndarray, shape (laws, cells + 1)
    slopes : ndarray, shape (laws, cells)
        The density runs from ``1 - slope`` to ``1 + slope`` times its mean in the cell.
    """

    edges: Array
    cdf: Array
    slopes: Array


def tabulate(ratios: Callable[[Array], Array], degree: int, normal: bool) -> Cells:
    """Integrate densities by Simpson's rule, halving cells until a linear density fits in each.

    Parameters
    ----------
    ratios : callable
        Maps noise, shape (n,), to each law's density over the noise's own, shape (laws, n). It may
        jump, as it does under a discrete law, or be unbounded at the ends.
    degree : int
        About how many times a density oscillates.
    normal : bool
        Whether the noise is normal or uniform.
    """

    def density(noise: Array) -> Array:
        chunks = np.array_split(noise, 1 + noise.size * degree // _CHUNK_NUMBERS)
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.hstack([ratios(chunk) for chunk in chunks])
            if normal:
                values *= np.exp(-(noise**2) / 2) / math.sqrt(2 * math.pi)
        return np.where(np.isfinite(values), values, 0.0)  # The caller checks the total mass.

    edges = _initial_edges(_BASE_EDGES + _EDGES_PER_DEGREE * degree, normal)
    at_edges = density(edges)
    low, high, at_low, at_high = edges[:-1], edges[1:], at_edges[:, :-1], at_edges[:, 1:]
    tolerance = _CDF_TOLERANCE * max(len(at_edges) / _LAWS_AT_FULL_ACCURACY, 1.0) ** 2
    accepted = []
    while low.size:
        middle, width = (low + high) / 2, high - low
        at_middle = density(middle)
        curvature = np.abs(at_low - 2 * at_middle + at_high).max(axis=0, initial=0)
        cdf_error = _CDF_ERROR_FACTOR * width * curvature
        halve = (cdf_error > tolerance) & (low < middle) & (middle < high)
        mean = (at_low + 4 * at_middle + at_high) / 6
        slope = np.divide(at_high - at_low, 2 * mean, out=np.zeros_like(mean), where=mean > 0)
        accepted.append((low[~halve], (mean * width)[:, ~halve], slope[:, ~halve]))
        low, high = np.r_[low[halve], middle[halve]], np.r_[middle[halve], high[halve]]
        at_low = np.hstack([at_low[:, halve], at_middle[:, halve]])
        at_high = np.hstack([at_middle[:, halve], at_high[:, halve]])

    lows, masses, slopes = (np.hstack(parts) for parts in zip(*accepted, strict=True))
    order = np.argsort(lows)
    cdf = np.cumsum(np.pad(masses[:, order], ((0, 0), (1, 0))), axis=1)
    complete = np.abs(cdf[:, -1] - 1) < _MASS_TOLERANCE
    cdf[complete] /= cdf[complete, -1:]
    return Cells(np.r_[lows[order], edges[-1]], cdf, np.clip(slopes[:, order], -1, 1))


def _initial_edges(count: int, normal: bool) -> Array:
    if normal:
        return np.linspace(-_MAX_NORMAL, _MAX_NORMAL, _NORMAL_EDGE_FACTOR * count)
    tail = np.geomspace(_MIN_UNIFORM, 0.5, _TAIL_EDGES)
    # Chebyshev points crowd towards the ends, as the zeros of orthogonal polynomials do.
    chebyshev = np.sin(np.linspace(0, np.pi / 2, count)[1:-1]) ** 2
    return np.unique(np.r_[tail, chebyshev, 1 - tail])


class Quantiles(NamedTuple):
    """The tables of many laws, concatenated in flat arrays for a kernel to read.

    Attributes
    ----------
    layout : ndarray, shape (laws, 3)
        Where a law starts in `cdf`, `slopes` and `guide`; where it starts in `edges`; its cells.
    guide : ndarray
        A guide table, which shortens the search for a cell to a few steps. Entry k of a law is the
        cell that holds the probability k / cells.
    """

    layout: Indices
    edges: Array
    cdf: Array
    slopes: Array
    guide: Indices

    @classmethod
    def of(cls, tables: Sequence[Cells]) -> "Quantiles":
        """Number the laws of all the tables in order."""
        layout, guides, start, first_edge = [], [np.empty(0, dtype=np.int64)], 0, 0
        for edges, cdfs, _ in tables:
            cells = edges.size - 1
            for cdf in cdfs:
                layout.append((start, first_edge, cells))
                guides.append(np.searchsorted(cdf[1:-1], np.arange(cells + 1) / cells))
                start += cells + 1
            first_edge += cells + 1
        return cls(
            np.array(layout, dtype=np.int64).reshape(-1, 3),
            np.concatenate([table.edges for table in tables]),
            np.concatenate([table.cdf.ravel() for table in tables]),
            np.concatenate([np.pad(table.slopes, ((0, 0), (0, 1))).ravel() for table in tables]),
            np.concatenate(guides),
        )


@kernel
def draw_factors(
    terms: Indices,
    parents: Indices,
    variables: Indices,
    laws: Indices,
    uniforms: Array,
    noise: Array,
    quantiles: Quantiles,
) -> None:
    """Redraw the coordinates in which each point's term has a factor, from that factor's law.

    Parameters
    ----------
    terms : ndarray, shape (n,)
        The basis function that each point has picked. Term 0 is the constant.
    parents, variables, laws : ndarray, shape (terms,)
        Term j is term ``parents[j]`` times a factor in ``variables[j]``, with law ``laws[j]``.
    uniforms, noise : ndarray, shape (dim, n)
        The second is changed in place. They may be the same array.
    quantiles : Quantiles
    """
    layout, edges, cdf, slopes, guide = quantiles
    for point in range(terms.size):
        term = terms[point]
        while term:
            law, u = laws[term], uniforms[variables[term], point]
            start, first_edge, cells = layout[law, 0], layout[law, 1], layout[law, 2]
            cell = guide[start + int(u * cells)]
            while cell < cells - 1 and cdf[start + cell + 1] < u:
                cell += 1
            below, slope = cdf[start + cell], slopes[start + cell]
            # Mass that lies beyond the last edge stays on it, so the rest keeps its exact law.
            fraction = min(max(u - below, 0.0) / max(cdf[start + cell + 1] - below, _TINY), 1.0)
            # Solve (1 - slope) x + slope x^2 = fraction, in the form that does not cancel.
            root = math.sqrt(max((1 - slope) ** 2 + 4 * slope * fraction, 0.0))
            within = 2 * fraction / max(1 - slope + root, _TINY)
            low, high = edges[first_edge + cell], edges[first_edge + cell + 1]
            noise[variables[term], point] = min(low + within * (high - low), high)
            term = parents[term]
