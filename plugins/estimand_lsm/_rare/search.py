"""Find the drifts that lead to where an option pays, by the cross-entropy method.

1. Give paths random drifts, larger and larger, until some pay.
2. Start a few drifts at the likeliest of those paths. Move each to the mean of its own paths,
   weighted by payoff times likelihood ratio, until it settles.
3. If paths of step 1 paid in a direction that no drift covers, start further drifts there. A
   strangle, or an option on the best of several assets, pays in several directions.
"""

import math
from typing import NamedTuple

import numpy as np

import estimand as es
from estimand.plugin import Array, Indices, Seed
from estimand_lsm._rare.tilt import Tilt, drifting, random_legs

_PATHS = 4096  # Of the first step and the last check. They show a direction that has 1% of them.
# The spreads of the random drifts, in standard deviations at maturity. The last reaches values
# that are as small as a float can hold.
_SPREADS = (2.0, 4.0, 8.0, 16.0)
_ENOUGH_PAYING = 256  # A tenth of these still shows a second direction.
_BATCH, _PATHS_A_DRIFT = 8, 256  # They place a drift to about a tenth of a standard deviation.
_MAX_DRIFTS = 64  # The likelihood ratio of each payment costs this many exponentials.
_MAX_MOVES = 24  # A move covers up to two standard deviations.
_LEAST_EFFECTIVE_SHARE = 0.15  # Weights are tempered until so many count, lest one path decide.
_SAME = 0.75  # Drifts this near, in standard deviations, serve the same paths.
_LEAST_EFFECTIVE = 64  # Of the last check's paths. With fewer, the weights are too uneven to trust.


class Found(NamedTuple):
    """A tilt, and states at which the option typically pays, shape (n, variables)."""

    tilt: Tilt
    states: Array


class _Peaks(NamedTuple):
    """The paths that pay anything, each on the date when it pays most."""

    paths: Indices
    log_paid: Array
    times: Array
    motion: Array  # Shape (factors, n).
    states: Array  # Shape (n, variables).


class Search:
    """The search for one option with one payoff.

    Attributes
    ----------
    spent : int
        The paths simulated so far.
    """

    def __init__(self, option: es.Bermudan, seed: Seed) -> None:
        self._option, self._seed, self.spent = option, seed, 0
        self._root = math.sqrt(option.times[-1])

    def run(self) -> Found | None:
        """The tilt; None if nothing pays, or if no constant drifts lead there reliably."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                tilt = self._tilt(self._scattered())
                return None if tilt is None else self._checked(tilt)
        except es.EvaluationError:  # The model or the payoff is not defined so far out.
            return None

    def _next_seed(self) -> Seed:
        return self._seed.child(self.spent)

    def _peaks(self, drifts: Array) -> _Peaks:
        option, count = self._option, drifts.shape[1]
        normals = random_legs(option, self._next_seed(), count)
        self.spent += count
        most, times, motions = np.zeros(count), np.zeros(count), np.zeros(drifts.shape)
        places = np.zeros((count, option.model.initial_state.size))
        for date, (states, motion) in enumerate(drifting(option, drifts, normals)):
            if option.times[date] > 0:
                paid = option.exercise_value(date, states)
                up = (paid > most).nonzero()[0]
                most[up], times[up] = paid[up], option.times[date]
                motions[:, up], places[up] = motion[:, up], states[up]
        paying = most.nonzero()[0]
        return _Peaks(
            paying, np.log(most[paying]), times[paying], motions[:, paying], places[paying]
        )

    def _scattered(self) -> _Peaks:
        for spread in _SPREADS:
            shape = self._option.model.factors, _PATHS
            drifts = self._next_seed().child("drifts").generator().standard_normal(shape)
            peaks = self._peaks(drifts * (spread / self._root))
            if peaks.paths.size >= _ENOUGH_PAYING:
                break
        return peaks

    def _tilt(self, scattered: _Peaks) -> Tilt | None:
        motion, times = scattered.motion, scattered.times
        waiting = np.argsort((motion**2).sum(axis=0) / times)  # The likeliest first.
        kept = np.zeros((0, len(motion)))
        while waiting.size:
            if len(kept) >= _MAX_DRIFTS:
                return None
            starts, waiting, known = waiting[:_BATCH], waiting[_BATCH:], len(kept)
            for drift in self._settled((motion[:, starts] / times[starts]).T, kept):
                if np.all(np.linalg.norm(kept - drift, axis=1) * self._root > _SAME):
                    kept = np.vstack([kept, drift])
            if len(kept) == known:
                break
            # A path is not covered if the drifts make it rarer than it was.
            waiting = waiting[Tilt(kept).log_ratios(motion[:, waiting], times[waiting]) > 0]
        return Tilt(kept) if len(kept) else None

    def _settled(self, drifts: Array, others: Array) -> Array:
        """Move each drift to the one that suits its own paying paths best, beside the `others`."""
        drifts, even_before = drifts.copy(), False
        for _ in range(_MAX_MOVES):
            peaks = self._peaks(np.repeat(drifts.T, _PATHS_A_DRIFT, axis=1))
            mixture = Tilt(np.vstack([drifts, others]))
            logs, even = peaks.log_paid + mixture.log_ratios(peaks.motion, peaks.times), True
            for k in np.unique(owners := peaks.paths // _PATHS_A_DRIFT):
                own = owners == k
                weights, power = _tempered(logs[own])
                drifts[k] = peaks.motion[:, own] @ weights / (peaks.times[own] @ weights)
                even &= power == 1
            if even and even_before:
                break
            even_before = even
        return drifts

    def _checked(self, tilt: Tilt) -> Found | None:
        seed = self._next_seed().child("check")
        peaks = self._peaks(tilt.drawn(seed, _PATHS))
        if not peaks.paths.size:
            return None
        logs = peaks.log_paid + tilt.log_ratios(peaks.motion, peaks.times)
        if _effective(np.exp(logs - logs.max())) < _LEAST_EFFECTIVE:
            return None
        # Without the payoff as a weight, the states crowd near the edge of the paying region.
        weights, _ = _tempered(logs - peaks.log_paid)
        chosen = (
            seed.child("states").generator().choice(logs.size, _PATHS, p=weights / weights.sum())
        )
        return Found(tilt, peaks.states[chosen])


def _effective(weights: Array) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def _tempered(logs: Array) -> tuple[Array, float]:
    """Weights from their logarithms, raised to a power that leaves enough of them to count."""
    logs, power = logs - logs.max(), 1.0
    while _effective(weights := np.exp(power * logs)) < _LEAST_EFFECTIVE_SHARE * logs.size:
        power *= 0.7  # Short steps, so that the weights stay as sharp as they may.
    return weights, power
