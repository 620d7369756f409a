"""Checks of a `Sampler`."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from attrs import frozen
from scipy import stats

from estimand.core.capabilities import DrawsReplicates
from estimand.core.noise import Noise
from estimand.core.problem import Problem
from estimand.core.sampler import Block, Draw, Sampler, Span
from estimand.kernels.jit import Array
from estimand.methods.bases.classical import Legendre
from estimand.support.errors import Unsupported
from estimand.support.protocols import offers
from estimand.support.seeds import Seed
from estimand.testing._verdicts import (
    FALSE_ALARM,
    Trial,
    require,
    require_array,
    require_close,
    require_means,
)

# A sampler is tried on the first of these that it takes. Some serve one law, or few dimensions.
_NOISES = (
    Noise((False, True, False)),
    *(law(dim) for dim in (3, 2, 1) for law in (Noise.normals, Noise.uniforms)),
)
_COPIES = 200  # Enough to tell a variance from half or double itself at the kit's false-alarm rate.


@frozen
class _FirstCoordinate(Problem):
    """Something to bind a basis to, for a sampler that adapts to one."""

    law: Noise

    @property
    def noise(self) -> Noise:
        return self.law

    def evaluate(self, noise: Array) -> Array:
        return noise[:, 0]


def trials(sampler: Sampler, cases: object) -> Iterator[Trial]:
    """The checks that suit a sampler."""
    suits = {
        block_shapes: True,
        draws_are_pure: True,
        spans_agree: True,
        preferred_sizes: True,
        has_the_law: True,
        follows_the_seed: True,
        points_are_independent: sampler.independent and sampler.randomized,
    }
    return (partial(each, sampler) for each, suited in suits.items() if suited)


def _size(sampler: Sampler) -> int:
    """The first preferred size from a few hundred up."""
    limits = (min(2**power, sampler.max_points) for power in range(8, 21))
    return next(filter(None, map(sampler.balanced, limits)), 256)


def _bound_to(sampler: Sampler, noise: Noise, seed: int) -> tuple[Draw, Span]:
    size = _size(sampler)
    sized = sampler if sampler.extensible else sampler.for_size(size)
    features = Legendre(2).bind(_FirstCoordinate(noise)) if sampler.weighted else None
    return sized.bind(noise, Seed((seed,)), features), Span(0, 0, size)


def _noise_for(sampler: Sampler) -> Noise:
    """The first noise that the sampler takes. If it takes none, its refusal fails the check."""
    for noise in _NOISES:
        with suppress(Unsupported):
            _bound_to(sampler, noise, 0)
            return noise
    return _NOISES[0]


def _bound(sampler: Sampler, seed: int = 0) -> tuple[Draw, Span]:
    return _bound_to(sampler, _noise_for(sampler), seed)


def _numbers(block: Block) -> Array:
    """The points and the weights of a block, copied side by side."""
    weights = np.ones(len(block.points)) if block.weights is None else block.weights
    return np.column_stack([block.points, weights])


def _centred_terms(block: Block, noise: Noise) -> Array:
    """Weighted functions of the points that all have mean 0, shape (n, terms)."""
    u = noise.to_unit_cube(block.points)
    products = [u * np.roll(u, 1, axis=1) - 1 / 4] if noise.dim > 1 else []
    terms = np.hstack([u - 1 / 2, u**2 - 1 / 3, *products])
    if block.weights is None:
        return terms
    return np.column_stack([terms * block.weights[:, np.newaxis], block.weights - 1])


def _first_blocks(sampler: Sampler, count: int) -> Array:
    """The centred terms under many seeds, shape (count, n, terms)."""
    noise = _noise_for(sampler)
    bound = (_bound_to(sampler, noise, seed) for seed in range(count))
    return np.array([_centred_terms(draw(span), noise) for draw, span in bound])


def block_shapes(sampler: Sampler) -> None:
    """Points have the noise's shape and range, with weights just when they are declared."""
    draw, span = _bound(sampler)
    noise, (points, weights) = _noise_for(sampler), draw(span)
    require_array("The points", points, (span.size, noise.dim))
    uniforms = points[:, ~noise.mask]
    require(
        np.all((uniforms > 0) & (uniforms < 1)),
        "A uniform coordinate is not strictly between 0 and 1. Use Noise.from_unit_cube.",
    )
    require(
        (weights is not None) == sampler.weighted,
        f"weighted is {sampler.weighted}, which the blocks' weights contradict.",
    )
    if weights is not None:
        require_array("The weights", weights, (span.size,))
        require(np.all(weights >= 0), "A weight is negative.")


