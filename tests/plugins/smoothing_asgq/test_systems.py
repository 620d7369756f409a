"""Series systems of parallel branches. Each check is at 99.9%, and there are five."""

import numpy as np
import pytest
from scipy import stats

import estimand as es

TAIL = stats.norm.sf


def either(one, other):
    return one + other - one * other


@pytest.mark.parametrize(
    ("phi", "truth"),
    [
        (
            lambda x: np.maximum(x[:, 0] - 4, x[:, 1:].min(axis=1) - 1.5),
            either(TAIL(4), TAIL(1.5) ** 4),
        ),
        (
            lambda x: np.maximum(x[:, :2].min(axis=1) - 2.7, x[:, 2:].min(axis=1) - 2),
            either(TAIL(2.7) ** 2, TAIL(2) ** 3),
        ),
    ],
    ids=["one and four", "two and three"],
)
@pytest.mark.parametrize("method", [None, es.make("smoothed", method="sobol")], ids=str)
def test_no_branch_is_lost(phi, truth, method):
    event = es.Expectation(es.Indicator(phi), [stats.norm()] * 5)
    result = es.estimate(event, method, rtol=0.2, seed=1, confidence=0.999)
    assert abs(result.value - truth) <= result.error


def test_a_band_too_narrow_for_the_lines_is_caught_by_plain_points():
    def phi(x):
        along = x.sum(axis=1) / 2**0.5
        return np.maximum(along - 3, 1 / (1e-3 + np.abs(along - 1.3)) - 100)

    event = es.Expectation(es.Indicator(phi), [stats.norm()] * 2)
    result = es.estimate(event, rtol=0.05, seed=1, confidence=0.999)
    assert abs(result.value - (TAIL(3) + TAIL(1.291) - TAIL(1.309))) <= result.error
