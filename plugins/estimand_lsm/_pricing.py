"""How one run spends its budget: on the policy, on the upper bound and on the pricing paths."""

import math
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

import estimand as es
from estimand.plugin import Run, missed
from estimand_lsm import _bounds as bounds
from estimand_lsm._dual import Gap
from estimand_lsm._fitting.training import Training
from estimand_lsm._policy import Policy, Stopped
from estimand_lsm._shortcuts.lognormal import European
from estimand_lsm._trainer import (
    FEW_PAYING,
    LEAST_TRAINING,
    MOST_TRAINING,
    SAMPLE_SIZES,
    Trainer,
    clipped,
    hopeless,
    training_needed,
)

if TYPE_CHECKING:
    from estimand_lsm._lsm import LSM

_TYPICAL_SIZE = 2**16  # The pricing paths that a control variate is set for, if not yet known.

_LOWER_BOUND = "a lower bound: the error leaves out the policy's shortfall, which upper=True bounds"

_IN_SAMPLE = es.Diagnostic.POOR_FIT.warning(
    "The policy has been valued only on its own training paths, so the value may be too high."
)
_NO_CALLS_FOR_GAP = es.Diagnostic.POOR_FIT.warning(
    "The upper bound needs more calls than are allowed, so the policy's shortfall is not bounded."
)
_FIRST_OUTER, _VISITS = 256, 8  # Each outer path starts inner ones at up to about so many dates.


