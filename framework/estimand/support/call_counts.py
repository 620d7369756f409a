"""Counting the points at which the user's function or the model runs, under any wrappers.

A method sees only the outermost problem, which may call others any number of times. So the code
that really runs a function or a model reports it here, to the counter of the present context.
"""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Generic, TypeVar

from attrs import define, field, frozen

from estimand.support.errors import EstimandError, EvaluationError

Item = TypeVar("Item")
Result = TypeVar("Result")


@define
class CallCount:
    """What has run within one estimate, or one task of it.

    Attributes
    ----------
    expects_open_steps : bool
        Whether the problem in hand declares open time steps, so that a method may probe them.
    calls : int
    met_hidden_steps : bool
        Whether a problem with open time steps ran inside one that declares none. Nobody has then
        chosen those steps, and nobody bounds their bias.
    met_fixed_steps : bool
        Whether a model ran on time steps that its user chose, and that leave a bias.
    met_hidden_differences : bool
        Whether a derivative was evaluated at a provisional step, whose error nobody bounds.
    names : list of tuple
        What each user's function is called, and the names that it has given to its outputs.
    """

    expects_open_steps: bool = False
    calls: int = 0
    met_hidden_steps: bool = False
    met_fixed_steps: bool = False
    met_hidden_differences: bool = False
    names: list[tuple[str, tuple[Hashable, ...]]] = field(factory=list)

    def add(self, other: "CallCount") -> None:
        """Take in the count of a nested estimate or a task."""
        self.calls += other.calls
        self.met_hidden_steps |= other.met_hidden_steps
        self.met_fixed_steps |= other.met_fixed_steps
        self.met_hidden_differences |= other.met_hidden_differences
        for function, names in other.names:
            self.note_names(function, names)

    def note_names(self, function: str, names: tuple[Hashable, ...]) -> None:
        """Keep the names of a function's outputs, and refuse the same ones in another order."""
        if self is _UNREAD or (function, names) in self.names:
            return
        for known, earlier in self.names:
            if known == function and set(earlier) == set(names):
                raise EvaluationError(
                    f"{function} gave its outputs in the order {list(earlier)} at some points and "
                    f"{list(names)} at others. Return them in one order, for instance sorted."
                )
        self.names.append((function, names))

    def run(self, function: Callable[..., Result], *arguments: object) -> Result:
        """Call a function with this as the present context's counter."""
        token = _present.set(self)
        try:
            return function(*arguments)
        finally:
            _present.reset(token)


_UNREAD = CallCount()  # It takes the reports that are made outside any estimate.
_present: ContextVar[CallCount] = ContextVar("call count", default=_UNREAD)
present_count = _present.get


class counting:
    """Report that the code in a ``with`` block runs a function or a model at so many points.

    The reports add up to `Estimate.calls`. `Sample` and the built-in problems make their own, so
    use it where you simulate a model or evaluate a problem directly. Reports within the block are
    not counted twice: the block counts as `points`, or as their sum if that is larger.

    Parameters
    ----------
    points : int
        The points, or paths, at which the function or the model runs.
    open_steps : bool, optional
        Whether they run on a provisional time grid, because the problem's steps are open. If the
        problem being estimated does not declare open steps, the estimate then gets a warning.

    Examples
    --------
    >>> from estimand.plugin import counting
    >>> def pilot(problem, noise):
    ...     with counting(len(noise)):
    ...         return problem.evaluate(noise)
    """

    __slots__ = ("_count", "_least", "_open_steps", "_points")

    def __init__(self, points: int, *, open_steps: bool = False) -> None:
        self._points, self._open_steps = points, open_steps

    def __enter__(self) -> None:
        self._count = count = _present.get()
        self._least = count.calls + self._points
        if self._open_steps and not count.expects_open_steps:
            count.met_hidden_steps = True

    def __exit__(self, *exception: object) -> None:
        self._count.calls = max(self._count.calls, self._least)


@frozen
class CountedTask(Generic[Item, Result]):
    """A task that returns its own count beside its result, from any thread or process."""

    task: Callable[[Item], Result]
    expects_open_steps: bool

    def __call__(self, item: Item) -> tuple[Result, CallCount]:
        count = CallCount(self.expects_open_steps)
        try:
            return count.run(self.task, item), count
        except EstimandError as error:
            error._calls += count.calls  # The automatic method may go on with another method.
            raise
