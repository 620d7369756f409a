import math

import mpmath as mp
import numpy as np
import pytest
import QuantLib as ql
from attrs import evolve, frozen
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import estimand as es
from estimand.closed_forms.exact import closed_form
from estimand.closed_forms.fourier import FourierLaw
from estimand.core.model import Model
from estimand.core.noise import Noise
from estimand.core.problem import Problem
from estimand.plugin import Combination, Transformed

BS = es.BlackScholes(100, 0.2, rate=0.05)
HESTON = es.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, rate=0.05, dividend=0.02)
JACOBI = es.Jacobi(1, 0.04, 0.5, 0.04, 0.15, -0.5, 1e-4, 0.08, rate=0.01)
PAPER_CALLS = [es.Call(math.exp(k)) for k in (-0.1, 0, 0.1)]


def value(model, payoff, maturity=1.0, **settings):
    return es.exact(es.Option(model, payoff, maturity, **settings))


def all_four(strike, on=None):
    return [kind(strike, on) for kind in (es.Call, es.Put, es.DigitalCall, es.DigitalPut)]


def black(forward, strike, deviation):
    """The undiscounted values of `all_four`, by QuantLib."""
    kinds = ql.Option.Call, ql.Option.Put
    formulas = ql.blackFormula, ql.blackFormulaCashItmProbability
    return np.array([f(kind, strike, forward, deviation) for f in formulas for kind in kinds])


@pytest.mark.parametrize(
    ("model", "payoff", "truth"),
    [
        (BS, es.Call(100), 10.450583572185577),
        (es.BlackScholes(100, 0.4), es.Call(100), 15.8519418878206),
        (es.BlackScholes(100, 0.4), es.DigitalCall(100), 0.420740290560897),
        (es.Heston(100, 0.04, 1, 0.0025, 0.1, -0.9), es.Call(100), 6.33254176637963),
        (es.Heston(100, 0.04, 1, 0.0025, 0.1, -0.9), es.DigitalCall(100), 0.514593386464),
    ],
)
def test_reference_values(model, payoff, truth):
    price = value(model, payoff)
    assert type(price) is float
    assert price == pytest.approx(truth, abs=2e-12)


def test_the_calls_of_filipovic_et_al():
    heston = es.Heston(1, 0.04, 0.5, 0.01, 0.15, -0.5, rate=0.01)
    assert value(heston, PAPER_CALLS, 1 / 12) == pytest.approx(
        [0.09700649356927127, 0.023210788073457098, 0.0007878330881411212], abs=1e-13
    )
    assert value(JACOBI, PAPER_CALLS, 1 / 12) == pytest.approx(
        [0.09693429014990403, 0.02341796732464453, 0.00093356736113361], abs=1e-11
    )


@pytest.mark.parametrize(
    ("parameters", "rate", "strike", "maturity", "truth"),
    [
        ((0.04, 1.5, 0.04, 0.3, -0.7), 0.05, 100, 0.02, 1.1775156),
        ((0.09, 2, 0.04, 0, -0.7), 0.05, 100, 1, 12.2689090),
        ((0.09, 2, 0.04, 1e-9, -0.7), 0.05, 100, 1, 12.2689090),
        ((0.04, 0, 0.3, 0, -0.7), 0.05, 100, 1, 10.4505836),
        ((0.04, 1.5, 0.04, 0.5, -0.7), 0.05, 120, 1, 1.5491412),
        ((0.04, 1.5, 0.04, 0.5, 0.7), 0.05, 120, 1, 3.9763912),
        ((0.09, 0.5, 0.09, 1.5, -0.7), 0, 150, 15, 7.8652157),
        ((0.04, 1, 0.04, 0.4, -0.9), 0, 100, 1, 7.01502267),
    ],
)
def test_heston_where_naive_formulas_fail(parameters, rate, strike, maturity, truth):
    model = es.Heston(100, *parameters, rate=rate)
    assert value(model, es.Call(strike), maturity) == pytest.approx(truth, abs=6e-8)


