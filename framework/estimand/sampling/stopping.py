"""The stopping rule: how a sample grows towards a tolerance."""

import math
from collections.abc import Callable

import numpy as np
from attrs import evolve

from estimand.core.budget import Budget
from estimand.core.diagnostics import Diagnostic
from estimand.core.estimator import Run
from estimand.core.pacing import Exhausted, Pacing
from estimand.core.result import Estimate
from estimand.sampling.tail_watch import TailWatch
from estimand.support.calls.counts import present_count
from estimand.support.calls.supervisor import ENDINGS

FIRST_SIZE = 1024  # A variance from fewer points is too often small by chance.
MAX_SIZE_WITH_WARNINGS = 2**22  # A warning that millions of points do not clear is likely to stay.
_OVERSHOOT = 1.1  # Aiming past the tolerance makes another round rare, and a lucky stop too.
_MIN_GROWTH = 1.1  # Each round is a chance to stop early by luck, so none is very short.
MAX_GROWTH = 16  # The error at a small size is too rough a guide to project further.
_GROWTH_WITHOUT_ERROR_BAR = 4.0  # With nothing to project from, a middle way between those two.
# The estimated error is itself uncertain, so it must miss by this factor before a run gives up.
_GIVE_UP_MARGIN = 2.0


def until_accurate(
    run: Run,
    advance: Callable[[int], Estimate],
    *,
    fit: Callable[[int], int] = int,
    first: int = FIRST_SIZE,
    rate: float = 0.5,
    best_rate: float | None = None,
    patience: int = MAX_SIZE_WITH_WARNINGS,
) -> Estimate:
    """Spend a run's budget, or grow a sample until its tolerance is met.

    Parameters
    ----------
    run : Run
        Its budget gives the size or the tolerance, and its confidence the interval's level.
    advance : callable
        Takes a size, larger at each call, and returns the estimate at that size.
    fit : callable, optional
        The largest usable size that is at most its argument. It also imposes any limit of the
        method's own. Called on the cap before any work, it may refuse one that is too small.
    first : int, optional
        The size of the first round under a tolerance.
    rate : float, optional
        The error is expected to fall like ``size**-rate``. It sets the next size.
    best_rate : float, optional
        The fastest that it might fall, by default `rate`. With no cap from the user, the run ends
        early when even this cannot reach the tolerance.
    patience : int, optional
        An estimate that carries warnings is not accepted: the sample grows, up to this size, in the
        hope of clearing them.

    Returns
    -------
    Estimate
        The last one. If it misses the tolerance, a warning says why.

    Notes
    -----
    After a round of size n with error e, the next size is ``1.1 n (e / tolerance)**(1 / rate)``,
    and at most about 16 n. Past `patience`, a heavy tail limits the rate that may be hoped for, and
    one whose mean may be infinite ends the run.

    Under ``max_calls`` or ``timeout``, a round that may not fit is made smaller, with or without a
    tolerance. If a limit or Ctrl-C ends the run, the result is the last estimate that `advance`
    returned or gave to `Run.report`.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand.plugin import Run, Seed, until_accurate
    >>> def advance(n):
    ...     return es.Estimate(value=1.0, bias=1 / n, evaluations=n)
    >>> until_accurate(Run(es.Budget(atol=1e-4), Seed((1,))), advance, rate=1.0).converged
    True
    """
    budget, cap = run.budget, fit(run.budget.cap)
    pacing = Pacing(run, advance, fit, lambda size: _usable_at_least(min(size, cap), fit, cap))
    try:
        with pacing:
            if not budget.has_tolerance:
                return pacing.advance(cap).at(run.confidence)
            return _to_tolerance(run, pacing.advance, fit, cap, first, rate, best_rate, patience)
    except ENDINGS as ending:
        if pacing.latest is None:
            raise
        supervisor = present_count().supervisor
        supervisor.limited = True
        if isinstance(ending, Exhausted):
            estimate = pacing.latest.at(run.confidence)
        else:
            supervisor.end(ending)
            estimate = run._cut_short(pacing.latest)
        return missed(budget, estimate, "The run was ended.") if budget.has_tolerance else estimate


