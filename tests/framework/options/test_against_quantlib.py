"""Each contract on random terms, by `exact` and by `estimate`, against QuantLib's engines.

An estimate must lie within its interval at 1 - 1e-6. The file has about 150 of them, so even with
intervals ten times too hopeful a sound build fails for under one seed in 500.
"""

import math

import numpy as np
import pytest
import QuantLib as ql

import estimand as es

TODAY, DAYS = ql.Date(2, 1, 2025), ql.Actual360()
SEEDS = range(6)


def on_day(years):
    return TODAY + round(360 * years)


def flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


class Trade:
    """Random terms, for both libraries. The maturity is a whole number of twelve periods."""

    def __init__(self, seed, *salt):
        ql.Settings.instance().evaluationDate = TODAY
        self.random = random = np.random.default_rng([seed, *salt])
        self.seed, self.spot = seed, 10 ** random.uniform(-1, 3)
        self.vol, self.maturity = random.uniform(0.1, 0.5), int(random.integers(6, 60)) / 30
        self.rate, self.dividend = random.uniform(-0.01, 0.1), random.uniform(0, 0.05)
        self.strike, self.rebate = self.level(-0.5, 0.5), self.spot * random.uniform(0.01, 0.1)
        self.below, self.above = self.level(-1.2, -0.2), self.level(0.7, 1.5)
        self.call = bool(random.integers(2))
        self.kind = es.Call if self.call else es.Put
        self.side = ql.Option.Call if self.call else ql.Option.Put
        self.vanilla = ql.PlainVanillaPayoff(self.side, self.strike)
        self.exercise = ql.EuropeanExercise(on_day(self.maturity))
        self.fixings = [on_day(self.maturity * k / 12) for k in range(1, 13)]
        self.quote = ql.QuoteHandle(ql.SimpleQuote(self.spot))
        vol = ql.BlackConstantVol(TODAY, ql.NullCalendar(), self.vol, DAYS)
        self.process = ql.BlackScholesMertonProcess(
            self.quote, flat(self.dividend), flat(self.rate), ql.BlackVolTermStructureHandle(vol)
        )
        self.model = es.BlackScholes(self.spot, self.vol, rate=self.rate, dividend=self.dividend)

    def level(self, low, high):
        """A price that is between so many standard deviations from the spot."""
        deviations = self.random.uniform(low, high)
        return self.spot * math.exp(deviations * self.vol * math.sqrt(self.maturity))

    def barrier(self, knocks_in, up, **terms):
        """Our continuous barrier on the vanilla, and QuantLib's."""
        level = {"above": self.above} if up else {"below": self.below}
        ours = (es.KnockIn if knocks_in else es.KnockOut)(
            self.kind(self.strike), **level, rebate=self.rebate, **({"continuous": True} | terms)
        )
        kind = getattr(ql.Barrier, ("Up" if up else "Down") + ("In" if knocks_in else "Out"))
        theirs = ql.BarrierOption(kind, *level.values(), self.rebate, self.vanilla, self.exercise)
        return ours, theirs

    def check(self, payoff, value, *, slack=1e-9, exact=True, dates=None, n=2**14):
        """`slack` is QuantLib's own error, as a share of the spot."""
        option = es.Option(self.model, payoff, self.maturity, dates=dates)
        if exact:
            assert es.exact(option) == pytest.approx(value, abs=slack * self.spot)
        result = es.estimate(option, n=n, seed=self.seed, threads=1, confidence=1 - 1e-6)
        assert abs(result.value - value) <= result.error + slack * self.spot
        assert result.error < 0.02 * self.spot
        return result


def priced(instrument, engine):
    instrument.setPricingEngine(engine)
    return instrument.NPV()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("up", [0, 1])
@pytest.mark.parametrize("knocks_in", [0, 1])
def test_continuous_barriers_with_rebates(seed, up, knocks_in):
    trade = Trade(seed, up, knocks_in)
    ours, theirs = trade.barrier(knocks_in, up)
    value = priced(theirs, ql.AnalyticBarrierEngine(trade.process))
    trade.check(ours, value, dates=[None, 3][seed % 2])


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", ["KnockIn", "KnockOut"])
def test_double_barriers(seed, name):
    t = Trade(seed, len(name))
    t.strike = t.level(-0.1, 0.1)  # The engine needs a strike between the barriers.
    vanilla = ql.PlainVanillaPayoff(t.side, t.strike)
    kind = getattr(ql.DoubleBarrier, name)
    theirs = ql.DoubleBarrierOption(kind, t.below, t.above, 0, vanilla, t.exercise)
    ours = getattr(es, name)(t.kind(t.strike), below=t.below, above=t.above, continuous=True)
    t.check(ours, priced(theirs, ql.AnalyticDoubleBarrierEngine(t.process, 20)))


