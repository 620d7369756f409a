"""``max_calls``, ``timeout`` and Ctrl-C. Time is a clock that only the function's calls advance."""

import math
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import estimand as es

pytestmark = pytest.mark.filterwarnings("ignore::estimand.AccuracyWarning")

EXP = math.expm1(1) ** 3
MODEL = es.BlackScholes(100, 0.2, rate=0.05)


class Counted:
    """A function that counts the points that it is given, from any thread."""

    def __init__(self, function=lambda x: np.exp(x.sum(axis=-1)), on_call=lambda calls: None):
        self.function, self.on_call, self.calls = function, on_call, 0
        self.lock = threading.Lock()

    def __call__(self, x):
        with self.lock:
            self.on_call(self.calls)
            self.calls += len(x) if x.ndim > 1 else 1
        return self.function(x)


@pytest.fixture
def clock(monkeypatch):
    now = [1000.0]
    for name in ("monotonic", "perf_counter"):
        monkeypatch.setattr(time, name, lambda: now[0])
    return now


def taking(seconds, clock):
    def function(x):
        clock[0] += seconds * (len(x) if x.ndim > 1 else 1)
        return np.exp(x.sum(axis=-1)) + abs(x[..., 0] - x[..., 1]) - 1 / 3  # The kink has mean 0.

    return Counted(function)


def holds(result, truth):
    """Within two error bars, which a statistical one misses about once in 5,000 runs."""
    return bool(np.all(np.abs(result.value - truth) <= 2 * result.error))


@pytest.mark.parametrize("budget", [{"max_calls": 200}, {"n": 200}])
@pytest.mark.parametrize("vectorized", [False, True])
def test_two_hundred_calls_give_four_digits_of_a_smooth_function(budget, vectorized):
    f = Counted()
    result = es.estimate(es.Integral(f, 3, vectorized=vectorized), **budget, seed=1)
    assert abs(result.value - EXP) <= result.error < 1e-4
    assert 180 < f.calls == result.calls <= 200
    assert result.warnings == result.notes == ()


def test_a_jump_goes_to_a_sample_and_beats_random_points():
    step = es.Expectation(lambda x: 1.0 * (x.sum(axis=1) > 1), [stats.norm()] * 2)
    result = es.estimate(step, max_calls=1000, seed=1)
    assert isinstance(result.method, es.MonteCarlo)
    assert holds(result, stats.norm.sf(0.5**0.5))
    assert result.error < es.estimate(step, "random", n=1000, seed=1).error


def test_a_tolerance_that_is_met_leaves_calls_unspent():
    result = es.estimate(es.Integral(Counted(), 3), rtol=1e-4, max_calls=2000, seed=1)
    assert result.converged
    assert holds(result, EXP)
    assert result.calls < 500


PROBLEMS = {
    "smooth": lambda f: es.Integral(f, 3),
    "pointwise": lambda f: es.Integral(f, 2, vectorized=False),
    "line": lambda f: es.Integral(lambda x: 1 / (1 + f(x) ** 2), bounds=[(0, np.inf)]),
    "laws": lambda f: es.Expectation(f, [stats.norm(0, 0.3), stats.gamma(2, scale=0.1)]),
    "event": lambda f: es.Expectation(es.Indicator(lambda x: f(x) - 4), [stats.norm()] * 2),
    "derivative": lambda f: es.Derivative(lambda a: es.Integral(lambda x: f(a * x), 2), 1.0),
    "payoff": lambda f: es.Option(MODEL, lambda paths: f(paths[:, :, 0] / 300), 1.0, dates=3),
}
METHODS = [None, "random", "sobol", "asgq", "tensor-gauss", "stacked", "salt", "importance"]


@settings(max_examples=120)
@given(
    st.sampled_from(sorted(PROBLEMS)),
    st.sampled_from([*METHODS, "smoothed", "subdivision"]),
    st.integers(1, 400) | st.integers(400, 9000),
    st.sampled_from([{}, {"rtol": 1e-2}, {"rtol": 1e-9}, {"n": 10**5}]),
)
def test_max_calls_is_never_exceeded_and_every_call_is_counted(kind, method, limit, budget):
    problem = PROBLEMS[kind](f := Counted())
    f.calls = 0
    try:
        result = es.estimate(problem, method, max_calls=limit, seed=1, threads=2, **budget)
    except (es.InvalidInput, es.Unsupported):
        assert f.calls <= limit
    else:
        assert f.calls == result.calls <= limit


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("budget", [{}, {"rtol": 1e-15}])
def test_each_method_makes_its_own_estimate_within_the_calls(method, budget):
    result = es.estimate(es.Integral(Counted(), 3), method, max_calls=5000, seed=1, **budget)
    assert holds(result, EXP)
    assert result.error < 0.1
    assert not result.notes


