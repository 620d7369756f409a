"""Rank-1 lattice rules."""

import functools
from collections.abc import Sequence
from typing import final

import numpy as np
from attrs import frozen

import estimand as es
from estimand.plugin import Indices, Seed, checks
from estimand_lattice_qmc import _default_vector
from estimand_lattice_qmc._cbc import components
from estimand_lattice_qmc._cube import (
    DEFAULT_REPLICATES,
    MODES,
    CubeSampler,
    Fill,
    key_of,
    power_of_two_within,
    randomization,
)
from estimand_lattice_qmc._kernels import fill_lattice

_MAX_SIZE = 2**31  # An index times a component must fit 63 bits.


@final
@frozen(init=False)
class Lattice(CubeSampler):
    """A rank-1 lattice rule: the points ``(k z / n + shift) mod 1`` for k from 0 to n - 1.

    The points come in radical-inverse order, so that the first 2^m form a lattice for every m, and
    doubling the sample keeps them all. The default generating vector z covers 4,096 dimensions and
    2^24 points in each replicate.

    Parameters
    ----------
    replicates : int, default 16
        The number of independent shifts, whose spread gives the error bar.
    randomize : {"shift", "none"} or bool, default "shift"
        "shift", or True, is a uniform shift modulo 1 (Cranley and Patterson, 1976). "none", or
        False, gives the deterministic rule, which has one replicate and no error bar.
    tent : bool, optional
        Whether to replace each coordinate x by ``1 - |2x - 1|`` (Hickernell, 2002), which lets a
        smooth function converge as fast as a periodic one. By default it is done if the rule is
        shifted.
    vector : sequence of int, optional
        Your own generating vector z, with a component for each dimension, such as `cbc` gives.
    size : int, optional
        The number of points that `vector` was made for. If it is a power of 2, a replicate may have
        any power of 2 up to it. Otherwise each replicate has exactly this many points. By default
        any power of 2 up to 2^31 is allowed.

    Notes
    -----
    The error comes only from the function's Fourier modes h != 0 for which n divides ``h . z``, so
    the rule suits smooth periodic functions.

    References
    ----------
    Bayer, Ben Hammouda and Tempone (2022), *Numerical smoothing with hierarchical adaptive sparse
    grids and quasi-Monte Carlo methods for efficient option pricing*, arXiv:2111.01874, section
    2.3.

    Examples
    --------
    >>> from estimand_lattice_qmc import Lattice
    >>> rule = Lattice(vector=(1, 2), size=5, randomize=False)
    >>> rule.points(5, 2).tolist()
    [[0.0, 0.0], [0.2, 0.4], [0.4, 0.8], [0.6, 0.2], [0.8, 0.6]]
    """

    replicates: int
    randomize: str
    tent: bool
    vector: tuple[int, ...] | None
    size: int | None

    def __init__(
        self,
        *,
        replicates: int = DEFAULT_REPLICATES,
        randomize: str | bool = "shift",
        tent: bool | None = None,
        vector: Sequence[int] | Indices | None = None,
        size: int | None = None,
    ) -> None:
        replicates, randomize = randomization(replicates, randomize, "shift")
        if size is not None:
            if vector is None:
                raise es.InvalidInput("size describes a vector: give both, as cbc(size, dim) does.")
            size = checks.whole("size", size, minimum=2, maximum=_MAX_SIZE)
        self.__attrs_init__(
            replicates,
            randomize,
            randomize == "shift" if tent is None else checks.flag("tent", tent),
            None if vector is None else components("vector", vector, size or _MAX_SIZE),
            size,
        )

    @property
    def randomized(self) -> bool:
        return self.randomize != "none"

    @property
    def max_points(self) -> int:
        return _default_vector.POINTS if self.vector is None else self.size or _MAX_SIZE

    def balanced(self, size: int) -> int:
        full = self.max_points
        if size >= full:
            return full
        # Only a lattice of 2^m points has smaller ones embedded in it.
        return 0 if full & (full - 1) else power_of_two_within(size)

    def _filler(self, dim: int, seed: Seed) -> Fill:
        vector = _default_vector.load() if self.vector is None else np.array(self.vector)
        if dim > vector.size:
            raise es.Unsupported(
                f"This Lattice's vector has {vector.size:,} components, too few for {dim:,} "
                "dimensions. Make a longer one with cbc, or use the 'sobol' sampler."
            )
        size, mode = self.max_points, MODES[self.randomize]
        return functools.partial(
            fill_lattice, vector[:dim] % size, size, mode, self.tent, key_of(seed)
        )
