"""Events with several modes, rough phi and payoffs that nothing moves, against closed forms.

Each comparison allows two error bars, which chance exceeds about once in 1,000 runs of a sampler.
"""

import math
import warnings

import numpy as np
import pytest
from scipy import integrate, special, stats

import estimand as es
from estimand_smoothing_asgq import Smoothed

NORMAL = stats.norm()


def tail(level):
    return special.ndtr(-level)


def loss(level):
    return NORMAL.pdf(level) - level * tail(level)


def either(*chances):
    return -math.expm1(sum(math.log1p(-each) for each in chances))


def mean_of(function, low=-12, high=12):
    return integrate.quad(lambda y: function(y) * NORMAL.pdf(y), low, high, epsabs=0)[0]


def of_two(phi, kink=es.Indicator, dim=2, scale=1.0):
    """Phi of two orthogonal directions: the axes in two dimensions, and oblique ones in more."""
    axes = np.linalg.qr(np.random.default_rng(1).normal(size=(dim, 2)))[0] if dim > 2 else np.eye(2)
    return es.Expectation(kink(lambda x: scale * phi(*(x @ axes).T)), [NORMAL] * dim)


def assert_right(result, truth):
    assert result.converged
    assert abs(result.value - truth) <= 2 * result.error


def four_branches(x, y):
    return np.maximum(abs(x + y) / 2**0.5 - 3 - 0.1 * (x - y) ** 2, abs(x - y) - 7 / 2**0.5)


def rp110(x, y):
    first = np.where(x <= 3.5, 0.1 * x - 0.85, x - 4)
    return np.maximum(first, np.where(y <= 2, y - 2.3, 0.1 * y - 0.5))


def rp25(x, y):
    return np.minimum(8 * y - x * x - 16, 16 * x - y - 32)


# The last two are from otbenchmark. Their values, and the second's, are one-dimensional integrals.
SYSTEMS = {
    "series": (lambda x, y: np.maximum(x - 4, (y - 4) / 2), either(tail(4), tail(4))),
    "smooth": (lambda x, y: x - 4 + np.exp(4 * (y - 4)), 3.92775917254e-05),
    "RP110": (rp110, either(tail(4), tail(5))),
    "RP25": (rp25, 4.14856629376e-05),
    "four branches": (four_branches, 0.00222279506619),
}


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize(("method", "seed"), [(None, 2), (None, 4), (Smoothed(), 1)])
def test_every_mode_of_a_system_is_found(name, method, seed):
    phi, truth = SYSTEMS[name]
    assert_right(es.estimate(of_two(phi), method, rtol=0.05, seed=seed), truth)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize(
    "method",
    [Smoothed("asgq"), Smoothed("smolyak"), Smoothed("tensor-gauss"), "asgq", "smolyak",
     "tensor-gauss", Smoothed("sobol", direction="gradient"), Smoothed("asgq", laguerre=32)],
)  # fmt: skip
def test_a_named_method_is_right_or_warns(name, method):
    phi, truth = SYSTEMS[name]
    with warnings.catch_warnings(action="ignore", category=es.AccuracyWarning):
        result = es.estimate(of_two(phi), method, rtol=0.05, n=1024, seed=1)
    assert result.warnings or abs(result.value - truth) <= 2 * result.error


@pytest.mark.parametrize(
    ("phi", "kink", "truth"),
    [
        (lambda a, b: np.maximum(a - 5.5, 100 * (b - 6)), es.Indicator, either(tail(5.5), tail(6))),
        (lambda a, b: np.minimum(3.5 - a, 40 - 10 * b), es.Indicator, tail(-3.5) * tail(-4)),
        (lambda a, b: np.minimum(a - 3, 38 - 10 * b), es.Indicator, tail(3) * tail(-3.8)),
        (lambda a, b: 1 + a * a + 1e4 * np.maximum(b - 4.5, 0), es.PositivePart,
         2 + 1e4 * loss(4.5)),
    ],
    ids=["second mode", "survival", "rare exception", "rare large loss"],
)  # fmt: skip
def test_far_modes_are_found_along_oblique_directions(phi, kink, truth):
    assert_right(es.estimate(of_two(phi, kink, dim=24), rtol=0.02, seed=1), truth)


def test_a_mode_in_another_laws_tail_is_found():
    event = es.Indicator(lambda x: np.maximum(x[:, 0] - 4, 10 * (x[:, 1] - 10)))
    result = es.estimate(es.Expectation(event, [NORMAL, stats.gumbel_r()]), rtol=0.01, seed=1)
    assert_right(result, either(tail(4), stats.gumbel_r.sf(10)))


