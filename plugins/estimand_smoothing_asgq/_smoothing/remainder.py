"""Estimating what smoothing leaves, so that the error covers what the inner method cannot see."""

import math
from typing import Any

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike, NDArray

import estimand as es
from estimand.plugin import (
    Array,
    Estimator,
    Problem,
    Refinable,
    Run,
    Transformed,
    convergence_of,
    missed,
    offers,
    stepping_of,
    until_accurate,
)
from estimand_smoothing_asgq._smoothing.far_lines import FarLines, first_values, sampled_values
from estimand_smoothing_asgq._smoothing.problem import (
    SmoothedProblem,
    added_up,
    smoothed_terms,
    terms_of,
)

CLOSED_FORM_ROUNDING = 1e-12  # Relative: the normal CDF's accuracy in the far tail.
# Values this close together, as a share of the tolerance, are as good as constant. Their rare
# larger deviations would keep a sampler warning of few points, however little they matter.
_FLAT_SHARE = 1e-4
# A flat function's sample grows fourfold from the first size, while its work in plain evaluations
# stays within the second. Past that, the inner method's structured points are worth more.
_FIRST_FLAT_SIZE, _MAX_FLAT_WORK = 256, 2**19
_LEAST_SHARE_OF_ATOL = 1e-6  # It stands for whatever has underflowed, so that no error is 0.
_FLAT_ERRORS = 3.0  # In standard errors: the deviations of a nearly constant function are skewed.
_FINE_HALVINGS = 3  # Open steps are covered by the coarsest grid and one this much finer.
_TRIAL_SIZE = 2**12  # A grid that needs more on a sum over cells has usually met their kinks.
# If doubling the noise multiplies a price by this ratio, a sample gains digits too slowly, and it
# gets this size at most. Only a price below the last number is worth testing for that.
_REMOTE_RATIO, _REMOTE_SIZE, _REMOTE_VALUE = 1e3, 2**22, 1e-20
_REMOTE = "The value is next to 0, and rests on paths too rare to be sampled; give atol as well."
_TOLERANCE_MISSED = es.Diagnostic.TOLERANCE_MISSED
_SEEN_IN_FAR_LINES = {es.Diagnostic.NO_VARIATION, es.Diagnostic.FEW_POINTS}

_ALL_ZERO = es.Diagnostic.NO_VARIATION.warning(
    "The payoff showed no variation: it is 0 to rounding even far out in the tails, so its mean is "
    "0 or too small to be represented."
)


def estimate_remainder(smooth: Problem, method: Estimator, run: Run) -> es.Estimate:
    """The mean of a smoothed problem, or of a combination of such, without the rules' own error."""
    terms, stepping = smoothed_terms(smooth), stepping_of(smooth)
    if smooth.constant:
        if method.chooses_steps and stepping is not None:
            return method.estimate(smooth, run)  # It may refuse a single step.
        return run.estimate(smooth, method)
    unsolved = added_up(smooth, lambda term: term.unsolved)
    solved = np.flatnonzero(np.ravel(unsolved) == 0).tolist()
    own_phi = any(term.own_phi for term in terms)
    # On fixed steps such a method may aim at another value than this grid's.
    restates = method.chooses_steps and stepping is not None and not stepping.open
    may_be_flat = run.budget.has_tolerance and not any(term.near_the_money for term in terms)
    if not solved and (restates or not (own_phi or may_be_flat)):
        return run.estimate(smooth, method, same_mean=True)
    return _Remainder(smooth, terms, method, run, scalar=not np.ndim(unsolved)).estimate(
        solved, own_phi=own_phi
    )