class Pricing:
    """One option with one payoff, in one run."""

    def __init__(self, method: "LSM", option: es.Bermudan, run: Run) -> None:
        self.method, self.option, self.run, self.budget = method, option, run, run.budget
        self.trainer = Trainer(method, option, run)

    def estimate(self) -> es.Estimate:
        if (european := self.trainer.european) is not None and self._held_to_the_end(european):
            return self._european(european)
        if self.method.upper and self.run.calls_left < self._calls_for_gap(SAMPLE_SIZES[0][1]):
            return self._without_upper_bound()
        if not self.budget.has_tolerance:
            return self._for_size(self.budget.cap)
        return self._for_whole_interval() if self.method.upper else self._for_lower_bound()

    def _calls_for_gap(self, inner: int) -> int:
        """Roughly what the first round of an upper bound takes, with as much again for pricing."""
        return _FIRST_OUTER * (self.method.inner or inner) * min(len(self.option.times), _VISITS)

    def _without_upper_bound(self) -> es.Estimate:
        """The lower bound, which is all that the user's limit on calls can pay for."""
        method = evolve(self.method, upper=False, outer=None, inner=None)
        result = Pricing(method, self.option, self.run).estimate()
        result = evolve(result, warnings=(*result.warnings, _NO_CALLS_FOR_GAP))
        return evolve(result, converged=False) if self.budget.has_tolerance else result

    def _held_to_the_end(self, european: European) -> bool:
        return european.dominates or np.count_nonzero(self.option.times) == 1

    def _european(self, european: European) -> es.Estimate:
        """Price an option that is never exercised early.

        The control variate is then the cash flow itself, and only rounding is left.
        """
        training = self.trainer.fitted(LEAST_TRAINING, 0)
        spot = self.option.model.initial_state
        value = float(european.value(-1, spot)[0])
        # Far out of the money the formula's two terms are small, and so is their rounding.
        relative = 1e-10 / min(math.sqrt(european.variances.sum()), 1.0)
        rounding = min(1e-14 * (float(spot[0]) + european.strike), relative * value or math.inf)
        exact = es.Estimate(value=value, stderr=rounding, details={"held_to_the_end": True})
        result = bounds.bounded(
            self.option, exact, exact if self.method.upper else None, self.run.confidence
        )
        return self._described(result, training, self.method)

    def _for_size(self, size: int) -> es.Estimate:
        training, gap = self.trainer.policy(0), None
        method = evolve(self.method, training=training.paths)
        if method.upper:
            outer = method.outer or clipped(size // 256, 2**9, 2**12)
            inner = method.inner or clipped(math.isqrt(size), 2**8, 2**10)
            gap = Gap(training, inner, self.run.child("upper")).advance(outer)
            method = evolve(method, outer=outer, inner=inner)
            self.trainer.spent += gap.evaluations
        return self._priced(training, gap, self.budget, method)

    def _for_lower_bound(self) -> es.Estimate:
        training = self.trainer.trained(SAMPLE_SIZES[0][0])
        allowed = self.trainer.allowed(training)
        wanted = MOST_TRAINING
        if allowed and training.exercised.sum() >= FEW_PAYING:
            wanted = training_needed(training, allowed)
        wanted = self.trainer.affordable(min(wanted, self.budget.cap))
        if wanted >= 2 * training.paths:
            training = self.trainer.trained(wanted, level=1)
        return self._priced(
            training, None, self.budget, evolve(self.method, training=training.paths)
        )

    def _for_whole_interval(self) -> es.Estimate:
        """Improve the policy until its gap leaves room in the tolerance, then price in the rest."""
        sizes = [
            each for each in SAMPLE_SIZES if each[0] <= max(self.budget.cap, SAMPLE_SIZES[0][0])
        ]
        before = math.inf
        for level, (size, inner) in enumerate(sizes):
            training, left = self.trainer.trained(size, level), len(sizes) - 1 - level
            allowed = self.trainer.allowed(training)
            gap = self.trainer.gap(training, self.method.inner or inner, allowed, level)
            bound = gap.value + gap.error
            self._report(training, gap)
            if training.exercised.sum() < FEW_PAYING:
                continue
            if left and self.run.calls_left < self._calls_for_gap(sizes[level + 1][1]):
                break
            if bound <= 0.7 * allowed or hopeless(gap, allowed, left, before):
                break
            before = gap.value + gap.error / 2
        method = evolve(self.method, training=training.paths)
        # The pricing paths get what the gap leaves of the tolerance, if that is a tenth or more.
        if bound < 0.9 * allowed:
            budget = self._share(0.97 - bound / allowed, training)
            why = "The pricing paths could not make up the rest; raise n or the tolerance."
        else:
            budget = es.Budget(min(self.budget.cap, 2**20), atol=max(bound / 2, allowed) or 1.0)
            why = (
                f"The lower and upper bounds lie up to {bound:.2g} apart, which more pricing paths "
                "cannot close, so the run ended early. Loosen the tolerance, or give LSM a richer "
                "basis or more training or inner paths."
            )
        result = self._priced(training, gap, budget, method)
        others = tuple(
            each
            for each in result.warnings
            if es.Diagnostic.of(each) is not es.Diagnostic.TOLERANCE_MISSED
        )
        result = evolve(result, warnings=others, converged=True)
        if not self.budget.met_by(result):
            return missed(self.budget, result, why)
        return evolve(result, converged=not others)

    def _report(self, training: Training, gap: es.Estimate) -> None:
        """Make known the bounds that the training paths give, before any have been priced."""
        lower = es.Estimate(value=training.mean, stderr=training.stderr, warnings=(_IN_SAMPLE,))
        self.run.report(bounds.bounded(self.option, lower, _sum(lower, gap), self.run.confidence))

    def _share(self, share: float, training: Training) -> es.Budget:
        """The budget with a share of the tolerance."""
        budget = self.budget
        if self.trainer.immediate > training.mean:
            return es.Budget(budget.n, atol=share * self.trainer.allowed(training))
        return budget.scaled(share)

    def _priced(
        self, training: Training, gap: es.Estimate | None, budget: es.Budget, method: "LSM"
    ) -> es.Estimate:
        size = min(budget.cap, _TYPICAL_SIZE) if budget.has_tolerance else budget.cap
        stopped = Stopped(
            self.option.european, training.rule.for_sample_of(size), tilt=training.tilt
        )
        run = self.run.child("pricing", budget=budget)
        lower = run.estimate(stopped, es.MonteCarlo(method.sampler), same_mean=True)
        notes, warnings, upper = lower.notes, lower.warnings, None
        if (paying := training.exercised.sum()) < FEW_PAYING:
            warnings += (
                es.Diagnostic.POOR_FIT.warning(
                    f"Of {training.paths:,} training paths, {paying} paid anything, so the "
                    "exercise policy is unreliable. Raise training, unless the option is worthless."
                ),
            )
        if gap is None:
            notes = (_LOWER_BOUND, *notes)
        else:
            upper = _sum(lower, gap)
            if training.rule.option is not self.option:
                steps = training.rule.option.european.grid.steps
                notes = (*notes, f"the gap between the bounds was measured on {steps} steps")
        lower = evolve(lower, notes=notes, warnings=warnings)
        result = bounds.bounded(self.option, lower, upper, run.confidence)
        return self._described(result, training, method)

    def _described(self, result: es.Estimate, training: Training, method: "LSM") -> es.Estimate:
        now = self.trainer.immediate > 0 and result.value == self.trainer.immediate
        shares = training.probabilities
        if now:
            shares = np.where(np.arange(shares.size) == 0, 1.0, 0.0)
        details = {
            **result.details,
            "in_sample": max(training.in_sample, self.trainer.immediate),
            "policy": Policy(
                training.rule.for_sample_of(_TYPICAL_SIZE), self.option, now, shares, training.tilt
            ),
            "training": training.paths,
        }
        spent = result.evaluations + self.trainer.spent
        return evolve(result, details=details, evaluations=spent, method=method)


def _sum(lower: es.Estimate, gap: es.Estimate) -> es.Estimate:
    """The upper bound: two independent estimates added, with Welch's degrees of freedom."""
    own = lower.stderr or 0.0
    stderr = math.hypot(own, gap.stderr)
    dof = lower.dof * min(stderr / own, 1e3) ** 4 if 0 < own < math.inf else math.inf
    return es.Estimate(value=lower.value + gap.value, stderr=stderr, dof=dof, bias=lower.bias)
