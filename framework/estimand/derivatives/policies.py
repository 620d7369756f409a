"""What a method for early exercise offers, so that its values can be differentiated."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.support.protocols import Capability


class FittedPolicies(Protocol):
    """Exercise policies for a contract and for its bumped versions, fitted once for a whole run.

    The value of following a fixed policy is an ordinary expectation. So finite differences of such
    values can be sampled like any others.
    """

    @property
    def method(self) -> Estimator:
        """The method that estimates the value of following a policy."""

    @property
    def shortfall(self) -> Array:
        """How much less the policy may be worth than the optimal one, shape (payoffs,).

        It is brought up to date by `improve`.
        """

    @property
    def exercised(self) -> Sequence[bool]:
        """Whether each payoff is exercised at time 0, so that its value is certain."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What the error bars leave out."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why the error bars may not hold."""

    @property
    def evaluations(self) -> int:
        """The paths that were spent so far on fitting and checking."""

    def followed(self, contract: Problem) -> Problem:
        """The value of a bumped contract under its policy, on noise that all of them share."""

    def dates_error(self, contract: Problem) -> Problem | None:
        """A problem whose mean bounds the error from taking few exercise dates; None if exact."""

    def add_dates(self, excess: Array) -> bool:
        """Add exercise dates for each payoff whose `excess` is over 1. Return whether any was.

        `excess`, shape (payoffs,), is the error from `dates_error` divided by the error allowed.
        """

    def improve(self, allowed: Array) -> bool:
        """Refit the policies so that `shortfall` is within `allowed`. Return whether any changed.

        `allowed` has the shape (payoffs,).
        """


@runtime_checkable
class FitsPolicies(Capability, Protocol):
    """An estimator that prices early exercise by a policy, and so can give its derivatives."""

    def policies(
        self, contract: Problem, bumped: Sequence[Problem], run: Run
    ) -> FittedPolicies | None:
        """Policies for a contract; None if it has no early exercise.

        `bumped` holds the versions of the contract with the largest bumps that will be needed.
        """
