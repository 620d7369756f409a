"""A quadrature rule as an estimator."""

from typing import final

from attrs import frozen

from estimand.core.estimator import Estimator, Quadrature
from estimand.core.problem import Problem, Recorded
from estimand.core.registry import resolve
from estimand.core.result import Estimate
from estimand.core.run import Run


@final
@frozen(init=False)
class Cubature(Estimator):
    """Integrates with a deterministic rule, whose own error estimate is the error.

    Parameters
    ----------
    rule : Quadrature or str
    """

    rule: Quadrature

    def __init__(self, rule: Quadrature | str) -> None:
        self.__attrs_init__(resolve("rule", rule, Quadrature))

    @property
    def ordered(self) -> bool:
        return True

    def estimate(self, problem: Problem, run: Run) -> Estimate:
        if isinstance(problem, Recorded):
            raise problem.refusal(self.rule)
        return self.rule.integrate(problem, run)
