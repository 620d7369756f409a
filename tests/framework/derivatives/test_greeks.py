"""`Greeks`. A comparison allows two error bars, and so fails with a chance below 0.1%."""

import math
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand.plugin import Model

BS = es.BlackScholes(100, 0.25, rate=0.05, dividend=0.02)
HESTON = es.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, rate=0.05, dividend=0.02)
BROKEN = es.Heston(100, 0.04, 0.5, 0.04, 1.0, -0.9)
PAIR = es.BlackScholes([100, 90], [0.2, 0.35], rate=0.05, dividend=[0.02, 0], corr=0.4)
CALL = es.Option(BS, es.Call(105), 1.0)
ASIAN = es.Option(BS, es.Call(100, on=es.Average()), 1.0, dates=12)
BASKET = es.Option(PAIR, es.Call(100, on=es.Basket([0.6, 0.4])), 1.0)
BARRIER = es.Option(BS, es.KnockOut(es.Call(100), above=130, continuous=True), 1.0)


def assert_holds(result, truth):
    assert result.converged is not False
    assert np.all(np.abs(result.value - np.asarray(truth)) <= 2 * result.error), result


def call_greeks(spot, strike, vol, rate, dividend, time):
    """Black and Scholes's price, delta, gamma, vega, rho and theta."""
    deviation, held = vol * math.sqrt(time), math.exp(-dividend * time)
    d1 = (math.log(spot / strike) + (rate - dividend) * time) / deviation + deviation / 2
    cash = strike * math.exp(-rate * time) * stats.norm.cdf(d1 - deviation)
    delta, vega = held * stats.norm.cdf(d1), spot * held * stats.norm.pdf(d1) * math.sqrt(time)
    theta = -vega * vol / (2 * time) - rate * cash + dividend * spot * delta
    return np.array(
        [spot * delta - cash, delta, vega / (spot**2 * vol * time), vega, time * cash, theta]
    )


CALL_GREEKS = call_greeks(100, 105, 0.25, 0.05, 0.02, 1.0)


@pytest.mark.parametrize(("method", "rtol"), [(None, 1e-3), (None, 1e-7), ("sobol", 2e-2)])
def test_the_usual_greeks_of_a_call(method, rtol):
    result = es.estimate(es.Greeks(CALL), method, rtol=rtol, seed=1)
    assert result.names == ("price", "delta", "gamma", "vega", "rho", "theta")
    assert_holds(result, CALL_GREEKS)


@pytest.mark.parametrize(
    ("spot", "strike", "time"), [(100, 105, 1.0), (1e-4, 1.02e-4, 1 / 365), (50, 150, 2.0)]
)
def test_exact_greeks(spot, strike, time):
    option = es.Option(es.BlackScholes(spot, 0.25, rate=0.05, dividend=0.02), es.Call(strike), time)
    truth = call_greeks(spot, strike, 0.25, 0.05, 0.02, time)
    assert es.exact(es.Greeks(option)) == pytest.approx(truth, rel=1e-7)
    assert_holds(es.estimate(es.Greeks(option), rtol=1e-4, seed=1), truth)


# From QuantLib's analytic engines, differenced where they give no Greek.
PUBLISHED = [
    (es.Option(BS, es.DigitalCall(105), 1.0), "vega", -0.0741528410202, 1e-3),
    (ASIAN, ["delta", "gamma", "vega"], [0.549038269926, 0.0247594564019, 23.2735065101], 1e-4),
    (BASKET, ["delta[0]", "gamma[0,0]", "corr"], [0.301949407, 0.00695142719, 2.81209428], 1e-4),
    (es.Option(HESTON, es.Call(100), 1.0), ["delta", "rho"], [0.688456067, 60.2172501], 1e-3),
    (es.Option(HESTON, es.Call(100), 1.0), "v0", 46.5928404794, 1e-3),
    (es.Option(HESTON, es.DigitalCall(100), 1.0), "delta", 0.0187207659145, 1e-3),
    (es.Option(HESTON, es.DigitalCall(100), 1.0), "gamma", -0.00120497275473, 1e-2),
    (es.Option(BROKEN, es.Call(100), 1.0), ["delta", "v0"], [0.795802226, 60.2133836], 2e-2),
    (BARRIER, "gamma", -0.00617884555625, 2e-2),
]


