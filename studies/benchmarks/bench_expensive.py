"""A simulator that takes 20 ms a point, within 200 calls, on one thread and on eight."""

import math
import time

import numpy as np
from harness import Scoreboard, best_times
from scipy import special

import estimand as es

CALLS, SECONDS = 200, 0.02
TRUTH = (special.expi(1) - np.euler_gamma) * math.sin(1)
seen = []


def simulator(x):
    seen.append(x)
    time.sleep(SECONDS)
    return math.exp(x[0] * x[1]) * math.cos(x[2])


def run(problem, method=None, threads=8):
    seen.clear()
    return es.estimate(problem, method, max_calls=CALLS, threads=threads, seed=1)


def speed_up(problem):
    one, eight = best_times(lambda: run(problem, threads=1), lambda: run(problem), rounds=1)
    return one / eight


def main():
    board = Scoreboard("An expensive function of 3 variables")
    pointwise = es.Integral(simulator, 3, vectorized=False)
    looping = es.Integral(lambda points: np.array([simulator(x) for x in points]), 3)
    result = run(pointwise)
    board.show("calls", len(seen), at_most=CALLS)
    board.show("error bar", result.error, at_most=1e-4)
    board.show("true error over the error bar", abs(result.value - TRUTH) / result.error, at_most=1)
    board.show("plain Monte Carlo's error bar", run(pointwise, "random").error)
    board.show("one point at a time: 8 threads over one", speed_up(pointwise), at_least=5)
    board.show("a loop over an array of points: 8 threads over one", speed_up(looping), at_least=5)
    board.finish()


if __name__ == "__main__":
    main()
