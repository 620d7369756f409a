"""Race every peer, on one thread, to one tolerance at 95% confidence.

    python bench_peers.py [ROW ...] [--ours] [--financepy PYTHON]

A time is the median over seeds, in CPU seconds, with the problem's set-up and without imports. The
row `cold` times whole new processes instead. The contestants are in `race/`.
"""

import argparse
import os
import statistics
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import Scoreboard, in_new_process
from race import picture, timing
from race.table import ONCE, RACES, Entry, excusable_misses

PICTURE = Path(__file__).parents[2] / "results" / "benchmarks" / "error_against_time.png"
PATIENCE = 1.5  # Seconds spent on a contestant's further seeds.
COLD_ROWS = ("P1", "P4", "P6")


class Standing(NamedTuple):
    """A contestant's runs, their distances from the truth, and the same at looser tolerances."""

    entry: Entry
    runs: list
    errors: np.ndarray
    looser: tuple = ()

    @property
    def seconds(self):
        return statistics.median(run.seconds for run in self.runs)

    @property
    def rms(self):
        return np.sqrt(np.mean(self.errors**2))

    def misses(self, tolerance):
        return int(np.sum(~(self.errors <= tolerance)))

    @property
    def excusable_misses(self):
        return excusable_misses(len(self.runs))

    def summary(self, tolerance):
        bounds = [run.bound for run in self.runs if run.bound is not None]
        bound = f"bound {statistics.median(bounds):.1e}" if bounds else "no bound"
        seeds = f"{len(self.runs)} seed(s)"
        if tolerance:
            seeds = f"{len(self.runs) - self.misses(tolerance)} of {seeds} within the tolerance"
        slowest = max(run.seconds for run in self.runs) / self.seconds
        uneven = f"; the slowest took {slowest:.0f} times as long" if slowest > 3 else ""
        return f"{bound}, RMS error {self.rms:.1e}, {seeds}{uneven}"


def measure(entry, truth, options, patience=PATIENCE):
    if entry.call.name.startswith("with_financepy"):
        runs = timing.runs_in(options.financepy, entry.call, *entry.seeds, patience)
    else:
        runs = timing.runs(entry.call, *entry.seeds, patience)
    return Standing(entry, runs, np.abs([run.value - truth for run in runs]))


def at_looser_tolerances(entry, truth, options):
    """For the picture: the same call, asked for 10 and 100 times the error."""
    settings = entry.call.settings
    for key in {"atol", "rtol"} & set(settings):
        for factor in (10, 100):
            call = entry.call._replace(settings=settings | {key: factor * settings[key]})
            yield measure(entry._replace(call=call, seeds=(3, 10)), truth, options, patience=0.2)


def run_race(board, name, options):
    race, standings = RACES[name], []
    print(f"\n{name}: {race.title}")
    for entry in (race.ours, *(() if options.ours else race.rivals + race.others)):
        standing = measure(entry, race.truth, options)
        if not options.ours:
            looser = tuple(at_looser_tolerances(entry, race.truth, options))
            standing = standing._replace(looser=looser)
        label = f"({entry.label})" if entry in race.others else entry.label
        board.show(f"  {label}, ms", 1e3 * standing.seconds, note=standing.summary(race.tolerance))
        standings.append(standing)
    judge(board, name, standings)
    if name == "P9" and not options.ours:
        fit_memory(board, race)
    return standings


def judge(board, name, standings):
    race, (ours, *peers) = RACES[name], standings
    if race.tolerance:
        misses = ours.misses(race.tolerance)
        board.show(f"{name}: our seeds beyond the tolerance", misses, at_most=ours.excusable_misses)
    if not peers:
        return
    rivals = [each for each in peers if each.entry in race.rivals]
    for rival in rivals:
        if race.tolerance and rival.misses(race.tolerance) > rival.excusable_misses:
            print(f"  {rival.entry.label} misses the tolerance. Its time counts all the same.")
    best = min(rivals, key=lambda rival: rival.seconds)
    if not race.tolerance:
        board.show(
            f"{name}: our RMS error over the fastest rival's", ours.rms / best.rms, at_most=1
        )
    ratio = best.seconds / ours.seconds
    board.show(f"{name}: times faster", ratio, at_least=race.target, note=best.entry.label)
    for other in (each for each in peers if each.entry in race.others):
        board.show(f"  and than ({other.entry.label})", other.seconds / ours.seconds)


def fit_memory(board, race):
    """What each fit adds to the peak of a process that has already made a small one."""
    growths = []
    for call in (race.ours.call, race.rivals[0].call):
        small = call._replace(settings={"points": 1000, "degree": 1}).code()
        loaded, peak = (in_new_process(code)[1] for code in (small, small + call.code()))
        growths.append(max(peak - loaded, 0))
    note = "{:.0f} MB against {:.0f} MB".format(*growths)
    name = "P9: growth in peak memory, ours over NumPy's"
    board.show(name, growths[0] / growths[1], at_most=0.1, note=note)


def cold_starts(board, options):
    print("\nCold starts: a new process, its imports and one answer, in seconds by the clock")
    for name in COLD_ROWS:
        race = RACES[name]
        with tempfile.TemporaryDirectory() as folder:
            settings = timing.ONE_THREAD | {"NUMBA_CACHE_DIR": folder}
            first, *later = (in_new_process(race.ours.call.code(), settings)[0] for _ in range(4))
        board.show(f"{name}: Estimand, with no kernel compiled yet", first)
        board.show(f"{name}: Estimand, with the kernels on disk", statistics.median(later))
        for rival in () if options.ours else race.rivals:
            code, count = rival.call.code(), 1 if rival.seeds == ONCE else 3
            times = [in_new_process(code, timing.ONE_THREAD)[0] for _ in range(count)]
            board.show(f"{name}: {rival.label}", statistics.median(times))


def read_options():
    known = [*RACES, "cold"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", help=f"by default all: {', '.join(known)}")
    parser.add_argument("--ours", action="store_true", help="time only Estimand")
    parser.add_argument(
        "--financepy",
        metavar="PYTHON",
        default=os.environ.get("FINANCEPY_PYTHON"),
        help="the Python of an environment with financepy and threadpoolctl (or FINANCEPY_PYTHON)",
    )
    options = parser.parse_args()
    options.rows = options.rows or known
    if unknown := set(options.rows) - set(known):
        parser.error(f"no row is named {unknown.pop()!r}. Known: {', '.join(known)}.")
    rivals = [rival for name in options.rows if name in RACES for rival in RACES[name].rivals]
    if options.financepy:
        options.financepy = os.path.abspath(options.financepy)
    elif not options.ours and any("financepy" in rival.call.name for rival in rivals):
        parser.error("these rows race FinancePy. Give --financepy, or run nox -s benchmarks.")
    return options


def main():
    options = read_options()
    board = Scoreboard("The peers, on one thread. Entries in brackets set no target.")
    results = {name: run_race(board, name, options) for name in options.rows if name in RACES}
    if "cold" in options.rows:
        cold_starts(board, options)
    if results and not options.ours:
        picture.draw(RACES, results, PICTURE)
        print(f"\nError against time: {PICTURE}")
    board.finish()


if __name__ == "__main__":
    main()
