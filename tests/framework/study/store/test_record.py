import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path, PurePosixPath, PureWindowsPath

import numpy as np
import pytest

import estimand as es
from estimand.study.store import filesystems
from estimand.study.store.record import FORMAT


def sql(folder, statement):
    with closing(sqlite3.connect(folder / "results.sqlite")) as db, db:
        return db.execute(statement).fetchall()


def test_a_finished_study_computes_nothing(make_study, computed, numbers, tmp_path):
    first = make_study().run(tmp_path, report=False)
    assert len(computed()) == 12
    again = make_study(title="Renamed", references={"square": 0.3}).run(tmp_path, report=False)
    assert computed() == []
    assert numbers(again) == numbers(first) == numbers(es.Results.load(tmp_path))
    assert again.rows[0].reference == 0.3


def test_only_what_is_new_is_computed(make_study, computed, tmp_path):
    make_study(methods={"plain": "random"}).run(tmp_path, report=False)
    computed()
    make_study().run(tmp_path, report=False)
    assert [row.method for row in computed()] == ["pairs"] * 6
    make_study(budgets=[200, 400, 800]).run(tmp_path, report=False)
    assert [row.budget.n for row in computed()] == [400] * 6
    make_study(repeats=4).run(tmp_path, report=False)
    assert [row.repeat for row in computed()] == [3] * 4


def test_nothing_is_destroyed(make_study, computed, tmp_path):
    first = make_study().run(tmp_path, report=False)
    make_study(seed=1).run(tmp_path, report=False)
    computed()
    fresh = make_study().run(tmp_path, report=False, fresh=True)
    assert len(computed()) == 12
    make_study(seed=1).run(tmp_path, report=False)
    assert computed() == []
    assert sql(tmp_path, "SELECT count(*) FROM cells") == [(36,)]
    for run, results in {1: first, 3: fresh}.items():
        loaded = es.Results.load(tmp_path, run=run)
        assert loaded.array("seconds").tolist() == results.array("seconds").tolist()
    with pytest.raises(es.InvalidInput, match="from 1 to 4"):
        es.Results.load(tmp_path, run=5)


def test_a_fresh_run_that_is_interrupted_stays_fresh(make_study, computed, tmp_path, monkeypatch):
    def stoppable(problem, budget, seed):
        import os

        if budget.n == 800 and "STOP" in os.environ:
            raise KeyboardInterrupt
        return 1.0

    study = make_study(methods={"f": stoppable})
    study.run(tmp_path, report=False)
    monkeypatch.setenv("STOP", "")
    with pytest.raises(KeyboardInterrupt):
        study.run(tmp_path, fresh=True)
    monkeypatch.delenv("STOP")
    computed()
    study.run(tmp_path, report=False)
    assert [row.budget.n for row in computed()] == [800] * 3


def test_a_failed_cell_is_recorded_and_tried_again(make_study, computed, tmp_path):
    needed = tmp_path / "needed.txt"
    study = make_study(methods={"reads": lambda *_: float(needed.read_text()), "plain": "random"})
    results = study.run(tmp_path, report=False)
    assert [row.status for row in results] == ["failed"] * 6 + ["ok"] * 6
    stored = es.Results.load(tmp_path).rows[0]
    assert "FileNotFoundError" in stored.reason
    assert "needed.read_text()" in stored.traceback
    needed.write_text("1")
    computed()
    assert study.run(tmp_path, report=False).passed
    assert [row.method for row in computed()] == ["reads"] * 6


def test_special_values_come_back_as_they_were(make_study, numbers, tmp_path):
    answers = [-0.0, np.nan, [np.inf, 5e-324], es.Estimate(value=1.0, stderr=np.inf), {"k": 1}]
    methods = es.sweep("{k}", lambda k: lambda *_: answers[k], k=range(5))
    results = make_study(methods=methods, references={}, repeats=1).run(tmp_path)
    loaded = es.Results.load(tmp_path)
    assert numbers(loaded) == numbers(results)
    assert "inf" in str(loaded)


