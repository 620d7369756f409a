"""Open time steps under a model that can step exactly, though at a price.

There is then nothing to refine. Most points take one cheap step from each date to the next, and a
few measure that scheme's bias against the exact one on the same noise. Their mean is added, so the
bias is removed and its uncertainty is part of the sampling error: Giles's (2008) two levels.
"""

from typing import Any, NamedTuple

import numpy as np
from attrs import evolve

from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.core.stepping import Stepping, stepping_of
from estimand.kernels.jit import Array
from estimand.methods.time_steps.bias_bound import Limit
from estimand.methods.time_steps.first_round import Grids
from estimand.methods.time_steps.grid_search import GridSearch
from estimand.methods.time_steps.levels import Level, LevelErrors, Levels
from estimand.options.option import Option
from estimand.problems.combination import Combination
from estimand.problems.transformed import Transformed
from estimand.sampling.stopping import FIRST_SIZE
from estimand.support.errors import Unsupported

_EXACT_COST = 6  # Of an exact step and a cheap one, in cheap ones, with their noise.
# The correction's first sample takes about this many steps, within a range of sizes. It varies far
# less than the value, so an error bar from a few points is enough to tell whether it needs more.
_FIRST_EXACT_STEPS, _LEAST_FIRST_SIZE = 2**11, 64
_NEGLIGIBLE_SHARE = 0.2  # A correction whose error is this share of the value's adds 2% to it.
_INVERSION_ERROR = 1e-7  # Relative. An exact step's quantiles are found numerically, to about 1e-8.


class DateToDate(NamedTuple):
    """A problem with one step to each date, by a cheap scheme and by an exact one, on one noise."""

    cheap: Problem
    exact: Problem


def date_to_date(problem: Problem) -> DateToDate | None:
    """A problem with open time steps, restated with none between its dates; None if it needs some.

    Parameters
    ----------
    problem : Problem
        An option whose model offers `StepsExactly`, and whose payoff sees only the dates. It may be
        wrapped by `Transformed`, or be a term of a `Combination` whose other open terms are alike.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand.plugin import date_to_date
    >>> model = es.Heston(100, v0=0.04, kappa=0.5, theta=0.04, xi=1.0, rho=-0.9)
    >>> date_to_date(es.Option(model, es.Call(100), 10.0)).cheap.grid.steps
    1
    """
    if (stepping := stepping_of(problem)) is None or not stepping.open:
        return None
    if isinstance(problem, Option):
        return problem._date_to_date and DateToDate(*problem._date_to_date)
    # A problem that restates itself in a way of its own may hold more than its parts.
    own_way = getattr(type(problem), "on_grid", None)
    if isinstance(problem, Combination) and own_way is Combination.on_grid:
        pairs = []
        for term in problem.terms:
            fixed = (each := stepping_of(term)) is None or not each.open
            if (pair := DateToDate(term, term) if fixed else date_to_date(term)) is None:
                return None
            pairs.append(pair)
        return DateToDate(*(evolve(problem, terms=terms) for terms in zip(*pairs, strict=True)))
    if isinstance(problem, Transformed) and own_way is Transformed.on_grid:
        inner = date_to_date(problem.inner)
        return inner and DateToDate(*map(problem.with_inner, inner))
    return None


def estimate_date_to_date(
    problem: Problem, method: Estimator, run: Run
) -> tuple[Estimate, Estimator] | None:
    """The continuous-time value, and the method as it ran; None if the problem needs refining."""
    if (pair := date_to_date(problem)) is None or (stepping := stepping_of(pair.cheap)) is None:
        return None
    search = _TwoSchemes(pair, stepping, method, run)
    return search.estimate(), search.method


