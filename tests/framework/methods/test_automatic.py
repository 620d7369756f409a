"""Checks at three error bars fail by chance under once in 10^4."""

import math
import types
from contextlib import contextmanager

import attrs
import numpy as np
import pytest
from scipy import stats

import estimand as es
import estimand_lattice_qmc
import estimand_lsm
import estimand_smoothing_asgq
from estimand.plugin import Estimator, Proposal, hookimpl

NAMES = {
    **vars(es),
    **vars(estimand_lattice_qmc),
    **vars(estimand_lsm),
    **vars(estimand_smoothing_asgq),
}
MODEL = es.BlackScholes(100, 0.2, rate=0.05)
SMOOTH = es.Integral(lambda x: np.exp(x.sum(1)), 5)
FOUR = es.BlackScholes([100] * 4, 0.4, corr=0.3)


@pytest.mark.parametrize(
    ("problem", "atol", "truth", "expected"),
    [
        (SMOOTH, 1e-1, math.expm1(1) ** 5, "MonteCarlo(sampler=Sobol"),
        (SMOOTH, 1e-8, math.expm1(1) ** 5, "Cubature(rule=AdaptiveSparseGrid"),
        (es.Integral(lambda x: x.sum(1) > 0.8, 2), 2e-4, 0.68, "MonteCarlo(sampler=Sobol"),
        (es.Option(MODEL, es.Call(300), 1), 1e-10, 4.7496313e-7, "Smoothed"),
        (
            es.Option(MODEL, es.Call(100, on=es.Average()), 1, dates=50),
            1e-4,
            5.85749314,
            "Smoothed",
        ),
        (es.Option(FOUR, es.Call(100, on=es.Basket([0.25] * 4)), 1), 1e-4, 11.0460325, "Smoothed"),
        (
            es.Option(es.Heston(100, 0.04, 1, 0.0025, 0.1, -0.9), es.DigitalCall(100), 1),
            5e-5,
            0.514593386464,
            "Smoothed(method=Multilevel",
        ),
        (
            es.Bermudan(es.BlackScholes(36, 0.2, rate=0.06), es.Put(40), 1, 50),
            0.02,
            4.477811,
            "LSM",
        ),
    ],
)
def test_a_tolerance_alone_is_met_by_a_method_that_can_be_pasted(problem, atol, truth, expected):
    result = es.estimate(problem, atol=atol, seed=1)
    assert result.converged
    assert abs(result.value - truth) <= 3 * result.error + 1e-7 * truth
    assert repr(result.method).startswith(expected)
    assert eval(repr(result.method), dict(NAMES)) == result.method
    assert result.details["choice"]["reason"]
    again = es.estimate(problem, atol=atol, seed=1, threads=3)
    assert (again.value, again.method) == (result.value, result.method)


def test_a_budget_alone_goes_to_the_more_accurate_method():
    result = es.estimate(SMOOTH, seed=1)
    assert abs(result.value - math.expm1(1) ** 5) <= result.error < 1e-9
    assert 90 < es.estimate(SMOOTH, n=100, seed=1).calls <= 100


def test_a_thousand_dates_leave_the_heston_price_alone():
    model = es.Heston(100, 0.04, 0.5, 0.04, 1, 0.1)
    result = es.estimate(es.Option(model, es.Call(100), 1, dates=1000), n=2**13, seed=1)
    assert abs(result.value - es.exact(es.Option(model, es.Call(100), 1))) <= 3 * result.error < 3


@pytest.mark.parametrize("budget", [{"atol": 1e-4}, {"n": 2**16}])
def test_a_bump_that_a_sparse_grid_misses_is_found(budget):
    def f(x):
        return 1 + x[:, 0] + 10 * np.exp(-np.sum((x - [0.31, 0.63]) ** 2, axis=1) / 4e-4)

    result = es.estimate(es.Integral(f, 2), seed=1, **budget)
    assert abs(result.value - (1.5 + 4e-3 * math.pi)) <= 3 * result.error


def test_a_function_that_fails_only_at_a_grids_centre_is_still_integrated():
    problem = es.Expectation(lambda x: np.sin(x) / x, [stats.norm()])
    result = es.estimate(problem, atol=1e-6, seed=1)
    assert abs(result.value - (math.pi / 2) ** 0.5 * math.erf(0.5**0.5)) <= 3 * result.error