class _Remainder:
    """One run on a smoothed problem that may be flat, or may hide something far out."""

    def __init__(
        self,
        smooth: Problem,
        terms: list[SmoothedProblem],
        method: Estimator,
        run: Run,
        *,
        scalar: bool,
    ) -> None:
        self._smooth, self._terms, self._method, self._run = smooth, terms, method, run
        self._scalar = scalar
        self._first = first_values(smooth)
        self._centre = self._first[0]
        self._rounding = rounding_error(smooth, self._centre)
        tolerance = run.budget.tolerance(self._centre)
        noise = self._rounding + added_up(smooth, lambda term: term.rule_error * term.unsolved)
        self._flat_range = np.maximum(_FLAT_SHARE * tolerance, 2 * noise)
        unvouched = added_up(smooth, lambda term: term.unvouched)
        self._flat = self._is_flat(self._first) & (np.ravel(unvouched) == 0)
        self._far: FarLines | None = None
        self._grids = [smooth]

    def _is_flat(self, values: Array) -> NDArray[np.bool_]:
        return np.asarray(np.abs(values - self._centre).max(axis=0) <= self._flat_range)

    def estimate(self, solved: list[int], *, own_phi: bool) -> es.Estimate:
        """`solved` lists the outputs that have no noise left, and `own_phi` is as in a term."""
        smooth, run, stepping = self._smooth, self._run, stepping_of(self._smooth)
        value, error = self._centre.copy(), np.full(len(self._centre), math.inf)
        error[solved], self._flat[solved] = self._rounding[solved], False
        size, zero = 0, np.zeros(len(value), np.bool_)
        if self._flat.any() and run.budget.has_tolerance:
            if stepping is not None and stepping.open and offers(smooth, Refinable):
                halvings = (0, min(_FINE_HALVINGS, stepping.most_halvings))
                self._grids = [smooth.on_grid(stepping.counts, k) for k in halvings]
                self._flat &= self._is_flat(first_values(self._grids[-1]))
            if self._flat.any():
                size, zero = self._settle_flat_outputs(value, error)
        if (known := np.isfinite(error)).all():
            result = es.Estimate(
                value=self._shaped(value),
                bias=self._shaped(error),
                evaluations=size,
                converged=True,
            )
        elif known.any():
            result = _estimate_others(smooth, known, value, error, self._method, run)
        elif own_phi and not (stepping is not None and stepping.open):
            result = self._checked_estimate()
        elif stepping is not None and self._too_remote():
            budget = run.budget.scaled(n=_REMOTE_SIZE)
            result = run.child(budget=budget).estimate(smooth, self._method)
            if not result.converged:
                kept = (w for w in result.warnings if es.Diagnostic.of(w) is not _TOLERANCE_MISSED)
                result = missed(run.budget, evolve(result, warnings=tuple(kept)), _REMOTE)
        else:
            result = run.estimate(smooth, self._method, same_mean=True)
        if zero.any():
            bias = self._shaped(np.where(zero, math.inf, result.bias))
            result = evolve(result, bias=bias, warnings=(*result.warnings, _ALL_ZERO))
            return missed(run.budget, result, "No rtol can be met at 0; give atol as well.")
        return result

    def _too_remote(self) -> bool:
        """Whether an rtol alone is asked of a mean that rests on paths which no sample reaches."""
        budget, usual = self._run.budget, np.abs(self._first).max(axis=0)
        if budget.atol or budget.n or usual.min() > _REMOTE_VALUE:
            return False
        wide = sampled_values(self._smooth, self._run.seed.child("remote"), _FIRST_FLAT_SIZE, 2.0)
        return bool(np.any(np.abs(wide).max(axis=0) / _REMOTE_RATIO >= usual))

    def _shaped(self, numbers: Array) -> Any:
        return float(numbers[0]) if self._scalar else numbers

    def _far_lines(self) -> FarLines:
        if self._far is None:
            common = all(term.common_event for term in self._terms)
            size = np.ones(len(self._centre)) if common else np.abs(self._centre)
            seed = self._run.seed.child("far lines")
            self._far = FarLines(self._grids, seed, self._first, self._flat, size)
        return self._far

    def _settle_flat_outputs(self, value: Array, error: Array) -> tuple[int, NDArray[np.bool_]]:
        """Fill in the flat outputs that meet the tolerance, or that are 0 under an rtol alone.

        Returns the evaluations, and which outputs are of the second kind.
        """
        budget, far, centre = self._run.budget, self._far_lines(), self._centre
        blind = any(term.blind for term in self._terms) & np.isin(centre, (0.0, 1.0))
        deviations = np.zeros((0, len(centre)))
        size, most = _FIRST_FLAT_SIZE, _MAX_FLAT_WORK / sum(term.cost for term in self._terms)
        while True:
            seed, more = self._run.seed.child("flat", size), min(size, budget.cap) - len(deviations)
            values = sampled_values(self._grids[-1], seed, more)
            deviations = np.concatenate([deviations, values - centre])
            count, largest = len(deviations), np.abs(deviations).max(axis=0)
            spread = largest * (deviations / np.where(largest > 0, largest, 1.0)).std(axis=0)
            mean, constant = centre + deviations.mean(axis=0), (largest == 0) & ~far.varied
            bound = _FLAT_ERRORS * spread / math.sqrt(count) + len(self._grids) * far.unseen(count)
            bound += self._rounding + _LEAST_SHARE_OF_ATOL * (budget.atol or 0.0)
            eligible = self._flat & ~(constant & blind)
            settled = eligible & (bound <= budget.tolerance(mean))
            out_of_reach = bound * count / most > budget.tolerance(mean)
            if np.all(settled | ~eligible | out_of_reach) or count >= min(budget.cap, most / 4):
                break
            size *= 4
        value[settled], error[settled] = mean[settled], bound[settled]
        return count, settled & (bound == 0)

    def _checked_estimate(self) -> es.Estimate:
        """The inner method's estimate, with an allowance for what its points may have missed."""
        if isinstance(self._method, es.Cubature):
            result = self._by_quadrature()
            # A rule has check points of its own. But if it has seen only the constant, they failed.
            missed_all = self._flat & (np.abs(result.value - self._centre) <= result.error)
            if not missed_all.any():
                return result
            return self._widened(result, missed_all * self._far_lines().unseen(1))
        run, size, far = self._run, 0, self._far_lines()  # Before a limit can take their calls.
        if not (self._flat.all() and far.varied.any()):
            result = run.estimate(self._smooth, self._method, same_mean=True)
            size = result.evaluations
            widened = self._widened(result, self._far_lines().unseen(size))
            if widened.converged or not result.converged:
                return widened
        resumed = run.resumable()

        def advance(size: int) -> es.Estimate:
            result = resumed.child(budget=es.Budget(size)).estimate(self._smooth, self._method)
            kinds = set(map(es.Diagnostic.of, result.warnings))
            if self._flat.all() and kinds and kinds <= _SEEN_IN_FAR_LINES:
                stderr = np.nan_to_num(result.stderr or 0.0, posinf=0.0) if self._scalar else None
                result = evolve(result, stderr=stderr, warnings=(), converged=None)
            unseen = self._far_lines().unseen(result.evaluations) + self._rounding
            return evolve(result, bias=result.bias + self._shaped(unseen))

        def power_of_two(size: int) -> int:
            return size if size == run.budget.cap else 1 << (size.bit_length() - 1)

        best_rate = max(convergence_of(self._method).best_rate, 1.0)
        first = max(2 * size, 4 * _FIRST_FLAT_SIZE)
        return until_accurate(
            run, advance, fit=power_of_two, first=first, rate=1.0, best_rate=best_rate
        )

    def _widened(self, result: es.Estimate, allowance: Array) -> es.Estimate:
        result = evolve(result, bias=result.bias + self._shaped(allowance))
        if result.converged and not self._run.budget.met_by(result):
            why = "Phi changes far out, where the rule has no nodes; use Smoothed('sobol')."
            return missed(self._run.budget, result, why)
        return result

    def _by_quadrature(self) -> es.Estimate:
        """A rule's estimate. If the cells' kinks stall it, the gradient's lines are tried.

        Those are accepted if the sum over the cells, though rough, confirms that no mode is lost.
        """
        smooth, method, run, budget = self._smooth, self._method, self._run, self._run.budget
        if not isinstance(smooth, SmoothedProblem) or (plain := smooth.undivided()) is None:
            return run.estimate(smooth, method, same_mean=True)
        size = min(budget.cap, max(_TRIAL_SIZE, 8 * smooth.noise.dim))
        try:
            capped = run.child(budget=budget.scaled(n=size))
            rough = capped.estimate(smooth, method)
        except (es.InvalidInput, es.Unsupported):  # The rule's least size is larger.
            return run.estimate(smooth, method)
        if rough.converged:
            return rough
        spent = rough.evaluations
        if np.max(rough.error) < smooth.hidden_mass:
            fine = run.estimate(plain, method)
            agree = np.all(np.abs(fine.value - rough.value) <= fine.error + rough.error)
            if agree and not fine.warnings and np.all(fine.error < rough.error):
                bias = fine.bias + plain.rule_error
                return evolve(fine, bias=bias, evaluations=fine.evaluations + spent)
            spent += fine.evaluations
        if size == budget.cap:
            return rough
        result = run.estimate(smooth, method)
        return evolve(result, evaluations=result.evaluations + spent)


