"""What both methods do with a pair of bounds."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from attrs import evolve

import estimand as es
from estimand.plugin import Estimator, Problem, Run

Exercisable = TypeVar("Exercisable", es.Bermudan, es.American)

BRACKET = "the value is a lower bound, and the interval reaches an upper bound"


def require_bermudan(method: Estimator, problem: Problem) -> es.Bermudan:
    """The problem, if it may be exercised on dates."""
    name = type(method).__name__
    if isinstance(problem, es.American):
        raise es.Unsupported(f"{name} needs a few exercise dates. Give it a Bermudan.")
    if not isinstance(problem, es.Bermudan):
        raise es.Unsupported(
            f"{name} prices early exercise, which {type(problem).__name__} does not have. Give it "
            "a Bermudan, or use MonteCarlo."
        )
    return problem


def for_each_payoff(
    problem: Exercisable, run: Run, price: Callable[[Exercisable, Run], es.Estimate]
) -> es.Estimate:
    """Price an option's payoffs one by one, and give a list's results as arrays."""
    if not isinstance(problem.payoff, tuple):
        return price(problem, run)
    runs = (run.child(budget=run.budget.for_outputs(k)) for k in range(len(problem.payoff)))
    return _stacked(list(map(price, problem.singly(), runs)))


def _stacked(parts: Sequence[es.Estimate]) -> es.Estimate:
    uppers = [part.upper for part in parts if part.upper is not None]
    verdicts = [part.converged for part in parts if part.converged is not None]
    details = {}
    for key in dict.fromkeys(key for part in parts for key in part.details):
        found = tuple(part.details.get(key) for part in parts)
        details[key] = np.array(found) if all(type(each) is float for each in found) else found
    return es.Estimate(
        value=[part.value for part in parts],
        stderr=[part.stderr or 0.0 for part in parts],
        dof=[part.dof for part in parts],
        bias=[part.bias for part in parts],
        upper=_stacked(uppers) if uppers else None,
        evaluations=sum(part.evaluations for part in parts),
        converged=all(verdicts) if verdicts else None,
        method=parts[0].method if all(part.method == parts[0].method for part in parts) else None,
        details=details,
        notes=tuple(dict.fromkeys(note for part in parts for note in part.notes)),
        warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings)),
    )


def immediate_value(option: es.Bermudan) -> float:
    """What exercise at time 0 pays; 0 if that is not a date."""
    if option.times[0] > 0:
        return 0.0
    return float(option.exercise_value(0, option.model.initial_state[np.newaxis])[0])


def bounded(
    option: es.Bermudan, lower: es.Estimate, upper: es.Estimate | None, confidence: float
) -> es.Estimate:
    """The option's estimate, from bounds on the value of waiting at time 0."""
    immediate = immediate_value(option)
    lower = at_least(lower.at(confidence), immediate)
    details = {**lower.details, "lower": lower.value}
    if upper is None:
        return evolve(lower, details=details)
    upper = at_least(upper.at(confidence), immediate)
    details["upper"] = upper.value
    return evolve(lower, upper=upper, details=details, notes=(BRACKET, *lower.notes))


def at_least(estimate: es.Estimate, immediate: float) -> es.Estimate:
    """The larger of an estimate and a known value. The interval's upper end never falls."""
    if not immediate or estimate.value >= immediate:
        return estimate
    kept = 1 - (immediate - estimate.value) / max(estimate.error, immediate - estimate.value)
    stderr = None if estimate.stderr is None else kept * estimate.stderr
    return evolve(estimate, value=immediate, stderr=stderr, bias=kept * estimate.bias)
