import json
import os
import subprocess
import sys
import threading
import time
from contextlib import ExitStack

import pytest

import estimand as es
from estimand.study.execute import pools
from estimand.study.store import fingerprint
from estimand.support.workers import default_threads

STUDY = """
    import os
    from pathlib import Path

    import attrs
    import estimand as es
    from estimand import plugin

    from beside import cube

    @attrs.frozen
    class Half(plugin.Estimator):
        def estimate(self, problem, run):
            return es.Estimate(value=0.5)

    class Local:
        @plugin.hookimpl
        def estimand_components(self):
            return {"half": Half}

    es.register(Local())

    def by_name(problem, budget, seed):
        import late
        return late.FACTOR * es.estimate(problem, "half").value

    study = es.Study(
        "Everywhere",
        {"lambda": es.Integral(lambda x: x[:, 0], 1), "imported": es.Integral(cube, 1)},
        {"plain": "random", "own class": Half(), "own plugin": by_name},
        budgets=300,
        repeats=6,
    )
"""


@pytest.fixture
def same_as_one_process(write, estimand, numbers):
    write("study.py", STUDY)
    write("beside.py", "def cube(x):\n    return x[:, 0] ** 3\n")

    def check(*options, factor=2):
        write("late.py", f"FACTOR = {factor}\n")
        status, printed = estimand("run", "study.py", "--out", "spread", *options)
        assert status == 0, printed
        estimand("run", "study.py", "--out", "alone")
        assert numbers(es.Results.load("spread")) == numbers(es.Results.load("alone"))

    return check


def test_jobs_give_the_same_bits(same_as_one_process):
    same_as_one_process("--jobs", 2)


def test_jobs_share_the_cores_and_outlive_a_crash(make_study):
    def threads(problem, budget, seed):
        return {"value": default_threads(), "process": os.getpid()}

    methods = {"threads": threads, "crash": es.Only(lambda *_: os._exit(1), repeats=1)}
    results = make_study(methods=methods, budgets=1, repeats=4).run(jobs=2)
    assert [row.status for row in results] == ["ok"] * 4 + ["failed"]
    assert "died" in results.rows[-1].reason
    assert set(results.array("value", method="threads")) == {max(1, default_threads() // 2)}
    assert os.getpid() not in results.array("process", method="threads")


def test_jobs_outlive_a_problem_that_crashes_at_the_fixed_points(make_study):
    def far_out(x):
        return os._exit(1) if x.min() < 1e-12 else x[:, 0]

    study = make_study(problems={"p": es.Integral(far_out, 1)}, budgets=16, repeats=1)
    assert study.run(jobs=2).passed


def test_what_cannot_be_pickled_is_named_before_any_work(make_study, computed):
    lock = threading.Lock()
    study = make_study(methods={"plain": "random", "locked": lambda *_: lock.locked()})
    with pytest.raises(es.InvalidInput, match="The method 'locked' cannot be sent"):
        study.run(jobs=2)
    assert computed() == []


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """The address of a scheduler with two workers, all on loopback and without dashboards."""
    pytest.importorskip("distributed")
    folder = tmp_path_factory.mktemp("dask")
    info = folder / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *local]
            process = subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        process = start("scheduler", "--port", "0", "--scheduler-file", info)
        while not (info.exists() and info.read_text().endswith("}")):
            assert process.poll() is None
            time.sleep(0.1)
        address = json.loads(info.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", folder)
        with connect(address) as client:
            client.wait_for_workers(2, timeout=300)
        yield address


def connect(address):
    import distributed

    return distributed.Client(address, set_as_default=False)


def test_a_cluster_gives_the_same_bits_and_sees_edits(scheduler, same_as_one_process):
    same_as_one_process("--scheduler", scheduler)
    same_as_one_process("--scheduler", scheduler, factor=30)


def test_a_cluster_spreads_one_estimate(scheduler):
    namespace = {}
    exec("f = lambda x: x.prod(axis=1)", namespace)
    problem = es.Integral(namespace["f"], 3)
    with connect(scheduler) as client:
        spread = es.estimate(problem, "random", n=300_001, seed=1, executor=client.get_executor())
    alone = es.estimate(problem, "random", n=300_001, seed=1)
    assert (spread.value, spread.error) == (alone.value, alone.error)


def test_a_worker_with_other_versions_is_refused(scheduler, make_study, monkeypatch):
    real = fingerprint.release
    monkeypatch.setattr(
        fingerprint, "release", lambda name: "99" if name == "numpy" else real(name)
    )
    with pytest.raises(es.EstimandError, match="the study has numpy 99"):
        make_study().run(scheduler=scheduler)


def test_a_killed_worker_loses_nothing(scheduler, make_study, numbers, tmp_path):
    crash_flag = tmp_path / "crash_flag"

    def may_die(problem, budget, seed):
        if budget.n == 800:
            try:
                crash_flag.unlink()
                os._exit(1)
            except FileNotFoundError:
                pass
        return es.estimate(problem, "random", n=budget.n, seed=seed)

    study = make_study(methods={"may_die": may_die}, repeats=8)
    alone = study.run()
    crash_flag.touch()
    assert numbers(study.run(scheduler=scheduler)) == numbers(alone)
    with connect(scheduler) as client:
        assert len(client.nthreads()) == 1


def test_the_last_worker_is_missed_aloud(make_study, capsys, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(pools, "_RECOUNT_SECONDS", 0)
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **settings) as cluster:
        with pools.workers(None, 1, cluster.scheduler_address) as pool:
            pool._size()
            assert "last worker" not in capsys.readouterr().err
            cluster.scale(0)
            while pool._client.nthreads():
                time.sleep(0.01)
            pool._size(), pool._size()
        assert capsys.readouterr().err.count("The last worker has left") == 1
