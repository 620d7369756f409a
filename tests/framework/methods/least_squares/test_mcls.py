"""Four standard errors are exceeded 6e-5 of the time; coverage tests use a level of 1e-3."""

import math
import warnings

import numpy as np
import pytest
from scipy import stats

import estimand as es

SMILE = {"spot": 1, "v0": 0.04, "kappa": 0.5, "xi": 0.15, "rho": -0.5, "rate": 0.01}
STRIKES = [es.Call(math.exp(k)) for k in (-0.1, 0, 0.1)]
HESTON = es.Option(es.Heston(theta=0.01, **SMILE), STRIKES, 1 / 12, steps=20)
JACOBI = es.Option(
    es.Jacobi(theta=0.04, v_min=1e-4, v_max=0.08, **SMILE), STRIKES, 1 / 12, steps=20
)
HESTON_PRICES = np.array([0.09700649356927127, 0.023210788073457098, 0.0007878330881411212])
JACOBI_PRICES = np.array([0.09693429014990403, 0.02341796732464453, 0.00093356736113361])
MODEL = es.BlackScholes(100, 0.2, rate=0.05)
CALL, TRUTH = es.Option(MODEL, es.Call(100), 1), 10.450583572185577


def agrees(result, truth):
    return np.all(np.abs(result.value - truth) < 4 * result.stderr)


def quietly(*arguments, **settings):
    with warnings.catch_warnings(action="ignore", category=es.AccuracyWarning):
        return es.estimate(*arguments, threads=1, **settings)


@pytest.mark.parametrize("n", [1000, 300_000])
@pytest.mark.parametrize("solver", ["qr", "cg"])
def test_a_constant_basis_gives_plain_monte_carlo(n, solver):
    plain = es.estimate(CALL, es.MonteCarlo(), n=n, seed=1)
    fitted = es.estimate(CALL, es.MCLS(es.Polynomials(0), solver=solver), n=n, seed=1)
    assert fitted.value == pytest.approx(plain.value, rel=1e-13)
    assert fitted.stderr == pytest.approx(plain.stderr, rel=1e-4)


@pytest.mark.parametrize(
    ("option", "prices", "degree", "reductions"),
    [
        (HESTON, HESTON_PRICES, 1, [7.0179, 1.8395, 1.0605]),
        (HESTON, HESTON_PRICES, 3, [22.3006, 5.6347, 1.8138]),
        (HESTON, HESTON_PRICES, 5, [29.6496, 8.9445, 3.3362]),
        (JACOBI, JACOBI_PRICES, 5, [30.23, 8.88, 3.35]),
    ],
)
def test_the_papers_calls_and_their_error_reductions(option, prices, degree, reductions):
    result = es.estimate(option, es.MCLS(es.Polynomials(degree)), n=400_000, seed=1)
    assert agrees(result, prices)
    assert np.sqrt(result.details["variance_reduction"]) == pytest.approx(reductions, rel=0.08)
    assert result.details["condition_number"] < 5
    assert "time_step_bias" in result.details


def coverage(n, interval, runs=200):
    method = es.MCLS(es.Polynomials(5), interval=interval)
    results = [quietly(HESTON, method, n=n, seed=seed) for seed in range(runs)]
    covered = np.sum([np.abs(r.value - HESTON_PRICES) <= r.error for r in results], axis=0)
    return covered, sum(bool(r.warnings) for r in results)


@pytest.mark.parametrize("n", [1000, 10_000])
def test_intervals_cover_at_their_rate(n):
    covered, warned = coverage(n, "auto")
    assert stats.binom.cdf(covered.min(), 200, 0.95) > 1e-3
    assert warned == 0 or n < 10_000


def test_the_papers_interval_is_too_narrow_at_a_thousand_points():
    assert coverage(1000, "paper")[0].min() < 170


def test_a_sample_that_is_too_small_is_flagged():
    assert coverage(100, "auto", runs=50)[1] == 50


def test_the_intervals_match_their_definitions():
    x = np.random.default_rng(1).random(400)
    y, design = np.abs(x - 0.3), np.polynomial.legendre.legvander(2 * x - 1, 3)
    problem = es.Observed(x, y, [stats.uniform()])
    coefficients, squares = np.linalg.lstsq(design, y)[:2]
    left_out = [np.linalg.lstsq(np.delete(design, i, 0), np.delete(y, i))[0][0] for i in range(400)]
    expected = {
        "paper": (squares[0] / 396 / 400) ** 0.5,
        "in-sample": (squares[0] * 399 / 400) ** 0.5 / 396,
        "leave-one-out": (399 * np.var(left_out)) ** 0.5,
    }
    for interval, stderr in expected.items():
        result = es.estimate(problem, es.MCLS(es.Legendre(3), interval=interval))
        assert (result.value, result.stderr) == pytest.approx((coefficients[0], stderr), rel=1e-9)
        assert result.details["interval"] == interval


