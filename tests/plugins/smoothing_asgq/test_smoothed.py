"""Smoothing against closed forms, quadrature and plain Monte Carlo.

Statistical comparisons are made at 1 - 1e-5, so all of them together raise a false alarm less than
once in a thousand seeds.
"""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import estimand as es
from estimand.plugin import Problem
from estimand_smoothing_asgq import AdaptiveSparseGrid, Smoothed
from estimand_smoothing_asgq._smoothing.roots import positive_intervals, whole_line

SURE = 1 - 1e-5
GRID = Smoothed(AdaptiveSparseGrid())
NORMAL = stats.norm()
BS = es.BlackScholes(100, 0.2, rate=0.05)
FORWARD = 100 * math.exp(0.05)
ASIAN = es.Option(BS, es.Call(100, es.Average()), 1, dates=50)
BASKET = es.Call(100, es.Basket([0.25] * 4))
EULER = es.BlackScholes(100, 0.4, scheme="euler")


def heston(**settings):
    return es.Heston(100, 0.04, 1, 0.0025, 0.1, -0.9, **settings)


def black(strike, forward=FORWARD, spread=0.2):
    """Undiscounted call, put, digital call and digital put."""
    d = math.log(forward / strike) / spread - spread / 2
    above, below = special.ndtr(d), special.ndtr(-d)
    call = forward * special.ndtr(d + spread) - strike * above
    return np.array([call, strike * below - forward * special.ndtr(-d - spread), above, below])


def four_payoffs(strike, on=None):
    return [kind(strike, on) for kind in (es.Call, es.Put, es.DigitalCall, es.DigitalPut)]


def assert_agree(first, second):
    assert np.all(np.abs(first.value - second.value) <= first.error + second.error)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(-7, -2), st.floats(1e-3, 0.9), st.floats(3, 20))
def test_roots_are_found_when_close_together_or_far_out(first, gap, last):
    roots = [first, first + gap, last]
    cubic = np.polynomial.polynomial.polyfromroots(roots)[np.newaxis]
    _, low, high = positive_intervals(cubic, whole_line())
    np.testing.assert_allclose([low[0], high[0], low[1]], roots, atol=1e-8)
    assert len(high) == 2


@pytest.mark.parametrize("strike", [1, 60, 100, 300, 2000])
@pytest.mark.parametrize("dates", [None, 12])
def test_one_dimension_is_solved_outright(strike, dates):
    result = es.estimate(es.Option(BS, four_payoffs(strike), 1, dates=dates), Smoothed())
    np.testing.assert_allclose(result.value, math.exp(-0.05) * black(strike), rtol=1e-10)
    assert result.evaluations == 1
    assert np.all(result.error > 0)


@pytest.mark.parametrize("root", [-11.0, 0.0, 0.3, 5.0, 12.0, 25.0])
@pytest.mark.parametrize("slope", [1, -1])
def test_a_users_root_may_lie_far_in_the_tail(root, slope):
    def phi(x):
        return slope * x[:, 0] - root

    chance = special.ndtr(-root)
    for kink, truth in [
        (es.Indicator, chance),
        (es.PositivePart, NORMAL.pdf(root) - root * chance),
    ]:
        result = es.estimate(es.Expectation(kink(phi), [NORMAL]), Smoothed(), rtol=1e-9)
        assert result.value == pytest.approx(truth, rel=1e-9, abs=0)
        assert result.converged


@pytest.mark.parametrize("options", [{}, {"laguerre": 100}])
@pytest.mark.parametrize(
    "phi", [lambda y: np.sin(3 * y) - 0.2, lambda y: 1 - y * y, lambda y: 2 + np.cos(y)]
)
def test_several_roots_or_none(phi, options):
    edges = np.linspace(-9, 9, 400_001)
    truth = integrate.trapezoid(np.maximum(phi(edges), 0) * NORMAL.pdf(edges), edges)
    problem = es.Expectation(es.PositivePart(lambda x: phi(x[:, 0])), [NORMAL])
    assert es.estimate(problem, Smoothed(**options)).value == pytest.approx(truth, abs=1e-8)


