"""Subdivision is deterministic, so these tests have no false alarms."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import estimand as es
from estimand_subdivision import Subdivision
from estimand_subdivision._rules import rule_for

INF, UNIT, PDF = math.inf, (0, 1), stats.norm.pdf


def integral(f, *bounds):
    return es.Integral(lambda x: f(*x.T), bounds=bounds or [UNIT])


def mean(f, *laws):
    return es.Expectation(lambda x: f(*x.T), laws)


def spikes(x):
    return sum(np.cosh(10**k * (x - k / 5)) ** (-2 * k) for k in (1, 2, 3))


ON_A_LINE = {
    "upper end": (integral(lambda x: (1 - x) ** -0.9), 10),
    "nearly divergent": (integral(lambda x: x**-0.99), 100),
    "rounded ends": (
        integral(lambda x: (x - 2) ** -0.7 * (5 - x) ** -0.8, (2, 5)),
        special.beta(0.3, 0.2) / 3**0.5,
    ),
    "power and log": (integral(lambda x: np.log(x) * x**-0.9), -100),
    "nearly singular": (integral(lambda x: 1 / (1e-10 + (1 - x))), math.log1p(1e10)),
    "reversed": (integral(lambda x: x**-0.5, (4, 0)), -4),
    "pole": (integral(lambda x: np.abs(x) ** -0.8, (-1, 2)), 5 + 5 * 2**0.2),
    "poles": (
        integral(lambda x: np.abs(np.sin(x)) ** -0.5, (0, 3 * math.pi)),
        3 * special.beta(0.25, 0.5),
    ),
    "pole under a law": (
        mean(lambda x: np.abs(x) ** -0.5, stats.norm()),
        2**-0.25 * math.gamma(0.25) / math.pi**0.5,
    ),
    "jump near an end": (integral(lambda x: np.exp(x) * (x < 0.997)), math.expm1(0.997)),
    "spikes": (integral(spikes), 0.2108027355005493),
    "waves": (integral(lambda x: np.cos(1000 * x)), math.sin(1000) / 1000),
    "slow tail": (integral(lambda x: x**-1.1, (1, INF)), 10),
    "second decay": (integral(lambda x: np.exp(-x) + 1e-6 * np.exp(-x / 1e5), (0, INF)), 1.1),
    "second peak": (integral(lambda x: PDF(x) + PDF(x - 200), (-INF, INF)), 2),
    "overflow far out": (integral(lambda x: np.exp(x) / (1 + np.exp(x)) ** 2, (-INF, INF)), 1),
    "cancellation": (
        integral(lambda x: (1 - np.cos(x)) / x**2),
        special.sici(1)[0] + math.cos(1) - 1,
    ),
    "tiny": (integral(lambda x: 1e-290 * np.abs(x - 0.3)), 0.29e-290),
    "kinked law": (mean(lambda x: x, stats.laplace_asymmetric(2)), -1.5),
    "far kink": (mean(lambda x: np.minimum(x, 10), stats.expon()), -math.expm1(-10)),
    "far event": (mean(lambda x: x > 7, stats.norm()), stats.norm.sf(7)),
    "Pareto": (mean(lambda x: x, stats.pareto(1.16)), 7.25),
    "Poisson": (mean(np.square, stats.poisson(3)), 12),
    "outputs": (integral(lambda x: np.c_[x**-0.5, np.log1p(-x), x > 0.2]), [2, -1, 0.8]),
}


@pytest.mark.parametrize("rtol", [1e-2, 1e-6])
@pytest.mark.parametrize("name", ON_A_LINE)
def test_hard_functions_on_a_line_need_no_method_named(name, rtol):
    problem, truth = ON_A_LINE[name]
    result = es.estimate(problem, rtol=rtol, seed=1, threads=1)
    assert result.method == es.Cubature(Subdivision())
    assert result.converged
    assert np.all(np.abs(result.value - truth) <= result.error)
    assert result.calls < 30_000


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        (integral(lambda x, y: (x * y) ** -0.5, UNIT, UNIT), 4),
        (integral(lambda x, y: 1 / np.hypot(x, y), (-1, 1), (-1, 1)), 8 * math.asinh(1)),
        (integral(lambda x, y: np.abs(x) ** -0.5 * y, (-1, 4), UNIT), 3),
        (integral(lambda x, y: np.exp(x) * (y < 0.997), UNIT, UNIT), 0.997 * math.expm1(1)),
        (integral(lambda x, y, z: (x + y + z) ** -2, UNIT, UNIT, UNIT), 3 * math.log(4 / 3)),
        (es.Integral(lambda x: np.abs(x - 0.3).sum(axis=1), 5), 1.45),
    ],
)
def test_singularities_and_jumps_in_more_dimensions(problem, truth):
    result = es.estimate(problem, "subdivision", rtol=1e-3, threads=1)
    assert result.converged
    assert abs(result.value - truth) <= result.error


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.floats(0.01, 0.99), st.floats(-0.8, 1.5), st.booleans(), st.floats(2, 7))
def test_the_error_holds_at_any_power_of_the_distance_from_any_point(c, power, both, digits):
    problem = integral(lambda x: 1 + np.abs(x - c) ** power * (both | (x > c)))
    truth = 1 + ((1 - c) ** (1 + power) + both * c ** (1 + power)) / (1 + power)
    if not (both and abs(power) < 1e-9):  # That is a constant.
        result = es.estimate(problem, "subdivision", rtol=10**-digits, threads=1)
        assert abs(result.value - truth) <= result.error


def test_only_the_check_points_find_a_spike_between_the_nodes():
    places = np.linspace(0.05, 0.95, 12)
    problems = [integral(lambda x, c=c: 1 + x + PDF(x, c, 2e-4)) for c in places]

    def found(rule):
        return [abs(es.estimate(p, rule, rtol=1e-3).value - 2.5) < 3e-3 for p in problems]

    assert all(found(Subdivision()))
    assert not all(found(Subdivision(checks=0)))


@pytest.mark.parametrize(
    ("problem", "place"),
    [
        (integral(lambda x: 1 / x), r"x\[0\] = 0,"),
        (integral(lambda x: 1 / (3 - x), (1, 3)), r"x\[0\] = 3,"),
        (integral(lambda x: 1 / (x - 0.3)), r"x\[0\] = 0.3,"),
        (integral(lambda x: 1 / (x * np.log(x)), (2, INF)), r"x\[0\] = inf"),
        (integral(np.exp, (0, INF)), r"x\[0\] = inf"),
        (mean(lambda x: x, stats.cauchy()), r"x\[0\] = -?inf"),
        (integral(lambda x, y: (x + y) ** -2, UNIT, UNIT), r"near x = \[.*e-2., .*e-2.\]"),
        (mean(lambda *x: sum(x), *6 * [stats.norm()], stats.pareto(0.9)), r"x\[6\] = inf"),
    ],
)
def test_a_divergence_is_named_promptly(problem, place):
    with pytest.warns(es.AccuracyWarning, match=place):
        result = es.estimate(problem, rtol=1e-2, seed=1, threads=1)
    assert es.Diagnostic.DIVERGENT in result.diagnostics
    assert result.converged is False
    assert result.calls < 500_000


@pytest.mark.parametrize("n", [150, 1000, 5000])
def test_a_cap_is_kept_and_the_worst_place_is_named(n):
    with pytest.warns(es.AccuracyWarning, match="largest error near x = "):
        result = es.estimate(integral(lambda x: np.sin(1 / x)), "subdivision", rtol=1e-9, n=n)
    assert result.calls == result.evaluations <= n


def test_a_tolerance_below_the_functions_noise_ends_early():
    with pytest.warns(es.AccuracyWarning, match="rounding"):
        result = es.estimate(integral(lambda x: np.cos(300 * x)), "subdivision", rtol=1e-16)
    assert abs(result.value - math.sin(300) / 300) <= result.error < 1e-12
    assert result.calls < 100_000


def test_bad_input_is_refused():
    with pytest.raises(es.Unsupported, match="up to 8 dimensions"):
        es.estimate(es.Integral(np.exp, 9), "subdivision")
    with pytest.raises(es.Unsupported, match="Raise n"):
        es.estimate(es.Integral(np.exp, 1), "subdivision", n=20)
    with pytest.raises(es.InvalidInput, match="checks"):
        Subdivision(-1)
    with pytest.raises(es.EvaluationError, match="nan at"):
        es.estimate(integral(lambda x: np.sqrt(x - 0.25)), "subdivision")


@pytest.mark.parametrize(("dim", "degree"), [(1, 31), (2, 23), (3, 7), (5, 7)])
def test_each_rule_has_its_degree(dim, degree):
    rule = rule_for(dim)
    powers = np.array(
        [p for p in itertools.product(range(degree + 1), repeat=dim) if sum(p) <= degree]
    )
    values = (rule.nodes ** powers[..., np.newaxis]).prod(axis=1)[:, np.newaxis]
    assert rule.assess(values).mean[:, 0] == pytest.approx(1 / (powers + 1).prod(axis=1), abs=1e-14)