@pytest.mark.parametrize("days", [7, 365, 30 * 365])
@pytest.mark.parametrize(
    "parameters",
    [(0.04, 1.5, 0.04, 0.5, -0.7), (0.04, 0.5, 0.04, 1, 0.1), (0.3, 0.2, 0.1, 1.2, 0.8)],
)
def test_heston_calls_match_quantlib(parameters, days):
    today = ql.Settings.instance().evaluationDate
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))
        for rate in (0.03, 0.01)
    ]
    process = ql.HestonProcess(*curves, ql.QuoteHandle(ql.SimpleQuote(100)), *parameters)
    engine = ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-13, 10**6)
    model = es.Heston(100, *parameters, rate=0.03, dividend=0.01)
    for strike in (60, 100, 140):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + days))
        option.setPricingEngine(engine)
        assert value(model, es.Call(strike), days / 365) == pytest.approx(option.NPV(), abs=1e-10)


@pytest.mark.parametrize("strike", [90, 100, 150, 1e3, 1e5])
def test_heston_with_a_slow_decay_matches_its_chi_squared_law(strike):
    # With rho = 1 and xi = 2 kappa, the log-return is (v_T - v0 - kappa theta T) / xi.
    v0, kappa, theta, xi = 0.09, 0.4, 0.1, 0.8
    unit = xi**2 * -math.expm1(-kappa) / (4 * kappa)
    law = stats.ncx2(4 * kappa * theta / xi**2, v0 * math.exp(-kappa) / unit, scale=unit)

    def above(level):
        return law.sf(xi * level + v0 + kappa * theta)

    level = math.log(strike / 100)
    call = integrate.quad(lambda x: 100 * math.exp(x) * above(x), level, 30, epsabs=1e-12)[0]
    model = es.Heston(100, v0, kappa, theta, xi, 1)
    prices = value(model, [es.Call(strike), es.DigitalCall(strike)])
    assert prices == pytest.approx([call, above(level)], abs=1e-10)


@pytest.mark.parametrize("maturity", [1e-8, 1e-4, 0.02, 100])
@pytest.mark.parametrize("v0", [0, 0.09])
def test_heston_without_noise_in_the_variance_is_black_scholes(maturity, v0):
    model = es.Heston(100, v0, 2, 0.04, 0, -0.7)
    with mp.workdps(40):
        variance = 0.04 * mp.mpf(maturity) - (v0 - mp.mpf(0.04)) * mp.expm1(-2 * maturity) / 2
    for strike in (1e-3, 50, 100, 101, 200, 1e9):
        truth = black(100, strike, float(variance) ** 0.5)
        assert value(model, all_four(strike), maturity) == pytest.approx(truth, 1e-13, 1e-10)


def test_black_scholes_keeps_its_digits_far_from_the_money():
    with mp.workdps(40):
        d = (mp.log(mp.mpf(100) / 1000) + 0.05) / 0.2
        truth = 100 * mp.ncdf(d + 0.1) - 1000 * mp.exp(-0.05) * mp.ncdf(d - 0.1)
    assert value(BS, es.Call(1000)) == pytest.approx(float(truth), rel=1e-11, abs=0)


@pytest.mark.parametrize("dates", [[0.3], [0, 0.1, 0.75, 1], [0.2, 0.25, 0.9]])
def test_geometric_average_over_dates_and_assets(dates):
    spots, vols, dividends = np.array([90, 120]), np.array([0.2, 0.5]), np.array([0.01, 0.06])
    model = es.BlackScholes(spots, vols, rate=0.03, dividend=dividends, corr=-0.4)
    covariance = np.outer(vols, vols) * [[1, -0.4], [-0.4, 1]]
    variance = np.kron(np.minimum.outer(dates, dates), covariance).mean()
    mean = np.mean(np.log(spots) + np.outer(dates, 0.03 - dividends - vols**2 / 2))
    truth = math.exp(-0.03) * black(math.exp(mean + variance / 2), 101, variance**0.5)
    prices = value(model, all_four(101, es.GeometricAverage()), dates=dates)
    assert prices == pytest.approx(truth, rel=1e-12)


@pytest.mark.parametrize(
    ("model", "on"),
    [
        (es.BlackScholes([90, 120], [0.2, 0.5], rate=0.03, corr=0.5), es.GeometricAverage()),
        (es.Heston(100, 0.04, 2, 0.05, 0.3, -0.7, rate=0.05, dividend=0.02), None),
        (es.Jacobi(100, 0.04, 2, 0.05, 0.3, -0.7, 0.01, 0.25, rate=0.05, dividend=0.02), None),
    ],
)
def test_simulation_agrees(model, on):
    # Twelve comparisons at 4.5 standard errors: a false alarm has probability under 1e-3.
    option = es.Option(model, all_four(103, on), 1, dates=[0, 0.2, 0.5], steps=200)
    sampled = es.estimate(option, es.MonteCarlo(), n=2**15, seed=1)
    assert np.all(np.abs(sampled.value - es.exact(option)) < 4.5 * sampled.stderr)


