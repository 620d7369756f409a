"""Running a study: plan it, compute what the record lacks, and examine the results."""

import re
import sys
from collections.abc import Mapping
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from attrs import evolve

from estimand.closed_forms.exact import exact
from estimand.core.problem import Problem
from estimand.core.result import Value
from estimand.study.cells import Task
from estimand.study.findings import examine
from estimand.study.fingerprint import Fingerprinter, digest, file_digest
from estimand.study.grid import Method, Only, budget_label, is_function
from estimand.study.plan import Entry, Group, Plan
from estimand.study.pools import Cell, workers
from estimand.study.provenance import every_plugin, provenance
from estimand.study.record import Record, Recorded, row_maker, rows_of
from estimand.study.report import publish
from estimand.study.results import Results
from estimand.study.shipping import Shipper
from estimand.study.terminal import progress_bar
from estimand.support.errors import InvalidInput, Unsupported
from estimand.support.registry import registry

if TYPE_CHECKING:
    from estimand.study.study import Study

_ALWAYS_USED = ("estimand", "numpy", "scipy", "numba")


def _method(given: Method | Only) -> Method:
    return given.method if isinstance(given, Only) else given


def _consults_plugins(method: Method) -> bool:
    """Whether installing a plugin could change what the method does."""
    return method is None or is_function(method) or "auto" in repr(method).lower()


def _entry(name: str, value: object) -> Entry:
    settings = "automatic" if value is None else repr(value)
    settings = re.sub(r"<function (\S+) at 0x\w+>| at 0x\w+", r"\1", settings)
    return Entry(settings[:2000], getattr(name, "parameters", {}))


def _references(study: "Study") -> Mapping[str, Value]:
    references = dict(study.references)
    for name, problem in study.problems.items():
        if name not in references and isinstance(problem, Problem):
            with suppress(Unsupported):
                references[name] = exact(problem)
    return references


def _tasks(study: "Study", identify: Fingerprinter) -> list[Task]:
    shared = digest(
        repr((sys.version_info[:2], study.seed, study.confidence)),
        *(identify.package(name) or "" for name in _ALWAYS_USED),
        *sorted(map(file_digest, study.depends)),
        identify(study.measures),
    )
    plugins = digest(*sorted(map(identify, every_plugin())))
    problems = {name: identify(problem) for name, problem in study.problems.items()}
    methods = {
        name: digest(identify(method), plugins if _consults_plugins(method) else "")
        for name, method in zip(study.methods, map(_method, study.methods.values()), strict=True)
    }
    tasks = []
    for problem, name, method, budgets, repeats in study._pairs():
        names, subject = (str(problem), str(name)), study.problems[problem]
        pair = digest(shared, problems[problem], methods[name], *names).hex()
        for budget in budgets:
            group = Group(*names, budget, repeats, f"{pair} {budget_label(budget)}")
            tasks.append(Task(group, subject, method, study.measures, study.seed, study.confidence))
    return tasks


def _plan(study: "Study", tasks: list[Task], full: bool) -> Plan:
    plan = Plan(
        title=study.title,
        description=study.description,
        seed=study.seed,
        confidence=study.confidence,
        baseline=study.baseline,
        full=full,
        problems={name: _entry(name, each) for name, each in study.problems.items()},
        methods={name: _entry(name, _method(each)) for name, each in study.methods.items()},
        references=_references(study),
        groups=tuple(task.group for task in tasks),
    )
    # The claims then see just what a reader of the record will.
    return evolve(Plan.from_json(evolve(plan, groups=()).json), groups=plan.groups)


def run_study(
    study: "Study",
    out: Path | None,
    *,
    full: bool,
    jobs: int,
    scheduler: str | None,
    fresh: bool,
    report: bool,
    progress: bool | None,
) -> Results:
    """Do what `Study.run` says."""
    if scheduler is not None and jobs > 1:
        raise InvalidInput("Give jobs or scheduler, not both: a cluster has its own workers.")
    identify = Fingerprinter(study._folder)
    tasks = _tasks(study, identify)
    plan = _plan(study, tasks, full)
    hooks = registry.hooks
    with Record.for_writing(out) as record:
        outcomes = {} if fresh else record.outcomes(record.last_run(), plan)
        pending = _pending(tasks, outcomes)
        shipper = Shipper(identify, study._folder)
        with workers(shipper, jobs, scheduler if pending else None) as team:
            run = record.begin(plan, provenance(identify.packages, team.describe()), fresh=fresh)
            hooks.estimand_study_start(study=study)
            with (
                progress_bar(plan.title, plan.cells, len(pending), progress) as advance,
                closing(team.compute(pending, partial(_announce, study))) as finished,
            ):
                for task, repeat, outcome in finished:
                    record.add(run, task.group, repeat, outcome)
                    outcomes[task.group.fingerprint, repeat] = outcome
                    if hooks.estimand_cell_end.get_hookimpls():
                        row = row_maker(plan, task.group)(repeat, outcome)
                        hooks.estimand_cell_end(study=study, row=row)
                    advance()
        rows = rows_of(plan, outcomes)
        findings = examine(study, Results(rows, plan), plots=out is not None)
        record.finish(run, findings)
        results = Results(rows, plan, findings)
        if out is not None:
            publish(results, record.history(run, plan), out, report=report)
    hooks.estimand_study_end(study=study, results=results)
    return results


def _pending(tasks: list[Task], outcomes: Recorded) -> list[Cell]:
    """The cells that are missing from the record, or failed."""
    settled = {key for key, outcome in outcomes.items() if outcome[1] != "failed"}
    return [
        (task, repeat)
        for task in tasks
        for repeat in range(task.group.repeats)
        if (task.group.fingerprint, repeat) not in settled
    ]


def _announce(study: "Study", task: Task, repeat: int) -> None:
    group, hook = task.group, registry.hooks.estimand_cell_start
    if hook.get_hookimpls():
        names = {"problem": group.problem, "method": group.method, "budget": group.budget}
        hook(study=study, repeat=repeat, **names)
