"""QuantLib's simulation engines, finite-difference engines and formulas."""

import QuantLib as ql

from race import cases

TODAY = ql.Date(1, 1, 2025)
# Dates are whole days. So that 50 or 9 periods are equal, rates and variances are restated for a
# calendar on which the whole contract lasts this many days.
DAYS = 450
CLOCK = ql.Actual365Fixed()


def _pace(maturity):
    """The contract's years in one of the calendar's."""
    return maturity * 365 / DAYS


def _curve(rate):
    ql.Settings.instance().evaluationDate = TODAY
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, CLOCK))


def _process(market):
    pace = _pace(market.maturity)
    vol = ql.BlackConstantVol(TODAY, ql.NullCalendar(), market.vol * pace**0.5, CLOCK)
    return ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(market.spot),
        _curve(market.dividend * pace),
        _curve(market.rate * pace),
        ql.BlackVolTermStructureHandle(vol),
    )


def _assets(market):
    indices = range(market.assets)
    corr = ql.Matrix([[1 if i == j else market.corr for j in indices] for i in indices])
    return [_process(market)] * market.assets, corr


def _call(strike):
    return ql.PlainVanillaPayoff(ql.Option.Call, strike)


def _priced(option, engine, bounded=False):
    option.setPricingEngine(engine)
    return option.NPV(), 1.96 * option.errorEstimate() if bounded else None


def _asian_option():
    market = cases.ASIAN
    fixings = [TODAY + DAYS // market.dates * k for k in range(1, market.dates + 1)]
    return ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic,
        0.0,
        0,
        fixings,
        _call(market.strike),
        ql.EuropeanExercise(fixings[-1]),
    )


def asian_paths(seed, paths):
    process = _process(cases.ASIAN)
    engine = ql.MCDiscreteArithmeticAPEngine(process, "pr", requiredSamples=paths, seed=seed)
    return _priced(_asian_option(), engine, bounded=True)


def asian_sobol(seed, paths):
    engine = ql.MCDiscreteArithmeticAPEngine(
        _process(cases.ASIAN),
        "ld",
        brownianBridge=True,
        controlVariate=True,
        requiredSamples=paths,
        seed=seed,
    )
    return _priced(_asian_option(), engine)


def asian_formula(seed):
    return _priced(_asian_option(), ql.TurnbullWakemanAsianEngine(_process(cases.ASIAN)))


def _basket_option():
    market = cases.BASKET
    payoff = ql.AverageBasketPayoff(_call(market.strike), market.assets)
    return ql.BasketOption(payoff, ql.EuropeanExercise(TODAY + DAYS))


def basket_sobol(seed, paths):
    assets = ql.StochasticProcessArray(*_assets(cases.BASKET))
    engine = ql.MCEuropeanBasketEngine(assets, "ld", timeSteps=1, requiredSamples=paths, seed=seed)
    return _priced(_basket_option(), engine)


def basket_formula(seed, fineness):
    return _priced(_basket_option(), ql.ChoiBasketEngine(*_assets(cases.BASKET), fineness))


def _heston_process(model, scheme=ql.HestonProcess.QuadraticExponentialMartingale):
    v0, kappa, theta, xi, rho, spot = cases.HESTON[model]
    quote = ql.makeQuoteHandle(spot)
    return ql.HestonProcess(_curve(0), _curve(0), quote, v0, kappa, theta, xi, rho, scheme)


def _heston_call(strike):
    return ql.VanillaOption(_call(strike), ql.EuropeanExercise(TODAY + 365))


def _call_or_spread(engine, strike, digital, width):
    """Heston's engines take only plain payoffs, so a digital is a narrow spread of calls."""
    if not digital:
        return _priced(_heston_call(strike), engine)
    low, high = (_priced(_heston_call(strike + k * width / 2), engine)[0] for k in (-1, 1))
    return (low - high) / width, None


def heston_paths(seed, paths):
    process = _heston_process("1", ql.HestonProcess.FullTruncation)
    engine = ql.MCEuropeanHestonEngine(
        process, "pr", timeSteps=cases.EULER_STEPS, requiredSamples=paths, seed=seed
    )
    return _priced(_heston_call(cases.HESTON["1"].spot), engine, bounded=True)


def heston_sobol(seed, model, digital, steps, paths):
    engine = ql.MCEuropeanHestonEngine(
        _heston_process(model), "ld", timeSteps=steps, requiredSamples=paths, seed=seed
    )
    return _call_or_spread(engine, cases.HESTON[model].spot, digital, width=0.5)


def heston_formula(seed, model, digital):
    engine = ql.AnalyticHestonEngine(ql.HestonModel(_heston_process(model)))
    return _call_or_spread(engine, cases.HESTON[model].spot, digital, width=0.01)


