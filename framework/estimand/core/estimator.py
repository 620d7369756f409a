"""The Estimator and Quadrature interfaces, and the run that they work in."""

import math
import operator
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Executor
from typing import Any, TypeVar

import numpy as np
from attrs import define, evolve, field, frozen

from estimand.core.budget import Budget
from estimand.core.problem import Problem, Recorded
from estimand.core.result import Estimate
from estimand.core.rounds import Label, Scope, scope
from estimand.core.stepping import stepping_of
from estimand.support.calls.counts import counting, present_count
from estimand.support.calls.mapping import map_tasks
from estimand.support.calls.supervisor import ENDINGS
from estimand.support.component import Component
from estimand.support.registry import make
from estimand.support.seeds import Seed


class Estimator(Component):
    """Turns a problem and a budget into an estimate.

    Write `estimate`. An estimator built on a sampler or on another method should also offer
    `DeclaresConvergence`, and give that one's rate.
    """

    __slots__ = ()
    kind = "estimator"
    _is_race = False  # A race has no rounds of its own: they bear its candidates' names.

    @abstractmethod
    def estimate(self, problem: Problem, run: "Run") -> Estimate:
        """Estimate the problem's mean, or raise `Unsupported` before evaluating anything.

        Call it through `Run.estimate`, which first arranges the problem and answers constant ones.
        """

    @property
    def ordered(self) -> bool:
        """Whether the method gains from having the most important coordinates first."""
        return False

    @property
    def chooses_steps(self) -> bool:
        """Whether the method takes problems with open time steps. Others run under `Multilevel`."""
        return False


class Quadrature(Component):
    """A deterministic rule for the mean of a function of noise."""

    __slots__ = ()
    kind = "quadrature"

    @abstractmethod
    def integrate(self, problem: Problem, run: "Run") -> Estimate:
        """Integrate within the run's budget, giving the rule's error estimate as ``bias``."""


Item = TypeVar("Item")


Result = TypeVar("Result")


@define
class _Memory:
    """What methods have kept in a resumable run, and how often they have taken it up again."""

    states: dict[Hashable, Any] = field(factory=dict)
    recalled: int = 0


