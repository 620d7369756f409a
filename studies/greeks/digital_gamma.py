"""The gamma of a digital option on an average: by a fixed bump, a chosen one, and smoothing.

The average is geometric, so the true value is known. Smoothing leaves only the bump's own error.
"""

import estimand as es
from estimand.plugin import Combination

SMALL, WIDE = 0.01, 10.0  # Bumps of a basis point of the spot, and of a tenth of it.


def digital(spot):
    model = es.BlackScholes(spot, 0.25, rate=0.05, dividend=0.02)
    return es.Option(model, es.DigitalCall(110, on=es.GeometricAverage()), 1.0, dates=4)


def bumped_by(step):
    """The usual second difference, on shared Sobol' points."""

    def method(problem, budget, seed):
        terms = [digital(100 + k * step) for k in (-1, 0, 1)]
        difference = Combination(terms, [weight / step**2 for weight in (1, -2, 1)])
        return es.estimate(difference, "sobol", n=budget.n, seed=seed)

    return method


def gain(results, method, over):
    largest = results.budgets[-1]
    return results.rmse(method=over, budget=largest) / results.rmse(method=method, budget=largest)


study = es.Study(
    title="A digital's gamma, by bumping and by smoothing",
    problems={"gamma": es.Greeks(digital(100), "gamma")},
    methods={
        "small bump": bumped_by(SMALL),
        "wide bump": bumped_by(WIDE),
        "chosen bump": "sobol",
        "smoothed": es.make("smoothed", method="sobol"),
    },
    budgets=[2**12, 2**14, 2**16],
    repeats=10,
    seed=1,
    full={"repeats": 100, "budgets": [2**12, 2**14, 2**16, 2**18]},
    claims=[
        es.Claim(
            "A small bump errs by more than the gamma itself",
            lambda r: r.rmse(method="small bump") / abs(r.mean("reference")),
            at_least=1,
        ),
        es.Claim(
            "A wide one is biased, and its error bar does not show it",
            lambda r: r.coverage(method="wide bump", budget=r.budgets[-1]),
            at_most=0.5,
        ),
        es.Claim(
            "With the bump chosen, or the jump smoothed, the error bar holds",
            lambda r: {name: r.coverage(method=name) for name in ("chosen bump", "smoothed")},
            at_least=0.8,
        ),
        es.Claim(
            "Smoothing is a hundred times more accurate than the chosen bump",
            lambda r: gain(r, "smoothed", over="chosen bump"),
            at_least=100,
        ),
    ],
)
