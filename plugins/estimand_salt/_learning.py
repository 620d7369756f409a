"""The steps of Gobet and Surana (2014), section 2.2, and the record of each."""

from typing import Any, final

from attrs import evolve, field, frozen

import estimand as es
from estimand.plugin import Array, Features, Nested, Problem, Run, Sample, Surrogate, offers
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
        The paper's n, from 0.
    terms, samples : int
        The functions K_n and the fresh points M_n.
    estimate : Estimate
        The problem's mean by Algorithm 1. Its ``evaluations`` are those of all the steps so far.
    squared_error : float or ndarray, shape (outputs,)
        A leave-one-out estimate of the surrogate's squared L2 error, equation (2.5).
    surrogate : Surrogate
        The approximation (2.4), callable in the user's coordinates.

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
    """The state of one run of the algorithm: its latest step."""

    def __init__(self, problem: Problem, features: Features, run: Run) -> None:
        self.problem, self._features, self._run = problem, features, run
        self._random = es.make("random")
        self.last: Step | None = None
        self.exact = False
        self._outliers: Outliers | None = None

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

    def begin(self, terms: int) -> Correction:
        """The next step, before it has any points."""
        features = self.leading(terms)
        seed = self._run.seed.child("step", self._next_index)
        sample = Sample(self.problem, self._random, seed, features, outputs=self.outputs)
        return self.correction(sample, features, learn=True)

    def correction(self, sample: Sample, features: Features, *, learn: bool) -> Correction:
        """A pass over a fresh sample that starts from the present approximation."""
        coefficients = self.last.coefficients if self.last else None
        return Correction(sample, features, coefficients, self._outliers, learn=learn)

    def finish(self, correction: Correction, estimate: es.Estimate) -> Step:
        """Record a step that has all its points."""
        surrogate, samples = correction.surrogate(), correction.evaluations
        self.exact, self._outliers = correction.exact, correction.outliers
        total = self.evaluations + samples
        self.last = Step(
            self._next_index,
            surrogate.features.size,
            samples,
            evolve(estimate, evaluations=total, calls=total),
            correction.squared_error(),
            surrogate,
        )
        return self.last

    def run_step(self, size: StepSize) -> Step:
        """Run the next step."""
        correction = self.begin(size.terms)
        return self.finish(correction, correction.extend(self._run, size.samples))
