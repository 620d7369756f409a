"""The paper's steps on a problem's points, and the record of each."""

from collections.abc import Iterable
from typing import Any, final

from attrs import evolve, field, frozen

import estimand as es
from estimand.plugin import (
    Array,
    Features,
    Nested,
    Problem,
    Run,
    Sample,
    Sampler,
    Seed,
    Surrogate,
    offers,
)
from estimand_salt import _paper as paper
from estimand_salt._correction import Correction
from estimand_salt._outliers import Outliers
from estimand_salt._schedule import StepSize


@final
@frozen(eq=False)
class Step:
    """The approximation after one step of `SALT`.

    Attributes
    ----------
    index : int
        The number of the step, from 0. It is the paper's n.
    terms : int
        The number of basis functions in use, the paper's K_n.
    samples : int
        The number of new points that the step drew, the paper's M_n.
    estimate : Estimate
        The problem's mean by Algorithm 1. Its ``evaluations`` are those of all the steps so far.
    squared_error : float or ndarray, shape (outputs,)
        A leave-one-out estimate of the approximation's mean squared error, equation (2.5).
    surrogate : Surrogate
        The approximation (2.4), as a function of the problem's inputs.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> from estimand_salt import SALT
    >>> problem = es.Integral(lambda x: np.exp(x[:, 0]), 1)
    >>> for step in SALT(iterations=2).steps(problem, seed=1):
    ...     print(step.index, step.terms, step.samples, step.evaluations)
    0 1 2 2
    1 2 8 10
    2 3 18 28
    """

    index: int
    terms: int
    samples: int
    estimate: es.Estimate
    squared_error: Any
    surrogate: Surrogate = field(repr=False)

    @property
    def coefficients(self) -> Array:
        """Shape (terms,) or (terms, outputs), in the order of the basis."""
        return self.surrogate.coefficients

    @property
    def evaluations(self) -> int:
        """The evaluations of all the steps so far."""
        return self.estimate.evaluations


class Learner:
    """One run of the algorithm. `last` is its latest step, and `correction` that step's pass."""

    correction: Correction

    def __init__(
        self, problem: Problem, features: Features, run: Run, sizes: Iterable[StepSize]
    ) -> None:
        self.problem, self._features, self._run = problem, features, run
        self._random = es.make("random")
        self.last: Step | None = None
        self._outliers: Outliers | None = None
        self._steps = paper.steps(sizes, self._corrections)

    @property
    def evaluations(self) -> int:
        """The evaluations of the steps so far."""
        return self.last.evaluations if self.last else 0

    @property
    def outputs(self) -> int | None:
        """The number of the problem's outputs, once a step has shown it."""
        return self.last.coefficients[0].size if self.last else None

    @property
    def _next_index(self) -> int:
        return self.last.index + 1 if self.last else 0

    def leading(self, terms: int) -> Features:
        """The first functions of the basis."""
        features = self._features
        return features.leading(terms) if offers(features, Nested) else features

    def run_step(self, budget: es.Budget | None = None) -> Step:
        """Run the next step. With a budget, it goes on past its own size until that is spent."""
        self._budget = budget
        alpha, correction = next(self._steps), self.correction
        total, self._outliers = self.evaluations + correction.evaluations, correction.outliers
        self.last = Step(
            self._next_index,
            len(alpha),
            correction.evaluations,
            evolve(self._estimate, evaluations=total, calls=total),
            correction.squared_error(),
            correction.surrogate(alpha),
        )
        return self.last

    def _corrections(self, alpha: Array, samples: int) -> Array:
        features, run = self.leading(len(alpha)), self._run
        seed = run.seed.child("step", self._next_index)
        sample = Sample(self.problem, self._random, seed, features, outputs=self.outputs)
        self.correction = Correction(sample, features, alpha, self._outliers, learn=True)
        if self._budget is None:
            self._estimate = self.correction.extend(run, samples)
        else:
            self._estimate = self.correction.grow(run.child(budget=self._budget), least=samples)
        return self.correction.beta

    def final_pass(self, step: Step, sampler: Sampler, seed: Seed) -> Correction:
        """Algorithm 2's pass, which leaves the step's approximation as it is."""
        features, alpha = step.surrogate.features, step.coefficients.reshape(step.terms, -1)
        sample = Sample(self.problem, sampler, seed, features, outputs=self.outputs)
        return Correction(sample, features, alpha, self._outliers, learn=False)
