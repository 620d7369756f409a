"""Timing, memory and reporting, shared by the benchmarks. Every figure is a ratio in one run."""

import os
import subprocess
import sys
import time

from threadpoolctl import threadpool_limits


def best_times(*contenders, rounds=5, clock=time.perf_counter):
    """The least seconds of each function, on one BLAS thread, taking turns after a warm-up."""
    best = [float("inf")] * len(contenders)
    with threadpool_limits(1):
        for turn in range(rounds + 1):
            for k, contender in enumerate(contenders):
                began = clock()
                contender()
                if turn:
                    best[k] = min(best[k], clock() - began)
    return best


# Linux carries ru_maxrss over from the parent, so there the process's own mark is read.
_REPORT_PEAK = """
import resource, sys
if sys.platform == "linux":
    print(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def in_new_process(code, variables=None):
    """Run Python code on its own, and return its seconds and its peak resident megabytes."""
    command = [sys.executable, "-c", code + _REPORT_PEAK]
    began = time.perf_counter()
    printed = subprocess.check_output(command, env=os.environ | (variables or {}), text=True)
    return time.perf_counter() - began, int(printed.split()[-1]) / 1e6


class Scoreboard:
    """Prints each figure beside its target, and exits with 1 if any was missed."""

    def __init__(self, title):
        print(f"\n{title}")
        self.missed = 0

    def show(self, name, measured, *, at_least=None, at_most=None, note=""):
        target, verdict = "", ""
        if at_least is not None or at_most is not None:
            met = measured >= at_least if at_most is None else measured <= at_most
            target = f">= {at_least:g}" if at_most is None else f"<= {at_most:g}"
            verdict = "met" if met else "MISSED"
            self.missed += not met
        figure = f"{measured:,.0f}" if 1e3 <= abs(measured) < 1e7 else f"{measured:.3g}"
        print(f"  {name:<66}{figure:>9}  {target:<9}{verdict:<7}{note}", flush=True)

    def finish(self):
        sys.exit(1 if self.missed else 0)
