"""What a method for early exercise offers, so that its values can be differentiated."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.support.protocols import Capability


class FittedPolicies(Protocol):
    """Exercise policies for one contract and for small changes of it, fitted once for a whole run.

    Following a policy is an ordinary problem, so the differences are then sampled as any others.
    """

    @property
    def method(self) -> Estimator:
        """What estimates those problems. The result names the method that fitted the policies."""

    @property
    def shortfall(self) -> Array:
        """How much the policy may lose, shape (payoffs,), as of the last call of `improve`."""

    @property
    def exercised(self) -> Sequence[bool]:
        """Whether each payoff is claimed at time 0, so that its value is certain."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What the error bars leave out."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why they may not hold."""

    @property
    def evaluations(self) -> int:
        """The paths that were spent so far on fitting and checking."""

    def followed(self, contract: Problem) -> Problem:
        """The value of a bumped contract under its policy, on noise that all of them share."""

    def dates_error(self, contract: Problem) -> Problem | None:
        """A problem whose mean bounds the error from taking few exercise dates; None if exact."""

    def add_dates(self, excess: Array) -> bool:
        """Take more dates where that error, over what is allowed, is past 1; whether any were."""

    def improve(self, allowed: Array) -> bool:
        """Fit policies whose `shortfall` is within `allowed`, once; whether any has changed."""


@runtime_checkable
class FitsPolicies(Capability, Protocol):
    """An estimator that prices early exercise by a policy, and so can give its derivatives."""

    def policies(
        self, contract: Problem, bumped: Sequence[Problem], run: Run
    ) -> FittedPolicies | None:
        """Policies for a contract; None if it has no early exercise.

        `bumped` holds the farthest changes of it that will be asked for.
        """
