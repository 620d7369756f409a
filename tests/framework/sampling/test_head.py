"""Blocks are sized by the outputs, which the first few points show."""

import numpy as np
import pytest

import estimand as es

OUTPUTS = 2000
SLOPES = np.linspace(0.5, 2, OUTPUTS)
MOST_NUMBERS = 1024 * OUTPUTS  # A block that is evaluated before the outputs are known.


class Watched:
    """A line for each output, which records the length of every block."""

    def __init__(self, slopes):
        self.slopes, self.lengths = slopes, []

    def __call__(self, x):
        self.lengths.append(len(x))
        return np.exp(x[:, :1]) * self.slopes


@pytest.mark.filterwarnings("ignore::estimand.AccuracyWarning")
@pytest.mark.parametrize("budget", [{"n": 4096}, {"n": 4096, "atol": 1e-30}], ids=str)
@pytest.mark.parametrize(
    "method", ["random", "sobol", es.MonteCarlo(antithetic=True), "tensor-gauss", "asgq", None]
)
def test_no_block_is_long_when_the_outputs_are_many(method, budget):
    f = Watched(SLOPES)
    result = es.estimate(es.Integral(f, 2), method, seed=1, threads=1, **budget)
    assert max(f.lengths) * OUTPUTS <= MOST_NUMBERS
    assert result.calls == sum(f.lengths)
    # Six standard errors of plain Monte Carlo.
    assert result.value == pytest.approx((np.e - 1) * SLOPES, rel=0.027)


@pytest.mark.parametrize("method", ["random", "sobol", "lattice"])
def test_the_first_points_are_evaluated_once(method):
    f = Watched(np.ones(1))
    result = es.estimate(es.Integral(f, 2), method, n=2**13, seed=1)
    assert sum(f.lengths) == result.calls == result.evaluations


def test_a_run_to_a_tolerance_makes_no_extra_call():
    f = Watched(np.ones(1))
    es.estimate(es.Integral(f, 2), "random", atol=0.01, seed=1)
    assert f.lengths[0] == 1024
    assert len(f.lengths) <= 3


def test_threads_give_the_same_bits():
    problem = es.Integral(Watched(SLOPES), 2)
    one, two = (es.estimate(problem, "random", n=2000, seed=1, threads=k) for k in (1, 2))
    assert np.array_equal(one.value, two.value)
    assert np.array_equal(one.error, two.error)


def test_outputs_that_change_after_the_first_points_are_refused():
    problem = es.Integral(lambda x: np.ones((len(x), 2 if len(x) < 100 else 3)), 1)
    with pytest.raises(es.EvaluationError, match="fixed outputs"):
        es.estimate(problem, "random", n=4096)
