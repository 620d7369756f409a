"""Section 2.2: the condition number with and without weights."""

import math

import numpy as np

import estimand as es
from estimand.plugin import Seed, Span

CASES = {
    "Legendre, d = 1, degree 50": (1, es.Legendre(50)),
    "Legendre, d = 5, degree 5": (5, es.Legendre(5)),
    "Legendre, d = 10, degree 3": (10, es.Legendre(3)),
    "Legendre, d = 20, degree 2": (20, es.Legendre(2)),
    "Hermite, d = 2, degree 10": (2, es.Hermite(10)),
}
LINE, _, _, WIDE, HERMITE = CASES


def conditioning(sampler, size=None):
    def measure(case, budget, seed):
        dim, basis = case
        problem = es.Integral(lambda x: x[:, 0], dim)
        features = basis.bind(problem)
        draw = es.make(sampler).bind(problem.noise, Seed((seed,)), features)
        points, weights = draw(Span(0, 0, size(features.size) if size else budget.n))
        matrix = features.matrix(points)
        if weights is not None:
            matrix *= np.sqrt(weights)[:, np.newaxis]
        norms = np.linalg.norm(matrix, axis=1)
        return {
            "condition": np.linalg.cond(matrix),
            "row spread": norms.max() / norms.min() - 1,
            "evaluations": len(matrix),
        }

    return measure


def table(results):
    return [
        {"basis": case, "N": round(runs.mean("evaluations"))}
        | {name: runs.median("condition", method=name) for name in results.methods}
        for (case, _), runs in results.by("problem", "n").items()
    ]


def curves(results, axes):
    for colour, case in enumerate(CASES):
        for method, style, label in (("plain", ":", None), ("weighted", "-", case)):
            sizes = results.select(case, method).by("n")
            medians = [runs.median("condition") for runs in sizes.values()]
            axes.loglog(list(sizes), medians, style, color=f"C{colour}", label=label)
    axes.set(xlabel=es.Math("N"), ylabel="condition number (dotted: plain)")
    axes.legend()


def gain(results, case, size):
    plain, weighted = (results.median("condition", case, name, size) for name in results.methods)
    return plain / weighted


by_size = es.Study(
    title="Condition numbers with and without weights",
    problems=CASES,
    methods={"plain": conditioning("random"), "weighted": conditioning("weighted")},
    budgets=[400, 1000],
    repeats=3,
    seed=1,
    full={"budgets": [400, 1000, 3000, 10_000, 30_000], "repeats": 20},
    tables={"Median condition numbers": table},
    plots={"Condition number against N": curves},
    claims=[
        es.Claim(
            "Weighted rows have equal norms",
            lambda r: r.array("row spread", method="weighted").max(),
            at_most=1e-12,
            paper="Remark 2.1",
        ),
        es.Claim(
            "At high degree, weights cut the condition number severalfold",
            lambda r: {case: gain(r, case, 400) for case in (LINE, HERMITE)},
            at_least=3,
        ),
        es.Claim("At degree 2 they gain little", lambda r: gain(r, WIDE, 1000), at_most=1.3),
    ],
)


def enough(terms):
    return round(10 * terms * math.log(terms))


at_threshold = es.Study(
    title=es.Math(r"Condition numbers at $N = 10\,m \log m$, for $m$ terms"),
    problems={case: CASES[case] for case in (LINE, HERMITE)},
    methods={"plain": conditioning("random", enough), "weighted": conditioning("weighted", enough)},
    budgets=[1],  # Each basis sets its own N.
    repeats=2,
    seed=1,
    full={"problems": CASES, "repeats": 50},
    tables={"Median condition numbers": table},
    claims=[
        es.Claim(
            "With weights it is always under 3",
            lambda r: r.array("condition", method="weighted").max(),
            at_most=3,
            paper="well conditioned",
        ),
        es.Claim(
            "Without, Hermite polynomials are far from that",
            lambda r: r.median("condition", HERMITE, "plain"),
            at_least=30,
        ),
    ],
)
