"""The race among the plugins' proposals.

Each proposal is a candidate. One that another outranks waits, and one that refuses the problem is
set aside. A candidate is called ranked if its priority is not 0, the default, and so says how it
compares with the others. What happens next depends on the budget.

With a size alone, each runs a pilot on a share of it. The one whose error, projected at its
declared rate, is least then gets the whole size. An unranked one must win by a clear margin.

With a tolerance, each runs in turn towards that tolerance under a cap on its work. One that gets
there, or nearly, wins. Otherwise each one's work to finish is projected, those far behind drop out,
the cap grows, and the round is repeated until one stands out.

A candidate may wait in reserve until some estimate shows a need for it, such as a heavy tail or a
rare event. The race then starts again, and nothing that has run is run twice.

Every result is checked against the pilots of the other candidates that have an error bar. A
speculative candidate, which assumes smoothness that the problem has not declared, is checked more
strictly, and is abandoned if it stalls.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve

from estimand.core.budget import Budget
from estimand.core.diagnostics import Diagnostic
from estimand.core.estimator import Run
from estimand.core.problem import Problem
from estimand.core.proposal import Proposal
from estimand.core.result import Estimate
from estimand.core.rounds import shortfall
from estimand.methods.candidate import Candidate
from estimand.sampling.stopping import FIRST_SIZE, MAX_SIZE_WITH_WARNINGS
from estimand.support.calls.counts import present_count
from estimand.support.calls.supervisor import ENDINGS
from estimand.support.errors import EstimandError, EvaluationError, InvalidInput, Unsupported

_FIRST_PILOT_WORK = 2**13  # A few milliseconds, in which most loose tolerances are met outright.
_PILOT_GROWTH = 8  # All the earlier rounds then add only a seventh to the last one.
_SIZE_OVER_PILOT = 16  # With a size alone, four such pilots add a quarter to the work.
_NEARLY_DONE = 4  # Within this factor of its pilot's work, finishing beats trying other methods.
_CLOSE_RACE = 2  # Projections of work are too rough to tell candidates apart within this factor.
_LEAST_CALLS_OVER_CHECK = 4  # A second look at a gap may take a quarter of the calls that are left.
_CONTRADICTION = 2.5  # Error bars at 95%, so five standard errors: not a gap that chance makes.


class Race:
    """One run of `Automatic`. A step that gives None has changed the candidates, who go again."""

    _compares_all = False  # Whether a pilot may well be better than the last run.

    def __init__(self, problem: Problem, run: Run, offered: Sequence[Proposal]) -> None:
        self._problem, self._run, self._budget = problem, run, run.budget
        candidates = [Candidate(each) for each in offered]
        self._remaining = [each for each in candidates if each.proposal.needed is None]
        self._reserves = [each for each in candidates if each.proposal.needed is not None]
        if any(each.proposal.self_sufficient for each in self._remaining):
            self._reserves.clear()
        self._changed = False  # Whether a candidate has joined since the race last started.
        self._log: list[dict[str, Any]] = []
        self._first_refusal: EstimandError | None = None
        self._evaluations = 0
        self._supervisor = present_count().supervisor
        self._sound: list[tuple[Candidate, Estimate]] = []  # Every estimate not contradicted.
        # Where calls are costly the first pilots are as short as an error bar allows.
        self._first_work = FIRST_SIZE if self._supervisor.expensive else _FIRST_PILOT_WORK

    def finish(self) -> Estimate:
        """The winner's estimate, or the first refusal if every candidate refuses.

        If a limit or Ctrl-C has cut the race short, it is the best estimate that any has made.
        """
        result = None
        try:
            result = self._winner()
        except ENDINGS as ending:
            if not self._sound:
                raise
            self._supervisor.end(ending)
        except (Unsupported, InvalidInput):
            if not (self._sound and self._run.calls_left < self._budget.cap):
                raise
            self._supervisor.limited = True
        else:
            cut_short = self._compares_all or self._supervisor.limited
            if result.converged or not cut_short or _hopeless(result):
                return result
        candidate, best = min(reversed(self._sound), key=lambda pair: shortfall(pair[1]))
        if result is not None and shortfall(result) <= shortfall(best):
            return result
        if self._budget.has_tolerance:  # A witness ran without it.
            best = evolve(best, converged=best.converged or False)
        return self._chosen(candidate, best, "its error was the least within the limits")

    def _winner(self) -> Estimate:
        while self._remaining:
            outranked = [method for each in self._remaining for method in each.proposal.outranks]
            candidates = [each for each in self._remaining if each.proposal.method not in outranked]
            candidates = candidates or list(self._remaining)
            self._changed = False
            if (result := self._race(candidates)) is not None:
                return result
        raise self._first_refusal or Unsupported("No plugin proposes a method here. Name one.")

    def _race(self, candidates: list[Candidate]) -> Estimate | None:
        if len(candidates) == 1:
            return self._run_alone(candidates[0])
        if self._budget.has_tolerance:
            return self._race_to_tolerance(candidates)
        return self._race_within_size(candidates)

    def _run_alone(self, candidate: Candidate) -> Estimate | None:
        """Run a candidate with no rival, after a pilot if a reserve may be waiting for one."""
        why, size = (
            "no other proposal could beat it",
            self._pilot_size(candidate, self._first_work),
        )
        if self._reserves and self._budget.has_tolerance and size < self._budget.cap:
            pilot = self._run_pilot(candidate, self._capped(size))
            if pilot is None or self._changed:
                return None
            if pilot.converged or _hopeless(pilot):
                return self._chosen(candidate, pilot, why)
        return self._run_in_full(candidate, why)

    def _pilot_size(self, candidate: Candidate, work: int) -> int:
        return min(max(int(work / candidate.proposal.cost), FIRST_SIZE), self._budget.cap)

    def _race_within_size(self, candidates: list[Candidate]) -> Estimate | None:
        cap = self._budget.cap
        size = min(cap // _SIZE_OVER_PILOT, _FIRST_PILOT_WORK * _PILOT_GROWTH)
        if size < FIRST_SIZE:
            # Pilots would cost more than they gain, so they are run only where no rank decides.
            safest = safest_of(candidates)
            unranked = [c for c in candidates if not (c.ranked or c.proposal.speculative)]
            candidates = [safest, *(each for each in unranked if each is not safest)]
            if len(candidates) == 1 or safest.proposal.priority > 0:
                return self._run_in_full(safest, "the budget is too small for pilots")
            size = min(cap, FIRST_SIZE)
        errors = {}
        for candidate in candidates:
            pilot = self._run_pilot(candidate, self._run.child("pilot", budget=Budget(size)))
            if self._changed:
                return None
            if pilot is not None:
                errors[candidate] = candidate.projected_error(pilot, size, cap)
        if not errors:
            return None
        best = min(errors, key=errors.__getitem__)
        best = best if math.isfinite(errors[best]) else safest_of(list(errors))
        return self._run_in_full(best, "its pilot promised the least error")

    def _race_to_tolerance(self, candidates: list[Candidate]) -> Estimate | None:
        work = max(self._first_work, *(int(each.proposal.least_work) for each in candidates))
        running = candidates
        while True:
            if (result := self._run_round(running, work)) is not None or self._changed:
                return result
            candidates = sorted(
                filter(self._remaining.__contains__, candidates), key=Candidate.work
            )
            if not candidates:
                return None
            if work >= self._budget.cap * max(each.proposal.cost for each in candidates):
                # Every candidate has had the user's whole cap.
                best = min(candidates, key=lambda c: (c.error_ratio, c.proposal.speculative))
                return best.pilot and self._chosen(best, best.pilot, "it came nearest")
            leader = candidates[0]
            running = [c for c in candidates if c.work(leader) < _CLOSE_RACE * leader.work()]
            work *= _PILOT_GROWTH
            # Another round is no use with one runner, with no error bar, or when finishing costs
            # less than two such rounds.
            if len(running) == 1 or leader.work() < 2 * work or math.isinf(leader.error_ratio):
                return self._finish_with_leader(candidates, work)

    def _run_round(self, running: list[Candidate], work: int) -> Estimate | None:
        """Pilot each candidate in turn, until one meets the tolerance or nearly does.

        An unranked candidate is not known to beat those after it, so it cannot end the round. If it
        meets the tolerance, the whole round is run, and it wins only by beating every other pilot.
        """
        converged: list[Candidate] = []
        for candidate in running:
            size = self._pilot_size(candidate, work)
            pilot = self._run_pilot(candidate, self._capped(size))
            if self._changed:
                return None
            if pilot is None:
                continue
            if _hopeless(pilot):
                return self._chosen(candidate, pilot, "it found that no method would do better")
            may_end = candidate.ranked and not converged
            if pilot.converged and may_end:
                return self._chosen(candidate, pilot, "its pilot met the tolerance")
            if pilot.converged:
                converged.append(candidate)
            near = candidate.work() <= _NEARLY_DONE * work and size < self._budget.cap
            if any(each.proposal.least_work for each in running):
                # So large a round can be near the cap, where finishing would only run into it.
                near = near and 2 * candidate.work() <= candidate.proposal.cost * self._budget.cap
            if near and may_end and not candidate.proposal.speculative:
                return self._run_in_full(candidate, "its pilot nearly met the tolerance")
        if not converged:
            return None
        best = min(converged, key=lambda each: (each.inefficiency(), not each.ranked))
        if best.ranked:  # The ranks then decide, as they would without the others.
            best = next(each for each in converged if each.ranked)
        return best.pilot and self._chosen(best, best.pilot, "its pilot met the tolerance")

    def _finish_with_leader(self, by_work: list[Candidate], work: int) -> Estimate | None:
        """Run the leader to the end, but on no more work than the safest candidate would need."""
        leader, safest, why = by_work[0], safest_of(by_work), "its pilot promised the least work"
        if leader is safest or math.isinf(leader.error_ratio):
            return self._run_in_full(safest, why)
        size = max(safest.work(), work) / leader.proposal.cost
        run = self._run if size >= self._budget.cap else self._capped(int(size))
        estimate = self._attempt(leader, run)
        if self._changed:
            return None
        if estimate is not None and (estimate.converged or _hopeless(estimate)):
            return self._chosen(leader, estimate, why)
        other = self._run_in_full(safest, f"{leader.proposal.method!r} stalled")
        if self._changed or estimate is None or Diagnostic.UNRELIABLE_ERROR in estimate.diagnostics:
            return other
        if other is None or (not other.converged and np.max(estimate.error) < np.max(other.error)):
            return self._chosen(leader, estimate, "it came nearest")
        return other

    def _capped(self, size: int) -> Run:
        """The user's tolerance and seed under a lower cap, so that a pilot can be the answer."""
        return self._run.child(budget=self._budget.scaled(n=size))

    def _run_pilot(self, candidate: Candidate, run: Run) -> Estimate | None:
        if candidate.size >= run.budget.cap:
            return candidate.pilot
        pilot = candidate.pilot = self._attempt(candidate, run)
        if pilot is not None:
            candidate.size = run.budget.cap
            if self._budget.has_tolerance:
                candidate.record(pilot, self._budget)
            size, error = pilot.evaluations, pilot.error
            self._log.append({"method": pilot.method, "evaluations": size, "error": error})
        return pilot

    def _run_in_full(self, candidate: Candidate, why: str) -> Estimate | None:
        estimate = candidate.final = candidate.final or self._attempt(candidate, self._run)
        if estimate is None or self._changed:
            return None
        return self._chosen(candidate, estimate, why)

    def _attempt(self, candidate: Candidate, run: Run) -> Estimate | None:
        """Run a candidate. One that refuses the problem, or is contradicted, is set aside."""
        proposal = candidate.proposal
        # A constant problem would not reach the method, which may allow for its own rounding.
        prepared = proposal.prepared
        problem = self._problem if prepared is None or prepared.constant else prepared
        try:
            estimate = run.estimate(problem, proposal.method, same_mean=True)
        except (Unsupported, InvalidInput, EvaluationError) as error:
            # A function may fail at a grid's special nodes alone. At random points it is at fault.
            # A reserve has special points too, and runs only after random ones have gone well.
            at_random = not proposal.speculative and proposal.needed is None
            if isinstance(error, EvaluationError) and at_random:
                raise
            if isinstance(error, EvaluationError):
                self._note_failure(error)
            self._set_aside(candidate, str(error))
            self._first_refusal = self._first_refusal or error
            return None
        self._evaluations += estimate.evaluations
        if self._contradicted(candidate, estimate):
            self._set_aside(candidate, "another method's pilot contradicts its value")
            self._sound = [pair for pair in self._sound if pair[0] is not candidate]
            return None
        self._sound.append((candidate, estimate))
        if self._reserves and not proposal.speculative:
            self._call_up_reserves(estimate)
        return estimate

    def _note_failure(self, error: EvaluationError) -> None:
        """Hear of a failure at a method's special points. A large sample would meet it again."""

    def _call_up_reserves(self, estimate: Estimate) -> None:
        for reserve in list(self._reserves):
            if reserve.proposal.needed is not None and reserve.proposal.needed(estimate):
                self._reserves.remove(reserve)
                self._remaining.append(reserve)
                self._remaining.sort(key=lambda each: -each.proposal.priority)
                self._changed = True

    def _contradicted(self, candidate: Candidate, estimate: Estimate) -> bool:
        """Whether a method that assumes nothing sees a feature that this estimate missed.

        A gap of one error bar may be chance, so it is tested again on a larger, fresh sample.
        """
        speculative = candidate.proposal.speculative
        # A pilot that saw no variation agrees with anything, so it is no witness.
        witnesses = [
            each
            for each in self._remaining
            if not (each.proposal.speculative or each.pilot is None)
            and np.isfinite(each.pilot.error).any()
        ]
        if not witnesses or safest_of(witnesses) is candidate:
            return False
        if not speculative and (candidate is safest_of(self._remaining) or estimate.warnings):
            return False
        others = (each for each in witnesses if each is not candidate)
        against = [each for each in others if each.pilot and _disagree(estimate, each.pilot, 1.0)]
        if not against or (witness := safest_of(against)).pilot is None:
            return False
        budget = Budget(_PILOT_GROWTH * witness.pilot.evaluations)
        if _LEAST_CALLS_OVER_CHECK * budget.cap > self._run.calls_left or self._supervisor.ending:
            return not witness.pilot.warnings and _disagree(estimate, witness.pilot, _CONTRADICTION)
        check = self._attempt(witness, self._run.child("witness", budget=budget))
        if check is None or (check.warnings and not speculative):
            return False
        return _disagree(estimate, check, _CONTRADICTION)

    def _set_aside(self, candidate: Candidate, why: str) -> None:
        self._log.append({"method": candidate.proposal.method, "set_aside": why})
        self._remaining.remove(candidate)
        self._changed |= bool(candidate.proposal.outranks)  # Those that it outranked may now run.

    def _chosen(self, candidate: Candidate, estimate: Estimate, why: str) -> Estimate:
        """The race's result.

        `Run.estimate` would name `Automatic` as its ``method``, unless `_reported` is cleared.
        """
        choice = {"reason": f"{candidate.proposal.reason}; {why}", "pilots": tuple(self._log)}
        details = {**estimate.details, "choice": choice}
        return evolve(estimate, evaluations=self._evaluations, details=details, _reported=None)


def safest_of(candidates: list[Candidate]) -> Candidate:
    """The first candidate that is not speculative, if there is one; a ranked one if possible."""
    return min(candidates, key=lambda each: (each.proposal.speculative, not each.ranked))


def _hopeless(estimate: Estimate) -> bool:
    """Whether the mean is known to be infinite, or millions of points have shown no variation."""
    if Diagnostic.DIVERGENT in estimate.diagnostics:
        return True
    kinds = estimate.diagnostics & {Diagnostic.HEAVY_TAIL, Diagnostic.NO_VARIATION}
    return bool(kinds) and estimate.evaluations >= MAX_SIZE_WITH_WARNINGS


def _disagree(estimate: Estimate, check: Estimate, bars: float) -> bool:
    """Whether the gap is over the estimate's error plus so many of the check's error bars."""
    return bool(np.any(np.abs(estimate.value - check.value) > estimate.error + bars * check.error))
