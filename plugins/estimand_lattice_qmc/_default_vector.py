"""The default generating vector, and how it is made."""

import functools
from importlib import resources

import numpy as np

from estimand.plugin import Indices, Seed
from estimand_lattice_qmc._cbc import cbc

DIM = 4096
POINTS = 2**24
FILE = "lattice_vector.txt"

_SMALLEST = 2**6
_LEADING = 256  # The components that are searched at every size.
_TRAILING_POINTS = 2**20  # The largest size at which the others are.


@functools.cache
def load() -> Indices:
    """The shipped vector, shape (4096,)."""
    text = (resources.files(__package__) / "data" / FILE).read_text()
    return np.array(text.split(), dtype=np.int64)


def build() -> Indices:
    """Search for the vector afresh, which takes a few minutes."""
    weights = 1 / np.arange(1, DIM + 1)
    leading = cbc(POINTS, _LEADING, weights=weights[:_LEADING], embedded_from=_SMALLEST).vector
    vector = cbc(
        _TRAILING_POINTS, DIM, weights=weights, embedded_from=_SMALLEST, prefix=leading
    ).vector
    # High bits leave the smaller rules unchanged. Random ones are good on average; zeros are not.
    high = Seed(("lattice vector",)).words(DIM - _LEADING) % (POINTS // _TRAILING_POINTS)
    vector[_LEADING:] += _TRAILING_POINTS * high.astype(np.int64)
    return vector
