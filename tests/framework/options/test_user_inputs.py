"""Slips, calendar dates and labels in the inputs of models and contracts."""

import datetime
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from attrs import evolve

import estimand as es
from estimand import Basket, BlackScholes

MODEL = es.BlackScholes(100, 0.2, rate=0.05)
HESTON = {"spot": 100, "v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.7}
ASIAN = es.Call(100, on=es.Average())

SLIPS = {
    "vol=20": lambda: es.BlackScholes(100, 20),
    "vol=30": lambda: es.BlackScholes(100, [0.2, 30]),
    "rate=5.*dividend=2": lambda: es.BlackScholes(100, 0.2, rate=5, dividend=2),
    "rate=-1": lambda: es.Diffusion(1, lambda t, x: x, lambda t, x: x, rate=-1),
    "v0=4.*theta=4": lambda: es.Heston(**HESTON | {"v0": 4, "theta": 4}),
    "xi=50": lambda: es.Heston(**HESTON | {"xi": 50}),
    "v0=4": lambda: es.Jacobi(**HESTON | {"v0": 4}, v_min=0, v_max=8),
    "maturity=365": lambda: es.Option(MODEL, es.Call(100), 365),
    "maturity=90": lambda: es.Bermudan(MODEL, es.Put(100), 90, 3),
    "Average.*dates": lambda: es.Option(MODEL, [es.Call(1), ASIAN, ASIAN], 1, steps=50),
    "Geometric.*dates": lambda: es.Option(MODEL, es.PositivePart(es.GeometricAverage()), 1),
    "KnockOut.*dates": lambda: es.Option(MODEL, es.KnockOut(es.Call(100), below=90), 1),
}


@pytest.mark.parametrize("message", SLIPS)
def test_a_slip_warns_once_at_the_users_line(message):
    with pytest.warns(es.InputWarning, match=message) as caught:
        SLIPS[message]()
    line = SLIPS[message].__code__.co_firstlineno
    assert [(each.filename, each.lineno) for each in caught] == [(__file__, line)]


def test_a_users_own_copy_warns():
    with pytest.warns(es.InputWarning) as caught:
        evolve(MODEL, vol=20)
    assert [each.filename for each in caught] == [__file__]


def test_methods_do_not_repeat_the_warning_and_the_value_is_as_given():
    with warnings.catch_warnings(action="ignore", category=es.InputWarning):
        heston = es.Heston(**HESTON, rate=1.0)
        slip = es.Option(heston, ASIAN, 0.1)
        long = es.Bermudan(es.BlackScholes(100, 0.01, rate=1e-4), es.Put(100), 365, 3)
    meant = es.Option(heston, ASIAN, 0.1, dates=1)
    for method in (None, "sobol"):
        values = [es.estimate(each, method, n=2**12, seed=1).value for each in (slip, meant)]
        assert values[0] == values[1]
    es.estimate(long, n=2**12, seed=1)
    es.exact(pickle.loads(pickle.dumps(long)))


def test_legitimate_input_is_silent():
    es.Option(MODEL, ASIAN, 30, dates=1)
    es.Option(MODEL, es.PositivePart(lambda s: s[:, -1, 0] - 100), 100)
    es.Option(es.BlackScholes([1, 2], 3.0, rate=0.6), ASIAN, 50)
    es.Heston(100, 1.5, 20, 1.0, 8, -0.9)


@pytest.mark.parametrize(
    "time",
    [
        datetime.date(2030, 1, 1),
        datetime.timedelta(days=30),
        np.datetime64("2030-01-01"),
        np.timedelta64(30, "D"),
        np.timedelta64(30, "ns"),
        pd.Timestamp("2030-01-01", tz="UTC"),
        pd.Period("2030-01"),
        "2030-01-01",
    ],
    ids=repr,
)
def test_calendar_times_are_refused_with_the_unit(time):
    for maturity, dates in ((time, 2), (1.0, time), (1.0, [time]), (1.0, pd.Series([time]))):
        for contract in (es.Option, es.Bermudan):
            with pytest.raises(es.InvalidInput, match="in years"):
                contract(MODEL, es.Put(100), maturity, dates=dates)


SPOTS, VOLS = pd.Series({"A": 100, "B": 50}), pd.Series({"B": 0.6, "A": 0.1})


def test_a_call_on_a_labelled_asset_has_that_assets_volatility():
    call = es.Call(100, on=es.Basket(pd.Series({"B": 0, "A": 1})))
    result = es.estimate(es.Option(es.BlackScholes(SPOTS, VOLS), call, 1.0), atol=1e-5, seed=1)
    assert result.value == pytest.approx(3.987761, abs=1e-4)  # Black's formula at a vol of 0.1.


def test_every_input_of_a_model_is_put_in_the_order_of_the_first():
    matrix = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]
    corr = pd.DataFrame(matrix, index=[*"abc"], columns=[*"abc"]).loc[[*"cab"], [*"bca"]]
    dividend = {"c": 0.03, "a": 0.01, "b": 0.02}
    model = es.BlackScholes(100, {"a": 0.1, "b": 0.2, "c": 0.3}, dividend=dividend, corr=corr)
    assert model == es.BlackScholes(100, [0.1, 0.2, 0.3], dividend=[0.01, 0.02, 0.03], corr=matrix)
    names = {"BlackScholes": BlackScholes}
    for copy in (
        evolve(model, rate=0),
        pickle.loads(pickle.dumps(model)),
        eval(repr(model), names),
    ):
        assert (copy, hash(copy), copy.asset_labels) == (model, hash(model), ("a", "b", "c"))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda on: on,
        lambda on: [es.Put(1, on)],
        lambda on: es.KnockOut(es.Indicator(on), below=1),
    ],
)
@pytest.mark.parametrize(
    "model", [BlackScholes(SPOTS, 0.2), es.Diffusion(SPOTS, lambda t, x: x, lambda t, x: x)]
)
def test_weights_are_matched_inside_any_payoff(model, wrap):
    option = es.Option(model, wrap(Basket({"B": 2, "A": 1})), 1.0, dates=2)
    assert option == es.Option(model, wrap(Basket([1, 2])), 1.0, dates=2)


def test_a_default_index_goes_by_position_unless_it_was_reordered():
    model = es.BlackScholes(pd.Series([100, 50]), 0.2)
    assert repr(model) == repr(es.BlackScholes([100, 50], 0.2))
    for weights in (pd.Series([1, 2])[::-1], pd.Series([1, 2]), {"B": 1, "A": 2}):
        assert es.Bermudan(model, Basket(weights), 1.0, 2).payoff.weights == (1, 2)


def test_labels_that_differ_are_refused():
    other = pd.Series({"A": 0.1, "C": 0.6})
    with pytest.raises(es.InvalidInput, match=r"vol lacks \['B'\] and also has \['C'\]"):
        es.BlackScholes(SPOTS, other)
    with pytest.raises(es.InvalidInput, match="labels of weights"):
        es.Option(es.BlackScholes(SPOTS, VOLS), es.Call(1, Basket(other)), 1.0)
    assert Basket({"A": 1, "B": 0}) != Basket({"B": 1, "A": 0})
