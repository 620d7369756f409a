"""Run a task over items on threads or an executor, and yield results in order."""

import functools
import importlib
import inspect
import io
import itertools
import os
import pickle
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import cloudpickle
import numpy as np
import scipy.linalg  # noqa: F401 - its BLAS must be loaded before the libraries are listed.
import threadpoolctl
from numba.extending import is_jitted

from estimand.support.errors import InvalidInput

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_THREADS = 1024  # More than any machine has cores, so a larger count is a slip.
_LEAD_PER_THREAD = 4  # How far threads may run ahead of the merge; it bounds the memory.
_BATCH_SECONDS = 0.1  # Long beside an executor's latency, and short beside the wait for Ctrl-C.
_MAX_BATCH = 256  # It bounds the results that one batch holds in memory.
# The batches under way at once: enough to start on a few workers, and at most for a large cluster.
_FIRST_IN_FLIGHT, _MAX_IN_FLIGHT = 8, 256
# glibc raises its threshold for mapping memory afresh to the largest block freed, up to 32 MiB.
_HEAP_PRIMING_BYTES = 30 * 2**20


def default_threads() -> int:
    """The cores that this process may use, or ``ESTIMAND_THREADS`` where that is set."""
    if setting := os.environ.get("ESTIMAND_THREADS", "").strip():
        if not setting.isdecimal() or not 1 <= int(setting) <= MAX_THREADS:
            raise InvalidInput(
                f"ESTIMAND_THREADS must be from 1 to {MAX_THREADS}; got {setting!r}."
            )
        return int(setting)
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Process:
    """What the runs of one process share. A forked child starts afresh."""

    def __init__(self) -> None:
        self.pool = ThreadPoolExecutor(MAX_THREADS, thread_name_prefix="estimand")
        self.lock = threading.Lock()
        self.runs = 0
        self.blas_threads: list[int] = []
        self.blas = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
        # Once glibc has freed one large array it recycles smaller ones, instead of taking every
        # block's memory from the system page by page.
        np.empty(_HEAP_PRIMING_BYTES, dtype=np.uint8)


_process = functools.cache(_Process)
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_process.cache_clear)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, since its sums change with its thread count. Runs may overlap."""
    process = _process()
    with process.lock:
        process.runs += 1
        if process.runs == 1:
            process.blas_threads = [library.get_num_threads() for library in process.blas]
            for library in process.blas:
                library.set_num_threads(1)
    try:
        yield
    finally:
        with process.lock:
            process.runs -= 1
            if process.runs == 0:
                for library, threads in zip(process.blas, process.blas_threads, strict=True):
                    library.set_num_threads(threads)


class _WorkQueue(Generic[Item, Result]):
    """Items that several threads take in turn. The caller works too, so it never waits idle."""

    def __init__(self, task: Callable[[Item], Result], items: Iterable[Item], lead: int) -> None:
        self._task, self._items, self._lead = task, iter(items), lead
        self._changed = threading.Condition(threading.Lock())
        self._finished: dict[int, tuple[Any, BaseException | None]] = {}
        self._taken = self._delivered = 0
        self._closed = False

    def _take(self) -> tuple[int, Item] | None:
        if self._closed or self._taken - self._delivered >= self._lead:
            return None
        for item in self._items:
            self._taken += 1
            return self._taken - 1, item
        self._closed = True
        return None

    def _work(self, position: int, item: Item, deferred: type[BaseException]) -> None:
        outcome: tuple[Any, BaseException | None]
        try:
            outcome = self._task(item), None
        except deferred as error:  # Raised in its turn, so the same block fails on any threads.
            outcome = None, error
        with self._changed:
            self._finished[position] = outcome
            self._changed.notify_all()

    def assist(self) -> None:
        while True:
            with self._changed:
                while (job := self._take()) is None:
                    if self._closed:
                        return
                    self._changed.wait()
            self._work(*job, BaseException)

    def results(self) -> Iterator[Result]:
        while True:
            job = None
            with self._changed:
                while self._delivered not in self._finished and (job := self._take()) is None:
                    if self._closed and self._delivered == self._taken:
                        return
                    self._changed.wait()
                if job is None:
                    result, error = self._finished.pop(self._delivered)
                    self._delivered += 1
                    self._changed.notify_all()
            if job is not None:
                self._work(*job, Exception)  # Ctrl-C does not wait its turn.
            elif error is not None:
                raise error
            else:
                yield result

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()


def on_threads(
    task: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result, None, None]:
    """Yield ``task(item)`` in order, computed by the caller and ``threads - 1`` others."""
    if threads <= 1:
        yield from (task(item) for item in items)
        return
    queue = _WorkQueue(task, items, _LEAD_PER_THREAD * threads)
    try:
        for _ in range(threads - 1):
            _process().pool.submit(queue.assist)
        yield from queue.results()
    finally:
        queue.close()


def _import_kernel(module: str, name: str) -> object:
    return getattr(importlib.import_module(module), name)


def _new_kernel(kind: Any, settings: dict[str, Any], signatures: list[Any]) -> object:
    """Unlike numba's own unpickling, this never returns a kernel with an earlier run's globals."""
    kernel = kind(**settings)
    for signature in signatures:
        kernel.compile(signature)
    kernel.disable_compile(bool(signatures))
    return kernel


def _new_cache(function: Callable[..., object], settings: dict[str, Any]) -> object:
    return functools.lru_cache(**settings)(function)


def _new_dispatcher(registry: dict[type, Callable[..., object]]) -> object:
    made = functools.singledispatch(registry[object])
    for kind, function in registry.items():
        made.register(kind, function)
    return made


def is_single_dispatch(value: object) -> bool:
    """Whether a value is a function from ``functools.singledispatch``."""
    return (
        inspect.isfunction(value)
        and value.__code__.co_qualname == "singledispatch.<locals>.wrapper"
    )


def _new_cached_property(function: Callable[..., object], name: str) -> object:
    made = functools.cached_property(function)
    made.attrname = name
    return made


def needs_its_module(function: Any) -> bool:
    """Whether this is a kernel that uses what only importing its module makes known to numba.

    Such are the plain functions and classes behind ``register_jitable``, ``overload`` and the like.
    """
    if not bool(is_jitted(function)):
        return False
    scope, names = function.py_func.__globals__, function.py_func.__code__.co_names
    used = [scope.get(name) for name in names]
    used += [vars(each).get(name) for each in used if inspect.ismodule(each) for name in names]
    return any(
        (inspect.isfunction(each) or inspect.isclass(each))
        and not each.__module__.startswith(("numpy", "numba.misc", "builtins"))
        for each in used
    )


def _is_importable(function: Any) -> bool:
    """Whether a worker should get a decorated function by importing its name."""
    name = getattr(function, "__module__", None) or "__main__"
    by_value = cloudpickle.list_registry_pickle_by_value()
    is_local = any(f"{name}.".startswith(f"{each}.") for each in by_value)
    if name == "__main__" or (is_local and not needs_its_module(function)):
        return False
    module = sys.modules.get(name)
    found = getattr(module, getattr(function, "__qualname__", ""), None)
    return getattr(module, "__spec__", None) is not None and found is function


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Sends closures by value, but importable kernels by name, so that workers use the cache."""

    def reducer_override(self, value: Any) -> Any:
        if bool(is_jitted(value)):
            if _is_importable(value):
                return _import_kernel, (value.__module__, value.__qualname__)
            settings = {
                name: getattr(value, name) for name in ("py_func", "locals", "targetoptions")
            }
            settings["pipeline_class"] = value._compiler.pipeline_class
            declared = [] if value._can_compile else value.nopython_signatures
            return _new_kernel, (type(value), settings, declared)
        if isinstance(value, functools._lru_cache_wrapper) and not _is_importable(value):
            return _new_cache, (value.__wrapped__, value.cache_parameters())
        if is_single_dispatch(value) and not _is_importable(value):
            return _new_dispatcher, (dict(value.registry),)
        if type(value) is functools.cached_property:  # In Python 3.11 it holds a lock.
            return _new_cached_property, (value.func, value.attrname)
        return super().reducer_override(value)