@pytest.mark.parametrize(("contract", "names", "truth", "rtol"), PUBLISHED)
def test_published_greeks(contract, names, truth, rtol):
    greeks = es.Greeks(contract, names)
    assert_holds(es.estimate(greeks, rtol=rtol, seed=1), truth)
    if contract not in (ASIAN, BASKET):
        assert es.exact(greeks) == pytest.approx(truth, rel=1e-5)


def test_a_delta_that_is_nearly_zero_takes_an_atol_by_name():
    greeks = es.Greeks(BARRIER, ["price", "delta"])
    with pytest.warns(es.AccuracyWarning, match="'delta' is nearly 0.*give atol"):
        es.estimate(greeks, "random", rtol=5e-2, seed=1)
    assert_holds(es.estimate(greeks, rtol=2e-2, atol={"delta": 1e-3}, seed=1)["delta"], -8.3717e-5)


@pytest.mark.parametrize("corr", [None, 0.3])
@pytest.mark.parametrize("name", ["vol[1]", "corr[0,2]"])
def test_a_small_bump_of_a_symmetric_basket_moves_its_paths_little(corr, name):
    option = es.Option(
        es.BlackScholes([100] * 3, 0.3, corr=corr), es.Call(100, es.Best()), 1, dates=4
    )
    bumped = es.Greeks(option, name)._family.moved(((0, 1e-6),))
    noise = np.random.default_rng(1).standard_normal((8, 12))
    paths = [each.arranged(ordered=True).inputs(noise) for each in (option, bumped)]
    assert 0 < np.abs(paths[1] / paths[0] - 1).max() < 1e-5


def test_the_vegas_of_a_basket_without_smoothing():
    # The geometric mean of three like assets is log-normal, and each has a third of its vega.
    model = es.BlackScholes([100] * 3, 0.3, corr=0.3)
    option = es.Option(model, lambda s: np.maximum(s[:, -1].prod(axis=1) ** (1 / 3) - 100, 0), 1)

    def price(vol):
        deviation = vol * math.sqrt(1.6 / 3)
        return call_greeks(100, 100, deviation, 0, (vol**2 - deviation**2) / 2, 1)[0]

    result = es.estimate(es.Greeks(option, "vega"), "sobol", rtol=2e-2, seed=1)
    assert result.names == ("vega[0]", "vega[1]", "vega[2]")
    assert_holds(result, (price(0.3001) - price(0.2999)) / 6e-4)


def test_a_smoothed_symmetric_basket_is_as_cheap_as_its_price():
    option = es.Option(
        es.BlackScholes([100] * 4, 0.4, corr=0.3), es.Call(100, es.Basket([0.25] * 4)), 1
    )
    result = es.estimate(es.Greeks(option, ["price", "delta"]), rtol=1e-4, seed=1)
    assert result.evaluations < 5000
    # The price is homogeneous in the spots and the strike.
    digital = es.estimate(
        es.Option(option.model, es.DigitalCall(100, option.payoff.on), 1), rtol=1e-6
    )
    assert_holds(result["delta[2]"], (result["price"].value + 100 * digital.value) / 400)


