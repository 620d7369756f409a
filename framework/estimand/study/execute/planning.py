"""Turning what a study declares into the tasks to compute, and the entries of its plan."""

import dataclasses
import math
import re
import sys
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import attrs

from estimand.closed_forms.exact import exact
from estimand.core.capabilities import ConsultsPlugins
from estimand.core.problem import Problem
from estimand.core.result import Estimate, Value
from estimand.study.execute.cells import Task
from estimand.study.execute.reads import Reads, changed_files
from estimand.study.grid import Method, Pair, budget_label, is_function, swept_parameters
from estimand.study.sources import plugin_packages
from estimand.study.store.behaviour import evaluable, observe
from estimand.study.store.determinants import Determinants, Subject, shortened
from estimand.study.store.digests import digest, file_digest
from estimand.study.store.fingerprint import Fingerprinter
from estimand.study.store.plan import Entry, Group, Plan
from estimand.study.store.provenance import influential_plugins
from estimand.support.component import Component
from estimand.support.errors import Unsupported
from estimand.support.protocols import offers

_ALWAYS_USED = ("estimand", "numpy", "scipy", "numba")
_MAX_SETTINGS_LENGTH = 2000  # A repr may list whole arrays. The report shows about a paragraph.


class Prepared(NamedTuple):
    """A study that is ready to run: what to record, and what to compute."""

    plan: Plan
    tasks: list[Task]
    determinants: Determinants
    fingerprinter: Fingerprinter


def _held_by(value: Any) -> Iterable[object]:
    """The entries of a container, or the settings of an object."""
    if isinstance(value, Mapping):
        return value.values()
    if isinstance(value, tuple | list | set | frozenset):
        return value
    if attrs.has(type(value)):
        return [getattr(value, field.name, None) for field in attrs.fields(type(value))]
    if dataclasses.is_dataclass(type(value)):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    if isinstance(value, Component | Problem):
        return list(getattr(value, "__dict__", {}).values())
    return ()


def _components_in(value: Any, visited: set[int]) -> Iterator[Component]:
    """Every component in a value: itself if it is one, and those nested in its settings."""
    if id(value) not in visited:
        visited.add(id(value))
        if isinstance(value, Component):
            yield value
        for part in _held_by(value):
            yield from _components_in(part, visited)


def problems_in(value: Any, visited: set[int]) -> Iterator[Problem]:
    """The outermost problems in a value that can be evaluated, in an order that never varies."""
    if id(value) not in visited and not isinstance(value, float | int | set | frozenset):
        visited.add(id(value))
        if isinstance(value, Problem) and (found := evaluable(value)) is not None:
            yield found
        else:
            for part in _held_by(value):
                yield from problems_in(part, visited)


def _consults_plugins(method: Method, own_packages: Container[str]) -> bool:
    """Whether installing a plugin could change what the method does.

    Estimand's own components say so if it could. Any other that says nothing is assumed to consult
    the plugins, as a function is, since a stale result is worse than a needless rerun.
    """
    if method is None or is_function(method):
        return True
    return any(
        component.consults_plugins
        if offers(component, ConsultsPlugins)
        else type(component).__module__.partition(".")[0] not in own_packages
        for component in _components_in(method, set())
    )


def entry(name: str, value: object) -> Entry:
    """What the plan keeps of a problem or a method."""
    settings = "automatic" if value is None else repr(value)
    # Memory addresses would make the plan differ from run to run.
    settings = re.sub(r"<function (\S+) at 0x\w+>| at 0x\w+", r"\1", settings)
    return Entry(settings[:_MAX_SETTINGS_LENGTH], swept_parameters(name))


def references(problems: Mapping[str, Any], given: Mapping[str, Value]) -> dict[str, Value]:
    """The given references, and the exact value of each other problem that has one."""
    found = dict(given)
    for name, problem in problems.items():
        if name not in found and isinstance(problem, Problem):
            with suppress(Unsupported):
                found[name] = exact(problem)
    return found


def _shared(
    fingerprinter: Fingerprinter, seed: int, confidence: float, measures: bytes
) -> dict[str, str]:
    return {
        "the version of Python": repr(sys.version_info[:2]),
        **{f"the version of {name}": fingerprinter.package(name) or "" for name in _ALWAYS_USED},
        "the seed": repr(seed),
        "the confidence": repr(confidence),
        "a measure": measures.hex(),
    }


