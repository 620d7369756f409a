"""Choosing among the plugins' proposals."""

import math
from typing import Any, final

import numpy as np
from attrs import define, evolve, frozen

from estimand.core.budget import Budget
from estimand.core.diagnostics import Diagnostic
from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Problem
from estimand.core.proposal import Proposal, proposals
from estimand.core.result import Estimate
from estimand.support.errors import EstimandError, EvaluationError, InvalidInput, Unsupported

_FIRST_PILOT = 2**13
_LEAST_PILOT = 2**10
_PILOT_GROWTH = 8
_PILOT_SHARE = 16  # A fixed budget is this many times each pilot.
_NEARLY_DONE = 4  # Within this factor of its pilot, finishing is cheaper than trying another.
_BOLDEST_RATE = 4.0
_FAR_BEHIND = 20  # A grid this much worse than a sample has usually met a kink.
_TRAILING_RATE = 1.5
_MARGIN = 2.5  # Error bars between two estimates before they count as contradicting.
_DOUBT = 10.0  # The factor on an error that its own method does not vouch for.
_SMALL_DOUBT = 2.5  # One that already meets the tolerance usually needs only one more round.


@final
@frozen
class Automatic(Estimator):
    """Runs the method that the installed plugins' proposals, and short pilots, show to be best.

    It is what `estimate` uses when no method is named. Work is counted in evaluations, never timed,
    so one seed always makes the same choice. The estimate's ``method`` is the one that ran, and
    ``details["choice"]`` holds the ``reason`` and the ``pilots``.
    """

    @property
    def chooses_steps(self) -> bool:
        return True

    @property
    def consults_plugins(self) -> bool:
        """Always: the plugins propose the methods."""
        return True

    def estimate(self, problem: Problem, run: Run) -> Estimate:
        return _Race(problem, run).finish()


@define(eq=False)
class _Entrant:
    """A proposal, with what its latest pilot showed."""

    proposal: Proposal
    evaluations: int = 0
    shortfall: float = math.inf
    observed_rate: float | None = None
    estimate: Estimate | None = None

    def work(self, leader: "_Entrant | None" = None) -> float:
        """The projected work to meet the tolerance, in plain evaluations.

        Against a `leader`, a speculative method is given the best rate that it might yet show.
        """
        rate = self.proposal.rate
        if self.observed_rate is not None:
            # Two pilots measure a rate roughly, so the declared one keeps a share.
            rate = max((rate + 2 * self.observed_rate) / 3, 0.1)
        if leader is not None and self.proposal.speculative:
            if self.observed_rate is not None:
                rate = max(2 * self.observed_rate, rate)
            elif self.shortfall > _FAR_BEHIND * leader.shortfall:
                rate = max(_TRAILING_RATE, rate)
            else:
                rate = _BOLDEST_RATE
        growth = math.exp(min(math.log(max(self.shortfall, 1.0)) / rate, 200.0))
        return self.proposal.cost * max(self.evaluations, 1) * growth


