"""The names of a problem's outputs."""

from collections.abc import Hashable
from typing import Protocol, runtime_checkable

from estimand.core.problem import Problem
from estimand.core.stepping import stepping_of
from estimand.support.calls.counts import CallCount, counting, present_count
from estimand.support.labels import Labels
from estimand.support.protocols import Capability, offers
from estimand.support.seeds import Seed


@runtime_checkable
class NamesOutputs(Capability, Protocol):
    """A problem that knows what its outputs are called."""

    @property
    def output_names(self) -> tuple[Hashable, ...] | None:
        """One name for each output. None leaves them to the user's function, and () gives none."""


def declared_names(problem: Problem) -> Labels | None:
    """What the problem says of its names, without evaluating it."""
    names = problem.output_names if offers(problem, NamesOutputs) else None
    return names if isinstance(names, tuple) else None


def names_after(problem: Problem, count: CallCount, outputs: int) -> Labels | None:
    """The names of so many outputs: those declared, or else those that a function gave in a run."""
    declared = declared_names(problem)
    found = {names for _, names in count.names} if declared is None else {declared}
    fitting = [names for names in found if len(names) == outputs]
    return fitting[0] if len(fitting) == 1 else None


def names_before(problem: Problem) -> Labels | None:
    """The names before any run. Unless they are declared, the problem is evaluated at one point."""
    if (declared := declared_names(problem)) is not None:
        return declared or None
    count = present_count().nested(expects_open_steps=stepping_of(problem) is not None)
    noise = problem.noise
    # Not the centre, where a function is often singular.
    point = noise.from_unit_cube(Seed(("names",)).generator().random((1, noise.dim)))
    with counting(1):
        values = count.run(problem.evaluate, point)
        present_count().calls += count.calls
    return names_after(problem, count, values.size)