def test_a_missed_tolerance_names_the_limit():
    with pytest.warns(es.AccuracyWarning, match=r"Budget\(rtol=1e-12\).* by max_calls=200; raise"):
        result = es.estimate(es.Integral(Counted(), 3), rtol=1e-12, max_calls=200, seed=1)
    assert result.converged is False
    assert result.details["ended_by"] == "max_calls"
    assert result.diagnostics == {es.Diagnostic.TOLERANCE_MISSED}


@pytest.mark.parametrize("limit", [{"max_calls": 10**9}, {"timeout": 10**6}, {"timeout": math.inf}])
@pytest.mark.parametrize("budget", [{"n": 10**5}, {"rtol": 1e-5}])
def test_a_distant_limit_changes_nothing(limit, budget):
    asian = es.Option(MODEL, es.Call(100, on=es.Average()), 1.0, dates=4)
    for problem in (asian, es.Integral(Counted(), 3)):
        free, limited = (es.estimate(problem, seed=1, **budget, **each) for each in ({}, limit))
        assert (limited.value, limited.error) == (free.value, free.error)
        assert limited.notes == free.notes


@pytest.mark.parametrize("budget", [{"n": 10**7}, {"rtol": 1e-9}])
def test_a_large_limit_gives_the_same_bits_and_calls_on_any_workers(budget):
    def run(**workers):
        f = Counted()
        result = es.estimate(
            es.Integral(f, 3), "random", max_calls=700_001, seed=1, **budget, **workers
        )
        assert f.calls == result.calls == 700_001
        return result.value, result.error

    with ThreadPoolExecutor(3) as pool:
        assert run(threads=1) == run(threads=4) == run(executor=pool)


def test_contracts_are_priced_within_a_limit():
    call = es.Option(es.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7), es.Call(100), 1.0)
    greeks = es.Greeks(es.Option(MODEL, es.Call(100), 1.0))
    for problem, method in ((call, None), (call, "sobol"), (greeks, "sobol")):
        result = es.estimate(problem, method, rtol=1e-7, max_calls=30_000, seed=1)
        assert result.calls <= 30_000
        assert holds(result, es.exact(problem))


def test_a_bermudan_says_when_it_cannot_afford_its_upper_bound():
    put = es.Bermudan(MODEL, es.Put(100), 1.0, dates=4)
    with pytest.warns(es.AccuracyWarning, match="upper bound needs more calls"):
        result = es.estimate(put, rtol=1e-2, max_calls=20_000, seed=1)
    assert result.calls <= 20_000
    assert result.converged is False
    assert result.value == pytest.approx(es.exact(put), rel=0.02)


def test_mass_that_could_not_be_searched_for_gives_a_warning():
    far = es.Integral(lambda x: np.exp(-((x[:, 0] - 30) ** 2)), bounds=[(-np.inf, np.inf)])
    with pytest.warns(es.AccuracyWarning, match="too few calls to search the infinite range"):
        es.estimate(far, max_calls=200, seed=1)


def test_a_method_that_cannot_start_gives_way_and_says_so():
    result = es.estimate(es.Integral(Counted(), 3), "importance", max_calls=200, seed=1)
    assert holds(result, EXP)
    assert "Importance made no estimate" in str(result)


def test_too_few_calls_are_refused_by_name():
    with pytest.raises(es.InvalidInput, match="max_calls = 5 sets n"):
        es.estimate(es.Integral(Counted(), 3), "sobol", max_calls=5)
    with pytest.raises(es.InvalidInput, match="max_calls=3 is too few"):
        es.estimate(es.Greeks(es.Option(MODEL, es.Call(100), 1.0)), max_calls=3)


@pytest.mark.parametrize("value", [0, -1, math.nan, "ten", True])
@pytest.mark.parametrize("name", ["max_calls", "timeout"])
def test_a_bad_limit_is_refused(name, value):
    with pytest.raises(es.InvalidInput, match=name):
        es.estimate(es.Integral(Counted(), 3), **{name: value})


@pytest.mark.parametrize("method", [None, "random", "sobol", "stacked"])
@pytest.mark.parametrize("budget", [{"n": 2**31}, {"rtol": 1e-9, "n": 2**31}])
@pytest.mark.parametrize(("seconds", "vectorized"), [(0.02, False), (0.02, True), (2e-5, True)])
def test_a_timeout_ends_the_run_with_an_estimate(clock, method, budget, seconds, vectorized):
    f = taking(seconds, clock)
    problem = es.Integral(f, 3, vectorized=vectorized)
    result = es.estimate(problem, method, timeout=4, seed=1, threads=1, **budget)
    assert 1.5 < result.seconds < 5.5  # A block of the quick function takes 1.3 seconds.
    assert f.calls == result.calls
    assert holds(result, EXP)
    assert result.error < 0.7
    assert result.details["ended_by"] == "timeout"
    assert "timeout=4" in " ".join(result.warnings + result.notes)


def test_a_timeout_shorter_than_any_round_still_gives_an_estimate(clock):
    result = es.estimate(es.Integral(taking(1, clock), 3, vectorized=False), timeout=0.5, seed=1)
    assert result.calls <= 5
    assert holds(result, EXP)


