"""Lay an index set out as dense matrices, by cutting its variables in halves.

A cut divides the variables into those below and those above it. A term with factors on both sides
is the product of a *head* and a *tail*, so a sum over such terms is the bilinear form

    sum_j c_j phi_j(x) = heads(x) . C tails(x),

where C holds each coefficient at the row of its head and the column of its tail. Terms that lie
within one half are handled by the cuts of that half, and so on. With the heads and tails sorted by
how many terms use them, the entries of C form a staircase, which is covered by a few dense
rectangles, the *patches*. `estimand.kernels.split` multiplies by them.
"""

import functools
import itertools
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator

import numpy as np

from estimand.kernels.jit import Array, Indices, paths_last
from estimand.kernels.split import LONG_STEP, SHORT_STEP, STRIP, split_product
from estimand.methods.bases.index_sets import IndexSet

Term = tuple[tuple[int, int], ...]
"""The variable and the degree of each factor, by rising variable."""

Crossing = list[tuple[int, Term, Term]]
"""The position, head and tail of each term that a cut divides."""

# Points are taken a tile at a time, so that the tile's heads and tails stay near the second-level
# cache. Short tiles spend their time starting loops, and long ones leave the first-level cache.
_TILE_NUMBERS = 2**18
_MIN_TILE, _MAX_TILE = 64, 256
# Heads share a patch while their numbers of tails are within this ratio. More would multiply more
# zeros, and less would make the patches too thin to fill the registers.
_MAX_PADDING = 1.25


class SplitProducts:
    """The two products with a design matrix, at about two operations for each of its entries.

    Parameters
    ----------
    parents, variables, degrees : ndarray, shape (terms,)
        Term j is term ``parents[j]`` times one factor in a later variable; term 0 is 1.
    """

    def __init__(self, parents: Indices, variables: Indices, degrees: Indices) -> None:
        terms: list[Term] = [()]
        links = zip(parents.tolist(), variables.tolist(), degrees.tolist(), strict=True)
        for parent, variable, degree in itertools.islice(links, 1, None):
            terms.append((*terms[parent], (variable, degree)))
        numbered = list(enumerate(terms))
        # The constant and the terms of one variable cross no cut. They are tails of an empty head.
        single: Crossing = [(j, (), term) for j, term in numbered if len(term) < 2]
        mixed = [(j, term) for j, term in numbered if len(term) > 1]

        part_tree: list[tuple[int, int, int]] = []
        patches: list[tuple[int, int, int, int, int]] = []
        cuts, self._entries = [(0, 0)], 0
        self._places = np.empty(len(terms), dtype=np.int64)
        for crossing in (single, *_crossings(mixed, 0, int(variables.max()) + 1)):
            positions, heads, tails = zip(*crossing, strict=True)
            new, (rows, columns) = _number_parts(heads, tails)
            part_tree += new
            patches += self._cover(np.array(positions), rows, columns)
            cuts.append((len(part_tree), len(patches)))
        self._layout = np.array(part_tree), np.array(patches), np.array(cuts)
        self._max_parts = int(np.diff(self._layout[2][:, 0]).max()) + SHORT_STEP
        strips = _TILE_NUMBERS // self._max_parts // STRIP
        self._tile = min(max(strips * STRIP, _MIN_TILE), _MAX_TILE)

    @staticmethod
    def of(terms: IndexSet) -> "SplitProducts":
        """The layout of a set, cached by its contents: workers get a new copy with each job."""
        return _cached_layout(np.array([terms.parents, terms.variables, terms.degrees]).tobytes())

    def _cover(
        self, positions: Indices, rows: Indices, columns: Indices
    ) -> Iterator[tuple[int, int, int, int, int]]:
        """Cover a staircase of entries with patches, and give each entry its place among them.

        Term ``positions[i]`` is at ``(rows[i], columns[i])``. A patch is stored in bands of
        `SHORT_STEP` along its short side, which is the order in which the kernel reads it.
        """
        left, top = int(columns.min()), int(rows.min())
        widths = np.zeros(rows.max() + 1, dtype=np.int64)
        np.maximum.at(widths, rows, columns - left + 1)
        widths = np.maximum.accumulate(widths[::-1])[::-1]
        while top < len(widths):
            width = int(widths[top])
            height = int(np.count_nonzero(widths[top:] * _MAX_PADDING >= width))
            inside = (top <= rows) & (rows < top + height)
            down, across = rows[inside] - top, columns[inside] - left
            sides = [(height, top, down), (width, left, across)]
            (short, short_start, row), (long, long_start, column) = sorted(
                sides, key=lambda side: side[0]
            )
            short, long = short + -short % SHORT_STEP, long + -long % LONG_STEP  # Rounded up.
            band, within = np.divmod(row, SHORT_STEP)
            places = (band * long + column) * SHORT_STEP + within
            self._places[positions[inside]] = self._entries + places
            yield short_start, short, long_start, long, self._entries
            self._entries += short * long
            top += height

    def combine(self, table: Array, coefficients: Array) -> Array:
        """Map factors, (variables, degree + 1, n), and (terms, outputs) to (n, outputs)."""
        packed = np.zeros((coefficients.shape[1], self._entries))
        packed[:, self._places] = coefficients.T
        values = np.zeros((len(packed), table.shape[2]))
        split_product(table, *self._layout, self._tile, self._max_parts, packed, values, False)
        return values.T

    def correlate(self, table: Array, values: Array) -> Array:
        """Map factors, (variables, degree + 1, n), and (n, outputs) to (terms, outputs)."""
        packed = np.zeros((values.shape[1], self._entries))
        lines = np.require(paths_last(values), requirements="W")
        split_product(table, *self._layout, self._tile, self._max_parts, packed, lines, True)
        return packed.take(self._places, axis=1).T


@functools.lru_cache(maxsize=4)
def _cached_layout(tree: bytes) -> SplitProducts:
    return SplitProducts(*np.frombuffer(tree, dtype=np.int64).reshape(3, -1))


def _crossings(terms: list[tuple[int, Term]], low: int, high: int) -> Iterator[Crossing]:
    """Cut the variables from `low` to `high` in the middle, then each half, and so on."""
    middle = (low + high) // 2
    crossing, below, above = [], [], []
    for position, term in terms:
        if term[-1][0] < middle:
            below.append((position, term))
        elif term[0][0] >= middle:
            above.append((position, term))
        else:
            cut = bisect_left(term, (middle, 0))
            crossing.append((position, term[:cut], term[cut:]))
    if crossing:
        yield crossing
    if below:
        yield from _crossings(below, low, middle)
    if above:
        yield from _crossings(above, middle, high)


def _number_parts(*sides: tuple[Term, ...]) -> tuple[list[tuple[int, int, int]], list[Indices]]:
    """Number the distinct heads and tails, which are together called parts.

    Returns each part as its parent's number and one more factor's variable and degree; and, for
    each side, the numbers of its parts. The most used come first, which makes the entries a
    staircase. In a downward closed set a parent is used at least as often as its child, so it comes
    before it.
    """
    numbers: dict[Term, int] = {(): 0}
    part_tree = [(0, 0, 0)]
    for side in sides:
        uses = Counter(side)
        for part in sorted(uses, key=lambda part: (-uses[part], len(part))):
            if part:
                numbers[part] = len(part_tree)
                part_tree.append((numbers[part[:-1]], *part[-1]))
    return part_tree, [np.array([numbers[part] for part in side]) for side in sides]
