"""The race when calls are few, so that they are the only cost, and pilots must be tiny.

A speculative candidate, such as a sparse grid, goes first with a third of the calls. If its error
is already less than any sample could reach, it takes the rest. Otherwise the others run pilots of a
few points, and the least projected error decides. A grid goes on from its pilot's points.
"""

import contextlib
import math
from collections.abc import Sequence

import numpy as np
from attrs import evolve

from estimand.core.budget import Budget
from estimand.core.diagnostics import Diagnostic
from estimand.core.estimator import Run
from estimand.core.problem import Problem, Recorded
from estimand.core.proposal import Proposal
from estimand.core.result import Estimate
from estimand.methods.candidate import Candidate
from estimand.methods.race import Race, safest_of
from estimand.problems.combination import Combination
from estimand.support.calls.counts import at_most, counting, present_count
from estimand.support.calls.supervisor import OutOfCalls
from estimand.support.errors import EvaluationError

# With more calls than these, with a size alone or with a tolerance, the usual pilots cost little.
_FEW_FOR_SIZE, _FEW_FOR_TOLERANCE = 2**14, 2**12
_SPECULATIVE_SHARE, _LEAST_SPECULATIVE_PILOT = 1 / 3, 32
_PILOT_SHARE, _LEAST_PILOT = 1 / 16, 16  # So many points give a deviation to about a fifth.
# A grid's error in so few points fell at rates of 1 to 4 on Genz's smooth families.
_SPECULATIVE_RATE, _LEAST_RATE = 2.0, 0.5
# With so many calls for each pair of coordinates, a grid shows whether the function is smooth. Its
# later rate was then about the second number times its rate so far.
_TELLING_CALLS, _ACCELERATION = 8, 3.0
_AHEAD = 4  # In one dimension, Sobol' points can beat deviation / calls by about this factor.
# From so many calls on, a sample leaves this share for the searches for jumps and thresholds.
_GUARDED_CALLS, _GUARDS_SHARE = 512, 1 / 8


def has_few_calls(problem: Problem, run: Run, offered: Sequence[Proposal]) -> bool:
    """Whether calls are costly, too few for the usual pilots, and there is a choice to make."""
    few = _FEW_FOR_TOLERANCE if run.budget.has_tolerance else _FEW_FOR_SIZE
    if run.budget.cap >= few or isinstance(problem, Recorded):
        return False
    return present_count().supervisor.expensive and any(each.speculative for each in offered)


def calls_per_point(problem: Problem) -> int:
    """The calls that one evaluation is known to take."""
    return sum(map(calls_per_point, problem.terms)) if isinstance(problem, Combination) else 1


