"""Milliseconds to a tolerance, by kind of problem and method: the table of docs/choosing.md."""

import statistics
import warnings

import numpy as np
from scipy import stats

import estimand as es
from estimand_smoothing_asgq import Smoothed

CAP = 2**22
GRID_CAP = 2**18
SEEDS = range(1, 6)
LOGNORMAL = es.BlackScholes(100, 0.2, rate=0.05)
EIGHT = es.BlackScholes([100] * 8, np.linspace(0.15, 0.45, 8), corr=0.3)
HESTON = es.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7)
ASIAN = es.Call(100, on=es.Average())
DECAY = np.arange(1, 101) ** -2.0

PROBLEMS = {
    "smooth, 3 dimensions": (es.Integral(lambda x: 1 / (1 + (x * x).sum(axis=1)), 3), 1e-8),
    "smooth, 10 dimensions": (es.Integral(lambda x: np.sin(x.sum(axis=1)), 10), 1e-5),
    "smooth, 100 that matter less and less": (es.Integral(lambda x: np.exp(x @ DECAY), 100), 1e-6),
    "a kink, 5 dimensions": (es.Integral(lambda x: np.abs(x.sum(axis=1) - 2), 5), 1e-4),
    "a declared rare event": (
        es.Expectation(
            es.Indicator(lambda x: x[:, 0] + 0.1 * x[:, 1] ** 2 - 4), [stats.norm()] * 2
        ),
        1e-3,
    ),
    "basket of 8": (es.Option(EIGHT, es.Call(100, on=es.Basket([1 / 8] * 8)), 1), 1e-4),
    "Asian, 50 dates": (es.Option(LOGNORMAL, ASIAN, 1, dates=50), 1e-4),
    "best of 8": (es.Option(EIGHT, es.Call(100, on=es.Best()), 1), 1e-3),
    "barrier, 50 dates": (
        es.Option(LOGNORMAL, es.KnockOut(es.Call(100), below=90), 1, dates=50),
        2e-3,
    ),
    "Heston digital": (es.Option(HESTON, es.DigitalCall(100), 1), 1e-3),
    "Heston Asian, 12 dates": (es.Option(HESTON, ASIAN, 1, dates=12), 2e-3),
}
METHODS = {
    "none named": (None, CAP),
    "`random`": ("random", CAP),
    "`sobol`": ("sobol", CAP),
    "`lattice`": ("lattice", CAP),
    "`stacked`": ("stacked", CAP),
    "`asgq`": ("asgq", GRID_CAP),
    "smoothed `sobol`": (Smoothed("sobol"), CAP),
    "smoothed `asgq`": (Smoothed("asgq"), GRID_CAP),
}


def milliseconds(problem, rtol, method, cap):
    """The median over seeds, after a warm-up; or why there is none."""
    seconds = []
    for seed in (0, *SEEDS):
        try:
            result = es.estimate(problem, method, rtol=rtol, n=cap, seed=seed, threads=1)
        except es.Unsupported:
            return "no"
        if not result.converged:
            return "cap"
        seconds.append(result.seconds)
    return f"{float(f'{1e3 * statistics.median(seconds[1:]):.2g}'):g}"


def main():
    warnings.simplefilter("ignore", es.AccuracyWarning)
    print(f"\n| problem | `rtol` | {' | '.join(METHODS)} |\n|---|---|{'--:|' * len(METHODS)}")
    for name, (problem, rtol) in PROBLEMS.items():
        cells = [milliseconds(problem, rtol, *method) for method in METHODS.values()]
        tolerance = f"{rtol:.0e}".replace("e-0", "e-")
        print(f"| {name} | {tolerance} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
