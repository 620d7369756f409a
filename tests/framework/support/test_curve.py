"""Curves: their meaning, their constructors and their refusals."""

import datetime
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estimand as es


def test_a_value_holds_up_to_its_time_and_the_last_beyond():
    curve = es.Curve([0.5, 2], [0.1, 0.3])
    assert curve([0, 0.5, 0.51, 2, 9]).tolist() == [0.1, 0.1, 0.3, 0.3, 0.3]
    assert curve.integral([[0, 0.25], [1, 3]]) == pytest.approx(np.array([[0, 0.025], [0.2, 0.8]]))
    assert (curve(1), curve.integral(0.5)) == (0.3, 0.05)
    assert pickle.loads(pickle.dumps(curve)) == curve == es.Curve((0.5, 2.0), np.array([0.1, 0.3]))


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(0.01, 5), st.floats(-0.05, 0.2)), min_size=1, max_size=8))
def test_each_constructor_gives_back_its_quotes(pairs):
    gaps, rates = np.array(pairs).T
    times = np.cumsum(gaps)
    assert es.Curve.from_zero_rates(times, rates).integral(times) == pytest.approx(rates * times)
    curve = es.Curve.from_discounts([0, *times], [1, *np.exp(-rates * times)])
    assert curve.integral(times) == pytest.approx(rates * times, abs=1e-14)
    totals = np.cumsum(gaps * rates**2)
    model = es.BlackScholes(1, es.Curve.from_implied_vols(times, np.sqrt(totals / times)))
    assert [model.log_normal_law(time)[1].item() for time in times] == pytest.approx(totals)


def test_labelled_times_and_values_are_matched_by_label():
    times, values = pd.Series({"6M": 0.5, "1Y": 1.0}), pd.Series({"1Y": 0.03, "6M": 0.02})
    assert es.Curve(times, values) == es.Curve([0.5, 1], [0.02, 0.03])
    quotes = pd.Series({0.5: 0.02, 1.0: 0.03})
    assert es.Curve(quotes.index, quotes) == es.Curve([0.5, 1], [0.02, 0.03])


@pytest.mark.parametrize(
    ("make", "times", "values", "message"),
    [
        (es.Curve, [1, 0.5], [0.1, 0.2], "times must increase; 1.0 is followed by 0.5"),
        (es.Curve, [1, 1], [0.1, 0.2], "drop repeats"),
        (es.Curve, [0, 1], [0.1, 0.2], "time at which each value ends"),
        (es.Curve, [-1, 1], [0.1, 0.2], r"times\[0\] is -1"),
        (es.Curve, [1, 2], [0.1], "one value for each time"),
        (es.Curve, [], [], "times"),
        (es.Curve, [1], [math.nan], r"values\[0\] is nan"),
        (es.Curve, [datetime.date(2030, 1, 1)], [0.1], "years from today"),
        (es.Curve.from_zero_rates, [0], [0.1], "after time 0"),
        (es.Curve.from_discounts, [1, 2], [0.9, 0], "positive discount factors"),
        (es.Curve.from_discounts, [0, 2], [0.99, 0.9], "must be 1"),
        (es.Curve.from_implied_vols, [1, 4], [0.4, 0.1], "negative forward variance.*least 0.2"),
        (es.Curve.from_implied_vols, [1], [-0.4], "at least 0"),
    ],
)
def test_bad_pillars_are_refused(make, times, values, message):
    with pytest.raises(es.InvalidInput, match=message):
        make(times, values)


def test_slips_of_units_are_warned_of():
    with pytest.warns(es.InputWarning, match="divide by 365"):
        es.Curve([30, 90, 365], [0.01, 0.02, 0.03])
    with pytest.warns(es.InputWarning, match="Give 0.05 for 5%"):
        es.BlackScholes(100, 0.2, rate=es.Curve([1, 2], [3, 4]))


@pytest.mark.parametrize(
    "use",
    [float, lambda r: math.exp(-r), lambda r: np.ones(2) * r, lambda r: r - 0.01, lambda r: r > 0],
)
def test_code_that_expects_a_number_fails_clearly(use):
    with pytest.raises(es.Unsupported, match=r"model\.discount\(times\)"):
        use(es.BlackScholes(100, 0.2, rate=es.Curve([1], [0.05])).rate)