def _observed(
    value: object, read: Subject, earlier: list[Subject], fingerprinter: Fingerprinter, safe: float
) -> Subject:
    """A subject with its behaviour. If that agrees with an earlier one, it takes that one's.

    It goes past `safe` stages only as far as an earlier run did, and is not evaluated for 0.
    """
    same_code = [each for each in earlier if each.code == read.code]
    folder, behaviours = fingerprinter.folder, []
    for last in same_code[:1]:
        if last.variables != read.variables or changed_files(last.files.items(), folder):
            fingerprinter.empty_caches()
    with Reads() as reads:
        for k, problem in enumerate(problems_in(value, set()) if safe else ()):
            # However slow the machine is today, it looks at every point that was looked at before.
            counts = (len(each.stages) for old in same_code for each in old.behaviours[k : k + 1])
            least = max(counts, default=1)
            behaviours.append(observe(problem, at_least=least, at_most=max(least, safe)))
    subject = attrs.evolve(read, behaviours=behaviours, files=reads.files(folder))
    for each in same_code:
        # A function that keeps what it has read does not open the file again in this process.
        if subject.behaves_like(each) and not changed_files(each.files.items(), folder):
            return attrs.evolve(read, behaviours=each.behaviours, files=each.files)
    return subject


def with_behaviour(
    read: Determinants,
    problems: Mapping[str, Any],
    methods: Mapping[str, Method],
    fingerprinter: Fingerprinter,
    earlier: Iterable[Determinants],
    safe_stages: Mapping[int, int],
) -> Determinants:
    """Add the values at the fixed points. `safe_stages` limits them, by a subject's `id`.

    This comes after all code is read, since a call may fill a cache that another function holds.
    """
    runs = list(dict.fromkeys(earlier))

    def observed(axis: str, values: Mapping[str, Any]) -> dict[str, Subject]:
        subjects = {}
        for name, value in values.items():
            now, *known = (of[name] for run in (read, *runs) if name in (of := getattr(run, axis)))
            safe = safe_stages.get(id(value), math.inf)
            subjects[name] = _observed(value, now, known, fingerprinter, safe)
        return subjects

    return attrs.evolve(
        read, problems=observed("problems", problems), methods=observed("methods", methods)
    )


def read_code(
    problems: Mapping[str, Any],
    methods: Mapping[str, Method],
    fingerprinter: Fingerprinter,
    *,
    seed: int,
    confidence: float,
    measures: Mapping[str, Callable[[Any, Estimate], object]],
    depends: Iterable[Path],
    file: str | None,
) -> Determinants:
    """What the code of a study's problems and methods determines. None of it is called."""
    of_measures = fingerprinter.itemized(measures)
    shared, files = _shared(fingerprinter, seed, confidence, of_measures.whole), {}
    for path in depends:
        inside = path.is_relative_to(fingerprinter.folder)
        name = (path.relative_to(fingerprinter.folder) if inside else path).as_posix()
        files[name] = file_digest(path).hex()
    plugins = digest(*sorted(map(fingerprinter, influential_plugins())))
    own = plugin_packages(distribution="estimand")

    def read(value: object, consults_plugins: bool = False) -> Subject:
        code, parts, variables = fingerprinter.itemized(value)
        if consults_plugins:
            code, parts = digest(code, plugins), parts | {"the plugins": plugins}
        return Subject(code.hex(), shortened(parts), shortened(variables | of_measures.environment))

    of_problems = {name: read(each) for name, each in problems.items()}
    of_methods = {name: read(each, _consults_plugins(each, own)) for name, each in methods.items()}
    return Determinants(shared, files, of_problems, of_methods, file)


def make_tasks(
    problems: Mapping[str, Any],
    pairs: Iterable[Pair],
    determinants: Determinants,
    *,
    seed: int,
    confidence: float,
    measures: Mapping[str, Callable[[Any, Estimate], object]],
    folder: str,
) -> list[Task]:
    """A task for each pair and budget, with the fingerprint under which it is recorded."""
    listed, tasks = list(pairs), []
    fingerprints = determinants.fingerprints(pair[:2] for pair in listed)
    for (problem, name, method, budgets, repeats), pair in zip(listed, fingerprints, strict=True):
        for budget in budgets:
            group = Group(
                str(problem), str(name), budget, repeats, f"{pair} {budget_label(budget)}"
            )
            tasks.append(Task(group, problems[problem], method, measures, seed, confidence, folder))
    return tasks
