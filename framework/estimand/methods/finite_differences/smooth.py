"""A small step, for a method that integrates every kink out."""

import math
from typing import NamedTuple

import numpy as np
from attrs import evolve

from estimand.core.budget import Budget
from estimand.core.capabilities import RemovesKinks
from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Problem
from estimand.core.proposal import proposals
from estimand.core.result import Estimate
from estimand.core.stepping import stepping_of
from estimand.derivatives.differences import Differences
from estimand.derivatives.stencils import Stencils, Steps, order_of
from estimand.kernels.jit import Array
from estimand.methods.automatic import Among, Automatic
from estimand.methods.finite_differences.search import (
    LEAST_PLAIN_STEP,
    MAX_SHRINKS,
    ROUNDING,
    Search,
)
from estimand.methods.time_steps.exact_steps import date_to_date
from estimand.models.capabilities import PathsJump
from estimand.options.option import Option
from estimand.problems.combination import Combination
from estimand.problems.transformed import Transformed, restated
from estimand.sampling.blocks import block_size
from estimand.sampling.stopping import missed
from estimand.support.protocols import offers
from estimand.support.seeds import Seed

# The step is this times the root of rtol, so truncation takes under a hundredth of the tolerance.
# A first round often ends far within the tolerance, and a wider step would be most of its error.
_SMOOTH_STEP, _MAX_SMOOTH_STEP = 0.125, 0.02
_SMOOTH_SHARE = 0.1  # What truncation may take of the tolerance.
_MAX_ROUGHNESS = 3.0  # In squared steps. Smooth values showed 0.1 to 1, and rough ones over 4.
_NOISIER = 4  # Relative to its size, a derivative has about this many times a value's noise.
_SMOOTH_POINTS = 64  # They give a smooth truncation error to about a fifth.


class _Route(NamedTuple):
    """Differences without their kinks, the method that took those out, and the one to run."""

    smooth: Problem
    smoother: RemovesKinks
    method: Estimator

    def estimate(self, run: Run) -> Estimate:
        if not (self.smooth.constant and isinstance(self.smoother, Estimator)):
            return run.estimate(self.smooth, self.method, same_mean=True)
        # A run would answer this itself, without the method's allowance for its own rounding.
        result = self.smoother.estimate(self.smooth, run)
        met = run.budget.met_by(result) if run.budget.has_tolerance else None
        return evolve(result, converged=met)


def _for_choices(budget: Budget) -> Budget:
    """The budget by which a method should judge whether its costlier controls will pay."""
    return budget.scaled(1 / _NOISIER) if budget.has_tolerance else budget


def _route(derivatives: Differences, method: Estimator, budget: Budget) -> _Route | None:
    """How the method, or those that `Automatic` would race, avoid every kink; or None."""
    smoother, prepared, budget = method, None, _for_choices(budget)
    if isinstance(method, Automatic) and derivatives.kinked:
        offered = [p for p in proposals(derivatives, budget) if offers(p.method, RemovesKinks)]
        if offered:
            smoother, prepared, method = (
                offered[0].method,
                offered[0].prepared,
                Among(tuple(offered)),
            )
    if not offers(smoother, RemovesKinks):
        return None
    smooth = smoother.without_kinks(prepared or derivatives, budget)
    return None if smooth is None else _Route(smooth, smoother, method)


