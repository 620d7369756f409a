"""Diagnostics, capabilities and declared rates."""

import pickle
import warnings
from typing import Protocol

import attrs
import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand import Diagnostic
from estimand.plugin import (
    AffineReturns,
    Convergence,
    Estimator,
    KinkedProblem,
    Refinable,
    convergence_of,
    offers,
)

EXP = es.Integral(np.exp, 1)
RARE = es.Expectation(lambda x: x[:, 0] > 3, [stats.norm()])
UNRELIABLE, MISSED = Diagnostic.UNRELIABLE_ERROR, Diagnostic.TOLERANCE_MISSED


@pytest.mark.parametrize(
    ("problem", "method", "budget", "kinds"),
    [
        (EXP, "random", {}, set()),
        (EXP, "random", {"n": 2048, "atol": 1e-6}, {MISSED}),
        (RARE, "random", {"n": 2048}, {Diagnostic.FEW_POINTS, UNRELIABLE}),
        (RARE, "random", {"n": 2048, "atol": 1e-9}, {Diagnostic.FEW_POINTS, UNRELIABLE, MISSED}),
        (es.Integral(np.ones_like, 1), "sobol", {}, {Diagnostic.NO_VARIATION, UNRELIABLE}),
        (EXP, es.make("sobol", replicates=1), {}, {Diagnostic.NO_ERROR_BAR, UNRELIABLE}),
    ],
)
def test_each_warning_has_its_kind_also_after_pickling(problem, method, budget, kinds):
    with warnings.catch_warnings(action="ignore", category=es.AccuracyWarning):
        result = es.estimate(problem, method, seed=1, **budget)
    assert result.diagnostics == pickle.loads(pickle.dumps(result)).diagnostics == kinds


def test_diagnostics_follow_the_warnings_that_a_plugin_edits():
    missed = es.Estimate(value=1.0, warnings=(MISSED.warning("Missed."),))
    assert missed.warnings == ("Missed.",)
    assert attrs.evolve(missed, warnings=()).diagnostics == set()
    both = attrs.evolve(missed, warnings=(*missed.warnings, "A plain sentence."))
    assert both.diagnostics == {MISSED, UNRELIABLE}


def test_a_capability_that_the_settings_withdraw_is_not_offered():
    exact, euler = (es.BlackScholes(100, 0.2, scheme=each) for each in ("exact", "euler"))
    assert offers(es.Option(euler, es.Call(100), 1.0), Refinable)
    assert not offers(es.Option(exact, es.Call(100), 1.0), Refinable)
    assert isinstance(es.Option(exact, es.Call(100), 1.0), Refinable)
    assert not offers(RARE, KinkedProblem)
    assert not offers(es.Diffusion(0, lambda t, x: x, lambda t, x: x), AffineReturns)


def test_a_protocol_of_ones_own_can_be_asked_for():
    class HasSpot(Protocol):
        @property
        def spot(self): ...

    assert offers(es.BlackScholes(100, 0.2), HasSpot)
    assert not offers(es.Random(), HasSpot)


def test_a_protocol_may_have_only_private_members():
    class Moves(Protocol):
        def _expected_moves(self, grid, states): ...

    assert offers(es.Diffusion(0, lambda t, x: x, lambda t, x: x), Moves)
    assert not offers(es.Random(), Moves)


SIZES = []


@attrs.frozen
class Ideal(Estimator):
    """Its error falls exactly like 1 / n. It says so if `convergence` is a `Convergence`."""

    convergence: object

    def estimate(self, problem, run):
        SIZES.append(n := run.budget.cap)
        return es.Estimate(value=0.0, stderr=1 / n, evaluations=n)


def test_the_time_step_search_plans_by_the_declared_rate():
    option = es.Option(es.BlackScholes(100, 0.2, scheme="euler"), es.Call(100), 1.0)
    assert es.estimate(option, Ideal(Convergence(1.0, doubling=True)), atol=1e-7).converged
    assert all(size.bit_count() == 1 for size in SIZES)
    with pytest.warns(es.AccuracyWarning, match="ended early"):  # Out of reach at the rate 1/2.
        es.estimate(option, Ideal(Convergence(0.5)), atol=1e-7)


def test_a_wrapper_has_its_inner_methods_rate():
    assert convergence_of(es.make("smoothed", method="random")).rate == 0.5
    assert convergence_of(es.Richardson(es.make("smoothed", method="sobol"))).rate == 0.75


def test_an_older_setting_named_convergence_is_not_taken_for_a_rate():
    assert convergence_of(Ideal(1e-6)) == Convergence(0.5)


def test_a_best_rate_below_the_rate_is_refused():
    with pytest.raises(es.InvalidInput, match="best_rate"):
        Convergence(1.0, 0.5)