def test_the_hermite_series_agrees_with_the_fourier_integral(monkeypatch):
    model = evolve(JACOBI, xi=0.05, v_min=0.03, v_max=0.05, rate=0.0)
    law, strikes = FourierLaw(model, 0.25, 1.0, 1.0), (0.5, 0.9, 1.0, 1.2)
    payoffs = [payoff for strike in strikes for payoff in all_four(strike)]
    truth = [law.mean_payoff(each.strike, each.sign, each.digital) for each in payoffs]
    monkeypatch.delattr(FourierLaw, "_distribution")
    assert value(model, payoffs, 0.25) == pytest.approx(truth, abs=1e-11)


def test_jacobi_with_a_wide_range_is_priced_where_the_series_is_slow():
    model = es.Jacobi(100, 0.09, 2, 0.04, 0, -0.7, 0.01, 0.5)
    deviation = math.sqrt(0.04 - 0.05 * math.expm1(-2) / 2)
    assert value(model, all_four(110)) == pytest.approx(black(100, 110, deviation), abs=1e-9)


def test_jacobi_is_refused_where_nothing_converges(monkeypatch):
    monkeypatch.setattr("estimand.models.stochastic_volatility.transforms._SERIES_LENGTHS", (6, 9))
    with pytest.raises(es.Unsupported, match=r"does not converge.*estimate"):
        value(es.Jacobi(1, 0.04, 0.5, 0.04, 1, -0.9, 0, 1), es.Call(1))


@frozen
class Merton(Model):
    """Half a normal jump a year, with nothing but a characteristic function."""

    vol: float
    initial_state = np.array([100.0])
    factors = 1

    def simulate(self, start, grid, normals):
        raise AssertionError("An exact value needs no paths.")

    def characteristic_function(self, time, frequencies):
        u = frequencies[:, 0]
        jumps = (np.exp(-0.1j * u - (0.3 * u) ** 2 / 2) - 1) / 2
        return np.exp(time * (0.02j * u - (self.vol * u) ** 2 / 2 + jumps))


@pytest.mark.parametrize("vol", [0.15, 0])
@pytest.mark.parametrize("strike", [70, 105, 2e4])
def test_any_model_with_a_characteristic_function_is_priced(vol, strike):
    truth = np.zeros(4)
    for jumps in range(30):
        variance = vol**2 + jumps * 0.09
        forward = 100 * math.exp(0.02 - 0.1 * jumps + variance / 2)
        truth += stats.poisson.pmf(jumps, 0.5) * black(forward, strike, variance**0.5 or 1e-30)
    assert value(Merton(vol), all_four(strike)) == pytest.approx(truth, abs=1e-10)


def test_a_digital_struck_on_an_atom_is_refused():
    with pytest.raises(es.Unsupported, match="atom"):
        value(Merton(0), es.DigitalCall(100 * math.exp(0.02)))


def test_a_characteristic_function_that_gives_nan_is_refused():
    class Broken(Merton):
        def characteristic_function(self, time, frequencies):
            values = super().characteristic_function(time, frequencies)
            return np.where(np.abs(frequencies[:, 0]) > 5, np.nan, values)

    with pytest.raises(es.Unsupported, match="finite values"):
        value(Broken(0.2), es.Call(100))