def test_a_failing_function_is_reported_and_a_missed_event_is_flagged():
    with pytest.raises(es.EvaluationError, match="nan at"):
        es.estimate(es.Integral(lambda x: np.sqrt(x - 0.25), 1), atol=1e-3)
    for problem in (
        es.Expectation(lambda x: x[:, 0] > 50, [stats.norm()]),
        es.Integral(lambda x: np.full(len(x), 2.0), 3),
    ):
        for budget in ({"n": 4096}, {"atol": 1e-3}):
            with pytest.warns(es.AccuracyWarning, match="variation"):
                assert es.estimate(problem, seed=1, **budget).converged is False


def test_a_hopeless_tolerance_ends_early():
    with pytest.warns(es.AccuracyWarning, match="atol"):
        result = es.estimate(
            es.Integral(lambda x: np.sin(9 * (x[:, 0] - x[:, 1])), 2), rtol=1e-6, seed=1
        )
    assert result.evaluations < 10**7


def test_a_grid_far_behind_gets_another_pilot_only_where_sampling_is_hopeless():
    kinked = es.Expectation(lambda x: np.abs(x.sum(axis=1) - 1), [stats.norm()] * 4)
    pilots = es.estimate(kinked, rtol=1e-4, seed=1).details["choice"]["pilots"]
    assert [pilot["method"] for pilot in pilots].count(es.Cubature("asgq")) == 1

    wave = es.estimate(es.Integral(lambda x: np.cos(60 * x.sum(axis=1)), 2), atol=1e-7, seed=1)
    assert isinstance(wave.method, es.Cubature)
    assert abs(wave.value - math.cos(60) * (math.sin(30) / 30) ** 2) <= wave.error


def test_a_tolerance_below_rounding_still_gets_the_best_estimate():
    with pytest.warns(es.AccuracyWarning, match="below the rounding error"):
        result = es.estimate(es.Integral(lambda x: np.exp(x[:, 0]), 1), atol=1e-18, seed=1)
    assert result.converged is False
    assert abs(result.value - math.expm1(1)) <= result.error < 1e-13


def test_a_variance_that_a_double_cannot_hold_is_no_obstacle():
    huge = es.Integral(lambda x: 1e200 * np.abs(x[:, 0] - 0.3), 1)
    assert es.estimate(huge, rtol=1e-4, seed=1).value == pytest.approx(0.29e200, rel=1e-3)


@pytest.mark.parametrize(
    "law",
    [
        stats.gamma(2),
        stats.lognorm(0.5),
        stats.expon(1, 2),
        stats.logistic(),
        stats.beta(2, 3),
        stats.beta(0.5, 0.5),
        stats.invgauss(0.2),
        stats.Normal(mu=1, sigma=2),
        stats.Uniform(a=1, b=3),
    ],
    ids=lambda law: getattr(getattr(law, "dist", None), "name", type(law).__name__),
)
@pytest.mark.parametrize("method", [None, "tensor-gauss"])
def test_a_smooth_function_under_any_smooth_law_needs_few_points(law, method):
    problem = es.Expectation(lambda x: x[:, 0] * x[:, 1] + x[:, 0] ** 2, [law] * 2)
    result = es.estimate(problem, method, rtol=1e-7, n=10**5, seed=1)
    assert abs(result.value - law.mean() ** 2 - law.moment(2)) <= result.error


def test_far_nodes_stay_inside_a_laws_support():
    problem = es.Expectation(lambda x: np.log1p(-x[:, 0]), [stats.beta(3, 2)])
    result = es.estimate(problem, es.TensorGauss(100))
    assert result.value == pytest.approx(-(1 / 2 + 1 / 3 + 1 / 4), abs=1e-12)


@pytest.mark.parametrize("scheme", ["auto", "full-truncation", "qe"])
def test_heston_without_randomness_in_its_variance_converges(scheme):
    model = es.Heston(100, 0.09, 2, 0.04, 0, 0, rate=0.05, scheme=scheme)
    result = es.estimate(es.Option(model, es.Call(100), 1.0), atol=1e-3, seed=1)
    assert result.converged
    assert result.error > 0
    assert abs(result.value - 12.2689090) <= result.error + 5e-8


@attrs.frozen
class Oracle(Estimator):
    error: float

    def estimate(self, problem, run):
        return es.Estimate(value=math.expm1(1) ** 5, bias=self.error, evaluations=run.budget.cap)


@contextmanager
def proposing(method, **settings):
    hook = hookimpl(lambda: [Proposal(method, "a stranger's method", **settings)])
    plugin = types.SimpleNamespace(estimand_propose_methods=hook)
    es.register(plugin)
    try:
        yield
    finally:
        es.unregister(plugin)


