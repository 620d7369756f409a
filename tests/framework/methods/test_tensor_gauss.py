import math

import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand.plugin import Estimator, Noise, Problem


@pytest.mark.parametrize("points", [20, 200, 400, 1000])
def test_many_hermite_nodes_stay_accurate(points):
    problem = es.Expectation(lambda x: np.hstack([np.cos(x), np.exp(x)]), [stats.norm()])
    result = es.estimate(problem, es.TensorGauss(points))
    assert np.all(np.abs(result.value - np.exp([-0.5, 0.5])) <= result.error)
    assert np.all(result.error < 1e-10)
    assert result.stderr is None


@pytest.mark.parametrize("points", [4, 5, 8, 13, 32, 100, 301])
@pytest.mark.parametrize("strike", [83, 100, 121])
def test_the_error_covers_a_kink_and_a_jump(points, strike):
    option = es.Option(es.BlackScholes(100, 0.2), [es.Call(strike), es.DigitalCall(strike)], 1)
    low = math.log(100 / strike) / 0.2 - 0.1
    digital = stats.norm.cdf(low)
    truth = np.array([100 * stats.norm.cdf(low + 0.2) - strike * digital, digital])
    result = es.estimate(option, es.TensorGauss(points))
    assert np.all(np.abs(result.value - truth) <= result.error)


def test_the_rule_fits_a_budget_and_grows_to_a_tolerance():
    problem = es.Integral(lambda x: np.exp(x.sum(1)), 5)
    assert es.estimate(problem, "tensor-gauss", n=4000).method == es.Cubature(es.TensorGauss(5))
    result = es.estimate(problem, es.TensorGauss(2), atol=1e-9)
    assert result.converged
    assert abs(result.value - math.expm1(1) ** 5) <= result.error <= 1e-9


def test_a_huge_grid_is_refused_before_any_evaluation():
    with pytest.raises(es.InvalidInput, match=r"3\^39"):
        es.estimate(es.Integral(pytest.fail, 39), es.TensorGauss(3))


def test_a_tolerance_is_not_met_before_a_narrow_bump_is_seen():
    bump = es.Integral(lambda x: x[:, 0] + np.exp(-((x - [0.31, 0.63]) ** 2).sum(1) / 0.002), 2)
    result = es.estimate(bump, "tensor-gauss", rtol=1e-3)
    assert abs(result.value - (0.5 + 0.002 * math.pi)) <= result.error


@pytest.mark.parametrize("points", range(8, 60))
def test_the_error_covers_while_it_oscillates_through_zero(points):
    decay = es.Integral(lambda x: np.exp(-x), bounds=[(0, math.inf)])
    result = es.estimate(decay, es.TensorGauss(points))
    assert abs(result.value - 1) <= result.error


def test_one_node_gives_no_error_bar():
    with pytest.warns(es.AccuracyWarning, match="One node"):
        result = es.estimate(es.Integral(np.exp, 1), es.TensorGauss(1))
    assert es.Diagnostic.NO_ERROR_BAR in result.diagnostics


class Counted(Problem):
    """A user's own problem, which reports no calls itself."""

    noise = Noise.normals(1)

    def __init__(self):
        self.batches = []

    def evaluate(self, noise):
        self.batches.append(len(noise))
        return np.cos(noise[:, 0])


def test_nodes_of_negligible_weight_are_neither_evaluated_nor_counted():
    problem = Counted()
    result = es.estimate(problem, es.TensorGauss(1000))
    assert max(problem.batches) < 1000
    assert result.calls == result.evaluations == sum(problem.batches)


def test_calls_are_reported_to_an_estimator_that_runs_the_rule():
    class Twice(Estimator):
        def estimate(self, problem, run):
            es.TensorGauss(10).integrate(problem, run)
            return es.TensorGauss(20).integrate(problem, run)

    problem = Counted()
    result = es.estimate(problem, Twice())
    assert result.calls == sum(problem.batches) > result.evaluations


@pytest.mark.parametrize(
    "problem",
    [
        es.Expectation(lambda x: x[:, 0], [stats.pareto(1)]),
        es.Expectation(lambda x: x[:, 0], [stats.cauchy(5)]),
        es.Integral(lambda x: 1 / x, 1),
    ],
    ids=["pareto", "cauchy", "1 / x"],
)
def test_a_mean_that_does_not_exist_is_not_certified(problem):
    with pytest.warns(es.AccuracyWarning, match="may be infinite"):
        assert not es.estimate(problem, "tensor-gauss", n=512, rtol=0.1).converged
