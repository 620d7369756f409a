"""The methods that subtract a fitted control treat the edges of its error bar alike."""

import math

import numpy as np
import pytest
from attrs import frozen

import estimand as es
from estimand.plugin import FittedControl, Transformed
from estimand_salt import SALT
from estimand_stacked import Stacked

LINE = es.Legendre(1)
every_method = pytest.mark.parametrize(
    "method", [es.MCLS(LINE), Stacked(LINE), SALT(LINE)], ids=["mcls", "stacked", "salt"]
)


@frozen
class PositivePart(Transformed):
    @property
    def kinked(self):
        return True

    def evaluate(self, noise):
        return np.maximum(self.inner.evaluate(noise), 0)


def diagnostics(problem, method, n=2000):
    with pytest.warns(es.AccuracyWarning):
        result = es.estimate(problem, method, n=n, seed=1)
    return result, result.diagnostics - {es.Diagnostic.UNRELIABLE_ERROR}


@every_method
@pytest.mark.parametrize("offset", [0, 1e9])
def test_an_exact_fit_has_the_error_of_rounding(method, offset):
    problem = es.Integral(lambda x: offset + x[:, 0], 1)
    for seed in range(10):
        result = es.estimate(problem, method, n=2000, seed=seed)
        assert abs(result.value - (offset + 0.5)) <= result.error < 1e-13 * (offset + 0.5)


@every_method
def test_an_exact_output_raises_no_warning_beside_one_that_is_not(method):
    problem = es.Integral(lambda x: np.column_stack([x, np.abs(x - 0.3)]), 1)
    for seed in range(10):
        result = es.estimate(problem, method, n=2000, seed=seed)
        assert result.error[0] < 1e-13 < result.error[1]


@every_method
def test_an_exact_fit_on_one_side_of_a_kink_is_flagged(method):
    problem = PositivePart(es.Integral(lambda x: x[:, 0] - 1e-9, 1))
    assert diagnostics(problem, method)[1] == {es.Diagnostic.POOR_FIT}


@every_method
def test_values_that_do_not_vary_have_an_unknown_error(method):
    result, kinds = diagnostics(es.Integral(lambda x: 0.1 + 0 * x[:, 0], 1), method)
    assert (result.error, result.converged) == (math.inf, False)
    assert kinds == {es.Diagnostic.NO_VARIATION}


@every_method
def test_a_small_rare_event_on_a_large_mean_is_no_exact_fit(method):
    problem = es.Integral(lambda x: 1e9 + 0.01 * (x[:, 0] < 2e-3), 1)
    assert diagnostics(problem, method)[1] == {es.Diagnostic.FEW_POINTS}


def test_only_a_basis_on_stepped_prices_has_continuous_means():
    stepped = es.Option(es.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7), es.Call(100), 1.0, steps=4)
    exact = es.Option(es.BlackScholes(100, 0.2), es.Call(100), 1.0)
    for problem, basis, expected in [
        (stepped, es.Polynomials(2), True),
        (stepped, es.Polynomials(0), False),
        (stepped, es.Hermite(2), False),
        (stepped, es.Controls(es.Call(90), 13.0), False),
        (exact, es.Polynomials(2), False),
    ]:
        control = FittedControl(problem, basis.bind(problem))
        assert control.continuous_means == ("time_step_bias" in control.details) == expected
