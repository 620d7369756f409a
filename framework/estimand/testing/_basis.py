"""Checks of a `Basis`, on each problem that it binds to."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from estimand.core.basis import Basis, Bounded, Features, Nested
from estimand.core.problem import Problem
from estimand.core.sampler import Span
from estimand.core.solver import MatrixFree
from estimand.kernels.jit import Array
from estimand.methods.pseudorandom import Random
from estimand.support.errors import Unsupported
from estimand.support.protocols import offers
from estimand.support.seeds import Seed
from estimand.testing._cases import NONE_TAKEN, Case
from estimand.testing._verdicts import Trial, require, require_array, require_close, require_means

_POINTS = 2**15  # Six standard errors are then 3% of a standard deviation.
_LEADING = 8  # Products of later functions have tails too long for a sample of this size.

_Bound = list[tuple[Any, Problem]]


def trials(basis: Basis, cases: tuple[Case, ...]) -> Iterator[Trial]:
    """The checks that suit a basis, and the features that it becomes."""
    yield partial(binds, basis, cases)
    bound: _Bound = []
    for problem, _ in cases:
        with contextlib.suppress(Exception):  # `binds` reports it.
            bound.append((basis.bind(problem), problem))
    suits = {
        matrix_shape: bound,
        rows_stand_alone: bound,
        exact_means: bound,
        products_match_the_matrix: bound,
        orthonormal: [pair for pair in bound if pair[0].orthonormal],
        nested: [pair for pair in bound if offers(pair[0], Nested)],
        bounded: [pair for pair in bound if offers(pair[0], Bounded)],
    }
    yield from (partial(each, suited) for each, suited in suits.items() if suited)
    if type(basis).on_states is not Basis.on_states:
        yield partial(on_states, basis)


def _arguments(features: Features, problem: Problem, count: int = 50) -> Array:
    noise = Random().bind(problem.noise, Seed(("basis",)))(Span(0, 0, count)).points
    return noise if features.on_noise else features.select(problem.inputs(noise))


def _require_matrix(features: Features, arguments: Array) -> None:
    matrix = features.matrix(arguments)
    require_array("The matrix", matrix, (len(arguments), features.size))
    require_close(matrix[:, 0], np.ones(len(matrix)), "The first function must be the constant 1.")


def binds(basis: Basis, cases: tuple[Case, ...]) -> None:
    """It binds to some problem, and refuses the others with `Unsupported`."""
    taken = []
    for problem, _ in cases:
        with contextlib.suppress(Unsupported):
            taken.append(basis.bind(problem))
    require(taken, NONE_TAKEN)


def matrix_shape(bound: _Bound) -> None:
    """The matrix has a column for each function, the first of them 1."""
    for features, problem in bound:
        for count in (1, 50):
            _require_matrix(features, _arguments(features, problem, count))


def rows_stand_alone(bound: _Bound) -> None:
    """A row depends on its own argument alone, which is left as it was."""
    for features, problem in bound:
        arguments = _arguments(features, problem)
        kept = arguments.copy()
        whole = features.matrix(arguments).copy()
        require(np.array_equal(arguments, kept), "matrix changed its arguments.")
        parts = np.vstack([features.matrix(kept[:7]), features.matrix(kept[7:])])
        require_close(parts, whole, "Rows change with the block that they are in.")


def exact_means(bound: _Bound) -> None:
    """The stated means are those of a sample."""
    for features, problem in bound:
        with contextlib.suppress(Unsupported):
            means = features.means
            require_means("means", features.matrix(_arguments(features, problem, _POINTS)), means)


def products_match_the_matrix(bound: _Bound) -> None:
    """Every shortcut around the matrix gives what the matrix would."""
    generator = Seed(("products",)).generator()
    for features, problem in bound:
        x = _arguments(features, problem)
        matrix = features.matrix(x.copy())
        right, left = (generator.standard_normal((size, 2)) for size in matrix.shape[::-1])
        pairs = {
            "combine": (features.combine(x.copy(), right), matrix @ right),
            "correlate": (features.correlate(x.copy(), left), matrix.T @ left),
        }
        if offers(features, MatrixFree):
            odd = np.arange(matrix.shape[1])[::-2].copy()
            pairs["columns"] = features.columns(x, odd), matrix[:, odd]
            pairs["squared_norms"] = features.squared_norms(x), np.sum(matrix**2, axis=1)
        for name, (got, wanted) in pairs.items():
            require_close(got, wanted, f"{name} disagrees with the matrix.")


def orthonormal(bound: _Bound) -> None:
    """The leading functions are orthonormal under the problem's law, as declared."""
    for features, problem in bound:
        matrix = features.matrix(_arguments(features, problem, _POINTS))[:, :_LEADING]
        products = (matrix[:, :, np.newaxis] * matrix[:, np.newaxis]).reshape(_POINTS, -1)
        require_means("The Gram matrix", products, np.eye(matrix.shape[1]).ravel(), slack=0.02)


def nested(bound: _Bound) -> None:
    """`leading` gives the first columns."""
    for features, problem in bound:
        x, size = _arguments(features, problem), (features.size + 1) // 2
        part, whole = features.leading(size).matrix(x.copy()), features.matrix(x)
        require_close(part, whole[:, :size], f"leading({size}) is not the first columns.")


def bounded(bound: _Bound) -> None:
    """No function passes its stated bound."""
    for features, problem in bound:
        largest = np.abs(features.matrix(_arguments(features, problem, _POINTS))).max(axis=0)
        over = np.flatnonzero(~(largest <= features.sup_norms() * (1 + 1e-9)))
        require(not over.size, f"Functions {over.tolist()} pass their sup_norms.")


def on_states(basis: Basis) -> None:
    """On a model's states, it gives features that stay finite where the states do not vary."""
    states = 100 * np.exp(0.2 * Seed(("states",)).generator().standard_normal((50, 2)))
    for sample in (states, states[:, :1], np.full((50, 1), 100.0)):
        with contextlib.suppress(Unsupported):
            _require_matrix(basis.on_states(sample.copy()), sample.copy())
