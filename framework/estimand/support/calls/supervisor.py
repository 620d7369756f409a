"""What all the work of one call of `estimate` shares: its deadline, its workers and its bar."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from attrs import define, field

from estimand.support.progress import Progress


class RunEnded(BaseException):
    """No further call may be made. The stopping rule catches it, and returns its last round.

    Like `KeyboardInterrupt`, it must pass through any ``except Exception`` in a plugin.
    """


class OutOfCalls(RunEnded):
    """The calls that were asked for would pass the limit. None of them has been made."""


ENDINGS = (RunEnded, KeyboardInterrupt)


@define(eq=False)
class Supervisor:
    """The state of one call of `estimate` that its threads share.

    Attributes
    ----------
    threads, executor
        The workers over which the points of one block may be spread.
    expensive : bool
        Whether each call matters: the function takes one point at a time, or calls are few.
    piece : int or None
        The points that a vectorised function is given at once, if its blocks are cut up. That may
        change its rounding, so it never depends on the workers.
    deadline : float
        By ``time.monotonic``.
    seconds_per_call : float
        The wall-clock time by which a first round is planned; 0 if there is no deadline.
    seconds_per_point : float or None
        What a point of the latest piece took on its worker.
    ending : BaseException or None
        What has ended the run. Every later call is then refused.
    limited : bool
        Whether a limit has made some method stop short.
    calls : int
        The calls so far, as the calling thread last knew them. Only the bar reads it.
    """

    threads: int = 1
    executor: Executor | None = None
    expensive: bool = False
    piece: int | None = None
    deadline: float = math.inf
    seconds_per_call: float = 0.0
    seconds_per_point: float | None = None
    ending: BaseException | None = None
    limited: bool = False
    calls: int = 0
    progress: Progress = field(factory=lambda: Progress(False))

    def __reduce__(self) -> tuple[Any, ...]:
        return Supervisor, ()  # Another process has no workers, and another machine its own clock.

    @property
    def has_workers(self) -> bool:
        """Whether the points of a block can go anywhere but to the calling thread."""
        return self.threads > 1 or self.executor is not None

    @property
    def seconds_left(self) -> float:
        """The time until the deadline."""
        return self.deadline - time.monotonic()

    def check(self) -> None:
        """Raise `RunEnded` if the run has ended, or its time is up."""
        if self.ending is not None or (self.deadline < math.inf and self.seconds_left <= 0):
            raise RunEnded

    @contextmanager
    def without_deadline(self) -> Iterator[None]:
        """Let a block of work finish, however late it is."""
        deadline, self.deadline = self.deadline, math.inf
        try:
            yield
        finally:
            self.deadline = deadline

    def end(self, cause: BaseException) -> None:
        """Refuse all further calls. A second Ctrl-C is raised at once, as is any outside a run."""
        interrupted = isinstance(self.ending, KeyboardInterrupt)
        if self is UNSUPERVISED or (
            interrupted and isinstance(cause, KeyboardInterrupt) and cause is not self.ending
        ):
            raise cause
        if self.ending is None or isinstance(cause, KeyboardInterrupt):
            self.ending = cause
        self.limited = True


UNSUPERVISED = Supervisor()  # That of whatever is evaluated outside `estimate`.
