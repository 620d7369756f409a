"""Intervals are checked at 99.9%, so each check would fail by chance once in a thousand seeds."""

import numpy as np
import pytest
import QuantLib as ql
from attrs import frozen
from scipy import signal, special, stats

import estimand as es
from estimand.plugin import Model
from estimand_lsm import LSM, RandomTree

RATE, VOL, INTENSITY, JUMP_MEAN, JUMP_SPREAD = 0.05, 0.15, 0.5, -0.2, 0.15
DRIFT = RATE - VOL**2 / 2 - INTENSITY * np.expm1(JUMP_MEAN + JUMP_SPREAD**2 / 2)


@frozen
class Merton(Model):
    """A jump-diffusion, written on the public interface alone."""

    initial_state = np.array([100.0])
    factors = 3
    rate = RATE

    def simulate(self, start, grid, normals):
        moves = np.zeros((len(normals), grid.steps + 1))
        for step, dt in enumerate(grid.dt):
            diffusion, arrival, size = normals[:, step].T
            jumps = np.searchsorted(
                special.pdtr(np.arange(12), INTENSITY * dt), special.ndtr(arrival)
            )
            moves[:, step + 1] = DRIFT * dt + VOL * dt**0.5 * diffusion
            moves[:, step + 1] += JUMP_MEAN * jumps + JUMP_SPREAD * jumps**0.5 * size
        return (start * np.exp(moves.cumsum(axis=1)))[:, grid.observed, np.newaxis]


def merton_put(dates):
    """Backward induction on a fine grid of log-prices."""
    x, dt, jumps = np.linspace(-4, 4, 8001), 1 / dates, np.arange(12)[:, np.newaxis]
    spreads = np.sqrt(VOL**2 * dt + jumps * JUMP_SPREAD**2)
    densities = stats.norm.pdf(x, DRIFT * dt + jumps * JUMP_MEAN, spreads)
    weights = (stats.poisson.pmf(jumps, INTENSITY * dt) * densities).sum(axis=0) * 0.001
    paid, waiting = np.maximum(100 - 100 * np.exp(x), 0), 0
    for _ in range(dates):
        waiting = signal.fftconvolve(np.maximum(paid, waiting), weights[::-1], "same")
        waiting *= np.exp(-RATE * dt)
    return waiting[4000]


def bracket(option, truth, within, method=None, **budget):
    result = es.estimate(option, method or LSM(upper=True), seed=1, **budget)
    low, high = result.at(0.999).interval
    assert low <= truth <= high
    assert result.error < within * truth
    return result


def test_a_strangers_model():
    bracket(es.Bermudan(Merton(), es.Put(100), 1, 8), merton_put(8), 0.015)
    bracket(es.Bermudan(Merton(), es.Put(100), 1, 3), merton_put(3), 0.15, RandomTree(20), n=300)


def test_heston_in_continuous_time_matches_quantlibs_finite_differences():
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    rates = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed()))
        for r in (0.06, 0)
    ]
    process = ql.HestonProcess(
        *rates, ql.QuoteHandle(ql.SimpleQuote(100)), 0.04, 1.5, 0.04, 0.5, -0.7
    )
    exercise = ql.BermudanExercise([today + 73 * k for k in range(1, 6)])
    theirs = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), exercise)
    theirs.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(process), 100, 200, 60))
    option = es.Bermudan(es.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, rate=0.06), es.Put(100), 1, 5)
    result = bracket(option, theirs.NPV(), 0.01, rtol=0.01)
    assert result.bias > 0
    assert "leaves out" not in str(result)
    policy = result.details["policy"]
    assert policy.boundary(0.08)[2] < policy.boundary(0.02)[2] < 100


def test_a_jacobi_call_is_worth_its_european_value():
    model = es.Jacobi(100, 0.04, 0.5, 0.04, 0.15, -0.5, 1e-4, 0.08, rate=0.05)
    truth = es.exact(es.Option(model, es.Call(100), 0.25))
    bracket(es.Bermudan(model, es.Call(100), 0.25, 4), truth, 0.02)


def test_open_steps_cover_the_bias_that_given_steps_leave_out():
    model = es.Diffusion(36, lambda t, x: 0.06 * x, lambda t, x: 0.5 * x, rate=0.06)
    truth = es.exact(es.Bermudan(es.BlackScholes(36, 0.5, rate=0.06), es.Put(28), 1, 2))
    bracket(es.Bermudan(model, es.Put(28), 1, 2), truth, 0.02, rtol=0.02)
    coarse = es.estimate(es.Bermudan(model, es.Put(28), 1, 2, steps=2), LSM(), seed=1)
    assert coarse.interval[0] > truth
    assert "time-step bias" in str(coarse)


def test_a_geometric_basket_of_correlated_assets_is_one_asset():
    model = es.BlackScholes([100] * 4, [0.1, 0.2, 0.3, 0.4], rate=0.05, corr=0.4)
    drift, covariance = model.log_normal_law(1)
    dividend = 0.05 - drift.mean() - covariance.mean() / 2
    single = es.BlackScholes(100, covariance.mean() ** 0.5, rate=0.05, dividend=dividend)
    payoff = es.Put(100, on=lambda paths: np.exp(np.log(paths[:, -1]).mean(axis=1)))
    bracket(
        es.Bermudan(model, payoff, 1, 5), es.exact(es.Bermudan(single, es.Put(100), 1, 5)), 0.01
    )


@pytest.mark.parametrize(
    ("model", "on"),
    [
        (es.BlackScholes([36, 500], [0.2, 0.3], rate=0.06, corr=0.5), es.Worst()),
        (es.BlackScholes([1, 2, 36], [0.4, 0.1, 0.2], rate=0.06), es.Best()),
        (es.BlackScholes([36] * 3, 0.2, rate=0.06, corr=1), es.Best()),
        (es.BlackScholes([36, 0], 0.2, rate=0.06), es.Basket([1, 1])),
    ],
)
def test_several_assets_of_which_one_matters(model, on):
    truth = es.exact(es.Bermudan(es.BlackScholes(36, 0.2, rate=0.06), es.Put(40), 1, 5))
    bracket(es.Bermudan(model, es.Put(40, on=on), 1, 5), truth, 0.01, n=2**15)
