"""Stacked Monte Carlo against plain Monte Carlo, and against the matrix product that it needs."""

import numpy as np
from harness import Scoreboard, best_times, in_new_process

import estimand as es
from estimand_stacked import PiecewiseLinear, Stacked

N = 10**5
MODEL = es.BlackScholes(100, 0.2, rate=0.05)
MEMORY = """
import estimand as es
model = es.BlackScholes(100, 0.2, rate=0.05)
option = es.Option(model, es.Call(100, on=es.Average()), 1.0, dates=100)
es.estimate(option, "stacked", n={}, seed=1, threads=1)
"""


def asian(fixings, method, n=N):
    option = es.Option(MODEL, es.Call(100, on=es.Average()), 1.0, dates=fixings)
    return lambda: es.estimate(option, method, n=n, seed=1, threads=1)


def main():
    board = Scoreboard("Stacked Monte Carlo, one thread")
    hinge = Stacked(PiecewiseLinear())
    for n in N, 10 * N:
        stacked, plain = best_times(asian(100, hinge, n), asian(100, "random", n))
        name = f"piecewise linear, 100 fixings, n = {n:,}, over plain Monte Carlo"
        board.show(name, stacked / plain, at_most=3, note=f"{stacked:.3f} s")
    many, two = best_times(asian(100, Stacked(PiecewiseLinear(), 20)), asian(100, hinge))
    board.show("20 folds over 2", many / two, at_most=1.5)

    # A tenth of the rows, ten times over, is the same product without its gigabyte.
    rows = np.random.default_rng(1).standard_normal((N // 10, 1326))
    stacked, product = best_times(
        asian(50, Stacked(es.Hermite(2))), lambda: sum(rows.T @ rows for _ in range(10)), rounds=1
    )
    name = "degree 2, 50 fixings, over one symmetric 100,000 x 1,326 product"
    board.show(name, stacked / product, at_most=2, note=f"{stacked:.2f} s")

    small, large = (in_new_process(MEMORY.format(n))[1] for n in (N, 30 * N))
    board.show("peak memory at 30 times the points", large / small, at_most=1.1)
    board.finish()


if __name__ == "__main__":
    main()