def test_a_gradient_that_vanishes_at_the_centre():
    outside = es.Expectation(es.Indicator(lambda x: (x * x).sum(axis=1) - 4), [NORMAL] * 2)
    result = es.estimate(outside, Smoothed("sobol"), n=2**11, seed=1, confidence=SURE)
    assert abs(result.value - math.exp(-2)) <= result.error < 5e-3


def test_other_laws_pass_through():
    # P(X > U) for a normal X and a uniform U is the integral of the normal tail over (0, 1).
    problem = es.Expectation(es.Indicator(lambda x: x[:, 1] - x[:, 0]), [stats.uniform(), NORMAL])
    truth = integrate.quad(NORMAL.sf, 0, 1)[0]
    result = es.estimate(problem, GRID, atol=1e-9)
    assert abs(result.value - truth) <= result.error


def test_a_direction_is_given_in_the_inputs():
    law = stats.multivariate_normal([0.3, 0], [[4, 1], [1, 1]])
    problem = es.Expectation(es.Indicator(lambda x: x[:, 0] - 1), law)
    # Along (0, 1) the first input stays put, so nothing is smoothed; along (1, 0) all of it is.
    across = Smoothed(direction=(0, 1)).transform(problem).evaluate(np.array([[-3.0], [3.0]]))
    np.testing.assert_allclose(np.sort(across), [0, 1], atol=1e-12)
    along = es.estimate(problem, Smoothed("asgq", direction=(1, 0)), atol=1e-9)
    assert along.value == pytest.approx(special.ndtr(-0.35), abs=1e-9)


@pytest.mark.parametrize(
    ("problem", "truth", "dim"),
    [
        (ASIAN, 5.85749314, 49),
        (es.Option(es.BlackScholes([100] * 4, 0.4, corr=0.3), BASKET, 1), 11.04603252354, 3),
        (es.Option(es.BlackScholes([100] * 4, 0.2, corr=1, rate=0.05), BASKET, 1), 10.4505836, 0),
        (es.Option(es.BlackScholes(120, 0.5, rate=0.02), es.Call(120, es.Average()), 0.25,
                   dates=np.arange(14) / 52), 6.903207, 12),
    ],
)  # fmt: skip
def test_published_prices(problem, truth, dim):
    result = es.estimate(problem, GRID, atol=1e-4)
    assert result.converged
    assert abs(result.value - truth) <= result.error + 5e-7
    assert result.details["smoothing"] == {"rules": ("exponential sum",), "dim": dim, "error": 0}


@pytest.mark.parametrize("scheme", ["exact", "euler"])
@pytest.mark.parametrize(("strike", "truth"), [(90, [10, 0, 1, 0]), (110, [0, 10, 0, 1])])
def test_an_underlying_that_does_not_move(strike, truth, scheme):
    model = es.BlackScholes([100, 100], [0.2, 0], scheme=scheme)
    option = es.Option(model, four_payoffs(strike, es.Basket([0, 1])), 1, steps=2)
    smooth = Smoothed().transform(option)
    np.testing.assert_allclose(
        smooth.evaluate(np.ones((1, smooth.noise.dim)))[0], truth, atol=1e-12
    )


def test_a_bounded_payoff_stays_bounded_at_high_volatility():
    model = es.BlackScholes([100] * 3, 2, corr=0.3)
    smooth = Smoothed().transform(es.Option(model, es.Put(100, es.Basket([1 / 3] * 3)), 5))
    values = smooth.evaluate(np.random.default_rng(1).standard_normal((1000, 2)))
    assert 0 <= values.min() <= values.max() <= 100


def test_richardson_inside_still_refuses_a_single_step():
    with pytest.raises(es.Unsupported, match="steps=2"):
        es.estimate(es.Option(EULER, es.Call(100), 1, steps=1), Smoothed(es.Richardson()))