@frozen(eq=False)
class Run:
    """The budget, the randomness and the workers that a method may use.

    Attributes
    ----------
    budget : Budget
        The size to use, or the tolerance to meet.
    seed : Seed
        The only source of randomness.
    confidence : float
        The level of the interval that a tolerance applies to.
    threads : int
        How many threads `map` may use.
    executor : concurrent.futures.Executor or None
        If there is one, `map` uses it in place of the threads.
    """

    budget: Budget
    seed: Seed
    confidence: float = field(default=0.95, kw_only=True)
    threads: int = field(default=1, kw_only=True)
    executor: Executor | None = field(default=None, kw_only=True)
    _memory: _Memory | None = field(default=None, kw_only=True, repr=False, alias="_memory")

    def __reduce__(self) -> tuple[Any, ...]:
        return _serial_run, (self.budget, self.seed, self.confidence)

    def child(self, *labels: int | str, budget: Budget | None = None) -> "Run":
        """A run on the same workers. Labels give it independent randomness; none, the same."""
        seed = self.seed.child(*labels) if labels else self.seed
        return evolve(self, seed=seed, budget=budget or self.budget)

    def resumable(self) -> "Run":
        """The same run with a fresh memory, for a caller that will repeat it on larger budgets."""
        return evolve(self, _memory=_Memory())

    def kept(self, key: Hashable, build: Callable[[], Result]) -> Result:
        """What `build` gave for this seed and key earlier in a resumable run; else ``build()``.

        A method keeps its growing sample or grid here, and so pays only for what a larger budget
        adds. The key holds all that the state depends on, such as ``(method, problem)``. A key
        that cannot be hashed is never kept.
        """
        if self._memory is None:
            return build()
        try:
            state = self._memory.states.get((self.seed, key))
        except TypeError:
            return build()
        if state is None:
            state = self._memory.states[self.seed, key] = build()
        elif not isinstance(state, Problem):  # A wrapped problem holds no evaluations.
            self._memory.recalled += 1
        return state

    @property
    def recalled(self) -> int:
        """How often `kept` has found a state. A method that resumes counts all its evaluations."""
        return 0 if self._memory is None else self._memory.recalled

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Yield ``task(item)`` for each item, in order, a bounded number at a time.

        The task may be a closure. It must be a pure function of its item, since it may run on any
        thread or in another process. Merging the results as they come gives the same bits anywhere.
        """
        progress = present_count().supervisor.progress
        progress.expect(operator.length_hint(items))
        for result in map_tasks(task, items, self.threads, self.executor):
            progress.advance()
            yield result

    @property
    def calls_left(self) -> float:
        """The calls that the user's ``max_calls`` still allows; infinite without one.

        The budget's `n` is never larger, so only a method that makes calls on top of `n` reads it.
        """
        return present_count().calls_left

    def report(self, estimate: Estimate) -> None:
        """Make known the estimate so far, from within a long round or a loop of the method's own.

        It joins `Estimate.history` and the progress bar. It is also the result if a limit or Ctrl-C
        ends the run before the method has another. `until_accurate` reports its own rounds.
        """
        present = scope.get()
        if present.listener is not None:
            present.listener(estimate)
        elif self.seed == present.seed:
            present.latest = estimate
            present.record(estimate)

    def estimate(self, problem: Problem, method: Estimator, *, same_mean: bool = False) -> Estimate:
        """Run a method within this run. A method that wraps another calls it through here.

        A problem with open time steps goes to `Multilevel`, unless the method chooses them itself.
        The result's ``method`` is the one given here, unless that named another with its choices
        filled in. Its ``calls``, ``confidence`` and ``converged`` are filled in too.

        Pass ``same_mean=True`` for a problem that has the mean of the one that you were given, such
        as a change of variable. Its rounds then show in the history and the progress bar.
        """
        stepping, outer = stepping_of(problem), scope.get()
        count = present_count().nested(expects_open_steps=stepping is not None and stepping.open)
        if count.expects_open_steps and not method.chooses_steps:
            method = make("multilevel", method=method)
        followed = outer.listener is None and (same_mean or problem is outer.problem)
        label = outer.label or (None if method._is_race else Label())
        own = Scope(outer.history if followed else None, problem, self.seed, label)
        token = scope.set(own)
        try:
            estimate = count.run(self._arrange_and_estimate, problem, method, own)
        except ENDINGS as ending:
            if (latest := own.best_so_far()) is None:
                raise
            count.supervisor.end(ending)
            estimate = self._cut_short(latest)
        finally:
            scope.reset(token)
            present_count().add(count)
        if followed and outer.history is not None:
            outer.unchecked = estimate
        if estimate.method is not None and estimate.method is not estimate._reported:
            method = estimate.method
        if label is not None and outer.label is None:
            label.method = method
            own.record(estimate)
        # A method that reports no calls of its own has made at least one for each evaluation. Under
        # a limit, the count that was enforced stands.
        counted = isinstance(problem, Recorded) or (count.calls and count.limit < math.inf)
        unreported = 0 if counted else estimate.evaluations
        estimate = evolve(
            estimate,
            confidence=self.confidence,
            calls=max(count.calls, estimate.calls, unreported),
            method=method,
            _reported=method,
        )
        if estimate.converged is None and self.budget.has_tolerance:
            return evolve(estimate, converged=self.budget.met_by(estimate))
        return estimate

    def _cut_short(self, latest: Estimate) -> Estimate:
        """The last report of a method that the run's end has interrupted."""
        if self._memory is not None:  # What it kept may be half-way through a round.
            self._memory.states.clear()
        converged = False if self.budget.has_tolerance else latest.converged
        return evolve(latest, confidence=self.confidence, converged=converged)

    def _arrange_and_estimate(self, problem: Problem, method: Estimator, own: Scope) -> Estimate:
        if not problem.constant:
            own.problem = problem.arranged(ordered=method.ordered)
            return method.estimate(own.problem, self)
        with counting(1):
            value = problem.evaluate(problem.noise.centre[np.newaxis])[0]
        return Estimate(value=value, evaluations=1)


def _serial_run(budget: Budget, seed: Seed, confidence: float) -> Run:
    """What a run becomes inside another process: workers do not travel."""
    return Run(budget, seed, confidence=confidence)
