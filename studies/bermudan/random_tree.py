"""The random tree's two biases."""

from itertools import pairwise

import estimand as es
from estimand_lsm import RandomTree


def biases(results):
    """The mean error of the low and of the high estimator, by the number of branches."""
    return {
        branches: (part.bias(), part.mean("upper") - part.mean("reference"))
        for branches, part in results.by("branches").items()
    }


def narrowing(results):
    gaps = [high - low for low, high in biases(results).values()]
    return [later / earlier for earlier, later in pairwise(gaps)]


def draw(results, axes):
    found = biases(results)
    axes.plot(list(found), list(found.values()), marker="o", label=["low", "high"])
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="branches", ylabel="mean less the exact value")
    axes.legend()


study = es.Study(
    title="The random tree's biases close as its branches grow",
    description="Broadie and Glasserman's low and high estimators, on a put with three dates.",
    problems={"put": es.Bermudan(es.BlackScholes(36, 0.2, rate=0.06), es.Put(40), 1, 3)},
    methods=es.sweep("{branches} branches", RandomTree, branches=[2, 4, 8, 16, 32]),
    budgets=[500],
    repeats=8,
    seed=1,
    full={
        "methods": es.sweep("{branches} branches", RandomTree, branches=[2, 4, 8, 16, 32, 64, 128]),
        "budgets": [1000],
        "repeats": 20,
    },
    claims=[
        es.Claim(
            "The low estimator is biased low, up to 16 branches",
            lambda r: [low for branches, (low, _) in biases(r).items() if branches <= 16],
            at_most=0,
        ),
        es.Claim(
            "The high estimator is biased high, up to 16 branches",
            lambda r: [high for branches, (_, high) in biases(r).items() if branches <= 16],
            at_least=0,
        ),
        es.Claim("Twice the branches narrow the gap by this factor", narrowing, at_most=0.7),
        es.Claim("The intervals hold the exact value", lambda r: r.coverage(), at_least=0.9),
    ],
    tables={
        "Biases": lambda r: [
            {"branches": branches, "low": low, "high": high}
            for branches, (low, high) in biases(r).items()
        ]
    },
    plots={"Biases": draw},
)
