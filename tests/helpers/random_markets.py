"""Random Black-Scholes markets, each as Estimand's model and as QuantLib's, on whole days."""

from typing import NamedTuple

import numpy as np
import QuantLib as ql

import estimand as es

TODAY, DAY_COUNT = ql.Date(1, 1, 2025), ql.Actual365Fixed()


class Market(NamedTuple):
    model: es.BlackScholes
    process: ql.BlackScholesMertonProcess
    dividends: ql.DividendSchedule
    days: int
    strike: float

    @property
    def maturity(self):
        return self.days / 365

    def vanilla(self, sign, exercise=None):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if sign > 0 else ql.Option.Put, self.strike)
        return ql.VanillaOption(payoff, exercise or ql.EuropeanExercise(TODAY + self.days))

    def by_differences(self, sign, exercise=None, steps=400, points=600):
        option = self.vanilla(sign, exercise)
        engine = ql.FdBlackScholesVanillaEngine(self.process, self.dividends, steps, points, 2)
        option.setPricingEngine(engine)
        return option.NPV()


def pillars(rng, days):
    """Days before the maturity, then one past it."""
    return [*sorted(rng.choice(np.arange(5, days), 3, replace=False).tolist()), days + 30]


def random_yields(rng, days, low, high):
    """A curve of random forward rates, given by its discounts."""
    ends = [0, *pillars(rng, days)]
    discounts = np.exp(-np.cumsum([0, *rng.uniform(low, high, 4) * np.diff(ends) / 365]))
    theirs = ql.DiscountCurve([TODAY + day for day in ends], discounts.tolist(), DAY_COUNT)
    ours = es.Curve.from_discounts(np.array(ends) / 365, discounts)
    return ours, ql.YieldTermStructureHandle(theirs)


def random_market(seed, *, cash=False):
    ql.Settings.instance().evaluationDate = TODAY
    rng = np.random.default_rng(seed)
    days = int(rng.integers(120, 730))
    rate, their_rate = random_yields(rng, days, -0.01, 0.09)
    dividend, their_dividend = random_yields(rng, days, 0.0, 0.0001 if cash else 0.06)
    ends = pillars(rng, days)
    vols = np.sqrt(np.cumsum(rng.uniform(0.15, 0.4, 4) ** 2 * np.diff([0, *ends])) / ends)
    their_vol = ql.BlackVarianceCurve(
        TODAY, [TODAY + day for day in ends], vols.tolist(), DAY_COUNT
    )
    paid = {day: rng.uniform(1, 5) for day in pillars(rng, days)[1:]} if cash else {}
    model = es.BlackScholes(
        100,
        es.Curve.from_implied_vols(np.array(ends) / 365, vols),
        rate=rate,
        dividend=dividend,
        cash_dividends={day / 365: amount for day, amount in paid.items()},
    )
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100)),
        their_dividend,
        their_rate,
        ql.BlackVolTermStructureHandle(their_vol),
    )
    due = {day: amount for day, amount in paid.items() if day < days}
    dividends = ql.DividendVector([TODAY + day for day in due], list(due.values()))
    return Market(model, process, dividends, days, rng.uniform(85, 115))
