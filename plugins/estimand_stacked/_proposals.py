"""What this plugin offers the automatic method."""

import math

import numpy as np
from attrs import evolve, frozen

import estimand as es
from estimand.plugin import (
    Estimator,
    Problem,
    Proposal,
    Recorded,
    Reviewable,
    Run,
    hookimpl,
    offers,
)
from estimand_stacked._stacked import Stacked

# With fewer points a law that is wrong by a third of its deviation could pass for right.
_MIN_POINTS = 500
_PRIORITY = -50  # Ahead of plain Monte Carlo, the only other method that takes a record unasked.
# Under the right laws the two means lie this many plain error bars apart in one run of 2,000: 3.5
# standard errors. It is stricter than a warning would be, since falling back costs only width.
_MAX_GAP = 3.5 / 1.96
_GAP_CONFIDENCE = 0.95
# A fit can be perfect on n points and wrong on a share 1/n of the law, as beyond a cap that no
# point reached. The standard error is at least that of one more point that is this many of the
# values' deviations off, which is about the mean excess of a normal variable over a far threshold.
_UNSEEN_DEVIATION = 1 / 3
# Residuals lie mostly in the function's tail, so they are skewed, and Student's t covers too seldom
# by a term in 1 / dof. A record cannot grow to mend that, so the standard error is raised: doubled
# at this many degrees of freedom, which in simulations restores the coverage from 600 points on.
_SKEWNESS_DOF = 12

_RELIES_ON_LAWS = "the fit relies on laws, which the points do not contradict"


@frozen
class _StackedIfSound(Estimator):
    """`Stacked` on a record, or plain Monte Carlo if anything speaks against the fit.

    A record costs nothing to read again, so the choice is made on all of it, and not on a pilot.
    """

    def estimate(self, problem: Problem, run: Run) -> es.Estimate:
        plain = evolve(es.MonteCarlo().estimate(problem, run), method=es.MonteCarlo())
        if plain.warnings:
            return plain
        method: Stacked | None = Stacked()
        while method is not None:
            stacked = method.estimate(problem, run)
            gap = np.abs(stacked.value - plain.value)
            if np.any(gap > _MAX_GAP * plain.at(_GAP_CONFIDENCE).error):
                break
            if not stacked.warnings and np.any(stacked.details["alpha"]):
                return _with_margins(stacked, plain)
            method = _simpler(stacked.method) if stacked.warnings else None
        return plain


def _with_margins(stacked: es.Estimate, plain: es.Estimate) -> es.Estimate:
    """The stacked estimate, with an error bar that is fit for a user who did not ask for a fit."""
    unseen = _UNSEEN_DEVIATION * plain.stderr / math.sqrt(plain.evaluations)
    stderr = np.maximum(stacked.stderr * (1 + _SKEWNESS_DOF / stacked.dof), unseen)
    return evolve(stacked, stderr=stderr, notes=(*stacked.notes, _RELIES_ON_LAWS))


def _simpler(method: Estimator | None) -> Stacked | None:
    """The same method with polynomials of one degree less, whose residuals are tamer, if any."""
    fitter = method.fitter if isinstance(method, Stacked) else None
    if isinstance(fitter, es.Hermite | es.Legendre) and fitter.degree > 1:
        return Stacked(type(fitter)(fitter.degree - 1))
    return None


@hookimpl
def estimand_propose_methods(problem: Problem, budget: es.Budget) -> list[Proposal]:
    """Offer a fitted control variate on a record that can check its own laws."""
    if not (isinstance(problem, Recorded) and offers(problem, Reviewable)):
        return []
    if min(len(problem), budget.n or len(problem)) < _MIN_POINTS:
        return []
    reason = "a fit to recorded points costs no evaluation, and is kept if they bear it out"
    return [Proposal(_StackedIfSound(), reason, priority=_PRIORITY, outranks=(es.MonteCarlo(),))]
