"""Figures 4.5 and 4.6: the error of the paper's rule, by Laguerre nodes and Newton's tolerance."""

from functools import partial

import numpy as np
from _table_4_1 import option

import estimand as es
from estimand_smoothing_asgq import Smolyak, Smoothed

FIGURES = {"4.5": "GBM digital", "4.6": "GBM call"}
NODES = [2, 4, 8, 16, 32, 64, 128]
TOLERANCES = [10.0, 1.0, 0.1, 1e-2, 1e-3, 1e-4]


def with_nodes(laguerre):
    return Smoothed(Smolyak(), laguerre=laguerre, newton_tol=1e-10)


def with_tolerance(newton_tol):
    return Smoothed(Smolyak(), laguerre=128, newton_tol=newton_tol)


def error(results, name, **setting):
    """Relative to the closed form along the direction, on the same grid."""
    return abs(results.mean("value", name, **setting) / results.mean("value", name, "exact") - 1)


def errors(results, **setting):
    return {name: error(results, name, **setting) for name in FIGURES.values()}


def over_tolerance(results):
    return [error(results, "GBM digital", newton_tol=tol) / tol for tol in TOLERANCES]


def call_over_digital(results):
    return [
        error(results, "GBM call", newton_tol=tol) / error(results, "GBM digital", newton_tol=tol)
        for tol in TOLERANCES[1:4]
    ]


def covered(results):
    gaps = [abs(row.value - results.mean("value", row.problem, "exact")) for row in results]
    return np.mean(gaps <= results.array("error"))


def figure(name, setting, values, results, axes):
    curve = [max(error(results, name, **{setting: value}), 1e-16) for value in values]
    axes.loglog(values, curve, "o-")
    axes.set(xlabel=setting, ylabel="relative smoothing error")


study = es.Study(
    title="Smoothing: Laguerre nodes and Newton's tolerance (Figures 4.5 and 4.6)",
    description=(
        "Four Euler steps, and one fixed sparse grid of at most 1,000 points, so that the "
        "differences are the smoothing error alone."
    ),
    problems={name: option(name, 4) for name in FIGURES.values()},
    methods={"exact": Smoothed(Smolyak())}
    | es.sweep("{laguerre} nodes", with_nodes, laguerre=NODES)
    | es.sweep("tolerance {newton_tol}", with_tolerance, newton_tol=TOLERANCES),
    budgets=[1000],
    repeats=1,
    seed=1,
    claims=[
        es.Claim("16 nodes give 0.1%", partial(errors, laguerre=16), at_most=1e-3, paper="few"),
        es.Claim("64 nodes give 1e-8", partial(errors, laguerre=64), at_most=1e-8),
        es.Claim(
            "The digital's error is at most proportional to the tolerance",
            over_tolerance,
            at_most=0.05,
            paper="first order",
        ),
        es.Claim(
            "The call's error is far smaller than the digital's",
            call_over_digital,
            at_most=0.1,
            paper="second order",
        ),
        es.Claim("Every error bar covers the smoothing error", covered, at_least=1),
    ],
    plots={
        f"Figure {number}{panel}: {name}": partial(figure, name, setting, values)
        for number, name in FIGURES.items()
        for panel, setting, values in (("a", "laguerre", NODES), ("b", "newton_tol", TOLERANCES))
    },
)
