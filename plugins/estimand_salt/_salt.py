"""Sequential approximation in L2, and the two estimators built on it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, final

import numpy as np
from attrs import evolve, frozen

import estimand as es
from estimand.plugin import (
    Basis,
    Convergence,
    Estimator,
    Features,
    Problem,
    Recorded,
    Run,
    Sample,
    Sampler,
    Seed,
    checks,
    convergence_of,
    default_threads,
    resolve,
    seed_number,
    serial_blas,
)
from estimand_salt import _choice as choice
from estimand_salt import _schedule as schedule
from estimand_salt._correction import Correction
from estimand_salt._learning import Learner, Step
from estimand_salt._schedule import Growth, Size

_OPEN_PRODUCTS = 2**33  # What the steps may cost when a tolerance comes without a cap.
_LEAST_TRAINING = 256
_PATIENCE = 2**16
_BEST_RATE = 1.5


class _Plan(NamedTuple):
    basis: Basis
    features: Features
    sizes: list[Size]


@final
@frozen(init=False)
class SALT(Estimator):
    """Learn a function's orthonormal expansion step by step, and integrate with it.

    Gobet and Surana (2014), sections 2.2 to 2.4. Each step corrects the coefficients from the
    residual on fresh points, as many as Corollary 2.2 asks. Without `iterations`, ``n`` is the
    total: the steps take up to half of it under Algorithm 2, and all of it under Algorithm 1.

    The estimate's details hold the ``surrogate``, its ``coefficients``, ``terms`` and
    ``squared_error``, every `Step` in ``steps``, their evaluations as ``training``, and the
    ``variance_reduction``.

    Parameters
    ----------
    basis : Basis, optional
        Bounded and orthonormal. The steps grow within it, so its degree is a ceiling. By default
        Chebyshev for arcsine inputs and Legendre for all others, of total degree.
    growth : {"exponential", "polynomial"} or list of int, optional
        The functions of each step: a factor ``exp(gamma)`` more, one degree more, or the numbers
        listed from step 0 on, of which the last repeats.
    gamma : float, optional
        The best rate needs it below ``dim * log(2) / (2 * derivatives)``: equation (3.21).
    iterations : int, optional
        Runs steps 0 to `iterations`. Then ``n`` is the size of Algorithm 2's final sample.
    algorithm : {1, 2}, optional
        1 reports the last step's constant term. 2 uses the approximation as a control variate on a
        final sample: equation (2.10).
    bound : float, optional
        One bound for every function, such as the paper's ``2**(dim / 2)`` for Chebyshev. By default
        each function's own.
    sampler : Sampler or str, optional
        Draws Algorithm 2's final sample. The steps always draw independent points.
    """

    basis: Basis | None
    growth: Growth
    gamma: float
    iterations: int | None
    algorithm: int
    bound: float | None
    sampler: Sampler

    def __init__(
        self,
        basis: Basis | str | None = None,
        sampler: Sampler | str = "random",
        *,
        growth: str | Sequence[int] = "exponential",
        gamma: float = 0.05,
        iterations: int | None = None,
        algorithm: int = 2,
        bound: float | None = None,
    ) -> None:
        if iterations is not None:
            iterations = checks.whole("iterations", iterations, maximum=schedule.MOST_STEPS)
        self.__attrs_init__(
            None if basis is None else resolve("basis", basis, Basis),
            schedule.checked_growth(growth),
            checks.real("gamma", gamma, minimum=0, maximum=10),
            iterations,
            checks.whole("algorithm", algorithm, minimum=1, maximum=2),
            None if bound is None else checks.real("bound", bound, minimum=1),
            resolve("sampler", sampler, Sampler),
        )
        if self.gamma == 0:
            raise es.InvalidInput("gamma must be positive, such as 0.05; got 0.")
        if self.algorithm == 1 and self.sampler != es.make("random"):
            raise es.InvalidInput(
                "Algorithm 1 has no final sample for sampler to draw. Use algorithm=2."
            )

    @property
    def ordered(self) -> bool:
        return True  # Within a degree, the first coordinates get their terms first.

    @property
    def convergence(self) -> Convergence:
        """That of the sampler, or at best faster if the steps grow with the budget."""
        final = convergence_of(self.sampler)
        if self.iterations is not None:
            return final
        return Convergence(final.rate, max(final.best_rate, _BEST_RATE), doubling=final.doubling)

    def steps(
        self,
        problem: Problem,
        *,
        seed: int | np.random.SeedSequence | np.random.Generator | None = None,
        threads: int | None = None,
    ) -> Iterator[Step]:
        """Run the steps one at a time, each only when it is asked for.

        They are the steps that `estimand.estimate` takes with the same seed. They end at
        `iterations`; without it, once the whole basis has been learnt or a limit is reached.

        Parameters
        ----------
        problem : Problem
        seed, threads : optional
            As for `estimand.estimate`.
        """
        if not isinstance(problem, Problem):
            raise es.InvalidInput(f"problem must be a Problem; got {problem!r}.")
        threads = default_threads() if threads is None else threads
        number, problem = seed_number(seed), problem.arranged(ordered=self.ordered)
        run = Run(es.Budget(), Seed((number,)), threads=checks.whole("threads", threads, minimum=1))
        plan = self._plan(problem)
        learner = Learner(problem, plan.features, run)

        def take(size: Size) -> Step:
            with serial_blas():
                step = learner.take(size)
            return evolve(step, estimate=evolve(step.estimate, seed=number, notes=problem.notes))

        return map(take, plan.sizes)

    def estimate(self, problem: Problem, run: Run) -> es.Estimate:
        plan = self._plan(problem)
        sizes = self._within(run.budget, plan.sizes)
        learner = Learner(problem, plan.features, run)
        conclude = self._algorithm_1 if self.algorithm == 1 else self._algorithm_2
        estimate, correction, steps = conclude(run, learner, sizes)
        details = {
            **correction.details(),
            "steps": tuple(steps),
            "training": learner.evaluations,
            "variance_reduction": correction.variance_reduction,
        }
        return evolve(estimate, method=evolve(self, basis=plan.basis), details=details)

    def _algorithm_1(
        self, run: Run, learner: Learner, sizes: list[Size]
    ) -> tuple[es.Estimate, Correction, list[Step]]:
        """The last step takes whatever is left of the budget, or grows until it is accurate."""
        steps = self._train(learner, sizes[:-1], run.budget)
        terms, least = sizes[len(steps)]
        budget = self._remaining(run.budget, learner.evaluations)
        if self.iterations is not None:
            most = budget.n and max(budget.n, least)
            budget = evolve(budget, n=most if budget.has_tolerance else least)
        correction = learner.begin(terms)
        estimate = correction.grow(run.child(budget=budget), least=least)
        steps.append(learner.finish(correction, estimate))
        return steps[-1].estimate, correction, steps

    def _algorithm_2(
        self, run: Run, learner: Learner, sizes: list[Size]
    ) -> tuple[es.Estimate, Correction, list[Step]]:
        problem, seed = learner.problem, run.seed.child("final")
        # A rehearsal, so that a sampler that cannot serve is refused before the steps are paid for.
        planned = self._remaining(run.budget, sum(size.samples for size in sizes))
        rehearsal = Sample(problem, self.sampler, seed, learner.leading(sizes[0].terms))
        rehearsal.grow(run.child(budget=planned), lambda size: es.Estimate(value=0.0))
        steps = self._train(learner, sizes, run.budget)
        features = steps[-1].surrogate.features
        sample = Sample(problem, self.sampler, seed, features)
        correction = learner.correction(sample, features, learn=False)
        budget = self._remaining(run.budget, learner.evaluations)
        estimate = correction.grow(run.child(budget=budget))
        total = learner.evaluations + estimate.evaluations
        return evolve(estimate, evaluations=total), correction, steps

    def _plan(self, problem: Problem) -> _Plan:
        """Choose the basis and count every step, refusing whatever cannot be done."""
        if isinstance(problem, Recorded):
            raise es.Unsupported(
                f"SALT draws fresh points at each step, but those of {type(problem).__name__} are "
                "fixed. Use MCLS or NaiveProjection."
            )
        if problem.noise.dim == 0:
            raise es.Unsupported("This problem has no random input to learn from. Use estimate.")
        basis = self.basis
        if basis is None:
            degree = schedule.degree_for(
                problem.noise.dim, self.growth, self.gamma, self.iterations
            )
            basis = choice.default_basis(problem, degree)
        features = choice.orthonormal_features(basis, problem)
        bounds = choice.sup_bounds(basis, features, self.bound)
        counts = schedule.term_counts(self.growth, self.gamma, features)
        sizes = schedule.step_sizes(counts, bounds, self.iterations)
        schedule.require_finishable(sizes[:2] if self.iterations is None else sizes)
        return _Plan(basis, features, schedule.affordable(sizes))

    def _within(self, budget: es.Budget, sizes: list[Size]) -> list[Size]:
        """The steps that a budget pays for."""
        if self.iterations is not None:
            return sizes
        open_ended = budget.has_tolerance and budget.n is None
        least = self.algorithm * sum(size.samples for size in sizes[:2])
        if budget.cap < least:
            raise es.InvalidInput(
                f"n = {budget.cap:,} cannot pay for the first two steps of this basis. Raise it to "
                f"{least:,} or more, or use exponential growth with each function's own bound."
            )
        products = _OPEN_PRODUCTS if open_ended else schedule.MOST_PRODUCTS
        paid = schedule.affordable(sizes, budget.cap // self.algorithm, products)
        return sizes[: max(len(paid), 2)]

    def _remaining(self, budget: es.Budget, spent: int) -> es.Budget:
        """The budget of the final sample."""
        if self.iterations is not None or (budget.has_tolerance and budget.n is None):
            return budget
        return evolve(budget, n=budget.cap - spent)

    def _train(self, learner: Learner, sizes: list[Size], budget: es.Budget) -> list[Step]:
        steps = []
        for size in sizes:
            steps.append(learner.take(size))
            if self.iterations is None and _enough(steps[-1], budget, exact=learner.exact):
                break
        return steps


def _enough(step: Step, budget: es.Budget, *, exact: bool) -> bool:
    """Whether more steps would not pay. The final sample is fresh, so this biases nothing."""
    if step.evaluations < _LEAST_TRAINING:
        return False
    if exact or not budget.has_tolerance:
        return exact
    value, error = step.estimate.value, step.estimate.error
    # The paper's balance: a final sample as large as all the steps would meet the tolerance.
    settled = error * math.sqrt(step.samples / step.evaluations) <= budget.tolerance(value)
    hopeless = np.isinf(error) | ((np.abs(value) <= 2 * error) & (not budget.atol))
    return bool(np.all(settled | (hopeless & (step.evaluations >= _PATIENCE))))
