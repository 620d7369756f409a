"""Counting the points at which the user's function or the model runs, under any wrappers.

A method sees only the outermost problem, which may call others any number of times. So the code
that really runs a function or a model reports it here, to the counter of the present context.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from attrs import define, field

from estimand.support.calls.supervisor import UNSUPERVISED, OutOfCalls, Supervisor
from estimand.support.errors import EvaluationError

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
    met_unfound_mass : bool
        Whether the search for an integrand's mass on an infinite range ran out of calls.
    names : list of tuple
        What each user's function is called, and the names that it has given to its outputs.
    limit : float
        The most that `calls` may reach.
    supervisor : Supervisor
    leads : bool
        Whether it belongs to the thread that called `estimate`, and not to a task beside others.
    earlier : int
        The calls that the whole run had made before this count began.
    """

    expects_open_steps: bool = False
    calls: int = 0
    met_hidden_steps: bool = False
    met_fixed_steps: bool = False
    met_hidden_differences: bool = False
    met_unfound_mass: bool = False
    names: list[tuple[str, tuple[Hashable, ...]]] = field(factory=list)
    limit: float = math.inf
    supervisor: Supervisor = UNSUPERVISED
    leads: bool = False
    earlier: int = 0

    @property
    def calls_left(self) -> float:
        """Those that the limit still allows."""
        return self.limit - self.calls

    @property
    def calls_in_all(self) -> int:
        """Those of the whole run so far."""
        return self.earlier + self.calls

    def nested(self, *, expects_open_steps: bool) -> "CallCount":
        """A new count, with the calls that this one has left. `add` it to this one afterwards."""
        return CallCount(
            expects_open_steps,
            limit=self.calls_left,
            supervisor=self.supervisor,
            leads=self.leads,
            earlier=self.calls_in_all,
        )

    def add(self, other: "CallCount") -> None:
        """Take in the count of a nested estimate or a task."""
        self.calls += other.calls
        if self.leads:
            self.supervisor.calls = self.calls_in_all
        self.met_hidden_steps |= other.met_hidden_steps
        self.met_fixed_steps |= other.met_fixed_steps
        self.met_hidden_differences |= other.met_hidden_differences
        self.met_unfound_mass |= other.met_unfound_mass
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


@contextmanager
def at_most(calls: float) -> Iterator[None]:
    """Allow a block so many more calls. If it runs out of them, the run itself goes on."""
    count = _present.get()
    limit, supervisor = count.limit, count.supervisor
    if calls < count.calls_left:
        count.limit = count.calls + int(calls)
    try:
        yield
    finally:
        if count.limit < limit and isinstance(supervisor.ending, OutOfCalls):
            supervisor.ending = None
        count.limit = limit


class counting:
    """Report that the code in a ``with`` block runs a function or a model at so many points.

    The reports add up to `Estimate.calls`. `Sample` and the built-in problems make their own, so
    use it where you simulate a model or evaluate a problem directly. Reports within the block are
    not counted twice: the block counts as `points`, or as their sum if that is larger.

    This is also where ``max_calls`` and ``timeout`` are enforced. If the block would pass either,
    it is not entered, and an exception that ``except Exception`` does not catch ends the run.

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
        count.supervisor.check()
        if self._least > count.limit:
            raise OutOfCalls
        if self._open_steps and not count.expects_open_steps:
            count.met_hidden_steps = True

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        count = self._count
        if kind is None or issubclass(kind, Exception):  # Or else the block was cut off.
            count.calls = max(count.calls, self._least)
        if count.leads:
            count.supervisor.calls = count.earlier + count.calls
