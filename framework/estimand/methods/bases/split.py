"""Lay an index set out as dense patches, by splitting its variables in halves."""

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

_TILE_NUMBERS = 2**18  # The heads and tails of one tile stay near the second-level cache.
_PADDING = 1.25  # Heads share a patch while their numbers of tails are within this ratio.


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
        simple: Crossing = [(j, (), term) for j, term in numbered if len(term) < 2]
        mixed = [(j, term) for j, term in numbered if len(term) > 1]

        recipes: list[tuple[int, int, int]] = []
        patches: list[tuple[int, int, int, int, int]] = []
        cuts, self._entries = [(0, 0)], 0
        self._places = np.empty(len(terms), dtype=np.int64)
        for crossing in (simple, *_crossings(mixed, 0, int(variables.max()) + 1)):
            positions, heads, tails = zip(*crossing, strict=True)
            parts, (rows, columns) = _number_parts(heads, tails)
            recipes += parts
            patches += self._cover(np.array(positions), rows, columns)
            cuts.append((len(recipes), len(patches)))
        self._layout = np.array(recipes), np.array(patches), np.array(cuts)
        self._room = int(np.diff(self._layout[2][:, 0]).max()) + SHORT_STEP
        self._tile = min(max(_TILE_NUMBERS // self._room // STRIP * STRIP, 64), 256)

    @staticmethod
    def of(terms: IndexSet) -> "SplitProducts":
        """The layout of a set, remembered by its contents: workers get a new copy with each job."""
        return _remembered(np.array([terms.parents, terms.variables, terms.degrees]).tobytes())

    def _cover(
        self, positions: Indices, rows: Indices, columns: Indices
    ) -> Iterator[tuple[int, int, int, int, int]]:
        """Cover a staircase of entries with rectangles, and give each entry its place."""
        left, top = int(columns.min()), int(rows.min())
        widths = np.zeros(rows.max() + 1, dtype=np.int64)
        np.maximum.at(widths, rows, columns - left + 1)
        widths = np.maximum.accumulate(widths[::-1])[::-1]
        while top < len(widths):
            width = int(widths[top])
            height = int(np.count_nonzero(widths[top:] * _PADDING >= width))
            inside = (top <= rows) & (rows < top + height)
            down, across = rows[inside] - top, columns[inside] - left
            sides = [(height, top, down), (width, left, across)]
            (short, short_start, row), (long, long_start, column) = sorted(
                sides, key=lambda side: side[0]
            )
            short, long = short + -short % SHORT_STEP, long + -long % LONG_STEP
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
        split_product(table, *self._layout, self._tile, self._room, packed, values, False)
        return values.T

    def correlate(self, table: Array, values: Array) -> Array:
        """Map factors, (variables, degree + 1, n), and (n, outputs) to (terms, outputs)."""
        packed = np.zeros((values.shape[1], self._entries))
        lines = np.require(paths_last(values), requirements="W")
        split_product(table, *self._layout, self._tile, self._room, packed, lines, True)
        return packed.take(self._places, axis=1).T


@functools.lru_cache(maxsize=4)
def _remembered(tree: bytes) -> SplitProducts:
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
    """Recipes for the distinct heads and tails, and the number of each one that was given.

    The most used come first, which makes the entries a staircase. In a set that is closed
    downwards, a parent is used as often as its child, so it is made in time.
    """
    numbers: dict[Term, int] = {(): 0}
    recipes = [(0, 0, 0)]
    for side in sides:
        uses = Counter(side)
        for part in sorted(uses, key=lambda part: (-uses[part], len(part))):
            if part:
                numbers[part] = len(recipes)
                recipes.append((numbers[part[:-1]], *part[-1]))
    return recipes, [np.array([numbers[part] for part in side]) for side in sides]
