"""A quadrature rule as an estimator."""

from typing import final

from attrs import evolve, frozen

from estimand.core.capabilities import Convergence, convergence_of
from estimand.core.estimator import Estimator, Quadrature, Run
from estimand.core.problem import Problem, Recorded
from estimand.core.result import Estimate
from estimand.problems.expectation import Expectation
from estimand.support.registry import resolve


@final
@frozen(init=False)
class Cubature(Estimator):
    """Integrates with a deterministic rule, whose own error estimate is the error.

    An input whose density falls to 0 at an end (gamma, log-normal, most betas) is handed to the
    rule as a function of normal noise. As a function of uniform noise it is singular there.

    Parameters
    ----------
    rule : Quadrature or str
        Such as `TensorGauss`, or ``"asgq"`` for the adaptive sparse grid.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> print(f"{es.estimate(es.Integral(np.exp, 1), es.Cubature(es.TensorGauss(8))):.10f}")
    1.7182818285
    """

    rule: Quadrature

    def __init__(self, rule: Quadrature | str) -> None:
        self.__attrs_init__(resolve("rule", rule, Quadrature))

    @property
    def ordered(self) -> bool:
        return True

    @property
    def convergence(self) -> Convergence:
        """That of the rule."""
        return convergence_of(self.rule)

    def estimate(self, problem: Problem, run: Run) -> Estimate:
        if isinstance(problem, Recorded):
            raise problem.refusal(self.rule)
        if isinstance(problem, Expectation):
            problem = evolve(problem, laws=problem.laws.for_gauss_rules())
        return self.rule.integrate(problem, run)
