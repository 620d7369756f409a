"""Estimand in a real Jupyter kernel. ``nox -s browser`` runs this."""

import pytest
from jupyter_client.manager import start_new_kernel

SETUP = """
import time
import numpy as np
import estimand as es

problem = es.Integral(lambda x: np.exp(x[:, 0]), 1)
"""
STUDY = """
def cube(x):
    return x[:, 0] ** 3

results = es.Study(
    "Cubes", {"cube": es.Integral(cube, 1)}, {"plain": "random"}, budgets=[400, 4000], repeats=3
).run("cubes", jobs=2)
results
"""
SLOW_ESTIMATE = "es.estimate(es.Integral(lambda x: time.sleep(600), 1))"
SLOW_STUDY = 'es.Study("Slow", {"p": None}, {"m": lambda *_: time.sleep(600)}, repeats=2).run(%s)'


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Run a cell, and return its outputs as a saved notebook would hold them."""
    manager, client = start_new_kernel(cwd=str(tmp_path_factory.mktemp("notebook")))

    def run(code, interrupt_at_bar=False):
        outputs = []

        def receive(message):
            nonlocal interrupt_at_bar
            kind, content = message["msg_type"], message["content"]
            if kind == "update_display_data":
                [shown] = [o for o in outputs if o.get("transient") == content["transient"]]
                shown["data"] = content["data"]
                if interrupt_at_bar and "<progress" in content["data"]["text/html"]:
                    interrupt_at_bar = False
                    manager.interrupt_kernel()
            elif kind not in ("status", "execute_input"):
                outputs.append(content)

        client.execute_interactive(code, output_hook=receive, timeout=120, stop_on_error=False)
        return [each for each in outputs if "data" not in each or any(each["data"].values())]

    try:
        assert run(SETUP) == []
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel()


def test_an_estimate_is_a_table_and_its_plot_appears_once(run):
    [table] = run("result = es.estimate(problem, 'sobol', atol=1e-6, seed=1); result")
    assert "1.71828" in table["data"]["text/html"]
    [figure] = run("result.plot();")
    assert "image/png" in figure["data"]


def test_a_study_from_a_cell_runs_in_processes_and_is_loaded_again(run):
    [table] = run(STUDY)
    assert "Cells: 6 ok." in table["data"]["text/html"]
    [loaded] = run("es.Results.load('cubes')")
    assert loaded["data"] == table["data"]
    [figure] = run("results.plot();")
    assert "image/png" in figure["data"]


@pytest.mark.parametrize("code", [SLOW_ESTIMATE, SLOW_STUDY % "", SLOW_STUDY % "jobs=2"])
def test_the_bar_appears_during_one_slow_call_and_an_interrupt_takes_it_down(run, code):
    printed, error = run(f"print('kept', flush=True); {code}", interrupt_at_bar=True)
    assert printed["text"] == "kept\n"
    assert "Interrupt" in error["ename"]
