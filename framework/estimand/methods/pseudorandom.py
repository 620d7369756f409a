"""Independent pseudo-random points."""

import functools
from typing import final

import numpy as np
from attrs import frozen

from estimand.core.basis import Features
from estimand.core.noise import Noise
from estimand.core.sampler import Block, Draw, Sampler, Span
from estimand.kernels.jit import Words
from estimand.kernels.variates import LANES, fill_random
from estimand.sampling.blocks import block_size
from estimand.support.seeds import Seed

# The streams are seeded afresh for each tile of consecutive points, so that any block can be drawn
# by itself. This many numbers hide the cost of seeding. Changing it changes every seeded result.
_TILE_NUMBERS = 2**13


@final
@frozen
class Random(Sampler):
    """Independent points from SFC64 streams, with normals by the Box-Muller method.

    It is the sampler of plain Monte Carlo, whose error falls like ``n**-0.5`` in any dimension. Its
    name is ``"random"``.

    Examples
    --------
    >>> import estimand as es
    >>> square = es.Integral(lambda x: x[:, 0] ** 2, dim=1)
    >>> result = es.estimate(square, es.Random(), n=100_000, seed=1)
    >>> print(f"{result.value:.2f}")
    0.33
    """

    def bind(self, noise: Noise, seed: Seed, features: Features | None = None) -> Draw:
        # A tile fills the vector lanes if half a block has room for that, and is a power of two.
        wanted = max(min(LANES, block_size(2 * noise.dim)), _TILE_NUMBERS // max(noise.dim, 1))
        tile_size = 1 << (wanted.bit_length() - 1)
        mixed = any(noise.normal) and not noise.all_normal
        return functools.partial(_draw, noise, seed, seed.words(3), tile_size, mixed)


def _draw(noise: Noise, seed: Seed, key: Words, tile_size: int, mixed: bool, span: Span) -> Block:
    if span.replicate:
        key = seed.child("replicate", span.replicate).words(3)
    rows = np.empty((noise.dim, span.size))
    fill_random(key, span.start, tile_size, noise.all_normal, rows)
    return Block(noise.from_unit_cube(rows.T) if mixed else rows.T)