def test_an_exchange_option_matches_margrabe():
    model = es.BlackScholes([100, 90], [0.4, 0.2], corr=0.7)
    spread = math.sqrt(0.16 + 0.04 - 2 * 0.7 * 0.08)
    payoffs = four_payoffs(0, es.Basket([1, -1]))[:2]
    result = es.estimate(es.Option(model, payoffs, 1), GRID, atol=1e-9)
    np.testing.assert_allclose(result.value, black(90, 100, spread)[:2], atol=1e-9)


def test_opposed_assets_give_two_roots():
    model = es.BlackScholes([100, 100], 0.4, corr=-1)
    root = math.acosh(1.1 * math.exp(0.08)) / 0.4
    option = es.Option(model, es.DigitalCall(110, es.Basket([0.5, 0.5])), 1)
    assert es.estimate(option, Smoothed()).value == pytest.approx(2 * special.ndtr(-root), 1e-12)


def test_two_euler_steps_whose_factors_turn_negative():
    # (1 + a + b)(1 + a - b) = (1 + a)^2 - b^2 with a and b of variance 1/4 has two roots in a.
    def given_bridge(z):
        edge = math.sqrt(1 + z * z / 4)
        return NORMAL.pdf(z) * (special.ndtr(2 - 2 * edge) + special.ndtr(-2 - 2 * edge))

    option = es.Option(es.BlackScholes(100, 1, scheme="euler"), es.DigitalCall(100), 1, steps=2)
    result = es.estimate(option, GRID, atol=1e-9)
    assert result.details["smoothing"]["rules"] == ("polynomial",)
    assert result.value == pytest.approx(integrate.quad(given_bridge, -12, 12)[0], abs=1e-9)


@pytest.mark.parametrize("steps", [4, 64])
def test_the_closed_form_and_the_table_agree_point_by_point(steps):
    own = es.PositivePart(lambda paths: paths[:, -1, 0] - 100)
    closed, tabled = (
        Smoothed(direction=[1]).transform(es.Option(EULER, payoff, 1, steps=steps,
                                                    construction="bridge"), es.Budget(rtol=1e-9))
        for payoff in (es.Call(100), own)
    )  # fmt: skip
    noise = np.random.default_rng(1).standard_normal((20, steps - 1))
    assert closed.closed_form
    assert not tabled.closed_form
    np.testing.assert_allclose(closed.evaluate(noise), tabled.evaluate(noise), rtol=1e-9)


@st.composite
def options(draw):
    vol, rho = draw(st.floats(0.1, 0.7)), draw(st.floats(-0.9, 0.9))
    coordinates = draw(st.sampled_from(["log", "price"]))
    scheme = draw(st.sampled_from(["exact", "euler"]))
    variance = {"v0": vol**2 / 2, "kappa": 1.5, "theta": 0.08, "xi": vol / 2, "rho": rho}
    stepper = draw(st.sampled_from(["full-truncation", "abr", "ou"]))
    model = draw(
        st.sampled_from(
            [
                es.BlackScholes(100, vol, rate=0.03, scheme=scheme),
                es.BlackScholes([100, 60], [vol, 0.3], corr=rho, dividend=0.02, scheme=scheme),
                es.Heston(100, **variance, rate=0.03, coordinates=coordinates),
                es.Heston(100, 0.09, 1, 0.08, 0.4, rho, scheme=stepper, coordinates=coordinates),
                es.Jacobi(100, **variance, v_min=1e-3, v_max=0.5, coordinates=coordinates),
                es.Diffusion(100, lambda t, x: 100 - x, lambda t, x: vol * np.hypot(x, 30)),
            ]
        )
    )
    last = [None] if model.assets == 1 else [es.Basket([0.5, 0.8]), es.Basket([1.5, -0.9])]
    on = draw(st.sampled_from([*last, es.Average(), es.GeometricAverage()]))
    centre = 100 if model.assets == 1 or isinstance(on, es.Basket) else 78
    payoff = draw(st.sampled_from(four_payoffs(centre * draw(st.floats(0.92, 1.08)), on)))
    dates = draw(st.sampled_from([1, 2, [0, 0.3, 1]]))
    return es.Option(model, payoff, 1, dates=dates, steps=draw(st.integers(2, 4)))