def test_both_modes_of_a_phi_on_paths_are_found():
    payoff = es.Indicator(lambda s: np.maximum(s[:, -1, 0] - 220, 5 * (44 - s[:, -1, 1])))
    option = es.Option(es.BlackScholes([100, 100], 0.2), payoff, 1, dates=4)
    up, down = (np.log([2.2, 0.44]) + 0.02) / 0.2
    assert_right(es.estimate(option, rtol=0.01, seed=1), either(tail(up), tail(-down)))


@pytest.mark.parametrize(("dim", "width"), [(1, 1e-3), (2, 1e-2)])
def test_a_narrow_interval_between_the_nodes_is_found(dim, width):
    slab = es.Expectation(es.Indicator(lambda x: width - abs(x[:, 0] - 2.3)), [NORMAL] * dim)
    result = es.estimate(slab, Smoothed(), rtol=1e-3, seed=1)
    assert_right(result, tail(2.3 - width) - tail(2.3 + width))


def test_a_grid_keeps_its_accuracy_on_a_smooth_phi_with_two_modes():
    result = es.estimate(of_two(lambda x, y: x + 0.2 * y * y - 5), Smoothed("asgq"), rtol=1e-6)
    assert_right(result, mean_of(lambda y: tail(5 - 0.2 * y * y)))


def test_phi_need_not_be_defined_far_from_its_lines():
    event = es.Indicator(lambda x: x[:, 0] + np.log(x[:, 1]) - 7)
    result = es.estimate(es.Expectation(event, [NORMAL, stats.norm(20, 2.5)]), rtol=1e-3, seed=1)
    assert_right(result, mean_of(lambda y: tail(7 - math.log(20 + 2.5 * y)), low=-7.9))


@pytest.mark.parametrize("kink", [es.Indicator, es.PositivePart])
@pytest.mark.parametrize("method", [None, Smoothed("asgq")])
def test_the_scale_of_phi_changes_nothing_else(kink, method):
    plain, *others = (
        es.estimate(of_two(SYSTEMS["smooth"][0], kink, scale=2.0**k), method, rtol=0.1, seed=1)
        for k in (0, -830, 830)
    )
    for result, k in zip(others, (-830, 830), strict=True):
        factor = 1.0 if kink is es.Indicator else 2.0**k
        assert (result.method, result.calls) == (plain.method, plain.calls)
        assert result.value / factor == pytest.approx(plain.value, rel=1e-9)
        assert result.error / factor == pytest.approx(plain.error, rel=1e-3)


CALM = {"v0": 0.007, "kappa": 0.8, "theta": 0.007, "xi": 0.1, "rho": -0.2}


@pytest.mark.parametrize(
    "model", [es.Heston(100, **CALM), es.Jacobi(100, **CALM, v_min=1e-4, v_max=0.1)]
)
@pytest.mark.parametrize("steps", [None, 8])
@pytest.mark.parametrize(
    ("payoff", "truth"), [(es.Call(200), 0), (es.Call(105), 0), (es.DigitalCall(50), 1)]
)
def test_an_option_that_nothing_moves_is_priced_at_once(model, steps, payoff, truth):
    # The nearest strike is 11 standard deviations away.
    result = es.estimate(es.Option(model, payoff, 1 / 365, steps=steps), atol=1e-7, seed=1)
    assert_right(result, truth)
    assert result.calls < 10_000


def test_a_price_too_remote_for_rtol_asks_for_atol():
    option = es.Option(es.Heston(100, **CALM), es.Call(118), 1 / 365)
    with pytest.warns(es.AccuracyWarning, match="give atol"):
        assert es.estimate(option, rtol=1e-2, seed=1).calls < 10**7


def test_a_price_of_zero_under_rtol_asks_for_atol_and_spoils_no_other():
    option = es.Option(es.Heston(100, **CALM), [es.Call(200), es.Call(100)], 1 / 365)
    with pytest.warns(es.AccuracyWarning, match="give atol"):
        result = es.estimate(option, rtol=1e-3, seed=1)
    assert result.value[0] == 0
    assert result.error[1] < 1e-3 * result.value[1]
    assert result.calls < 100_000


@pytest.mark.parametrize("method", [None, Smoothed("sobol")])
def test_an_event_is_smoothed_whatever_its_inputs_laws(method):
    laws = [stats.expon(), stats.gamma(20)]
    event = es.Expectation(es.Indicator(lambda x: x[:, 0] - x[:, 1]), laws)
    result = es.estimate(event, method, rtol=1e-3, n=2**17, seed=1, confidence=0.9999)
    assert "smoothing" in result.details
    assert abs(result.value - 2.0**-20) <= result.error


def test_a_uniform_input_is_smoothed_to_rounding():
    excess = es.Expectation(es.PositivePart(lambda x: x[:, 0] - 2.9), [stats.uniform(1, 2)])
    assert es.estimate(excess, Smoothed()).value == pytest.approx(0.1**2 / 4, rel=1e-9)