class SmoothSearch(Search):
    """A small step, for a method that leaves no kink."""

    def __init__(
        self, stencils: Stencils, method: Estimator, run: Run, steps: Steps, route: _Route
    ) -> None:
        super().__init__(stencils, run, steps)
        self._method, self._route = method, route

    @classmethod
    def if_possible(cls, stencils: Stencils, method: Estimator, run: Run) -> "SmoothSearch | None":
        """The search, with its first steps checked; None if a kink would remain."""
        size = _SMOOTH_STEP * math.sqrt(run.budget.rtol or 0.0)
        size = min(max(size, 2 * LEAST_PLAIN_STEP), _MAX_SMOOTH_STEP)
        steps = Steps((size,) * len(stencils.orders))
        if (route := _route(stencils.derivatives(steps), method, run.budget)) is None:
            return None
        if _paths_jump(route.smooth):
            return None
        # Once the jumps are gone a first difference is bounded, but a second one needs wide steps.
        if route.smooth.kinked and max(map(order_of, stencils.family.rows)) > 1:
            return None
        search = cls(stencils, method, run, steps, route)
        if not search._measure():
            return None
        # A time-stepping scheme may have kinks and jumps of its own in the parameter, as where it
        # clips a variance. The errors of single points are then far above those of a smooth value.
        stepped = stepping_of(route.smooth) is not None
        return None if stepped and search._roughness > _MAX_ROUGHNESS * size**2 else search

    def _measure(self) -> bool:
        """Check the steps on a few fixed points; False if the doubled ones leave a kink."""
        smooth, wider = self._route.smooth, self._stencils.truncations(self._steps)
        if not isinstance(smooth, Differences):
            return False
        wider = evolve(wider, terms=(*smooth.terms, *wider.terms[len(smooth.terms) :]))
        checked = self._route.smoother.without_kinks(wider, _for_choices(self._run.budget))
        if checked is not None and (stepping := stepping_of(checked)) and stepping.open:
            pair = date_to_date(checked)
            checked = pair.cheap if pair else restated(checked, stepping.counts, 0)
        if not isinstance(checked, Differences):
            return False
        terms = _terms_at_fixed_points(checked)
        count, rows = terms.shape[1], len(self._rows)
        sums = checked.sums(terms)
        check = self._checked(smooth, sums.mean(axis=0), 2 * sums.std(axis=0) / math.sqrt(count))
        # This noise shrinks with the step, like the error itself, and so counts as part of it.
        self.check = check._replace(
            truncation=check.truncation + check.noise, noise=0 * check.noise
        )
        errors = sums.reshape(count, -1, rows + 1)[:, :, :rows].reshape(count, -1)
        values = smooth.sums(terms[: len(smooth.terms)]).reshape(count, -1)
        self._rough_value = values.mean(axis=0)
        self.least_sizes = np.maximum(
            np.abs(self._rough_value) - 2 * values.std(axis=0) / math.sqrt(count), 0
        )
        unit = np.maximum(np.abs(values).max(axis=0), check.rounding / ROUNDING**0.5)
        errors, values = (each / np.where(unit > 0, unit, 1.0) for each in (errors, values))
        squares = np.maximum(np.square(values).sum(axis=0), 1.0)
        # Far out of the money these points miss most of the value, but show its relative error.
        self._relative = np.abs((errors * values).sum(axis=0)) / squares
        self._roughness = float(np.sqrt(np.square(errors).sum(axis=0) / squares).max())
        return True

    def _allow_for(self, value: Array) -> None:
        truncation = np.maximum(self.check.truncation, self._relative * np.abs(value))
        self.check = self.check._replace(truncation=truncation)

    def _shrink_for(self, budget: Budget, value: Array) -> None:
        """Shrink the steps until the truncation error is small at this value."""
        for _ in range(MAX_SHRINKS):
            self._allow_for(value)
            allowed = _SMOOTH_SHARE * budget.tolerance(value) if budget.has_tolerance else math.inf
            steps, route = self._steps, self._route
            least = LEAST_PLAIN_STEP * np.minimum(allowed, self.check.natural)
            if not self._shrink(allowed + np.zeros_like(value), value, least):
                return
            found = _route(self._stencils.derivatives(self._steps), self._method, budget)
            self._route = found or route
            if found is None or not self._measure():
                self._steps, self._route = steps, route
                return

    def reach(self, budget: Budget) -> Estimate:
        self._shrink_for(budget, self._rough_value)
        while True:
            result = self._route.estimate(self._run.child(budget=self._share_of(budget)))
            self.size, value, steps = result.evaluations, np.ravel(result.value), self._steps
            self._allow_for(value)
            widened = self._with_bias(result, settled=True)
            if not result.converged or budget.met_by(widened):
                return widened
            self._shrink_for(budget, value)
            if self._steps == steps:
                why = "The finite difference's own error is past it; loosen it, or give atol."
                return self._below_rounding(budget, widened) or missed(budget, widened, why)

    @staticmethod
    def _share_of(budget: Budget) -> Budget:
        return budget.scaled(1 - 1.5 * _SMOOTH_SHARE) if budget.has_tolerance else budget


def _paths_jump(differences: Problem) -> bool:
    """Whether the bumps are declared to make paths jump, too seldom for a few points to show."""
    pair = date_to_date(differences)
    stepped = pair.cheap if pair else differences
    terms = stepped.terms if isinstance(stepped, Combination) else ()
    return len({tuple(_settings_within(term)) for term in terms}) > 1


def _settings_within(problem: Problem) -> list[object]:
    """The `jumps_with` and the steps of each option in a problem whose model declares them."""
    if isinstance(problem, Combination):
        return [each for term in problem.terms for each in _settings_within(term)]
    if isinstance(problem, Transformed):
        return _settings_within(problem.inner)
    if isinstance(problem, Option) and offers(problem.model, PathsJump):
        return [(problem.model.jumps_with, problem.grid.dt.tobytes())]
    return []


def _terms_at_fixed_points(differences: Differences) -> Array:
    """The terms' values at a few antithetic pairs of points: (terms, n) or (terms, n, outputs)."""
    noise, block = differences.noise, block_size(differences.width)
    half = Seed(("truncation",)).generator().random((_SMOOTH_POINTS // 2, noise.dim))
    points = noise.from_unit_cube(np.vstack([half, 1 - half]) if noise.dim else half[:1])
    starts = range(0, len(points), block)
    return np.concatenate([differences.values_of_terms(points[k : k + block]) for k in starts], 1)