def test_one_slow_call_does_not_make_a_quick_function_expensive(clock):
    f = taking(1e-4, clock)
    f.on_call = lambda calls: clock.append(clock.pop() + 0.2 * (calls == 0))
    problem = es.Integral(f, 3, vectorized=False)
    assert es.estimate(problem, "random", rtol=1e-5, timeout=4, seed=1, threads=1).calls > 10**4


def interrupting(after):
    def on_call(calls):
        if calls >= after:
            raise KeyboardInterrupt

    return Counted(on_call=on_call)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("after", "vectorized", "settings"),
    [
        (100, False, {"rtol": 1e-6}),
        (100, False, {"max_calls": 300}),
        (100, False, {"method": "asgq", "rtol": 1e-13}),
        (10**5, True, {"method": "random", "rtol": 1e-6, "n": 10**9}),
        (10**4, True, {"method": "stacked", "rtol": 1e-13, "n": 10**9}),
        (5 * 10**6, True, {"method": "sobol", "n": 2**30}),
    ],
)
def test_ctrl_c_raises_with_the_best_estimate_so_far(after, vectorized, settings, threads):
    problem = es.Integral(interrupting(after), 3, vectorized=vectorized)
    with warnings.catch_warnings(action="error"), pytest.raises(KeyboardInterrupt) as caught:
        es.estimate(problem, seed=1, threads=threads, **settings)
    best = caught.value.estimate
    assert holds(best, EXP)
    assert best.error < 1.2
    assert (best.seed, best.details["ended_by"]) == (1, "Ctrl-C")
    assert str(best) in caught.value.__notes__[0]


def test_ctrl_c_before_any_estimate_attaches_none():
    with pytest.raises(KeyboardInterrupt) as caught:
        es.estimate(es.Integral(interrupting(0), 3), rtol=1e-6)
    assert caught.value.estimate is None


def test_a_run_inside_the_function_has_limits_of_its_own():
    def inner(x):
        return es.estimate(es.Integral(lambda y: np.exp(x[0] * y), 1), rtol=1e-9, seed=1).value

    result = es.estimate(es.Integral(inner, 1, vectorized=False), max_calls=40, seed=1)
    assert result.value == pytest.approx(1.3179021514544038, rel=1e-8)  # The sum of 1 / (k k!).
    assert result.calls <= 40


def test_a_failure_that_only_the_grid_meets_gives_a_warning():
    def failing(x):
        return np.where(x[:, 0] > 0.999, np.nan, x[:, 1])

    with pytest.warns(es.AccuracyWarning, match="leaves out a point at which the function failed"):
        es.estimate(es.Integral(failing, 2), max_calls=300, seed=1)


def test_a_formula_that_is_undefined_at_the_centre_gives_no_warning():
    sinc = es.Expectation(lambda x: np.sin(x[:, 0]) / x[:, 0], [stats.norm()])
    result = es.estimate(sinc, max_calls=1000, seed=1)
    assert holds(result, math.sqrt(math.pi / 2) * math.erf(0.5**0.5))
    assert not result.warnings


def test_a_failure_keeps_the_rounds_before_it():
    f = Counted(on_call=lambda calls: 1 / (calls < 300))
    with pytest.raises(es.EvaluationError) as caught:
        es.estimate(es.Integral(f, 3, vectorized=False), "sobol", n=1024, seed=1, threads=1)
    assert caught.value.estimate.calls == 256
    assert holds(caught.value.estimate, EXP)


@pytest.mark.parametrize("limit", [200, 400, 2000, 4000])
def test_a_derivative_is_estimated_within_any_fair_limit(limit):
    slope = es.Derivative(lambda m: es.Expectation(lambda x: np.exp(x / 2), [stats.norm(m)]), 0.0)
    result = es.estimate(slope, max_calls=limit, seed=1)
    assert holds(result, math.exp(1 / 8) / 2)
    assert result.error < (0.5 if limit < 2000 else 1e-3)


def test_a_grid_that_stalls_on_a_kink_gives_way_to_a_sample():
    call = es.Option(MODEL, lambda paths: np.maximum(paths[:, -1, 0] - 100, 0), 1.0)
    result = es.estimate(call, max_calls=16_000, seed=1)
    assert holds(result, es.exact(es.Option(MODEL, es.Call(100), 1.0)))
    assert result.error < 0.05


def test_a_slow_bermudan_payoff_keeps_to_the_limits(clock):
    def put(paths):
        clock[0] += 2e-4 * len(paths)
        return np.maximum(100 - paths[:, -1, 0], 0)

    bermudan = es.Bermudan(MODEL, put, 1.0, dates=4)
    assert es.estimate(bermudan, timeout=2, seed=1, threads=1).seconds < 3
    began = clock[0]
    with pytest.raises(es.InvalidInput, match="max_calls=10 is too few"):
        es.estimate(bermudan, max_calls=10)
    assert clock[0] - began < 2e-4 * 10 * 4
