"""The default generating vector, and how it is made."""

import functools
from importlib import resources

import numpy as np

from estimand.plugin import Indices, Seed
from estimand_lattice_qmc._cbc import cbc

# The vector's length, and the most points of a replicate. The time of the search grows with both.
DIM, POINTS = 4096, 2**24
FILE = "lattice_vector.txt"

_MIN_POINTS = 2**6  # The smallest embedded rule: a replicate's size in the first round of a run.
# To save time, only the leading components, which weigh most, are searched at every size. The
# others are searched up to this smaller one.
_LEADING, _TRAILING_POINTS = 256, 2**20


@functools.cache
def load() -> Indices:
    """The vector in the package's data file, shape (4096,)."""
    text = (resources.files(__package__) / "data" / FILE).read_text()
    return np.array(text.split(), dtype=np.int64)


def build() -> Indices:
    """Search for the vector afresh, which takes a few minutes."""
    weights = 1 / np.arange(1, DIM + 1)
    leading = cbc(POINTS, _LEADING, weights=weights[:_LEADING], embedded_from=_MIN_POINTS).vector
    vector = cbc(
        _TRAILING_POINTS, DIM, weights=weights, embedded_from=_MIN_POINTS, prefix=leading
    ).vector
    # The trailing components still lack their high bits, which matter only to the larger rules.
    # Random bits give a good rule on average, and zeros do not.
    high = Seed(("lattice vector",)).words(DIM - _LEADING) % (POINTS // _TRAILING_POINTS)
    vector[_LEADING:] += _TRAILING_POINTS * high.astype(np.int64)
    return vector
