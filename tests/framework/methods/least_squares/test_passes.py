"""CG's passes over rows that are not stored, and the choice of solver."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import estimand as es
from estimand.core import solver as interface
from estimand.methods.least_squares import systems
from estimand.plugin import ArraySystem, ProductFeatures, Run, Seed, default_solver


class Counted:
    def __init__(self):
        self.points = 0

    def __call__(self, x):
        self.points += len(x)
        return np.column_stack([np.abs(x.sum(axis=1) - 2), np.exp(x[:, 0] * x[:, 1])])


@pytest.fixture
def small_limits(monkeypatch):
    """Make a few thousand rows behave as millions do."""
    monkeypatch.setattr(interface, "STORABLE_ENTRIES", 10**5)
    monkeypatch.setattr(systems, "_PILOT_ROWS", 1024)
    monkeypatch.setattr(systems, "_KEPT_NUMBERS", 10**4)


def fit(degree, solver="auto", dim=5, **options):
    f = Counted()
    method = es.MCLS(es.Legendre(degree), solver=solver, interval="in-sample")
    return es.estimate(es.Integral(f, dim), method, seed=1, **{"threads": 1} | options), f.points


@pytest.mark.parametrize("store", [False, True])
def test_cg_agrees_with_lapack_when_asked_to(store):
    random = np.random.default_rng(0)
    x, weights = random.random((4000, 8)), random.uniform(0.5, 2, 4000)
    features = es.Legendre(5).bind(es.Integral(np.sum, 8)).leading(520)
    values = np.column_stack([Counted()(x), np.zeros(4000)])
    system = ArraySystem(features, x, values, Run(es.Budget(), Seed((0,))), weights)
    found = es.CG(tolerance=1e-12, store=store).solve(system)
    roots = np.sqrt(weights)[:, None]
    truth, _, _, sizes = np.linalg.lstsq(roots * features.matrix(x), roots * values)
    assert found.converged
    np.testing.assert_allclose(found.coefficients, truth, atol=1e-10)
    assert 0.9 < found.condition / (sizes[0] / sizes[-1]) <= 1 + 1e-9


@pytest.mark.parametrize("n", [9000, 40_000])
def test_cg_stops_within_a_tenth_of_a_standard_error(small_limits, n):
    (quick, _), (full, _) = fit(5, n=n), fit(5, es.CG(tolerance=1e-12), n=n)
    assert quick.details["iterations"] < 0.75 * full.details["iterations"]
    gap = quick.details["coefficients"] - full.details["coefficients"]
    assert np.all(np.linalg.norm(gap, axis=0) < 0.15 * full.stderr)


def test_choosing_cg_costs_nothing_beyond_running_it(small_limits, monkeypatch):
    rows, table = [], ProductFeatures.table
    monkeypatch.setattr(ProductFeatures, "table", lambda f, x: rows.append(len(x)) or table(f, x))
    for degree in (3, 5):
        costs = []
        for solver in ("auto", "cg"):
            rows.clear()
            found, evaluated = fit(degree, solver, n=40_001)
            assert found.details["solver"] == es.CG()
            assert evaluated == found.evaluations == 40_001
            costs.append((sum(rows), *found.value))
        assert costs[0] == costs[1]


def test_a_growing_sample_is_evaluated_once_on_any_threads(small_limits):
    (one, evaluated), (three, _) = fit(5, atol=3e-4), fit(5, atol=3e-4, threads=3)
    assert one.converged
    assert evaluated == one.evaluations + 5 * 26 > 50_000  # 26 search each input's tails.
    assert np.array_equal(one.details["coefficients"], three.details["coefficients"])


def test_paths_that_are_simulated_again_count_as_calls(small_limits):
    simulated = []

    def drift(time, prices):
        simulated.append(len(prices))
        return 0 * prices

    model = es.Diffusion(1.0, drift, lambda time, prices: 0.2 * prices)
    option = es.Option(model, es.Call(1), 1.0, dates=8, steps=8)
    method = es.MCLS(es.Controls(lambda paths: paths[:, -1, 0], 1.0))
    simulated.clear()
    result = es.estimate(option, method, n=20_000, seed=1, threads=1)
    assert result.calls == sum(simulated) / 8 > result.evaluations


def test_a_small_basis_keeps_memory_flat(small_limits):
    peaks = []
    for n in (10**4, 10**5, 10**6):
        tracemalloc.start()
        fit(1, n=n)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize("n", [8000, 40_000])
def test_a_badly_conditioned_system_goes_to_qr(small_limits, monkeypatch, n):
    monkeypatch.setattr(interface, "STORABLE_ENTRIES", 10**6)
    problem = es.Expectation(lambda x: np.sin(x.sum(axis=1)), [stats.uniform()] * 4)
    found = es.estimate(problem, es.MCLS(es.Monomials(4)), n=n, seed=1)
    assert found.details["solver"] == es.QR()
    assert found.evaluations == n
    assert abs(found.value - (2 * np.sin(0.5)) ** 4 * np.sin(2)) < 2 * found.error  # 4 sigma.


def test_cg_is_given_up_on_many_badly_conditioned_columns():
    random = np.random.default_rng(0)
    x, features = random.random((3000, 8)), es.Legendre(5).bind(es.Integral(np.sum, 8))
    run, values = Run(es.Budget(), Seed((0,))), random.random(3000)
    assert default_solver(ArraySystem(features.leading(520), x, values, run)) == es.CG()
    assert default_solver(ArraySystem(features.leading(520), x / 2, values, run)) == es.QR()


def test_cg_says_when_it_has_not_converged(small_limits):
    with pytest.warns(es.AccuracyWarning, match="did not converge"):
        fit(5, es.CG(max_iterations=1), n=40_000)
