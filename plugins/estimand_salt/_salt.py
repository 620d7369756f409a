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
from estimand_salt._schedule import Growth, StepSize

# Points times functions that the steps may cost when a tolerance comes without a cap. It keeps a
# function that the basis fits poorly from spending minutes on steps that gain little.
_MAX_UNCAPPED_WORK = 2**33
# The first steps have a handful of points, whose error bars are too noisy to stop on.
_MIN_TRAINING = 256
# An output whose error is unknown, or whose value cannot be told from 0 under `rtol` alone, never
# meets its tolerance. The steps wait this many evaluations for that to change.
_MAX_TRAINING_UNRESOLVED = 2**16
# Equation (3.23) has the rate 1/2 + L/d for L derivatives in d variables. This is its value for a
# payoff with a kink, in one variable; in many variables the steps add little to the rate.
_BEST_RATE = 1.5


class _Plan(NamedTuple):
    """The basis for a problem, and the size of every step that might be taken."""

    basis: Basis
    features: Features
    sizes: list[StepSize]


@final
@frozen(init=False)
class SALT(Estimator):
    """Learn a function's orthonormal expansion step by step, and use it as a control variate.

    Each step draws new points, and corrects the coefficients by averages of the residual. It suits
    smooth functions of a few variables. Unless `iterations` is given, ``n`` is the total number of
    evaluations. The steps take up to half of them under Algorithm 2, and all under Algorithm 1.

    The estimate's ``details`` hold the approximation as ``surrogate``, with its ``coefficients``,
    its number of ``terms``, its ``squared_error`` and the ``variance_reduction``. They also hold
    every `Step` in ``steps``, and the steps' evaluations as ``training``.

    Parameters
    ----------
    basis : Basis or str, optional
        Bounded orthonormal functions. The steps use more and more of them, so the degree is only a
        ceiling. By default Chebyshev polynomials if every input has an arcsine law, and otherwise
        Legendre polynomials.
    sampler : Sampler or str, default "random"
        Draws the final sample of Algorithm 2. The steps always draw independent points.
    growth : {"exponential", "polynomial"} or list of int, default "exponential"
        How the number of functions grows at each step: by the factor ``exp(gamma)``, or by one
        degree. A list gives the numbers from step 0 on, and its last entry repeats.
    gamma : float, default 0.05
        The exponent of exponential growth. For a function of d variables with L derivatives, the
        best rate needs it below ``d log(2) / (2 L)``: see equation (3.21).
    iterations : int, optional
        Runs steps 0 to `iterations`. Then ``n`` is the size of Algorithm 2's final sample alone. By
        default the budget sets the number of steps.
    algorithm : {1, 2}, default 2
        Algorithm 1 reports the last step's constant term. Algorithm 2 uses the approximation as a
        control variate on a final sample, as in equation (2.10).
    bound : float, optional
        One bound on the absolute value of every basis function, such as the paper's ``2**(d / 2)``
        for Chebyshev polynomials. By default each function's own bound is used.

    Notes
    -----
    Let f be the function, phi_k the basis functions and alpha_k their coefficients. A step adds
    ``mean((f - sum_l alpha_l phi_l) * phi_k)`` to each alpha_k. With the bounds ``|phi_k| <= c_k``,
    it takes ``ceil(2 sum_k c_k**2)`` points. Its mean squared error is then at most that of the
    best approximation in its functions, plus half of the previous step's. Both algorithms are
    unbiased.

    References
    ----------
    Gobet and Surana (2014), *A new sequential algorithm for L2-approximation and application to
    Monte-Carlo integration*, sections 2.2 to 2.4, and Corollary 2.2.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> from estimand_salt import SALT
    >>> problem = es.Integral(lambda x: np.exp(x[:, 0]), 1)
    >>> result = es.estimate(problem, SALT(), atol=1e-9, seed=1)
    >>> round(result.value, 7), result.details["surrogate"]([0.5]).round(4)
    (1.7182818, array([1.6487]))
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
            iterations = checks.whole("iterations", iterations, maximum=schedule.MAX_STEPS)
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
            The problem whose function is approximated.
        seed : int, SeedSequence or Generator, optional
            Fixes the points of every step. By default they are new at each call.
        threads : int, optional
            The threads that evaluate a step's points, by default those of `estimand.estimate`.

        Returns
        -------
        iterator of Step
            The steps in order, from step 0.
        """
        if not isinstance(problem, Problem):
            raise es.InvalidInput(f"problem must be a Problem; got {problem!r}.")
        threads = default_threads() if threads is None else threads
        number, problem = seed_number(seed), problem.arranged(ordered=self.ordered)
        run = Run(es.Budget(), Seed((number,)), threads=checks.whole("threads", threads, minimum=1))
        plan = self._plan(problem)
        learner = Learner(problem, plan.features, run, plan.sizes)

        def run_step() -> Step:
            with serial_blas():
                step = learner.run_step()
            return evolve(step, estimate=evolve(step.estimate, seed=number, notes=problem.notes))

        return (run_step() for _ in plan.sizes)

    def estimate(self, problem: Problem, run: Run) -> es.Estimate:
        plan = self._plan(problem)
        sizes = self._steps_within(run.budget, plan.sizes)
        learner = Learner(problem, plan.features, run, sizes)
        algorithm = self._algorithm_1 if self.algorithm == 1 else self._algorithm_2
        estimate, correction, steps = algorithm(run, learner, sizes)
        details = {
            **estimate.details,
            **correction.details(steps[-1].surrogate),
            "steps": tuple(steps),
            "training": learner.evaluations,
            "variance_reduction": correction.variance_reduction,
        }
        return evolve(estimate, method=evolve(self, basis=plan.basis), details=details)

    def _algorithm_1(
        self, run: Run, learner: Learner, sizes: list[StepSize]
    ) -> tuple[es.Estimate, Correction, list[Step]]:
        """Report the last step's constant term. That step takes what is left of the budget."""
        steps = self._train(learner, sizes[:-1], run.budget)
        least = sizes[len(steps)].samples
        budget = self._remaining(run.budget, learner.evaluations)
        if self.iterations is not None:
            most = budget.n and max(budget.n, least)
            budget = evolve(budget, n=most if budget.has_tolerance else least)
        steps.append(learner.run_step(budget))
        return steps[-1].estimate, learner.correction, steps

    def _algorithm_2(
        self, run: Run, learner: Learner, sizes: list[StepSize]
    ) -> tuple[es.Estimate, Correction, list[Step]]:
        """Use the last step's approximation as a control variate on a final sample."""
        problem, seed = learner.problem, run.seed.child("final")
        # A dry run, which evaluates nothing. It refuses an unsuitable sampler before the steps.
        planned = self._remaining(run.budget, sum(size.samples for size in sizes))
        dry_run = Sample(problem, self.sampler, seed, learner.leading(sizes[0].terms))
        dry_run.grow(run.child("dry run", budget=planned), lambda size: es.Estimate(value=0.0))
        steps = self._train(learner, sizes, run.budget)
        correction = learner.final_pass(steps[-1], self.sampler, seed)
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
        schedule.require_affordable(sizes[:2] if self.iterations is None else sizes)
        return _Plan(basis, features, schedule.affordable(sizes))

    def _steps_within(self, budget: es.Budget, sizes: list[StepSize]) -> list[StepSize]:
        """The steps that a budget pays for."""
        if self.iterations is not None:
            return sizes
        uncapped = budget.has_tolerance and budget.n is None
        # Algorithm 1 spends all of the budget on the steps, and Algorithm 2 half of it.
        least = self.algorithm * sum(size.samples for size in sizes[:2])
        if budget.cap < least:
            raise es.InvalidInput(
                f"n = {budget.cap:,} cannot pay for the first two steps of this basis. Raise it to "
                f"{least:,} or more, or use exponential growth with each function's own bound."
            )
        work = _MAX_UNCAPPED_WORK if uncapped else schedule.MAX_WORK
        paid = schedule.affordable(sizes, budget.cap // self.algorithm, work)
        return sizes[: max(len(paid), 2)]

    def _remaining(self, budget: es.Budget, spent: int) -> es.Budget:
        """The budget of the final sample."""
        if self.iterations is not None or (budget.has_tolerance and budget.n is None):
            return budget
        return evolve(budget, n=budget.cap - spent)

    def _train(self, learner: Learner, sizes: list[StepSize], budget: es.Budget) -> list[Step]:
        """Run the steps, or as many as pay if their number was not given."""
        steps = []
        for _ in sizes:
            steps.append(step := learner.run_step())
            if self.iterations is None and _can_stop(step, budget, exact=learner.correction.exact):
                break
        return steps


def _can_stop(step: Step, budget: es.Budget, *, exact: bool) -> bool:
    """Whether more steps would not pay. The final sample is fresh, so this biases nothing."""
    if step.evaluations < _MIN_TRAINING:
        return False
    if exact or not budget.has_tolerance:
        return exact
    value, error = step.estimate.value, step.estimate.error
    # Section 3.1 takes a final sample as large as all the steps together. This is its error.
    final_error = error * math.sqrt(step.samples / step.evaluations)
    unresolved = np.isinf(error) | ((np.abs(value) <= 2 * error) & (not budget.atol))
    given_up = unresolved & (step.evaluations >= _MAX_TRAINING_UNRESOLVED)
    return bool(np.all((final_error <= budget.tolerance(value)) | given_up))
