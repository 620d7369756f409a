"""What this plugin offers the automatic method."""

import contextlib

import numpy as np
from attrs import evolve

import estimand as es
from estimand.plugin import (
    KinkedProblem,
    OnPaths,
    Problem,
    Proposal,
    Recorded,
    Run,
    Seed,
    as_estimator,
    hookimpl,
    offers,
    proposals,
    stepping_of,
)
from estimand_smoothing_asgq._grids.adaptive import AdaptiveSparseGrid
from estimand_smoothing_asgq._smoothing.declarations import declared_functions, on_normal_noise
from estimand_smoothing_asgq._smoothing.far_lines import sampled_values
from estimand_smoothing_asgq._smoothing.problem import smoothed_terms, terms_of
from estimand_smoothing_asgq._smoothing.smoothed import Smoothed

_MAX_GRID_DIM = 256  # Beyond it a pilot ends before it has looked far past the axes.
_FEW_DIM = 4  # Here a grid on a smoothed problem usually ends before a sampler's first round would.
_GRID_COST = 2.0  # A grid's bookkeeping about doubles the cost of a cheap function.

# A search for the direction and the far modes takes thousands of calls, and each line some tens.
_FEW_POINTS, _FEW_CALLS = 1024, 2**14
_LINE_COST = 32.0  # In evaluations: a line's first table, and a few halvings.
_RAINBOW_COST = 6.0  # The least quadrature over the level of the best or the worst asset.
_MIXED_COST = 2.5  # The plain outputs' paths, and about as much again for the smoothed ones.

# A grid goes before Sobol' points only where it is likely to finish.
_EARLY_GRID_PRIORITY, _SOBOL_PRIORITY, _GRID_PRIORITY = -5, -10, -20
# What is added to an inner method's priority, to put its smoothed form before or after all the
# plain ones that are worth trying.
_BEFORE_PLAIN, _AFTER_PLAIN = 4.0, -20.0
_BEFORE_EVENTS = 8.5  # An orthant's Sobol' points go before importance sampling, which has -2.
_LOOSE_RTOL = 5e-3  # From here on, a first round of plain Sobol' points is often enough.
# The cost for each output of the closed forms that remove most of the variance. A more expensive
# one takes a single direction, which may hold little of it, so the plain methods must race it.
_LOW_COST = 3.0
_TRIAL_POINTS, _LEAST_HITS = 128, 4  # An event of 5% or more is then usually found to be common.


@hookimpl
def estimand_propose_methods(problem: Problem, budget: es.Budget) -> list[Proposal]:
    """Offer smoothing where a rule serves, and a sparse grid where no kink is declared."""
    if isinstance(problem, Recorded):
        return []
    if (
        _too_few_for_lines(budget)
        and offers(problem, KinkedProblem)
        and not offers(problem, OnPaths)
    ):
        return []  # The lines through a user's function would take the calls that it may make.
    if _can_wait(problem, budget):
        inner = _grid(problem)
        reason = "the kink can be integrated out numerically"
        return _in_reserve(reason, _LINE_COST, inner)
    if _is_easy_rainbow(problem, budget):
        return _in_reserve("the kinks can be integrated out", _RAINBOW_COST, [])
    if _only_some_accepted(problem, budget):
        reason = "the kinks of some outputs can be integrated out"
        return _in_reserve(reason, _MIXED_COST, []) + ([] if problem.kinked else _grid(problem))
    return _smoothing(problem, budget) or ([] if problem.kinked else _grid(problem))


def _too_few_for_lines(budget: es.Budget) -> bool:
    """Whether the size is tiny, or the run that asks for proposals has few calls left."""
    return budget.cap < _FEW_POINTS or Run(budget, Seed(())).calls_left < _FEW_CALLS


def _can_wait(problem: Problem, budget: es.Budget) -> bool:
    """Whether it is a user's kink on which a first sample often ends before a line is drawn.

    A sample may miss an indicator's far mode too, but only one that is within its error.
    """
    if not offers(problem, KinkedProblem) or stepping_of(problem) is not None:
        return False
    event = isinstance(problem.kink, es.Indicator) and problem.kink.smooth
    loose = event and (budget.rtol or 0) >= _LOOSE_RTOL
    return loose or not any(problem.noise.normal)


def _is_easy_rainbow(problem: Problem, budget: es.Budget) -> bool:
    """Whether it is on the best or the worst asset, and plain points may end before the set-up."""
    if (budget.rtol or 0) < _LOOSE_RTOL or stepping_of(problem) is not None:
        return False
    underlyings = [getattr(each, "on", None) for each in declared_functions(problem)]
    rainbow = bool(underlyings) and all(isinstance(on, es.Best | es.Worst) for on in underlyings)
    return rainbow and not offers(problem, KinkedProblem)


