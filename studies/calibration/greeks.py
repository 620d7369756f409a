"""Greeks and other derivatives. No value here comes from simulation."""

from scipy import stats

import estimand as es

MARKET = es.BlackScholes(100, 0.25, rate=0.05, dividend=0.02)
HESTON = es.Heston(100, 0.04, 2, 0.04, 0.3, -0.7, rate=0.05, dividend=0.02)
FELLER_BROKEN = es.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, rate=0.05, dividend=0.02)


def greek(name, payoff, model=MARKET, dates=None):
    """A Greek of a one-year option, valued by differences of a formula."""
    problem = es.Greeks(es.Option(model, payoff, 1.0, dates=dates), name)
    return problem, es.exact(problem)


def undeclared(name, function, twin):
    """The same for a payoff that is a plain function, whose kink is not known to be there."""
    return es.Greeks(es.Option(MARKET, function, 1.0), name), greek(name, twin)[1]


def bermudan(name):
    """A Greek of a monthly put, valued by backward induction."""
    problem = es.Greeks(es.Bermudan(MARKET, es.Put(100), 1.0, dates=12), name)
    return problem, es.exact(problem)


def failure(load):
    laws = [stats.norm(5, 0.6), stats.norm(0, 0.8)]
    return es.Expectation(lambda x: 1.0 * (load + x[:, 1] > x[:, 0]), laws)


GEOMETRIC = es.GeometricAverage()

# Each derivative with its value, then a loose and a tight relative tolerance.
GREEKS = {
    "geometric Asian, gamma": (greek("gamma", es.Call(100, on=GEOMETRIC), dates=12), 1e-2, 1e-4),
    "Asian digital, vega": (greek("vega", es.DigitalCall(95, on=GEOMETRIC), dates=6), 1e-2, 1e-4),
    "Heston call, delta": (greek("delta", es.Call(100), HESTON), 1e-2, 1e-3),
    "Heston digital, delta": (greek("delta", es.DigitalCall(100), HESTON), 1e-2, 2e-3),
    "Feller broken, delta": (greek("delta", es.Call(100), FELLER_BROKEN), 2e-2, 5e-3),
    "barrier, delta": (
        greek("delta", es.KnockOut(es.Call(100), below=90, continuous=True)),
        1e-2,
        2e-3,
    ),
    "lookback, vega": (greek("vega", es.Call(es.Minimum(continuous=True))), 1e-2, 2e-3),
    "undeclared jump, delta": (
        undeclared("delta", lambda paths: 1.0 * (paths[:, -1, 0] > 105), es.DigitalCall(105)),
        5e-2,
        1e-2,
    ),
    "undeclared kink, gamma": (
        undeclared("gamma", lambda paths: (paths[:, -1, 0] - 100).clip(0), es.Call(100)),
        5e-2,
        1e-2,
    ),
    "Bermudan put, delta": (bermudan("delta"), 2e-2, 5e-3),
    "Bermudan put, gamma": (bermudan("gamma"), 5e-2, 2e-2),
    "failure, by the load": ((es.Derivative(failure, at=3.0), stats.norm.pdf(2)), 1e-1, 5e-2),
}
