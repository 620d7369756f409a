"""The estimator that learns a proposal, freezes it, and hands the reweighted problem on."""

from typing import Self, cast, final

import numpy as np
from attrs import evolve, frozen

import estimand as es
from estimand.plugin import (
    Array,
    Convergence,
    Estimator,
    MethodLike,
    Problem,
    Recorded,
    Refinable,
    Run,
    Seed,
    Stepping,
    Transformed,
    as_estimator,
    convergence_of,
    missed,
    stepping_of,
)
from estimand_importance._learning import Learner
from estimand_importance._problem import Reweighted, Unexplained
from estimand_importance._separable import Separable

# A value is unexplained past the first multiple of the largest that the proposal's last sample had,
# and the second of their mean. Smaller ones are left to the inner method's own error bar.
_OVER_LARGEST, _OVER_MEAN = 8.0, 64.0
_SPIKE = 8.0  # Times the mean. A map that suits its function leaves no weight so large.
_MAX_RESTARTS = 4  # Each raises the limit, so only a weight with no bound uses them all.
_PILOT_OVER_LEARNING = 6  # In evaluations, each of which costs several times less than learning's.
_LEAST_OPEN_STEPS = 4  # On fewer, a path cannot take the way to a far strike that finer ones take.
# In standard deviations, so a probability of 1e-33. Further out, a scheme's bias is many times the
# value on every grid that can be afforded.
_MAX_OPEN_DISTANCE = 12.0

_STILL_UNEXPLAINED = es.Diagnostic.POOR_FIT.warning(
    f"The proposal was learnt {_MAX_RESTARTS + 1} times, and mass still turned up outside it, so "
    "more may be missing. Split the problem by its modes, or check that its mean is finite."
)


@final
@frozen(init=False)
class Importance(Estimator):
    """Adaptive importance sampling: learn where the mean comes from, and sample there.

    It is for rare events, options far out of the money and narrow peaks, with one mode or several.
    The proposal is fixed before `method` starts, so the error bar is that method's own.

    ``details["importance"]`` holds the kind of ``proposal``, its ``modes`` as the function's
    inputs, the ``effective_sample_size`` and its ``effective_share`` of the points, the evaluations
    spent on ``learning``, and the number of ``restarts``. If no proposal is better than the
    original law, that law is kept and ``proposal`` is None.

    Parameters
    ----------
    method : Estimator, Sampler, Quadrature or str, default "sobol"
        Estimates the reweighted problem. It gets the whole budget, and the evaluations for learning
        come on top.

    Notes
    -----
    Let f be the function, p the density of the noise, and b the value that f has nearly everywhere,
    or 0 if there is none. For a proposal q, `method` estimates the mean of
    ``b + (f(x) - b) p(x) / q(x)`` with x drawn from q.

    The proposal is a mixture of normal laws around the modes, or a product of one adaptive density
    for each coordinate. One sixteenth of it is always p itself, which bounds the weights. If
    `method` meets a weighted value far above any seen in learning, the proposal is extended to
    cover that point, and the method starts again.

    References
    ----------
    Hesterberg (1995), *Weighted average importance sampling and defensive mixture distributions*,
    Technometrics 37(2).

    Cappé, Douc, Guillin, Marin and Robert (2008), *Adaptive importance sampling in general mixture
    classes*, Statistics and Computing 18(4).

    Examples
    --------
    >>> from scipy import stats
    >>> import estimand as es
    >>> from estimand_importance import Importance
    >>> either = es.Expectation(es.Indicator(lambda x: x.max(axis=1) - 20), [stats.expon()] * 2)
    >>> result = es.estimate(either, Importance(), rtol=0.005, seed=1)
    >>> print(f"{result:.1e}", len(result.details["importance"]["modes"]))
    4.1e-09 2
    """

    method: Estimator

    def __init__(self, method: MethodLike = "sobol") -> None:
        self.__attrs_init__(as_estimator(method))

    @property
    def ordered(self) -> bool:
        return True  # In many dimensions only the leading coordinates are moved.

    @property
    def chooses_steps(self) -> bool:
        return True  # One proposal must serve every grid, or they would not be coupled.

    @property
    def convergence(self) -> Convergence:
        """That of the inner method."""
        return convergence_of(self.method)

    def estimate(self, problem: Problem, run: Run) -> es.Estimate:
        if isinstance(problem, Recorded):
            raise problem.refusal(self)
        # A resumed run keeps its proposal, so that the inner method can keep its sample.
        return run.kept(
            (self, problem), lambda: Session(self.method, problem, run.seed, run.budget)
        ).estimate(run)


