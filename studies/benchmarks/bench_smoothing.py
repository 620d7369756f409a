"""Smoothed sparse grids against our own Monte Carlo, and the cost of a grid's bookkeeping."""

import math
import runpy
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from harness import Scoreboard, best_times

import estimand as es
from estimand_smoothing_asgq import AdaptiveSparseGrid, Smoothed

PAPER = runpy.run_path(str(Path(__file__).parents[1] / "smoothing" / "_table_4_1.py"))
PRICES, option, extrapolated = PAPER["PRICES"], PAPER["option"], PAPER["extrapolated"]

GRIDS = [
    (steps, level) for steps in (1, 2, 4, 8, 16, 32) for level in (0, 1, 2) if steps >= 2**level
]
SIZES = [2**k for k in range(2, 16)]
PILOT = 2**15


def run(problem, method, level, n):
    return es.estimate(problem, extrapolated(method, level), n=n, seed=1, threads=1)


def seconds(call):
    began = time.process_time()
    return call(), time.process_time() - began


def biases(name, *, for_monte_carlo):
    """The relative bias of each grid and level, by smoothed QMC with closed forms."""
    found = {}
    for steps, level in GRIDS:
        problem = option(name, steps, for_monte_carlo=for_monte_carlo)
        direction = (0, 1) if problem.model.factors == 2 else "auto"
        mean = run(problem, Smoothed("sobol", direction=direction), level, 2**15).value
        found[steps, level] = abs(mean / PRICES[name] - 1)
    return found


def best_monte_carlo(name, bias, target):
    """The quickest run whose bias plus 95% statistical error is within the target."""
    choices = []
    for steps, level in (grid for grid in GRIDS if bias[grid] < target):
        problem = option(name, steps, for_monte_carlo=True)
        call = partial(run, problem, es.MonteCarlo(), level)
        call(PILOT)
        pilot, spent = seconds(partial(call, PILOT))
        n = math.ceil(PILOT * (pilot.error / PRICES[name] / (target - bias[steps, level])) ** 2)
        choices.append((spent * n, partial(call, n), f"N={steps} R{level} n={n:,}"))
    return min(choices, key=lambda choice: choice[0])[1:]


def best_sparse_grid(name, bias, target):
    """The quickest run within the target, if the next two sizes stay within it too."""
    choices = []
    for steps, level in (grid for grid in GRIDS if bias[grid] < target):
        problem, streak = option(name, steps), []
        for n in (n for n in SIZES if n >= 2 * problem.noise.dim):
            call = partial(run, problem, Smoothed(AdaptiveSparseGrid()), level, n)
            result, spent = seconds(call)
            within = abs(result.value / PRICES[name] - 1) <= target
            streak = [*streak, (spent, call, f"N={steps} R{level} n={n:,}")] if within else []
            if len(streak) == 3:
                choices.append(streak[0])
            if len(streak) == 3 or (not streak and choices and spent > min(c[0] for c in choices)):
                break
    return min(choices, key=lambda choice: choice[0])[1:]


def against_monte_carlo(board):
    for name, (error, printed) in PAPER["TABLE_4_2"].items():
        plain_bias = biases(name, for_monte_carlo=True)
        grid_bias = biases(name, for_monte_carlo=False) if "Heston" in name else plain_bias
        for target in (1e-3, error):
            plain, plain_label = best_monte_carlo(name, plain_bias, target)
            grid, grid_label = best_sparse_grid(name, grid_bias, target)
            slow, fast = best_times(plain, grid, rounds=2)
            paper = "" if target == 1e-3 else f"; the paper has {printed:g}"
            times = f"{fast * 1e3:.1f} ms ({grid_label}), {slow * 1e3:.0f} ms ({plain_label})"
            board.show(
                f"{name} to {target:.1%}: time, smoothed grid / Monte Carlo",
                fast / slow,
                at_most=0.1 if target == 1e-3 else None,
                note=times + paper,
            )


def bookkeeping(board):
    weights = 1 / np.arange(1.0, 21)
    problem = es.Integral(lambda x: 1 / (0.2 + x @ weights), 20)
    sizes = (10**4, 10**5, 10**6)
    calls = [partial(run, problem, AdaptiveSparseGrid(), 0, n) for n in sizes]
    points = [call().evaluations for call in calls]
    each = np.array(best_times(*calls, rounds=1)) / points
    note = ", ".join(f"{1e9 * t:.0f} ns at {n:,}" for t, n in zip(each, points, strict=True))
    board.show(
        "time a point, a million points / ten thousand", each[2] / each[0], at_most=2, note=note
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", es.AccuracyWarning)
    scoreboard = Scoreboard("Smoothing and sparse grids")
    against_monte_carlo(scoreboard)
    bookkeeping(scoreboard)
    scoreboard.finish()
