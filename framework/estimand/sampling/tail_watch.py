"""What the rounds of a growing sample, taken together, say of a heavy tail.

A heavy tail looks lightest, and its error smallest, just when the sample has missed its largest
values. A rule that stops at the first small error would pick those samples, so it remembers the
earlier rounds.
"""

import statistics
from typing import NamedTuple

import numpy as np
from attrs import evolve

from estimand.core.diagnostics import Diagnostic
from estimand.core.result import Estimate
from estimand.kernels.jit import Array
from estimand.sampling.tails import INFINITE_VARIANCE_INDEX, TAIL_INDEX

# The error of a tail of index xi falls at the rate 1 - xi. A peak looks the same until it is
# resolved, and then gives at least 1/2. Either may be underestimated by about a tenth.
_PEAK_RATE, _RATE_MARGIN = 0.5, 0.1
# As a sample grows eightfold, the index of a peak falls by more than a fifth, and a power law's
# stays within that.
_STEADY_GROWTH, _STEADY_INDEX = 8, 0.8
_CONFIRMED_INDEX = 1 / 3  # Past it the skewness is infinite, and one round's index is not trusted.
_CONFIRMED_SIZE = 2**14  # The values that are fitted are then under 2% of the sample.
_SURELY_INFINITE = INFINITE_VARIANCE_INDEX + 0.05  # A fitted index is raised by about as much.
# In simulations, the twentieth of the samples with the narrowest bars were off by up to this many.
_MAX_WIDENING = 1.5


class _Round(NamedTuple):
    size: int
    tail_index: float
    stderr: Array | float | None
    looked_infinite: bool


class TailWatch:
    """The tail indices and the errors of a run's rounds."""

    def __init__(self) -> None:
        self._rounds: list[_Round] = []

    @property
    def index(self) -> float:
        """The last round's tail index; 0 for a light tail."""
        return self._rounds[-1].tail_index

    @property
    def best_rate(self) -> float:
        """The fastest that the error may fall under the last round's tail."""
        return max(1 - self.index, _PEAK_RATE) + _RATE_MARGIN

    def note(self, size: int, estimate: Estimate) -> Estimate:
        """Take in a round, and widen its error if that fell faster than the tail allows."""
        index = estimate.details.get(TAIL_INDEX, 0.0)
        infinite = Diagnostic.HEAVY_TAIL in map(Diagnostic.of, estimate.warnings)
        earlier = [each for each in self._rounds if each.stderr is not None] if index else []
        self._rounds.append(_Round(size, index, estimate.stderr, infinite))
        if not earlier or estimate.stderr is None:
            return estimate
        usual = statistics.median(each.tail_index for each in self._rounds)
        if usual < _SURELY_INFINITE or index < _CONFIRMED_INDEX:
            return estimate
        rate = max(1 - usual, 0.0)
        expected = np.median([e.stderr * (e.size / size) ** rate for e in earlier], axis=0)
        stderr = np.clip(expected, estimate.stderr, _MAX_WIDENING * estimate.stderr)
        return evolve(estimate, stderr=stderr)

    def stays_infinite(self) -> bool:
        """Whether the mean looks infinite, and the index has held since a much smaller sample."""
        last = self._rounds[-1]
        earlier = [e.tail_index for e in self._rounds if e.size * _STEADY_GROWTH <= last.size]
        return last.looked_infinite and bool(earlier) and self.index >= _STEADY_INDEX * earlier[-1]

    def unconfirmed(self) -> bool:
        """Whether the sample is too small for its tail, or the mean has just looked infinite."""
        *earlier, last = self._rounds
        if last.size < _CONFIRMED_SIZE:
            return any(each.tail_index > _CONFIRMED_INDEX for each in self._rounds)
        return bool(earlier) and earlier[-1].looked_infinite and self.index > _CONFIRMED_INDEX