class RaceForFewCalls(Race):
    """One run of `Automatic` whose calls, pilots and checks included, are limited to its cap."""

    _compares_all = True

    def __init__(self, problem: Problem, run: Run, offered: Sequence[Proposal]) -> None:
        # A grid beats a sample only once it can afford the pairs of coordinates, twice over.
        dim, self._cost = problem.noise.dim, calls_per_point(problem)
        enough = run.calls_left / self._cost >= 4 * dim * (dim - 1) + _LEAST_PILOT
        at_once = [p for p in offered if p.needed is None and (enough or not p.speculative)]
        super().__init__(problem, run, at_once)
        self._failure: EvaluationError | None = None
        self._resumable = run.resumable()

    def finish(self) -> Estimate:
        """The best estimate, with a warning if the function failed where a grid looked.

        So small a sample may never meet the place again. A failure at the very centre is that of a
        formula such as sin(x) / x, and no sign of trouble nearby.
        """
        result = super().finish()
        if self._failure is None:
            return result
        warning = Diagnostic.UNRELIABLE_ERROR.warning(
            f"The estimate leaves out a point at which the function failed: {self._failure}"
        )
        converged = False if self._budget.has_tolerance else result.converged
        return evolve(result, warnings=(*result.warnings, warning), converged=converged)

    def _note_failure(self, error: EvaluationError) -> None:
        try:
            with counting(1):
                self._problem.evaluate(self._problem.noise.centre[np.newaxis])
        except EvaluationError:
            return
        except OutOfCalls:
            pass
        self._failure = error

    def _race(self, candidates: list[Candidate]) -> Estimate | None:
        total, projected = self._run.calls_left / self._cost, {}
        for candidate in sorted(candidates, key=lambda each: not each.proposal.speculative):
            if len(candidates) == 1 or (pilot := self._pilot(candidate, total)) is None:
                if self._changed:
                    return None
                continue
            if candidate.proposal.speculative and pilot.converged:
                # It may now check itself at more points than its pilot could afford.
                return self._with_the_rest(candidate, "its pilot met the tolerance")
            if _beyond_sampling(pilot, total):
                return self._with_the_rest(candidate, "its pilot was better than any sample")
            if candidate.proposal.speculative and _says_nothing(pilot):
                self._set_aside(candidate, "its error is as large as the function's deviation")
            projected[candidate] = pilot
        if not (left := [each for each in candidates if each in self._remaining]):
            return None
        errors = {each: self._projected(each, projected.get(each)) for each in left}
        best = min(errors, key=errors.__getitem__)
        best = best if math.isfinite(errors[best]) else safest_of(left)
        return self._with_the_rest(best, "it promised the least error for the calls")

    def _pilot(self, candidate: Candidate, total: float) -> Estimate | None:
        if candidate.proposal.speculative:
            calls = int(max(_SPECULATIVE_SHARE * total, min(total, _LEAST_SPECULATIVE_PILOT)))
            run = self._resumable.child(budget=self._budget.scaled(n=calls))
        elif any(each.proposal.speculative for each in self._remaining):
            calls = max(int(_PILOT_SHARE * total), _LEAST_PILOT)
            run = self._run.child("pilot", budget=Budget(calls))
        else:
            return None
        with contextlib.suppress(OutOfCalls), at_most(calls * self._cost):
            return self._run_pilot(candidate, run)
        self._set_aside(candidate, "it needs more calls")
        return None

    def _projected(self, candidate: Candidate, pilot: Estimate | None) -> float:
        """The error if the candidate gets the calls that are left."""
        if pilot is None:
            return math.inf
        left, used = self._run.calls_left, max(pilot.calls, 1)
        if not candidate.proposal.speculative:
            decline = (used / max(left, 1)) ** candidate.proposal.rate
        elif Diagnostic.UNRELIABLE_ERROR in pilot.diagnostics:
            return math.inf
        else:
            decline = (used / (used + left)) ** _likely_rate(pilot, self._problem.noise.dim)
        return float(np.max(pilot.error) * decline)

    def _with_the_rest(self, candidate: Candidate, why: str) -> Estimate | None:
        left = self._run.calls_left / self._cost
        if candidate.proposal.speculative:
            run = self._resumable
            self._evaluations -= candidate.pilot.evaluations if candidate.pilot else 0
        else:
            size = left - (_GUARDS_SHARE * left if left >= _GUARDED_CALLS else 0)
            run = self._capped(max(int(size), 1))
        if (estimate := self._attempt(candidate, run)) is None or self._changed:
            return None
        unspent = self._run.calls_left / self._cost
        stalled = candidate.proposal.speculative and unspent > max(left / 2, _LEAST_PILOT)
        if stalled and not (estimate.converged or _beyond_sampling(estimate, _AHEAD * unspent)):
            self._set_aside(candidate, "it has reached its finest rule")
            if self._remaining:
                return None
        return self._chosen(candidate, estimate, why)


def _likely_rate(pilot: Estimate, dim: int) -> float:
    """The rate at which a rule's error will go on falling, from how far it has fallen."""
    deviation = pilot.details.get("deviation")
    if deviation is None or pilot.calls < max(_TELLING_CALLS * dim**2, 2):
        return _SPECULATIVE_RATE
    with np.errstate(all="ignore"):
        so_far = float(np.log(np.nanmin(np.divide(deviation, pilot.error)))) / math.log(pilot.calls)
    return min(max(_LEAST_RATE, _ACCELERATION * so_far), _SPECULATIVE_RATE)


def _says_nothing(pilot: Estimate) -> bool:
    """Whether a rule's error is no less than that of a single random point."""
    deviation = pilot.details.get("deviation")
    return deviation is not None and bool(np.any(pilot.error > deviation))


def _beyond_sampling(pilot: Estimate, calls: float) -> bool:
    """Whether a rule's error is under deviation / calls, which no sample's would be."""
    deviation = pilot.details.get("deviation")
    if deviation is None or Diagnostic.UNRELIABLE_ERROR in pilot.diagnostics:
        return False
    return bool(np.all(pilot.error * calls < deviation))
