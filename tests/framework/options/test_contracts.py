"""Barriers, extremes, fixings and early payments: their terms, their seam, and their errors.

An estimate must lie within its interval at 1 - 1e-6, so under one seed in 10,000 fails the file.
"""

import datetime
import math
import pickle

import attrs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import estimand as es
from estimand.plugin import Model, TimedPayoff

MODEL = es.BlackScholes(100, 0.25, rate=0.05, dividend=0.02)
HESTON = es.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7, rate=0.05)
OWN = es.Diffusion(100, lambda t, s: 0.03 * s, lambda t, s: 0.25 * s, rate=0.05)
PAIR = es.BlackScholes([100, 100], 0.25, rate=0.05, corr=0.5)
CALL = es.Call(100)
DOWN = es.KnockOut(CALL, below=90, rebate=3, continuous=True)
COUPONS = es.CashFlows(lambda s: np.ones(s.shape[:2]))


def exact(payoff, dates=None, model=MODEL):
    return es.exact(es.Option(model, payoff, 1, dates=dates))


def assert_holds(option, truth, within, **budget):
    budget = budget or {"n": 2**14}
    result = es.estimate(option, **budget, seed=1, threads=1, confidence=1 - 1e-6)
    assert np.all(np.abs(result.value - truth) <= result.error + 1e-12)
    assert np.all(result.error < within)
    return result


def values_of(option):
    return option.evaluate(np.random.default_rng(0).normal(size=(64, option.noise.dim)))


@attrs.frozen
class Stranger(Model):
    """`MODEL`, with nothing declared."""

    initial_state, factors, rate = np.array([100.0]), 1, 0.05

    def simulate(self, start, grid, normals):
        return MODEL.simulate(start, grid, normals)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.sampled_from([MODEL, HESTON, OWN]),
    st.sampled_from([CALL, COUPONS, es.Put(es.Maximum(continuous=True)), DOWN, es.Cash(2)]),
    st.floats(70, 101),
    st.none() | st.floats(102, 150),
    st.booleans(),
)
def test_in_and_out_add_up_on_every_path(model, payoff, below, above, continuous):
    terms = {"below": below, "above": above, "continuous": continuous}
    payoffs = [es.KnockIn(payoff, **terms), es.KnockOut(payoff, **terms), payoff]
    values = values_of(es.Option(model, payoffs, 1, dates=3, steps=6))
    assert values[:, 0] + values[:, 1] == pytest.approx(values[:, 2], abs=1e-12)


@pytest.mark.parametrize("model", [MODEL, HESTON, OWN])
@pytest.mark.parametrize("barrier", [{"below": 100}, {"above": 95}, {"below": 105, "above": 110}])
def test_a_spot_already_past_a_barrier_settles_it(model, barrier):
    for dates, continuous in ((None, True), ([0, 1], False)):
        terms = {**barrier, "rebate": 3, "continuous": continuous}
        out = es.Option(model, es.KnockOut(CALL, **terms), 1, dates=dates)
        assert es.estimate(out).value == es.exact(out) == 3
        knocked_in = es.Option(model, es.KnockIn(CALL, **terms), 1, dates=dates)
        assert knocked_in.path_payoff == CALL


@pytest.mark.parametrize(
    ("payoff", "paid"),
    [
        (es.Put(100, on=es.Average(past=[200, 200])), 0),
        (es.Call(100, on=es.Minimum(continuous=True)), 0),
        (es.DigitalCall(110, on=es.Maximum(past=[111])), 1),
        (es.KnockOut(es.Call(120), above=120, continuous=True), 0),
        (es.KnockOut(es.DigitalPut(80), below=85), 0),
        (es.Cash(2), 2),
    ],
    ids=repr,
)
def test_a_payoff_that_its_terms_settle_needs_no_sample(payoff, paid):
    result = es.estimate(es.Option(HESTON, payoff, 1, dates=2), atol=1e-9)
    assert result.converged
    assert result.value == pytest.approx(paid * math.exp(-0.05))


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_values_scale_with_the_prices(scale):
    def values(unit, model):
        barrier = es.KnockOut(
            es.Call(100 * unit), below=90 * unit, above=140 * unit, rebate=unit, continuous=True
        )
        seasoned = es.Call(100 * unit, on=es.GeometricAverage([90 * unit]))
        payoffs = [barrier, es.Call(es.Minimum(continuous=True)), seasoned]
        return values_of(es.Option(model, payoffs, 1, dates=3, steps=3)) / unit

    for model in (MODEL, attrs.evolve(MODEL, scheme="euler"), HESTON):
        scaled = values(scale, attrs.evolve(model, spot=100 * scale))
        assert scaled == pytest.approx(values(1, model), abs=1e-8)