def draws_are_pure(sampler: Sampler) -> None:
    """A seed and a span always give the same block, in arrays that the caller may overwrite."""
    draw, span = _bound(sampler)
    block = draw(span)
    kept = _numbers(block)
    block.points[:] = 0.5
    for again in (draw, _bound(sampler)[0]):
        require(
            np.array_equal(_numbers(again(span)), kept),
            "The same seed and span gave another block. Keep no state, and return fresh arrays.",
        )


def spans_agree(sampler: Sampler) -> None:
    """A point depends on its replicate and index, not on the span or the call that holds it."""
    draw, span = _bound(sampler)
    cut, whole = span.size // 3, _numbers(draw(span))
    parts = [_numbers(draw(Span(0, *part))) for part in ((0, cut), (cut, span.size - cut))]
    require_close(np.vstack(parts), whole, "Two spans differ from the one that joins them.")
    if offers(draw, DrawsReplicates) and sampler.replicates > 1:
        both = np.vstack([whole, _numbers(draw(span._replace(replicate=1)))])
        require_close(
            _numbers(draw.side_by_side(span, 2)), both, "side_by_side differs from two calls."
        )


def preferred_sizes(sampler: Sampler) -> None:
    """`balanced` rounds down, to a size that it then keeps."""
    require(sampler.replicates >= 1, "replicates must be at least 1.")
    for size in (1, 100, 1000, 4096, 10**5):
        usable = sampler.balanced(size)
        require(0 <= usable <= size, f"balanced({size}) is {usable}. It must round down.")
        require(
            not usable or sampler.balanced(usable) == usable,
            f"balanced gives {usable}, and then does not keep it.",
        )


def has_the_law(sampler: Sampler) -> None:
    """Weighted means are unbiased, or as near as random points' if nothing is randomised."""
    terms = _first_blocks(sampler, 64 if sampler.randomized else 1)
    sample = terms.mean(axis=1) if sampler.randomized else terms[0]
    require_means("A centred moment of the points", sample, np.zeros(sample.shape[1]))


def follows_the_seed(sampler: Sampler) -> None:
    """Randomised points change with the seed and the replicate; others do not."""
    draw, span = _bound(sampler)
    points = _numbers(draw(span))
    changed = not np.array_equal(_numbers(_bound(sampler, 1)[0](span)), points)
    require(
        changed == sampler.randomized,
        f"randomized is {sampler.randomized}, but another seed gives "
        f"{'other' if changed else 'the same'} points.",
    )
    if sampler.randomized and sampler.replicates > 1:
        second = _numbers(draw(span._replace(replicate=1)))
        require(not np.array_equal(second, points), "Two replicates have the same points.")


def points_are_independent(sampler: Sampler) -> None:
    """A block's mean varies as much as that of independent points, on which the error bar rests."""
    terms = _first_blocks(sampler, _COPIES)[:, :, : _noise_for(sampler).dim]
    ratios = terms.mean(axis=1).var(axis=0, ddof=1) * terms.shape[1] / terms.var(axis=(0, 1))
    low, high = np.array(stats.chi2.interval(1 - FALSE_ALARM, _COPIES - 1)) / (_COPIES - 1)
    for ratio in ratios:
        require(
            low <= ratio <= high,
            f"A mean has {ratio:.2g} times the variance that independent points give. Declare "
            "independent False, and offer replicates.",
        )
