"""Every study that the project ships can be sent to a worker, and behaves the same there."""

import pickle
from pathlib import Path

import pytest
from attrs import evolve

from estimand.study.execute import planning
from estimand.study.execute.transport import TaskPacker, run_batch
from estimand.study.loading import StudyFile

STUDIES = Path(__file__).parents[4] / "studies"
FILES = sorted(
    path
    for path in [*STUDIES.glob("[!_]*.py"), *STUDIES.glob("*/[!_]*.py")]
    if path.parent.name not in ("benchmarks", "calibration")
)
MAX_POINTS = 4096  # A larger cell runs the same code.


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_each_study_loads_on_a_worker_and_runs_a_cell(worker, path, monkeypatch):
    monkeypatch.setattr(planning, "references", lambda problems, given: {})  # No worker needs them.
    file = StudyFile(path)
    for study in file.studies.values():
        with file.imports():
            _, tasks, read, fingerprinter = study._prepare(full=False, earlier=None)
            first, group = tasks[0], tasks[0].group
            # A worker confirms the fixed points of only those cells that it computes.
            sent = {group.problem: first.problem}, {group.method: first.method}
            seen = planning.with_behaviour(read, *sent, fingerprinter, [], {})
            packer = TaskPacker(fingerprinter, read)
            packed = [packer.pack(task) for task in tasks]
        cell = evolve(
            packed[0],
            group=evolve(group, budget=smaller(group.budget)),
            subjects=(seen.problems[group.problem], seen.methods[group.method]),
        )
        [outcome], _ = worker.submit(run_batch, cell, [0]).result()
        assert outcome.status != "failed", outcome.extra
        parts = {part for task in packed for part in task.parts}
        worker.submit(lambda parts: len([*map(pickle.loads, parts)]), parts).result()


def smaller(budget):
    return evolve(budget, n=min(budget.n, MAX_POINTS)) if budget.n else budget
