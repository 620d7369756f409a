"""Sending cells to another process, and making that process compute what this one would."""

import functools
import importlib
import os
import pickle
import platform
import sys
import threading
import time
import traceback
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
from attrs import evolve, frozen

from estimand.study.execute.cells import Task, failure
from estimand.study.execute.planning import problems_in
from estimand.study.execute.reads import changed_files
from estimand.study.sources import explain_error, import_fresh
from estimand.study.store.behaviour import observe
from estimand.study.store.determinants import Determinants, Subject, listing
from estimand.study.store.digests import file_digest, release
from estimand.study.store.fingerprint import Fingerprinter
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
    files: tuple[tuple[str, str], ...]  # The path and the digest of each in `depends`.


@frozen
class PackedTask:
    """A task for another process. Its parts are pickled once, however many tasks share them."""

    environment: _Environment
    group: Group
    parts: tuple[bytes, ...]  # The problem, the method and the measures.
    variables: tuple[tuple[str, str, bytes], ...]  # Module, name and value, for a worker to assign.
    subjects: tuple[Subject, Subject]  # How the problem and the method must behave.
    study_seed: int
    confidence: float


class TaskPacker:
    """Pickles the tasks of one run for other processes."""

    def __init__(self, fingerprinter: Fingerprinter, determinants: Determinants) -> None:
        self._fingerprinter, self._determinants = fingerprinter, determinants
        self._imported = set(fingerprinter.imported)  # The modules that workers will import.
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
                    self._imported |= self._fingerprinter.local_modules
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
            tuple(self._determinants.files.items()),
        )

    def _variables(self) -> Iterator[tuple[str, str, bytes]]:
        """The variables of the modules that a worker imports, since the study may have set them."""
        packages = {name.partition(".")[0] for name in self._imported}
        for module, members in self._fingerprinter.members.items():
            if module.partition(".")[0] in packages and not module.startswith("__"):
                for name, value in members.items():
                    if not isinstance(value, ModuleType):
                        with suppress(InvalidInput):  # A lock, say: the worker's own will do.
                            yield module, name, self._pickled(name, value)

    def pack(self, task: Task) -> PackedTask:
        """Pack a task, or raise `InvalidInput` naming the part that cannot be pickled."""
        if outdated := self._fingerprinter.outdated:
            raise InvalidInput(
                f"numba compiled {listing(outdated)} with values that have changed since, so a "
                "worker would compute other numbers. Pass them as arguments, or run with one job."
            )
        group, known = task.group, self._determinants
        parts = (
            self._pickled(f"The problem {task.group.problem!r}", task.problem),
            self._pickled(f"The method {task.group.method!r}", task.method),
            self._pickled("A measure", task.measures),
        )
        subjects = known.problems[group.problem], known.methods[group.method]
        settings = task.study_seed, task.confidence
        environment, variables = self._environment, tuple(self._variables())
        return PackedTask(environment, group, parts, variables, subjects, *settings)


class _Worker:
    """The state of a process that computes cells. A Dask worker serves one run after another."""

    def __init__(self) -> None:
        self.own_runs: set[str] = set()  # A cluster may live in the process that runs the study.
        self._lock = threading.Lock()
        self._run = ""
        self._plugins: list[object] = []
        self._assigned: set[tuple[str, str]] = set()
        self._confirmed: set[tuple[str, str, str]] = set()

    def adopt(self, environment: _Environment) -> None:
        """Take on the study's folder, modules and plugins, and drop those of the last run."""
        with self._lock:
            if environment.run == self._run or environment.run in self.own_runs:
                return
            _require_same_software(environment)
            _require_same_files(environment)
            self._assigned.clear()
            self._confirmed.clear()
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

    def assign(self, packed: PackedTask) -> None:
        """Give the modules that this process imports the values that they have in the study's."""
        with self._lock:
            for name, variable, value in packed.variables:
                if packed.environment.run == self._run and (name, variable) not in self._assigned:
                    # If its file is not here, these variables are all of it that is needed.
                    module = import_fresh(name) or sys.modules.setdefault(name, ModuleType(name))
                    setattr(module, variable, pickle.loads(value))
                    self._assigned.add((name, variable))

    def confirm(self, packed: PackedTask, problem: object, method: object) -> None:
        """Raise unless the problem and the method behave here as in the study's process."""
        named = ("problem", packed.group.problem, problem), ("method", packed.group.method, method)
        with self._lock:
            for (kind, name, value), subject in zip(named, packed.subjects, strict=True):
                if (key := (packed.environment.run, kind, name)) in self._confirmed:
                    continue
                counts = (len(each.stages) for each in subject.behaviours)
                pairs = zip(problems_in(value, set()), counts, strict=False)
                here = [observe(each, at_least=count, at_most=count) for each, count in pairs]
                same = evolve(subject, behaviours=here).behaves_like(subject)
                if not same or changed_files(subject.files.items(), packed.environment.folder):
                    raise EstimandError(
                        f"The {kind} {name!r} gives other values on a worker ({platform.node()}) "
                        "than in the study's process, or fails there, so the worker computed none "
                        "of its cells. It may read an environment variable, a file or a setting "
                        "of a package that differs there. Make them the same, or run with one job."
                    )
                self._confirmed.add(key)


def _require_same_files(environment: _Environment) -> None:
    """A file that is missing here is no danger: it was read beforehand, or the cell will fail."""
    for name, expected in environment.files:
        path = Path(environment.folder, name)
        if path.exists() and file_digest(path).hex() != expected:
            raise EstimandError(
                f"A worker's {path} differs from the study's. Copy it there, and run again."
            )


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
    try:
        _worker.assign(packed)
        problem, method, measures = map(_unpickled, packed.parts)
    except Exception as error:
        task = Task(packed.group, None, None, {}, packed.study_seed, packed.confidence)
        why = f"A worker could not load it. {explain_error(error)}", traceback.format_exc()
        return [failure(task.seed(repeat), *why) for repeat in repeats], 0.0
    _worker.confirm(packed, problem, method)
    began = time.perf_counter()
    task = Task(
        packed.group,
        problem,
        method,
        measures,
        packed.study_seed,
        packed.confidence,
        packed.environment.folder,
    )
    return [task.run(repeat) for repeat in repeats], time.perf_counter() - began