@pytest.mark.parametrize("model", [BS, HESTON, evolve(JACOBI, spot=100)])
class TestContracts:
    def test_the_last_date_is_read_and_payment_is_at_maturity(self, model):
        early = value(model, all_four(101), 0.05)
        late = value(model, all_four(101), 2, dates=[0, 0.01, 0.05], steps=3)
        assert late == pytest.approx(early * math.exp(-model.rate * 1.95), rel=1e-13)

    def test_maturity_zero_pays_at_once_and_digitals_are_strict(self, model):
        assert value(model, [es.Call(k) for k in (90, 100, 110)], 0).tolist() == [10, 0, 0]
        assert value(model, all_four(100), 0).tolist() == [0, 0, 0, 0]

    @pytest.mark.parametrize("strike", [0, -5])
    def test_a_strike_that_is_not_positive_is_always_passed(self, model, strike):
        discount = math.exp(-model.rate)
        call = 100 * math.exp(-model.dividend) - strike * discount
        assert value(model, all_four(strike)) == pytest.approx([call, 0, discount, 0])

    @pytest.mark.parametrize(
        ("strike", "paid"), [(3, [0, 3, 0, 1]), (0, [0, 0, 0, 0]), (-3, [3, 0, 1, 0])]
    )
    def test_a_spot_of_zero_stays_there(self, model, strike, paid):
        prices = value(evolve(model, spot=0), all_four(strike))
        assert prices == pytest.approx(np.array(paid) * math.exp(-model.rate))

    def test_a_barrier_passed_at_time_zero_voids_the_option(self, model):
        void = es.KnockOut(es.Call(90), below=100)
        assert value(model, void, dates=[0, 1]) == 0
        assert value(model, [void, es.DigitalCall(0)], dates=[0, 1])[0] == 0

    def test_an_average_of_time_zero_alone_is_paid_at_maturity(self, model):
        price = value(model, es.Call(90, es.Average()), dates=[0])
        assert price == pytest.approx(10 * math.exp(-model.rate))


@pytest.mark.parametrize("steps", [None, 1])
@pytest.mark.parametrize(
    "model",
    [
        es.BlackScholes(100, 0, rate=0.05, dividend=0.02),
        es.BlackScholes(100, 0, rate=0.05, dividend=0.02, scheme="euler"),
        es.Heston(100, 0, 0, 0.04, 0.5, 0.9, rate=0.05, dividend=0.02, coordinates="price"),
        es.Jacobi(100, 0, 1, 0, 0.5, 0, 0, 0.1, rate=0.05, dividend=0.02, coordinates="price"),
    ],
)
def test_without_volatility_any_payoff_has_its_continuous_time_value(model, steps):
    payoffs = [es.Call(102), es.Put(102), lambda paths: paths[:, :, 0] ** 2]
    truth = [0.9944660, 0, 1e4 * math.exp(-0.02), 1e4 * math.exp(0.01)]
    assert value(model, payoffs, dates=2, steps=steps) == pytest.approx(truth, abs=1e-7)


def test_steps_and_scheme_change_nothing():
    assert value(evolve(BS, scheme="euler"), es.Call(100), steps=2) == value(BS, es.Call(100))
    assert value(HESTON, es.Put(90), dates=1000, steps=7) == value(HESTON, es.Put(90))


def test_a_geometric_average_that_is_certain():
    worthless = es.BlackScholes([0, 100], 0.2)
    assert value(worthless, all_four(4, es.GeometricAverage())).tolist() == [0, 4, 0, 1]
    hedged = es.BlackScholes([100, 100], 0.2, corr=-1)
    assert value(hedged, es.Call(90, es.GeometricAverage())) == pytest.approx(
        100 * math.exp(-0.02) - 90
    )


@pytest.mark.parametrize("on", [es.Average(), es.GeometricAverage(), es.Best(), es.Basket([1])])
def test_other_names_for_the_last_price(on):
    assert value(HESTON, es.Call(100, on), dates=1) == value(HESTON, es.Call(100))


def test_a_list_of_one_payoff_gives_an_array():
    assert value(BS, [es.Call(100)]).shape == (1,)


@pytest.mark.parametrize(
    "problem",
    [
        es.Option(BS, es.Call(100, es.Average()), 1, dates=4),
        es.Option(BS, es.Call(100, es.Basket([-2])), 1),
        es.Option(BS, [es.Call(100), es.KnockOut(lambda s: s[:, 0, 0], above=130)], 1, dates=1),
        es.Option(BS, lambda paths: paths[:, -1, 0], 1),
        es.Option(HESTON, es.Call(100, es.GeometricAverage()), 1, dates=4),
        es.Option(es.BlackScholes([1, 1], 0.2), es.Call(1, es.Best()), 1),
        es.Option(es.Diffusion(1, lambda t, x: x, lambda t, x: x), es.Call(1), 1),
        es.Integral(lambda x: x[:, 0], 1),
    ],
)
def test_everything_else_is_unsupported(problem):
    with pytest.raises(es.Unsupported, match="use estimate"):
        es.exact(problem)


@pytest.mark.parametrize("model", [BS, HESTON])
@pytest.mark.parametrize("on", [None, es.GeometricAverage()])
def test_a_forward_that_overflows_is_refused(model, on):
    with pytest.raises(es.Unsupported), pytest.warns(es.InputWarning):
        value(evolve(model, dividend=-2000), es.Call(100, on), dates=2)


