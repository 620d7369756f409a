"""The kit tries a sampler on noise that it takes. The checks are seeded, as in `test_shipped`."""

import pytest
from attrs import frozen

import estimand as es
from estimand import testing
from estimand.plugin import Block, Sampler


@frozen
class OnlyFor(Sampler):
    """Random points, times `scale`, for one noise alone."""

    normal: tuple[bool, ...]
    scale: float = 1.0

    def bind(self, noise, seed, features=None):
        if noise.normal != self.normal:
            raise es.Unsupported("It takes one noise.")
        draw = es.Random().bind(noise, seed)
        return lambda span: Block(self.scale * draw(span).points)


@pytest.mark.parametrize("normal", [(True,) * 3, (False,) * 2, (True,)], ids=str)
def test_a_sampler_for_one_law_is_judged_on_that_law(normal):
    testing.check(OnlyFor(normal))
    with pytest.raises(AssertionError, match="has_the_law"):
        testing.check(OnlyFor(normal, scale=0.7))


def test_a_sampler_that_takes_nothing_fails_with_its_own_reason():
    with pytest.raises(AssertionError, match="block_shapes: Unsupported: It takes one noise"):
        testing.check(OnlyFor((True,) * 50))
