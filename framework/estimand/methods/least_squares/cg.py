"""Least squares by conjugate gradients on the normal equations."""

import math
import operator
from collections.abc import Callable
from typing import final

import numpy as np
from attrs import frozen
from scipy import linalg

from estimand.core.solver import STORABLE_ENTRIES, MatrixFree, Rows, Solution, Solver, System
from estimand.kernels.jit import Array
from estimand.methods.least_squares.normal_equations import NormalEquations
from estimand.support import checks
from estimand.support.errors import InvalidInput
from estimand.support.protocols import offers
from estimand.support.seeds import Seed

# Up to these, one pass that forms the normal equations beats several that do not.
_GRAM_COLUMNS = 512
_GRAM_COLUMNS_MATRIX_FREE = 128
_ROUNDING = 1e-13
_SURE_CONTRACTION = 0.25
_NULL = 1e-26
_PROBE_ITERATIONS = 12

Operator = Callable[[Array], Array]


@final
@frozen(init=False)
class CG(Solver):
    """Conjugate gradients: Filipović, Glau, Nakatsukasa and Statti (2019), section 2.3.

    It suits well-conditioned systems. With few columns it forms the normal equations in one pass,
    in flat memory. With many, each iteration is a pass, and each row's value is kept.

    Parameters
    ----------
    tolerance : float, optional
        The factor by which the gradient must fall. By default the passes end once the solver's
        error is a tenth of the statistical error.
    max_iterations : int, optional
    store : bool, optional
        Whether the passes read a stored matrix or regenerate its rows. By default it is stored if
        it has fewer than 10^8 entries and the basis has no faster way.
    """

    tolerance: float | None
    max_iterations: int
    store: bool | None

    def __init__(
        self,
        *,
        tolerance: float | None = None,
        max_iterations: int = 1000,
        store: bool | None = None,
    ) -> None:
        if tolerance is not None:
            tolerance = checks.real("tolerance", tolerance, minimum=0, maximum=1)
        self.__attrs_init__(
            tolerance,
            checks.whole("max_iterations", max_iterations, minimum=1),
            None if store is None else checks.flag("store", store),
        )

    def solve(self, system: System) -> Solution:
        if forms_gram(system):
            return self._solve_formed(system)
        return system.solved.pop((self, system.rows), None) or self._solve_by_passes(system)

    def _solve_by_passes(self, system: System, ceiling: float = math.inf) -> Solution:
        if self.store and not system.storable:
            raise InvalidInput(
                f"store=True needs fewer than {STORABLE_ENTRIES:,} entries; this matrix has "
                f"{system.rows * system.columns:,}. Pass store=False."
            )
        system.retain()
        sums = _total(system, _correlated_target)
        right, totals = sums[:-1], sums[-1]
        stored = self.store
        if stored is None:
            stored = system.storable and not offers(system.features, MatrixFree)

        def allowance(explained: Array) -> Array:
            return system.allowance((1 - _ROUNDING) * totals - explained)

        normal = _stored(system) if stored else _regenerated(system)
        return self._iterate(normal, right, allowance if self.tolerance is None else None, ceiling)

    def _iterate(
        self,
        normal: Operator,
        right: Array,
        allowance: Operator | None = None,
        ceiling: float = math.inf,
    ) -> Solution:
        """Solve for each column of `right` side by side, so that they share every pass.

        `allowance` maps the sums of squares that the fit explains to the squared errors that may
        stay in its values. The search is given up once the condition number passes `ceiling`.
        """
        solution, gradient, direction = np.zeros_like(right), right.copy(), right.copy()
        squares, explained = np.sum(gradient**2, axis=0), np.zeros(right.shape[1])
        goal = (_ROUNDING if self.tolerance is None else self.tolerance) ** 2 * squares
        spectrum, iterations, steepest = _Spectrum(right.shape[1]), 0, 0.0
        while (active := squares > goal).any() and iterations < self.max_iterations:
            image = normal(direction)
            curvature = np.sum(direction * image, axis=0)
            # A direction in the null space has only rounding for its curvature.
            lengths = np.sum(direction**2, axis=0)
            if not np.all((curvature > _NULL * steepest * lengths)[active]):
                break
            steepest = max(steepest, float(np.max(curvature[active] / lengths[active])))
            length = np.divide(squares, curvature, out=np.zeros_like(squares), where=active)
            solution += length * direction
            gradient -= length * image
            explained += length * squares
            before, squares = squares, np.sum(gradient**2, axis=0)
            carry = np.divide(squares, before, out=np.zeros_like(squares), where=active)
            direction = gradient + carry * direction
            iterations += 1
            spectrum.add(length, carry)
            if allowance is None or iterations < 3:
                continue
            least, most = spectrum.ends()
            if most > ceiling**2 * least:
                break
            # The gradient is known, so one more step needs no pass, only a length. In a narrow
            # spectrum the best fixed length is nearly as good as the exact one.
            contraction = (most - least) / (most + least)
            free = contraction < _SURE_CONTRACTION
            left = squares * (contraction**2 if free else 1.0)
            if np.all((left <= least * allowance(explained)) | (squares <= goal)):
                solution += free * 2 / (most + least) * gradient
                goal = squares
        return Solution(
            coefficients=solution,
            converged=not active.any(),
            iterations=iterations,
            condition=_root_ratio(*spectrum.ends()),
        )

    def _solve_formed(self, system: System) -> Solution:
        columns, products = system.columns, system.fold(_inner_products, operator.add)
        gram, right = products[:columns, :columns], products[:columns, columns:]
        equations = NormalEquations(gram)
        # Jacobi's preconditioner. A dependent column gets the scale 0, and so the coefficient 0.
        scale = np.zeros((columns, 1))
        scale[equations.kept, 0] = 1 / np.sqrt(gram.diagonal()[equations.kept])
        balanced = gram * scale * scale.T
        found = self._iterate(balanced.__matmul__, right * scale)
        coefficients = found.coefficients * scale
        totals = np.diag(products)[columns:]
        squares = totals - np.sum(coefficients * (2 * right - gram @ coefficients), axis=0)
        return Solution(
            coefficients=coefficients,
            converged=found.converged,
            iterations=found.iterations,
            condition=_gram_condition(gram),
            whitener=equations.whitener(),
            # The difference is all rounding when the fit is nearly perfect.
            residual_squares=squares if np.all(squares > 1e-10 * totals) else None,
        )