def heston_asian(seed, model, steps, paths, sequence="pr"):
    """A year's monthly Asian call, with the geometric one as a control. Each month has 30 days."""
    (v0, kappa, theta, xi, rho, spot), _ = cases.MARKET_HESTON[model]
    variance = (365 / 360 * each for each in (v0, kappa, theta, xi))
    process = ql.HestonProcess(_curve(0), _curve(0), ql.makeQuoteHandle(spot), *variance, rho)
    dates = [TODAY + 30 * month for month in range(1, 13)]
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, dates, _call(spot), ql.EuropeanExercise(dates[-1])
    )
    engine = ql.MCDiscreteArithmeticAPHestonEngine(
        process, sequence, requiredSamples=paths, seed=seed, timeSteps=steps, controlVariate=True
    )
    return _priced(option, engine, bounded=sequence == "pr")


def heston_european(model, digital):
    """The value of a call or a digital at the money, by Fourier inversion."""
    (v0, kappa, theta, xi, rho, spot), maturity = model
    variance = (maturity * each for each in (v0, kappa, theta, xi))
    process = ql.HestonProcess(_curve(0), _curve(0), ql.makeQuoteHandle(spot), *variance, rho)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-11, 10**6)
    return _call_or_spread(engine, spot, digital, width=0.002)[0]


def _regression(market, seed, paths, training):
    """Cubics, on antithetic paths. QuantLib counts a pair as one sample."""
    return {
        "timeSteps": market.dates,
        "antitheticVariate": True,
        "polynomOrder": 3,
        "requiredSamples": paths // 2,
        "nCalibrationSamples": training // 2,
        "seed": seed,
    }


def put(seed, paths, training):
    market = cases.PUT
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, market.strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + DAYS))
    settings = _regression(market, seed, paths, training)
    engine = ql.MCAmericanEngine(_process(market), "pr", seedCalibration=seed + 1000, **settings)
    return _priced(option, engine, bounded=True)


def max_call(seed, paths, training):
    market = cases.MAX_CALL
    payoff = ql.MaxBasketPayoff(_call(market.strike))
    option = ql.BasketOption(payoff, ql.AmericanExercise(TODAY, TODAY + DAYS))
    assets = ql.StochasticProcessArray(*_assets(market))
    engine = ql.MCAmericanBasketEngine(assets, "pr", **_regression(market, seed, paths, training))
    return _priced(option, engine, bounded=True)


def _exercise_dates(market):
    period = DAYS // market.dates
    return ql.BermudanExercise([TODAY + period * k for k in range(1, market.dates + 1)])


def put_pde(seed, steps, nodes):
    market = cases.PUT
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, market.strike)
    engine = ql.FdBlackScholesVanillaEngine(_process(market), steps, nodes)
    return _priced(ql.VanillaOption(payoff, _exercise_dates(market)), engine)


def max_call_pde(seed, steps, nodes):
    market = cases.MAX_CALL
    option = ql.BasketOption(ql.MaxBasketPayoff(_call(market.strike)), _exercise_dates(market))
    process = _process(market)
    engine = ql.Fd2dBlackScholesVanillaEngine(process, process, market.corr, nodes, nodes, steps)
    return _priced(option, engine)


def _one_year(spot, vol, rate):
    """A process on which 365 days make the year."""
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, CLOCK)
    return ql.BlackScholesProcess(
        ql.makeQuoteHandle(spot), _curve(rate), ql.BlackVolTermStructureHandle(surface)
    )


def knock_out(spot, vol, rate, below, above, dates, paths):
    """A one-year call at the money. The "biased" engine watches its time steps alone."""
    kind = ql.Barrier.DownOut if below else ql.Barrier.UpOut
    option = ql.BarrierOption(
        kind, below or above, 0, _call(spot), ql.EuropeanExercise(TODAY + 365)
    )
    engine = ql.MCBarrierEngine(
        _one_year(spot, vol, rate),
        "ld",
        timeSteps=dates,
        brownianBridge=True,
        requiredSamples=paths,
        isBiased=True,
        seed=1,
    )
    return _priced(option, engine)[0]


def worst_of_put(spot, vols, rate, corr, paths):
    """A one-year put at the money."""
    matrix = [[1 if i == j else corr for j in range(len(vols))] for i in range(len(vols))]
    processes = ql.StochasticProcessArray([_one_year(spot, vol, rate) for vol in vols], matrix)
    payoff = ql.MinBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Put, spot))
    engine = ql.MCEuropeanBasketEngine(processes, "ld", timeSteps=1, requiredSamples=paths, seed=1)
    return _priced(ql.BasketOption(payoff, ql.EuropeanExercise(TODAY + 365)), engine)[0]