KILLED = """
    import os, signal
    import estimand as es

    def may_die(problem, budget, seed):
        if budget.n == 300 and os.environ.get("DIE"):
            os.kill(os.getpid(), signal.SIGKILL)
        return es.estimate(problem, "random", n=budget.n, seed=seed)

    line = es.Integral(lambda x: x[:, 0], 1)
    study = es.Study("Killed", {"line": line}, {"m": may_die}, budgets=[200, 300], repeats=4)
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="It needs SIGKILL.")
def test_a_killed_run_resumes_to_the_same_numbers(write, estimand, computed, numbers, monkeypatch):
    write("killed.py", KILLED)
    code = "from estimand.cli import main; main(['run', 'killed.py', '--out', 'broken'])"
    with monkeypatch.context() as patch:
        patch.setenv("DIE", "1")
        assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    partial = es.Results.load("broken")
    assert (len(partial), partial.passed) == (4, False)
    assert "4 not yet run" in str(partial)
    assert estimand("run", "killed.py", "--out", "broken")[0] == 0
    assert len(computed()) == 4
    estimand("run", "killed.py", "--out", "whole")
    assert numbers(es.Results.load("broken")) == numbers(es.Results.load("whole"))


def test_a_second_run_on_one_folder_is_refused(make_study, tmp_path):
    other = make_study()

    def run_again(*_):
        with pytest.raises(es.RecordError, match="Another run is using"):
            other.run(tmp_path)
        return len(es.Results.load(tmp_path))  # Reading is allowed.

    results = make_study(methods={"m": run_again}).run(tmp_path, report=False)
    assert results.array("value").tolist() == [0, 1, 2, 3, 4, 5]


def test_a_full_disk_loses_nothing(make_study, computed, tmp_path, monkeypatch):
    study = make_study(methods={"m": lambda *_: {"bulk": np.zeros(2000)}})
    connect = sqlite3.connect

    def on_a_small_disk(*arguments, **settings):
        db = connect(*arguments, **settings)
        db.execute("PRAGMA max_page_count = 20")
        return db

    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", on_a_small_disk)
        with pytest.raises(es.RecordError, match="disk full"):
            study.run(tmp_path)
    kept = len(computed())
    assert 0 < kept == len(es.Results.load(tmp_path)) < 6
    assert study.run(tmp_path, report=False).passed
    assert len(computed()) == 6 - kept


def edit_bytes(change):
    def damage(folder):
        path = folder / "results.sqlite"
        path.write_bytes(change(path.read_bytes()))

    return damage


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (edit_bytes(lambda data: b"Not a database. " * 99), "damaged"),
        (edit_bytes(lambda data: data[: len(data) // 2]), "damaged"),
        (edit_bytes(lambda data: data[:-4096] + b"\xff" * 4096), "damaged"),
        (lambda folder: sql(folder, "UPDATE cells SET value = 0.5 WHERE id = 3"), "damaged"),
        (lambda folder: sql(folder, "DROP TABLE runs"), "damaged"),
        (lambda folder: sql(folder, f"PRAGMA user_version = {FORMAT + 1}"), "newer Estimand"),
        (lambda folder: sql(folder, "PRAGMA application_id = 7"), "not an Estimand record"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused_and_untouched(
    make_study, tmp_path, damage, message
):
    make_study().run(tmp_path, report=False)
    damage(tmp_path)
    before = (tmp_path / "results.sqlite").read_bytes()
    with pytest.raises(es.RecordError, match=message):
        make_study().run(tmp_path)
    with pytest.raises(es.RecordError, match=message):
        es.Results.load(tmp_path)
    assert (tmp_path / "results.sqlite").read_bytes() == before


def test_a_folder_that_cannot_be_written(make_study, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(es.RecordError, match="Cannot make the folder"):
        make_study().run(tmp_path / "file")
    (tmp_path / "results.csv").mkdir()
    with pytest.raises(es.RecordError, match="safe in the record"):
        make_study().run(tmp_path)
    assert es.Results.load(tmp_path).passed


def test_the_first_release_s_record_still_opens(tmp_path, estimand):
    """Never regenerate this file: add one for each new format."""
    shutil.copy(Path(__file__).with_name("format_1.sqlite"), tmp_path / "results.sqlite")
    results = es.Results.load(tmp_path)
    assert [row.status for row in results] == ["ok"] * 4 + ["skipped"] * 2
    assert results.array("value", method="figures").tolist() == [[0.25, 0.5]] * 2
    assert results.array("history", method="figures").tolist() == [[0, 1, 2]] * 2
    assert results.array("p", method="plain").tolist() == [2, 2]
    assert results.rmse(method="plain").max() < 0.05
    assert [(verdict.text, verdict.held) for verdict in results.verdicts] == [("It is near", True)]
    assert estimand("report", tmp_path)[0] == 0
    assert (tmp_path / "figures/own-plot.pdf").read_bytes().startswith(b"%PDF")
    assert "| 1 |" in (tmp_path / "tables/own-table.md").read_text()

    methods = {"plain": lambda *_: 0.0}
    today = es.Study("Seeds", {"x^2": None}, methods, budgets=400, repeats=2, seed=7)
    seeds = today.run(tmp_path, report=False).array("seed")
    assert seeds.tolist() == results.array("seed", method="plain").tolist()
    assert len(es.Results.load(tmp_path, run=1)) == 6


def test_the_second_release_s_record_still_opens(tmp_path):
    """Release 0.2.0 wrote this file, so never regenerate it."""
    shutil.copy(Path(__file__).with_name("format_2_named.sqlite"), tmp_path / "results.sqlite")
    results = es.Results.load(tmp_path)
    first, *_, last = results
    assert isinstance(results.problems[0], es.Math)
    assert results.budgets[-1] == es.Budget(atol={"square": 0.01})
    assert (first.names, first.calls, first.diagnostics) == (("mean", "square"), 400, set())
    assert first.reference_error == pytest.approx([1e-6, 2e-6])
    assert (last.method, last.value.tolist()) == ("file", [0.5, 1 / 3])
    assert es.Diagnostic.FEW_POINTS in last.diagnostics
    assert results.rmse(method="plain", output="square") == pytest.approx(0.007784, abs=1e-6)
    assert [(verdict.text, verdict.held) for verdict in results.verdicts] == [("It is near", True)]


def test_an_estimated_reference_keeps_its_error_bar(make_study, tmp_path):
    reference = es.Estimate(value=0.33, stderr=0.01, confidence=0.5)
    study = make_study(references={"square": reference}, full={"repeats": 1})
    for full in (False, True):
        study.run(tmp_path, full=full, report=False)
        row = es.Results.load(tmp_path).rows[0]
        assert (row.reference, row.reference_error) == (0.33, pytest.approx(0.0196, abs=1e-5))
    assert make_study().run().rows[0].reference_error is None


@pytest.mark.parametrize("name", ["format_1", "format_1_warned", "format_2", "format_2_named"])
def test_a_stored_record_keeps_its_runs_when_one_is_added(name, make_study, numbers, tmp_path):
    shutil.copy(Path(__file__).with_name(f"{name}.sqlite"), tmp_path / "results.sqlite")
    stored = (tmp_path / "results.sqlite").read_bytes()
    before, cells = es.Results.load(tmp_path), sql(tmp_path, "SELECT * FROM cells")
    [(last,)] = sql(tmp_path, "SELECT max(id) FROM runs")
    assert (tmp_path / "results.sqlite").read_bytes() == stored  # Reading migrates nothing.
    new = make_study().run(tmp_path, report=False)
    after = es.Results.load(tmp_path, run=last)
    assert sql(tmp_path, "PRAGMA user_version") == [(FORMAT,)]
    assert sql(tmp_path, "SELECT * FROM cells")[: len(cells)] == cells
    assert (numbers(after), after.verdicts) == (numbers(before), before.verdicts)
    assert numbers(es.Results.load(tmp_path, run=last + 1)) == numbers(new)


def test_a_migration_that_fails_leaves_the_earlier_format(make_study, tmp_path, monkeypatch):
    shutil.copy(Path(__file__).with_name("format_1.sqlite"), tmp_path / "results.sqlite")

    def full(*_):
        raise sqlite3.OperationalError("database or disk is full")

    with monkeypatch.context() as patch:
        patch.setattr("estimand.study.store.record.Record._store_document", full)
        with pytest.raises(es.RecordError):
            make_study().run(tmp_path, report=False)
    assert sql(tmp_path, "PRAGMA user_version") == [(1,)]
    assert make_study().run(tmp_path, report=False).passed


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no table of mounts.")
@pytest.mark.parametrize(("kind", "logged"), [("ext4", 1), ("nfs4", 0), ("fuse.sshfs", 0)])
def test_only_a_local_record_gets_a_write_ahead_log(
    make_study, tmp_path, monkeypatch, kind, logged
):
    mounts = [("/", "cifs"), (str(tmp_path.resolve()), kind), (f"{tmp_path}-other", "xfs")]
    monkeypatch.setattr(filesystems, "_mounts", lambda: mounts)
    methods = {"m": lambda *_: (tmp_path / "results.sqlite-wal").exists()}
    assert make_study(methods=methods).run(tmp_path, report=False).mean("value") == logged
    assert len(es.Results.load(tmp_path)) == 6


def test_a_file_system_without_locks_is_named_as_the_cause(make_study, tmp_path, monkeypatch):
    def connect(*_, **__):
        error = sqlite3.OperationalError("disk I/O error")
        error.sqlite_errorname = "SQLITE_IOERR_LOCK"
        raise error

    monkeypatch.setattr(sqlite3, "connect", connect)
    with pytest.raises(es.RecordError, match="lacks the locks"):
        make_study().run(tmp_path)


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (PureWindowsPath(r"\\server\share\a b\r"), "file:////server/share/a%20b/r"),
        (PureWindowsPath(r"\\?\UNC\server\share\r"), "file:////server/share/r"),
        (PureWindowsPath(r"C:\50%\r"), "file:///C:/50%25/r"),
        (PurePosixPath("/why?#/r"), "file:///why%3F%23/r"),
    ],
)
def test_a_path_never_becomes_the_authority_of_its_uri(path, uri):
    """SQLite refuses any authority but localhost: see its page on URI file names, section 3.1."""
    assert filesystems.read_only_uri(path) == f"{uri}?mode=ro"


@pytest.mark.skipif(sys.platform != "linux", reason="Others refuse such a file name.")
def test_names_from_a_latin_1_file_name(write, estimand, computed):
    write(
        "caf\udce9/\udce9t\udce9.py",
        """
        from pathlib import Path
        import estimand as es

        name = Path(__file__).stem
        line = es.Integral(lambda x: x[:, 0], 1)
        study = es.Study(name, {name: line}, {name: "random"}, budgets=[100, 200], repeats=2)
        """,
    )
    for _ in range(2):
        assert estimand("run", "caf\udce9")[0] == 0
    assert len(computed()) == 4
    assert estimand("verify", "results")[0] == 0
