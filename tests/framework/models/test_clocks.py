"""Diffusions that keep the time in a coordinate."""

import numpy as np
import pytest

import estimand as es


@pytest.mark.parametrize(("start", "speed"), [(0.0, 1.0), (40.0, 12.0), (1.0, -1.0)])
def test_a_coefficient_that_a_clock_steps_is_followed(start, speed):
    # No early grid has a time past 0.9. Two bars are passed by chance about once in 1,000 runs.
    def diffusion(t, x):
        late = (x[:, 1] - start) / speed > 0.9
        return np.column_stack([np.where(late, 0.6, 0.2), 0 * late])

    model = es.Diffusion([0, start], lambda t, x: 0 * x + [0, speed], diffusion)
    square = es.Option(model, lambda paths: paths[:, -1, 0] ** 2, maturity=1.0)
    result = es.estimate(square, "sobol", rtol=1e-2, seed=1)
    assert model._time_knots(1.0).times == pytest.approx([0.9])
    assert abs(result.value - (0.9 * 0.2**2 + 0.1 * 0.6**2)) < 2 * result.error


def test_a_clock_that_nothing_reads_adds_no_steps():
    model = es.Diffusion([1, 0], lambda t, x: x * [-1, 0] + [0, 1], lambda t, x: x * [0.2, 0])
    assert model._time_knots(1.0) is None
