"""Computing the cells of a plan that the record lacks."""

from contextlib import closing
from functools import partial

from estimand.study.execute.cells import Task
from estimand.study.execute.pools import Cell, workers
from estimand.study.execute.progress import progress_bar
from estimand.study.execute.transport import TaskPacker
from estimand.study.report.tables import one_line
from estimand.study.store.fingerprint import Fingerprinter
from estimand.study.store.plan import Plan
from estimand.study.store.provenance import provenance
from estimand.study.store.record import Outcomes, Record, row_maker, rows_of
from estimand.study.store.rows import Outcome, Row
from estimand.support.registry import registry

_STATUS = Outcome._fields.index("status")  # The record returns plain tuples, which are quicker.


def run_plan(
    plan: Plan,
    tasks: list[Task],
    record: Record,
    fingerprinter: Fingerprinter,
    *,
    study: object,
    jobs: int,
    scheduler: str | None,
    fresh: bool,
    progress: bool | None,
) -> tuple[int, tuple[Row, ...]]:
    """Begin a run in the record, and add each missing cell. Return the run's number and all rows.

    `study` is only passed on to the hooks.
    """
    hooks = registry.hooks
    outcomes = {} if fresh else record.outcomes(record.last_run(), plan)
    pending = _pending(tasks, outcomes)
    with workers(TaskPacker(fingerprinter), jobs, scheduler if pending else None) as pool:
        run = record.begin(plan, provenance(fingerprinter.packages, pool.describe()), fresh=fresh)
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
