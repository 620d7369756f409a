"""Three methods on an option and on an integral. Run it with ``estimand run``."""

import numpy as np

import estimand as es

model = es.BlackScholes(spot=100, vol=0.2, rate=0.05)


def gain(results):
    """How many times smaller the fit makes the call's RMSE."""
    return results.rmse("call", "plain", 10**5) / results.rmse("call", "degree 5", 10**5)


study = es.Study(
    title="Quickstart: plain Monte Carlo, a least-squares fit and a Gauss rule",
    description="""
        A call under Black-Scholes, and the integral of exp(x + y) over the unit square. Fitting a
        polynomial to the sample keeps Monte Carlo's rate and removes most of its variance. On the
        smooth integral, a Gauss rule needs only a few dozen points.
    """,
    problems={
        "call": es.Option(model, es.Call(100), maturity=1.0),
        "exponential": es.Integral(lambda x: np.exp(x.sum(axis=1)), dim=2),
    },
    methods={
        "plain": es.MonteCarlo(),
        "degree 5": es.MCLS(es.Polynomials(5)),
        "Gauss": es.Only(es.TensorGauss(6), problems="exponential", budgets=100, repeats=1),
    },
    budgets=[10**3, 10**4, 10**5],
    repeats=20,
    seed=1,
    references={"exponential": (np.e - 1) ** 2},  # The call's comes from es.exact.
    full={"budgets": [10**3, 10**4, 10**5, 10**6], "repeats": 100},
    claims=[
        es.Claim(
            "Plain Monte Carlo's error falls like one over the square root of n",
            lambda results: [results.slope(name, "plain") for name in results.problems],
            at_least=-0.67,
            at_most=-0.33,
        ),
        es.Claim("The fit cuts the call's error at least fivefold", gain, at_least=5),
        es.Claim(
            "The 95% intervals hold the true value about as often as they should",
            lambda results: results.coverage(method=["plain", "degree 5"]),
            at_least=0.88,
        ),
        es.Claim(
            "The Gauss rule gets the integral to ten digits",
            lambda results: results.rmse("exponential", "Gauss"),
            at_most=1e-10,
        ),
    ],
)