@pytest.mark.parametrize("seed", SEEDS)
def test_cash_at_the_hit(seed):
    t = Trade(seed, 1)
    level = {"above": t.above} if t.call else {"below": t.below}
    cash = ql.CashOrNothingPayoff(t.side, *level.values(), t.spot)
    theirs = ql.VanillaOption(cash, ql.AmericanExercise(TODAY, on_day(t.maturity), False))
    ours = es.KnockOut(es.Cash(0), **level, rebate=t.spot, continuous=True)
    t.check(ours, priced(theirs, ql.AnalyticDigitalAmericanEngine(t.process)))


@pytest.mark.parametrize("seed", SEEDS)
def test_cash_at_the_hit_of_either_barrier(seed):
    """QuantLib has no engine for it, but it follows from the values of double no-touches."""
    t = Trade(seed, 2)

    def no_touch(days):
        cash, exercise = ql.CashOrNothingPayoff(t.side, 0, 1), ql.EuropeanExercise(TODAY + days)
        kind = ql.DoubleBarrier.KnockOut
        theirs = ql.DoubleBarrierOption(kind, t.below, t.above, 0, cash, exercise)
        return priced(theirs, ql.AnalyticDoubleBarrierBinaryEngine(t.process))

    # E[exp(-r tau); tau <= T] = 1 - N(T) - r * integral of N, where N is the no-touch's value.
    days = round(360 * t.maturity)
    values = [1.0, *map(no_touch, range(1, days + 1))]
    integral = (sum(values) - (values[0] + values[-1]) / 2) / 360
    ours = es.KnockOut(es.Cash(0), below=t.below, above=t.above, rebate=t.spot, continuous=True)
    t.check(ours, t.spot * (1 - values[-1] - t.rate * integral), slack=2e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_lookbacks(seed):
    t = Trade(seed, 3)
    low, high = (t.spot, t.spot) if seed < 2 else (t.below, t.above)
    lowest, highest = es.Minimum([low], continuous=True), es.Maximum([high], continuous=True)
    dates = [None, 5][seed % 2]
    theirs = ql.ContinuousFloatingLookbackOption(
        low if t.call else high, ql.FloatingTypePayoff(t.side), t.exercise
    )
    value = priced(theirs, ql.AnalyticContinuousFloatingLookbackEngine(t.process))
    t.check(t.kind(lowest if t.call else highest), value, dates=dates, exact=not dates)
    theirs = ql.ContinuousFixedLookbackOption(high if t.call else low, t.vanilla, t.exercise)
    value = priced(theirs, ql.AnalyticContinuousFixedLookbackEngine(t.process))
    t.check(t.kind(t.strike, on=highest if t.call else lowest), value, dates=dates, exact=not dates)


@pytest.mark.parametrize("seed", SEEDS)
def test_forward_starts(seed):
    t = Trade(seed, 4)
    date, scale = int(t.random.integers(11)), t.strike / t.spot
    theirs = ql.ForwardVanillaOption(scale, t.fixings[date], t.vanilla, t.exercise)
    ours = t.kind(es.Fixing(t.maturity * (date + 1) / 12, scale))
    result = t.check(ours, priced(theirs, ql.ForwardEuropeanEngine(t.process)), dates=12, n=2**12)
    assert result.details["smoothing"]["rules"] == ("exponential sum",)


@pytest.mark.parametrize("seed", SEEDS)
def test_seasoned_averages(seed):
    t = Trade(seed, 5)
    past = [t.level(-1, 1) for _ in range(seed + 1)]

    def asian(kind, running):
        return ql.DiscreteAveragingAsianOption(
            kind, running, len(past), t.fixings, t.vanilla, t.exercise
        )

    engine = ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(t.process)
    value = priced(asian(ql.Average.Geometric, math.prod(past)), engine)
    result = t.check(t.kind(t.strike, on=es.GeometricAverage(past)), value, dates=12, n=2**12)
    assert result.error < 1e-10 * t.spot  # Smoothing leaves nothing to sample.
    value = priced(asian(ql.Average.Arithmetic, sum(past)), ql.ChoiAsianEngine(t.process, 8, 2**21))
    ours = t.kind(t.strike, on=es.Average(past))
    result = t.check(ours, value, dates=12, exact=False, slack=3e-5, n=2**12)
    assert result.details["smoothing"]["rules"] == ("exponential sum",)


@pytest.mark.parametrize("seed", SEEDS)
def test_average_strikes(seed):
    t = Trade(seed, 6)
    # Under the share's measure, and with time reversed, an average strike is a fixed one on the
    # prices at 0, ..., T - T/12, with the rate and the dividend exchanged.
    mirror = ql.BlackScholesMertonProcess(
        t.quote, flat(t.rate), flat(t.dividend), t.process.blackVolatility()
    )
    vanilla = ql.PlainVanillaPayoff(-t.side, t.spot)
    terms = t.spot, 1, t.fixings[:-1], vanilla, ql.EuropeanExercise(t.fixings[-2])
    delay = math.exp(-t.dividend * t.maturity / 12)
    theirs = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, *terms)
    value = priced(theirs, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(mirror))
    t.check(t.kind(es.GeometricAverage()), delay * value, dates=12)
    theirs = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, *terms)
    value = priced(theirs, ql.ChoiAsianEngine(mirror, 8, 2**21))
    t.check(t.kind(es.Average()), delay * value, dates=12, exact=False, slack=3e-5)