def test_a_large_well_conditioned_fit_uses_in_sample_residuals_and_evaluates_once_a_point():
    counted = []
    problem = es.Integral(lambda x: counted.append(len(x)) or np.sin(x.sum(1)), 10)
    result = es.estimate(problem, es.MCLS(es.Legendre(4)), n=24_000, seed=1)
    assert result.details["interval"] == "in-sample"
    assert sum(counted) == result.evaluations == 24_000
    assert agrees(result, -0.6299352590547262)


@pytest.mark.parametrize("solver", ["auto", "qr", "cg"])
def test_growing_to_a_tolerance_reuses_every_evaluation(solver):
    counted = []
    problem = es.Integral(lambda x: counted.append(len(x)) or np.abs(x - 0.3), 1)
    result = es.estimate(problem, es.MCLS(es.Legendre(3), solver=solver), atol=6e-5, seed=1)
    assert result.converged
    assert sum(counted) == result.evaluations + 26 > 2**18  # 26 search the tails.
    whole = es.estimate(problem, result.method, n=result.evaluations, seed=1)
    assert whole.value == pytest.approx(result.value, rel=1e-10)


def test_the_default_solver_follows_the_condition_number():
    model = es.BlackScholes(1, np.linspace(0.1, 0.5, 5), rate=0.01, corr=0.3)
    option = es.Option(model, es.Call(1, on=es.Basket([0.2] * 5)), 1)
    for basis, solver in ((es.Monomials(3), es.QR), (es.Polynomials(3), es.CG)):
        result = es.estimate(option, es.MCLS(basis), n=20_000, seed=1)
        assert isinstance(result.method.solver, solver)
        assert (result.details["condition_number"] > 1e3) == (solver is es.QR)
        assert agrees(result, 0.08676781)


@pytest.mark.parametrize("solver", ["auto", "qr"])
def test_constant_and_repeated_controls_do_no_harm(solver):
    def final(paths):
        return paths[:, -1, 0]

    forward, unseen = 100 * math.exp(0.05), es.DigitalCall(400)
    padded = es.Controls(
        [final, final, lambda p: np.ones(len(p)), unseen], [forward, forward, 1, 5e-12]
    )
    lone, many = (
        es.estimate(CALL, es.MCLS(basis, solver=solver), n=5000, seed=1)
        for basis in (es.Controls(final, forward), padded)
    )
    assert (many.value, many.stderr) == pytest.approx((lone.value, lone.stderr), rel=1e-9)


def test_a_payoff_as_a_control_takes_its_price_and_a_wrong_mean_is_flagged():
    option = es.Option(MODEL, es.Call(110), 1)
    result = es.estimate(option, es.MCLS(es.Controls(es.Call(100), TRUTH)), seed=1)
    assert agrees(result, 6.040088129724)
    with pytest.warns(es.AccuracyWarning, match="contradicts"):
        es.estimate(option, es.MCLS(es.Controls(lambda p: p[:, -1, 0], 100)), seed=1)


def test_a_polynomial_is_integrated_and_reproduced_exactly():
    problem = es.Integral(lambda x: x[:, 0] ** 2 * x[:, 1], bounds=[(0, 3), (3, 1)])
    for basis in (es.Legendre(3), es.Monomials(3)):
        result = es.estimate(problem, es.MCLS(basis), n=100, seed=1)
        assert abs(result.value + 36) <= result.error < 1e-8
        assert result.details["surrogate"]([[1, 2], [2, 1.5]]) == pytest.approx([2, 6])


def test_an_options_surrogate_takes_final_prices():
    option = es.Option(MODEL, lambda paths: paths[:, -1, 0] ** 2, 1)
    surrogate = es.estimate(option, es.MCLS(es.Monomials(2)), n=100, seed=1).details["surrogate"]
    assert surrogate([90, 120]) == pytest.approx(np.array([8100, 14400]) * math.exp(-0.05))
    with pytest.raises(es.InvalidInput, match="shape"):
        surrogate([[90, 120]])


def test_an_exact_fit_to_one_side_of_a_kink_is_flagged():
    with pytest.warns(es.AccuracyWarning, match="kink"):
        es.estimate(es.Option(MODEL, es.Call(40), 1), es.MCLS(es.Monomials(1)), n=1000, seed=1)


def test_more_functions_than_points_are_refused_and_a_stalled_solver_says_so():
    with pytest.raises(es.InvalidInput, match="basis has 6 functions"):
        es.estimate(CALL, es.MCLS(es.Hermite(5)), n=6)
    with pytest.warns(es.AccuracyWarning, match="did not converge"):
        es.estimate(CALL, es.MCLS(es.Monomials(4), solver=es.CG(max_iterations=1)), seed=1)