class Session:
    """The proposals for one problem and one seed: one for each coarsest time grid.

    Parameters
    ----------
    method : Estimator
        The inner one.
    problem : Problem
    seed : Seed
    budget : Budget
        It says how much learning is worth while.
    optional : bool, optional
        Whether to refuse a problem that gets no proposal, since other methods are at hand.
    """

    def __init__(
        self,
        method: Estimator,
        problem: Problem,
        seed: Seed,
        budget: es.Budget,
        *,
        optional: bool = False,
    ) -> None:
        self._method, self.problem, self.seed = method, problem, seed
        self._budget, self._optional = budget, optional
        self._smooth = isinstance(method, es.Cubature)
        self._learners: dict[tuple[int, ...], Learner] = {}
        self._slack, self._restarts = 1.0, 0
        self._reweighted: Problem | None = None

    def _learner(self, counts: tuple[int, ...]) -> Learner:
        """That of the grid with these steps; with none, that of the problem as it is."""
        if counts not in self._learners:
            seed = self.seed.child("importance", *counts)
            learner = Learner(self._restated(counts, 0), seed, self._budget, smooth=self._smooth)
            learner.learn(only_rare_events=self._optional)
            self._learners[counts] = learner
        return self._learners[counts]

    def _restated(self, counts: tuple[int, ...], halvings: int) -> Problem:
        if not counts:
            return self.problem
        return cast(Refinable, self.problem).on_grid(counts, halvings).arranged(ordered=True)

    def on_grid(self, counts: tuple[int, ...], halvings: int = 0) -> Problem:
        """The reweighted problem on a time grid; with no `counts`, on its own."""
        learner, problem = self._learner(counts), self._restated(counts, halvings)
        if learner.learnt is None:
            return problem
        proposal, seen = learner.learnt
        limits = np.maximum(_OVER_LARGEST * seen.largest, _OVER_MEAN * seen.means)
        limits = self._slack * np.maximum(limits, np.finfo(float).tiny)
        # No product of densities can follow a pole in several coordinates, and no climb looks for
        # one under it. So a map that leaves spikes is not taken to bound its weights.
        spiky = self._restarts > 0 or bool(np.any(seen.largest > _SPIKE * seen.means))
        singular = learner.target.singular or (spiky and isinstance(proposal, Separable))
        baseline = learner.target.baseline
        return Reweighted(problem, proposal, baseline, limits, self._smooth, counts, singular)

    def _whole(self, stepping: Stepping | None) -> Problem:
        """What the inner method gets."""
        if stepping is None:
            return self.on_grid(())
        return _OnAnyGrid(self.problem if stepping.open else self.on_grid(()), self, stepping)

    def estimate(self, run: Run) -> es.Estimate:
        """Run the inner method, and start it again whenever the proposal has to learn more."""
        stepping = _fine_enough(stepping_of(self.problem))
        first = self._learner(stepping.counts if stepping is not None and stepping.open else ())
        if first.learnt is None and self._optional:
            raise es.Unsupported("No proposal was found that beats the problem's own law.")
        if self._optional and stepping and stepping.open and first.distance > _MAX_OPEN_DISTANCE:
            raise es.Unsupported("The paths that pay are too remote for any time grid to resolve.")
        if self._optional and stepping is None and run.budget.has_tolerance:
            # A pilot that is short beside its learning would stop just where the gain begins.
            size = min(_PILOT_OVER_LEARNING * first.target.evaluations, self._budget.cap)
            if size > run.budget.cap:
                run = run.child(budget=run.budget.scaled(n=size))
        while True:
            self._reweighted = self._reweighted or self._whole(stepping)
            try:
                fresh = run.child("restart", self._restarts) if self._restarts else run
                result = fresh.estimate(self._reweighted, self._method, same_mean=True)
                return self._reported(result, first, run)
            except Unexplained as found:
                counts, point, excess = found.args
                self._restarts, self._reweighted = self._restarts + 1, None
                if self._restarts > _MAX_RESTARTS:
                    self._slack = np.inf
                else:
                    self._learner(counts).learn_again(point)
                    self._slack *= min(2 * excess, _OVER_LARGEST)

    def _reported(self, result: es.Estimate, learner: Learner, run: Run) -> es.Estimate:
        learning = sum(each.target.evaluations for each in self._learners.values())
        details = {**learner.report(), "learning": learning, "restarts": self._restarts}
        share = details["effective_share"]
        details["effective_sample_size"] = share and share * result.evaluations
        result = evolve(
            result,
            evaluations=result.evaluations + learning,
            method=Importance(result.method or self._method),
            details={**result.details, "importance": details},
        )
        if self._restarts > _MAX_RESTARTS:
            result = evolve(result, warnings=(*result.warnings, _STILL_UNEXPLAINED))
            if result.converged:
                return missed(run.budget, result, "The proposal cannot be trusted.")
        return result


def _fine_enough(stepping: Stepping | None) -> Stepping | None:
    """Open steps, with a coarsest grid on which a proposal can be learnt for the finer ones."""
    while (
        stepping is not None
        and stepping.open
        and sum(stepping.counts) < _LEAST_OPEN_STEPS
        and stepping.most_halvings
    ):
        counts = tuple(2 * count for count in stepping.counts)
        stepping = evolve(stepping, counts=counts, most_halvings=stepping.most_halvings - 1)
    return stepping


@frozen(eq=False, repr=False)
class _OnAnyGrid(Transformed):
    """A problem with time steps, which is reweighted on whichever grid a method asks for."""

    session: Session
    _stepping: Stepping

    @property
    def stepping(self) -> Stepping:
        return self._stepping

    def on_grid(self, counts: tuple[int, ...], halvings: int = 0) -> Problem:
        return self.session.on_grid(counts, halvings)

    def arranged(self, *, ordered: bool) -> Self:
        return self

    def evaluate(self, noise: Array) -> Array:
        return self.inner.evaluate(noise)
