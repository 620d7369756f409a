"""Subdivision against Sobol' points, with and without the change of variable."""

import math

import numpy as np
from scipy import stats

import estimand as es


def three_spikes(x):
    return sum(np.cosh(10**k * (x - k / 5)) ** (-2 * k) for k in (1, 2, 3))


SINGULAR_ENDS = {
    "x^-0.9": (es.Integral(lambda x: x**-0.9, 1), 10.0),
    "(x y)^-0.5": (es.Integral(lambda x: x.prod(axis=1) ** -0.5, 2), 4.0),
    "Pareto(1.16)": (es.Expectation(lambda x: x, [stats.pareto(1.16)]), 7.25),
}
INTERIOR = {
    "pole": (es.Integral(lambda x: np.abs(x) ** -0.5, bounds=[(-1, 4)]), 6.0),
    "jump": (es.Integral(lambda x: np.exp(x) * (x < 0.997), 1), math.expm1(0.997)),
    "Kahaner 21": (es.Integral(three_spikes, 1), 0.2108027355005493),
}
PROBLEMS = SINGULAR_ENDS | INTERIOR


def converged(results, method, problems):
    return {
        name: results.select(method=method, problem=name).mean("converged") for name in problems
    }


def worst_miss(results):
    return max(abs(row.deviation) / row.error for row in results.select(method="subdivision").rows)


study = es.Study(
    title="Singular ends, poles, jumps and spikes, to seven digits",
    problems={name: problem for name, (problem, _) in PROBLEMS.items()},
    references={name: value for name, (_, value) in PROBLEMS.items()},
    methods={"subdivision": "subdivision", "sobol": "sobol", "stretched": "double-exponential"},
    budgets=[es.Budget(2**17, rtol=1e-7)],
    repeats=1,
    seed=1,
    full={"repeats": 20},
    claims=[
        es.Claim(
            "Subdivision meets the tolerance on every problem",
            lambda r: converged(r, "subdivision", PROBLEMS),
            at_least=1,
        ),
        es.Claim("And the truth is within its error", worst_miss, at_most=1),
        es.Claim(
            "Sobol' points meet it at no singular end",
            lambda r: converged(r, "sobol", SINGULAR_ENDS),
            at_most=0,
        ),
        es.Claim(
            "The change of variable narrows their error there a hundredfold",
            lambda r: {
                name: r.select(method="sobol", problem=name).median("error")
                / r.select(method="stretched", problem=name).median("error")
                for name in SINGULAR_ENDS
            },
            at_least=100,
        ),
    ],
)
