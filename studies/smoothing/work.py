"""Figures 4.7 to 4.10 and Table 4.2: the work that each method needs for a total error."""

import math
from functools import partial

import numpy as np
from _table_4_1 import PRICES, TABLE_4_2, extrapolated, for_monte_carlo, option

import estimand as es
from estimand_lattice_qmc import Lattice
from estimand_smoothing_asgq import AdaptiveSparseGrid, Smoothed

STEPS = (2, 4, 8, 16)
LEVELS = {"": 0, " + Richardson": 1}
FIGURES = {
    "4.7a": ("GBM digital", ("MC", "ASGQ")),
    "4.7b": ("Heston digital", ("MC", "ASGQ")),
    "4.8a": ("GBM call", ("MC", "ASGQ")),
    "4.8b": ("Heston call", ("MC", "ASGQ")),
    "4.9": ("basket call", ("MC", "ASGQ")),
    "4.10": ("GBM digital", ("rQMC", "ASGQ")),
}


def sweep(problem, method, sizes, seed):
    """Values, error bars, seconds and evaluations, each of shape (sizes,)."""
    runs = [es.estimate(problem, method, n=n, seed=seed) for n in sizes]
    return np.array([(run.value, run.error, run.seconds, run.evaluations) for run in runs]).T


def curves(rows):
    """Each figure has shape (steps, sizes). The two errors are relative."""
    return dict(zip(("bias", "noise", "times", "points"), np.stack(rows, axis=1), strict=True))


def sparse_grid(level, name, budget, seed):
    """Its error is the worst from that size on, so that no lucky size counts."""
    method, rows = extrapolated(Smoothed(AdaptiveSparseGrid()), level), []
    sizes = 2 ** np.arange(7, budget.n.bit_length())
    for steps in STEPS:
        values, _, seconds, points = sweep(option(name, steps), method, sizes, seed)
        worst = np.maximum.accumulate(np.abs(values / PRICES[name] - 1)[::-1])[::-1]
        rows.append([worst, 0 * worst, seconds, points])
    return curves(rows)


def sampled(method, restate, level, name, budget, seed):
    """Its error is the bias plus the 95% statistical error, as in the paper."""
    sizes, rows = 2 ** np.arange(budget.n.bit_length() - 1, 6, -3)[::-1], []
    for steps in STEPS:
        problem = restate(option(name, steps))
        # Smoothed QMC, in a direction with a closed form, measures the bias far more precisely.
        precise = Smoothed("sobol", direction=(0, 1) if problem.model.factors == 2 else "auto")
        mean = es.estimate(problem, extrapolated(precise, level), n=budget.n // 8, seed=seed).value
        _, errors, seconds, points = sweep(problem, extrapolated(method, level), sizes, seed)
        bias = np.full(len(sizes), abs(mean / PRICES[name] - 1))
        rows.append([bias, errors / PRICES[name], seconds, points])
    return curves(rows)


def methods(plain, grid, quasi):
    listed = {}
    for suffix, level in LEVELS.items():
        monte_carlo = partial(sampled, es.MonteCarlo(), for_monte_carlo, level)
        lattice = partial(sampled, Smoothed(Lattice()), lambda problem: problem, level)
        listed["MC" + suffix] = es.Only(monte_carlo, budgets=[plain])
        listed["ASGQ" + suffix] = es.Only(partial(sparse_grid, level), budgets=[grid])
        listed["rQMC" + suffix] = es.Only(lattice, problems=["GBM digital"], budgets=[quasi])
    return listed


def both_levels(results, figure, name, family):
    return results.array(figure, name, [family + suffix for suffix in LEVELS])


def grid_needs(figure, name, results):
    """The fewest seconds or points with which the grid meets Table 4.2's error."""
    within = both_levels(results, "bias", name, "ASGQ") <= TABLE_4_2[name][0]
    return min(both_levels(results, figure, name, "ASGQ")[within], default=math.inf)


def monte_carlo_needs(figure, name, results):
    """The same for Monte Carlo, scaled from its largest run by the square-root law."""
    bias, noise, spent = (
        both_levels(results, each, name, "MC")[..., -1] for each in ("bias", "noise", figure)
    )
    room = TABLE_4_2[name][0] - bias
    return (spent * (noise / room) ** 2)[room > 0].min()


def ratio(figure, name, results):
    return grid_needs(figure, name, results) / monte_carlo_needs(figure, name, results)


def best_over_target(results):
    return {
        name: both_levels(results, "bias", name, "ASGQ").min() / error
        for name, (error, _) in TABLE_4_2.items()
    }


def richardson_gain(results):
    return {
        name: results.array("bias", name, "ASGQ").min()
        / results.array("bias", name, "ASGQ + Richardson").min()
        for name in ("GBM digital", "GBM call", "Heston call")
    }


def table(results):
    return [
        {
            "problem": name,
            "total error": f"{error:.1%}",
            "ASGQ evaluations": round(grid_needs("points", name, results)),
            "MC evaluations": round(monte_carlo_needs("points", name, results)),
            "time, ASGQ / MC": f"{ratio('times', name, results):.1%}",
            "the paper's": f"{printed:.1%}",
        }
        for name, (error, printed) in TABLE_4_2.items()
    ]


def plot(name, families, results, axes):
    for method in (family + suffix for family in families for suffix in LEVELS):
        bias, noise, seconds = (
            results.array(figure, name, method).ravel() for figure in ("bias", "noise", "times")
        )
        order = np.argsort(seconds)
        errors = (bias + noise)[order]
        best = errors <= np.minimum.accumulate(errors)
        axes.loglog(errors[best], seconds[order][best], "o-", label=method)
    axes.set(xlabel="total relative error", ylabel="seconds, at the best steps and size")
    axes.legend()


study = es.Study(
    title="Smoothing: work against total error (Figures 4.7 to 4.10, Table 4.2)",
    description=(
        "Each cell runs 2, 4, 8 and 16 steps at several sizes, against the continuous-time price. "
        "ASGQ and rQMC are smoothed.\n\n"
        "Our Monte Carlo is compiled and takes milliseconds at these errors, where a sparse grid's "
        "time is mostly set-up. The ratios of time are therefore larger than the paper's."
    ),
    problems={name: name for name in PRICES},
    methods=methods(2**16, 2**9, 2**13),
    budgets=[2**9],
    repeats=1,
    seed=1,
    full={"methods": methods(2**22, 2**14, 2**19)},
    claims=[
        es.Claim("The grid's total error over Table 4.2's is below 1", best_over_target, at_most=1),
        es.Claim(
            "It reaches those errors with under 1% of Monte Carlo's evaluations",
            lambda results: {name: ratio("points", name, results) for name in TABLE_4_2},
            at_most=0.01,
        ),
        es.Claim("Richardson lowers the least error within reach", richardson_gain, at_least=1.5),
    ],
    printed=[
        es.Printed(f"Table 4.2, {name}: time, ASGQ / MC", printed, partial(ratio, "times", name))
        for name, (_, printed) in TABLE_4_2.items()
    ],
    tables={"Table 4.2": table},
    plots={
        f"Figure {number}: {name}": partial(plot, name, families)
        for number, (name, families) in FIGURES.items()
    },
)
