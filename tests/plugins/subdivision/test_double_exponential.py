"""Checks at three error bars fail by chance under once in 10^4."""

import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand.plugin import proposals
from estimand_subdivision import DoubleExponential


def total(laws):
    return es.Expectation(lambda x: x.sum(axis=1), laws)


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (total(5 * [stats.pareto(1.5)]), 15),
        (total(12 * [stats.pareto(1.2)]), 72),
        (es.Integral(lambda x: x.prod(axis=1) ** -0.5, 6), 64),
    ],
)
def test_the_automatic_method_reaches_for_it_on_a_heavy_tail(problem, truth):
    result = es.estimate(problem, rtol=1e-2, n=2**18, seed=1, threads=1)
    assert isinstance(result.method, DoubleExponential)
    assert result.converged
    assert abs(result.value - truth) <= 3 * result.error


def test_the_intervals_cover_where_the_variance_was_infinite():
    # A true coverage of 95% gives under 32 of 40 once in 8,000 times.
    problem = es.Integral(lambda x: (x**-0.7).sum(axis=1), 3)
    runs = [es.estimate(problem, DoubleExponential(), rtol=1e-2, seed=k) for k in range(40)]
    assert sum(abs(each.value - 10) <= each.error for each in runs) >= 32


@pytest.mark.parametrize("method", ["random", "lattice"])
def test_only_the_singular_ends_are_stretched_for_any_method(method):
    problem = total([stats.norm(), stats.pareto(1.5), stats.uniform()])
    result = es.estimate(problem, DoubleExponential(method), n=2**14, seed=1)
    assert result.details["singular_ends"] == ((1, "upper"),)
    assert abs(result.value - 3.5) <= 3 * result.error < 0.5


def test_a_problem_without_singular_ends_is_left_alone():
    problem = es.Integral(lambda x: np.exp(x.sum(axis=1)), 3)
    plain = es.estimate(problem, "sobol", n=4096, seed=1)
    assert es.estimate(problem, DoubleExponential(), n=4096, seed=1).value == plain.value
    with pytest.raises(es.Unsupported, match="No end"):
        es.estimate(problem, DoubleExponential(required=True))
    assert es.estimate(problem, rtol=1e-2, seed=1).calls == 1024 + 3 * 26  # As Sobol' alone.


def test_it_is_not_proposed_for_an_event():
    event = es.Expectation(es.Indicator(lambda x: x.max(axis=1) - 4), [stats.norm()] * 2)
    offered = proposals(event, es.Budget(rtol=1e-3))
    assert not any(isinstance(each.method, DoubleExponential) for each in offered)
