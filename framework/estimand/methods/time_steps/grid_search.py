"""The search over time grids and sample sizes that `Multilevel` and `Richardson` share."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.core.stepping import Refinable, Stepping
from estimand.kernels.jit import Array
from estimand.methods.time_steps.bias_bound import CLEAR, Limit, judge, spread
from estimand.methods.time_steps.levels import Errors, Ladder, Rung
from estimand.problems.combination import GridSum
from estimand.sampling.stopping import missed, until_accurate
from estimand.support.errors import InvalidInput, Unsupported

MAX_STEPS = 2**13  # Grids are halved up to here, and at least `_LEAST_HALVINGS` times.
_LEAST_HALVINGS = 4
_FIRST_SIZES = (1024, 8192)
_FIRST_NODES = 256  # For a deterministic rule, whose error falls fast.
_FIRST_STEPS = 2**14  # The work of a first estimate; an eighth of it on evenly spread points.
_LEAST_SIZE = 16
_PATIENT_STEPS = 2**26  # The work spent in the hope of clearing a warning.
_MOST_GROWTH = 16
_BIAS_SHARE = 0.5
_AIM = 0.9  # The share of the tolerance that a plan aims for.
_NOISE_SHARE = 0.5  # Of the bias estimate's own standard error, what is added to the bound.

_UNSTEADY = (
    "Halving the time steps does not yet shrink their effect, so the bias may be larger than the "
    "error allows. Use a better scheme, or raise n."
)


class _Reading(NamedTuple):
    """The estimate so far, with the parts that decide what to do next."""

    estimate: Estimate
    errors: Errors
    weights: Array
    limit: Limit | None
    seen_bias: Array


class Refining:
    """One run over the grids ``counts``, ``2 * counts``, and so on.

    Parameters
    ----------
    problem : Refinable
    stepping : Stepping
        Its counts are the coarsest grid. If it is open, grids are added until the bias is small.
    method : Estimator
    run : Run
    weights : sequence of float, optional
        For fixed steps, the weight of each grid's value, coarsest first.
    level : int, optional
        For open steps, Richardson's level; by default 1 where the order is borne out.
    coupled : bool, optional
        Whether to try differences on shared noise before falling back on each grid by itself.
    """

    def __init__(
        self,
        problem: Refinable,
        stepping: Stepping,
        method: Estimator,
        run: Run,
        *,
        weights: Sequence[float] = (),
        level: int | None = None,
        coupled: bool = True,
    ) -> None:
        self._problem, self._stepping, self._run = problem, stepping, run
        self._fixed, self._level = np.array(weights), level
        self._ladder, self._coupled = Ladder(method, run), coupled
        self._problems: dict[int, Problem] = {}
        self._steps = sum(stepping.counts)
        self._grids = len(weights) or (level or 1) + 2
        if stepping.open and self._grids > stepping.most_halvings + 1:
            raise InvalidInput(
                f"The bias cannot be measured: {self._steps:,} steps cannot be halved "
                f"{self._grids - 1} times within the limit on a path's size. Give steps."
            )
        if run.budget.cap < 2 * _LEAST_SIZE * self._grids:
            raise InvalidInput(
                f"n = {run.budget.cap} is too few to share among {self._grids} time grids. Raise "
                f"it to at least {2 * _LEAST_SIZE * self._grids}, or give the option its steps."
            )
        deepest = max((MAX_STEPS // self._steps).bit_length() - 1, _LEAST_HALVINGS)
        self._most_grids = min(deepest, stepping.most_halvings) + 1
        self._quantile = float(special.ndtri(0.5 + run.confidence / 2))

    def estimate(self) -> Estimate:
        """Spend the run's budget, or meet its tolerance."""
        budget = self._run.budget
        self._start()
        if not budget.has_tolerance:
            for size in (budget.cap // 16, budget.cap // 3):
                self._advance(size)
            return self._advance(budget.cap)
        patience = min(max(_PATIENT_STEPS // self._steps, 2**16), 2**22)
        result = until_accurate(
            self._run,
            self._advance,
            first=self._ladder.size,
            best_rate=self._ladder.best_rate,
            patience=patience,
        )
        reading = self._reading
        if not result.converged and self._too_biased():
            steps = reading.estimate.details["steps"][-1]
            why = (
                f"The time-step bias is still {np.max(reading.seen_bias):.2g} at {steps:,} steps, "
                "the most that the limits and n allow; use a better scheme or loosen the tolerance."
            )
            return missed(budget, reading.estimate, why)
        if not result.converged and any(rung.stalled for rung in self._ladder.rungs):
            why = "More points do not lower this method's own error; refine it, or use another."
            return missed(budget, reading.estimate, why)
        return result

    def _start(self) -> None:
        # The finest grid goes first: a method that cannot take it refuses before any work.
        def first_rungs() -> list[Rung]:
            return [self._measure(grid) for grid in reversed(range(self._grids))][::-1]

        try:
            self._ladder.rungs = first_rungs()
        except Unsupported:
            if not self._coupled:
                raise
            # A method that reads a model's paths or moments must see each grid by itself.
            self._coupled = False
            self._ladder.rungs = first_rungs()
        self._read()

    def _first_size(self, grid: int) -> int:
        """Points enough to outweigh the cost of a call, within a third of a small budget."""
        least, most = _FIRST_SIZES
        work = _FIRST_STEPS // 8 if self._ladder.method.ordered else _FIRST_STEPS
        size = min(max(work // (self._steps << grid), least), most)
        size = size if self._ladder.random else _FIRST_NODES
        size = min(size, max(self._run.budget.cap // (3 * self._grids), _LEAST_SIZE))
        return 1 << (size.bit_length() - 1)

    def _on_grid(self, grid: int) -> Problem:
        if grid not in self._problems:
            self._problems[grid] = self._problem.on_grid(self._stepping.counts, grid)
        return self._problems[grid]

    def _measure(self, grid: int) -> Rung:
        problem, steps = self._on_grid(grid), self._steps << grid
        correction = self._coupled and grid > 0
        if correction:
            problem = GridSum((self._on_grid(grid - 1), problem), (-1.0, 1.0))
            steps += steps // 2
        elif self._coupled:
            problem = GridSum((problem,), (1.0,))
        return self._ladder.measure(problem, steps, self._first_size(grid), correction=correction)

    def _advance(self, size: int) -> Estimate:
        """Grow the samples, to at most `size` in all, and halve the steps while bias stands out."""
        ladder, budget = self._ladder, self._run.budget
        growth = _MOST_GROWTH if ladder.random else _MOST_GROWTH // 4
        while True:
            self._refine()
            estimate = self._reading.estimate
            if budget.has_tolerance and budget.met_by(estimate) and not estimate.warnings:
                return estimate
            most = min(size, growth * ladder.size) if budget.has_tolerance else size
            if most <= ladder.size or (sizes := self._plan(most)) == ladder.sizes:
                return estimate
            ladder.grow(sizes)
            self._read()

    def _refine(self) -> None:
        ladder = self._ladder
        while (
            self._too_biased()
            and (grid := len(ladder.rungs)) < self._most_grids
            and ladder.size + self._first_size(grid) <= self._run.budget.cap
        ):
            try:
                ladder.rungs.append(self._measure(grid))
            except (Unsupported, InvalidInput):  # The method has met its limit on dimension.
                self._most_grids = grid
            else:
                self._read()

    def _allowed(self) -> Array:
        """The error to aim for, shape (outputs,): the tolerance, or what `n` should reach."""
        budget, estimate = self._run.budget, self._reading.estimate
        if budget.has_tolerance:
            allowed = budget.tolerance(np.abs(estimate.value) + self._reading.seen_bias)
        else:
            shrink = (self._ladder.size / budget.cap) ** self._ladder.rate
            allowed = estimate.details["sampling_error"] * shrink
        return np.atleast_1d(np.maximum(allowed, 1e-150))

    def _too_biased(self) -> bool:
        reading = self._reading
        if reading.limit is None:
            return False
        # Bias is chased no further than the sampling error can follow.
        reach = (self._ladder.size / self._run.budget.cap) ** self._ladder.best_rate
        floor = reach * reading.estimate.details["sampling_error"]
        floor += 1e-13 * np.abs(reading.estimate.value)
        allowed = np.maximum(self._allowed(), floor)
        return bool(np.any(reading.seen_bias > _BIAS_SHARE * allowed))

    def _plan(self, size: int) -> list[int]:
        _, errors, weights, limit, seen_bias = self._reading
        allowed = self._allowed()
        stderr = (errors.stderr / allowed).max(axis=1).tolist()
        bias = (errors.bias / allowed).max(axis=1).tolist()
        sums = [(weights.tolist(), self._quantile, 1.0)]
        if limit is not None:
            # Noise alone gives a bias estimate a size of 0.8 standard errors.
            for probe, factor in zip(limit.probes, limit.factors.max(axis=1).tolist(), strict=True):
                sums.append(
                    (probe.tolist(), factor * (0.8 + _NOISE_SHARE), factor * _NOISE_SHARE / CLEAR)
                )
        random = [
            [w * s * scale for w, s in zip(row, stderr, strict=True)] for row, scale, _ in sums
        ]
        fixed = [
            each * sum(abs(row[k]) * scale for row, _, scale in sums) for k, each in enumerate(bias)
        ]

        def error(shrink: list[float]) -> float:
            spreads = sum(math.hypot(*map(float.__mul__, row, shrink)) for row in random)
            return spreads + sum(map(float.__mul__, fixed, shrink))

        target = 0.0
        if self._run.budget.has_tolerance:
            share = float(np.max(seen_bias / allowed))
            target = max(_AIM - share, 0.2 * share)
            if not self._run.budget.met_by(self._reading.estimate) and share < 1:
                target = min(target, 0.95 * error([1.0] * len(bias)))
        return self._ladder.plan(error, errors.doubted, size, target)

    def _read(self) -> None:
        """Combine the rungs into an estimate."""
        ladder, errors = self._ladder, self._ladder.errors()
        warnings = [line for k in errors.doubted for line in ladder.rungs[k].estimate.warnings]
        # Outputs with no error bar are set aside, so that they do not hold up the others.
        sound = np.isfinite(errors.stderr + errors.bias).all(axis=0)
        values, stderr, bias = np.where(sound, (errors.values, errors.stderr, errors.bias), 0.0)
        limit, weights, step_bias, seen_bias = self._limit(values, stderr, bias)
        total_stderr, dof = _pooled(weights, stderr, errors.dof)
        own_bias = np.abs(weights) @ bias
        sampling = special.stdtrit(dof, 0.5 + self._run.confidence / 2) * total_stderr + own_bias
        if limit is not None and not limit.steady:
            tolerance = self._run.budget.tolerance(weights @ values)
            if np.any(seen_bias > _BIAS_SHARE * np.maximum(sampling, tolerance)):
                warnings.append(_UNSTEADY)
        figures = np.where(sound, (total_stderr, own_bias, step_bias, sampling), math.inf)
        total_stderr, own_bias, step_bias, sampling = figures
        base = ladder.rungs[0].estimate
        estimate = Estimate(
            value=self._shaped(weights @ errors.values),
            stderr=self._shaped(total_stderr) if ladder.random else None,
            dof=self._shaped(dof),
            bias=self._shaped(own_bias + step_bias),
            confidence=self._run.confidence,
            evaluations=ladder.evaluations,
            converged=False if base.converged is False else None,
            details=self._details(limit, sampling, step_bias),
            notes=base.notes,
            warnings=tuple(dict.fromkeys(warnings)),
        )
        errors = errors._replace(stderr=stderr, bias=bias)
        self._reading = _Reading(estimate, errors, weights, limit, seen_bias)

    def _limit(
        self, values: Array, stderr: Array, bias: Array
    ) -> tuple[Limit | None, Array, Array, Array]:
        """The limit, the rungs' weights, the bound on the bias, and its part that is not noise."""
        if not self._stepping.open:
            weights = np.cumsum(self._fixed[::-1])[::-1] if self._coupled else self._fixed
            return None, weights, np.zeros(values.shape[1]), np.zeros(values.shape[1])
        limit = judge(values, stderr, bias, self._stepping, self._level, coupled=self._coupled)
        sizes, noise = np.abs(limit.probes @ values), spread(limit.probes, stderr, bias)
        bound = limit.factors * (sizes + _NOISE_SHARE * noise)
        seen = limit.factors * np.where(sizes > CLEAR * noise, sizes - noise, 0)
        return limit, limit.weights, bound.sum(axis=0), seen.sum(axis=0)

    def _details(self, limit: Limit | None, sampling: Array, step_bias: Array) -> dict[str, Any]:
        estimates = [rung.estimate for rung in self._ladder.rungs]
        details = {
            "steps": tuple(self._steps << grid for grid in range(len(estimates))),
            "sizes": tuple(each.evaluations for each in estimates),
            "estimates": tuple(each.value for each in estimates),
            "coupled": self._coupled,
            "scheme": self._stepping.scheme,
            "sampling_error": self._shaped(sampling),
        }
        if limit is None:
            return details
        return details | {
            "time_step_bias": self._shaped(step_bias),
            "order": self._stepping.order,
            "observed_order": self._shaped(limit.observed),
            "richardson_level": limit.level,
        }

    def _shaped(self, figures: Array) -> Any:
        """Figures of shape (outputs,), as a float if the problem's value is one."""
        return figures if np.ndim(self._ladder.rungs[0].estimate.value) else float(figures[0])

    @property
    def method(self) -> Estimator:
        """The inner method, with its choices filled in if every grid made the same ones."""
        first, *others = (rung.estimate.method for rung in self._ladder.rungs)
        return first if first and all(each == first for each in others) else self._ladder.method


def _pooled(weights: Array, stderr: Array, dof: Array) -> tuple[Array, Array]:
    """The standard error of a sum over the rungs, with Satterthwaite's degrees of freedom."""
    parts = (weights[:, np.newaxis] * stderr) ** 2
    variance = parts.sum(axis=0)
    shares = parts / np.maximum(variance, 1e-300)
    return np.sqrt(variance), 1 / np.maximum((shares * shares / dof).sum(axis=0), 1e-12)
