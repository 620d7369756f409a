"""Bermudan options against QuantLib's least-squares engines, on one thread."""

import numpy as np
import QuantLib as ql
from harness import Scoreboard, best_times, in_new_process

import estimand as es
from estimand_lsm import LSM

PUT = es.Bermudan(es.BlackScholes(36, 0.2, rate=0.06), es.Put(40), 1, 50)
PAIR = es.BlackScholes([100, 100], 0.2, rate=0.05, dividend=0.1)
MAX_CALL, MAX_CALL_VALUE = es.Bermudan(PAIR, es.Call(100, on=es.Best()), 3, 9), 13.902

TODAY = ql.Date(1, 1, 2025)
DAYS = ql.Actual360()


def process(spot, rate, dividend):
    ql.Settings.instance().evaluationDate = TODAY
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, dividend, DAYS)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, DAYS)),
    )


def sizes(training, seed):
    """Cubics and 100,000 pricing paths. QuantLib counts an antithetic pair as one sample."""
    return {
        "antitheticVariate": True,
        "polynomOrder": 3,
        "requiredSamples": 50_000,
        "nCalibrationSamples": training // 2,
        "seed": seed,
    }


def quantlib_put(training, seed):
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 40)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + 360))
    settings = {"timeSteps": 50, "seedCalibration": seed + 1000, **sizes(training, seed)}
    option.setPricingEngine(ql.MCAmericanEngine(process(36, 0.06, 0), "pr", **settings))
    return option.NPV()


def quantlib_max_call(training, seed):
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.AmericanExercise(TODAY, TODAY + 1080))
    assets = ql.StochasticProcessArray([process(100, 0.05, 0.1)] * 2, ql.Matrix([[1, 0], [0, 1]]))
    settings = {"timeSteps": 9, **sizes(training, seed)}
    option.setPricingEngine(ql.MCAmericanBasketEngine(assets, "pr", **settings))
    return option.NPV()


def race(board, name, truth, ours, theirs, speedup, their_seeds):
    """Time both in turn, each run on a new seed, and compare those runs' errors."""
    errors = {ours: [], theirs: []}

    def run(price):
        errors[price].append(price(len(errors[price]) + 1) - truth)

    our_time, their_time = best_times(
        lambda: run(ours), lambda: run(theirs), rounds=their_seeds - 1
    )
    while len(errors[ours]) < 20:
        run(ours)
    our_rms, their_rms = (np.sqrt(np.mean(np.square(errors[each]))) for each in (ours, theirs))
    note = f"{1e3 * our_time:.0f} ms against {1e3 * their_time:.0f} ms"
    board.show(f"{name}: times faster", their_time / our_time, at_least=speedup, note=note)
    note = f"{our_rms:.2g} against {their_rms:.2g} over {their_seeds} seeds"
    board.show(f"{name}: our RMS error over theirs", our_rms / their_rms, at_most=1, note=note)


def ours(option, method, n):
    return lambda seed: es.estimate(option, method, n=n, seed=seed, threads=1).value


def main():
    board, put_value = Scoreboard("Bermudan options"), es.exact(PUT)
    race(
        board,
        "Put, 10^5 + 10^5 paths each",
        put_value,
        ours(PUT, LSM(training=100_000), 100_000),
        lambda seed: quantlib_put(100_000, seed),
        speedup=10,
        their_seeds=3,
    )
    race(
        board,
        "Put, at no larger error",
        put_value,
        ours(PUT, LSM(), 2**12),
        lambda seed: quantlib_put(20_000, seed),
        speedup=20,
        their_seeds=5,
    )
    race(
        board,
        "Max-call, at no larger error",
        MAX_CALL_VALUE,
        ours(MAX_CALL, LSM(training=2**13), 2**13),
        lambda seed: quantlib_max_call(20_000, seed),
        speedup=20,
        their_seeds=8,
    )

    for name, option, truth, width in (
        ("Put", PUT, put_value, 0.02),
        ("Max-call", MAX_CALL, MAX_CALL_VALUE, 0.06),
    ):
        result = es.estimate(option, LSM(upper=True), n=10**6, seed=1, threads=1)
        low, high = result.interval
        note = f"[{low:.4f}, {high:.4f}] around {truth:.4f}, in {result.seconds:.1f} s"
        board.show(f"{name}, n = 10^6: the interval's width", high - low, at_most=width, note=note)

    more_dates = es.Bermudan(PUT.model, PUT.payoff, 1, 500)
    runs = ((PUT, 2**16), (PUT, 10 * 2**16), (more_dates, 2**16))
    timed = (ours(option, LSM(training=2**14), n) for option, n in runs)
    usual, paths, dates = best_times(*(lambda f=f: f(1) for f in timed), rounds=2)
    board.show("Put: time for ten times the pricing paths", paths / usual, at_most=11)
    board.show("Put: time for ten times the dates", dates / usual, at_most=13)
    code = (
        "import estimand as es; model = es.BlackScholes(36, 0.2, rate=0.06); "
        "es.estimate(es.Bermudan(model, es.Put(40), 1, {}), es.make('lsm', training=2**17), n=4096)"
    )
    few, many = (in_new_process(code.format(count))[1] for count in (50, 500))
    board.show("Put: peak memory for ten times the dates", many / few, at_most=1.2)
    board.finish()


if __name__ == "__main__":
    main()
