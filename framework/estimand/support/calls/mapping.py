"""Run tasks on the workers, and keep the count of their calls within its limit."""

import itertools
import math
import operator
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

from attrs import frozen

from estimand.kernels.jit import Array
from estimand.support.calls.counts import CallCount, counting, present_count
from estimand.support.calls.supervisor import OutOfCalls, RunEnded, Supervisor
from estimand.support.errors import EstimandError
from estimand.support.workers import on_executor, on_threads, size_of

Item = TypeVar("Item")
Result = TypeVar("Result")

# Under a limit, so many tasks at a time share the calls that are left. Their results are all held.
_WAVE = 32
_MANY_BLOCKS = 32  # So many keep an executor busy, at less cost than sending it their points.
# A quicker function is mostly Python's own work, which threads can only take turns at.
SLOW_SECONDS = 1e-4
_PIECE_SECONDS = 0.02  # Long beside the cost of handing a piece over, and short beside a timeout.
LEAST_PIECE = 2  # Of an array, since `squeeze` in a function would drop the axis of one point.
_LEAST_PIECES = 32
_PIECES_PER_WORKER = 4  # Or the last piece would keep the other workers waiting.


class _Outcome(NamedTuple):
    result: Any
    counted: CallCount
    failure: BaseException | None


@frozen
class _CountedTask(Generic[Item, Result]):
    """A task that returns its own count beside its result, from any thread or process."""

    task: Callable[[Item], Result]
    expects_open_steps: bool
    supervisor: Supervisor
    limit: float

    def __call__(self, item: Item) -> _Outcome:
        count = CallCount(self.expects_open_steps, limit=self.limit, supervisor=self.supervisor)
        try:
            self.supervisor.check()
            return _Outcome(count.run(self.task, item), count, None)
        except RunEnded as ending:
            return _Outcome(None, count, ending)
        except EstimandError as error:
            if self.limit < math.inf:  # The tasks beside it must still be counted.
                return _Outcome(None, count, error)
            error._calls += count.calls  # The automatic method may go on with another method.
            raise


def _outcomes(
    task: Callable[[Item], Result],
    items: Iterable[Item],
    limit: float,
    threads: int,
    executor: Executor | None,
    *,
    batched: bool = True,
) -> Iterator[_Outcome]:
    """Each task's outcome in order, with its calls added to the present count.

    Once the run has ended no task is started, but those under way are waited for.
    """
    total = present_count()
    counted = _CountedTask(task, total.expects_open_steps, total.supervisor, limit)
    ending: list[RunEnded] = []
    failed = threading.Event()

    def watched(item: Item) -> _Outcome:
        """Start no further piece once one has failed. The caller counts them all in any case."""
        try:
            outcome = counted(item)
        except EstimandError:
            failed.set()
            raise
        if isinstance(outcome.failure, EstimandError):
            failed.set()
        return outcome

    def in_time(_: Item) -> bool:
        try:
            total.supervisor.check()
        except RunEnded as ended:
            ending.append(ended)
        return not (ending or failed.is_set())

    due = itertools.takewhile(in_time, items)
    if executor is not None:
        outcomes = on_executor(counted, due, executor, batched=batched)
    else:
        threads = min(threads, operator.length_hint(items) or threads)
        outcomes = on_threads(counted if batched else watched, due, threads)
    with closing(outcomes):
        try:
            for outcome in outcomes:
                total.add(outcome.counted)
                yield outcome
        except EstimandError as error:
            total.calls, error._calls = total.calls + error._calls, 0
            raise
    if ending:
        raise ending[0]


def _results(outcomes: Iterator[_Outcome]) -> Iterator[Any]:
    for result, _, failure in outcomes:
        if failure is not None:
            if isinstance(failure, RunEnded):
                for _ in outcomes:  # Count the calls of the tasks that are under way.
                    pass
            raise failure
        yield result


