"""Filipović, Glau, Nakatsukasa and Statti (2019): Figures 10 to 12."""

import numpy as np

import estimand as es

# One factor integrated exactly and 16 x 65,536 scrambled Sobol' points for the rest; good to 1e-6.
PRICES = {
    (5, 0.9): 0.14272589,
    (5, 1.0): 0.08676781,
    (5, 1.1): 0.04973507,
    (10, 0.9): 0.13677527,
    (10, 1.0): 0.07877019,
    (10, 1.1): 0.04162064,
}


def basket(assets, strike):
    model = es.BlackScholes(1, np.linspace(0.1, 0.5, assets), rate=0.01, corr=0.3)
    return es.Option(model, es.Call(strike, on=es.Basket([1 / assets] * assets)), 1.0)


def narrowing(method):
    def ratios(r):
        n = max(r.array("n"))
        return {
            name: r.median("error", name, "plain", n) / r.median("error", name, method, n)
            for name in r.problems
        }

    return ratios


NAMES = {key: "d = {}, K = {}".format(*key) for key in PRICES}

study = es.Study(
    title="Basket calls: Figures 10 to 12",
    description=(
        "Monomials of the final prices. The paper draws its volatilities and correlations at "
        "random and does not print them, so its curves cannot be repeated. Here the volatilities "
        "are spread evenly from 0.1 to 0.5, and every correlation is 0.3."
    ),
    problems={name: basket(*key) for key, name in NAMES.items()},
    references={NAMES[key]: price for key, price in PRICES.items()},
    methods={
        "plain": es.MonteCarlo(),
        "degree 1": es.MCLS(es.Monomials(1)),
        "degree 3": es.MCLS(es.Monomials(3)),
    },
    budgets=[2000, 6000, 20_000],
    repeats=3,
    seed=1,
    full={"budgets": [1000, 3162, 10**4, 31_623, 10**5], "repeats": 20},
    claims=[
        es.Claim("Degree 1 narrows every interval", narrowing("degree 1"), at_least=1.5),
        es.Claim("Degree 3 narrows every interval fourfold", narrowing("degree 3"), at_least=4),
        es.Claim(
            "Monomials of degree 3 are badly conditioned",
            lambda r: min(r.array("condition_number", method="degree 3")),
            at_least=1e3,
            paper="up to order 1e5",
        ),
        es.Claim(
            "So QR is chosen",
            lambda r: all("QR(" in str(row.chosen) for row in r.select(method="degree 3")),
        ),
        es.Claim("The intervals cover", lambda r: r.coverage(), at_least=0.88),
    ],
)
