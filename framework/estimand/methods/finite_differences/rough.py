"""A step that balances truncation against sampling, for any method."""

import math
from typing import Any

import numpy as np
from attrs import evolve

from estimand.core.budget import Budget
from estimand.core.capabilities import QUASI_MONTE_CARLO
from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.derivatives.stencils import Stencils
from estimand.kernels.jit import Array
from estimand.methods.finite_differences.search import (
    MAX_SHRINKS,
    UNRESOLVED,
    Search,
)
from estimand.sampling.stopping import missed, until_accurate
from estimand.support.errors import InvalidInput

_ROUGH_SHARE = 0.3  # What truncation may take of the tolerance.
_FIRST_SIZE = 2**12  # About 300 paths then cross a kink at the money.
_CHECK_SHARE, _LEAST_CHECK = 4, 1024  # The truncation error gets a quarter of the points.
_MAX_LEAST_SIZE = 2**17  # A method that refuses so many points refuses for another reason.


class _Finished(Exception):
    """Ends the stopping rule's loop with an estimate that more points cannot improve."""

    def __init__(self, estimate: Estimate) -> None:
        self.estimate = estimate


class RoughSearch(Search):
    """A step that balances truncation against sampling, for any method."""

    def __init__(self, stencils: Stencils, method: Estimator, run: Run) -> None:
        super().__init__(stencils, run, stencils.wide())
        self._method, self._evaluations, self._budget = method, 0, run.budget
        self._last: Estimate | None = None
        first = self._advance(min(_FIRST_SIZE, run.budget.cap))
        self.least_sizes = np.ravel(np.maximum(np.abs(first.value) - first.error, 0.0))

    def reach(self, budget: Budget) -> Estimate:
        self._budget = budget
        try:
            return until_accurate(
                self._run.child(budget=budget),
                self._advance,
                fit=lambda size: size if size == budget.cap else 1 << size.bit_length() - 1,
                first=self.size,
                best_rate=QUASI_MONTE_CARLO.best_rate,
            )
        except _Finished as finished:
            return finished.estimate

    def _advance(self, size: int) -> Estimate:
        if self._last is not None:
            if size <= self.size:
                return self._unless_finished(self._last)
            # The steps that this size will call for are foreseen, which saves most repeats.
            self._rebalance(self._last.value, self._sampling * math.sqrt(self.size / size) / 2)
        for attempt in range(1, MAX_SHRINKS + 1):
            estimate = self._measure(size)
            if attempt == MAX_SHRINKS or not self._rebalance(estimate.value, self._sampling):
                break
        estimate = self._with_bias(estimate, settled=attempt < MAX_SHRINKS)
        first, self._last = self._last is None, evolve(estimate, evaluations=self._evaluations)
        return self._last if first else self._unless_finished(self._last)

    def _unless_finished(self, estimate: Estimate) -> Estimate:
        budget = self._budget
        if budget.has_tolerance and UNRESOLVED in estimate.warnings:
            raise _Finished(missed(budget, estimate, "More points would not help."))
        unmet = budget.has_tolerance and not budget.met_by(estimate)
        if unmet and (result := self._below_rounding(budget, estimate)):
            raise _Finished(result)
        return estimate

    def _rebalance(self, value: Any, sampling: Array) -> bool:
        value = np.ravel(value)
        return self._shrink(_ROUGH_SHARE * self._budget.tolerance(value), value, sampling)

    def _measure(self, size: int) -> Estimate:
        derivatives = self._stencils.derivatives(self._steps)
        estimate = self._at_least(derivatives, self._method, "differences", size)
        # A step that is far too wide gives every path the same difference, and so no error bar.
        self.size, self._sampling = size, np.nan_to_num(np.ravel(estimate.error), posinf=0.0)
        share = min(max(size // _CHECK_SHARE, _LEAST_CHECK), size)
        errors = self._at_least(
            self._stencils.truncations(self._steps), estimate.method or self._method, "check", share
        )
        check = self._checked(derivatives, errors.value, errors.error)
        # A difference that is exact on every path shows no variation, and so no error bar.
        self.check = check._replace(
            noise=np.where(check.noise < math.inf, check.noise, self._sampling)
        )
        return estimate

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
