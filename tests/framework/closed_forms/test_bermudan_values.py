import math

import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import estimand as es


def test_known_puts():
    put = es.Bermudan(es.BlackScholes(36, 0.2, rate=0.06), es.Put(40), 1, 50)
    far_out = es.Bermudan(es.BlackScholes(100, 0.2, rate=0.05), es.Put(50), 1, 10)
    assert es.exact(put) == pytest.approx(4.477811, abs=5e-7)
    assert es.exact(far_out) == pytest.approx(3.3598e-4, abs=5e-9)


@pytest.mark.parametrize(
    ("payoff", "rate", "dividend"),
    [(es.Call(35), 0.02, 0.09), (es.Put(40), -0.02, -0.05), (es.Put(33), 0.08, 0.03)],
)
def test_it_matches_quantlibs_finite_differences(payoff, rate, dividend):
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    days, count = [73, 146, 365, 438, 730], ql.Actual365Fixed()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(36)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, dividend, count)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.15, count)),
    )
    kind = ql.Option.Call if payoff.sign > 0 else ql.Option.Put
    theirs = ql.VanillaOption(
        ql.PlainVanillaPayoff(kind, payoff.strike), ql.BermudanExercise([today + d for d in days])
    )
    theirs.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 1000, 2000))
    model = es.BlackScholes(36, 0.15, rate=rate, dividend=dividend)
    ours = es.exact(es.Bermudan(model, payoff, 2, [d / 365 for d in days]))
    assert ours == pytest.approx(theirs.NPV(), abs=2e-5)


@pytest.mark.parametrize("payoff", [es.Put(40), es.DigitalCall(38)], ids=str)
def test_two_dates_match_adaptive_quadrature(payoff):
    def halfway(z):
        spot = 36 * math.exp(0.04 * 0.5 + 0.2 * 0.5**0.5 * z)
        continuation = es.exact(es.Option(es.BlackScholes(spot, 0.2, rate=0.06), payoff, 0.5))
        exercise = float(spot > 38) if payoff.digital else 40 - spot
        return math.exp(-0.03) * max(exercise, continuation) * stats.norm.pdf(z)

    jump = (math.log(38 / 36) - 0.02) / (0.2 * 0.5**0.5)
    truth = integrate.quad(halfway, -8, 8, points=[jump], epsabs=1e-9, epsrel=1e-9, limit=200)[0]
    option = es.Bermudan(es.BlackScholes(36, 0.2, rate=0.06), payoff, 1, 2)
    assert es.exact(option) == pytest.approx(truth, abs=1e-8)


@given(st.floats(50, 200), st.floats(0.02, 1.5), st.floats(0, 0.1), st.floats(0, 0.1))
def test_put_call_symmetry_and_more_dates_are_worth_more(strike, vol, rate, dividend):
    model = es.BlackScholes(100, vol, rate=rate, dividend=dividend)
    mirror = es.BlackScholes(strike, vol, rate=dividend, dividend=rate)
    put = es.exact(es.Bermudan(model, es.Put(strike), 2, 6))
    assert put == pytest.approx(es.exact(es.Bermudan(mirror, es.Call(100), 2, 6)), abs=1e-7)
    fewer = es.exact(es.Bermudan(model, es.Put(strike), 2, 3))
    assert put + 1e-8 >= fewer >= es.exact(es.Option(model, es.Put(strike), 2)) - 1e-8


def test_time_zero_lists_and_deterministic_paths():
    model = es.BlackScholes(25, 0.2, rate=0.06)
    put, call = es.exact(es.Bermudan(model, [es.Put(40), es.Call(25)], 1, [0, 0.5, 1]))
    assert (put, call) == pytest.approx((15, es.exact(es.Option(model, es.Call(25), 1))))
    deterministic = es.BlackScholes(36, 0, rate=0.06, scheme="euler")
    assert es.exact(es.Bermudan(deterministic, es.Put(40), 1, 4)) == pytest.approx(
        40 / math.exp(0.015) - 36
    )


@pytest.mark.parametrize(
    ("model", "payoff", "dates"),
    [
        (es.Heston(36, 0.04, 1, 0.04, 0.3, -0.5), es.Put(40), 4),
        (es.BlackScholes([36, 36], 0.2), es.Put(40, on=es.Best()), 4),
        (es.BlackScholes(36, 0.2), lambda paths: paths[:, -1, 0], 4),
        (es.BlackScholes(36, 0.2), es.Put(40), 100_000),
    ],
)
def test_anything_else_is_refused(model, payoff, dates):
    with pytest.raises(es.Unsupported, match="LSM"):
        es.exact(es.Bermudan(model, payoff, 1, dates))