@pytest.mark.parametrize(
    "model",
    [
        OWN,
        attrs.evolve(MODEL, scheme="euler"),
        es.Heston(100, 0.0625, 1, 0.0625, 0, 0, rate=0.05, dividend=0.02, coordinates="price"),
        es.Jacobi(100, 0.0625, 1, 0.0625, 0, -0.5, 0.01, 0.1, rate=0.05, dividend=0.02),
        Stranger(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_other_models_refine_their_steps_towards_the_same_value(model):
    payoffs = [DOWN, es.Put(es.Maximum(continuous=True))]
    within = 5 if isinstance(model, Stranger) else 1  # Without bridges the bias falls slowly.
    result = assert_holds(es.Option(model, payoffs, 1), exact(payoffs), within, n=2**15)
    assert np.all(result.details["time_step_bias"] > 0)


def test_no_time_leaves_the_prices_already_known():
    payoffs = [es.Call(es.Minimum([80], continuous=True)), es.KnockIn(CALL, below=90, rebate=2)]
    assert es.exact(es.Option(MODEL, [*payoffs, DOWN], 0)).tolist() == [20, 2, 0]


def test_given_steps_are_kept_and_said_to_be_biased():
    option = es.Option(Stranger(), es.KnockOut(CALL, below=90, continuous=True), 1, steps=4)
    result = assert_holds(option, exact(es.KnockOut(CALL, below=90), 4), 0.3)
    assert "leaves out the time-step bias of 4 steps" in result.notes[0]


def test_barriers_that_interact_within_a_step_are_refined():
    nested = es.KnockOut(es.KnockOut(CALL, below=85, continuous=True), above=125, continuous=True)
    truth = exact(es.KnockOut(CALL, below=85, above=125, continuous=True))
    assert_holds(es.Option(MODEL, nested, 1), truth, 0.2, n=2**16)
    no_touch = es.KnockOut(es.Cash(1), below=80, continuous=True)
    independent = es.Option(attrs.evolve(PAIR, corr=None, dividend=0.02), no_touch, 1)
    assert independent.stepping is None
    assert_holds(independent, exact(no_touch) ** 2 * math.exp(0.05), 0.01)
    # Twins are the worst case for bridges that are taken to be independent.
    twins = es.Option(attrs.evolve(PAIR, corr=1, dividend=0.02), no_touch, 1)
    assert assert_holds(twins, exact(no_touch), 0.1, n=2**15).details["order"] == 0.5


def test_hedging_gains_have_no_mean_in_the_limit_and_cut_the_work():
    option = es.Option(OWN, es.KnockOut(CALL, below=90, above=200, continuous=True), 1)
    fine = option.on_grid((64,))
    gains = fine._with_limit_controls(np.random.default_rng(1).normal(size=(4096, 64)))[1]
    assert np.all(np.abs(gains.mean(axis=0)) < 5 * gains.std(axis=0) / 64)
    option = es.Option(OWN, es.KnockOut(CALL, below=90, continuous=True), 1)
    result = assert_holds(option, exact(option.payoff), 0.1, atol=0.1)
    assert result.evaluations < 400_000


def test_each_flow_is_discounted_from_its_date_and_stops_at_a_knock_out():
    times, model = np.array([0.25, 0.5, 1]), es.BlackScholes(100, 0, rate=0.1)
    discounts = np.exp(-0.1 * times)
    assert exact(COUPONS, times, model) == pytest.approx(discounts.sum())
    stopped = es.KnockOut(COUPONS, above=104, rebate=7)  # Passed between the first two dates.
    assert exact(stopped, times, model) == pytest.approx(discounts[0] + 7 * discounts[1])
    assert exact(es.KnockIn(COUPONS, above=104), times, model) == pytest.approx(discounts[1:].sum())
    touch = es.KnockOut(es.Cash(0), above=104, rebate=1, continuous=True)
    assert_holds(es.Option(model, touch, 1), 100 / 104, 1e-3)


def test_an_autocallable_matches_normal_probabilities():
    times, note = np.array([0.5, 1]), es.Autocallable(105, [1, 0.9], [1.04, 1.08], 0.7)
    drift, covariance = (0.03 - 0.25**2 / 2) * times, 0.25**2 * np.minimum.outer(times, times)

    def below(level, shift=0):
        """The probability of no call on the first date, and a last price below the level."""
        limits = np.log([1.05, 1.05 * level])
        return stats.multivariate_normal(drift + shift, covariance, seed=1).cdf(limits)

    first = stats.norm.sf(math.log(1.05), drift[0], 0.25 * 0.5**0.5)
    held = 1.08 * (1 - first - below(0.9)) + below(0.9) - below(0.7)
    held += math.exp(0.03) / 1.05 * below(0.7, covariance[1])
    truth = 1.04 * first * math.exp(-0.025) + held * math.exp(-0.05)
    assert exact(note, times) == pytest.approx(truth, abs=2e-5)
    assert_holds(es.Option(MODEL, note, 1, dates=times), exact(note, times), 0.01)


def test_an_autocallable_follows_its_worst_asset_by_label():
    model = es.BlackScholes({"a": 100, "b": 30}, 0)
    note = es.Autocallable(pd.Series({"b": 50, "a": 90}), 1, 1.1, 0.7)
    assert exact(note, 2, model) == pytest.approx(0.6)


def test_a_discrete_lookback_matches_spitzers_identity():
    # With a_k = E[max(S_k / S_0, 1)], the mean maximum over k dates has k m_k = sum a_j m_(k-j).
    calls = [es.Option(MODEL, CALL, k / 4) for k in range(1, 5)]
    growths, means = [1 + es.exact(each) / each.discount / 100 for each in calls], [1.0]
    for k in range(1, 5):
        means.append(np.dot(growths[:k], means[::-1]) / k)
    option = es.Option(MODEL, es.Call(0, on=es.Maximum(past=100)), 1, dates=4)
    assert es.exact(option) == pytest.approx(100 * means[-1] * option.discount, rel=1e-10)
    assert_holds(option, es.exact(option), 0.2)


@pytest.mark.parametrize("extreme", [es.Maximum, es.Minimum])
@pytest.mark.parametrize("continuous", [False, True])
def test_every_payoff_on_an_extreme_agrees_with_its_law(extreme, continuous):
    on = extreme(continuous=continuous)
    strike = 115 if extreme is es.Maximum else 88
    payoffs = [kind(strike, on) for kind in (es.Call, es.Put, es.DigitalCall, es.DigitalPut)]
    option = es.Option(MODEL, payoffs, 1, dates=1 if continuous else 2)
    assert_holds(option, es.exact(option), 0.2)


@pytest.mark.parametrize("model", [MODEL, HESTON, attrs.evolve(MODEL, scheme="euler")])
def test_linear_payoffs_are_smoothed_to_the_same_mean(model):
    payoffs = [
        es.Put(es.Average(past=[104])),
        es.DigitalCall(es.Fixing(0.5, 1.02)),
        es.Call(es.Fixing(0.5), on=es.Average()),
        es.Call(20, on=es.Average(past=[90, 110])),
    ]
    option = es.Option(model, payoffs, 1, dates=6, steps=6)
    plain, smooth = (
        es.estimate(option, method, rtol=0.02, seed=1, threads=1, confidence=1 - 1e-6)
        for method in ("sobol", es.make("smoothed", method="sobol"))
    )
    assert np.all(np.abs(plain.value - smooth.value) < plain.error + smooth.error)
    assert set(smooth.details["smoothing"]["rules"]) <= {"exponential sum", "polynomial"}


def test_past_fixings_count_like_the_others():
    paths = np.random.default_rng(0).uniform(50, 150, (1, 5, 2))
    for kind in (es.Average, es.GeometricAverage, es.Maximum, es.Minimum):
        assert kind(past=paths[0, :2])(paths[:, 2:]) == pytest.approx(kind()(paths))
    assert es.Call(100, on=es.Average(past=[90])).underlying_form(2, 1) is None


class PaidWhenHighest(TimedPayoff):
    def present_value(self, paths):
        paths.prices[:] *= 2  # Its own copy.
        best = paths.prices[:, :, 0].argmax(axis=1)
        return paths.discounts[best] * paths.times[best]


class ContinuousGeometric(TimedPayoff):
    continuous, weak_order = True, 2

    def present_value(self, paths):
        logs, times = np.log(paths.fine.prices[:, :, 0]), paths.fine.times
        average = np.exp((logs[:, 1:] + logs[:, :-1]) @ np.diff(times) / 2)
        return paths.discount * np.maximum(average - 100, 0)


def test_a_payoff_of_ones_own_sees_its_dates_and_discounts():
    falling = es.BlackScholes(100, 0, rate=0.05, dividend=0.1)
    found = exact([PaidWhenHighest(), es.Call(0)], 4, falling)
    assert found == pytest.approx([0.25 * math.exp(-0.0125), 100 * math.exp(-0.1)])


def test_a_payoff_of_ones_own_may_ask_for_finer_steps():
    # Kemna and Vorst: a third of the variance, and half the drift of the logarithm.
    carry = (0.03 - 0.25**2 / 2) / 2 + 0.25**2 / 6
    same = es.BlackScholes(100, 0.25 / 3**0.5, rate=0.05, dividend=0.05 - carry)
    result = assert_holds(es.Option(MODEL, ContinuousGeometric(), 1), exact(CALL, model=same), 0.2)
    assert result.details["order"] == 2


def test_a_contract_survives_pickling_and_keeps_its_released_repr():
    option = es.Option(HESTON, [DOWN, es.Call(es.Fixing(0.5))], 1, dates=2, steps=4)
    assert np.array_equal(values_of(option), values_of(pickle.loads(pickle.dumps(option))))
    assert repr(es.KnockOut(es.Call(1, es.Average()), below=2)) == (
        "KnockOut(payoff=Call(strike=1.0, on=Average()), below=2.0, above=None)"
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: es.KnockIn(CALL), "KnockIn needs a barrier"),
        (lambda: es.KnockIn(CALL, below=90, rebate=math.nan), "rebate"),
        (lambda: es.KnockOut(CALL, below=90, continuous="yes"), "continuous"),
        (lambda: es.Cash("1"), "amount"),
        (lambda: es.Call(es.Minimum), r"strike must be an instance: call Minimum\(...\)"),
        (lambda: es.Average(past=[1, math.inf]), "past"),
        (lambda: es.GeometricAverage(past=[-1]), "past"),
        (lambda: es.Fixing(datetime.date(2030, 1, 1)), "time must be in years"),
        (lambda: exact(es.Call(es.Fixing(0.3)), 4), "not among the dates.*nearest is 0.25"),
        (lambda: exact(es.Call(es.Fixing(1), es.Best()), 1, PAIR), "Fixing reads.*one asset"),
        (lambda: exact(es.Call(1, es.Average([1, 2])), 1, PAIR), "a row for each past fixing"),
        (lambda: exact(es.Autocallable(100, 1, [1, 1], 0.7), 3), "redemptions has 2.*3 dates"),
        (lambda: exact(es.Autocallable([1, 1], 1, 1, 0.7), 3), "initial has 2 entries"),
        (lambda: es.Autocallable(0, 1, 1, 0.7), "initial must hold positive"),
        (lambda: es.Bermudan(MODEL, es.Call(es.Minimum()), 1, 4), "reads earlier dates"),
        (lambda: es.Bermudan(MODEL, COUPONS, 1, 4), "reads earlier dates"),
    ],
)
def test_bad_terms_are_refused_by_name(build, message):
    with pytest.raises(es.InvalidInput, match=message):
        build()


def test_misuse_is_explained():
    with pytest.warns(es.InputWarning, match="trigger=100 and protection=70.*give 0.7"):
        es.Autocallable(100, 100, 1.05, 70)
    with pytest.raises(es.EvaluationError, match="an amount for each path and date"):
        values_of(es.Option(MODEL, es.CashFlows(lambda s: s[:, -1, 0]), 1, dates=2))
    for rule in (DOWN, es.Maximum(continuous=True), es.Fixing(1), COUPONS):
        with pytest.raises(es.Unsupported, match="Give it to an Option"):
            rule(np.ones((1, 1, 1)))


@pytest.mark.parametrize(
    ("payoff", "below", "cure"),
    [
        ([es.Call(100), es.Call(110)], 90, "Put a KnockOut around each"),
        (es.Call(100), [80, 40], "scale the model's spots"),
        (es.Call(100), np.array([80, 40]), "scale the model's spots"),
    ],
)
def test_a_barrier_says_what_to_do_with_several_payoffs_or_levels(payoff, below, cure):
    with pytest.raises(es.InvalidInput, match=cure):
        es.KnockOut(payoff, below=below)
