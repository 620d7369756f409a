"""Least squares by conjugate gradients on the normal equations."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple, final

import numpy as np
from attrs import frozen
from numpy.typing import NDArray
from scipy import linalg

from estimand.core import checks
from estimand.core.errors import InvalidInput
from estimand.core.solver import STORABLE_ENTRIES, Rows, Solution, Solver, System
from estimand.kernels.jit import Array

GRAM_COLUMNS = 512  # Up to here, one pass that forms the normal equations beats many that do not.
_PROBE_ITERATIONS = 12

Operator = Callable[[Array], Array]


@final
@frozen(init=False)
class CG(Solver):
    """Conjugate gradients: Filipović, Glau, Nakatsukasa and Statti (2019), section 2.3.

    It suits well-conditioned systems. With at most 512 columns it forms the normal equations in
    one pass; with more, each iteration is a pass over the rows.

    Parameters
    ----------
    tolerance : float, optional
        The factor by which the gradient must fall.
    max_iterations : int, optional
    store : bool, optional
        Whether the passes read a stored matrix or regenerate its rows. By default it is stored if
        it has fewer than 10^8 entries.
    """

    tolerance: float
    max_iterations: int
    store: bool | None

    def __init__(
        self, *, tolerance: float = 1e-12, max_iterations: int = 1000, store: bool | None = None
    ) -> None:
        self.__attrs_init__(
            checks.real("tolerance", tolerance, minimum=0, maximum=1),
            checks.whole("max_iterations", max_iterations, minimum=1),
            None if store is None else checks.flag("store", store),
        )

    def solve(self, system: System) -> Solution:
        if system.columns <= GRAM_COLUMNS:
            return self._solve_formed(system)
        if self.store and not system.storable:
            raise InvalidInput(
                f"store=True needs fewer than {STORABLE_ENTRIES:,} entries; this matrix has "
                f"{system.rows * system.columns:,}. Pass store=False."
            )
        system.retain()
        right = _total(system, lambda rows: rows.correlate(rows.target()))
        stored = system.storable if self.store is None else self.store
        normal = _stored(system) if stored else _regenerated(system)
        found = _iterate(normal, right, self.tolerance, self.max_iterations)
        return Solution(
            coefficients=found.solution,
            converged=found.converged,
            iterations=found.iterations,
            condition=found.condition,
        )

    def _solve_formed(self, system: System) -> Solution:
        columns, products = system.columns, system.fold(_inner_products, operator.add)
        gram, right = products[:columns, :columns], products[:columns, columns:]
        norms = np.sqrt(np.diag(gram))[:, np.newaxis]
        scale = 1 / np.where(norms > 0, norms, 1.0)
        balanced = gram * scale * scale.T
        found = _iterate(balanced.__matmul__, right * scale, self.tolerance, self.max_iterations)
        coefficients = found.solution * scale
        sizes, directions = np.linalg.eigh(balanced)
        kept = sizes > 1e-13 * sizes[-1]
        totals = np.diag(products)[columns:]
        squares = totals - np.sum(coefficients * (2 * right - gram @ coefficients), axis=0)
        return Solution(
            coefficients=coefficients,
            converged=found.converged,
            iterations=found.iterations,
            condition=_gram_condition(gram),
            whitener=scale * directions[:, kept] / np.sqrt(sizes[kept]),
            # The difference is all rounding when the fit is nearly perfect.
            residual_squares=squares if np.all(squares > 1e-10 * totals) else None,
        )


def condition_number(system: System) -> float:
    """The matrix's condition number: exact for few columns, else a Lanczos bound from below."""
    if system.columns <= GRAM_COLUMNS:
        columns = system.columns
        return _gram_condition(system.fold(_inner_products, operator.add)[:columns, :columns])
    probe = system.run.seed.child("condition").generator().standard_normal((system.columns, 1))
    return _iterate(_regenerated(system), probe, 1e-8, _PROBE_ITERATIONS).condition


def _inner_products(rows: Rows) -> Array:
    joined = np.vstack([rows.matrix().T, rows.target().T])
    return np.asarray(joined @ joined.T)


def _gram_condition(gram: Array) -> float:
    return _root_ratio(np.linalg.eigvalsh(gram))


def _root_ratio(eigenvalues: NDArray[np.floating]) -> float:
    least, most = eigenvalues[0], eigenvalues[-1]
    return math.sqrt(most / least) if least > 1e-15 * most else math.inf


def _total(system: System, task: Callable[[Rows], Array]) -> Array:
    return np.asarray(sum(system.map(task)))


def _regenerated(system: System) -> Operator:
    return lambda x: _total(system, lambda rows: rows.correlate(rows.combine(x)))


def _stored(system: System) -> Operator:
    blocks = list(system.map(Rows.matrix))
    return lambda x: np.asarray(sum(system.run.map(lambda block: block.T @ (block @ x), blocks)))


class _Iterate(NamedTuple):
    solution: Array
    converged: bool
    iterations: int
    condition: float


def _iterate(normal: Operator, right: Array, tolerance: float, most: int) -> _Iterate:
    """Solve for each column of `right` side by side, so that they share every pass."""
    solution, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    squares = np.sum(residual**2, axis=0)
    goal, lead = tolerance**2 * squares, int(np.argmax(squares))
    steps: list[tuple[float, float]] = []
    iterations = 0
    while (active := squares > goal).any() and iterations < most:
        image = normal(direction)
        curvature = np.sum(direction * image, axis=0)
        if not np.all(curvature[active] > 0):
            break
        length = np.divide(squares, curvature, out=np.zeros_like(squares), where=active)
        solution += length * direction
        residual -= length * image
        before, squares = squares, np.sum(residual**2, axis=0)
        carry = np.divide(squares, before, out=np.zeros_like(squares), where=active)
        direction = residual + carry * direction
        iterations += 1
        if active[lead]:
            steps.append((length[lead], carry[lead]))
    return _Iterate(solution, not active.any(), iterations, _lanczos_condition(steps))


def _lanczos_condition(steps: list[tuple[float, float]]) -> float:
    """CG's step lengths define a tridiagonal matrix whose spectrum nears the true one."""
    if not steps:
        return 1.0
    lengths, carries = np.array(steps).T
    diagonal = 1 / lengths + np.append(0.0, (carries / lengths)[:-1])
    return _root_ratio(linalg.eigvalsh_tridiagonal(diagonal, (np.sqrt(carries) / lengths)[:-1]))
