"""A run under ``max_calls`` and ``timeout``, and what it gives when one of them or Ctrl-C ends it.

`counting` enforces the limits, and the stopping rule plans its rounds within them. Here they are
turned into a budget before the run, and stated in the result after it.
"""

import math
import time
from typing import Any, NamedTuple

from attrs import evolve, frozen

from estimand.core.budget import MAX_SIZE, Budget
from estimand.core.diagnostics import Diagnostic, with_cure, without
from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Problem, Recorded
from estimand.core.result import Estimate
from estimand.core.rounds import History, Label, Scope, scope, shortfall
from estimand.derivatives.derivative import Sensitivities
from estimand.methods.automatic import Automatic
from estimand.methods.known_outputs import differentiate_unknown, estimate_unknown
from estimand.methods.pace import seconds_per_call
from estimand.problems.expectation import Expectation
from estimand.problems.integral import Integral
from estimand.problems.names import declared_names, names_before
from estimand.problems.tolerances import is_by_name, matched
from estimand.sampling.stopping import FIRST_SIZE, missed
from estimand.support import checks
from estimand.support.calls.counts import present_count
from estimand.support.calls.mapping import LEAST_PIECE
from estimand.support.calls.supervisor import ENDINGS, OutOfCalls, RunEnded, Supervisor
from estimand.support.errors import EvaluationError, InvalidInput

SCARCE_CALLS = 2**16  # Up to this many, a block or two hold them all, so their points are spread.
_PIECES = 128  # A vectorised function then gets its calls in at least so many pieces.
_FEW_IN_TIME = 2**14  # With time for more calls, the usual pilots leave most of it.
_LEAST_GAIN = 2.0  # A run is repeated only if there is time left for so many times its calls.
_PLANNED_SHARE = 0.9  # Of the time, when it is turned into calls.
# A run whose timeout came before any estimate gets a small one, in about this share of the timeout.
_GRACE_SHARE, _LEAST_SIZE = 1 / 8, 4


@frozen(init=False)
class Limits:
    """The user's limits, each infinite if not given, and when the run began."""

    max_calls: float
    timeout: float
    began: float

    def __init__(self, max_calls: Any, timeout: Any, began: float) -> None:
        if max_calls is not None and not _is_infinite(max_calls):
            max_calls = checks.whole("max_calls", max_calls, minimum=1, maximum=MAX_SIZE)
        if timeout is not None and not _is_infinite(timeout):
            timeout = checks.real("timeout", timeout)
            if timeout <= 0:
                raise InvalidInput(f"timeout must be a positive number of seconds; got {timeout}.")
        self.__attrs_init__(max_calls or math.inf, timeout or math.inf, began)


def _is_infinite(value: object) -> bool:
    return isinstance(value, float) and value == math.inf


class Outcome(NamedTuple):
    """The user's budget with its names matched, the result, and the rounds that led to it."""

    budget: Budget
    result: Estimate
    history: History


def with_estimate(interrupt: KeyboardInterrupt, estimate: Estimate | None) -> KeyboardInterrupt:
    """The exception of a Ctrl-C, with the best estimate so far attached and shown."""
    vars(interrupt)["estimate"] = estimate
    if estimate is not None:
        interrupt.add_note(f"The best estimate so far, in this exception's .estimate: {estimate}")
    return interrupt


