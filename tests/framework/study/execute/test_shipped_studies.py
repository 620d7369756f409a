"""Every study that the project ships can be sent to a worker, and behaves the same there."""

from pathlib import Path

import loky
import pytest

from estimand.study.execute.transport import TaskPacker, run_batch
from estimand.study.loading import StudyFile

STUDIES = Path(__file__).parents[4] / "studies"
FILES = sorted(
    path
    for path in [*STUDIES.glob("[!_]*.py"), *STUDIES.glob("*/[!_]*.py")]
    if path.parent.name not in ("benchmarks", "calibration")
)


@pytest.fixture(scope="module")
def worker():
    with loky.ProcessPoolExecutor(1) as executor:
        yield executor


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_cell_of_each_study_runs_on_a_worker(worker, path):
    file = StudyFile(path)
    for study in file.studies.values():
        with file.imports():
            prepared = study._prepare(full=False)
            packer = TaskPacker(prepared.fingerprinter, prepared.determinants)
            packed = [packer.pack(task) for task in prepared.tasks]
        [outcome], _ = worker.submit(run_batch, packed[0], [0]).result()
        assert outcome.status != "failed", outcome.extra
