"""Figures 2 and 3, and Proposition 3.4: error against cost as the basis grows."""

import math

import numpy as np
from _cases import sine, sine_truth

import estimand as es
from estimand_weighted_sampling import AdaptiveMCLS

SOLVER = es.CG(tolerance=1e-12)
GROWING = ["sqrt N terms", "N / log N terms"]
DESCRIPTION = (
    "Cost is the paper's count of operations, 2 N m k for m terms and k steps of CG; plain Monte "
    "Carlo has m = k = 1. Every fit is of Legendre polynomials on weighted points.\n\n"
    "The equal-cost ratio of Proposition 3.4 is plain Monte Carlo's error over the fit's, when "
    "both spend the same. This count makes an evaluation of f nearly free, which is the hardest "
    "case for a fit."
)


def methods(fixed_degree, most_degree):
    pool = es.Legendre(most_degree)
    return {
        "plain": es.MonteCarlo(),
        "fixed": es.MCLS(es.Legendre(fixed_degree), "weighted", SOLVER),
        "sqrt N terms": AdaptiveMCLS(pool, "sqrt", solver=SOLVER),
        "N / log N terms": AdaptiveMCLS(pool, "near-linear", solver=SOLVER),
    }


def cost(problem, estimate):
    steps = max(estimate.details.get("iterations", 1), 1)
    return 2 * estimate.evaluations * estimate.details.get("terms", 1) * steps


def equal_cost_ratio(results, problem, method):
    def at_unit_cost(name):
        last = results.select(problem, name, results.budgets[-1])
        return last.mean("stderr") * math.sqrt(last.mean("cost"))

    return at_unit_cost("plain") / at_unit_cost(method)


def ratios(results):
    return [
        {"problem": problem}
        | {name: equal_cost_ratio(results, problem, name) for name in ["fixed", *GROWING]}
        for problem in results.problems
    ]


def error_against_cost(problem):
    def draw(results, axes):
        for method, runs in results.select(problem).by("method").items():
            sizes = runs.by("n").values()
            costs = [size.mean("cost") for size in sizes]
            axes.loglog(costs, [max(size.rmse(), 1e-17) for size in sizes], "o-", label=method)
        axes.set(xlabel="operations", ylabel="root mean square error")
        axes.legend()

    return draw


def rate(results, problem, method):
    return results.slope(problem, method, of="stderr")


def figure(title, problems, references, methods, claims):
    return es.Study(
        title=title,
        description=DESCRIPTION,
        problems=problems,
        references=references,
        methods=methods,
        budgets=[1000, 1700, 3000],
        repeats=1,
        seed=1,
        full={"budgets": [1500, 3000, 10_000, 30_000], "repeats": 10},
        measures={"cost": cost},
        tables={"Equal-cost ratios at the largest N": ratios},
        plots={f"Error against cost: {name}": error_against_cost(name) for name in problems},
        claims=claims,
    )


line = figure(
    "Error against cost in one dimension (Figure 2)",
    {
        "kink": es.Integral(lambda x: np.abs(x[:, 0] - 0.5), 1),
        "analytic": es.Integral(lambda x: np.sin(30 * x[:, 0]), 1),
    },
    {"kink": 0.25, "analytic": (1 - math.cos(30)) / 30},
    methods(50, 3000),
    [
        es.Claim(
            es.Math("With a fixed basis the error on the kink falls like $N^{-1/2}$"),
            lambda r: rate(r, "kink", "fixed"),
            at_least=-0.85,
            at_most=-0.25,
            paper=-0.5,
        ),
        es.Claim(
            "A growing basis falls faster",
            lambda r: {name: rate(r, "kink", name) for name in GROWING},
            at_most=-0.9,
        ),
        es.Claim(
            "At equal cost, 51 terms beat plain Monte Carlo on both functions",
            lambda r: {name: equal_cost_ratio(r, name, "fixed") for name in r.problems},
            at_least=1,
            paper="above 1",
        ),
        es.Claim(
            "Every growing system is well conditioned",
            lambda r: r.array("condition_number", method=GROWING).max(),
            at_most=10,
        ),
    ],
)

cube = figure(
    "Error against cost in five dimensions (Figure 3)",
    {"kink": es.Integral(lambda x: np.exp(-np.abs(x - 0.5)).sum(axis=1), 5), "analytic": sine(5)},
    {"kink": -10 * math.expm1(-0.5), "analytic": sine_truth(5)},
    methods(5, 10),
    [
        es.Claim(
            "At equal cost, 252 terms beat plain Monte Carlo on the analytic function",
            lambda r: equal_cost_ratio(r, "analytic", "fixed"),
            at_least=1,
            paper="above 1",
        ),
        es.Claim(
            "There, N / log N terms make the error fall faster than 1 / N",
            lambda r: rate(r, "analytic", "N / log N terms"),
            at_most=-1,
        ),
        es.Claim(
            "At equal N, 252 terms narrow the interval on the kink, though not at equal cost",
            lambda r: (
                r.mean("stderr", "kink", "plain") > 3 * r.mean("stderr", "kink", "fixed")
                and equal_cost_ratio(r, "kink", "fixed") < 1,
                equal_cost_ratio(r, "kink", "fixed"),
            ),
            paper="a gain as the cost grows without bound",
        ),
    ],
)