def _to_tolerance(
    run: Run,
    advance: Callable[[int], Estimate],
    fit: Callable[[int], int],
    cap: int,
    first: int,
    rate: float,
    best_rate: float | None,
    patience: int,
) -> Estimate:
    budget, size, tail = run.budget, _usable_at_least(min(first, cap), fit, cap), TailWatch()
    while True:
        estimate = tail.note(size, advance(size).at(run.confidence))
        met, fastest = budget.met_by(estimate), best_rate or rate
        if tail.index and size >= patience:
            if tail.stays_infinite():
                return missed(budget, estimate, f"The tail is no lighter after {size:,} points.")
            fastest = min(fastest, tail.best_rate)
            if met and set(map(Diagnostic.of, estimate.warnings)) == {Diagnostic.FEW_POINTS}:
                # A power law's variance always rests on a few points. Its fitted tail does not.
                estimate = evolve(estimate, warnings=())
        if met and not estimate.warnings and (size >= cap or not tail.unconfirmed()):
            return evolve(estimate, converged=True)
        if size >= cap:
            why = f"The run stopped at its cap of {cap:,} evaluations; raise n or the tolerance."
            return missed(budget, estimate, why)
        if met or not np.all(np.isfinite(estimate.error)):
            if size >= patience and (estimate.warnings or not met):
                return missed(budget, estimate, f"{size:,} evaluations gave no reliable error bar.")
            growth = _GROWTH_WITHOUT_ERROR_BAR
        else:
            # The best case: the largest value in the interval, and the fastest rate up to the cap.
            least_ratio = error_ratio(budget, estimate, np.abs(estimate.value) + estimate.error)
            out_of_reach = least_ratio > _GIVE_UP_MARGIN * (cap / size) ** fastest
            if budget.n is None and out_of_reach and (not estimate.warnings or size >= patience):
                return missed(budget, estimate, _why_out_of_reach(budget, estimate, cap))
            ratio = min(error_ratio(budget, estimate, estimate.value), MAX_GROWTH**rate)
            growth = max(_OVERSHOOT * ratio ** (1 / rate), _MIN_GROWTH)
        wanted = min(math.ceil(size * growth), cap)
        size = max(fit(wanted), _usable_at_least(size + 1, fit, cap))


def missed(budget: Budget, estimate: Estimate, why: str) -> Estimate:
    """Mark an estimate as not converged, with a warning that ends in `why`.

    Parameters
    ----------
    budget : Budget
        The one whose tolerance was not met.
    estimate : Estimate
        The best that was found.
    why : str
        A sentence that gives the cause and the cure.
    """
    errors = np.ravel(estimate.error)
    unmet = errors[~(errors <= np.ravel(budget.tolerance(estimate.value)))]
    warning = f"{budget!r} was not met: the error is {unmet.max(initial=0.0):.2g}. {why}"
    if budget.met_by(estimate):
        warning = f"{budget!r} cannot be confirmed. {why}"
    warning = Diagnostic.TOLERANCE_MISSED.warning(warning)
    vars(warning)["why"] = why  # It travels inside the sentence, as the kind does.
    return evolve(estimate, converged=False, warnings=(*estimate.warnings, warning))


def missed_as_asked(budget: Budget, estimate: Estimate) -> Estimate:
    """The estimate, with each warning of `missed` stated for the user's budget and the whole error.

    An inner method gets a share of the tolerance, and knows only its own part of the error. Its
    warning would quote a tolerance that nobody gave, and an error that the result does not show.
    """
    if not budget.has_tolerance or estimate.converged is not False:
        return estimate
    stated = evolve(estimate, warnings=())
    for warning in estimate.warnings:
        if (why := getattr(warning, "why", None)) is None:
            stated = evolve(stated, warnings=(*stated.warnings, warning))
        else:
            stated = missed(budget, stated, why)
    return evolve(stated, warnings=tuple(dict.fromkeys(stated.warnings)))


def _usable_at_least(size: int, fit: Callable[[int], int], cap: int) -> int:
    """A usable size that is little more than `size`, which is at most the usable `cap`."""
    trial = size
    while (usable := fit(min(trial, cap))) < size:
        trial += trial // 4 + 1
    return usable


def error_ratio(budget: Budget, estimate: Estimate, value: object) -> float:
    """The largest ratio, over the outputs, of the error to the tolerance at `value`."""
    allowed = np.maximum(budget.tolerance(value), np.finfo(float).tiny)
    with np.errstate(over="ignore"):
        return float(np.max(estimate.error / allowed))


def _why_out_of_reach(budget: Budget, estimate: Estimate, cap: int) -> str:
    if not budget.atol and np.any(np.abs(estimate.value) <= 2 * estimate.error):
        return "The value cannot be told from 0, where no rtol can be met; give atol as well."
    return (
        f"It would take more than the cap of {cap:,} evaluations, so the run ended early; "
        "loosen the tolerance, use a stronger method, or give a larger n."
    )
