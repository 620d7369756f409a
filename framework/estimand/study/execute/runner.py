"""Computing the cells of a plan that the record lacks."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import cache, partial

from attrs import evolve

from estimand.study.execute.cells import Task
from estimand.study.execute.history import History
from estimand.study.execute.planning import Prepared
from estimand.study.execute.pools import Cell, Processes, Workers, workers
from estimand.study.execute.progress import progress_bar
from estimand.study.execute.transport import TaskPacker
from estimand.study.store.determinants import listing
from estimand.study.store.provenance import provenance
from estimand.study.store.record import Outcomes, Record, row_maker, rows_of
from estimand.study.store.rows import Outcome, Row
from estimand.support.display.text import one_line
from estimand.support.registry import registry

_STATUS = Outcome._fields.index("status")  # The record returns plain tuples, which are quicker.


def run_plan(
    prepared: Prepared,
    record: Record,
    *,
    study: object,
    local: Processes | None,
    scheduler: str | None,
    fresh: bool,
    progress: bool | None,
    tell: Callable[[str], object] | None,
) -> tuple[int, tuple[Row, ...]]:
    """Begin a run in the record, and add each missing cell. Return the run's number and all rows.

    `study` is only passed on to the hooks. `tell` is given the reasons for computing cells.
    """
    hooks = registry.hooks
    plan, tasks, determinants, fingerprinter = prepared
    outcomes = {} if fresh else record.outcomes(record.last_run(), plan)
    history = History(record, prepared, outcomes)
    packer = TaskPacker(fingerprinter, determinants)
    with ExitStack() as stack:

        @cache
        def opened(address: str | None) -> Workers:
            return stack.enter_context(workers(packer, local, address))

        if fresh:
            outdated = {(g.problem, g.method): "a fresh run was asked for" for g in plan.groups}
        else:
            outdated = history.outdated(lambda *cell: opened(scheduler).compute_one(*cell))
        aside = {g.fingerprint for g in plan.groups if (g.problem, g.method) in outdated}
        if aside:
            outcomes = {cell: each for cell, each in outcomes.items() if cell[0] not in aside}
        pending = _pending(tasks, outcomes)
        if tell and pending:
            why = history.reasons(pending, outdated) if record.last_run() else ()
            for sentence in [*why, *_random_problems(prepared)]:
                tell(one_line(sentence))
        pool = opened(scheduler if pending else None)  # A finished study needs no cluster.
        software = provenance(fingerprinter.packages, pool.describe())
        determinants = evolve(determinants, watched=history.watched)
        run = record.begin(plan, determinants, software, set_aside=aside)
        hooks.estimand_study_start(study=study)
        with (
            progress_bar(one_line(plan.title), plan.cells, len(pending), progress) as advance,
            closing(pool.compute(pending, partial(_announce, study))) as finished,
        ):
            for task, repeat, outcome in finished:
                record.add(run, task.group, repeat, outcome)
                outcomes[task.group.fingerprint, repeat] = outcome
                if hooks.estimand_cell_end.get_hookimpls():
                    row = row_maker(plan, task.group)(repeat, outcome)
                    hooks.estimand_cell_end(study=study, row=row)
                advance()
    return run, rows_of(plan, outcomes)


def _random_problems(prepared: Prepared) -> Iterator[str]:
    subjects = prepared.determinants.problems.items()
    if names := [repr(name) for name, s in subjects if any(b.varying for b in s.behaviours)]:
        yield (
            f"Two calls at the same points gave different values for {listing(names)}, so no seed "
            "can repeat those cells. Take all randomness from the points."
        )


def _pending(tasks: list[Task], outcomes: Outcomes) -> list[Cell]:
    """The cells that are missing from the record, or failed."""
    done = {key for key, outcome in outcomes.items() if outcome[_STATUS] != "failed"}
    return [
        (task, repeat)
        for task in tasks
        for repeat in range(task.group.repeats)
        if (task.group.fingerprint, repeat) not in done
    ]


def _announce(study: object, task: Task, repeat: int) -> None:
    """Call the hook for the start of a cell."""
    group, hook = task.group, registry.hooks.estimand_cell_start
    if hook.get_hookimpls():
        names = {"problem": group.problem, "method": group.method, "budget": group.budget}
        hook(study=study, repeat=repeat, **names)