def within_limits(problem: Problem, method: Estimator, run: Run, limits: Limits) -> Outcome:
    """Estimate the user's problem. If Ctrl-C came after some estimate, the supervisor holds it."""
    count, budget = present_count(), run.budget
    supervisor = count.supervisor
    names = declared_names(problem) or None
    history = History(budget, run.confidence, names, limits.max_calls, limits.timeout, limits.began)
    supervisor.deadline = time.monotonic() + limits.timeout
    supervisor.progress.follow(lambda: history.status(supervisor.calls))
    _declare_cost(problem, method, budget)
    try:
        if is_by_name(budget):
            with supervisor.without_deadline():
                history.names = names_before(problem)
            history.budget = budget = matched(budget, history.names)
            run = run.child(budget=budget)
        if limits.timeout < math.inf:
            result, by_time = _in_time(problem, method, run, history, limits)
        else:
            result, by_time = _best_effort(problem, method, run, history, limits), False
    except KeyboardInterrupt as interrupt:
        raise with_estimate(interrupt, history.best_so_far()) from None
    except EvaluationError as error:
        error.estimate = history.best_so_far()
        raise
    if isinstance(supervisor.ending, KeyboardInterrupt):
        cause = "Ctrl-C"
    elif supervisor.seconds_left <= 0 or by_time:
        cause = "timeout"
    elif limits.max_calls < math.inf and not isinstance(problem, Recorded):  # That makes no calls.
        cause = "max_calls"
    else:
        return Outcome(budget, result, history)
    return Outcome(budget, _stated(result, budget, limits, cause), history)


