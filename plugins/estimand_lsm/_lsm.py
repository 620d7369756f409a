"""Least-squares Monte Carlo."""

import math
from typing import final

import numpy as np
from attrs import evolve, frozen

import estimand as es
from estimand.plugin import (
    Basis,
    Convergence,
    Estimator,
    Problem,
    Run,
    Sample,
    Sampler,
    Solver,
    checked_solver,
    checks,
    convergence_of,
    missed,
    resolve,
    until_accurate,
)
from estimand_lsm import _bounds as bounds
from estimand_lsm import _paths as paths
from estimand_lsm._dual import Gap
from estimand_lsm._features import DefaultBasis
from estimand_lsm._hedge import Instruments
from estimand_lsm._lognormal import European
from estimand_lsm._policy import Policy, Stopped
from estimand_lsm._regression import Regression
from estimand_lsm._training import Training, train

RULES = ("longstaff-schwartz", "tsitsiklis-van-roy")
MAX_TRAINING_NUMBERS = 2**28
MAX_NESTED = 2**24

_USUAL_TRAINING_NUMBERS = 2**25
_LEAST_TRAINING, _MOST_TRAINING = 2**12, 2**17
_EFFORTS = ((2**13, 2**7), (2**15, 2**9), (2**17, 2**11), (2**19, 2**12))  # Training, inner paths.
_USUAL_SIZE = 2**16
_MOST_OUTER = 2**15
_OPEN_STEPS = 16  # The least on the training grid, when the steps are ours to choose.
_FEW_PAYING = 16

_LOWER_BOUND = "a lower bound: the error leaves out the policy's shortfall, which upper=True bounds"


@final
@frozen(init=False)
class LSM(Estimator):
    """Fits an exercise policy by regression, and prices it on fresh paths: a lower bound.

    Longstaff and Schwartz (2001); Tsitsiklis and Van Roy (2001); for the upper bound, Andersen and
    Broadie (2004). The estimate's ``details`` hold the fitted ``policy``, the regression's
    ``in_sample`` figure, and the ``lower`` and any ``upper`` bound.

    Parameters
    ----------
    basis : Basis or str, optional
        Functions of the model's state. By default, polynomials in the scaled state and the payoff,
        with the prices in order for `Best` and `Worst`.
    sampler : Sampler or str, optional
        It draws the pricing paths. Training and the upper bound use random ones.
    solver : Solver or str, optional
        By default the normal equations, with any singular directions dropped.
    rule : {"longstaff-schwartz", "tsitsiklis-van-roy"}, optional
        Regress realised cash flows where exercise could pay, or estimated values on all paths.
    training : int, optional
        The paths to fit on. By default they follow from the budget.
    upper : bool, optional
        Whether to close the interval with a dual upper bound. A tolerance then applies to the
        whole interval.
    outer, inner : int, optional
        The upper bound's paths, and the most that branch from one of them on a date. By default
        they follow from the budget.
    """

    basis: Basis | None
    sampler: Sampler
    solver: Solver | str | None
    rule: str
    training: int | None
    upper: bool
    outer: int | None
    inner: int | None

    def __init__(
        self,
        basis: Basis | str | None = None,
        sampler: Sampler | str = "random",
        solver: Solver | str | None = None,
        *,
        rule: str = "longstaff-schwartz",
        training: int | None = None,
        upper: bool = False,
        outer: int | None = None,
        inner: int | None = None,
    ) -> None:
        self.__attrs_init__(
            None if basis is None else resolve("basis", basis, Basis),
            resolve("sampler", sampler, Sampler),
            None if solver is None else checked_solver(solver),
            checks.one_of("rule", rule, RULES),
            None if training is None else checks.whole("training", training, minimum=2),
            checks.flag("upper", upper),
            None if outer is None else checks.whole("outer", outer, minimum=32, maximum=MAX_NESTED),
            None if inner is None else checks.whole("inner", inner, minimum=1, maximum=MAX_NESTED),
        )
        if (outer or inner) and not upper:
            raise es.InvalidInput("outer and inner size the upper bound. Pass upper=True as well.")

    @property
    def convergence(self) -> Convergence:
        """That of the sampler, which draws the pricing paths."""
        return convergence_of(self.sampler)

    @property
    def consults_plugins(self) -> bool:
        """Whether the solver is left to the installed plugins' proposals."""
        return self.solver == "auto"

    def estimate(self, problem: Problem, run: Run) -> es.Estimate:
        return bounds.for_each_payoff(self, problem, lambda one: _Job(self, one, run).estimate())


