"""The Sampler interface."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from estimand.core.basis import Features
from estimand.core.noise import Noise
from estimand.kernels.jit import Array
from estimand.support.component import Component
from estimand.support.seeds import Seed


class Span(NamedTuple):
    """The address of a block: consecutive points of one replicate.

    Attributes
    ----------
    replicate : int
        Which independently randomised copy of the point set, counted from 0.
    start, size : int
        The index of the first point, and the number of points.
    """

    replicate: int
    start: int
    size: int


class Block(NamedTuple):
    """The points that a sampler gives for a `Span`.

    Attributes
    ----------
    points : ndarray, shape (n, dim)
        The noise.
    weights : ndarray, shape (n,), or None
        The likelihood ratios, if the points were drawn from another law.
    """

    points: Array
    weights: Array | None = None


Draw = Callable[[Span], Block]
"""What `Sampler.bind` gives. It may also offer `DrawsReplicates`."""


class Sampler(Component):
    """Gives any block of any replicate, by address.

    Write `bind`. The properties describe independent random points; override those that differ.
    A sampler with an unusual rate of convergence also offers `DeclaresConvergence`.
    """

    __slots__ = ()
    kind = "sampler"

    @abstractmethod
    def bind(self, noise: Noise, seed: Seed, features: Features | None = None) -> Draw:
        """Prepare to draw, or raise `Unsupported`.

        Parameters
        ----------
        noise : Noise
            The laws to draw from. `Noise.from_unit_cube` maps uniform points to them.
        seed : Seed
            The only source of randomness.
        features : Features, optional
            The basis that will be fitted on the points, if there is one.

        Returns
        -------
        callable
            A pure function from a `Span` to a fresh `Block`, safe to call from several threads. A
            point depends on its replicate and index alone, not on the span that holds it. Points
            are fastest as the transpose of a contiguous (dim, n) array.
        """

    @property
    def independent(self) -> bool:
        """Whether the points are independent. If not, the error bar comes from the replicates."""
        return True

    @property
    def weighted(self) -> bool:
        """Whether the points come from another law than the problem's, with weights."""
        return False

    @property
    def replicates(self) -> int:
        """The number of independently randomised copies of the point set."""
        return 1

    @property
    def randomized(self) -> bool:
        """Whether the points depend on the seed. If not, there is no error bar."""
        return True

    @property
    def extensible(self) -> bool:
        """Whether a replicate's first points stay a good set as more are added.

        If not, the points depend on their total: each size is drawn afresh from `for_size`.
        """
        return True

    def for_size(self, size: int) -> "Sampler":
        """The sampler that gives replicates of exactly `size` points, when not `extensible`."""
        return self

    @property
    def max_points(self) -> int:
        """The most points that one replicate can give."""
        return 2**53  # Up to here an index is exact in a float.

    def balanced(self, size: int) -> int:
        """The largest preferred size of one replicate that is at most `size`; 0 if none is."""
        return size
