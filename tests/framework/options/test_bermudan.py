import math
import pickle

import numpy as np
import pytest

import estimand as es

MODEL = es.BlackScholes(36, 0.2, rate=0.06)
HESTON = es.Heston(36, 0.04, 1.5, 0.04, 0.3, -0.7, rate=0.06)
OTHER_METHODS = [
    "random",
    "sobol",
    es.MonteCarlo(antithetic=True),
    es.TensorGauss(3),
    es.MCLS(es.Hermite(2)),
    es.MCLS(es.Monomials(2)),
    es.Richardson("random"),
    es.Multilevel("random"),
]


def never(paths):
    raise AssertionError("The payoff was evaluated.")


@pytest.mark.parametrize("method", OTHER_METHODS, ids=str)
@pytest.mark.parametrize(("model", "steps"), [(MODEL, None), (HESTON, 8), (HESTON, None)])
def test_methods_without_a_policy_refuse_before_any_work(method, model, steps):
    with pytest.raises(es.Unsupported, match="LSM"):
        es.estimate(es.Bermudan(model, never, 1, 4, steps=steps), method)


@pytest.mark.parametrize("method", [*OTHER_METHODS, "lsm", None], ids=str)
def test_constant_options_are_right_under_every_method(method):
    def value(model, payoff, maturity, dates):
        result = es.estimate(es.Bermudan(model, payoff, maturity, dates), method)
        assert np.all(result.error == 0)
        return result.value

    still = es.BlackScholes(36, 0, rate=0.06)
    assert value(still, es.Put(40), 1, 4) == pytest.approx(40 * math.exp(-0.015) - 36)
    assert value(still, es.Put(40), 1, [0, 1]) == pytest.approx(4)
    assert value(still, es.Call(30), 1, 4) == pytest.approx(36 - 30 * math.exp(-0.06))
    assert value(MODEL, [es.Put(40), es.Call(40)], 0, 5) == pytest.approx([4, 0])
    # The discounted payoff, 100 exp(-t / 20) - 70 exp(-t / 10), peaks between years 6 and 7.
    best = 100 * math.exp(-0.35) - 70 * math.exp(-0.7)
    paying = es.BlackScholes(100, 0, rate=0.1, dividend=0.05)
    assert value(paying, es.Call(70), 10, 10) == pytest.approx(best)


@pytest.mark.parametrize(
    "payoff", [es.Call(36, on=es.Average()), es.KnockOut(es.Put(40), below=30)], ids=str
)
def test_payoffs_that_read_earlier_dates_are_refused(payoff):
    with pytest.raises(es.InvalidInput, match="current prices"):
        es.Bermudan(MODEL, payoff, 1, 4)


@pytest.mark.parametrize("dates", [[], [-0.1], [0.5, 0.5], [2.0], 0, 2.5, 10**9])
def test_bad_dates_are_refused(dates):
    with pytest.raises(es.InvalidInput, match="dates"):
        es.Bermudan(MODEL, es.Put(40), 1, dates)


def test_legs_joined_end_to_end_are_the_whole_path():
    option = es.Bermudan(HESTON, es.Put(40), 1, [0, 0.3, 1], steps=10)
    normals = np.random.default_rng(0).standard_normal((5, 10, 2))
    states, used = np.tile(HESTON.initial_state, (5, 1)), 0
    whole = HESTON.simulate(states, option.european.grid, normals)
    for date, leg in enumerate(option.legs):
        states = option.advance(date, states, normals[:, used : used + leg.steps])
        used += leg.steps
        np.testing.assert_allclose(states, whole[:, date])


def test_exercise_is_discounted_from_its_date_and_never_negative():
    option = es.Bermudan(MODEL, lambda paths: 40 - paths[:, -1, 0], 1, 2)
    values = option.exercise_value(0, np.array([[30.0], [50.0]]))
    np.testing.assert_allclose(values, [10 * math.exp(-0.03), 0])


def test_it_is_rebuilt_by_its_repr_and_by_pickle():
    option = es.Bermudan(MODEL, es.Put(40), 1, [0, 0.5, 1])
    assert eval(repr(option), vars(es)) == option == pickle.loads(pickle.dumps(option))
