"""How a sample is cut into blocks."""

from collections.abc import Iterator

from attrs import frozen

from estimand.core.sampler import Span

_BLOCK_NUMBERS = 2**18  # Near the second-level cache, and long enough to hide Python's share.
VECTOR_POINTS = 256  # Loops across fewer paths than this vectorise poorly.
_WIDE_BLOCK_NUMBERS = 2**22  # A block may grow to 32 MiB to hold that many paths, and no further.
_MAX_BLOCK_POINTS = 2**16  # Narrow problems get no more, so that threads share a moderate run.


def block_size(width: int) -> int:
    """The points in a block, a power of two, when each point holds `width` numbers.

    Parameters
    ----------
    width : int
        The floats that evaluating one point holds at once, as `Problem.width` gives them.
    """
    width = max(width, 1)
    points = max(_BLOCK_NUMBERS // width, min(VECTOR_POINTS, _WIDE_BLOCK_NUMBERS // width), 1)
    return min(1 << (points.bit_length() - 1), _MAX_BLOCK_POINTS)


@frozen
class Spans:
    """The blocks that cover points `start` to `stop` of each replicate, listed lazily.

    Parameters
    ----------
    start, stop : int
        The first index, and the one past the last.
    block : int
        Blocks end at the multiples of this, so that they are the same however a sample grows.
    replicates : int, optional
        How many replicates are covered, one after another.

    Examples
    --------
    >>> from estimand.plugin import Spans
    >>> list(Spans(3, 10, 8))
    [Span(replicate=0, start=3, size=5), Span(replicate=0, start=8, size=2)]
    """

    start: int
    stop: int
    block: int
    replicates: int = 1

    def _edges(self) -> range:
        first = self.start - self.start % self.block
        return range(first, self.stop if self.stop > self.start else first, self.block)

    def __len__(self) -> int:
        return len(self._edges()) * self.replicates

    def __iter__(self) -> Iterator[Span]:
        # One replicate after another, since some samplers make a replicate whole and hold it.
        for replicate in range(self.replicates):
            for edge in self._edges():
                low, high = max(edge, self.start), min(edge + self.block, self.stop)
                yield Span(replicate, low, high - low)