class _Race:
    """One run of `Automatic`."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run, self._budget = problem, run, run.budget
        self._waiting = [_Entrant(each) for each in proposals(problem, run.budget)]
        self._pilots: list[dict[str, Any]] = []
        self._refusal: EstimandError | None = None
        self._spent = 0

    def finish(self) -> Estimate:
        while self._waiting:
            beaten = [method for each in self._waiting for method in each.proposal.outranks]
            field = [each for each in self._waiting if each.proposal.method not in beaten]
            field = field or list(self._waiting)
            if len(field) == 1:
                result = self._run_out(field[0], "no other proposal could beat it")
            elif self._budget.has_tolerance:
                result = self._to_tolerance(field)
            else:
                result = self._within_budget(field)
            if result is not None:
                return result
        raise self._refusal or Unsupported("No plugin proposes a method here. Name one.")

    def _attempt(self, entrant: _Entrant, run: Run) -> Estimate | None:
        """Run an entrant; one that refuses the problem leaves the race."""
        prepared = entrant.proposal.prepared
        try:
            problem = self._problem if prepared is None else prepared
            estimate = run.estimate(problem, entrant.proposal.method)
        except (Unsupported, InvalidInput, EvaluationError) as error:
            if isinstance(error, EvaluationError) and not entrant.proposal.speculative:
                raise
            self._set_aside(entrant, str(error))
            self._refusal = self._refusal or error
            return None
        self._spent += estimate.evaluations
        if entrant.proposal.speculative and self._contradicted(estimate):
            self._set_aside(entrant, "another method's pilot contradicts its value")
            return None
        return estimate

    def _contradicted(self, estimate: Estimate) -> bool:
        """Whether a method that assumes nothing sees a feature that this estimate missed.

        A gap of one error bar is only a suspicion, which a larger pilot settles.
        """
        witness = _safest(self._waiting)
        seen = witness.estimate
        if witness.proposal.speculative or seen is None or not _apart(estimate, seen, 1.0):
            return False
        budget = Budget(_PILOT_GROWTH * seen.evaluations)
        seen = self._attempt(witness, self._run.child("witness", budget=budget))
        return seen is not None and _apart(estimate, seen, _MARGIN)

    def _set_aside(self, entrant: _Entrant, why: str) -> None:
        self._pilots.append({"method": entrant.proposal.method, "set_aside": why})
        self._waiting.remove(entrant)

    def _pilot(self, entrant: _Entrant, run: Run) -> Estimate | None:
        estimate = entrant.estimate = self._attempt(entrant, run)
        if estimate is not None:
            size, error = estimate.evaluations, estimate.error
            self._pilots.append({"method": estimate.method, "evaluations": size, "error": error})
        return estimate

    def _chosen(self, entrant: _Entrant, estimate: Estimate, why: str) -> Estimate:
        choice = {"reason": f"{entrant.proposal.reason}; {why}", "pilots": tuple(self._pilots)}
        return evolve(
            estimate,
            evaluations=self._spent,
            details={**estimate.details, "choice": choice},
            _reported=None,
        )

    def _run_out(self, entrant: _Entrant, why: str) -> Estimate | None:
        estimate = self._attempt(entrant, self._run)
        return None if estimate is None else self._chosen(entrant, estimate, why)

    def _within_budget(self, field: list[_Entrant]) -> Estimate | None:
        size = self._budget.cap // _PILOT_SHARE
        if size < _LEAST_PILOT:
            return self._run_out(_safest(field), "the budget is too small for pilots")
        size = min(size, _FIRST_PILOT * _PILOT_GROWTH)
        errors = {}
        for entrant in field:
            estimate = self._pilot(entrant, self._run.child("pilot", budget=Budget(size)))
            if estimate is not None:
                shrink = (size / self._budget.cap) ** entrant.proposal.rate
                doubt = _DOUBT if estimate.warnings else 1.0
                errors[entrant] = float(np.max(estimate.error)) * shrink * doubt
        if not errors:
            return None
        best = min(errors, key=errors.__getitem__)
        best = best if math.isfinite(errors[best]) else _safest(list(errors))
        return self._run_out(best, "its pilot promised the least error")

    def _to_tolerance(self, field: list[_Entrant]) -> Estimate | None:
        """Give each entrant the true tolerance and a growing allowance, until one stands out."""
        allowance, running = _FIRST_PILOT, field
        while True:
            for entrant in running:
                size = min(max(int(allowance / entrant.proposal.cost), _LEAST_PILOT), self._cap)
                estimate = self._pilot(entrant, self._capped(size))
                if estimate is None:
                    continue
                if estimate.converged:
                    return self._chosen(entrant, estimate, "its pilot met the tolerance")
                self._measure(entrant, estimate)
                close = entrant.work() <= _NEARLY_DONE * allowance and size < self._cap
                if close and not entrant.proposal.speculative:
                    return self._run_out(entrant, "its pilot nearly met the tolerance")
            field = sorted((each for each in field if each in self._waiting), key=_Entrant.work)
            if not field:
                return None
            if allowance >= self._cap * max(each.proposal.cost for each in field):
                best = min(field, key=lambda each: (each.shortfall, each.proposal.speculative))
                return best.estimate and self._chosen(best, best.estimate, "it came nearest")
            least = field[0].work()
            running = [each for each in field if each.work(field[0]) < 2 * least]
            allowance *= _PILOT_GROWTH
            if len(running) == 1 or least < 2 * allowance or not math.isfinite(field[0].shortfall):
                return self._settle(field, allowance)

    @property
    def _cap(self) -> int:
        return self._budget.cap

    def _capped(self, size: int) -> Run:
        budget = self._budget
        return self._run.child(budget=Budget(size, atol=budget.atol, rtol=budget.rtol))

    def _measure(self, entrant: _Entrant, estimate: Estimate) -> None:
        allowed = np.maximum(self._budget.tolerance(estimate.value), np.finfo(float).tiny)
        with np.errstate(over="ignore"):
            shortfall = float(np.max(estimate.error / allowed))
        if Diagnostic.UNRELIABLE_ERROR in estimate.diagnostics:
            shortfall = _SMALL_DOUBT if shortfall <= 1 else shortfall * _DOUBT
        if math.isfinite(entrant.shortfall + shortfall) and shortfall > 0:
            growth = max(estimate.evaluations / entrant.evaluations, 2.0)
            entrant.observed_rate = math.log(entrant.shortfall / shortfall) / math.log(growth)
        entrant.shortfall, entrant.evaluations = max(shortfall, 1e-300), estimate.evaluations

    def _settle(self, field: list[_Entrant], allowance: int) -> Estimate | None:
        """Run the leader to the end. A speculative one gets no more work than the safest needs."""
        leader, safest, why = field[0], _safest(field), "its pilot promised the least work"
        if leader is safest or not math.isfinite(leader.shortfall):
            return self._run_out(safest, why)
        size = max(safest.work(), allowance) / leader.proposal.cost
        estimate = self._attempt(
            leader, self._run if size >= self._cap else self._capped(int(size))
        )
        if estimate is not None and estimate.converged:
            return self._chosen(leader, estimate, why)
        other = self._run_out(safest, f"{leader.proposal.method!r} stalled")
        if estimate is None or Diagnostic.UNRELIABLE_ERROR in estimate.diagnostics:
            return other
        if other is None or (not other.converged and np.max(estimate.error) < np.max(other.error)):
            return self._chosen(leader, estimate, "it came nearest")
        return other


def _safest(field: list[_Entrant]) -> _Entrant:
    """The first entrant that assumes nothing undeclared, if there is one."""
    return min(field, key=lambda each: each.proposal.speculative)


def _apart(estimate: Estimate, seen: Estimate, bars: float) -> bool:
    return bool(np.any(np.abs(estimate.value - seen.value) > estimate.error + bars * seen.error))