def _only_some_accepted(problem: Problem, budget: es.Budget) -> bool:
    """Whether it lists payoffs that rules accept beside others, which may be the slower ones."""
    term = terms_of(problem)[0]
    if len(functions := declared_functions(term)) < 2:
        return False
    chooser = Smoothed()._chooser(budget)
    return len({chooser.first_rule(term, each) is None for each in functions}) > 1


def _in_reserve(reason: str, cost: float, inner: list[Proposal]) -> list[Proposal]:
    """Smoothing at a guessed cost, since finding the true one takes time."""
    with contextlib.suppress(es.InvalidInput):  # Its plugin may have been left out.
        inner.append(Proposal(as_estimator("sobol"), "", priority=_SOBOL_PRIORITY, rate=1.0))
    return [
        evolve(
            each,
            method=Smoothed(each.method),
            reason=reason,
            priority=each.priority + _AFTER_PLAIN,
            cost=each.cost * cost,
            needed=lambda pilot: not pilot.converged,
        )
        for each in inner
    ]


def _grid(problem: Problem) -> list[Proposal]:
    # Schemes clip the variance, which leaves small kinks that a grid converges on slowly.
    if stepping_of(problem) is not None or problem.noise.dim > _MAX_GRID_DIM:
        return []
    # What a user's own phi leaves may not be smooth, so a sampler goes first and checks the grid.
    terms = smoothed_terms(problem)
    early = terms and problem.noise.dim <= _FEW_DIM and not any(term.own_phi for term in terms)
    proposal = Proposal(
        es.Cubature(AdaptiveSparseGrid()),
        "a sparse grid is fastest on a smooth function",
        priority=_EARLY_GRID_PRIORITY if early else _GRID_PRIORITY,
        cost=_GRID_COST,
        rate=1.0,
        speculative=True,
    )
    return [proposal]


def _is_common_event(problem: Problem) -> bool:
    """Whether it is the indicator of a user's phi, and a few plain points show both its values.

    Plain sampling may then win before a smoothed method has run, and no far mode can mislead it.
    """
    functions = declared_functions(problem)
    if len(functions) != 1 or not isinstance(functions[0], es.Indicator) or stepping_of(problem):
        return False
    hits = np.count_nonzero(sampled_values(problem, Seed(("common",)), _TRIAL_POINTS))
    return bool(_LEAST_HITS <= hits <= _TRIAL_POINTS - _LEAST_HITS)


def _smoothing(problem: Problem, budget: es.Budget) -> list[Proposal]:
    """Each proposal for the smoothed problem, wrapped in `Smoothed`."""
    declared = [declared_functions(on_normal_noise(term)) for term in terms_of(problem)]
    if not all(declared):
        return []
    try:
        draft = _is_common_event(problem)
        smooth = Smoothed()._transform_terms(problem.arranged(ordered=True), budget, draft=draft)
        terms = smoothed_terms(smooth)
        closed_form = all(term.closed_form for term in terms)
    except (es.Unsupported, es.EvaluationError):  # Phi need not be defined as far out as a line.
        return []
    reason = f"the kink can be integrated out {'in closed form' if closed_form else 'numerically'}"
    if smooth.constant:
        reason += ", and nothing is left"
        return [Proposal(Smoothed(), reason, priority=-1, prepared=smooth)]
    cost = sum(term.cost for term in terms) / len(terms)
    # Pieces gain as much as a closed form, and their plain sample must be searched for jumps.
    pieces = all(term.from_pieces for term in terms)
    first = pieces or (
        closed_form and (stepping_of(smooth) is not None or (budget.rtol or 0) < _LOOSE_RTOL)
    )
    # Smoothing can loosen the coupling between the terms of a combination, so there too they race.
    beats_plain = first and len(terms) == 1 and (pieces or cost <= _LOW_COST * terms[0].outputs)
    sure = first and (closed_form or pieces) and all(term.near_the_money for term in terms)
    before = _BEFORE_EVENTS if pieces and offers(problem, KinkedProblem) else _BEFORE_PLAIN
    if any(term.has_far_mode and not term.common_event for term in terms):
        first = beats_plain = True  # A plain sample could stop before it had met the far modes.
    if len(terms) > 1 and all(isinstance(f, es.Indicator) for each in declared for f in each):
        first = True  # Like events differ only on a thin slice, which plain points seldom hit.
    return [
        evolve(
            inner,
            method=Smoothed(inner.method),
            reason=f"{reason}; {inner.reason}",
            # A proposal that claims no rank claims none when smoothed.
            priority=inner.priority and inner.priority + (before if first else _AFTER_PLAIN),
            cost=inner.cost * cost,
            outranks=(*map(Smoothed, inner.outranks), *([inner.method] if beats_plain else [])),
            prepared=smooth,
            self_sufficient=sure,
        )
        for inner in proposals(smooth, budget)
    ]