def test_names_with_several_assets_and_payoffs():
    assert es.Greeks(BASKET, "gamma").output_names == tuple(
        f"gamma[{i},{j}]" for i in "01" for j in "01"
    )
    both = es.Option(BS, {"call": es.Call(105), "put": es.Put(105)}, 1.0)
    result = es.estimate(es.Greeks(both, ["delta", "spot*vol"]), rtol=1e-4, seed=1)
    assert result.names == ("call.delta", "call.spot*vol", "put.delta", "put.spot*vol")
    assert_holds(result["put.delta"], CALL_GREEKS[1] - math.exp(-0.02))
    deltas = [call_greeks(100, 105, vol, 0.05, 0.02, 1)[1] for vol in (0.24999, 0.25001)]
    assert_holds(result["call.spot*vol"], (deltas[1] - deltas[0]) / 2e-5)


def test_curves_move_in_parallel_and_come_nearer():
    vol, rate = es.Curve([0.4, 1], [0.2, 0.3]), es.Curve([0.5, 1], [0.02, 0.06])
    option = es.Option(es.BlackScholes(100, vol, rate=rate), es.Call(100), 1.0)
    mean_vol = math.sqrt(0.4 * 0.04 + 0.6 * 0.09)
    price, delta, gamma, vega, rho, _ = call_greeks(100, 100, mean_vol, 0.04, 0, 1)
    theta = 0.02 * (price - 100 * delta) - 0.5 * (0.2 * 100) ** 2 * gamma  # From the PDE.
    truth = [price, delta, gamma, vega * 0.26 / mean_vol, rho, theta]
    assert_holds(es.estimate(es.Greeks(option), rtol=1e-5, seed=1), truth)


def test_theta_moves_a_fixing_and_a_dividend():
    forward_start = es.Option(BS, es.Call(es.Fixing(0.25)), 1.0, dates=[0.25, 1.0])
    price = math.exp(-0.02 * 0.25) * call_greeks(100, 100, 0.25, 0.05, 0.02, 0.75)[0]
    assert_holds(es.estimate(es.Greeks(forward_start, "theta"), atol=1e-3, seed=1), 0.02 * price)
    model = es.BlackScholes(100, 0.2, rate=0.05, cash_dividends={0.5: 4})
    share = es.Option(model, lambda s: s[:, -1, 0], 1.0)
    theta = es.estimate(es.Greeks(share, "theta"), atol=2e-2, seed=1)
    assert_holds(theta, -0.05 * 4 * math.exp(-0.025))


def test_a_diffusion_that_changes_with_time():
    model = es.Diffusion(1.0, lambda t, x: t + 0 * x, lambda t, x: 0.3)
    greeks = es.Greeks(es.Option(model, lambda x: x[:, -1, 0] ** 2, 1.0))
    result = es.estimate(greeks, atol=2e-2, seed=1)
    assert result.names == ("price", "delta", "gamma", "rho", "theta")
    assert_holds(result, [2.34, 3.0, 2.0, -2.34, -0.09])
    assert result.notes == ("the rate moves in no function that the model was given",)


@dataclass(frozen=True)
class Bachelier(Model):
    level: float
    sigma: float
    growth: float = 0.0
    factors = 1

    @property
    def initial_state(self):
        return np.array([self.level])

    def simulate(self, start, grid, normals):
        vols = self.sigma * (1 + self.growth * grid.times[:-1]) * np.sqrt(grid.dt)
        walk = np.cumsum(normals[:, :, 0] * vols, axis=1)
        return (start + np.pad(walk, ((0, 0), (1, 0))))[:, grid.observed, np.newaxis]


def test_a_strangers_model():
    result = es.estimate(es.Greeks(es.Option(Bachelier(5, 2), es.Call(5), 1.0)), rtol=1e-2, seed=1)
    density = stats.norm.pdf(0)
    assert result.names == ("price", "delta", "gamma", "vega", "theta")
    assert_holds(result, [2 * density, 0.5, density / 2, density, -density])
    changing = es.Option(Bachelier(5, 2, growth=1), es.Call(5), 1.0)
    assert "theta" not in es.Greeks(changing).names
    with pytest.raises(es.InvalidInput, match="change with time"):
        es.Greeks(changing, "theta")


