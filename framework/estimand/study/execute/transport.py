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
from estimand.study.sources import blame
from estimand.study.store.fingerprint import Fingerprinter, release
from estimand.study.store.plan import Group
from estimand.study.store.provenance import packaged_plugins, unpackaged_plugins
from estimand.study.store.rows import Outcome
from estimand.support.errors import EstimandError, InvalidInput
from estimand.support.registry import register, unregister
from estimand.support.workers import pack


@contextmanager
def by_value(names: Iterable[str]) -> Iterator[None]:
    """Have these modules' code travel in pickles, so that a worker need not import them."""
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
class _Setting:
    """What a worker needs once for each run."""

    run: str
    folder: str
    packages: tuple[tuple[str, str], ...]
    plugins: tuple[str, ...]
    local_modules: tuple[str, ...]
    unpackaged_plugins: bytes


@frozen
class Parcel:
    """A task for another process. Its parts are pickled once, however many tasks share them."""

    setting: _Setting
    group: Group
    parts: tuple[bytes, ...]
    study_seed: int
    confidence: float


class Shipper:
    """Packs the tasks of one run."""

    def __init__(self, identify: Fingerprinter) -> None:
        self._identify = identify
        self._packed: dict[int, bytes] = {}
        self._plugins = unpackaged_plugins()

    def _pack(self, what: str, value: object) -> bytes:
        if id(value) not in self._packed:
            try:
                with by_value(self._identify.local_modules):
                    self._packed[id(value)] = pack(value)
            except InvalidInput:
                try:  # What cannot be pickled may still be imported.
                    self._packed[id(value)] = pack(value)
                except InvalidInput as error:
                    raise InvalidInput(
                        f"{what} cannot be sent to another process: {error.__cause__}. Keep locks, "
                        "open files and the like out of it, or run with one job."
                    ) from None
        return self._packed[id(value)]

    @functools.cached_property
    def _setting(self) -> _Setting:
        _worker.own_runs.add(run := uuid.uuid4().hex)
        return _Setting(
            run,
            self._identify.folder,
            tuple(self._identify.packages.items()),
            tuple(packaged_plugins()),
            tuple(self._identify.local_modules - {"__main__"}),
            self._pack("A registered plugin", self._plugins),
        )

    def parcel(self, task: Task) -> Parcel:
        """Pack a task, or raise `InvalidInput` naming the part that cannot travel."""
        parts = (
            self._pack(f"The problem {task.group.problem!r}", task.problem),
            self._pack(f"The method {task.group.method!r}", task.method),
            self._pack("A measure", task.measures),
        )
        return Parcel(self._setting, task.group, parts, task.study_seed, task.confidence)


class _Worker:
    """The state of a process that computes cells. A Dask worker serves one run after another."""

    def __init__(self) -> None:
        self.own_runs: set[str] = set()  # A cluster may live in the process that runs the study.
        self._lock = threading.Lock()
        self._run = ""
        self._plugins: list[object] = []

    def adopt(self, setting: _Setting) -> None:
        with self._lock:
            if setting.run == self._run or setting.run in self.own_runs:
                return
            _require_same_software(setting)
            os.environ.setdefault("ESTIMAND_THREADS", "1")
            sys.path[:] = [setting.folder, *(path for path in sys.path if path != setting.folder)]
            for name in setting.local_modules:  # They may have been edited since the last run.
                sys.modules.pop(name, None)
            importlib.invalidate_caches()
            _unpacked.cache_clear()
            for plugin in self._plugins:
                unregister(plugin)
            self._plugins = pickle.loads(setting.unpackaged_plugins)
            for plugin in self._plugins:
                register(plugin)
            self._run = setting.run


def _require_same_software(setting: _Setting) -> None:
    """A result is filed under the versions that the study saw, so a worker must have those."""
    here = {f"{name} {version}" for name, version in setting.packages} | set(setting.plugins)
    there = {f"{name} {release(name)}" for name, _ in setting.packages} | set(packaged_plugins())
    if here != there:
        ours, theirs = (", ".join(sorted(each)) or "none" for each in (here - there, there - here))
        raise EstimandError(
            f"A worker's software differs: the study has {ours}, and the worker {theirs}. Install "
            "the same versions everywhere, and restart the workers."
        )


_worker = _Worker()
_unpacked: Any = functools.lru_cache(maxsize=32)(pickle.loads)


def run_batch(parcel: Parcel, repeats: list[int]) -> tuple[list[Outcome], float]:
    """On a worker: compute some repeats, and say how many seconds they took."""
    _worker.adopt(parcel.setting)
    began = time.perf_counter()
    try:
        problem, method, measures = map(_unpacked, parcel.parts)
    except Exception as error:
        task = Task(parcel.group, None, None, {}, parcel.study_seed, parcel.confidence)
        why = f"A worker could not load it. {blame(error)}", traceback.format_exc()
        return [failure(task.seed(repeat), *why) for repeat in repeats], 0.0
    task = Task(parcel.group, problem, method, measures, parcel.study_seed, parcel.confidence)
    return [task.run(repeat) for repeat in repeats], time.perf_counter() - began
