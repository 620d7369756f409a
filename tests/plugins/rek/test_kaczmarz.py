import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import estimand as es
from estimand.plugin import Seed
from estimand_rek import REK, BlockREK, PaperRule, _matrices, lstsq

SOLVERS = [REK(), BlockREK(), BlockREK(column_blocks=3, block_rows=5)]


@pytest.fixture
def regenerated(monkeypatch):
    """Make small systems regenerate their rows and columns, as large ones do."""
    monkeypatch.setattr(_matrices, "_BATCH_NUMBERS", 2**16)


def of_rank(rows, columns, rank, random):
    left, right = (np.linalg.qr(random.standard_normal((n, rank)))[0] for n in (rows, columns))
    return left * random.uniform(1, 2, rank) @ right.T


class Counted:
    points = 0

    def __call__(self, x):
        self.points += len(x)
        return np.column_stack([np.sin(x.sum(axis=1)), x.max(axis=1)])


def fit(solver, sampler="weighted", degree=4, **options):
    f = Counted()
    method = es.MCLS(es.Legendre(degree), sampler, solver)
    found = es.estimate(es.Integral(f, 4), method, seed=1, **{"n": 2048, "threads": 1} | options)
    assert f.points == found.calls < found.evaluations + 250  # Only probes come on top.
    return found


def test_the_iterates_are_those_of_algorithm_2():
    random = np.random.default_rng(0)
    v, f = random.standard_normal((9, 4)) * [1, 2, 3, 4], random.standard_normal(9)

    def picks(label, axis):
        levels = 1 - Seed((5,)).child("rek", label).generator().random(20)
        return np.searchsorted(np.cumsum((v**2).sum(axis=axis)) / (v**2).sum(), levels)

    c, z = np.zeros(4), f
    for i, j in zip(picks("rows", 1), picks("columns", 0), strict=True):
        z, c = (
            z - v[:, j] @ z / (v[:, j] @ v[:, j]) * v[:, j],
            c + (f[i] - z[i] - v[i] @ c) / (v[i] @ v[i]) * v[i],
        )
    with pytest.warns(es.AccuracyWarning, match="did not converge"):
        found = lstsq(v, f, REK(max_iterations=20), seed=5)
    assert (found.converged, found.iterations) == (False, 20)
    np.testing.assert_allclose(found.coefficients, c, rtol=1e-12)


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@settings(derandomize=True, deadline=None, max_examples=15)
@given(rows=st.integers(1, 30), columns=st.integers(1, 12), rank=st.integers(0, 12))
def test_any_system_gives_the_solution_of_least_norm(solver, rows, columns, rank):
    random = np.random.default_rng(0)
    matrix = of_rank(rows, columns, min(rank, rows, columns), random)
    matrix = np.pad(matrix, (0, 1))  # An empty row and an empty column.
    target = random.standard_normal((rows + 1, 2)) * [1, 0]
    found = lstsq(matrix, target, solver, seed=1)
    np.testing.assert_allclose(found.coefficients, np.linalg.pinv(matrix, 1e-9) @ target, atol=1e-9)


@pytest.mark.parametrize("solver", ["rek", "block-rek", "cg", "qr"])
@pytest.mark.parametrize("form", [np.ndarray.tolist, sparse.coo_matrix, lambda a: a.__getitem__])
def test_a_matrix_may_be_dense_sparse_or_a_function(regenerated, form, solver):
    random = np.random.default_rng(0)
    matrix = random.integers(-3, 4, (3500, 20)) * (random.random((3500, 20)) < 0.2)
    target = random.standard_normal(3500)
    found = lstsq(form(matrix), target, solver, seed=1)
    np.testing.assert_allclose(found.coefficients, np.linalg.lstsq(matrix, target)[0], atol=1e-10)


@pytest.mark.parametrize("solver", SOLVERS[:2], ids=repr)
def test_a_target_outside_the_range_gives_zero(solver):
    found = lstsq([[0.1], [0.7], [0.3]], [0.7, 0.2, -0.7], solver, seed=1)
    assert found.coefficients == pytest.approx([0], abs=1e-13)


def test_the_stopping_rule_does_not_depend_on_the_scale():
    random = np.random.default_rng(0)
    matrix, target = random.standard_normal((200, 20)), random.standard_normal(200)
    counts = {
        lstsq(scale * matrix, scale * target, REK(tolerance=1e-6), seed=1).iterations
        for scale in (1e-12, 1, 1e6, 1e12)
    }
    assert len(counts) == 1
    assert counts.pop() % (8 * 20) == 0


@pytest.mark.parametrize(("sampler", "degree"), [("weighted", 4), ("random", 3), ("sobol", 3)])
def test_the_four_solvers_agree_when_asked_to(regenerated, sampler, degree):
    direct = fit(es.QR(), sampler, degree)
    for kind in (REK, BlockREK, es.CG):
        found = fit(kind(tolerance=1e-12), sampler, degree)
        np.testing.assert_allclose(
            found.details["coefficients"], direct.details["coefficients"], atol=1e-8, rtol=0
        )
        assert 0.8 < found.details["condition_number"] / direct.details["condition_number"] < 1.01


