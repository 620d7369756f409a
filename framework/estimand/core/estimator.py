"""The Estimator and Quadrature interfaces."""

from abc import abstractmethod
from typing import TYPE_CHECKING

from estimand.core.component import Component
from estimand.core.problem import Problem

if TYPE_CHECKING:
    from estimand.core.result import Estimate
    from estimand.core.run import Run


class Estimator(Component):
    """Turns a problem and a budget into an estimate."""

    __slots__ = ()
    kind = "estimator"

    @abstractmethod
    def estimate(self, problem: Problem, run: "Run") -> "Estimate":
        """Estimate the problem's mean, or raise `Unsupported` before evaluating anything.

        Call it through `Run.estimate`, which first arranges the problem and settles constant ones.
        """

    @property
    def ordered(self) -> bool:
        """Whether the method gains from having the most important coordinates first."""
        return False

    @property
    def chooses_steps(self) -> bool:
        """Whether the method takes problems with open time steps. Others run under `Multilevel`."""
        return False


class Quadrature(Component):
    """A deterministic rule for the mean of a function of noise."""

    __slots__ = ()
    kind = "quadrature"

    @abstractmethod
    def integrate(self, problem: Problem, run: "Run") -> "Estimate":
        """Integrate within the run's budget, giving the rule's error estimate as ``bias``."""
