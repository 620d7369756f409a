"""Coefficients that change in time, a bias that turns, and far scales.

A single seeded run is held to twice its 95% error, which fails by chance once in 10,000 seeds.
"""

import math

import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand.methods.time_steps.bias_bound import estimate_limit
from estimand.models.time_dependence import ignores_time
from estimand.plugin import Combination, Stepping

RATE = 0.03


def call(vol, drift=lambda t: RATE, **settings):
    model = es.Diffusion(100, lambda t, s: drift(t) * s, lambda t, s: vol(t) * s, rate=RATE)
    return es.Option(model, es.Call(100), 1.0, **settings)


def black(variance, growth=RATE):
    deviation = math.sqrt(variance)
    d1 = growth / deviation + deviation / 2
    forward_part = math.exp(growth) * stats.norm.cdf(d1)
    return 100 * math.exp(-RATE) * (forward_part - stats.norm.cdf(d1 - deviation))


def stepped(t):
    return 0.2 if t < 0.45 else 0.3


CASES = {
    "step": (call(stepped), 11.728161),
    "late step": (call(lambda t: 0.2 if t <= 0.9 else 0.4), 10.498135),
    "step among dates": (call(stepped, dates=[0, 0.3, 1]), 11.728161),
    "step on a date": (call(lambda t: 0.2 if t <= 0.5 else 0.3, dates=2), black(0.065)),
    "one day": (call(lambda t: 2 if 0 < t - 0.3 < 1 / 365 else 0.2), black(0.04 + 3.96 / 365)),
    "first hour": (call(lambda t: 10 if t < 1e-4 else 0.2), black(0.04 + 99.96e-4)),
    "last hour": (call(lambda t: 10 if t > 1 - 1e-4 else 0.2), black(0.04 + 99.96e-4)),
    "bump": (
        call(lambda t: math.hypot(0.2, math.exp(-(((t - 0.61) / 0.01) ** 2) / 2))),
        black(0.04 + 0.01 * math.sqrt(math.pi)),
    ),
    "oscillation": (call(lambda t: 0.2 + 0.1 * math.cos(32 * math.pi * t)), black(0.045)),
    "drift": (call(lambda t: 0.2, lambda t: RATE - 5 * (0.7 < t < 0.71)), black(0.04, -0.02)),
}


@pytest.mark.parametrize("name", CASES)
def test_grids_follow_the_coefficients(name):
    option, truth = CASES[name]
    result = es.estimate(option, "sobol", atol=0.05, seed=1)
    assert result.converged
    assert abs(result.value - truth) < 2 * result.error


@pytest.mark.parametrize("method", [None, es.Richardson("sobol")])
def test_other_methods_follow_them_too(method):
    result = es.estimate(call(stepped), method, atol=0.03, seed=1)
    assert abs(result.value - 11.728161) < 2 * result.error


def test_terms_of_a_sum_keep_their_own_jumps():
    (first, high), (second, low) = CASES["step"], CASES["one day"]
    result = es.estimate(Combination([first, second], [1, -1]), "sobol", atol=0.05, seed=1)
    assert abs(result.value - (high - low)) < 2 * result.error


def test_early_exercise_follows_them_too():
    # Without dividends a call is never exercised early.
    option = es.Bermudan(call(stepped).model, es.Call(100), 1.0, 2)
    result = es.estimate(option, atol=0.04, seed=1)
    assert abs(result.value - 11.728161) < 2 * result.error


def test_a_change_that_does_not_show_at_the_start_is_found():
    model = es.Diffusion(0, lambda t, x: -50 * (0.9 < t < 0.92) * x, lambda t, x: 1.0)
    square = es.Option(model, lambda paths: paths[:, -1, 0] ** 2, 1.0)
    result = es.estimate(square, "sobol", rtol=0.02, seed=1)
    assert abs(result.value - (0.89 * math.exp(-2) + 0.09)) < 2 * result.error


@pytest.mark.parametrize("count", [3, 4, 5, 6, 7, 12])
def test_any_count_of_steps_visits_the_jump_and_halves_evenly(count):
    option = call(stepped)
    coarse, fine = (option.on_grid((each,)).grid.times for each in (count, 2 * count))
    assert np.abs(coarse - 0.45).min() < 1e-9
    assert fine == pytest.approx(np.interp(np.arange(2 * count + 1) / 2, range(count + 1), coarse))


def test_given_steps_stay_even():
    assert call(stepped, steps=4).on_grid((4,)).grid.times.tolist() == [0, 0.25, 0.5, 0.75, 1]


def test_coefficients_that_cannot_be_followed_warn(monkeypatch):
    monkeypatch.setattr("estimand.models.time_dependence.MAX_PIECES", 8)
    with pytest.warns(es.AccuracyWarning, match="too often"):
        result = es.estimate(call(lambda t: 0.2 + 0.1 * math.sin(500 * t)), "sobol", atol=1, seed=1)
    assert result.converged is False


def test_only_a_function_that_never_reads_the_time_is_spared():
    assert ignores_time(lambda t, x: x)
    readers = [
        lambda t, x: t,
        lambda t, x: [t for _ in x],
        lambda *a: a,
        lambda t, x: locals(),
        max,
    ]
    assert not any(map(ignores_time, readers))


def test_the_bound_holds_where_the_differences_change_sign():
    biases = np.array([[0.092], [0.127], [0.081]])
    stepping = Stepping((2,), 1.0, True, 9)
    noise = np.full_like(biases, 0.02)  # Too much for either difference to stand out.
    limit = estimate_limit(biases, noise, 0 * biases, stepping, None, coupled=False)
    assert 0.081 < (limit.factors * np.abs(limit.contrasts @ biases)).sum() < 0.12


def test_the_bar_covers_where_the_bias_turns():
    # At 95% coverage, fewer than 51 of 60 happens once in 1,400. At 77% it happens 9 times in 10.
    option = es.Option(es.BlackScholes(100, 0.4, rate=0.05, scheme="euler"), es.Call(100), 1.0)
    results = [es.estimate(option, "sobol", atol=0.1, seed=seed) for seed in range(60)]
    assert sum(abs(each.value - 18.02295) <= each.error for each in results) > 50
