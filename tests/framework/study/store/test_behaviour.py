"""The values of a problem at fixed points: what they notice, and what they allow for."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import estimand as es
from estimand.plugin import Combination
from estimand.study.execute.planning import problems_in
from estimand.study.store import behaviour

MODEL = es.BlackScholes(100, 0.2, rate=0.05)
POINTS = np.linspace(-2, 2, 40)


def seen(problem, **limits):
    [evaluable] = problems_in(problem, set())
    return behaviour.observe(evaluable, **(limits or {"at_least": 99}))


def normal(f, dim=1):
    return es.Expectation(f, [stats.norm()] * dim)


def late_volatility(k):
    model = es.Diffusion(100, lambda t, x: 0 * x, lambda t, x: (0.2 + 0.1 * k * t) * x)
    return es.Option(model, es.Call(100), 1.0)


PROBLEMS = {
    "smooth": lambda k: es.Integral(lambda x: np.exp(k * x[:, 0]), 3),
    "tiny": lambda k: es.Integral(lambda x: 1e-200 * k * x[:, 0], 1),
    "one small output of many": lambda k: es.Integral(
        lambda x: np.column_stack([*[x] * 500, 1e-2 * k * x]), 1
    ),
    "in the tail alone": lambda k: normal(lambda x: x[:, 0] + k * np.maximum(x[:, 0] - 5, 0)),
    "event": lambda k: es.Integral(lambda x: x[:, 0] > k / 2, 2),
    "rare event": lambda k: normal(lambda x: x[:, 1] < -5 * k, 4),
    "rare event on a sum": lambda k: normal(lambda x: x.sum(axis=1) > 60 * k, 100),
    "rare corner": lambda k: es.Integral(lambda x: x.max(axis=1) < 0.01 * k, 6),
    "overflows far out": lambda k: normal(lambda x: np.exp(k * np.exp(1.5 * x[:, 0]))),
    "open steps": late_volatility,
    "wrapped": lambda k: Combination([late_volatility(k)], [2.0]),
    "Bermudan": lambda k: es.Bermudan(MODEL, lambda s: k * s[:, -1, 0], 1.0, dates=5),
    "observed": lambda k: es.Observed(POINTS, k * POINTS, [stats.norm()]),
    "in a tuple": lambda k: ("anything", {"p": es.Integral(lambda x: k * x[:, 0], 1)}),
}


@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_small_change_shows_and_rounding_does_not(kind):
    first, rounded, changed = (seen(PROBLEMS[kind](k)) for k in (1, 1 + 4e-16, 1.0001))
    assert first.agrees_with(rounded)
    assert not first.agrees_with(changed)
    assert not first.varying


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(-250, 250), st.floats(1e-10, 1e-8))
def test_another_processor_may_round_more_at_any_scale(exponent, change):
    def scaled(k):
        return seen(es.Integral(lambda x: k * 10.0**exponent * (x[:, 0] - 0.3), 1))

    first, near, far = scaled(1), scaled(1 + change), scaled(1 + 1e5 * change)
    assert not first.agrees_with(near)
    assert first.agrees_with(attrs.evolve(near, processor="another"))
    assert not first.agrees_with(attrs.evolve(far, processor="another"))


def test_a_random_function_agrees_with_itself_but_not_with_another():
    """Two draws disagree only if noise of 3.5 ranges parts them: far below one chance in 10^6."""
    generator = np.random.default_rng(1)

    def noisy(k, spread):
        return seen(es.Integral(lambda x: k * x[:, 0] + spread * generator.normal(size=len(x)), 1))

    first = noisy(1, 0.1)
    assert first.varying
    assert first.agrees_with(first)
    assert all(first.agrees_with(noisy(1, 0.1)) for _ in range(10))
    assert not first.agrees_with(noisy(3, 0.1))
    assert not first.agrees_with(noisy(1, 0))


def test_an_expensive_function_is_called_at_few_points(monkeypatch):
    points = []
    monkeypatch.setattr(behaviour.time, "perf_counter", lambda: float(sum(points)))
    problem = es.Integral(lambda x: (points.append(len(x)), x[:, 0])[1], 1)
    brief = seen(problem, at_least=1)  # Each point takes a second by this clock.
    assert sum(points) == 4
    assert brief.agrees_with(seen(problem))
    assert not brief.agrees_with(seen(es.Integral(lambda x: 2 * x[:, 0], 1)))


def test_a_record_reruns_for_a_change_in_behaviour_alone(
    make_study, computed, tmp_path, monkeypatch
):
    """A list in an installed module is a state that no reading of the study's code finds."""
    monkeypatch.setattr(np, "factor", [1.0], raising=False)
    study = make_study(problems={"p": es.Integral(lambda x: np.factor[0] * x[:, 0], 1)})
    counts = []
    for np.factor[0] in (1.0, 1 + 4e-16, 1.001, 1.0):
        study.run(tmp_path, report=False)
        counts.append(len(computed()))
    assert counts == [12, 0, 12, 0]
    with pytest.raises(es.EstimandError, match="other values on a worker"):
        study.run(jobs=2)
    assert computed() == []