@pytest.mark.parametrize("seed", range(4))
def test_continuous_barriers_with_cash_dividends(seed):
    t = Trade(seed, 7)
    dates, amounts = [2, 7], t.spot * t.random.uniform(0.01, 0.04, 2)
    paid = {t.maturity * (k + 1) / 12: amount for k, amount in zip(dates, amounts, strict=True)}
    t.model = es.BlackScholes(t.spot, t.vol, rate=t.rate, dividend=t.dividend, cash_dividends=paid)
    ours, theirs = t.barrier(False, seed % 2)
    schedule = ql.DividendVector([t.fixings[k] for k in dates], amounts.tolist())
    engine = ql.FdBlackScholesBarrierEngine(t.process, schedule, 400, 400)
    t.check(ours, priced(theirs, engine), slack=2e-4)


@pytest.mark.parametrize("seed", range(4))
def test_continuous_barriers_with_curves(seed):
    """A rate and a yield that follow the variance only change the clock, rebate and all."""
    t = Trade(seed, 8)
    times, speeds = t.maturity * np.arange(1, 5) / 4, t.random.uniform(0.2, 3, 4)
    speeds /= speeds.mean()
    rate, dividend = (es.Curve(times, each * speeds) for each in (t.rate, t.dividend))
    vol = es.Curve(times, t.vol * np.sqrt(speeds))
    t.model = es.BlackScholes(t.spot, vol, rate=rate, dividend=dividend)
    ours, theirs = t.barrier(seed == 3, seed % 2)
    t.check(ours, priced(theirs, ql.AnalyticBarrierEngine(t.process)))


@pytest.mark.parametrize("seed", range(2))
def test_continuous_barriers_under_heston(seed):
    t = Trade(seed, 9)
    variance = t.vol**2, t.random.uniform(1, 3), t.vol**2, 1.5 * t.vol, t.random.uniform(-0.8, 0)
    t.model = es.Heston(t.spot, *variance, rate=t.rate, dividend=t.dividend)
    process = ql.HestonProcess(flat(t.rate), flat(t.dividend), t.quote, *variance)
    ours, theirs = t.barrier(False, seed % 2)
    engine = ql.FdHestonBarrierEngine(ql.HestonModel(process), 50, 150, 30)
    result = t.check(ours, priced(theirs, engine), exact=False, slack=5e-4, n=2**16)
    assert result.details["time_step_bias"] > 0


@pytest.mark.parametrize("seed", range(3))
def test_discrete_barriers(seed):
    """QuantLib has them only by simulation. Its "biased" barrier is one on the steps alone."""
    t = Trade(seed, 10)
    ours, theirs = t.barrier(seed == 0, seed == 1, continuous=False)
    settings = {"timeSteps": 12, "requiredSamples": 2**15 - 1, "brownianBridge": True}
    value = priced(theirs, ql.MCBarrierEngine(t.process, "ld", isBiased=True, **settings))
    t.check(ours, value, dates=12, slack=5e-4)
