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

MAX_DIM = 21_201


@final
@frozen(init=False)
class Sobol(CubeSampler):
    """Sobol' points with 52 bits, from the direction numbers of Joe and Kuo (2008).

    Each replicate takes a power of 2 of points, in up to 21,201 dimensions.

    Parameters
    ----------
    replicates : int, optional
        Independent randomisations, whose spread gives the error bar.
    randomize : {"scramble", "shift", "none"} or bool, optional
        The linear scramble of Matoušek (1998) followed by a digital shift; the digital shift
        alone; or the plain sequence, which has one replicate and no error bar.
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
        directions = _directions(max(256, 1 << dim.bit_length()))[:dim]
        return functools.partial(fill_sobol, directions, MODES[self.randomize], key_of(seed))


@functools.cache
def _directions(dim: int) -> Words:
    with (resources.files(__package__) / "data" / "joe_kuo.npy").open("rb") as file:
        return sobol_directions(np.load(file)[:dim])
