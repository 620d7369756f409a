"""The rounds of a run that estimate the user's problem, for its history and its progress bar.

A method may estimate many other things on the way: one time grid, a bumped problem, the gap between
two bounds. So a nested run is followed only if its problem is declared to have the same mean.
"""

import math
import time
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from attrs import define, evolve, field

from estimand.core.budget import Budget
from estimand.core.diagnostics import MISSES, Diagnostic
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.support.calls.counts import present_count
from estimand.support.display.digits import supported_digits
from estimand.support.seeds import Seed

_FEW_POINTS_FACTOR = 3.0  # Any tiny sample has that warning, and its bar is seldom further off.
_UNCHECKED = Diagnostic.UNRELIABLE_ERROR.warning(
    "The run ended before the method had finished checking its error, which may be too small."
)


def shortfall(estimate: Estimate) -> tuple[bool, float]:
    """A key that sorts estimates of one mean from the best: reliable ones, by their error."""
    kinds = set(map(Diagnostic.of, estimate.warnings)) - MISSES
    factor = _FEW_POINTS_FACTOR if Diagnostic.FEW_POINTS in kinds else 1.0
    return bool(kinds - {Diagnostic.FEW_POINTS}), factor * float(np.max(estimate.error))


@define
class Label:
    """The method of some rounds, with its choices filled in. It is known once they have ended."""

    method: Any = None


_UNLABELLED = Label()


class _Round(NamedTuple):
    estimate: Estimate
    label: Label
    calls: int
    seconds: float


@define(eq=False)
class History:
    """The rounds so far, under the user's budget and limits."""

    budget: Budget
    confidence: float
    names: tuple[Hashable, ...] | None = None
    max_calls: float = math.inf
    timeout: float = math.inf
    began: float = field(factory=time.perf_counter)
    rounds: list[_Round] = field(factory=list)

    def add(self, estimate: Estimate, label: Label) -> None:
        """Keep a round. One that has made no call since the last takes that one's place."""
        calls = present_count().calls_in_all
        if self.rounds and self.rounds[-1].calls >= calls:
            self.rounds.pop()
        if calls:
            self.rounds.append(_Round(estimate, label, calls, time.perf_counter() - self.began))

    def ending_with(self, result: Estimate) -> tuple[Estimate, ...]:
        """The rounds that have the result's outputs, and then the result's own numbers."""
        shape = np.shape(result.value)
        earlier = [
            each
            for each in self.rounds
            if each.calls < result.calls and np.shape(each.estimate.value) == shape
        ]
        last = _Round(result, Label(result.method), result.calls, result.seconds)
        return tuple(self._numbers(each, result.names) for each in (*earlier, last))

    def _numbers(self, kept: _Round, names: tuple[Hashable, ...] | None) -> Estimate:
        """A round without its details, which may hold a whole grid or a fitted policy."""
        estimate = kept.estimate
        return Estimate(
            value=estimate.value,
            stderr=estimate.stderr,
            dof=estimate.dof,
            bias=estimate.bias,
            upper=estimate.upper,
            confidence=self.confidence,
            evaluations=estimate.evaluations,
            calls=kept.calls,
            seconds=kept.seconds,
            method=kept.label.method,
            names=names,
            warnings=estimate.warnings,
        )

    def best_so_far(self) -> Estimate | None:
        """The leading round, for a run that ends in an exception."""
        if (best := self._leading()) is None:
            return None
        warnings = (*best.estimate.warnings, _UNCHECKED)
        found = best._replace(estimate=evolve(best.estimate, warnings=warnings))
        return self._numbers(found, self._names_of(best.estimate))

    def _names_of(self, estimate: Estimate) -> tuple[Hashable, ...] | None:
        """The problem's names, unless a round has other outputs."""
        return self.names if self.names and len(self.names) == np.size(estimate.value) else None

    def _leading(self) -> _Round | None:
        """The latest round of the method that has done best, so a race's losers do not show."""
        latest = {id(each.label): each for each in list(self.rounds)}
        return min(latest.values(), key=lambda each: shortfall(each.estimate), default=None)

    def status(self, calls: int) -> tuple[str, float | None]:
        """The bar's text after so many calls, and the share of the run that is done, if known."""
        budget, spent = self.budget, time.perf_counter() - self.began
        text, shares = f"{calls:,} calls", [calls / self.max_calls, spent / self.timeout]
        if not budget.has_tolerance:
            shares.append(calls / budget.cap)
        if (best := self._leading()) is not None:
            estimate = best.estimate.at(self.confidence)
            values, errors = np.ravel(estimate.value), np.ravel(estimate.error)
            with np.errstate(all="ignore"):
                targets = np.zeros(values.size)
                if budget.has_tolerance and np.size(budget.tolerance(0.0)) in (1, values.size):
                    targets += budget.tolerance(values)
                ratios = errors / targets if targets.any() else errors / np.abs(values)
            worst = int(np.nan_to_num(ratios).argmax())
            shown = supported_digits(float(values[worst]), float(errors[worst]))
            if values.size > 1:
                names = self._names_of(estimate)
                shown = f"{names[worst] if names else [worst]}: {shown}"
            if targets[worst]:
                shown += f", target ± {targets[worst]:.2g}"
                # At the rate 1/2, which few methods fall short of.
                needed = best.calls * min(float(ratios[worst]), 1e100) ** 2
                shares.append(min(calls / max(needed, 1.0), 0.99))
            text = f"{shown}, {text}"
        return text, max(shares) or None


@define(eq=False)
class Scope:
    """One method's run on one problem.

    Attributes
    ----------
    history : History or None
        None if the problem's mean is not the one that the user asked for.
    problem, seed
        Those of the run. A sample of another problem, or from another seed, is not followed.
    label : Label or None
        That of the outermost method that is not a race; None outside any such method.
    listener : callable or None
        The stopping rule that is under way in it, which takes the method's reports.
    latest : Estimate or None
        The method's last report from outside any stopping rule.
    unchecked : Estimate or None
        The last result of a stopping rule or a nested run, before the method adds to its error.
    """

    history: History | None = None
    problem: Problem | None = None
    seed: Seed | None = None
    label: Label | None = None
    listener: Callable[[Estimate], None] | None = None
    latest: Estimate | None = None
    unchecked: Estimate | None = None

    def record(self, estimate: Estimate) -> None:
        """Add a round to the history, if this run is followed."""
        if self.history is not None:
            self.history.add(estimate, self.label or _UNLABELLED)

    def best_so_far(self) -> Estimate | None:
        """What stands for the method's result if the run ends before it returns."""
        if self.latest is not None or self.unchecked is None:
            return self.latest
        return evolve(self.unchecked, warnings=(*self.unchecked.warnings, _UNCHECKED))


_NO_SCOPE = Scope()
scope: ContextVar[Scope] = ContextVar("scope", default=_NO_SCOPE)
