"""Figures 4.1 and 4.2: the adaptive sparse grid under Heston, with and without smoothing."""

from functools import partial

import numpy as np
from _table_4_1 import PRICES, extrapolated, option

import estimand as es
from estimand_smoothing_asgq import AdaptiveSparseGrid, Smoothed

# For each panel: the problem, the finest steps, Richardson's level, and the scheme's relative bias
# there. The biases come from a separate program's 2^20 scrambled points, to within 1e-5.
PANELS = {
    "4.1a": ("Heston digital", 8, 0, -0.003577),
    "4.1b": ("Heston digital", 8, 1, -0.000200),
    "4.2a": ("Heston call", 16, 0, 0.012333),
    "4.2b": ("Heston call", 8, 1, -0.001768),
}
METHODS = {
    "plain": AdaptiveSparseGrid(),
    "smoothed": Smoothed(AdaptiveSparseGrid()),
    "smoothed in the independent noise": Smoothed(AdaptiveSparseGrid(), direction=(0, 1)),
}


def run(method, panel, budget, seed):
    name, steps, level, _ = panel
    return es.estimate(option(name, steps), extrapolated(method, level), n=budget.n, seed=seed)


def relative_errors(results, panel, method):
    rows = results.select(panel, method)
    return rows.array("n"), np.abs(rows.array("deviation") / rows.array("reference"))


def worst_from(size, method, results):
    """Each panel's largest error at this many points or more."""
    curves = {panel: relative_errors(results, panel, method) for panel in PANELS}
    return {panel: errors[n >= size].max() for panel, (n, errors) in curves.items()}


def gain(results):
    plain, smoothed = (worst_from(1000, method, results) for method in ("plain", "smoothed"))
    return {panel: plain[panel] / smoothed[panel] for panel in PANELS}


def covered(results):
    """The error bars, allowing for the references' own error."""
    slack = 2e-5 * results.array("reference")
    return np.mean(np.abs(results.array("deviation")) <= results.array("error") + slack)


def figure(panel, results, axes):
    for method in METHODS:
        axes.loglog(*relative_errors(results, panel, method), "o-", label=method)
    axes.set(xlabel="points", ylabel="relative quadrature error")
    axes.legend()


study = es.Study(
    title="Smoothing: adaptive sparse grids under Heston (Figures 4.1 and 4.2)",
    description=(
        "The paper does not say which variable it smooths. By default we follow the gradient, "
        "which is nearly the price's own Brownian motion. The noise that is independent of the "
        "variance is shown too: at a correlation of -0.9 it smooths much less."
    ),
    problems=PANELS,
    methods={name: partial(run, method) for name, method in METHODS.items()},
    budgets=[125, 250, 500, 1000, 2000],
    repeats=1,
    seed=1,
    references={key: PRICES[name] * (1 + bias) for key, (name, _, _, bias) in PANELS.items()},
    full={"budgets": [125, 250, 500, 1000, 2000, 4000, 8000, 16_000, 32_000]},
    claims=[
        es.Claim(
            "With smoothing the error stays below 1% from 1,000 points on",
            partial(worst_from, 1000, "smoothed"),
            at_most=0.01,
            paper="below 1%",
        ),
        es.Claim("Smoothing divides the error by ten or more from there", gain, at_least=10),
        es.Claim("Every error bar covers the quadrature error", covered, at_least=1),
    ],
    printed=[
        es.Printed(
            "Figure 4.2a, the error without smoothing from 1,000 points on",
            "above 0.1",
            lambda r: worst_from(1000, "plain", r)["4.2a"],
            note="It depends on the rule of refinement, which the paper leaves to a citation.",
        )
    ],
    plots={
        f"Figure {key}: {name}, {steps} steps, Richardson's level {level}": partial(figure, key)
        for key, (name, steps, level, _) in PANELS.items()
    },
)
