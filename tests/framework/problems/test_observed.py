"""A recorded sample checks its laws and its independence, and matches labels."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import estimand as es

NORMAL = stats.norm()
MEAN = math.exp(1 / 8)  # Of `f` under two independent standard normals.
FITTED = [es.MCLS(es.Hermite(3)), "stacked"]


def f(x):
    return np.exp(x[:, 0] / 2) + x[:, 1] * np.cos(x[:, 0])


def normals(seed, rows=4000, columns=2):
    return np.random.default_rng(seed).normal(size=(rows, columns))


def chain(seed, rows=4000, columns=2, correlation=0.95):
    """A stationary AR(1) process with standard normal marginals."""
    shocks = normals(seed, rows, columns)
    shocks[1:] *= math.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks, axis=0)


def quietly(problem, method=None, **budget):
    with warnings.catch_warnings(action="ignore", category=es.AccuracyWarning):
        return es.estimate(problem, method, threads=1, **budget)


def observed(x):
    return es.Observed(x, f(x), [NORMAL] * 2)


Z = normals(1)
WRONG_LAWS = {
    "location of column 0": (Z, [stats.norm(1, 1), NORMAL]),
    "scale of column 1": (Z * [1, 1.15], [NORMAL] * 2),
    "shape of column 0": (np.c_[(NORMAL.cdf(Z[:, 0]) - 0.5) * 12**0.5, Z[:, 1]], [NORMAL] * 2),
    "dependence of column 0 and column 1": (Z @ [[1, 0.2], [0, 0.98]], [NORMAL] * 2),
    "of the inputs": (Z, stats.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]])),
    "dependence of the inputs": (
        Z * 2**0.5,
        stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True),
    ),
}


@pytest.mark.parametrize("method", FITTED)
@pytest.mark.parametrize("fault", WRONG_LAWS)
def test_a_fit_warns_of_wrong_laws(fault, method):
    x, laws = WRONG_LAWS[fault]
    with pytest.warns(es.AccuracyWarning, match=f"contradict laws.*{fault}"):
        result = es.estimate(es.Observed(x, f(x), laws), method)
    assert es.Diagnostic.POOR_FIT in result.diagnostics


def test_a_wrong_discrete_law_and_wrong_weights_are_seen():
    counts = np.random.default_rng(2).poisson(3, 4000)
    weights = NORMAL.pdf(Z[:, 0]) / NORMAL.pdf(Z[:, 0] - 0.3)  # But the points were not shifted.
    for problem in (
        es.Observed(counts, counts, [stats.poisson(3.3)]),
        es.Observed(Z[:, 0], Z[:, 1], [NORMAL], weights=weights / weights.mean()),
    ):
        with pytest.warns(es.AccuracyWarning, match="contradict laws"):
            es.estimate(problem, es.MCLS(es.Legendre(2)))


def test_a_small_shift_that_many_inputs_share_is_seen():
    x = normals(3, 1000, 100) + 0.03
    with pytest.warns(es.AccuracyWarning, match="location of the inputs"):
        es.estimate(es.Observed(x, x.sum(axis=1), [NORMAL] * 100), es.MCLS(es.Hermite(1)))


def test_right_laws_and_independent_rows_do_not_warn():
    # The checks are set to raise a false alarm in 0.015% of runs, so in 1.5% of such tests.
    laws = [NORMAL, stats.gamma(2), stats.poisson(2), stats.uniform()]
    for seed in range(100):
        random = np.random.default_rng(seed)
        x = np.column_stack([law.rvs(300, random_state=random) for law in laws]).round(3)
        es.estimate(es.Observed(x, np.sin(x.sum(axis=1)), laws), es.MCLS(es.Legendre(1)))


@pytest.mark.parametrize(
    "x",
    [
        Z[Z[:, 0].argsort()],
        Z[f(Z).argsort()[::-1]],
        Z.round(1),
        Z.clip(-1, None)[:, [0, 0]],
        NORMAL.ppf(stats.qmc.Sobol(2, seed=1).random(4096)),
    ],
    ids=["sorted by x", "sorted by y", "rounded", "censored", "Sobol'"],
)
def test_harmless_structure_keeps_the_usual_error_bar(x):
    assert es.estimate(observed(x), "random").stderr == pytest.approx(stats.sem(f(x)), rel=0.1)


def test_part_of_a_sorted_record_warns():
    with pytest.warns(es.AccuracyWarning, match="Nearby rows"):
        es.estimate(observed(Z[Z[:, 0].argsort()]), "random", n=1000)


DEPENDENT = {
    "chain": chain,
    "interleaved chains": lambda seed: chain(seed, 500, 16).reshape(-1, 2),
    "repeated": lambda seed: normals(seed, 800).repeat(5, axis=0),
    "resampled": lambda seed: normals(seed, 800)[np.random.default_rng(0).integers(800, size=4000)],
}


@pytest.mark.parametrize("method", ["random", *FITTED])
@pytest.mark.parametrize("kind", DEPENDENT)
def test_dependent_rows_warn_and_widen_the_error_bar(kind, method):
    results = [quietly(observed(DEPENDENT[kind](seed)), method) for seed in range(20)]
    assert all(es.Diagnostic.UNRELIABLE_ERROR in each.diagnostics for each in results)
    # At a coverage of 88%, fewer than 13 of 20 cover with probability 0.1%.
    assert sum(abs(each.value - MEAN) <= each.error for each in results) >= 13


def test_the_inflation_of_a_chain_is_its_autocorrelation_time():
    x = chain(1, 10**5, 1)
    result = quietly(es.Observed(x, x, [NORMAL]), "random")
    # (1 + 0.95) / (1 - 0.95), times a chi-square ratio that leaves this range in 0.2% of runs.
    assert 0.28 < result.details["variance_inflation"] / 39 < 2.3


def test_a_drift_that_starts_late_in_a_long_record_is_seen():
    x = normals(6, 300_000, 1)
    with pytest.warns(es.AccuracyWarning, match="Nearby rows"):
        es.estimate(es.Observed(x, x[:, 0] + 0.1 * (np.arange(len(x)) > 200_000), [NORMAL]))


def test_the_automatic_method_fits_under_the_right_laws():
    x = normals(4, 20_000)
    problem = observed(x)
    for budget in {}, {"atol": 0.1}:
        result = es.estimate(problem, **budget)
        assert result.method.fitter is not None
        assert (result.evaluations, result.calls) == (len(x), 0)
        assert abs(result.value - MEAN) < 2 * result.error  # Fails for one seed in 10,000.
        assert result.error < es.estimate(problem, "random").error / 5


@pytest.mark.parametrize(
    "problem",
    [es.Observed(Z, f(Z), [stats.norm(1, 1), NORMAL]), observed(Z[:200]), observed(chain(1))],
    ids=["wrong laws", "few points", "chain"],
)
def test_the_automatic_method_otherwise_takes_the_plain_mean(problem):
    result, plain = quietly(problem), quietly(problem, "random")
    assert result.method == es.MonteCarlo()
    assert result.value == pytest.approx(problem.y.mean())
    assert (result.error, result.warnings) == (plain.error, plain.warnings)


def test_the_automatic_method_allows_for_a_cap_that_no_point_reached():
    x = Z[Z[:, 0] < 3.3, 0][:2000]
    result = es.estimate(es.Observed(x, np.minimum(x, 3.3), [NORMAL]))
    assert abs(result.value + NORMAL.pdf(3.3) - 3.3 * NORMAL.sf(3.3)) < result.error


class TestLabels:
    random = np.random.default_rng(5)
    table = pd.DataFrame({"a": random.normal(5, 1, 500), "b": random.random(500)})
    values = table.a + 2 * table.b
    laws = (stats.norm(5, 1), stats.uniform())
    plain = es.Observed(table.to_numpy(), values.to_numpy(), laws)

    @pytest.mark.parametrize("kind", [dict, pd.Series])
    def test_rows_and_laws_are_matched(self, kind):
        laws = kind({"b": self.laws[1], "a": self.laws[0]})
        assert es.Observed(self.table, self.values.sort_values(), laws) == self.plain

    def test_weights_are_matched(self):
        weights = 2 * self.table.b
        problem = es.Observed(self.table, self.values, self.laws, weights=weights[::-1])
        assert np.array_equal(problem.weights, weights)

    def test_a_fresh_index_is_matched_by_position(self):
        table = self.table.set_axis(range(1000, 1500))
        assert es.Observed(table, self.values, self.laws) == self.plain

    def test_the_surrogate_matches_columns(self):
        problem = es.Observed(self.table, self.values, self.laws)
        fit = es.estimate(problem, es.MCLS(es.Polynomials(1))).details["surrogate"]
        assert fit(self.table[["b", "a"]]) == pytest.approx(self.values.to_numpy())

    def test_a_mismatch_is_refused(self):
        with pytest.raises(es.InvalidInput, match=r"laws lacks \['b'\]"):
            es.Observed(self.table, self.values, dict(zip("ac", self.laws, strict=True)))
        with pytest.raises(es.InvalidInput, match="labels of y"):
            es.Observed(self.table, self.values.set_axis(range(1, 501)), self.laws)


@pytest.mark.parametrize(
    ("function", "method", "kind"),
    [
        (lambda x: x > 2.3, None, es.Diagnostic.FEW_POINTS),
        (lambda x: x > 9, None, es.Diagnostic.NO_VARIATION),
        (np.abs, es.MCLS(es.Legendre(70)), es.Diagnostic.FEW_POINTS),
        (np.abs, es.make("stacked", fitter=es.Hermite(9)), es.Diagnostic.POOR_FIT),
    ],
)
def test_a_sample_that_is_used_up_asks_for_observations_and_not_for_n(function, method, kind):
    x = normals(1, 300, 1)
    with pytest.warns(es.AccuracyWarning, match="(?i)collect more observations") as caught:
        result = es.estimate(es.Observed(x, function(x), [NORMAL]), method)
    assert kind in result.diagnostics
    assert not any(cure in str(caught[0].message).lower() for cure in ("raise n", "sampler"))


def test_n_is_the_cure_only_while_rows_are_left():
    x = normals(1, 300, 1)
    sample = es.Observed(x, x > 2.3, [NORMAL])
    with pytest.warns(es.AccuracyWarning, match="Raise n"):
        es.estimate(sample, n=100)
    with pytest.raises(es.InvalidInput, match=r"only 300 observations.*: use a smaller basis"):
        es.estimate(sample, es.MCLS(es.Legendre(400)))


@pytest.mark.parametrize("limit", [{}, {"max_calls": 100}])
@pytest.mark.parametrize("method", [None, "random", "stacked"])
def test_a_sample_that_is_too_small_for_its_tolerance_warns(method, limit):
    x = normals(1)
    with pytest.warns(es.AccuracyWarning, match="was not met.* Collect more observations"):
        result = es.estimate(es.Observed(x, f(x), [NORMAL] * 2), method, atol=1e-6, **limit)
    assert result.converged is False
