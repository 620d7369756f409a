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
from estimand.sampling.sample import block_size
from estimand.support.seeds import Seed

_TILE_NUMBERS = 2**13  # Enough to hide the cost of seeding the lanes.


@final
@frozen
class Random(Sampler):
    """Independent points from SFC64 streams, with normals by the Box-Muller method."""

    def bind(self, noise: Noise, seed: Seed, features: Features | None = None) -> Draw:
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
