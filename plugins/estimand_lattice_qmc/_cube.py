"""What the samplers share: replicates of a point set in the unit cube, addressed by index."""

from abc import abstractmethod
from collections.abc import Callable
from typing import cast

import numpy as np
from attrs import frozen

import estimand as es
from estimand.plugin import (
    Array,
    Block,
    Draw,
    Features,
    Noise,
    Sampler,
    Seed,
    Span,
    checks,
    seed_number,
)
from estimand_lattice_qmc._kernels import PLAIN, SCRAMBLED, SHIFTED

# The fewest whose 95% intervals reach that coverage in studies/qmc/replicates.py. At a fixed n,
# more replicates mean fewer points in each, and so a larger error.
DEFAULT_REPLICATES = 16
MAX_REPLICATES = 2**16  # Far more than an error bar needs; each keeps its own running moments.
MODES = {"none": PLAIN, "shift": SHIFTED, "scramble": SCRAMBLED}
_MAX_NUMBERS = 2**31  # The most that `points` returns: 16 GB. More is probably a mistake.

_SeedLike = int | np.random.SeedSequence | np.random.Generator
Fill = Callable[[int, int, Array], None]
"""Given the first replicate and the first index, writes an array of shape (dim, replicates, n)."""


def randomization(replicates: object, randomize: object, *kinds: str) -> tuple[int, str]:
    """Check the two settings. True stands for the first of the `kinds`, and False for "none"."""
    count = checks.whole("replicates", replicates, minimum=1, maximum=MAX_REPLICATES)
    if randomize is None or isinstance(randomize, bool | np.bool_):
        randomize = kinds[0] if randomize else "none"
    kind = checks.one_of("randomize", randomize, (*kinds, "none"))
    return 1 if kind == "none" else count, kind


def power_of_two_within(size: int) -> int:
    """The largest power of 2 that is at most `size`; 0 if there is none."""
    return 1 << size.bit_length() >> 1


def key_of(seed: Seed) -> np.uint64:
    """The 64-bit key from which the kernels derive their shifts and scrambles."""
    return np.uint64(seed.words(1)[0])


class CubeSampler(Sampler):
    """Replicates of an evenly spread point set, mapped from the unit cube to a problem's noise."""

    __slots__ = ()

    @abstractmethod
    def _filler(self, dim: int, seed: Seed) -> Fill:
        """Prepare to write points in `dim` dimensions, or raise `Unsupported`."""

    @property
    def independent(self) -> bool:
        return False

    def bind(self, noise: Noise, seed: Seed, features: Features | None = None) -> Draw:
        return _CubeDraw(self, self._filler(noise.dim, seed), noise)

    def points(
        self, n: int, dim: int, *, seed: _SeedLike | None = None, start: int = 0, replicate: int = 0
    ) -> Array:
        """The points of one replicate in the unit cube, shape (n, dim).

        Parameters
        ----------
        n, dim : int
            The number of points, and of coordinates in each.
        seed : int, SeedSequence or Generator, optional
            The source of the randomisation; by default a fresh one. `Sobol`, `Lattice` and `Halton`
            give the points that ``estimate(problem, sampler, seed=seed)`` uses.
        start : int, default 0
            The index of the first point.
        replicate : int, default 0
            Which randomisation to give. Different replicates of one seed are independent.
        """
        dim = checks.whole("dim", dim, minimum=1, maximum=_MAX_NUMBERS)
        n = checks.whole(f"n, in {dim:,} dimensions,", n, maximum=_MAX_NUMBERS // dim)
        start = checks.whole("start", start)
        replicate = checks.whole("replicate", replicate, maximum=2**62)
        sized = self if self.extensible else cast(CubeSampler, self.for_size(max(start + n, 1)))
        fill = sized._filler(dim, Seed((seed_number(seed),)))
        return _cube_points(self, fill, dim, Span(replicate, start, n), 1)


def _cube_points(sampler: Sampler, fill: Fill, dim: int, span: Span, replicates: int) -> Array:
    if not 0 <= span.start <= sampler.max_points - span.size:
        raise es.InvalidInput(
            f"Points {span.start:,} to {span.start + span.size - 1:,} were asked for, but "
            f"{type(sampler).__name__} ends after {sampler.max_points:,}. Ask for fewer, and use "
            "more replicates."
        )
    out = np.empty((dim, replicates, span.size))
    if out.size:
        fill(span.replicate, span.start, out)
    return out.reshape(dim, replicates * span.size).T


@frozen(eq=False)
class _CubeDraw:
    """A sampler bound to a problem's noise. It offers `DrawsReplicates`."""

    sampler: Sampler
    fill: Fill
    noise: Noise

    def __call__(self, span: Span) -> Block:
        return self.side_by_side(span, 1)

    def side_by_side(self, span: Span, replicates: int) -> Block:
        points = _cube_points(self.sampler, self.fill, self.noise.dim, span, replicates)
        return Block(self.noise.from_unit_cube(points))
