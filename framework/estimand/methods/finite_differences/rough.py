"""A step that balances truncation against sampling, for any method."""

import math
from typing import Any

import numpy as np
from attrs import evolve
from numpy.typing import NDArray

from estimand.core.budget import MAX_SIZE, Budget
from estimand.core.capabilities import QUASI_MONTE_CARLO
from estimand.core.diagnostics import Diagnostic
from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.derivatives.differences import Differences
from estimand.derivatives.stencils import GuessesScales, Stencils, Steps
from estimand.kernels.jit import Array
from estimand.methods.finite_differences.search import (
    MAX_SHRINKS,
    NOISE_MARGIN,
    ROUNDING,
    UNRESOLVED,
    Search,
)
from estimand.sampling.stopping import missed, until_accurate
from estimand.support.calls.counts import present_count
from estimand.support.errors import InvalidInput
from estimand.support.protocols import offers

_ROUGH_SHARE = 0.3  # What truncation may take of the tolerance.
_FIRST_SIZE = 2**12  # About 300 paths then cross a kink at the money.
# The truncation error gets half of the points. With a quarter, its noise often hid it.
_CHECK_SHARE, _LEAST_CHECK = 2, 1024
_FIRST_SHARE_OF_CALLS = 1 / 3  # Of limited calls. The steps may shrink, and that repeats a round.
_RESOLVED = 0.2  # A value known to this share of itself rests on a hundred paths or more.
# A trial step is this share of the present one. It resolves some hundred periods in a scale.
_TRIAL_STEP = 1 / 50
_NOISIER = 3.0  # Two error bars of one size differ by less.
_MANY_BARS = 200.0  # Under a net too, that takes 800 paths, of which a trial step keeps 16.
_CONTRADICTION = 2.5  # Error bars at 95%, so five standard errors: not a gap that chance makes.
# A second trial has this many times the points, and is of no use past this share of the step.
_SECOND_TRIAL, _LONGEST_TRIAL = 16, 0.5
_MAX_LEAST_SIZE = 2**17  # A method that refuses so many points refuses for another reason.


class Finished(Exception):
    """Ends the stopping rule's loop with an estimate that more points cannot improve."""

    def __init__(self, estimate: Estimate) -> None:
        self.estimate = estimate


