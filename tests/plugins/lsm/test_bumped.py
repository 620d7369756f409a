"""Greeks under early exercise. At 1 - 1e-4, all these intervals fail together once in 300 seeds."""

import numpy as np
import pytest
import QuantLib as ql

import estimand as es
from estimand.plugin import Run, Seed

PUT = es.Put(100)


def market(spot=100, vol=0.25, **others):
    return es.BlackScholes(spot, vol, **{"rate": 0.05, "dividend": 0.02, **others})


def run(problem, method=None, **budget):
    return es.estimate(problem, method, **budget, seed=1, threads=1, confidence=1 - 1e-4)


def by_quantlib(months=None, dividend=None):
    """The put's price, delta and gamma by finite differences; American unless given its months."""
    today, days = ql.Date(1, 1, 2021), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    rate, carry = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.05, 0.02)
    )
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, days))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), carry, rate, vol)
    exercise = ql.AmericanExercise(today, today + 360)
    if months:
        exercise = ql.BermudanExercise([today + 30 * month for month in months])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), exercise)
    paid = [ql.FixedDividend(dividend, today + 144)] if dividend else []
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, paid, 720, 400))
    return np.array([option.NPV(), option.delta(), option.gamma()])


def assert_covers(result, truth):
    assert np.all(np.abs(result.value - truth) <= result.error), (result, truth)


@pytest.mark.parametrize(
    ("contract", "settings"),
    [
        (es.Bermudan(market(), PUT, 1, 12), {"months": range(1, 13)}),
        (
            es.Bermudan(market(cash_dividends={0.4: 3}), PUT, 1, 4),
            {"months": (3, 6, 9, 12), "dividend": 3},
        ),
        (es.American(market(), PUT, 1), {}),
    ],
    ids=["Bermudan", "cash dividend", "American"],
)
def test_delta_and_gamma_agree_with_quantlib(contract, settings):
    result = run(es.Greeks(contract, ["price", "delta", "gamma"]), rtol=5e-2)
    assert result.converged
    assert_covers(result, by_quantlib(**settings))
    assert 0 < result.details["policy_error"][0] <= result["price"].bias
    assert type(result.method).__name__ == "LSM"


def test_every_greek_with_curves_and_without_an_upper_bound():
    model = market(vol=es.Curve([0.5, 1], [0.2, 0.3]), rate=es.Curve([0.3, 1], [0.02, 0.07]))
    greeks = es.Greeks(es.Bermudan(model, PUT, 1, 3))
    result = run(greeks, "lsm", n=2**13)
    assert_covers(result, es.exact(greeks))
    assert any("leaves out the exercise policy" in note for note in result.notes)


def test_a_derivative_by_the_strike_of_several_payoffs():
    def build(strike):
        return es.Bermudan(market(), {"put": es.Put(strike), "call": es.Call(strike)}, 1, 3)

    result = run(slope := es.Derivative(build, 100), n=2**12)
    assert result.names == ("put", "call")
    assert_covers(result, es.exact(slope))


@pytest.mark.parametrize(
    "contract", [es.American(market(60), PUT, 1), es.Bermudan(market(60), PUT, 1, [0, 0.5, 1])]
)
def test_in_the_exercise_region_the_greeks_are_the_payoffs(contract):
    result = run(es.Greeks(contract), atol=1e-6)
    assert result.value == pytest.approx([40, -1, 0, 0, 0, 0], abs=1e-12)
    assert "exercised at once" in result.notes


def test_a_spot_on_the_boundary_is_warned_of():
    with pytest.warns(es.AccuracyWarning, match="too near the exercise boundary"):
        run(es.Greeks(es.American(market(72), PUT, 1), "gamma"), "lsm", n=2**10)


def test_a_bumped_spot_keeps_the_policy_and_the_paths():
    options = [es.Bermudan(market(s, cash_dividends={0.4: 3}), PUT, 1, 6) for s in (100, 100.01)]
    policies = es.make("lsm").policies(options[0], options, Run(es.Budget(4096), Seed((1,))))
    one, other = map(policies.followed, options)
    noise = np.random.default_rng(1).normal(size=(512, one.noise.dim))
    assert np.quantile(np.abs(one.evaluate(noise) - other.evaluate(noise)), 0.95) < 0.02
    assert policies.evaluations == 4096  # One fit.


def test_a_method_without_a_policy_refuses():
    with pytest.raises(es.Unsupported, match="lsm"):
        run(es.Greeks(es.Bermudan(market(), PUT, 1, 3), "delta"), "sobol", n=1024)
