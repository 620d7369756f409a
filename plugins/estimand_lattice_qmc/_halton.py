"""The Halton and van der Corput sequences."""

import functools
import math
from collections.abc import Sequence
from typing import final

import numpy as np
from attrs import frozen

import estimand as es
from estimand.plugin import Array, Indices, Seed, checks
from estimand_lattice_qmc import _notes as notes
from estimand_lattice_qmc._cube import (
    DEFAULT_REPLICATES,
    CubeSampler,
    Fill,
    key_of,
    randomization,
)
from estimand_lattice_qmc._kernels import fill_scrambled_halton, uniform_shifts
from estimand_lattice_qmc._primes import primes_below

MAX_DIM = 2**16  # The primes stay below _MAX_BASE up to here.
_MAX_BASE = 2**20  # Up to here, a double holds all the digits of the first 2^32 indices.


@final
@frozen(init=False)
class Halton(CubeSampler):
    """Halton points, whose coordinate j is the van der Corput sequence in the j-th base.

    A replicate may have any number of points up to 2^32, in up to 65,536 dimensions.

    Parameters
    ----------
    replicates : int, default 16
        The number of independent randomisations, whose spread gives the error bar.
    randomize : {"scramble", "shift", "none"} or bool, default "scramble"
        "scramble", or True, is the random linear digit scramble of Matoušek (1998), which breaks up
        the correlation between coordinates with large bases. "shift" is a uniform shift modulo 1.
        "none", or False, gives the deterministic sequence, which has one replicate and no error
        bar.
    bases : int or sequence of int, optional
        Pairwise coprime bases, one for each coordinate. By default the primes.

    Notes
    -----
    If the index i has the digits a_k in the base b, so that ``i = sum_k a_k b^k``, its coordinate
    is the radical inverse ``sum_k a_k b^(-k-1)``. The star discrepancy of n points is O(log(n)^dim
    / n), with a constant that grows quickly with the dimension.

    Examples
    --------
    >>> from estimand_lattice_qmc import Halton
    >>> Halton(randomize=False).points(4, 2).round(3).tolist()
    [[0.0, 0.0], [0.5, 0.333], [0.25, 0.667], [0.75, 0.111]]
    """

    replicates: int
    randomize: str
    bases: tuple[int, ...] | None

    def __init__(
        self,
        *,
        replicates: int = DEFAULT_REPLICATES,
        randomize: str | bool = "scramble",
        bases: int | Sequence[int] | None = None,
    ) -> None:
        self.__attrs_init__(
            *randomization(replicates, randomize, "scramble", "shift"),
            None if bases is None else _coprime(bases),
        )

    @property
    def randomized(self) -> bool:
        return self.randomize != "none"

    @property
    def max_points(self) -> int:
        return 2**32

    def _filler(self, dim: int, seed: Seed) -> Fill:
        if self.bases is not None and dim > len(self.bases):
            raise es.Unsupported(
                f"bases has {len(self.bases):,} entries, too few for {dim:,} dimensions. Give one "
                "for each, or leave it out."
            )
        if dim > MAX_DIM:
            raise es.Unsupported(
                f"Halton takes at most {MAX_DIM:,} dimensions, not {dim:,}. Use fewer steps or "
                "dates, or the 'random' sampler."
            )
        # The j-th prime is below 16 j for every j up to the limit.
        bases = np.array(self.bases) if self.bases else primes_below(16 << dim.bit_length())
        if self.randomize == "scramble":
            return functools.partial(fill_scrambled_halton, bases[:dim], key_of(seed))
        return functools.partial(_fill, bases[:dim], key_of(seed) if self.randomized else None)


def _fill(bases: Indices, key: np.uint64 | None, first: int, start: int, out: Array) -> None:
    """The plain sequence, which each replicate shifts if there is a key."""
    dim, replicates, count = out.shape
    points = out.reshape(dim, count) if replicates == 1 else np.empty((dim, count))
    notes.halton(bases, start, points)
    if key is not None:
        notes.shift(points, uniform_shifts(key, first, replicates, dim), out)
    elif replicates > 1:
        out[:] = points[:, np.newaxis]


def _coprime(given: object) -> tuple[int, ...]:
    bases = tuple(
        checks.whole("Each of bases", base, minimum=2, maximum=_MAX_BASE)
        for base in checks.reals("bases", given)
    )
    product = 1
    for base in bases:
        if math.gcd(base, product) > 1:
            raise es.InvalidInput(
                f"bases must be pairwise coprime, or the points leave holes; {base} shares a "
                "factor with an earlier one. Use distinct primes."
            )
        product *= base
    return bases