def test_parameters_at_the_edge_of_their_range():
    still = es.Option(es.BlackScholes(100, 0.0), es.Call(100), 1.0)
    assert_holds(es.estimate(es.Greeks(still, "vega"), rtol=1e-2, seed=1), 100 * stats.norm.pdf(0))
    # Margrabe's exchange option, whose volatility is the root of 0.13 - 0.12 corr.
    pair = es.BlackScholes([100, 100], [0.2, 0.3], corr=-1)
    exchange = es.Option(pair, es.Call(0, on=es.Basket([1, -1])), 1.0)
    truth = -0.12 * call_greeks(100, 100, 0.5, 0, 0, 1)[3]
    assert_holds(es.estimate(es.Greeks(exchange, "corr"), rtol=2e-2, seed=1), truth)


def test_a_bump_does_not_change_the_scheme():
    model = es.Heston(100, 0.04, 1.0, 0.04, 0.4, -0.5)  # 4 kappa theta = xi^2, where "auto" turns.
    greeks = es.Greeks(es.Option(model, es.Call(100), 1.0), "model.theta")
    assert_holds(es.estimate(greeks, rtol=1e-2, seed=1), es.exact(greeks))


def test_greeks_survive_a_pickle():
    greeks = es.Greeks(BASKET, "vega")
    copy = pickle.loads(pickle.dumps(greeks))
    assert copy == greeks
    runs = [es.estimate(each, "random", n=4096, seed=1).value for each in (greeks, copy)]
    assert np.array_equal(*runs)


def test_bad_names_list_the_known_ones():
    with pytest.raises(es.InvalidInput, match=r"'vega'.*Heston lacks.*'v0'.*'model\.rho'"):
        es.Greeks(es.Option(HESTON, es.Call(100), 1.0), "vega")
    with pytest.raises(es.InvalidInput, match="Did you mean 'delta'"):
        es.Greeks(CALL, "detla")
    with pytest.raises(es.InvalidInput, match=r"only 'delta\[0\]', 'delta\[1\]'"):
        es.Greeks(BASKET, "delta[2]")
    with pytest.raises(es.InvalidInput, match="use Derivative"):
        es.Greeks(es.Integral(np.exp, 1))
    with pytest.raises(es.InvalidInput, match="past the limit"):
        es.Greeks(es.Option(es.BlackScholes([1] * 40, 0.2), es.Call(1, es.Basket([1] * 40)), 1))


@pytest.mark.parametrize("method", [None, "sobol"])
def test_a_certain_payoff_in_a_list_does_not_prolong_the_run(method):
    model = es.BlackScholes(100, 0.25, rate=0.05)
    option = es.Option(model, {"bond": es.Cash(1), "call": es.Call(100)}, 1.0)
    for problem in (option, es.Greeks(option, ["price", "delta", "rho"])):
        result = es.estimate(problem, method, rtol=1e-2, atol=1e-3, seed=1, confidence=1 - 1e-4)
        assert result.converged
        assert result.evaluations < 10**5
        bond = np.exp(-0.05) * np.array([1, 0, -1])[: result.value.size // 2]
        call = es.Option(model, es.Call(100), 1.0)
        truth = [*bond, *es.exact(es.Greeks(call, ["price", "delta", "rho"]))[: bond.size]]
        assert np.all(np.abs(result.value - truth) <= result.error + 1e-15)


def test_a_greek_that_is_zero_on_every_path_gets_a_bar():
    model = es.BlackScholes([100, 100], 0.25, corr=0.3)
    first = es.Option(model, lambda paths: np.maximum(paths[:, -1, 0] - 100, 0), 1.0)
    result = es.estimate(es.Greeks(first, "delta"), "sobol", atol=5e-3, seed=1)
    assert result.converged
    assert result.evaluations < 10**5
    assert result["delta[1]"].value == 0 < result["delta[1]"].error