class RoughSearch(Search):
    """A step that balances truncation against sampling, for any method."""

    def __init__(self, stencils: Stencils, method: Estimator, run: Run) -> None:
        super().__init__(stencils, run, stencils.wide())
        self._method, self._evaluations, self._budget = method, 0, run.budget
        self._sample(min(_FIRST_SIZE, run.budget.cap, self._affordable(_FIRST_SHARE_OF_CALLS)))
        self._confirm_steps()
        first = self._reported()
        self.least_sizes = np.ravel(np.maximum(np.abs(first.value) - first.error, 0.0))

    def _affordable(self, share: float) -> int:
        """The size at which a round, its check and a trial step take this share of the calls."""
        if self._run.calls_left == math.inf:
            return MAX_SIZE
        stencils, steps = self._stencils, self._steps
        terms = 2 * len(stencils.derivatives(steps).terms) + len(stencils.truncations(steps).terms)
        return max(int(share * self._run.calls_left / terms), 2)

    def _confirm_steps(self) -> None:
        """Take far shorter steps for as long as those contradict the present ones.

        A mean that oscillates within a step gives the same difference at twice the step, so the
        truncation error does not show it.
        """
        if not offers(self._stencils.family, GuessesScales):
            return
        for _ in range(MAX_SHRINKS):
            wide, sizes = self._sampled, tuple(_TRIAL_STEP * size for size in self._steps.sizes)
            steps = self._steps._replace(sizes=sizes)
            differences = self._posed(self._stencils.derivatives(steps))
            short = self._at_least(differences, wide.method or self._method, "short", self.size)
            rounding = self.check.rounding / _TRIAL_STEP ** max(self._stencils.orders)
            allowed = _CONTRADICTION * (np.ravel(wide.error + short.error) + rounding)
            gaps = np.ravel(np.abs(short.value - wide.value))
            # A step so short that no path crosses a jump disagrees too. But it then has less noise,
            # and the gap is the part of a few hundred paths at most.
            real = np.ravel(short.error) > _NOISIER * self._sampling
            real |= gaps > _MANY_BARS * self._sampling
            # Both ends of a wide step may lie past everything that varies.
            blind = np.ravel(np.isinf(wide.error)) & (gaps > 0)
            if short.warnings:
                return
            if not np.any(blind | (real & (gaps > allowed))):
                # Where the trial is much noisier, shared noise would show no more than it has.
                clear = real & (gaps <= self.check.bias + np.ravel(short.error))
                between = None if clear.all() else self._contradicting_steps(steps, rounding)
                if between is None:
                    return
                steps = between
            self._steps = steps
            self._sample(self.size)

    def _contradicting_steps(self, short: Steps, rounding: Array) -> Steps | None:
        """Shorter steps that quietly give another mean than the present ones; None if none do.

        A mean with a kink at every integer, such as a stock's cost under a discrete demand, does
        so. So does a step too short for any path to cross a jump. But the gap then tells how many
        paths cross at the present step, and so how short a second trial can be and keep some.
        """
        bars = self._gap_in_bars(short, self.size, rounding, margin=1.0)
        size = min(_SECOND_TRIAL * self.size, self._run.budget.cap)
        enough = _MANY_BARS * _TRIAL_STEP * self.size / size
        if bars * _LONGEST_TRIAL < enough:
            return None
        share = max(enough / bars, _TRIAL_STEP)
        steps = short._replace(sizes=tuple(share * each for each in self._steps.sizes))
        return steps if self._gap_in_bars(steps, size, rounding, margin=_CONTRADICTION) else None

    def _gap_in_bars(self, steps: Steps, size: int, rounding: Array, *, margin: float) -> float:
        """The largest change at these steps that noise and truncation cannot explain, or 0.

        It is measured on shared noise, on which a small gap stands out, and in its own error bars,
        of which `margin` are put down to noise.
        """
        wide, trial = (self._posed(self._stencils.derivatives(s)) for s in (self._steps, steps))
        matrix = np.hstack([wide.matrix, -trial.matrix])
        paired = evolve(wide, terms=(*wide.terms, *trial.terms), matrix=matrix)
        gap = self._at_least(paired, self._sampled.method or self._method, "gap", size)
        gaps, noise = np.ravel(np.abs(gap.value)), np.ravel(gap.error) + rounding
        allowed = self.check.bias + NOISE_MARGIN * self._sampling + margin * noise
        over = (gaps > allowed) & (noise > 0)
        return 0.0 if gap.warnings else float(np.max(gaps[over] / noise[over], initial=0.0))

    def reach(self, budget: Budget) -> Estimate:
        if (affordable := max(self._affordable(1.0), self.size)) < budget.cap:
            budget = budget.scaled(n=affordable)
            present_count().supervisor.limited = True
        self._budget = budget
        try:
            return until_accurate(
                self._run.child(budget=budget),
                self._advance,
                fit=lambda size: size if size == budget.cap else 1 << size.bit_length() - 1,
                first=self.size,
                best_rate=QUASI_MONTE_CARLO.best_rate,
            )
        except Finished as finished:
            return finished.estimate

    def _advance(self, size: int) -> Estimate:
        if size > self.size:
            # The steps that this size will call for are foreseen, which saves most repeats.
            self._rebalance(self._sampled.value, self._sampling * math.sqrt(self.size / size) / 2)
            self._sample(size)
            if not self._budget.has_tolerance or self._budget.met_by(self._sampled):
                self._confirm_steps()
        return self._unless_finished(self._reported())

    def _sample(self, size: int) -> None:
        for attempt in range(1, MAX_SHRINKS + 1):
            estimate = self._measure(size)
            steps, check = self._steps, self.check
            if self._run.calls_left < math.inf:  # The calls may not last for another attempt.
                self._sampled = self._with_bias(estimate, settled=True)
                self._run.report(self._reported())
            if attempt == MAX_SHRINKS or not self._rebalance(estimate.value, self._sampling):
                break
            if self._affordable(1.0) < size:
                self._steps, self.check = steps, check
                break
        self._sampled = self._with_bias(estimate, settled=attempt < MAX_SHRINKS)
        self._run.report(self._reported())

    def _reported(self) -> Estimate:
        """The last sample's estimate, with all the work so far."""
        return evolve(self._sampled, evaluations=self._evaluations)

    def _posed(self, differences: Differences) -> Differences:
        """What the method is given for these differences."""
        return differences

    @staticmethod
    def _check_size(size: int) -> int:
        return min(max(size // _CHECK_SHARE, _LEAST_CHECK), size)

    def _unless_finished(self, estimate: Estimate) -> Estimate:
        budget = self._budget
        if budget.has_tolerance and UNRESOLVED in estimate.warnings:
            raise Finished(missed(budget, estimate, "More points would not help."))
        unmet = budget.has_tolerance and not budget.met_by(estimate)
        if (
            unmet
            and np.all(np.isfinite(estimate.error))
            and (result := self._below_rounding(budget, estimate))
        ):
            raise Finished(result)
        return estimate

    def _rebalance(self, value: Any, sampling: Array) -> bool:
        value = np.ravel(value)
        return self._shrink(_ROUGH_SHARE * self._budget.tolerance(value), value, sampling)

    def _measure(self, size: int) -> Estimate:
        derivatives = self._stencils.derivatives(self._steps)
        estimate = self._at_least(self._posed(derivatives), self._method, "differences", size)
        truncations = self._posed(self._stencils.truncations(self._steps))
        errors = self._at_least(
            truncations, estimate.method or self._method, "check", self._check_size(size)
        )
        check = self._checked(derivatives, errors.value, errors.error)
        if Diagnostic.NO_VARIATION in estimate.diagnostics:
            estimate = self._with_idle_outputs(estimate, derivatives, errors, size)
        # A step that is far too wide gives every path the same difference, and so no error bar.
        self.size, self._sampling = size, np.nan_to_num(np.ravel(estimate.error), posinf=0.0)
        # A difference that is exact on every path shows no variation, and so no error bar.
        stderr: Array = np.zeros_like(check.noise)
        if errors.stderr is not None:
            stderr = np.reshape(errors.stderr, (-1, len(self._rows) + 1))[:, :-1].ravel()
        self.check = check._replace(
            noise=np.where(check.noise < math.inf, check.noise, self._sampling),
            stderr=np.where(stderr < math.inf, stderr, 0.0),
        )
        return estimate

    def _certain(self, derivatives: Differences) -> NDArray[np.bool_]:
        """Whether each output is known not to vary: shape (rows,), or (payoffs, rows)."""
        varies = [not term.constant for term in derivatives.terms]
        return np.asarray(~derivatives.matrix[:, varies].any(axis=1))

    def _with_idle_outputs(
        self, estimate: Estimate, derivatives: Differences, check: Estimate, size: int
    ) -> Estimate:
        """Give an error bar to each derivative that is 0 on every path, though its value varies.

        The parameter then matters on fewer than 3 paths in `size`, at 95% (the rule of three), and
        each of those is taken to lose the whole value.
        """
        values, errors = (
            np.reshape(each, (-1, len(self._rows) + 1))[:, -1:]
            for each in (check.value, check.error)
        )
        resolved = (errors < _RESOLVED * np.abs(values)) & (derivatives.totals == 0)
        # The check's own points must agree, since a method may aim those elsewhere.
        losses = np.abs(values) * np.abs(derivatives.matrix).sum(axis=1)
        unmoved = np.abs(np.reshape(check.value, (len(values), -1))[:, :-1]) <= ROUNDING * losses
        idle = (resolved & unmoved).ravel() & (np.ravel(estimate.value) == 0)
        bars = 3 / size * losses.ravel()
        stderr, bias = (
            np.broadcast_to(np.ravel(each), idle.shape)
            for each in (0.0 if estimate.stderr is None else estimate.stderr, estimate.bias)
        )
        unknown, certain = (
            np.isinf(stderr + bias),
            np.resize(self._certain(derivatives), idle.shape),
        )
        if not np.all(idle | certain | ~unknown):
            return estimate
        shape = np.shape(estimate.value)
        return evolve(
            estimate,
            stderr=np.where(unknown, 0.0, stderr).reshape(shape),
            bias=np.where(unknown, np.where(certain, 0.0, bars), bias).reshape(shape),
            converged=None,
            warnings=tuple(
                w for w in estimate.warnings if Diagnostic.of(w) is not Diagnostic.NO_VARIATION
            ),
        )

    def _at_least(self, problem: Problem, method: Estimator, label: str, size: int) -> Estimate:
        """An estimate of this size, or of more if the method needs it and the budget allows."""
        while True:
            run = self._run.child(label, size, budget=Budget(size))
            try:
                estimate = run.estimate(problem, method)
            except InvalidInput:
                if size >= min(self._run.budget.cap, _MAX_LEAST_SIZE):
                    raise
                size = min(_CHECK_SHARE * size, self._run.budget.cap)
            else:
                self._evaluations += estimate.evaluations
                return estimate
