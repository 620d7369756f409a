"""How fast the errors fall, beside Monte Carlo's."""

import math

import numpy as np
from scipy import special, stats

import estimand as es

QUASI = ["lattice", "sobol", "halton"]
METHODS = {name: name for name in ["random", *QUASI]}
SIZES = [2**10, 2**12, 2**14, 2**16]
FULL = {"budgets": [2**m for m in range(10, 21, 2)], "repeats": 40}


def slopes(problem, methods):
    """The rate of the standard error, which 16 replicates a run measure better than the RMSE."""
    return lambda r: {method: r.slope(problem, method, of="stderr") for method in methods}


def gain(worse, better):
    return lambda r: r.mean("stderr", *worse, SIZES[-1]) / r.mean("stderr", *better, SIZES[-1])


def monte_carlo_rate(problem):
    return es.Claim(
        "Monte Carlo's error falls like one over the square root of n",
        slopes(problem, ["random"]),
        at_least=-0.53,
        at_most=-0.47,
        paper=-0.5,
    )


COVERAGE = es.Claim(
    "The 95% intervals of the three rules hold the true value",
    lambda r: r.coverage(method=QUASI),
    at_least=0.9,
)

DIM = 6

keister = es.Study(
    title="Keister's integral",
    description=es.Math(r"The integral of $\cos|x| \, e^{-|x|^2}$ over six dimensions."),
    problems={
        "Keister": es.Expectation(
            lambda x: math.pi ** (DIM / 2) * np.cos(np.sqrt(np.sum(x * x, axis=1) / 2)),
            [stats.norm()] * DIM,
        )
    },
    methods=METHODS,
    budgets=[*SIZES, 2**18],
    repeats=5,
    seed=1,
    references={"Keister": math.pi ** (DIM / 2) * special.hyp1f1(DIM / 2, 0.5, -0.25)},
    full=FULL,
    claims=[
        monte_carlo_rate("Keister"),
        es.Claim(
            "The rules' errors fall much faster",
            slopes("Keister", QUASI),
            at_most=-0.75,
            paper=es.Math(r"-1 + \varepsilon"),
        ),
        COVERAGE,
    ],
)

model = es.BlackScholes(spot=100, vol=0.2, rate=0.05)
calls = {
    name: es.Option(model, es.Call(100, on=es.Average()), 1.0, dates=50, construction=name)
    for name in ["increments", "bridge", "pca"]
}

asian = es.Study(
    title="An Asian call under each construction",
    description="""
        Fifty fixings. The constructions give paths of one law, so Monte Carlo cannot tell them
        apart. The rules are most even in their first coordinates, and gain as the variance moves
        there.
    """,
    problems=calls,
    methods=METHODS,
    budgets=SIZES,
    repeats=4,
    seed=1,
    references=dict.fromkeys(calls, 5.8574931404),  # From a recursion on the average's density.
    full=FULL | {"repeats": 20},
    claims=[
        monte_carlo_rate("pca"),
        es.Claim(
            "The construction makes no difference to Monte Carlo",
            gain(("increments", "random"), ("pca", "random")),
            at_least=0.97,
            at_most=1.03,
        ),
        es.Claim(
            "With the PCA the rules' errors fall almost like 1 / n",
            slopes("pca", QUASI),
            at_most=-0.85,
            paper=es.Math(r"-1 + \varepsilon"),
        ),
        es.Claim("With the bridge they fall nearly as fast", slopes("bridge", QUASI), at_most=-0.7),
        es.Claim(
            "With increments they fall more slowly",
            slopes("increments", QUASI),
            at_least=-0.85,
            at_most=-0.45,
        ),
        es.Claim(
            "For Sobol' points the bridge beats increments",
            gain(("increments", "sobol"), ("bridge", "sobol")),
            at_least=2.5,
        ),
        es.Claim(
            "And the PCA beats the bridge",
            gain(("bridge", "sobol"), ("pca", "sobol")),
            at_least=1.3,
        ),
        COVERAGE,
    ],
)
