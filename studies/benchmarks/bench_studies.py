"""What a study costs beyond its estimates, and what a second job gains."""

import itertools
import os
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

from harness import Scoreboard, best_times

import estimand as es

os.environ["ESTIMAND_THREADS"] = "1"

PROBLEMS = es.sweep("x^{p}", lambda p: es.Integral(lambda x: x[:, 0] ** p, 1), p=[2, 3])
METHODS = {"plain": es.MonteCarlo(), "pairs": es.MonteCarlo(antithetic=True)}
BUDGETS = [200, 400, 800, 1600, 3200]
GROUPS = list(itertools.product(PROBLEMS, METHODS, BUDGETS))


def tiny(cells):
    references = {f"x^{p}": 1 / (p + 1) for p in (2, 3)}
    repeats = cells // len(GROUPS)
    return es.Study(
        "Tiny cells", PROBLEMS, METHODS, budgets=BUDGETS, repeats=repeats, references=references
    )


def plain_loop(folder, cells):
    """The same estimates with a commit each, at the record's own durability."""
    with closing(sqlite3.connect(folder / "plain.sqlite")) as db:
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = NORMAL")
        db.execute("CREATE TABLE cells (problem, method, n, seed, value, error, seconds)")
        for (problem, method, n), seed in itertools.product(GROUPS, range(cells // len(GROUPS))):
            result = es.estimate(PROBLEMS[problem], METHODS[method], n=n, seed=seed)
            line = problem, method, n, seed, result.value, result.error, result.seconds
            db.execute("INSERT INTO cells VALUES (?, ?, ?, ?, ?, ?, ?)", line)
            db.commit()


def overhead(board, new_folder):
    finished = new_folder()
    loop, large, small, bare, again = best_times(
        lambda: plain_loop(new_folder(), 10_000),
        lambda: tiny(10_000).run(new_folder(), progress=False),
        lambda: tiny(1_000).run(new_folder(), progress=False),
        lambda: tiny(10_000).run(new_folder(), progress=False, report=False),
        lambda: tiny(10_000).run(finished, progress=False),
        rounds=1,
    )
    note = f"{large:.2f} s and {loop:.2f} s"
    board.show("10,000 cells and their report / a plain loop", large / loop, at_most=2, note=note)
    board.show("The same without the report", bare / loop)
    board.show("10,000 cells / 1,000 cells", large / small, at_most=10)
    board.show("Finding 10,000 cells finished / computing them", again / large, at_most=0.1)


def jobs(board, new_folder):
    model = es.Heston(spot=100, v0=0.04, kappa=1.5, theta=0.04, xi=0.3, rho=-0.7)
    option = es.Option(model, es.Call(100), maturity=1.0, steps=100)
    es.estimate(option, "random", n=1000, seed=0)
    pace = es.estimate(option, "random", n=10**5, seed=0).seconds / 10**5
    size = round(0.25 / pace)  # A quarter of a second a cell, on any machine.
    study = es.Study("Jobs", {"call": option}, {"plain": "random"}, budgets=size, repeats=80)
    seconds = []
    for count in (1, 2):
        began = time.perf_counter()
        study.run(new_folder(), jobs=count, progress=False)
        seconds.append(time.perf_counter() - began)
    note = f"{seconds[0]:.1f} s and {seconds[1]:.1f} s"
    gain = seconds[0] / seconds[1]
    board.show("Two jobs' speed / one's, starting them included", gain, at_least=1.7, note=note)


if __name__ == "__main__":
    scoreboard = Scoreboard("Studies")
    with tempfile.TemporaryDirectory() as scratch:
        for part in (overhead, jobs):
            part(scoreboard, lambda: Path(tempfile.mkdtemp(dir=scratch)))
    scoreboard.finish()