class _Job:
    """One option with one payoff, in one run."""

    def __init__(self, method: LSM, option: es.Bermudan, run: Run) -> None:
        self.method, self.option, self.run, self.budget = method, option, run, run.budget
        self.european, self.default = European.of(option), DefaultBasis.of(option)
        self.floor, self.spent = bounds.immediate_value(option), 0
        # The sampler and the basis refuse now, if they are going to.
        Sample(self._gridded(0).european, method.sampler, run.seed)
        state = option.model.initial_state
        self.size = 0
        if method.basis is not None:
            self.size = method.basis.on_states(np.outer(np.linspace(0.5, 1.5, 64), state)).size

    def estimate(self) -> es.Estimate:
        if self.european is not None and self._held_to_the_end(self.european):
            return self._european(self.european)
        if not self.budget.has_tolerance:
            return self._for_size(self.budget.cap)
        return self._for_whole_interval() if self.method.upper else self._for_lower_bound()

    def _held_to_the_end(self, european: European) -> bool:
        return european.dominates or np.count_nonzero(self.option.times) == 1

    def _european(self, european: European) -> es.Estimate:
        """The control variate is then the cash flow itself, and only rounding is left."""
        training = self._train(_LEAST_TRAINING)
        spot = self.option.model.initial_state
        value = float(european.value(-1, spot)[0])
        rounding = 1e-14 * (float(spot[0]) + european.strike)
        exact = es.Estimate(value=value, stderr=rounding, details={"held_to_the_end": True})
        result = bounds.bounded(
            self.option, exact, exact if self.method.upper else None, self.run.confidence
        )
        return self._described(result, training, self.method)

    def _for_size(self, size: int) -> es.Estimate:
        training, gap = self._train(_training_for(size)), None
        method = evolve(self.method, training=training.paths)
        if method.upper:
            outer = method.outer or _clipped(size // 256, 2**9, 2**12)
            inner = method.inner or _clipped(math.isqrt(size), 2**8, 2**10)
            gap = Gap(training, inner, self.run.child("upper")).advance(outer)
            method, self.spent = (
                evolve(method, outer=outer, inner=inner),
                self.spent + gap.evaluations,
            )
        return self._priced(training, gap, self.budget, method)

    def _for_lower_bound(self) -> es.Estimate:
        training = self._train(_EFFORTS[0][0])
        allowed = self._allowed(training)
        wanted = _MOST_TRAINING
        if allowed and training.exercised.sum() >= _FEW_PAYING:
            # The policy falls short by some tens of the cash flows' spread over the training size.
            needed = 200 * training.stderr * training.paths**0.5 / allowed
            wanted = int(min(needed, _MOST_TRAINING))
        wanted = self._affordable(min(wanted, self.budget.cap))
        if wanted >= 2 * training.paths:
            training = self._train(wanted, effort=1)
        return self._priced(
            training, None, self.budget, evolve(self.method, training=training.paths)
        )

    def _for_whole_interval(self) -> es.Estimate:
        """Improve the policy until its gap leaves room in the tolerance, then price in the rest."""
        efforts = [each for each in _EFFORTS if each[0] <= max(self.budget.cap, _EFFORTS[0][0])]
        before = math.inf
        for effort, (size, inner) in enumerate(efforts):
            training, left = self._train(size, effort), len(efforts) - 1 - effort
            allowed = self._allowed(training)
            gap = self._gap(training, self.method.inner or inner, allowed, effort)
            reach = gap.value + gap.error
            if training.exercised.sum() < _FEW_PAYING:
                continue
            # A fourfold effort cuts the gap fourfold at best, and by little once the basis binds.
            hopeless = gap.value - gap.error > allowed * 4**left or gap.value > 0.75 * before
            if reach <= 0.7 * allowed or hopeless:
                break
            before = gap.value + gap.error / 2
        method = evolve(self.method, training=training.paths)
        if reach < 0.9 * allowed:
            budget = self._share(0.97 - reach / allowed, training)
            why = "The pricing paths could not make up the rest; raise n or the tolerance."
        else:
            budget = es.Budget(min(self.budget.cap, 2**20), atol=max(reach / 2, allowed) or 1.0)
            why = (
                f"The lower and upper bounds lie {gap.value:.2g} apart, which more pricing paths "
                "cannot close, so the run ended early. Loosen the tolerance, or give LSM a richer "
                "basis or more training or inner paths."
            )
        result = self._priced(training, gap, budget, method)
        doubts = tuple(
            each
            for each in result.warnings
            if es.Diagnostic.of(each) is not es.Diagnostic.TOLERANCE_MISSED
        )
        result = evolve(result, warnings=doubts, converged=True)
        if not self.budget.met_by(result):
            return missed(self.budget, result, why)
        return evolve(result, converged=not doubts)

    def _gap(self, training: Training, inner: int, allowed: float, effort: int) -> es.Estimate:
        sample = Gap(training, inner, self.run.child("upper", effort))
        if self.method.outer:
            gap = sample.advance(self.method.outer).at(self.run.confidence)
        else:
            # Enough to tell whether the gap fits the tolerance, and no more.
            budget = es.Budget(_MOST_OUTER, atol=allowed / 4, rtol=0.4)
            gap = until_accurate(self.run.child(budget=budget), sample.advance, first=256)
        self.spent += gap.evaluations
        return gap

    def _slack(self, training: Training) -> float:
        """How far waiting surely falls below exercise at time 0: an error that does not show."""
        return max(self.floor - training.mean - 6 * training.stderr, 0.0)

    def _allowed(self, training: Training) -> float:
        tolerance = float(self.budget.tolerance(max(training.mean, self.floor)))
        return tolerance + self._slack(training) / 2

    def _share(self, share: float, training: Training) -> es.Budget:
        budget = self.budget
        if self.floor > training.mean:
            return es.Budget(budget.n, atol=share * self._allowed(training))
        atol, rtol = (None if each is None else share * each for each in (budget.atol, budget.rtol))
        return es.Budget(budget.n, atol=atol, rtol=rtol)

    def _gridded(self, effort: int) -> es.Bermudan:
        stepping = self.option.european.stepping
        if stepping is None or not stepping.open:
            return self.option
        wanted = math.ceil(math.log2((_OPEN_STEPS << effort) / sum(stepping.counts)))
        halvings = _clipped(wanted, 0, stepping.most_halvings)
        stepped = self.option.european.on_grid(tuple(n << halvings for n in stepping.counts))
        return evolve(self.option, model=stepped.model, steps=stepped.steps)

    def _numbers(self, count: int) -> int:
        """The numbers that training holds for each of `count` paths."""
        return paths.held_numbers(self._gridded(0)) + (self.size or self.default.size(count)) + 8

    def _affordable(self, wanted: int) -> int:
        most = max(_USUAL_TRAINING_NUMBERS // self._numbers(wanted), _LEAST_TRAINING)
        count = self.method.training or min(wanted, most)
        if count > (limit := MAX_TRAINING_NUMBERS // self._numbers(count)):
            raise es.InvalidInput(
                f"{count:,} training paths would hold more than {MAX_TRAINING_NUMBERS:,} numbers. "
                f"Give training={limit:_} or less, fewer dates, or a smaller basis."
            )
        return count

    def _train(self, wanted: int, effort: int = 0) -> Training:
        method, count = self.method, self._affordable(wanted)
        option, run = self._gridded(effort), self.run.child("training", count)
        basis = method.basis or self.default
        self.spent += count
        return train(
            option,
            paths.backwards(option, run, count),
            Regression(basis.on_states, method.solver, run),
            self.european or Instruments.of(option, ranked=method.basis is None),
            on_values=method.rule == "tsitsiklis-van-roy",
        )

    def _priced(
        self, training: Training, gap: es.Estimate | None, budget: es.Budget, method: LSM
    ) -> es.Estimate:
        size = min(budget.cap, _USUAL_SIZE) if budget.has_tolerance else budget.cap
        stopped = Stopped(self.option.european, training.rule.for_sample_of(size))
        run = self.run.child("pricing", budget=budget)
        lower = run.estimate(stopped, es.MonteCarlo(method.sampler))
        notes, warnings, upper = lower.notes, lower.warnings, None
        if (paying := training.exercised.sum()) < _FEW_PAYING:
            warnings += (
                es.Diagnostic.POOR_FIT.warning(
                    f"Of {training.paths:,} training paths, {paying} paid anything, so the "
                    "exercise policy is unreliable. Raise training."
                ),
            )
        if gap is None:
            notes = (_LOWER_BOUND, *notes)
        else:
            upper = _sum(lower, gap)
            if training.rule.option is not self.option:
                steps = training.rule.option.european.grid.steps
                notes = (*notes, f"the gap between the bounds was measured on {steps} steps")
        lower = evolve(lower, notes=notes, warnings=warnings)
        result = bounds.bounded(self.option, lower, upper, run.confidence)
        return self._described(result, training, method)

    def _described(self, result: es.Estimate, training: Training, method: LSM) -> es.Estimate:
        now = self.floor > 0 and result.value == self.floor
        shares = training.exercised / training.paths
        if now:
            shares = np.where(np.arange(shares.size) == 0, 1.0, 0.0)
        details = {
            **result.details,
            "in_sample": max(training.in_sample, self.floor),
            "policy": Policy(training.rule.for_sample_of(_USUAL_SIZE), self.option, now, shares),
            "training": training.paths,
        }
        spent = result.evaluations + self.spent
        return evolve(result, details=details, evaluations=spent, method=method)


def _sum(lower: es.Estimate, gap: es.Estimate) -> es.Estimate:
    """The upper bound: two independent estimates added, with Welch's degrees of freedom."""
    own = lower.stderr or 0.0
    stderr = math.hypot(own, gap.stderr)
    dof = lower.dof * min(stderr / own, 1e3) ** 4 if 0 < own < math.inf else math.inf
    return es.Estimate(value=lower.value + gap.value, stderr=stderr, dof=dof, bias=lower.bias)


def _training_for(size: int) -> int:
    return _clipped(size // 4, _LEAST_TRAINING, _MOST_TRAINING)


def _clipped(value: int, least: int, most: int) -> int:
    return max(least, min(value, most))
