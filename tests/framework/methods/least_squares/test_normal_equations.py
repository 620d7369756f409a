"""The Gram solve, against NumPy's least squares on the design matrix itself."""

import numpy as np
import pytest

import estimand as es
from estimand.plugin import NormalEquations

RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((300, 3)), RNG.standard_normal((300, 2))
PLAIN = np.column_stack([np.ones(300), X])
DESIGNS = {
    "independent": PLAIN,
    "nearly dependent": np.column_stack([PLAIN[:, :3], X[:, 0] + 1e-3 * X[:, 2]]),
    "dependent": np.column_stack([PLAIN, np.full(300, 7.0), np.zeros(300), X[:, 0] - X[:, 1]]),
}


@pytest.mark.parametrize("scale", [1.0, 1e-100, 1e100])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_fit_is_that_of_lstsq_at_any_scale_of_a_column(name, scale):
    design = DESIGNS[name].copy()
    expected = design @ np.linalg.lstsq(design, Y, rcond=None)[0]
    design[:, 2] *= scale
    gram = design.T @ design
    equations = NormalEquations(gram)
    assert np.array_equal(gram, design.T @ design)
    assert equations.kept.size == 4
    assert design @ equations.solve(design.T @ Y) == pytest.approx(expected, abs=1e-8)
    assert design @ equations.solve(design.T @ Y[:, 0]) == pytest.approx(expected[:, 0], abs=1e-8)
    white = design @ equations.whitener()
    assert white.T @ white == pytest.approx(np.eye(4), abs=1e-8)
    assert white @ (white.T @ Y) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("level", [1e-9, 0.1, 1.0, 3.0, 1e9])
def test_a_column_that_never_varied_cannot_stand_in_for_the_constant(level):
    design = np.column_stack([np.ones(300), np.full(300, level)])
    found = NormalEquations(design.T @ design).solve(design.T @ Y[:, 0])
    assert found[0] == pytest.approx(Y[:, 0].mean())
    assert found[1] == 0


def test_the_ridge_penalises_columns_of_unit_norm():
    design = np.column_stack([PLAIN * [1, 1e-3, 1, 1e3], X[:, 0]])
    augmented = np.vstack([design, np.diag(0.1 * np.linalg.norm(design, axis=0))])
    expected = np.linalg.lstsq(augmented, np.vstack([Y, np.zeros((5, 2))]), rcond=None)[0]
    gram = np.asfortranarray(design.T @ design)
    assert NormalEquations(gram, ridge=0.1**2).solve(design.T @ Y) == pytest.approx(expected)
    assert np.array_equal(gram, design.T @ design)


@pytest.mark.parametrize("entry", [0.0, np.inf, np.nan])
def test_a_gram_matrix_that_is_empty_or_overflowed_gives_zeros(entry):
    equations = NormalEquations(np.array([[5.0 * bool(entry), entry], [entry, entry]]))
    assert equations.solve(np.ones(2)).tolist() == [0, 0]
    assert equations.whitener().shape == (2, 0)


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: NormalEquations(PLAIN), "gram"),
        (lambda: NormalEquations(np.eye(2), ridge=-1), "ridge"),
        (lambda: NormalEquations(np.eye(2)).solve(np.ones(3)), "right"),
    ],
)
def test_bad_input_is_refused_by_name(call, word):
    with pytest.raises(es.InvalidInput, match=word):
        call()


@pytest.mark.parametrize("solver", ["cg", "qr"])
def test_a_control_that_never_varied_cannot_move_the_estimate(solver):
    problem = es.Integral(lambda x: np.exp(x[:, 0]), 1)
    rare = es.Controls([lambda x: 1 + 1e9 * (x[:, 0] < 1e-9)], [2.0])
    fitted = es.estimate(problem, es.MCLS(rare, solver=solver), n=1000, seed=1)
    plain = es.estimate(problem, es.MonteCarlo(), n=1000, seed=1)
    assert fitted.value == pytest.approx(plain.value, rel=1e-12)
    assert fitted.stderr == pytest.approx(plain.stderr, rel=1e-2)
