"""`Estimate.calls` against a counter inside the user's own function or model."""

import warnings

import attrs
import loky
import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand.plugin import Combination, Model, Noise, Problem, Transformed

SEEN = []


def counted(f):
    return lambda x: SEEN.append(len(x)) or f(x)


@attrs.frozen
class Counted(Model):
    """Euler's Black-Scholes, which declares nothing."""

    initial_state = property(lambda self: np.array([100.0]))
    factors, weak_order = 1, 1.0

    def simulate(self, start, grid, normals):
        SEEN.append(len(normals))
        return es.BlackScholes(100, 0.3, scheme="euler").simulate(start, grid, normals)


class Own(Problem):
    noise = Noise.normals(2)

    def evaluate(self, noise):
        SEEN.append(len(noise))
        return np.cos(noise.sum(axis=1))


@attrs.frozen
class Mirrored(Transformed):
    def evaluate(self, noise):
        return self.inner.evaluate(noise) + self.inner.evaluate(1 - noise)


SMOOTH = es.Integral(counted(lambda x: np.exp(x.sum(axis=1))), 2)
EVENT = es.Indicator(counted(lambda x: x[:, 0] + 0.1 * x[:, 1] ** 2 - 2))
PROBLEMS = {
    "integral": SMOOTH,
    "fails at a node": es.Expectation(counted(lambda x: np.sin(x) / x), [stats.norm()]),
    "own problem": Own(),
    "own terms": Combination((Own(), Own()), (1, 2)),
    "twice a point": Mirrored(SMOOTH),
    "event": es.Expectation(EVENT, [stats.norm()] * 2),
    "fixed steps": es.Option(Counted(), es.Call(100), 1.0, steps=4),
    "open steps": es.Option(Counted(), es.Call(100), 1.0),
}
METHODS = {
    "automatic": None,
    "antithetic": es.MonteCarlo(antithetic=True),
    "sobol": "sobol",
    "mcls": es.MCLS(es.Legendre(1)),
    "stacked": "stacked",
    "grid": "asgq",
    "smoothed": es.make("smoothed", method="sobol"),
    "paper's rule": es.make("smoothed", laguerre=8),
    "richardson": es.Richardson(es.make("smoothed")),
}


@pytest.mark.parametrize("budget", [{"n": 2048}, {"n": 2**14, "rtol": 1e-3}], ids=["n", "rtol"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_calls_are_the_points_that_really_ran(name, budget):
    compared = {}
    for label, method in METHODS.items():
        SEEN.clear()
        try:
            with warnings.catch_warnings(action="ignore", category=es.AccuracyWarning):
                result = es.estimate(PROBLEMS[name], method, seed=1, threads=1, **budget)
        except (es.Unsupported, es.EvaluationError):
            continue
        compared[label] = result.calls, sum(SEEN)
    assert len(compared) >= 5
    assert {label: pair for label, pair in compared.items() if pair[0] != pair[1]} == {}


def test_a_smoothed_line_is_one_evaluation_and_many_calls():
    result = es.estimate(PROBLEMS["event"], METHODS["smoothed"], n=2048, seed=1)
    assert result.evaluations == 2048
    assert result.calls > 17 * 2048


def test_calls_are_the_same_on_any_workers():
    problem, method = Combination([es.Integral(np.exp, 1)] * 2, (1, 1)), es.MonteCarlo()
    with loky.ProcessPoolExecutor(1) as pool:
        workers = [{"threads": 1}, {"threads": 3}, {"executor": pool}]
        calls = [es.estimate(problem, method, n=2**18, **each).calls for each in workers]
    assert calls == [2**19] * 3


def test_a_recorded_sample_takes_no_calls():
    x = np.random.default_rng(1).normal(size=1000)
    result = es.estimate(es.Observed(x, x, [stats.norm()]))
    assert (result.evaluations, result.calls) == (1000, 0)


def test_an_estimate_inside_a_function_keeps_its_own_count():
    def inner_mean(point):
        return es.estimate(es.Integral(lambda y: y + point[0], 1), "random", n=64, seed=1).value

    outer = es.Integral(inner_mean, 1, vectorized=False)
    assert es.estimate(outer, "random", n=50, seed=1).calls == 50
