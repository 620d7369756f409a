"""Run this study with ``estimand run``. Add ``--full`` for the larger size."""

import estimand as es

model = es.BlackScholes(spot=100, vol=0.2, rate=0.05)


def call(strike):
    return es.Option(model, es.Call(strike), maturity=1.0)


def narrowing(results):
    """For each problem, how many times narrower the fit makes the interval."""
    return {
        name: part.mean("error", method="plain") / part.mean("error", method="degree 3")
        for name, part in results.select(budget=10**4).by("problem").items()
    }


study = es.Study(
    title="new study",
    problems=es.sweep("strike {strike}", call, strike=[90, 110]),
    methods={"plain": es.MonteCarlo(), "degree 3": es.MCLS(es.Polynomials(3))},
    budgets=[10**3, 10**4],  # Sample sizes, or es.Budget(atol=...).
    repeats=10,
    seed=1,
    full={"budgets": [10**3, 10**4, 10**5, 10**6], "repeats": 100},
    claims=[
        es.Claim("The fit narrows the interval threefold", narrowing, at_least=3),
        es.Claim("Most intervals hold the exact price", lambda r: r.coverage(), at_least=0.8),
    ],
)