def _declare_cost(problem: Problem, method: Estimator, budget: Budget) -> None:
    """Tell the supervisor whether each call matters, from what the user has said."""
    count = present_count()
    calls = count.calls_left
    own_function = isinstance(problem, Integral | Expectation)
    if own_function and isinstance(method, Automatic) and budget.cap < FIRST_SIZE:
        calls = min(calls, budget.cap)  # Nobody asks for so few of a cheap function.
    if calls <= SCARCE_CALLS:
        count.supervisor.piece = max(int(calls) // _PIECES, LEAST_PIECE)
    count.supervisor.expensive = calls <= SCARCE_CALLS or problem._pointwise


def _in_time(
    problem: Problem, method: Estimator, run: Run, history: History, limits: Limits
) -> tuple[Estimate, bool]:
    """The estimate under a timeout, and whether that was turned into a limit on the calls."""
    count = present_count()
    supervisor, results = count.supervisor, []
    if count.calls_left > SCARCE_CALLS and not isinstance(problem, Recorded):
        supervisor.seconds_per_call = seconds_per_call(problem, run.budget)
    while (calls := _calls_in_time(run.budget, supervisor)) < limits.max_calls - count.calls:
        before, began = count.calls, time.perf_counter()
        count.limit = before + calls
        _declare_cost(problem, method, run.budget)
        results.append(_best_effort(problem, method, run, history, limits))
        # One slow moment can make a quick function look slow. The run then ends early, and its own
        # pace is the better guide.
        pace = (time.perf_counter() - began) / max(count.calls - before, 1)
        misjudged = supervisor.seconds_left > _LEAST_GAIN * pace * calls
        done = results[-1].converged or isinstance(supervisor.ending, KeyboardInterrupt)
        if done or not misjudged or count.calls - before < calls / 2:
            return min(results, key=shortfall), True
        count.limit, supervisor.seconds_per_call = limits.max_calls, pace
        supervisor.ending, supervisor.limited, supervisor.piece = None, False, None
        _declare_cost(problem, method, run.budget)
    results.append(_best_effort(problem, method, run, history, limits))
    return (results[-1] if results[-1].converged else min(results, key=shortfall)), False


def _calls_in_time(budget: Budget, supervisor: Supervisor) -> float:
    """The calls that the time allows, if they are so few that they should decide the method."""
    if not supervisor.seconds_per_call or supervisor.seconds_left <= 0:
        return math.inf
    calls = _PLANNED_SHARE * supervisor.seconds_left / supervisor.seconds_per_call
    enough = _FEW_IN_TIME if budget.has_tolerance else min(2 * budget.cap, _FEW_IN_TIME)
    return max(int(calls), _LEAST_SIZE) if calls < enough else math.inf


def _best_effort(
    problem: Problem, method: Estimator, run: Run, history: History, limits: Limits
) -> Estimate:
    """The method's result; or, if a limit ended it before it had any, a small run's."""
    supervisor = present_count().supervisor
    try:
        return _attempt(problem, method, run, history)
    except RunEnded:
        if isinstance(supervisor.ending, KeyboardInterrupt):
            raise supervisor.ending from None
    except InvalidInput as error:
        if run.budget.cap <= run.calls_left or isinstance(problem, Recorded):
            raise
        if limits.timeout == math.inf or limits.max_calls < run.budget.cap:
            raise InvalidInput(f"{error} Here max_calls = {limits.max_calls:,} sets n.") from None
    with supervisor.without_deadline():
        result = _last_resort(problem, run.child("last resort"), history, limits)
    if result is None:
        raise InvalidInput(
            f"{_described(limits, 'max_calls')} is too few for {method!r} to make any estimate of "
            "this problem. Raise it."
        )
    supervisor.limited = True
    note = f"{type(method).__name__} made no estimate within the limit, so this is a small run's"
    notes = result.notes if isinstance(method, Automatic) else (*result.notes, note)
    return evolve(result, notes=notes, converged=False if run.budget.has_tolerance else None)


def _last_resort(problem: Problem, run: Run, history: History, limits: Limits) -> Estimate | None:
    """The automatic method's estimate from few calls; None if `max_calls` does not allow one."""
    count, calls = present_count(), limits.max_calls
    supervisor = count.supervisor
    if supervisor.seconds_per_call:
        calls = max(int(_GRACE_SHARE * limits.timeout / supervisor.seconds_per_call), _LEAST_SIZE)
    while True:
        count.limit, supervisor.ending = min(count.calls + calls, limits.max_calls), None
        small = run.child(budget=Budget(min(calls, FIRST_SIZE)))
        _declare_cost(problem, Automatic(), small.budget)
        try:
            return _attempt(problem, Automatic(), small, history)
        except (RunEnded, InvalidInput) as failure:  # The problem needs more to start.
            if isinstance(supervisor.ending, KeyboardInterrupt):
                raise supervisor.ending from None
            if count.limit >= limits.max_calls:
                return None
            if isinstance(failure, InvalidInput) and calls > SCARCE_CALLS:
                raise
        calls *= 2


def _attempt(problem: Problem, method: Estimator, run: Run, history: History) -> Estimate:
    """Run the method with no more for its `n` than the calls that are left."""
    if run.calls_left < run.budget.cap and not isinstance(problem, Recorded):
        if run.calls_left < 1:
            raise OutOfCalls
        run = run.child(budget=run.budget.scaled(n=run.calls_left))
    own = Scope(history, problem, run.seed)
    token = scope.set(own)
    try:
        if isinstance(problem, Sensitivities):
            own.label = None if method._is_race else Label(method)
            return differentiate_unknown(problem, method, run)
        return estimate_unknown(problem, method, run)
    except ENDINGS as ending:
        present_count().supervisor.end(ending)
        if (latest := own.best_so_far()) is None:
            raise
        return run._cut_short(latest)
    finally:
        scope.reset(token)


def _described(limits: Limits, cause: str) -> str:
    given = {
        "timeout": f"timeout={limits.timeout:g}",
        "max_calls": f"max_calls={limits.max_calls:,}",
    }
    return given.get(cause, cause)


def _stated(result: Estimate, budget: Budget, limits: Limits, cause: str) -> Estimate:
    """The result, with what ended the run if that was before its budget was met or spent."""
    count = present_count()
    if result.converged or not (count.supervisor.limited or count.limit < budget.cap):
        return result
    what = _described(limits, cause)
    if cause != "Ctrl-C":
        result = evolve(result, warnings=with_cure(result.warnings, f"raise {cause}"))
    if not budget.has_tolerance:
        noted = budget.n is not None or cause != "max_calls"
        notes = (*result.notes, f"ended by {what}") if noted else result.notes
        return evolve(result, notes=notes, details={**result.details, "ended_by": cause})
    if result.diagnostics & {Diagnostic.BELOW_ROUNDING, Diagnostic.DIVERGENT}:
        return result  # No more calls would have helped.
    kept = without(result.warnings, Diagnostic.TOLERANCE_MISSED)
    result = evolve(result, warnings=kept, details={**result.details, "ended_by": cause})
    cure = "." if cause == "Ctrl-C" else "; raise it, or loosen the tolerance."
    return missed(budget, result, f"The run was ended by {what}{cure}")
