"""Sending cells to another process, and making that process compute what this one would."""

import functools
import importlib
import os
import pickle
import sys
import threading
import time
import traceback
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
from attrs import frozen

from estimand.study.execute.cells import Task, failure
from estimand.study.sources import explain_error
from estimand.study.store.fingerprint import Fingerprinter, release
from estimand.study.store.plan import Group
from estimand.study.store.provenance import packaged_plugins, unpackaged_plugins
from estimand.study.store.rows import Outcome
from estimand.support.errors import EstimandError, InvalidInput
from estimand.support.registry import register, unregister
from estimand.support.workers import pack


@contextmanager
def by_value(names: Iterable[str]) -> Iterator[None]:
    """Have cloudpickle include these modules' code in pickles, so that no worker imports them."""
    new = set(names) - cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in new if name in sys.modules]
    modules = [module for module in modules if module.__name__ in new]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


@frozen
class _Environment:
    """What a worker must check and set up, once for each run of a study."""

    run: str  # A random id, by which a worker notices that a new run has begun.
    folder: str
    packages: tuple[tuple[str, str], ...]
    plugins: tuple[str, ...]
    local_modules: tuple[str, ...]
    unpackaged_plugins: bytes


@frozen
class PackedTask:
    """A task for another process. Its parts are pickled once, however many tasks share them."""

    environment: _Environment
    group: Group
    parts: tuple[bytes, ...]  # The problem, the method and the measures.
    study_seed: int
    confidence: float


class TaskPacker:
    """Pickles the tasks of one run for other processes."""

    def __init__(self, fingerprinter: Fingerprinter) -> None:
        self._fingerprinter = fingerprinter
        self._pickles: dict[int, bytes] = {}
        self._plugins = unpackaged_plugins()

    def _pickled(self, what: str, value: object) -> bytes:
        if id(value) not in self._pickles:
            try:
                with by_value(self._fingerprinter.local_modules):
                    self._pickles[id(value)] = pack(value)
            except InvalidInput:
                try:  # A module that cannot be pickled by value may still import on the worker.
                    self._pickles[id(value)] = pack(value)
                except InvalidInput as error:
                    raise InvalidInput(
                        f"{what} cannot be sent to another process: {error.__cause__}. Keep locks, "
                        "open files and the like out of it, or run with one job."
                    ) from None
        return self._pickles[id(value)]

    @functools.cached_property
    def _environment(self) -> _Environment:
        _worker.own_runs.add(run := uuid.uuid4().hex)
        return _Environment(
            run,
            self._fingerprinter.folder,
            tuple(self._fingerprinter.packages.items()),
            tuple(packaged_plugins()),
            tuple(self._fingerprinter.local_modules - {"__main__"}),
            self._pickled("A registered plugin", self._plugins),
        )

    def pack(self, task: Task) -> PackedTask:
        """Pack a task, or raise `InvalidInput` naming the part that cannot be pickled."""
        parts = (
            self._pickled(f"The problem {task.group.problem!r}", task.problem),
            self._pickled(f"The method {task.group.method!r}", task.method),
            self._pickled("A measure", task.measures),
        )
        return PackedTask(self._environment, task.group, parts, task.study_seed, task.confidence)


class _Worker:
    """The state of a process that computes cells. A Dask worker serves one run after another."""

    def __init__(self) -> None:
        self.own_runs: set[str] = set()  # A cluster may live in the process that runs the study.
        self._lock = threading.Lock()
        self._run = ""
        self._plugins: list[object] = []

    def adopt(self, environment: _Environment) -> None:
        """Take on the study's folder, modules and plugins, and drop those of the last run."""
        with self._lock:
            if environment.run == self._run or environment.run in self.own_runs:
                return
            _require_same_software(environment)
            os.environ.setdefault("ESTIMAND_THREADS", "1")  # Other cells use the other cores.
            others = [path for path in sys.path if path != environment.folder]
            sys.path[:] = [environment.folder, *others]
            for name in environment.local_modules:  # They may have been edited since the last run.
                sys.modules.pop(name, None)
            importlib.invalidate_caches()
            _unpickled.cache_clear()
            for plugin in self._plugins:
                unregister(plugin)
            self._plugins = pickle.loads(environment.unpackaged_plugins)
            for plugin in self._plugins:
                register(plugin)
            self._run = environment.run


def _require_same_software(environment: _Environment) -> None:
    """A result is recorded under the versions that the study saw, so a worker must have those."""
    in_study = {f"{name} {version}" for name, version in environment.packages}
    in_study.update(environment.plugins)
    on_worker = {f"{name} {release(name)}" for name, _ in environment.packages}
    on_worker.update(packaged_plugins())
    if in_study != on_worker:
        differences = in_study - on_worker, on_worker - in_study
        ours, theirs = (", ".join(sorted(each)) or "none" for each in differences)
        raise EstimandError(
            f"A worker's software differs: the study has {ours}, and the worker {theirs}. Install "
            "the same versions everywhere, and restart the workers."
        )


_worker = _Worker()
# Batches come in the study's order, so a small cache unpickles most problems and methods just once.
_unpickled: Any = functools.lru_cache(maxsize=32)(pickle.loads)


def run_batch(packed: PackedTask, repeats: list[int]) -> tuple[list[Outcome], float]:
    """On a worker: compute some repeats, and return their outcomes and the seconds taken."""
    _worker.adopt(packed.environment)
    began = time.perf_counter()
    try:
        problem, method, measures = map(_unpickled, packed.parts)
    except Exception as error:
        task = Task(packed.group, None, None, {}, packed.study_seed, packed.confidence)
        why = f"A worker could not load it. {explain_error(error)}", traceback.format_exc()
        return [failure(task.seed(repeat), *why) for repeat in repeats], 0.0
    task = Task(packed.group, problem, method, measures, packed.study_seed, packed.confidence)
    return [task.run(repeat) for repeat in repeats], time.perf_counter() - began
