"""The five problems of Bayer, Ben Hammouda and Tempone (2022), Table 4.1, on its schemes."""

import estimand as es

_GBM = es.BlackScholes(100, 0.4, scheme="euler")
_HESTON = es.Heston(100, 0.04, 1, 0.0025, 0.1, -0.9, scheme="ou", coordinates="price")
_FOUR_ASSETS = es.BlackScholes([100] * 4, 0.4, corr=0.3, scheme="euler")

_CONTRACTS = {
    "GBM digital": (_GBM, es.DigitalCall(100)),
    "GBM call": (_GBM, es.Call(100)),
    "Heston digital": (_HESTON, es.DigitalCall(100)),
    "Heston call": (_HESTON, es.Call(100)),
    "basket call": (_FOUR_ASSETS, es.Call(100, es.Basket([0.25] * 4))),
}

# In continuous time: closed forms, Fourier integrals, and for the basket a tensor Gauss rule around
# Black's formula. The paper prints 11.04 for the basket, six of its stated errors away.
PRICES = {
    "GBM digital": 0.420740290561,
    "GBM call": 15.8519418878,
    "Heston digital": 0.514593386464,
    "Heston call": 6.33254176638,
    "basket call": 11.04603252354,
}

# Table 4.2: the total relative error, and the sparse grid's time over Monte Carlo's.
TABLE_4_2 = {
    "GBM digital": (0.004, 0.002),
    "GBM call": (0.005, 0.003),
    "Heston digital": (0.004, 0.032),
    "Heston call": (0.005, 0.004),
    "basket call": (0.008, 0.074),
}


def option(name, steps):
    return es.Option(*_CONTRACTS[name], maturity=1.0, steps=steps)


def for_monte_carlo(problem):
    """The paper simulates Heston by full truncation under Monte Carlo."""
    if problem.model != _HESTON:
        return problem
    model = es.Heston(100, 0.04, 1, 0.0025, 0.1, -0.9, coordinates="price")
    return es.Option(model, problem.payoff, maturity=1.0, steps=problem.steps)


def extrapolated(method, level):
    return es.Richardson(method, level=level) if level else method