@pytest.mark.filterwarnings("ignore::estimand.AccuracyWarning")
@settings(derandomize=True, deadline=None, max_examples=60)
@given(options(), st.sampled_from(["auto", "gradient", "last"]))
def test_smoothing_changes_no_expectation(option, direction):
    if direction == "last":
        direction = np.eye(option.model.factors)[-1]
    method = Smoothed("sobol", direction=direction)
    smoothed = es.estimate(option, method, n=2**10, rtol=0.02, seed=1, confidence=SURE)
    plain = es.estimate(option, "sobol", n=2**15, seed=2, confidence=SURE)
    assert np.isfinite(smoothed.error)
    assert_agree(smoothed, plain)


@pytest.mark.parametrize(
    ("model", "on", "direction", "rule", "dim"),
    [
        (heston(), None, "auto", "conditionally log-normal", 4),
        (heston(), es.GeometricAverage(), "auto", "conditionally log-normal", 4),
        (heston(), None, (0, 1), "exponential sum", 7),
        (heston(scheme="ou"), None, "gradient", "numerical", 7),
        (heston(scheme="ou", coordinates="price"), None, "auto", "numerical", 7),
        (heston(coordinates="price"), None, (0, 1), "polynomial", 7),
        (es.Heston(100, 0.04, 1, 0.04, 0.3, -0.3), es.Average(), "auto", "exponential sum", 7),
        (es.Heston(100, 0.04, 1, 0.04, 0.1, -1), None, "auto", "numerical", 7),
    ],
)
def test_transform_says_what_is_left(model, on, direction, rule, dim):
    option = es.Option(model, es.DigitalCall(100, on), 1, dates=2, steps=4)
    smooth = Smoothed(direction=direction).transform(option)
    assert (smooth.rules, smooth.noise.dim) == ((rule,), dim)
    assert smooth.closed_form == (rule != "numerical")
    assert (smooth.cost > 10) == (rule == "numerical")


def test_the_default_direction_under_heston_is_the_prices_own_motion():
    option = es.Option(heston(scheme="ou", coordinates="price"), es.DigitalCall(100), 1, steps=4)
    noise = np.random.default_rng(1).standard_normal((500, 7))
    default, independent = (
        Smoothed(direction=direction).transform(option).evaluate(noise).std()
        for direction in ("auto", (0, 1))
    )
    assert default < independent / 5


# Table 4.2 of the paper: each problem with its true value and total relative error.
OU = heston(scheme="ou", coordinates="price")
TABLE = [
    (EULER, es.DigitalCall(100), 0.420740290561, 0.004),
    (EULER, es.Call(100), 15.8519418878, 0.005),
    (OU, es.DigitalCall(100), 0.514593386464, 0.004),
    (OU, es.Call(100), 6.33254176638, 0.005),
    (es.BlackScholes([100] * 4, 0.4, corr=0.3, scheme="euler"), BASKET, 11.04603252354, 0.008),
]


@pytest.mark.parametrize(("model", "payoff", "truth", "error"), TABLE)
def test_the_papers_total_errors_in_either_nesting(model, payoff, truth, error):
    option = es.Option(model, payoff, 1, steps=8)
    outer = es.estimate(option, es.Richardson(GRID), n=2000)
    inner = es.estimate(option, Smoothed(es.Richardson("asgq")), n=2000)
    assert outer.value == pytest.approx(truth, rel=error)
    assert inner.value == pytest.approx(outer.value, rel=1e-4)


def test_richardson_keeps_the_smoothed_grids_coupled():
    option = es.Option(heston(), es.Call(100), 1, steps=16)
    single = es.estimate(option, Smoothed(), n=4096, seed=1)
    both = es.estimate(option, es.Richardson(Smoothed()), n=4096, seed=1)
    assert both.stderr < 1.2 * single.stderr  # Independent grids would give sqrt(5) times it.


