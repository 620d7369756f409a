"""The search over time grids and sample sizes that `Multilevel` and `Richardson` share.

It follows the adaptive algorithm of Giles (2008), around any method:

1. Estimate the coarsest grid's value and the corrections to the next two, on small samples
   (`first_round`).
2. Combine these levels into a value, a sampling error and a bound on the bias (`bias_bound`).
3. While the bias that stands out from the noise is over half the error aimed for, add a level.
4. If the whole error is still too large, grow the samples where that pays most (`levels`), and go
   back to step 2.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve
from scipy import special

from estimand.core.diagnostics import Diagnostic
from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.core.stepping import Stepping
from estimand.kernels.jit import Array
from estimand.methods.time_steps.bias_bound import (
    Z_SIGNIFICANT,
    Limit,
    estimate_limit,
    on_differences,
    stderr_of_sums,
    upper_sizes,
)
from estimand.methods.time_steps.error_model import ErrorModel
from estimand.methods.time_steps.first_round import MIN_SIZE, Grids
from estimand.methods.time_steps.levels import LevelErrors, Levels
from estimand.methods.time_steps.limit_controls import (
    has_limit_controls,
)
from estimand.sampling.stopping import (
    MAX_GROWTH,
    MAX_SIZE_WITH_WARNINGS,
    error_ratio,
    missed,
    until_accurate,
)
from estimand.support.errors import InvalidInput, Unsupported

# A bias that outlasts this many steps needs a better scheme. A grid that starts near the limit, for
# its many dates, may still be halved a few times.
MAX_STEPS, _MIN_HALVINGS = 2**13, 4

# The time steps spent in the hope of clearing a warning, about a second's worth; and the points
# that are tried however long the paths are.
_MAX_WORK_WITH_WARNINGS, _MIN_SIZE_WITH_WARNINGS = 2**26, 2**16
_MAX_RULE_GROWTH = 4  # A rule's error may fall abruptly, so it is looked at more often.

# Control variates are fitted if the first error is so many times the tolerance, and the cap so many
# times the first samples. What is thrown away is then a small part of the run.
_FAR, _LEAST_CAP_FOR_CONTROLS = 4, 32

_LONGEST_FIRST_LOOK = 2**16  # A larger one would keep the user waiting for any estimate.
_BIAS_SHARE = 0.5  # The error is split evenly between the bias and the sampling.
_TARGET_SHARE = 0.9  # Of the tolerance. Aiming below it makes another round rare.
_MIN_SAMPLING_SHARE = 0.2  # Of a bias that takes the whole tolerance. Less would gain nothing.
_MIN_PROGRESS = 0.95  # A round that has missed plans to cut the error at least to this share.
# Errors are divided by the error allowed, which may be 0. These floors keep the ratios finite.
_LEAST_ALLOWED, _SMALLEST = 1e-100, math.ulp(0.0)
_RELATIVE_ROUNDING = 1e-13  # Of the value, after thousands of steps. A smaller bias is not real.

_NOT_CONVERGING = Diagnostic.TIME_STEP_BIAS.warning(
    "Halving the time steps does not yet shrink their effect, so the bias may be larger than the "
    "error allows. Use a better scheme, or raise n."
)

_UNRESOLVED = Diagnostic.TIME_STEP_BIAS.warning(
    "The model's coefficients change too often in time for the grids to follow, or cannot be read "
    "at all times, so the bias may be larger than the error allows. Smooth them, or give steps."
)


class _Summary(NamedTuple):
    """The estimate so far, with the parts that decide what to do next."""

    estimate: Estimate
    errors: LevelErrors
    weights: Array  # Of the levels in the value.
    limit: Limit | None  # None if the steps are fixed.
    significant_bias: Array  # The part of the bound that stands out from the noise.


class GridSearch:
    """One run over the grids ``counts``, ``2 * counts``, and so on.

    Parameters
    ----------
    problem : Problem
        It offers `Refinable`.
    stepping : Stepping
        Its counts are the coarsest grid. If it is open, grids are added until the bias is small.
    method : Estimator
        It estimates each level.
    run : Run
    weights : sequence of float, optional
        For fixed steps, the weight of each grid's value, coarsest first.
    richardson_level : int, optional
        For open steps, the terms of the bias to cancel; by default 1 if the order is confirmed.
    coupled : bool, optional
        Whether to try differences on shared noise before falling back on each grid by itself.
    """

    def __init__(
        self,
        problem: Problem,
        stepping: Stepping,
        method: Estimator,
        run: Run,
        *,
        weights: Sequence[float] = (),
        richardson_level: int | None = None,
        coupled: bool = True,
    ) -> None:
        self._problem, self._stepping, self._run = problem, stepping, run
        self._fixed_weights, self._richardson_level = np.array(weights), richardson_level
        self._levels = Levels(method, run)
        self._discarded = 0  # The evaluations that went before the control variates.
        self._coarsest_steps = steps = sum(stepping.counts)
        # The bound compares the extrapolated value with that of one grid earlier.
        grids = len(weights) or (richardson_level or 1) + 2
        self._grids = Grids(problem, stepping, run, first=grids, coupled=coupled)
        if stepping.open and grids > stepping.most_halvings + 1:
            raise InvalidInput(
                f"The bias cannot be measured: {steps:,} steps cannot be halved {grids - 1} times "
                "within the limit on a path's size. Give steps."
            )
        if run.budget.cap < 2 * MIN_SIZE * grids:
            raise InvalidInput(
                f"n = {run.budget.cap} is too few to share among {grids} time grids. Raise it to "
                f"at least {2 * MIN_SIZE * grids}, or give the option its steps."
            )
        halvings = max((MAX_STEPS // steps).bit_length() - 1, _MIN_HALVINGS)
        self._max_grids = min(halvings, stepping.most_halvings) + 1

    @property
    def method(self) -> Estimator:
        """The inner method, with its choices filled in if every grid made the same ones."""
        first, *others = (level.estimate.method for level in self._levels.levels)
        return first if first and all(each == first for each in others) else self._levels.method

    def estimate(self) -> Estimate:
        """Spend the run's budget, or meet its tolerance."""
        result = self._search()
        if self._stepping.resolved:
            return result
        converged = False if self._run.budget.has_tolerance else result.converged
        return evolve(result, converged=converged, warnings=(*result.warnings, _UNRESOLVED))

    def _search(self) -> Estimate:
        budget = self._run.budget
        self._start()
        self._add_controls()
        if not budget.has_tolerance:
            return until_accurate(self._run, self._spend)
        affordable = max(_MAX_WORK_WITH_WARNINGS // self._coarsest_steps, _MIN_SIZE_WITH_WARNINGS)
        result = until_accurate(
            self._run,
            self._advance,
            first=self._levels.size,
            best_rate=self._levels.convergence.best_rate,
            patience=min(affordable, MAX_SIZE_WITH_WARNINGS),
        )
        if not result.converged and (why := self._obstacle()):
            return missed(budget, self._summary.estimate, why)
        return result

    def _spend(self, size: int) -> Estimate:
        """The estimate at a fixed size. Early looks choose the grids and the shares."""
        # The first looks are cheap enough to waste, and the last leaves two thirds to share out.
        looks = [size // 3, size // 16]
        while looks[-1] > _LONGEST_FIRST_LOOK:
            looks.append(looks[-1] // 16)
        for look in reversed(looks):
            self._run.report(self._advance(look))
        # A point on a finer grid takes two paths.
        return self._advance(int(min(size, self._levels.size + self._run.calls_left / 2)))

    def _obstacle(self) -> str | None:
        """Why the tolerance was missed, if more points would not have helped."""
        if self._too_biased():
            bias, steps = self._summary.significant_bias, self._summary.estimate.details["steps"]
            return (
                f"The time-step bias is still {np.max(bias):.2g} at {steps[-1]:,} steps, the most "
                "that the limits and n allow; use a better scheme or loosen the tolerance."
            )
        if any(level.stalled for level in self._levels.levels):
            return "More points do not lower this method's own error; refine it, or use another."
        return None

    # Step 1: the first round.

    def _start(self) -> None:
        self._levels.levels = self._grids.first_levels(self._levels)
        self._summarise()

    def _add_controls(self) -> None:
        """Start again with the problem's control variates, if it has any and far to go."""
        budget, estimate = self._run.budget, self._summary.estimate
        if not (self._stepping.open and self._grids.coupled and has_limit_controls(self._problem)):
            return
        far = budget.has_tolerance and error_ratio(budget, estimate, estimate.value) > _FAR
        if not far or budget.cap < _LEAST_CAP_FOR_CONTROLS * self._levels.size:
            return
        found, self._discarded = self._grids.fit_controls(
            min(self._grids.first, self._max_grids - 1)
        )
        if found:
            self._discarded += self._levels.evaluations
            self._levels = Levels(self._levels.method, self._run.child("again"))
            self._start()

    # Step 2: combining the levels.

    def _errors(self) -> LevelErrors:
        return self._levels.errors()

    def _summarise(self) -> None:
        levels, errors = self._levels.levels, self._errors()
        warnings = [each for k in errors.unreliable for each in levels[k].estimate.warnings]
        # Outputs with no error bar count as 0 here, so that they do not hold up the others.
        known = np.isfinite(errors.stderr + errors.bias).all(axis=0)
        values, stderr, bias = np.where(known, (errors.values, errors.stderr, errors.bias), 0.0)
        limit, weights, step_bias, significant_bias = self._limit(values, stderr, bias)
        total_stderr, dof = _pooled(weights, stderr, errors.dof)
        if (total := self._levels.shared_sum) is not None:
            total_stderr = total.stderr + np.abs(weights - 1) @ stderr
            dof = np.minimum(dof, total.dof)
        method_bias = np.abs(weights) @ bias
        sampling = special.stdtrit(dof, 0.5 + self._run.confidence / 2) * total_stderr + method_bias
        if limit is not None and not limit.converging:
            tolerance = self._run.budget.tolerance(weights @ values)
            if np.any(significant_bias > _BIAS_SHARE * np.maximum(sampling, tolerance)):
                warnings.append(_NOT_CONVERGING)
        parts = np.where(known, (total_stderr, method_bias, step_bias, sampling), math.inf)
        total_stderr, method_bias, step_bias, sampling = parts
        coarsest = levels[0].estimate
        estimate = Estimate(
            value=self._shaped(weights @ errors.values),
            stderr=self._shaped(total_stderr) if self._levels.random else None,
            dof=self._shaped(dof),
            bias=self._shaped(method_bias + step_bias),
            confidence=self._run.confidence,
            evaluations=self._levels.evaluations + self._discarded,
            converged=False if coarsest.converged is False else None,
            details=self._details(limit, sampling, step_bias),
            notes=coarsest.notes,
            warnings=tuple(dict.fromkeys(warnings)),
        )
        errors = errors._replace(stderr=stderr, bias=bias)
        self._summary = _Summary(estimate, errors, weights, limit, significant_bias)

    def _limit(
        self, values: Array, stderr: Array, bias: Array
    ) -> tuple[Limit | None, Array, Array, Array]:
        """The limit, the levels' weights, the bound on the bias, and its part that is not noise."""
        if not self._stepping.open:
            weights = (
                on_differences(self._fixed_weights) if self._grids.coupled else self._fixed_weights
            )
            return None, weights, np.zeros(values.shape[1]), np.zeros(values.shape[1])
        limit = estimate_limit(
            values,
            stderr,
            bias,
            self._stepping,
            self._richardson_level,
            coupled=self._grids.coupled,
        )
        sizes = np.abs(limit.contrasts @ values)
        noise = stderr_of_sums(limit.contrasts, stderr, bias)
        bound = limit.factors * upper_sizes(sizes, noise)
        significant = limit.factors * np.where(sizes > Z_SIGNIFICANT * noise, sizes - noise, 0)
        return limit, limit.weights, bound.sum(axis=0), significant.sum(axis=0)

    def _details(self, limit: Limit | None, sampling: Array, step_bias: Array) -> dict[str, Any]:
        estimates = [level.estimate for level in self._levels.levels]
        details = {
            "steps": tuple(self._coarsest_steps << grid for grid in range(len(estimates))),
            "sizes": tuple(each.evaluations for each in estimates),
            "estimates": tuple(each.value for each in estimates),
            "coupled": self._grids.coupled,
            "scheme": self._stepping.scheme,
            "sampling_error": self._shaped(sampling),
        }
        if limit is None:
            return details
        return details | {
            "time_step_bias": self._shaped(step_bias),
            "order": self._stepping.order,
            "observed_order": self._shaped(limit.observed_order),
            "richardson_level": limit.richardson_level,
        }

    def _shaped(self, numbers: Array) -> Any:
        """Numbers of shape (outputs,), as a float if the problem's value is one."""
        return numbers if np.ndim(self._levels.levels[0].estimate.value) else float(numbers[0])

    # Steps 3 and 4: more grids, and more points.

    def _advance(self, size: int) -> Estimate:
        """Add grids and grow the samples, to at most `size` evaluations in all."""
        levels, budget = self._levels, self._run.budget
        growth = MAX_GROWTH if levels.random else _MAX_RULE_GROWTH
        while True:
            self._add_grids()
            estimate = self._summary.estimate
            if budget.has_tolerance and budget.met_by(estimate) and not estimate.warnings:
                return estimate
            most = min(size, growth * levels.size) if budget.has_tolerance else size
            if most <= levels.size or (sizes := self._next_sizes(most)) == levels.sizes:
                return estimate
            levels.grow(sizes)
            self._summarise()

    def _add_grids(self) -> None:
        while (
            self._too_biased()
            and (grid := len(self._levels.levels)) < self._max_grids
            and self._levels.size + self._grids.first_size(self._levels, grid)
            <= self._run.budget.cap
        ):
            try:
                self._levels.levels.append(self._grids.new_level(self._levels, grid))
            except (Unsupported, InvalidInput):  # The method has met its limit on dimension.
                self._max_grids = grid
            else:
                self._summarise()

    def _sampling_error_at_cap(self, rate: float) -> Any:
        """What the sampling error would fall to at this rate, if the whole cap were spent."""
        decline = (self._levels.size / self._run.budget.cap) ** rate
        return decline * self._summary.estimate.details["sampling_error"]

    def _allowed_error(self) -> Array:
        """The error to aim for, shape (outputs,): the tolerance, or what `n` should reach."""
        budget, summary = self._run.budget, self._summary
        if budget.has_tolerance:
            allowed = budget.tolerance(np.abs(summary.estimate.value) + summary.significant_bias)
        else:
            allowed = self._sampling_error_at_cap(self._levels.convergence.rate)
        largest = (summary.errors.stderr + summary.errors.bias).max(axis=0)
        return np.asarray(np.maximum(allowed, np.maximum(_LEAST_ALLOWED * largest, _SMALLEST)))

    def _too_biased(self) -> bool:
        summary = self._summary
        if summary.limit is None:
            return False
        # It is no use to cut the bias further than the sampling error can follow.
        least = self._sampling_error_at_cap(self._levels.convergence.best_rate)
        least += _RELATIVE_ROUNDING * np.abs(summary.estimate.value)
        allowed = np.maximum(self._allowed_error(), least)
        return bool(np.any(summary.significant_bias > _BIAS_SHARE * allowed))

    def _next_sizes(self, most: int) -> list[int]:
        """The levels' sizes for the next round, at most `most` in all."""
        budget, summary, allowed = self._run.budget, self._summary, self._allowed_error()
        z = float(special.ndtri(0.5 + self._run.confidence / 2))
        error = ErrorModel(summary.errors, summary.weights, summary.limit, allowed, z)
        target = 0.0
        if budget.has_tolerance:
            # Sampling gets what the bias leaves of the tolerance, or else a share of the bias.
            bias_share = float(np.max(summary.significant_bias / allowed))
            target = max(_TARGET_SHARE - bias_share, _MIN_SAMPLING_SHARE * bias_share)
            if not budget.met_by(summary.estimate) and bias_share < 1:
                target = min(target, _MIN_PROGRESS * error([1.0] * len(summary.weights)))
        return self._levels.allocate(error, summary.errors.unreliable, most, target)


def _pooled(weights: Array, stderr: Array, dof: Array) -> tuple[Array, Array]:
    """The standard error of a sum over the levels, with Satterthwaite's degrees of freedom."""
    parts = np.abs(weights[:, np.newaxis] * stderr)
    total = np.hypot.reduce(parts, axis=0)  # Squares would underflow or overflow at far scales.
    shares = (parts / np.maximum(total, _SMALLEST)) ** 2  # The floors keep 0 out of the divisions.
    return total, 1 / np.maximum((shares * shares / dof).sum(axis=0), 1e-12)