def test_a_model_is_not_a_problem():
    with pytest.raises(es.InvalidInput, match="problem must be"):
        es.exact(BS)


def test_a_new_type_of_problem_can_add_its_rule():
    class Mean(Problem):
        noise = Noise.uniforms(1)

        def evaluate(self, noise):
            return noise[:, 0]

    class Flat(Mean):
        constant = True

        def evaluate(self, noise):
            return np.full(len(noise), 7.0)

    assert es.exact(Flat()) == 7
    closed_form.register(Mean, lambda problem: 0.5)
    assert es.exact(Mean()) == 0.5


def test_a_call_less_a_put_is_worth_the_forward_contract():
    strikes = np.array([90.0, 115.0])
    calls, puts = (es.Option(HESTON, list(map(kind, strikes)), 2) for kind in (es.Call, es.Put))
    truth = 100 * math.exp(-0.04) - strikes * math.exp(-0.1)
    assert es.exact(Combination([calls, puts], [1, -1])) == pytest.approx(truth, abs=1e-11)


def test_a_combination_may_nest_and_mix_its_problems():
    up, down = (es.Option(evolve(BS, spot=spot), es.Call(100), 1) for spot in (100.01, 99.99))
    delta = Combination([up, down], [50, -50])
    assert type(es.exact(delta)) is float
    assert es.exact(delta) == pytest.approx(stats.norm.cdf(0.35), abs=1e-7)
    put = es.Bermudan(es.BlackScholes(36, 0.2, rate=0.06), es.Put(40), 1, 50)
    truth = 3 * stats.norm.cdf(0.35) + 4.477811
    assert es.exact(Combination([delta, put], [3, 1])) == pytest.approx(truth, abs=1e-6)


@pytest.mark.parametrize(
    ("other", "weight", "message"),
    [
        (es.Option(BS, es.Call(100, es.Average()), 1, dates=4), 1, r"terms\[1\].*use estimate"),
        (es.Option(BS, all_four(100), 1), 1, "same outputs"),
        (es.Option(BS, es.Call(100), 1), 1e308, "overflows"),
    ],
)
def test_a_combination_without_an_exact_value_is_refused(other, weight, message):
    with pytest.raises(es.Unsupported, match=message):
        es.exact(Combination([es.Option(BS, es.Call(100), 1), other], [1, weight]))


def test_a_wrapped_problem_has_an_exact_value_only_if_it_is_constant():
    @frozen
    class Squared(Transformed):
        def evaluate(self, noise):
            return self.inner.evaluate(noise) ** 2

    assert es.exact(Squared(es.Option(BS, es.Call(90), 0))) == 100
    with pytest.raises(es.Unsupported, match="Squared has no exact value"):
        es.exact(Squared(es.Option(BS, es.Call(90), 1)))


def decades(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


RATES = st.floats(-0.1, 0.2)
MODELS = st.builds(
    es.BlackScholes, st.just(100), decades(-4, 0.5), rate=RATES, dividend=RATES
) | st.builds(
    es.Heston,
    st.just(100),
    decades(-4, 0.5),
    st.just(0) | decades(-9, 2),
    st.just(0) | decades(-4, 0),
    st.just(0) | decades(-9, 0.5),
    st.floats(-1, 1),
    rate=RATES,
    dividend=RATES,
)


@settings(derandomize=True, deadline=None, max_examples=80)
@given(MODELS, decades(-6, 1.5), decades(-1, 5) | st.floats(80, 125))
def test_prices_are_free_of_arbitrage(model, maturity, strike):
    higher = 1.01 * strike
    near, far = value(model, all_four(strike) + all_four(higher), maturity).reshape(2, 4)
    call, put, digital_call, digital_put = near
    discount, asset = math.exp(-model.rate * maturity), 100 * math.exp(-model.dividend * maturity)
    slack = 1e-12 * (asset + strike * discount)
    assert min(near) >= 0
    assert call <= asset + slack
    assert call - put == pytest.approx(asset - strike * discount, abs=slack)
    assert digital_call + digital_put == pytest.approx(discount)
    # A call spread lies between the digitals at its two strikes, which come from another integral.
    assert (
        far[2] * (higher - strike) - slack
        <= call - far[0]
        <= digital_call * (higher - strike) + slack
    )
