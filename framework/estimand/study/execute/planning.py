"""Turning what a study declares into the tasks to compute, and the entries of its plan."""

import dataclasses
import re
import sys
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs

from estimand.closed_forms.exact import exact
from estimand.core.capabilities import ConsultsPlugins
from estimand.core.problem import Problem
from estimand.core.result import Estimate, Value
from estimand.study.execute.cells import Task
from estimand.study.grid import Method, Pair, budget_label, is_function, swept_parameters
from estimand.study.sources import plugin_packages
from estimand.study.store.fingerprint import Fingerprinter, digest, file_digest
from estimand.study.store.plan import Entry, Group
from estimand.study.store.provenance import influential_plugins
from estimand.support.component import Component
from estimand.support.errors import Unsupported
from estimand.support.protocols import offers

_ALWAYS_USED = ("estimand", "numpy", "scipy", "numba")
_MAX_SETTINGS_LENGTH = 2000  # A repr may list whole arrays. The report shows about a paragraph.


def _components_in(value: Any, visited: set[int]) -> Iterator[Component]:
    """Every component in a value: itself if it is one, and those nested in its settings."""
    if id(value) in visited:
        return
    visited.add(id(value))
    parts: Iterable[object] = ()
    if isinstance(value, Component):
        yield value
    if isinstance(value, Mapping):
        parts = value.values()
    elif isinstance(value, tuple | list | set | frozenset):
        parts = value
    elif attrs.has(type(value)):
        parts = [getattr(value, field.name, None) for field in attrs.fields(type(value))]
    elif dataclasses.is_dataclass(type(value)):
        parts = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    elif isinstance(value, Component):
        parts = getattr(value, "__dict__", {}).values()
    for part in parts:
        yield from _components_in(part, visited)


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


def make_tasks(
    problems: Mapping[str, Any],
    methods: Mapping[str, Method],
    pairs: Iterable[Pair],
    fingerprinter: Fingerprinter,
    *,
    seed: int,
    confidence: float,
    measures: Mapping[str, Callable[[Any, Estimate], object]],
    depends: Iterable[Path],
) -> list[Task]:
    """A task for each pair and budget, with the fingerprint under which it is recorded."""
    shared = digest(
        repr((sys.version_info[:2], seed, confidence)),
        *(fingerprinter.package(name) or "" for name in _ALWAYS_USED),
        *sorted(map(file_digest, depends)),
        fingerprinter(measures),
    )
    plugins = digest(*sorted(map(fingerprinter, influential_plugins())))
    problem_digests = {name: fingerprinter(problem) for name, problem in problems.items()}
    own = plugin_packages(distribution="estimand")
    method_digests = {
        name: digest(fingerprinter(method), plugins if _consults_plugins(method, own) else "")
        for name, method in methods.items()
    }
    tasks = []
    for problem, name, method, budgets, repeats in pairs:
        names = str(problem), str(name)
        pair = digest(shared, problem_digests[problem], method_digests[name], *names).hex()
        for budget in budgets:
            group = Group(*names, budget, repeats, f"{pair} {budget_label(budget)}")
            tasks.append(Task(group, problems[problem], method, measures, seed, confidence))
    return tasks
