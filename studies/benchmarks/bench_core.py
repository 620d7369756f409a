"""Two threads against vectorised NumPy, and the framework's overhead, memory and start-up."""

from harness import Scoreboard, best_times, in_new_process
from race import cases, with_numpy
from race.ours import heston_option

import estimand as es

PLAIN = es.MonteCarlo()
SETUP = (
    "import estimand as es;call = es.Option(es.BlackScholes(100, 0.2, rate=0.05), es.Call(100), 1);"
)


def ours(problem, n, threads=1):
    return lambda: es.estimate(problem, PLAIN, n=n, seed=1, threads=threads)


def main():
    board = Scoreboard("The core")
    heston = heston_option(steps=cases.EULER_STEPS)
    theirs, two = best_times(
        lambda: with_numpy.heston_paths(1, 2**19), ours(heston, 2**19, threads=2), rounds=4
    )
    board.show("Heston, 100 Euler steps: times NumPy, two threads", theirs / two, at_least=8.5)
    call = es.Option(es.BlackScholes(100, 0.2, rate=0.05), es.Call(100), 1)
    for threads in (1, 2):
        (small,) = best_times(ours(call, 10**5, threads), rounds=100)
        (large,) = best_times(ours(call, 10**7, threads))
        name = f"Call: paths a second at 10^5 over 10^7, {threads} thread(s)"
        board.show(name, large / (100 * small), at_least=0.5)

    for name, method in (
        ("Plain", "'random'"),
        ("MCLS", "es.MCLS(es.Polynomials(5), solver='qr')"),
    ):
        codes = [f"{SETUP} es.estimate(call, {method}, n={n}, seed=1)" for n in (1e7, 1e7, 1e8)]
        _, small, large = (in_new_process(code)[1] for code in codes)
        board.show(f"{name}: peak megabytes at n = 10^8", large, at_most=400)
        board.show(f"{name}: peak memory at 10^8 over that at 10^7", large / small, at_most=1.1)

    baseline, first_price = best_times(
        lambda: in_new_process("import numba, scipy.stats"),
        lambda: in_new_process(f"{SETUP} es.estimate(call)"),
    )
    name = "A new process's first price over importing numba and scipy.stats"
    board.show(name, first_price / baseline, at_most=1.5)
    board.finish()


if __name__ == "__main__":
    main()