@pytest.mark.parametrize("method", [GRID, Smoothed("sobol"), Smoothed(es.Multilevel("sobol"))])
def test_open_steps_reach_the_continuous_price(method):
    option = es.Option(heston(), es.Call(100), 1)
    result = es.estimate(option, method, rtol=2e-3, seed=1, confidence=SURE)
    assert abs(result.value - 6.33254176638) <= result.error


def test_the_papers_rule_converges_and_owns_up_to_its_error():
    option = es.Option(EULER, [es.Call(100), es.DigitalPut(100)], 1, steps=4)
    truth = es.estimate(option, GRID, n=400).value
    errors = []
    for options in ({"laguerre": 4}, {"laguerre": 16}, {"newton_tol": 1.0}, {"laguerre": 64}):
        result = es.estimate(option, Smoothed("asgq", **options), n=400)
        errors.append(np.abs(result.value - truth))
        assert np.all(errors[-1] <= result.error)
    assert np.all(errors[0] > 10 * errors[1])
    assert np.all(errors[2] > 100 * errors[3])
    with pytest.warns(es.AccuracyWarning, match="rule along the direction"):
        assert not es.estimate(option, Smoothed("asgq", laguerre=3), atol=1e-3).converged


def test_outputs_that_are_solved_outright_do_not_spoil_the_others():
    option = es.Option(BS, [es.Call(100), es.Call(100, es.Average())], 1, dates=2)
    result = es.estimate(option, Smoothed(), atol=1e-3, seed=1, confidence=SURE)
    assert result.converged
    assert result.error[0] < 1e-10
    assert np.all(np.abs(result.value - [10.450583572, 8.11118298]) <= result.error + 1e-8)


@pytest.mark.parametrize(
    "inner",
    ["random", "lattice", es.MCLS(es.Hermite(3)), es.MCLS(es.Polynomials(2)), "smolyak",
     "tensor-gauss", es.MonteCarlo(antithetic=True)],
)  # fmt: skip
def test_any_method_takes_what_is_left(inner):
    option = es.Option(es.BlackScholes([100] * 4, 0.4, corr=0.3), BASKET, 1)
    result = es.estimate(option, Smoothed(inner), n=2**13, seed=1, confidence=SURE)
    assert abs(result.value - 11.04603252354) <= result.error + 1e-11 < 0.05


def test_the_same_bits_on_any_workers():
    option = es.Option(OU, [es.Call(100), es.DigitalPut(95)], 1, steps=2)
    with ThreadPoolExecutor(2) as pool:
        values = [
            es.estimate(option, Smoothed(), n=3000, seed=1, **workers).value.tolist()
            for workers in ({"threads": 1}, {"threads": 3}, {"executor": pool})
        ]
    assert values[0] == values[1] == values[2]
    smooth, noise = Smoothed().transform(option), np.ones((1, 3))
    assert (smooth.evaluate(noise) == pickle.loads(pickle.dumps(smooth)).evaluate(noise)).all()


def test_a_problem_of_ones_own_can_declare_its_kink():
    class Exceedance(Problem):
        noise = es.Expectation(np.sum, [NORMAL] * 2).noise
        kink = es.Indicator(lambda x: x[:, 0] - np.sinh(x[:, 1]) / 4)

        def evaluate(self, noise):
            return self.kink(noise)

    result = es.estimate(Exceedance(), Smoothed("asgq", direction=(1, 0)), atol=1e-4)
    assert result.value == pytest.approx(0.5, abs=1e-9)


def never(_):
    raise AssertionError("evaluated")


@pytest.mark.parametrize(
    "problem",
    [
        es.Option(BS, never, 1),
        es.Option(BS, es.KnockOut(es.Call(100, never), above=130), 1, dates=4),
        es.Option(BS, [never, es.Call(1, es.Call(100))], 1),
        es.Option(BS, es.Call(100, es.Maximum()), 1, dates=4),
        es.Expectation(never, [NORMAL]),
        es.Expectation(es.Indicator(never), [stats.poisson(3)]),
        es.Integral(es.Indicator(never), 2),
    ],
)
def test_what_cannot_be_smoothed_is_refused_unevaluated(problem):
    with pytest.raises(es.Unsupported, match="inner method alone"):
        es.estimate(problem, Smoothed())


