"""Inverse CDFs of the squared factors of a basis, in one coordinate of the noise."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from estimand.plugin import Array, Indices, kernel

_ACCURACY = 1e-9  # Of the CDF. Past this many laws it is relaxed, to hold the table's size.
_FEW_LAWS = 32
_MISFIT = 0.032  # A linear density's worst error in the CDF, per width and second difference.
_MASS_ERROR = 1e-6  # A total further from 1 is mass out of reach, not an error of the rule.
_EDGE = 2.0**-53  # Uniform noise comes no nearer to 0 or 1.
_NORMAL_REACH = 37.0  # Beyond it the normal density underflows.
_CHUNK_NUMBERS = 2**20


class Cells(NamedTuple):
    """Several laws on one grid, each with a density that is linear within a cell.

    Attributes
    ----------
    edges : ndarray, shape (cells + 1,)
    cdf : ndarray, shape (laws, cells + 1)
    tilts : ndarray, shape (laws, cells)
        The density runs from ``1 - tilt`` to ``1 + tilt`` times its mean in the cell.
    """

    edges: Array
    cdf: Array
    tilts: Array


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

    edges = _first_edges(512 + 8 * degree, normal)
    at_edges = density(edges)
    low, high, at_low, at_high = edges[:-1], edges[1:], at_edges[:, :-1], at_edges[:, 1:]
    accuracy, settled = _ACCURACY * max(len(at_edges) / _FEW_LAWS, 1.0) ** 2, []
    while low.size:
        middle, width = (low + high) / 2, high - low
        at_middle = density(middle)
        misfit = _MISFIT * width * np.abs(at_low - 2 * at_middle + at_high).max(axis=0, initial=0)
        halve = (misfit > accuracy) & (low < middle) & (middle < high)
        mean = (at_low + 4 * at_middle + at_high) / 6
        tilt = np.divide(at_high - at_low, 2 * mean, out=np.zeros_like(mean), where=mean > 0)
        settled.append((low[~halve], (mean * width)[:, ~halve], tilt[:, ~halve]))
        low, high = np.r_[low[halve], middle[halve]], np.r_[middle[halve], high[halve]]
        at_low = np.hstack([at_low[:, halve], at_middle[:, halve]])
        at_high = np.hstack([at_middle[:, halve], at_high[:, halve]])

    lows, masses, tilts = (np.hstack(parts) for parts in zip(*settled, strict=True))
    order = np.argsort(lows)
    cdf = np.cumsum(np.pad(masses[:, order], ((0, 0), (1, 0))), axis=1)
    whole = np.abs(cdf[:, -1] - 1) < _MASS_ERROR
    cdf[whole] /= cdf[whole, -1:]
    return Cells(np.r_[lows[order], edges[-1]], cdf, np.clip(tilts[:, order], -1, 1))


def _first_edges(count: int, normal: bool) -> Array:
    if normal:
        return np.linspace(-_NORMAL_REACH, _NORMAL_REACH, 4 * count)
    tail = np.geomspace(_EDGE, 0.5, 256)
    crowded = np.sin(np.linspace(0, np.pi / 2, count)[1:-1]) ** 2  # As the zeros of polynomials.
    return np.unique(np.r_[tail, crowded, 1 - tail])


class Quantiles(NamedTuple):
    """Many laws, end to end in flat arrays.

    Attributes
    ----------
    places : ndarray, shape (laws, 3)
        Where a law starts in `cdf`, `tilts` and `guide`; where it starts in `edges`; its cells.
    guide : ndarray
        Entry k of a law is the cell that holds the probability k / cells.
    """

    places: Indices
    edges: Array
    cdf: Array
    tilts: Array
    guide: Indices

    @classmethod
    def of(cls, tables: Sequence[Cells]) -> "Quantiles":
        """Number the laws of all the tables in order."""
        places, guides, start, first_edge = [], [np.empty(0, dtype=np.int64)], 0, 0
        for edges, cdfs, _ in tables:
            cells = edges.size - 1
            for cdf in cdfs:
                places.append((start, first_edge, cells))
                guides.append(np.searchsorted(cdf[1:-1], np.arange(cells + 1) / cells))
                start += cells + 1
            first_edge += cells + 1
        return cls(
            np.array(places, dtype=np.int64).reshape(-1, 3),
            np.concatenate([table.edges for table in tables]),
            np.concatenate([table.cdf.ravel() for table in tables]),
            np.concatenate([np.pad(table.tilts, ((0, 0), (0, 1))).ravel() for table in tables]),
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
    parents, variables, laws : ndarray, shape (terms,)
        Term j is term ``parents[j]`` times a factor in ``variables[j]``, with law ``laws[j]``.
    uniforms, noise : ndarray, shape (dim, n)
        The second is changed in place. They may be the same array.
    quantiles : Quantiles
    """
    places, edges, cdf, tilts, guide = quantiles
    for point in range(terms.size):
        term = terms[point]
        while term:
            law, u = laws[term], uniforms[variables[term], point]
            start, first_edge, cells = places[law, 0], places[law, 1], places[law, 2]
            cell = guide[start + int(u * cells)]
            while cell < cells - 1 and cdf[start + cell + 1] < u:
                cell += 1
            below, tilt = cdf[start + cell], tilts[start + cell]
            # Mass that lies beyond the last edge stays on it, so the rest keeps its exact law.
            share = min(max(u - below, 0.0) / max(cdf[start + cell + 1] - below, 1e-300), 1.0)
            root = math.sqrt(max((1 - tilt) ** 2 + 4 * tilt * share, 0.0))
            within = 2 * share / max(1 - tilt + root, 1e-300)
            low, high = edges[first_edge + cell], edges[first_edge + cell + 1]
            noise[variables[term], point] = min(low + within * (high - low), high)
            term = parents[term]
