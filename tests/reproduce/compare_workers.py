"""Run studies in one process, in two, and on a local Dask cluster, and compare every cell.

The arguments are those of ``estimand run``. Each run starts afresh, under results/compare.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import distributed
import numpy as np

import estimand as es

OUT = Path("results/compare")
TIMES = re.compile("second|time", re.IGNORECASE)  # The details that a clock decides.


def run(name, *options):
    command = [sys.executable, "-m", "estimand", "run", *sys.argv[1:], *options]
    print(f"{name}: running", flush=True)
    done = subprocess.run([*command, "--out", OUT / name], stdout=subprocess.PIPE, text=True)
    if done.returncode:
        print(done.stdout, f"{name}: FAILED", sep="\n")
    return done.returncode == 0


def without_times(value):
    if isinstance(value, dict):
        return {k: without_times(each) for k, each in value.items() if not TIMES.search(str(k))}
    if isinstance(value, list):
        return list(map(without_times, value))
    return value.tolist() if isinstance(value, np.ndarray) else value


def cells(name):
    """By cell, its numbers as text, which is equal only if the bits are."""
    return {
        (str(path.parent.relative_to(OUT / name)), r.problem, r.method, r.budget, r.repeat): repr(
            without_times([r.status, r.value, r.error, r.evaluations, r.calls, r.details])
        )
        for path in sorted((OUT / name).rglob("results.sqlite"))
        for r in es.Results.load(path.parent)
    }


def main():
    shutil.rmtree(OUT, ignore_errors=True)
    passed = [run("one"), run("jobs", "--jobs", "2")]
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        passed.append(run("dask", "--scheduler", cluster.scheduler_address))
    expected = cells("one")
    for name in ("jobs", "dask"):
        found = cells(name)
        differing = [cell for cell in expected | found if expected.get(cell) != found.get(cell)]
        for cell in differing[:10]:
            print(f"{cell}\n  one: {expected.get(cell)!s:.300}\n  {name}: {found.get(cell)!s:.300}")
        print(f"{name}: {len(differing)} of {len(expected):,} cells differ from one process's.")
        passed.append(bool(expected) and not differing)
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
