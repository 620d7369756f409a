"""The README's picture, which this study writes as ``figures/convergence-asian-call.svg``."""

import estimand as es
from estimand_smoothing_asgq import Smoothed

NAME = "Asian call"
model = es.BlackScholes(spot=100, vol=0.2, rate=0.05)
methods = {
    "Monte Carlo": "random",
    "Stacked": "stacked",
    "Sobol'": "sobol",
    "smoothed Sobol'": Smoothed("sobol"),
}

study = es.Study(
    title="Four methods on an Asian call with 50 fixings",
    problems={NAME: es.Option(model, es.Call(100, on=es.Average()), maturity=1.0, dates=50)},
    methods=methods,
    budgets=[2**11, 2**13, 2**15, 2**17],
    repeats=20,
    seed=1,
    references={NAME: 5.8574931},
    claims=[
        es.Claim(
            "Smoothing and Sobol' points together cut the error at least a thousandfold",
            lambda results: (
                results.rmse(NAME, "Monte Carlo", 2**15)
                / results.rmse(NAME, "smoothed Sobol'", 2**15)
            ),
            at_least=1000,
        ),
    ],
)