class _SchemesAsGrids(Grids):
    """The cheap scheme as grid 0, and the exact one as grid 1."""

    def __init__(self, pair: DateToDate, stepping: Stepping, run: Run) -> None:
        super().__init__(pair.cheap, stepping, run, first=2, coupled=True)
        self._on_grids = dict(enumerate(pair))

    def first_levels(self, levels: Levels) -> list[Level]:
        try:
            # One sample serves both only where the correction would have had as many points.
            shared = self.first_size(levels, 1) >= FIRST_SIZE and self._shared_levels(levels)
            return shared or [self.new_level(levels, 1), self.new_level(levels, 0)][::-1]
        except Unsupported:  # A method that reads paths cannot take a difference.
            self.coupled, self._on_grids = False, {0: self._on_grids[1]}
            return [self.new_level(levels, 0)]

    def _work(self, grid: int) -> int:
        return self._coarsest_steps * (_EXACT_COST if grid else 1)

    def first_size(self, levels: Levels, grid: int) -> int:
        size = super().first_size(levels, 0)
        if grid:
            wanted = max(_FIRST_EXACT_STEPS // self._coarsest_steps, _LEAST_FIRST_SIZE)
            size = min(size, FIRST_SIZE, 1 << (wanted.bit_length() - 1))
        return size


class _TwoSchemes(GridSearch):
    """The search, with the exact scheme in place of a second grid."""

    def __init__(self, pair: DateToDate, stepping: Stepping, method: Estimator, run: Run) -> None:
        super().__init__(pair.cheap, stepping, method, run, weights=(0.0, 1.0))
        self._grids = _SchemesAsGrids(pair, stepping, run)

    def _errors(self) -> LevelErrors:
        """As usual, but a correction that has been 0 on every path keeps the bound that it got.

        That is common for a digital on many dates. The bound is wide, and so calls for its points.
        """
        errors = super()._errors()
        if errors.unreliable == [0, 1]:  # It is judged against the value, so that must grow first.
            return errors._replace(unreliable=[0])
        unvaried = np.isinf(self._levels.levels[-1].estimate.error)
        if errors.unreliable == [1] and np.any(unvaried) and np.isfinite(errors.stderr).all():
            return errors._replace(unreliable=[])
        return errors

    def _below_inversion_error(self) -> bool:
        budget, estimate = self._run.budget, self._summary.estimate
        allowed = budget.tolerance(np.abs(estimate.value) + estimate.error)
        return budget.has_tolerance and bool(np.any(estimate.details["time_step_bias"] > allowed))

    def _obstacle(self) -> str | None:
        if self._below_inversion_error():
            return f"Exact steps are good to a relative {_INVERSION_ERROR:g}; loosen the tolerance."
        return super()._obstacle()

    def _next_sizes(self, most: int) -> list[int]:
        """As usual, but the rest of a size does not go to exact steps that would add nothing."""
        if self._below_inversion_error():
            return self._levels.sizes
        sizes, now = super()._next_sizes(most), self._levels.sizes
        if len(sizes) == 1 or self._run.budget.has_tolerance or self._summary.errors.unreliable:
            return sizes
        rate, errors = self._levels.convergence.rate, self._summary.errors
        value, correction = errors.stderr + errors.bias
        negligible = _NEGLIGIBLE_SHARE * value * (now[0] / sizes[0]) ** rate
        while sizes[1] >= 2 * now[1] and np.all(
            correction * (2 * now[1] / sizes[1]) ** rate <= negligible
        ):
            sizes[1] //= 2
        return sizes

    def _limit(
        self, values: Array, stderr: Array, bias: Array
    ) -> tuple[Limit | None, Array, Array, Array]:
        weights = np.ones(len(values))
        return None, weights, _INVERSION_ERROR * np.abs(values).sum(axis=0), np.zeros_like(bias[0])

    def _details(self, limit: Limit | None, sampling: Array, step_bias: Array) -> dict[str, Any]:
        return super()._details(limit, sampling, step_bias) | {
            "steps": (self._coarsest_steps,) * len(self._levels.levels),
            "time_step_bias": self._shaped(step_bias),
            "order": self._stepping.order,
            "observed_order": self._shaped(np.full_like(step_bias, np.nan)),
            "richardson_level": 0,
        }
