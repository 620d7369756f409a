"""What a plugin tells the automatic method."""

from collections.abc import Callable

from attrs import frozen

from estimand.core.budget import Budget
from estimand.core.capabilities import LEAST_RATE
from estimand.core.estimator import Estimator
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.support import checks
from estimand.support.registry import registry, resolve


@frozen(init=False)
class Proposal:
    """A method that may suit a problem, with what is known of it before any pilot.

    Parameters
    ----------
    method : Estimator or str
        The method to try.
    reason : str
        A phrase for the estimate's details.
    priority : float, optional
        The default, 0, claims no rank: the method must beat the others in a pilot. Otherwise higher
        ones are tried first, and the first that does well enough is taken. The shipped plugins'
        priorities are negative.
    cost : float, optional
        The work of one evaluation, in plain evaluations of the problem.
    rate : float, optional
        The error is expected to fall like ``evaluations**-rate``.
    outranks : tuple of Estimator, optional
        Methods that this one is known to beat here. They run only if it refuses the problem.
    speculative : bool, optional
        Whether it rests on smoothness that the problem has not declared. Such a method may converge
        far faster than `rate`; it is set aside if it stalls, or if the function fails at its nodes.
    prepared : Problem, optional
        What the method gets in place of the problem, if proposing it has already done some of its
        work. The method must give the same result on both.
    needed : callable, optional
        Holds the method in reserve, at no cost, until this gives True. It is asked of each estimate
        by a method that is not speculative, from the first pilot on, and may read ``converged``,
        ``diagnostics``, the error and ``details["tail_index"]``. The race then starts again with
        this method in the place that its priority gives it, and keeps the pilots that have run.
    self_sufficient : bool, optional
        Whether the method is known to need no help from a reserve here, which saves it a pilot.
        This and `least_work` serve the shipped plugins. They are not public, and may change.
    least_work : float, optional
        What even a short pilot of it takes, in plain evaluations. A race to a tolerance that it is
        in starts with so much work, which a method that goes before it may find to be enough.
    """

    method: Estimator
    reason: str
    priority: float
    cost: float
    rate: float
    outranks: tuple[Estimator, ...]
    speculative: bool
    prepared: Problem | None
    needed: Callable[[Estimate], bool] | None
    self_sufficient: bool
    least_work: float

    def __init__(
        self,
        method: Estimator | str,
        reason: str,
        *,
        priority: float = 0.0,
        cost: float = 1.0,
        rate: float = 0.5,
        outranks: tuple[Estimator, ...] = (),
        speculative: bool = False,
        prepared: Problem | None = None,
        needed: Callable[[Estimate], bool] | None = None,
        self_sufficient: bool = False,
        least_work: float = 0.0,
    ) -> None:
        self.__attrs_init__(
            resolve("method", method, Estimator),
            str(reason),
            checks.real("priority", priority),
            checks.real("cost", cost, minimum=1e-6),
            checks.real("rate", rate, minimum=LEAST_RATE),
            tuple(outranks),
            checks.flag("speculative", speculative),
            prepared,
            None if needed is None else checks.function("needed", needed),
            checks.flag("self_sufficient", self_sufficient),
            checks.real("least_work", least_work, minimum=0.0),
        )


def proposals(problem: Problem, budget: Budget) -> list[Proposal]:
    """Every plugin's proposals, by priority. A method that wraps others asks for its inner ones.

    Parameters
    ----------
    problem : Problem
        What the methods would be run on.
    budget : Budget
        What they would be given.
    """
    answers = registry.hooks.estimand_propose_methods(problem=problem, budget=budget)
    found = [proposal for answer in answers for proposal in answer]
    return sorted(found, key=lambda proposal: -proposal.priority)