def rounding_error(smooth: Problem, value: Any) -> Any:
    """The rounding error of closed forms at this value. It adds up in a difference too."""
    if len(terms_of(smooth)) > 1:
        sizes = added_up(smooth, lambda term: abs(term.evaluate(term.noise.centre[np.newaxis])[0]))
        value = sizes + np.zeros_like(value)
    return CLOSED_FORM_ROUNDING * np.abs(value)


@frozen
class _Selected(Transformed):
    """Some of a problem's outputs."""

    positions: tuple[int, ...]

    def evaluate(self, noise: Array) -> Array:
        return self.inner.evaluate(noise)[:, self.positions]


def _estimate_others(
    smooth: Problem,
    known: NDArray[np.bool_],
    value: Array,
    error: Array,
    method: Estimator,
    run: Run,
) -> es.Estimate:
    """Estimate the other outputs alone: a method would take a constant for a missed rare event."""
    others = np.flatnonzero(~known).tolist()
    run = run.child(budget=run.budget.for_outputs(others))
    result = run.estimate(_Selected(smooth, tuple(others)), method)

    def merged(given: ArrayLike, estimated: Any) -> Array:
        every = np.full(len(value), given)
        every[others] = estimated
        return every

    return evolve(
        result,
        value=merged(value, result.value),
        stderr=None if result.stderr is None else merged(0.0, result.stderr),
        dof=merged(math.inf, result.dof),
        bias=merged(error, result.bias),
    )
