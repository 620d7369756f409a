"""Plain Monte Carlo against vectorised NumPy, and the framework's overhead, memory and start-up."""

import numpy as np
from harness import Scoreboard, best_times, in_new_process

import estimand as es

PLAIN = es.MonteCarlo()
HESTON = es.Heston(100, 0.04, 1.0, 0.0025, 0.1, -0.9)
LOGNORMAL = es.BlackScholes(100, 0.2, rate=0.05)
NUMPY_BLOCK = 8192  # The size at which NumPy's arrays stay in cache.
SETUP = (
    "import estimand as es;call = es.Option(es.BlackScholes(100, 0.2, rate=0.05), es.Call(100), 1);"
)


def numpy_heston(paths, steps=100):
    generator, model, dt = np.random.default_rng(1), HESTON, 1 / steps
    own, payoffs = (1 - model.rho**2) ** 0.5, 0.0
    for _ in range(paths // NUMPY_BLOCK):
        logs, variance = np.zeros(NUMPY_BLOCK), np.full(NUMPY_BLOCK, model.v0)
        for _ in range(steps):
            first, second = generator.standard_normal((2, NUMPY_BLOCK))
            accrued = np.maximum(variance, 0) * dt
            spread = np.sqrt(accrued)
            logs += spread * (model.rho * first + own * second) - accrued / 2
            variance += model.kappa * (model.theta * dt - accrued) + model.xi * spread * first
        payoffs += np.maximum(model.spot * np.exp(logs) - 100, 0).sum()
    return payoffs / paths


def numpy_asian(paths, dates=50):
    generator, model, payoffs = np.random.default_rng(1), LOGNORMAL, 0.0
    drift, spread = (model.rate - model.vol**2 / 2) / dates, model.vol / dates**0.5
    for _ in range(paths // NUMPY_BLOCK):
        logs, returns = np.zeros((2, NUMPY_BLOCK))
        for _ in range(dates):
            logs += drift + spread * generator.standard_normal(NUMPY_BLOCK)
            returns += np.exp(logs)
        payoffs += np.maximum(model.spot / dates * returns - 100, 0).sum()
    return np.exp(-model.rate) * payoffs / paths


def ours(problem, n, threads=1):
    return lambda: es.estimate(problem, PLAIN, n=n, seed=1, threads=threads)


def race(problem, rival, n):
    """NumPy's time over ours on one thread and on two, once both are seen to agree."""
    estimate = ours(problem, n)()
    if abs(estimate.value - rival(n)) > 6 * estimate.stderr:
        raise SystemExit("The two programs disagree.")
    theirs, one, two = best_times(lambda: rival(n), ours(problem, n), ours(problem, n, 2), rounds=4)
    return theirs / one, theirs / two


def main():
    board = Scoreboard("The core")
    heston = es.Option(HESTON, es.Call(100), 1, steps=100)
    one, two = race(heston, numpy_heston, 2**19)
    board.show("Heston, 100 Euler steps: times NumPy, one thread", one, at_least=6)
    board.show("Heston, 100 Euler steps: times NumPy, two threads", two, at_least=8.5)
    asian = es.Option(LOGNORMAL, es.Call(100, on=es.Average()), 1, dates=50)
    one, _ = race(asian, numpy_asian, 2**19)
    board.show("Asian, 50 fixings: times NumPy, one thread", one, at_least=4)
    call = es.Option(LOGNORMAL, es.Call(100), 1)
    for name, problem, n in (
        ("Heston", heston, 2**21),
        ("Asian", asian, 2**22),
        ("Call", call, 2**27),
    ):
        one, two = best_times(ours(problem, n), ours(problem, n, 2), rounds=3)
        board.show(f"{name}, a long run: two threads over one", one / two, at_least=1.8)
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
