import os
import textwrap

import loky
import pytest

import estimand as es
from estimand.cli import main
from estimand.plugin import hookimpl


def square(x):
    return x[:, 0] ** 2


@pytest.fixture
def make_study():
    """A study of 12 tiny cells, with any argument replaced."""

    def make(**changes):
        settings = {
            "title": "Squares",
            "problems": {"square": es.Integral(square, 1)},
            "methods": {"plain": "random", "pairs": es.MonteCarlo(antithetic=True)},
            "budgets": [200, 800],
            "repeats": 3,
        }
        if "problems" not in changes:
            settings["references"] = {"square": 1 / 3}
        return es.Study(**{**settings, **changes})

    return make


@pytest.fixture(scope="session")
def worker():
    """One process for many tests, which keeps the environment that it started with."""
    with loky.ProcessPoolExecutor(1) as executor:
        executor.submit(os.getpid).result()
        yield executor


class Watcher:
    def __init__(self):
        self.rows = []

    @hookimpl
    def estimand_cell_end(self, row):
        self.rows.append(row)

    def __call__(self):
        """The rows computed since the last call."""
        rows, self.rows = self.rows, []
        return rows


@pytest.fixture
def computed():
    watcher = Watcher()
    es.register(watcher)
    yield watcher
    es.unregister(watcher)


@pytest.fixture
def numbers():
    """Everything about some results that must not depend on how they were computed."""
    return lambda results: [
        (r.problem, r.method, r.budget, r.repeat, r.seed, r.status, repr(r.value), repr(r.error))
        for r in results
    ]


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a file in a scratch folder, which is also the working directory."""
    monkeypatch.chdir(tmp_path)

    def write(name, text):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
        return path

    return write


@pytest.fixture
def estimand(capsys):
    """Run the command in this process, and return its status and all that it printed."""

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return run
