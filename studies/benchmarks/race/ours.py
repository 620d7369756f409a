"""Estimand, on one thread. Only the throughput, Bermudan and fitting rows name a method."""

import estimand as es
from race import cases


def _black_scholes(market):
    if market.assets == 1:
        return es.BlackScholes(market.spot, market.vol, rate=market.rate, dividend=market.dividend)
    spots = [market.spot] * market.assets
    return es.BlackScholes(
        spots, market.vol, rate=market.rate, dividend=market.dividend, corr=market.corr
    )


def asian_option(market=cases.ASIAN, construction="auto"):
    payoff = es.Call(market.strike, on=es.Average())
    return es.Option(
        _black_scholes(market),
        payoff,
        market.maturity,
        dates=market.dates,
        construction=construction,
    )


def basket_option(market=cases.BASKET):
    payoff = es.Call(market.strike, on=es.Basket([1 / market.assets] * market.assets))
    return es.Option(_black_scholes(market), payoff, market.maturity)


def heston_option(model="1", digital=False, steps=None):
    terms = cases.HESTON[model]
    payoff = (es.DigitalCall if digital else es.Call)(terms.spot)
    return es.Option(es.Heston(**terms._asdict()), payoff, 1.0, steps=steps)


def put_option(market=cases.PUT):
    return es.Bermudan(_black_scholes(market), es.Put(market.strike), market.maturity, market.dates)


def max_call_option(market=cases.MAX_CALL):
    payoff = es.Call(market.strike, on=es.Best())
    return es.Bermudan(_black_scholes(market), payoff, market.maturity, market.dates)


def _run(problem, method, seed, **budget):
    result = es.estimate(problem, method, seed=seed, threads=1, **budget)
    if result.converged is False:
        raise RuntimeError(f"Seed {seed} did not converge: {result}")
    return result.value, result.error


def heston_paths(seed, paths):
    return _run(heston_option(steps=cases.EULER_STEPS), es.MonteCarlo(), seed, n=paths)


def asian_paths(seed, paths):
    return _run(asian_option(), es.MonteCarlo(), seed, n=paths)


def asian(seed, atol):
    return _run(asian_option(), None, seed, atol=atol)


def basket(seed, atol):
    return _run(basket_option(), None, seed, atol=atol)


def heston(seed, model, digital, rtol):
    return _run(heston_option(model, digital), None, seed, rtol=rtol)


def heston_formula(seed, model, digital):
    return es.exact(heston_option(model, digital)), None


def put(seed, paths, training):
    return _run(put_option(), es.make("lsm", training=training), seed, n=paths)


def max_call(seed, paths, training):
    return _run(max_call_option(), es.make("lsm", training=training), seed, n=paths)


def sine(seed, atol):
    return _run(es.Integral(cases.sine, cases.SINE_DIM), None, seed, atol=atol)


def keister(seed, atol):
    from scipy import stats  # Slow to import, and the other rows' cold starts do without it.

    problem = es.Expectation(cases.keister, [stats.norm()] * cases.KEISTER_DIM)
    return _run(problem, None, seed, atol=atol)


def fit(seed, points, degree):
    return _run(
        es.Integral(cases.sine, cases.SINE_DIM), es.MCLS(es.Legendre(degree)), seed, n=points
    )
