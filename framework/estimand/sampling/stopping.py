"""The stopping rule: how a sample grows towards a tolerance."""

import math
from collections.abc import Callable

import numpy as np
from attrs import evolve

from estimand.core.budget import Budget
from estimand.core.diagnostics import Diagnostic
from estimand.core.estimator import Run
from estimand.core.result import Estimate

_OVERSHOOT = 1.1  # Aiming past the tolerance makes another round rare, and a lucky stop too.
_LEAST_GROWTH = 1.1
_MOST_GROWTH = 16.0
_DOUBTFUL_GROWTH = 4.0


def until_accurate(
    run: Run,
    advance: Callable[[int], Estimate],
    *,
    fit: Callable[[int], int] = int,
    first: int = 1024,
    rate: float = 0.5,
    best_rate: float | None = None,
    patience: int = 2**22,
) -> Estimate:
    """Spend a run's budget, or grow a sample until its tolerance is met.

    Parameters
    ----------
    run : Run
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
    """
    budget = run.budget
    cap = fit(budget.cap)
    if not budget.has_tolerance:
        return advance(cap).at(run.confidence)
    size = _at_least(min(first, cap), fit, cap)
    while True:
        estimate = advance(size).at(run.confidence)
        met = budget.met_by(estimate)
        if met and not estimate.warnings:
            return evolve(estimate, converged=True)
        if size >= cap:
            why = f"The run stopped at its cap of {cap:,} evaluations; raise n or the tolerance."
            return missed(budget, estimate, why)
        if met or not np.all(np.isfinite(estimate.error)):
            if size >= patience:
                return missed(budget, estimate, f"{size:,} evaluations gave no sound error bar.")
            growth = _DOUBTFUL_GROWTH
        else:
            best_case = _shortfall(budget, estimate, np.abs(estimate.value) + estimate.error)
            reach = (cap / size) ** (best_rate or rate)
            settled = not estimate.warnings or size >= patience
            if budget.n is None and settled and best_case > 2 * reach:
                return missed(budget, estimate, _out_of_reach(budget, estimate, cap))
            shortfall = min(_shortfall(budget, estimate, estimate.value), _MOST_GROWTH**rate)
            growth = max(_OVERSHOOT * shortfall ** (1 / rate), _LEAST_GROWTH)
        wanted = min(math.ceil(size * growth), cap)
        size = max(fit(wanted), _at_least(size + 1, fit, cap))


def missed(budget: Budget, estimate: Estimate, why: str) -> Estimate:
    """Mark an estimate as not converged, with a warning that ends in `why`."""
    warning = f"{budget!r} was not met: the error is {np.max(estimate.error):.2g}. {why}"
    if budget.met_by(estimate):
        warning = f"{budget!r} cannot be confirmed. {why}"
    warning = Diagnostic.TOLERANCE_MISSED.warning(warning)
    return evolve(estimate, converged=False, warnings=(*estimate.warnings, warning))


def _at_least(size: int, fit: Callable[[int], int], cap: int) -> int:
    """A usable size that is little more than `size`, which is at most the usable `cap`."""
    trial = size
    while (usable := fit(min(trial, cap))) < size:
        trial += trial // 4 + 1
    return usable


def _shortfall(budget: Budget, estimate: Estimate, value: object) -> float:
    """How many times too large the worst output's error is."""
    allowed = np.maximum(budget.tolerance(value), np.finfo(float).tiny)
    with np.errstate(over="ignore"):
        return float(np.max(estimate.error / allowed))


def _out_of_reach(budget: Budget, estimate: Estimate, cap: int) -> str:
    if not budget.atol and np.any(np.abs(estimate.value) <= 2 * estimate.error):
        return "The value cannot be told from 0, where no rtol can be met; give atol as well."
    return (
        f"It would take more than the cap of {cap:,} evaluations, so the run ended early; "
        "loosen the tolerance, use a stronger method, or give a larger n."
    )
