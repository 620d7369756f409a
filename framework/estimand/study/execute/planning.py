"""Turning what a study declares into the tasks to compute, and the entries of its plan."""

import re
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from estimand.closed_forms.exact import exact
from estimand.core.problem import Problem
from estimand.core.result import Estimate, Value
from estimand.study.execute.cells import Task
from estimand.study.grid import Method, Pair, budget_label, is_function, swept_parameters
from estimand.study.store.fingerprint import Fingerprinter, digest, file_digest
from estimand.study.store.plan import Entry, Group
from estimand.study.store.provenance import influential_plugins
from estimand.support.errors import Unsupported

_ALWAYS_USED = ("estimand", "numpy", "scipy", "numba")
_MAX_SETTINGS_LENGTH = 2000  # A repr may list whole arrays. The report shows about a paragraph.


def _consults_plugins(method: Method) -> bool:
    """Whether installing a plugin could change what the method does."""
    return method is None or is_function(method) or "auto" in repr(method).lower()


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
    method_digests = {
        name: digest(fingerprinter(method), plugins if _consults_plugins(method) else "")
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