@pytest.mark.parametrize("kind", [REK, BlockREK])
def test_by_default_a_fit_stops_well_below_the_statistical_error(kind):
    quick, full = fit(kind()), fit(kind(tolerance=1e-12))
    assert quick.details["iterations"] < 0.8 * full.details["iterations"]
    assert np.all(np.abs(quick.value - full.value) < 0.1 * full.stderr)


def test_rows_of_equal_norm_are_picked_uniformly():
    assert fit("rek").details["row_picks"] == "uniform"
    assert fit("rek", "random").details["row_picks"] == "by squared norm"


@pytest.mark.parametrize("solver", ["rek", "block-rek"])
def test_a_growing_sample_gives_the_same_bits_on_any_threads(regenerated, solver):
    one, three = (fit(solver, degree=2, n=None, atol=1.2e-3, threads=t) for t in (1, 3))
    assert one.converged
    assert one.evaluations > 4096
    assert np.array_equal(one.details["coefficients"], three.details["coefficients"])


@pytest.mark.parametrize("kind", [REK, BlockREK])
def test_the_matrix_is_never_stored_and_non_convergence_is_reported(regenerated, kind):
    method = es.MCLS(es.Legendre(4), "weighted", kind(max_iterations=2))
    problem, rows, columns = es.Integral(Counted(), 10), 30_000, 1001
    for traced in (False, True):  # The first run compiles.
        if traced:
            tracemalloc.start()
        with pytest.warns(es.AccuracyWarning, match="did not converge"):
            es.estimate(problem, method, n=rows, seed=1, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * rows * columns / 5


def test_the_papers_rule_takes_each_branch():
    assert fit("paper-rule").details["chosen_solver"] == es.CG()
    assert fit(PaperRule(storable_entries=1000)).details["chosen_solver"] == REK()
    method = es.MCLS(es.Monomials(3), solver=PaperRule())
    found = es.estimate(es.Integral(Counted(), 4), method, n=2000, seed=1)
    assert found.details["chosen_solver"] == es.QR()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: REK(tolerance=-1), "tolerance"),
        (lambda: REK(max_iterations=0), "max_iterations"),
        (lambda: BlockREK(block_rows=0.5), "block_rows"),
        (lambda: PaperRule(storable_entries=10**9), "storable_entries"),
        (lambda: lstsq(np.eye(2), [1, 2, 3]), "target's 3"),
        (lambda: lstsq([1, 2], [1, 2]), "matrix must have"),
        (lambda: lstsq(np.eye(2), []), "target must"),
        (lambda: lstsq([[np.nan]], [1]), r"matrix\[0, 0\]"),
        (lambda: lstsq(sparse.csr_array([[1j]]), [1]), "real numbers"),
        (lambda: lstsq(lambda i: np.ones((1, 2)), [1, 2]), "one row for each index"),
        (lambda: lstsq(lambda i: i, [1, 2]), "must give shape"),
        (lambda: lstsq([[1e200]], [1]), "Rescale"),
        (lambda: lstsq([[1e-200]], [1]), "Rescale"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(es.InvalidInput, match=words):
        call()


@pytest.mark.parametrize("solver", [*SOLVERS, PaperRule()], ids=repr)
def test_solvers_are_components(solver):
    assert eval(repr(solver)) == solver == pickle.loads(pickle.dumps(solver))


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_an_empty_column_beside_a_single_one_does_not_overflow_the_probe(solver):
    for rows in range(8, 16):
        random = np.random.default_rng(0)
        matrix = np.pad(of_rank(rows, 1, 1, random), (0, 1))
        target = random.standard_normal(rows + 1)
        found = lstsq(matrix, target, solver, seed=1).coefficients
        np.testing.assert_allclose(found, np.linalg.pinv(matrix) @ target, atol=1e-9)


@pytest.mark.parametrize(
    ("basis", "cure", "cured"),
    [
        (es.Legendre(3), "Raise its max_iterations", REK(max_iterations=10**4)),
        (es.Monomials(3), "condition number .* solver='qr'", "qr"),
    ],
)
def test_a_solver_that_stops_short_names_a_cure_that_works(basis, cure, cured):
    problem = es.Integral(lambda x: np.exp(x.sum(axis=1)), 2)
    budget = {"n": 5000, "atol": 1e-3, "seed": 1}
    with pytest.warns(es.AccuracyWarning, match=f"in 10 iterations.*{cure}") as caught:
        short = es.estimate(problem, es.MCLS(basis, solver=REK(max_iterations=10)), **budget)
    assert "raise n" not in str(caught[0].message).lower()
    assert {es.Diagnostic.POOR_FIT, es.Diagnostic.TOLERANCE_MISSED} <= short.diagnostics
    assert es.estimate(problem, es.MCLS(basis, solver=cured), **budget).converged
