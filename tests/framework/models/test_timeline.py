"""A model's discounts and breakpoints, also where an older model has those names for its own."""

import dataclasses
import math

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import estimand as es
from estimand.plugin import Model, discounts_of


class Clock(Model):
    """Its one price is the time."""

    initial_state = np.zeros(1)
    factors = 1
    rate = 0.05
    weak_order = 1.0

    def simulate(self, start, grid, normals):
        return np.tile(grid.times[grid.observed, np.newaxis], (len(normals), 1, 1))


class Assigned(Clock):
    def __init__(self, discount=0.9, breakpoints=None):
        self.discount, self.breakpoints = discount, breakpoints


@dataclasses.dataclass(frozen=True)
class Data(Clock):
    discount: object
    breakpoints: object
    last: float


@attrs.frozen
class Slotted(Clock):
    discount: object
    breakpoints: object


class Unrelated(Clock):
    def discount(self):
        return 0.5

    def breakpoints(self, count):
        return range(count)


class Hyperbolic(Clock):
    def discount(self, times):
        return 1 / (1 + times)


class OneAtATime(Clock):
    def discount(self, time):
        return math.exp(-math.log1p(time))


def last(paths):
    return paths[:, -1, 0]


@pytest.mark.parametrize(
    "model",
    [
        Clock(),
        Assigned(),
        Assigned(np.cos, "linear"),
        Data(0.9, 3, 1.0),
        Slotted(np.cos, ((0.5, 1.0),)),
        Slotted(True, (80, 120)),
        Unrelated(),
    ],
)
def test_other_uses_of_the_names_change_nothing(model):
    option = es.Option(model, last, 2.0, steps=4)
    assert option.discount == math.exp(-0.1)
    assert option.grid.times.tolist() == [0, 0.5, 1, 1.5, 2]
    assert discounts_of(model, [[1.0, 2.0]]) == pytest.approx(np.exp([[-0.05, -0.1]]))


@pytest.mark.parametrize("model", [Hyperbolic(), OneAtATime()])
def test_a_model_gives_its_own_discounts(model):
    assert es.Option(model, last, 3.0).discount == pytest.approx(0.25)
    assert discounts_of(model, [1, 3]) == pytest.approx([0.5, 0.25])
    bermudan = es.Bermudan(model, last, 3.0, dates=3)
    assert bermudan.exercise_value(0, np.ones((1, 1))) == pytest.approx([0.5])


def test_a_method_that_is_no_discount_curve_is_passed_over_aloud():
    class Older(Clock):
        def discount(self, values):
            return 0.9 * values

    with pytest.warns(es.InputWarning, match="Rename the method"):
        assert es.Option(Older(), last, 2.0).discount == pytest.approx(math.exp(-0.1))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    breakpoints=st.lists(st.floats(0.001, 1.5), max_size=4),
    steps=st.sampled_from([None, 1, 7, (0, 2, 3)]),
)
def test_grids_visit_the_breakpoints_and_the_payoff_sees_only_its_dates(breakpoints, steps):
    dates = [0.0, 0.4, 1.0]
    model = Assigned(breakpoints=breakpoints)
    option = es.Option(model, last, 1.0, dates=dates, steps=steps)
    coarse, fine = (option.on_grid(option.stepping.counts, k) for k in (0, 1))
    assert fine.grid.times[::2] == pytest.approx(coarse.grid.times)
    for each in (option, coarse, fine):
        assert each.inputs(np.zeros((1, each.noise.dim))).ravel().tolist() == dates
        for time in breakpoints:
            assert time > 1 or np.abs(each.grid.times - time).min() < 1e-11
    longest = {7: 1 / 7, (0, 2, 3): 0.2}.get(steps, 1.0)
    assert option.grid.dt.max() <= longest * (1 + 1e-9)