def map_tasks(
    task: Callable[[Item], Result], items: Iterable[Item], threads: int, executor: Executor | None
) -> Iterator[Result]:
    """Yield ``task(item)`` in order, and add the tasks' calls to the present count."""
    total, size = present_count(), operator.length_hint(items)
    supervisor, limited = total.supervisor, total.limit < math.inf
    whole_blocks = executor is not None and size >= _MANY_BLOCKS and not limited
    by_points = supervisor.expensive and (supervisor.has_workers or limited) and not whole_blocks
    alone = executor is None and (size == 1 or (threads == 1 and not limited))
    if by_points or alone:  # The workers are then free for the points within each task.
        for item in items:
            supervisor.check()
            yield total.run(task, item)
    elif limited:
        yield from _in_waves(task, iter(items), threads, executor)
    else:
        yield from _results(_outcomes(task, items, math.inf, threads, executor))


def _in_waves(
    task: Callable[[Item], Result], items: Iterator[Item], threads: int, executor: Executor | None
) -> Iterator[Result]:
    """Give each task of a wave an equal share of the calls, and repeat alone any that needs more.

    No counter is shared, so the limit holds across processes, and the same calls are made on any
    workers.
    """
    total = present_count()
    while wave := list(itertools.islice(items, _WAVE)):
        share = total.calls_left // len(wave)
        outcomes = list(_outcomes(task, wave, share, threads, executor))
        for item, outcome in zip(wave, outcomes, strict=True):
            if isinstance(outcome.failure, OutOfCalls):
                (outcome,) = _outcomes(task, [item], total.calls_left, threads, executor)
            yield from _results(iter([outcome]))


def _timed(call: Callable[[Array], Array], points: Array) -> tuple[Array, float]:
    began = time.perf_counter()
    with counting(len(points)):
        return call(points), (time.perf_counter() - began) / len(points)


def in_pieces(
    call: Callable[[Array], Array], points: Array, size: int | None, *, first_alone: bool
) -> Iterator[Array]:
    """Yield ``call(piece)`` for consecutive pieces of `points`, spread over the run's workers.

    Parameters
    ----------
    call : callable
        It makes one call of the user's function for each point.
    points : ndarray, shape (n, ...)
    size : int or None
        The points in a piece of a long block. None leaves it to the clock, which is only for a
        function that takes one point at a time, and so gives the same bits however they are cut.
    first_alone : bool
        Whether the first piece must be finished before another begins.
    """
    count = present_count()
    supervisor, start, task = count.supervisor, 0, partial(_timed, call)
    threads, executor = (supervisor.threads, supervisor.executor) if count.leads else (1, None)
    if size is not None:  # A short block is cut finer, or it would leave workers idle.
        size = min(size, max(len(points) // _LEAST_PIECES, LEAST_PIECE))
    first_alone |= supervisor.seconds_per_point is None
    while start < len(points):
        left, seconds = len(points) - start, supervisor.seconds_per_point or _PIECE_SECONDS
        each = size or max(int(_PIECE_SECONDS / seconds), 1)
        if size is None and (executor is not None or seconds > SLOW_SECONDS):
            workers = threads if executor is None else size_of(executor)
            each = min(each, math.ceil(left / (_PIECES_PER_WORKER * workers)))
        # The last piece takes what is left over, so none is shorter than `size`.
        edges = [*range(start, max(len(points) - each, start) + 1, each), len(points)]
        if start == 0 and size == points.shape[1] and len(edges) > 2:
            # On a square piece, a function that mistakes rows for coordinates would go unnoticed.
            del edges[1]
        edges = edges[:2] if first_alone else edges
        if first_alone and size is None:
            edges[1] = start + 1
        pieces = [points[low:high] for low, high in itertools.pairwise(edges)]
        limit = math.inf
        if count.limit < math.inf:  # The caller has counted the points. The rest is shared.
            limit = max(map(len, pieces)) + max(count.calls_left - left, 0) // len(pieces)
        used = threads if seconds > SLOW_SECONDS else 1
        for values, took in _results(_outcomes(task, pieces, limit, used, executor, batched=False)):
            supervisor.seconds_per_point = max(took, 1e-9)
            yield values
        start, first_alone = edges[-1], False
