"""Fitting the rounds of the stopping rule within a run's calls and time."""

import math
import time
from collections.abc import Callable
from typing import Self

import numpy as np

from estimand.core.estimator import Run
from estimand.core.result import Estimate
from estimand.core.rounds import Scope, scope
from estimand.support.calls.counts import present_count
from estimand.support.calls.supervisor import RunEnded

_SHARE_OF_TIME = 0.8  # A round that overruns may be lost, and the pace of the last is only a guide.
# A fit can take a hundred times as long as its calls. Where those need more than this share of the
# time, the first round is a short one, and the next ones grow by the pace that it shows.
_FIRST_SHARE_OF_TIME, _FIRST_STAGE, _MAX_GROWTH = 0.01, 2**12, 16
_LEAST_GROWTH = 1.1  # A shorter round would hardly lower the error.


class Exhausted(RunEnded):
    """No further round would fit in the calls that are left. Nothing was cut off."""


class Pacing:
    """Runs the rounds of one stopping rule, and keeps the latest estimate in case the run ends.

    Parameters
    ----------
    run : Run
    advance, fit : callable
        As for `until_accurate`.
    above : callable
        A usable size that is little more than its argument.
    """

    def __init__(
        self,
        run: Run,
        advance: Callable[[int], Estimate],
        fit: Callable[[int], int],
        above: Callable[[int], int],
    ) -> None:
        self._advance, self._fit, self._above = advance, fit, above
        self._count, self._outer = present_count(), scope.get()
        self._supervisor = self._count.supervisor
        self._followed = self._outer.listener is None and run.seed == self._outer.seed
        self._size, self._calls, self._began = 0, self._count.calls, time.perf_counter()
        self.latest: Estimate | None = None

    def __enter__(self) -> Self:
        self._token = scope.set(Scope(listener=self._note))
        return self

    def __exit__(self, *exception: object) -> None:
        scope.reset(self._token)
        if self._followed and self._outer.history is not None and self.latest is not None:
            self._outer.unchecked = self.latest

    def _note(self, estimate: Estimate) -> None:
        # Once an inner method has been cut short, an estimate may rest on less than the last did.
        last = None if self._supervisor.ending is None else self.latest
        if last is not None and not last.warnings and np.any(estimate.error > last.error):
            return
        self.latest = estimate
        if self._followed:
            self._outer.record(estimate)

    def advance(self, wanted: int) -> Estimate:
        """The estimate at this size, by way of smaller rounds if it may not fit in the limits."""
        while True:
            self._supervisor.check()
            size = self._affordable(wanted)
            estimate = self._advance(size)
            self._size = size
            self._note(estimate)
            if self._supervisor.ending is not None:
                raise RunEnded
            if size >= wanted:
                return estimate

    def _affordable(self, wanted: int) -> int:
        size, seconds = self._size, self._supervisor.seconds_left
        if size and self._count.limit < math.inf:
            room = size * self._count.calls_left / max(self._count.calls - self._calls, 1)
            # A round may extend the last one or start afresh. The first is assumed only if the
            # second leaves no round to run.
            sizes = (self._fit(int(min(each, wanted))) for each in (max(room, size), size + room))
            least = min(_LEAST_GROWTH * size, wanted)
            if not (wanted := next((each for each in sizes if each >= least), 0)):
                raise Exhausted
        if seconds == math.inf or self._outer.listener is not None:  # An outer rule minds the time.
            return wanted
        if size:
            room = _SHARE_OF_TIME * seconds * size / (time.perf_counter() - self._began)
            # If twice the size is too many, the deadline cuts the round off.
            room = max(min(room, _MAX_GROWTH * size), 2 * size) if room < wanted else room
        elif self._supervisor.piece is not None:  # The calls are few, and are planned as such.
            return wanted
        else:
            room = _FIRST_SHARE_OF_TIME * seconds / max(self._supervisor.seconds_per_call, 1e-12)
            room = min(room, _FIRST_STAGE) if room < wanted else room
        return wanted if room >= wanted else min(self._above(max(int(room), 2)), wanted)