@pytest.mark.parametrize(
    "options",
    [{"direction": "up"}, {"direction": [0, 0]}, {"direction": [math.nan]}, {"laguerre": 0},
     {"laguerre": 500}, {"newton_tol": -1}],
)  # fmt: skip
def test_bad_settings_are_named(options):
    with pytest.raises(es.InvalidInput, match=next(iter(options))):
        Smoothed(**options)


def test_a_direction_must_fit_the_problem():
    mixed = es.Expectation(es.Indicator(never), [NORMAL, stats.uniform()])
    for problem, direction in [(ASIAN, (1, 1)), (mixed, (1, 1, 1)), (mixed, (1, 0.1))]:
        with pytest.raises(es.InvalidInput, match="direction"):
            es.estimate(problem, Smoothed(direction=direction))


def test_the_component_is_plain_data():
    method = es.make("smoothed", method="asgq", direction=[0, 1], laguerre=8)
    names = {**vars(es), "Smoothed": Smoothed, "AdaptiveSparseGrid": AdaptiveSparseGrid}
    assert method == eval(repr(method), names) == pickle.loads(pickle.dumps(method))


@pytest.mark.parametrize("construction", ["auto", "bridge"])
def test_many_dates_keep_the_mean_without_principal_axes(construction):
    # The two 99.99% intervals fail to meet with a chance below 1e-4.
    model, payoff = es.BlackScholes(100, 0.3, rate=0.02), es.Put(95, es.Average())
    option = es.Option(model, payoff, 2.0, dates=150, construction=construction)
    smooth = es.estimate(option, Smoothed("sobol"), n=2**12, seed=1, confidence=0.9999)
    plain = es.estimate(option, "sobol", n=2**17, seed=1, confidence=0.9999)
    assert smooth.details["smoothing"]["dim"] == 149
    assert abs(smooth.value - plain.value) < smooth.error + plain.error < 0.02


@pytest.mark.parametrize(
    ("model", "steps"),
    [
        (es.Heston(100, 0.09, 6, 0.04, 0.2, 0, scheme="full-truncation"), 2),
        (es.Heston(100, 0.01, 0.5, 0.01, 1.0, 0, scheme="qe"), 1),
    ],
)
def test_a_variance_that_is_clipped_on_most_paths_is_not_taken_for_a_constant(model, steps):
    # At 99.99% each, a false alarm has a chance below 0.04%.
    option = es.Option(model, es.Call(100), 1.0, steps=steps)
    smooth, plain = (
        es.estimate(option, method, n=2**20, seed=1, confidence=0.9999)
        for method in (Smoothed("sobol"), "sobol")
    )
    assert abs(smooth.value - plain.value) < smooth.error + plain.error


@pytest.mark.parametrize("inner", ["asgq", "sobol"])
@pytest.mark.parametrize(
    ("loose", "cure", "cured"),
    [
        ({"newton_tol": 5.0}, "newton_tol=5; lower it", {"newton_tol": 1e-8}),
        ({"laguerre": 3, "newton_tol": 1e-8}, "Raise laguerre", {"laguerre": 64}),
    ],
)
def test_a_missed_tolerance_names_the_setting_that_cures_it(inner, loose, cure, cured):
    digital = es.Option(EULER, es.DigitalCall(100), 1, steps=2)
    with pytest.warns(es.AccuracyWarning, match=cure) as caught:
        es.estimate(digital, Smoothed(inner, **loose), atol=1e-3, seed=1)
    assert "raise n" not in str(caught[0].message).lower()
    assert es.estimate(digital, Smoothed(inner, **loose | cured), atol=1e-3, seed=1).converged
