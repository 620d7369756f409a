"""Time a contestant over seeds, here or in another Python: ``python -m race.timing JSON``."""

import functools
import importlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import threadpool_limits

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
FOLDER = Path(__file__).parents[1]


class Call(NamedTuple):
    """A contestant, as ``module.function`` within this package, and its settings."""

    name: str
    settings: dict

    def load(self):
        module, function = self.name.split(".")
        found = getattr(importlib.import_module(f"race.{module}"), function)
        return functools.partial(found, **self.settings)

    def code(self, seed=1):
        """A program that makes the call once."""
        return (
            f"import sys; sys.path.insert(0, {str(FOLDER)!r})\n"
            f"from race.timing import Call; {self!r}.load()({seed})\n"
        )


class Run(NamedTuple):
    """One seed's CPU seconds, value and 95% bound."""

    seconds: float
    value: float
    bound: float | None


def runs(call, least, most, patience):
    """Run seeds 1, 2, ...: at least `least`, then up to `most` while `patience` seconds last.

    A warm-up comes first, unless `most` is 1, which is for calls too long to need one.
    """
    function, found = call.load(), []
    with threadpool_limits(1):
        if most > 1:
            function(1000)
        while len(found) < least or (
            len(found) < most and sum(run.seconds for run in found) < patience
        ):
            began = time.process_time()
            value, bound = function(len(found) + 1)
            seconds = time.process_time() - began
            found.append(Run(seconds, float(value), None if bound is None else float(bound)))
    return found


def runs_in(python, call, *limits):
    """`runs`, timed within another environment's Python."""
    command = [python, "-m", "race.timing", json.dumps([call, *limits])]
    printed = subprocess.check_output(command, cwd=FOLDER, env=os.environ | ONE_THREAD, text=True)
    return [Run(*run) for run in json.loads(printed.splitlines()[-1])]


if __name__ == "__main__":
    call, *limits = json.loads(sys.argv[1])
    print("\n" + json.dumps(runs(Call(*call), *limits)))