def forms_gram(system: System) -> bool:
    """Whether CG solves this system in one pass, from its normal equations."""
    features = system.features
    # A small sample's error bar wants the leverages, which come with the normal equations.
    swift = offers(features, MatrixFree) and features.on_noise and system.pilot() is not system
    return system.columns <= (_GRAM_COLUMNS_MATRIX_FREE if swift else _GRAM_COLUMNS)


def is_conditioned(system: System, ceiling: float) -> bool:
    """Whether the condition number is at most `ceiling`, by work that `CG()` will not repeat.

    For few columns it is that of the pilot's rows. For many, CG runs until it converges or its own
    estimate, a bound from below, passes the ceiling.
    """
    if forms_gram(system):
        columns, products = system.columns, system.pilot().fold(_inner_products, operator.add)
        return _gram_condition(products[:columns, :columns]) <= ceiling
    solution = CG()._solve_by_passes(system, ceiling)
    if not solution.converged or (solution.condition or 1.0) > ceiling:
        return False
    system.solved[CG(), system.rows] = solution
    return True


def probe_condition(normal: Operator, columns: int, seed: Seed) -> float:
    """A bound from below on a matrix V's condition number, by twelve steps of Lanczos's method.

    `normal` maps x, shape (columns, 1), to ``V.T @ V @ x``.
    """
    probe = seed.generator().standard_normal((columns, 1))
    solver = CG(tolerance=1e-8, max_iterations=_PROBE_ITERATIONS)
    return solver._iterate(normal, probe).condition or math.inf


def _correlated_target(rows: Rows) -> Array:
    """The right-hand sides of the normal equations, then the target's sums of squares."""
    target = rows.target()
    return np.vstack([rows.correlate(target), np.sum(target**2, axis=0)])


def _inner_products(rows: Rows) -> Array:
    joined = np.vstack([rows.matrix().T, rows.target().T])
    return np.asarray(joined @ joined.T)


def _gram_condition(gram: Array) -> float:
    return _root_ratio(*np.linalg.eigvalsh(gram)[[0, -1]])


def _root_ratio(least: float, most: float) -> float:
    return math.sqrt(most / least) if least > 1e-15 * most else math.inf


def _total(system: System, task: Callable[[Rows], Array]) -> Array:
    return np.asarray(sum(system.sweep(task)))


def _regenerated(system: System) -> Operator:
    return lambda x: _total(system, lambda rows: rows.correlate(rows.combine(x)))


def _stored(system: System) -> Operator:
    blocks = list(system.map(Rows.matrix))
    return lambda x: np.asarray(sum(system.run.map(lambda block: block.T @ (block @ x), blocks)))


class _Spectrum:
    """CG's step lengths define a tridiagonal matrix whose spectrum nears the true one."""

    def __init__(self, outputs: int) -> None:
        self._steps: list[list[tuple[float, float]]] = [[] for _ in range(outputs)]

    def add(self, lengths: Array, carries: Array) -> None:
        for output in np.flatnonzero(lengths):
            self._steps[output].append((lengths[output], carries[output]))

    def ends(self) -> tuple[float, float]:
        """The least and the greatest eigenvalue, as seen by the output that has run longest."""
        steps = max(self._steps, key=len)
        if not steps:
            return 1.0, 1.0
        lengths, carries = np.array(steps).T
        diagonal = 1 / lengths + np.append(0.0, (carries / lengths)[:-1])
        values = linalg.eigvalsh_tridiagonal(diagonal, (np.sqrt(carries) / lengths)[:-1])
        return float(values[0]), float(values[-1])
