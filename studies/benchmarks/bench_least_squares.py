"""Large least-squares fits: against NumPy's normal equations, and as the sample grows."""

import itertools
import math
import time
from pathlib import Path

import numpy as np
from harness import Scoreboard, best_times, in_new_process
from scipy import linalg
from threadpoolctl import threadpool_limits

import estimand as es

DIM, DEGREE, SIZE = 10, 5, 30_000
TRUTH = (2 * math.sin(0.5)) ** DIM * math.sin(DIM / 2)


def sine(x):
    return np.sin(x.sum(axis=1))


def numpy_fit(size=SIZE, degree=DEGREE):
    """The fitted mean by Cholesky's factor of the normal equations, with no error bar."""
    x = np.random.default_rng(1).random((DIM, size))
    factors = np.polynomial.legendre.legvander(2 * x - 1, degree).transpose(0, 2, 1)
    factors = np.ascontiguousarray(factors * np.sqrt(2 * np.arange(degree + 1) + 1)[:, np.newaxis])
    # Variable DIM pads a term of lower degree.
    terms = list(itertools.combinations_with_replacement(range(DIM + 1), degree))
    design = np.ones((len(terms), size))
    for row, term in zip(design, terms, strict=True):
        for variable in set(term) - {DIM}:
            row *= factors[variable, term.count(variable)]
    return linalg.cho_solve(linalg.cho_factor(design @ design.T), design @ sine(x.T))[-1]


def our_fit(size=SIZE, degree=DEGREE, sampler="random", solver="auto", threads=1):
    method = es.MCLS(es.Legendre(degree), sampler, solver)
    return es.estimate(es.Integral(sine, DIM), method, n=size, seed=1, threads=threads)


def megabytes(*calls):
    """The peak memory of a new process that makes these calls."""
    start = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r})"
    return in_new_process("\n".join([start, "from bench_least_squares import *", *calls]))[1]


def main():
    board = Scoreboard(f"Least squares: the sine integral, d = {DIM}, degree {DEGREE}, 3,003 terms")
    megabytes("our_fit(20_000, 4)")  # Compiling takes memory too, the first time.
    warm_up = "our_fit(1000, 1); numpy_fit(1000, 1)"
    loaded = megabytes(warm_up)
    ours, theirs = (megabytes(warm_up, call) - loaded for call in ("our_fit()", "numpy_fit()"))
    board.show(
        "N = 30,000: growth in peak memory, ours over NumPy's",
        max(ours, 0) / theirs,
        at_most=0.1,
        note=f"{max(ours, 0):.0f} MB against {theirs:.0f} MB, beyond {loaded:.0f} MB once loaded",
    )
    peak = megabytes("our_fit(10**6, sampler='weighted')")
    board.show("N = 10^6, weighted: the whole process's peak, GB", peak / 1000, at_most=1)

    with threadpool_limits(1):  # Once is enough: it is long, and has nothing to warm up.
        began = time.perf_counter()
        their_mean = numpy_fit()
        theirs = time.perf_counter() - began
    ours, tight = best_times(our_fit, lambda: our_fit(solver=es.CG(tolerance=1e-10)), rounds=2)
    note = f"{ours:.2f} s against {theirs:.2f} s"
    board.show("N = 30,000: times faster than NumPy", theirs / ours, at_least=5, note=note)
    board.show("the same, with CG run to 1e-10", theirs / tight, at_least=3)
    found = our_fit()
    misses = [abs(mean - TRUTH) / found.error for mean in (found.value, their_mean)]
    board.show("the worse one's distance from the truth, in error bars", max(misses), at_most=2)

    small, large, shared = best_times(
        lambda: our_fit(50_000),
        lambda: our_fit(500_000),
        lambda: our_fit(500_000, threads=2),
        rounds=1,
    )
    board.show("time for N = 500,000 over time for 50,000", large / small, at_most=11)
    board.show("N = 500,000: two threads' speed over one's", large / shared, at_least=1.8)

    cg, block, single = best_times(
        *(
            lambda solver=solver: our_fit(20_000, 4, "weighted", solver)
            for solver in ("cg", "block-rek", "rek")
        ),
        rounds=1,
    )
    board.show("1,001 terms, N = 20,000: BlockREK's time over CG's", block / cg, at_least=1)
    board.show("REK's time over CG's", single / cg, at_least=1)
    board.finish()


if __name__ == "__main__":
    main()
