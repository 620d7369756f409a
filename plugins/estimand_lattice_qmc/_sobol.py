"""The Sobol' sequence."""

import functools
from importlib import resources
from typing import final

import numpy as np
from attrs import frozen

import estimand as es
from estimand.plugin import Seed, Words
from estimand_lattice_qmc._cube import (
    DEFAULT_REPLICATES,
    MODES,
    CubeSampler,
    Fill,
    key_of,
    power_of_two_within,
    randomization,
)
from estimand_lattice_qmc._kernels import BITS, fill_sobol, sobol_directions

MAX_DIM = 21_201  # The length of Joe and Kuo's table.
_MIN_CACHED_DIM = 256  # One expansion of the table then serves most problems.


@final
@frozen(init=False)
class Sobol(CubeSampler):
    """Sobol' points with 52 bits, from the direction numbers of Joe and Kuo (2008).

    The number of points in each replicate is a power of 2. There may be up to 21,201 dimensions.

    Parameters
    ----------
    replicates : int, default 16
        The number of independent randomisations, whose spread gives the error bar.
    randomize : {"scramble", "shift", "none"} or bool, default "scramble"
        "scramble", or True, is the linear scramble of Matoušek (1998) followed by a digital shift.
        "shift" is the digital shift alone. "none", or False, gives the deterministic sequence,
        which has one replicate and no error bar.

    Notes
    -----
    A coordinate of point i is the XOR of the direction numbers that the bits of i's Gray code
    select. The first 2^m points form a digital net, so each of the 2^m equal intervals of any
    coordinate holds one point. Both randomisations keep this property. With n points, the error
    falls almost as 1 / n, and under the scramble as fast as n^(-3/2) on a smooth function.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand_lattice_qmc import Sobol
    >>> Sobol(randomize=False).points(4, 2).tolist()
    [[0.0, 0.0], [0.5, 0.5], [0.75, 0.25], [0.25, 0.75]]
    >>> product = es.Integral(lambda x: x.prod(axis=1), dim=2)
    >>> print(f"{es.estimate(product, Sobol(), n=2**16, seed=1).value:.4f}")
    0.2500
    """

    replicates: int
    randomize: str

    def __init__(
        self, *, replicates: int = DEFAULT_REPLICATES, randomize: str | bool = "scramble"
    ) -> None:
        self.__attrs_init__(*randomization(replicates, randomize, "scramble", "shift"))

    @property
    def randomized(self) -> bool:
        return self.randomize != "none"

    @property
    def max_points(self) -> int:
        return 1 << BITS

    def balanced(self, size: int) -> int:
        return power_of_two_within(size)

    def _filler(self, dim: int, seed: Seed) -> Fill:
        if dim > MAX_DIM:
            raise es.Unsupported(
                f"Sobol has direction numbers for {MAX_DIM:,} dimensions, not {dim:,}. Use fewer "
                "steps or dates, or the 'random' sampler."
            )
        directions = _directions(max(_MIN_CACHED_DIM, 1 << dim.bit_length()))[:dim]
        return functools.partial(fill_sobol, directions, MODES[self.randomize], key_of(seed))


@functools.cache
def _directions(dim: int) -> Words:
    """The direction numbers of the leading coordinates, shape (dim, 52)."""
    with (resources.files(__package__) / "data" / "joe_kuo.npy").open("rb") as file:
        return sobol_directions(np.load(file)[:dim])