@pytest.mark.parametrize("budget", [{"atol": 1e-6}, {"n": 2**16}, {"n": 2048}])
@pytest.mark.parametrize(("error", "wins"), [(1e-15, True), (1.0, False)])
def test_a_strangers_method_wins_only_when_it_is_better(budget, error, wins):
    with proposing(Oracle(error)):
        assert (es.estimate(SMOOTH, seed=1, **budget).method == Oracle(error)) == wins


@pytest.mark.parametrize("payoff", [es.Call(100), es.Put(75), es.DigitalCall(180)])
def test_a_problem_that_smoothing_solves_keeps_an_allowance_for_rounding(payoff):
    option = es.Option(MODEL, payoff, 1)
    result = es.estimate(option, rtol=1e-2)
    assert result.evaluations == 1
    assert 0 < result.error < 1e-10
    assert abs(result.value - es.exact(option)) <= result.error


@attrs.frozen
class Slow(Estimator):
    """Plain Monte Carlo under another name."""

    def estimate(self, problem, run):
        return run.estimate(problem, es.MonteCarlo())


ASIAN = es.Option(MODEL, es.Call(100, on=es.Average()), 1, dates=50)


@pytest.mark.parametrize(
    "budget", [{"n": 4096}, {"n": 2**16}, {"rtol": 0.2}, {"rtol": 0.02}, {"rtol": 1e-4}], ids=str
)
@pytest.mark.filterwarnings("ignore:The variance rests on only a few")  # The Asian, at n=4096.
@pytest.mark.parametrize("problem", [ASIAN, SMOOTH], ids=["asian", "smooth"])
def test_a_slow_proposal_at_the_default_priority_is_raced_and_loses(problem, budget):
    alone = es.estimate(problem, seed=1, **budget)
    with proposing(Slow()):
        raced = es.estimate(problem, seed=1, **budget)
    assert (raced.method, raced.value, raced.error) == (alone.method, alone.value, alone.error)
    assert any("Slow" in repr(pilot["method"]) for pilot in raced.details["choice"]["pilots"])


def test_a_slow_proposal_does_not_win_by_the_noise_of_its_pilot():
    # Smoothed, it is only 1.5 times worse here. With no margin it won 6 runs of 10.
    call = es.Option(es.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7, rate=0.03), es.Call(100), 1)
    with proposing(Slow()):
        chosen = [repr(es.estimate(call, n=2**14, seed=seed).method) for seed in range(10)]
    assert sum("Slow" in each for each in chosen) <= 1


@pytest.mark.parametrize("budget", [{"n": 4096}, {"rtol": 0.2}], ids=str)
def test_a_stated_priority_still_goes_first(budget):
    with proposing(Slow(), priority=1):
        assert es.estimate(SMOOTH, seed=1, **budget).method == Slow()


@pytest.mark.parametrize("budget", [{"rtol": 1e-2}, {"rtol": 1e-7}, {"n": 2**16}], ids=str)
def test_a_reserve_that_is_not_needed_changes_nothing(budget):
    alone = es.estimate(SMOOTH, seed=1, **budget)
    with proposing(Oracle(1e-15), priority=1, needed=lambda pilot: False):
        raced = es.estimate(SMOOTH, seed=1, **budget)
    assert (raced.method, raced.value, raced.calls) == (alone.method, alone.value, alone.calls)


@pytest.mark.parametrize("budget", [{"rtol": 1e-2}, {"rtol": 1e-7}, {"n": 2**16}], ids=str)
@pytest.mark.parametrize(("error", "wins"), [(1e-15, True), (1.0, False)])
def test_a_reserve_joins_the_race_after_the_pilot_that_needs_it(budget, error, wins):
    with proposing(Oracle(error), priority=1, needed=lambda pilot: True):
        result = es.estimate(SMOOTH, seed=1, **budget)
    assert (result.method == Oracle(error)) == wins
    pilots = [(p["method"], p.get("evaluations")) for p in result.details["choice"]["pilots"]]
    assert pilots[1][0] == Oracle(error)
    assert len(set(pilots)) == len(pilots)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (es.Expectation(lambda x: x[:, 0], [stats.pareto(0.95)]), es.Diagnostic.HEAVY_TAIL),
        (es.Integral(lambda x: np.zeros(len(x)), 2), es.Diagnostic.NO_VARIATION),
    ],
)
def test_a_hopeless_problem_is_not_run_to_the_end_by_every_candidate(problem, cause):
    with pytest.warns(es.AccuracyWarning):
        result = es.estimate(problem, rtol=0.05, seed=1)
    assert cause in result.diagnostics
    assert result.evaluations < 2 * 10**7