def pack(value: object) -> bytes:
    """Pickle anything for another process, lambdas and closures included."""
    buffer = io.BytesIO()
    try:
        _Pickler(buffer).dump(value)
    except (pickle.PicklingError, TypeError) as error:
        raise InvalidInput(
            f"The work cannot be sent to the executor: {error}. Keep locks, open files and the "
            "like out of your function, or use threads."
        ) from error
    return buffer.getvalue()


def _run_batch(task: Callable[[Item], Result], items: list[Item]) -> tuple[list[Result], float]:
    began = time.perf_counter()
    with serial_blas():
        return [task(item) for item in items], time.perf_counter() - began


def _run_packed(task: bytes, items: bytes) -> bytes:
    """Items and results can hold closures too, which an executor's own pickling would refuse."""
    return pack(_run_batch(pickle.loads(task), pickle.loads(items)))


def size_of(executor: Executor) -> int:
    """The workers of the standard library's pools and of loky's; a guess for any other executor."""
    workers = getattr(executor, "_max_workers", None)
    return workers if type(workers) is int else _FIRST_IN_FLIGHT


def on_executor(
    task: Callable[[Item], Result],
    items: Iterable[Item],
    executor: Executor,
    *,
    batched: bool = True,
) -> Generator[Result, None, None]:
    """Yield ``task(item)`` in order, computed in batches on an executor.

    The clock sizes the batches, but results are merged item by item, so it cannot change them.
    Items that are not `batched` are sent one by one.
    """
    packed = None if isinstance(executor, ThreadPoolExecutor) else pack(task)

    def submit(batch: list[Item]) -> Future[Any]:
        if packed is None:
            return executor.submit(_run_batch, task, batch)
        return executor.submit(_run_packed, packed, pack(batch))

    remaining = iter(items)
    pending: deque[Future[Any]] = deque()
    workers = size_of(executor)
    batch_size, in_flight = 1, max(_FIRST_IN_FLIGHT, workers) if batched else workers + 1
    try:
        while True:
            while len(pending) < in_flight and (
                batch := list(itertools.islice(remaining, batch_size))
            ):
                pending.append(submit(batch))
            if not pending:
                return
            if not pending[0].done() and any(future.done() for future in pending):
                # Later batches finish first, so there are idle workers to keep busy.
                in_flight += in_flight < _MAX_IN_FLIGHT
            answer = pending[0].result()
            pending.popleft()
            results, seconds = answer if packed is None else pickle.loads(answer)
            per_item = max(seconds / len(results), 1e-6)
            batch_size = max(1, min(int(_BATCH_SECONDS / per_item), _MAX_BATCH if batched else 1))
            yield from results
    finally:
        for future in pending:
            future.cancel()
