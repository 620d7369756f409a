import math

import numpy as np
import pytest
from attrs import evolve
from matplotlib.figure import Figure

import estimand as es

NAMES = ("$5 or $^", "_hidden")
ROUNDS = [
    (10, math.inf, es.MonteCarlo()),
    (100, 0.1, es.TensorGauss(2)),
    (1000, 0.01, es.TensorGauss(3)),
]


@pytest.fixture
def axes():
    return Figure().subplots()


@pytest.fixture
def result():
    history = tuple(
        es.Estimate(value=[1 + 1 / calls, 5], bias=[bias, 0], calls=calls, method=method)
        for calls, bias, method in ROUNDS
    )
    return evolve(history[-1], history=history, names=NAMES, _budget=es.Budget(rtol=0.02))


def legend(axes):
    return [text.get_text() for text in axes.get_legend().texts]


def targets(axes):
    return [line.get_ydata()[0] for line in axes.lines if line.get_linestyle() == "--"]


def test_the_value_is_drawn_with_its_intervals_and_its_target(result, axes):
    assert result[NAMES[0]].plot(axes) is axes
    np.testing.assert_allclose(axes.lines[0].get_xydata(), [[100, 1.01], [1000, 1.001]])
    np.testing.assert_allclose(axes.lines[1].get_xydata(), [[10, 1.1]])
    intervals = [segment[:, 1] for segment in axes.collections[-1].get_segments()]
    np.testing.assert_allclose(intervals, [[0.91, 1.11], [0.991, 1.011]])
    assert targets(axes) == pytest.approx([1.001 * 0.98, 1.001 * 1.02])
    assert legend(axes) == ["MonteCarlo(Random)", "TensorGauss", "error unknown", "target ± 0.02"]


def test_errors_that_a_log_axis_cannot_show_are_marked_and_names_stay_text(result, axes):
    result.plot(axes, show="error").figure.draw_without_rendering()
    assert axes.get_yscale() == "log"
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), [0.1, 0.01])
    assert targets(axes) == pytest.approx([0.02002, 0.1])
    assert {r"\$5 or \$^", "_hidden", "error unknown", "error 0"} <= set(legend(axes))
    assert axes.get_xlim()[0] < 10


@pytest.mark.parametrize("show", ["value", "error"])
@pytest.mark.parametrize("numbers", [{"value": 1.0}, {"value": math.nan, "bias": math.inf}])
def test_one_round_with_no_calls_can_be_drawn(show, numbers, axes):
    es.Estimate(**numbers).plot(axes, show=show).figure.draw_without_rendering()
    assert axes.get_xlim()[0] < 0 < axes.get_xlim()[1]


def test_of_many_outputs_the_least_accurate_are_drawn(axes):
    es.Estimate(value=np.ones(2000), bias=np.arange(2000), calls=1).plot(axes)
    assert legend(axes) == [str(k) for k in range(1992, 2000)]


def test_a_dropped_method_does_not_flatten_the_curve(result, axes):
    wild = es.Estimate(value=[50, 5], bias=[100, 0], calls=5, method=es.MonteCarlo())
    evolve(result, history=(wild, *result.history)).plot(axes, output=NAMES[0])
    assert axes.get_ylim() == pytest.approx((0.9, 1.12), abs=0.02)
    assert axes.get_xlim()[0] < 5


def test_a_second_run_adds_to_the_legend(result, axes):
    result.plot(axes, output=NAMES[1])
    es.Estimate(value=5.0, calls=3, method=es.MonteCarlo("sobol")).plot(axes)
    assert {"_hidden", "MonteCarlo(Sobol)"} <= set(legend(axes))


@pytest.mark.parametrize("name", ["ax", "show", "against", "output"])
def test_a_bad_argument_is_named(name, result):
    with pytest.raises(es.InvalidInput, match=f"^{name} must"):
        result.plot(**{name: "other"})
