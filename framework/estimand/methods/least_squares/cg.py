"""Least squares by conjugate gradients on the normal equations."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, final

import numpy as np
from attrs import evolve, frozen
from scipy import linalg

from estimand.core.solver import STORABLE_ENTRIES, MatrixFree, Rows, Solution, Solver, System
from estimand.kernels.jit import Array
from estimand.methods.least_squares.normal_equations import NormalEquations
from estimand.methods.least_squares.scaling import column_norms, squares_in_range, unit_of
from estimand.support import checks
from estimand.support.errors import InvalidInput
from estimand.support.protocols import offers
from estimand.support.seeds import Seed

# The Gram matrix takes one pass at a cost of columns^2 a row. Iterating without it takes several
# passes at a cost of `columns` a row. These are the most columns for which the first is preferred;
# the limit is lower where the basis makes a pass cheap by never forming its rows.
_MAX_GRAM_COLUMNS = 512
_MAX_GRAM_COLUMNS_MATRIX_FREE = 128

# Sums over many rows are good to about this relative accuracy, so iterating further gains nothing.
_ATTAINABLE_ACCURACY = 1e-13
# A sum of squared residuals that comes from a difference has too few digits left below this share
# of the values' sum of squares, which is a thousand times the accuracy above.
_MIN_RESIDUAL_SHARE = 1e-10
# An eigenvalue below this share of the largest is within a few machine epsilons of zero.
_MIN_EIGENVALUE_SHARE = 1e-15

# The estimates of the extreme eigenvalues mean little before this many iterations.
_MIN_ITERATIONS = 3
# A last step of fixed length is taken if it should cut the error by this factor or better. A wider
# spectrum has ends that are estimated too roughly to rely on.
_MAX_CONTRACTION = 0.25
# Each iteration of the probe costs a pass. This many find the ends of a narrow spectrum, and show
# that a wide one is wide; the tolerance only ends the probe on a matrix with few eigenvalues.
_PROBE_ITERATIONS = 12
_PROBE_TOLERANCE = 1e-8

Operator = Callable[[Array], Array]


@final
@frozen(init=False)
class CG(Solver):
    """A least-squares solver by conjugate gradients, for well-conditioned systems.

    For up to a few hundred columns, it forms the normal equations in one pass over the rows, and
    its memory does not grow with their number. For more columns, each iteration is a pass over the
    rows, and the function's value at each row is stored.

    Parameters
    ----------
    tolerance : float, optional
        The iteration stops when the norm of the gradient has fallen by this factor. By default it
        stops when the solver's error is a tenth of the statistical error.
    max_iterations : int, optional
        The limit on the iterations, by default 1,000. A solve that reaches it is reported as not
        converged.
    store : bool, optional
        Whether to store the design matrix, or to compute its rows again in each pass. By default it
        is stored if it has fewer than 10^8 entries, unless the basis can multiply by it faster
        without forming it.

    Notes
    -----
    It iterates on ``V.T @ V @ c = V.T @ f``, for the design matrix V and the values f. The number
    of iterations grows in proportion to the condition number of V. If the normal equations are
    formed, a column that depends linearly on the others gets the coefficient 0.

    References
    ----------
    Filipović, Glau, Nakatsukasa and Statti (2019), *Weighted Monte Carlo with least squares and
    randomized extended Kaczmarz for option pricing*, section 2.3 and Figure 1.

    Examples
    --------
    >>> import estimand as es
    >>> problem = es.Integral(lambda x: x[:, 0] * x[:, 1], 2)
    >>> method = es.MCLS(es.Legendre(2), solver=es.CG(tolerance=1e-12))
    >>> round(es.estimate(problem, method, n=1000, seed=1).value, 9)
    0.25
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
            return self._solve_from_gram(system)
        # `is_well_conditioned` may have solved this system already.
        return system.solved.pop((self, system.rows), None) or self._solve_by_passes(system)

    def _solve_from_gram(self, system: System) -> Solution:
        gram, values = system.fold(_inner_products, _merge_products)
        unit, right, value_squares = values.in_units()
        equations = NormalEquations(gram)
        # Jacobi's preconditioner. A dependent column gets the scale 0, and so the coefficient 0.
        scale = np.zeros((system.columns, 1))
        scale[equations.kept, 0] = 1 / np.sqrt(gram.diagonal()[equations.kept])
        scaled = self._iterate((gram * scale * scale.T).__matmul__, right * scale)
        coefficients = scaled.coefficients * scale
        # |f - V c|^2 = f.f - c.(2 V'f - V'V c), which cancels when the fit is nearly exact.
        squares = value_squares - np.sum(coefficients * (2 * right - gram @ coefficients), axis=0)
        accurate = np.all(squares > _MIN_RESIDUAL_SHARE * value_squares)
        residual_norms = unit * np.sqrt(squares) if accurate else None
        return Solution(
            coefficients=coefficients * unit,
            converged=scaled.converged,
            iterations=scaled.iterations,
            condition=_condition_from_gram(gram),
            whitener=equations.whitener(),
            residual_squares=None if residual_norms is None else squares_in_range(residual_norms),
            residual_norms=residual_norms,
        )

    def _solve_by_passes(self, system: System, max_condition: float = math.inf) -> Solution:
        if self.store and not system.storable:
            raise InvalidInput(
                f"store=True needs fewer than {STORABLE_ENTRIES:,} entries; this matrix has "
                f"{system.rows * system.columns:,}. Pass store=False."
            )
        system.retain()
        values = functools.reduce(_ValueSums.merged, system.sweep(_value_sums))
        unit, right, value_squares = values.in_units()
        stored = self.store
        if stored is None:
            stored = system.storable and not offers(system.features, MatrixFree)

        def allowance(explained: Array) -> Array:
            # The residuals' sum of squares is taken low by the rounding error of this difference.
            return system.allowance((1 - _ATTAINABLE_ACCURACY) * value_squares - explained)

        normal = _stored_product(system) if stored else _regenerated_product(system)
        stop_early = allowance if self.tolerance is None else None
        solution = self._iterate(normal, right, stop_early, max_condition)
        return evolve(solution, coefficients=solution.coefficients * unit)

    def _iterate(
        self,
        normal: Operator,
        right: Array,
        allowance: Operator | None = None,
        max_condition: float = math.inf,
    ) -> Solution:
        """Solve ``normal(x) = right`` for all its columns at once, so that they share each pass.

        `allowance` maps the sums of squares that the fit explains to the squared errors that may
        stay in its values. With it, the iteration stops as soon as the error is that small, and is
        abandoned once the estimate of the condition number passes `max_condition`.
        """
        # `residual` is that of the normal equations, ``right - normal(solution)``.
        solution, residual, direction = np.zeros_like(right), right.copy(), right.copy()
        squares, explained = np.sum(residual**2, axis=0), np.zeros(right.shape[1])
        goal = (_ATTAINABLE_ACCURACY if self.tolerance is None else self.tolerance) ** 2 * squares
        lanczos, iterations, largest_quotient = _Lanczos(right.shape[1]), 0, 0.0
        while (active := squares > goal).any() and iterations < self.max_iterations:
            image = normal(direction)
            curvature = np.sum(direction * image, axis=0)
            # A direction in the null space has a Rayleigh quotient that is only rounding error.
            lengths = np.sum(direction**2, axis=0)
            null_curvature = _ATTAINABLE_ACCURACY**2 * largest_quotient * lengths
            if not np.all((curvature > null_curvature)[active]):
                break
            quotients = curvature[active] / lengths[active]
            largest_quotient = max(largest_quotient, float(np.max(quotients)))

            alpha = np.divide(squares, curvature, out=np.zeros_like(squares), where=active)
            solution += alpha * direction
            residual -= alpha * image
            explained += alpha * squares
            previous, squares = squares, np.sum(residual**2, axis=0)
            beta = np.divide(squares, previous, out=np.zeros_like(squares), where=active)
            direction = residual + beta * direction
            iterations += 1
            lanczos.add(alpha, beta)
            if allowance is None or iterations < _MIN_ITERATIONS:
                continue

            lowest, highest = lanczos.extreme_eigenvalues()
            if highest > max_condition**2 * lowest:
                break
            # The squared error of the fitted values is at most |residual|^2 / lowest. One step of
            # Richardson's iteration, of length 2 / (highest + lowest), needs no further pass, and
            # multiplies the residual by at most `contraction`.
            contraction = (highest - lowest) / (highest + lowest)
            last_step = contraction < _MAX_CONTRACTION
            remaining = squares * (contraction**2 if last_step else 1.0)
            if np.all((remaining <= lowest * allowance(explained)) | (squares <= goal)):
                solution += last_step * 2 / (highest + lowest) * residual
                goal = squares  # This ends the loop with every output converged.
        return Solution(
            coefficients=solution,
            converged=not active.any(),
            iterations=iterations,
            condition=_condition_from_eigenvalues(*lanczos.extreme_eigenvalues()),
        )


def forms_gram(system: System) -> bool:
    """Whether CG solves this system in one pass, from its normal equations."""
    features = system.features
    # A small sample's error bar needs the leverages, which come with the normal equations.
    large = system.pilot() is not system
    cheap_passes = large and offers(features, MatrixFree) and features.on_noise
    return system.columns <= (_MAX_GRAM_COLUMNS_MATRIX_FREE if cheap_passes else _MAX_GRAM_COLUMNS)


def is_well_conditioned(system: System, max_condition: float) -> bool:
    """Whether the condition number is at most `max_condition`, by work that `CG()` then reuses.

    For few columns it is that of the pilot's rows. For many, CG runs until it converges or its own
    estimate, a bound from below, passes the limit.
    """
    if forms_gram(system):
        gram, _ = system.pilot().fold(_inner_products, _merge_products)
        return _condition_from_gram(gram) <= max_condition
    solution = CG()._solve_by_passes(system, max_condition)
    if not solution.converged or (solution.condition or 1.0) > max_condition:
        return False
    system.solved[CG(), system.rows] = solution
    return True


def probe_condition(
    normal: Operator, columns: int, seed: Seed, *, tolerance: float = _PROBE_TOLERANCE
) -> float:
    """A lower bound on the condition number of a matrix V, from twelve Lanczos iterations.

    Parameters
    ----------
    normal : callable
        Maps x, shape (columns, 1), to ``V.T @ V @ x``.
    columns : int
        The number of columns of V.
    seed : Seed
        Draws the random vector that the method starts from.
    tolerance : float, optional
        The iteration ends early if its residual falls by this factor, by default 1e-8.

    Examples
    --------
    >>> import numpy as np
    >>> from estimand.plugin import Seed, probe_condition
    >>> V = np.diag([1.0, 2.0, 5.0])
    >>> round(probe_condition(lambda x: V.T @ V @ x, 3, Seed((1,))), 6)
    5.0
    """
    start = seed.generator().standard_normal((columns, 1))
    solver = CG(tolerance=tolerance, max_iterations=_PROBE_ITERATIONS)
    return solver._iterate(normal, start).condition or math.inf


class _ValueSums(NamedTuple):
    """``V.T @ f``, shape (columns, outputs), and the norms of f, shape (outputs,)."""

    right: Array
    norms: Array

    def merged(self, other: "_ValueSums") -> "_ValueSums":
        return _ValueSums(self.right + other.right, np.hypot(self.norms, other.norms))

    def in_units(self) -> tuple[Array, Array, Array]:
        """A unit for each output, with ``V.T @ f`` and ``f . f`` for the values f over it."""
        unit = unit_of(self.norms)
        return unit, self.right / unit, (self.norms / unit) ** 2


_Products = tuple[Array, _ValueSums]  # The first is the Gram matrix, ``V.T @ V``.


def _value_sums(rows: Rows) -> _ValueSums:
    target = rows.target()
    return _ValueSums(rows.correlate(target), column_norms(target))


def _inner_products(rows: Rows) -> _Products:
    matrix, target = rows.matrix(), rows.target()
    return matrix.T @ matrix, _ValueSums(matrix.T @ target, column_norms(target))


def _merge_products(first: _Products, second: _Products) -> _Products:
    return first[0] + second[0], first[1].merged(second[1])


def _condition_from_gram(gram: Array) -> float:
    return _condition_from_eigenvalues(*np.linalg.eigvalsh(gram)[[0, -1]])


def _condition_from_eigenvalues(lowest: float, highest: float) -> float:
    """The condition number of V, from the extreme eigenvalues of ``V.T @ V``."""
    return math.sqrt(highest / lowest) if lowest > _MIN_EIGENVALUE_SHARE * highest else math.inf


def _sum_over_blocks(system: System, task: Callable[[Rows], Array]) -> Array:
    return np.asarray(sum(system.sweep(task)))


def _regenerated_product(system: System) -> Operator:
    """The map from x to ``V.T @ V @ x``, by a pass that evaluates the basis again."""
    return lambda x: _sum_over_blocks(system, lambda rows: rows.correlate(rows.combine(x)))


def _stored_product(system: System) -> Operator:
    """The map from x to ``V.T @ V @ x``, by a pass over the stored blocks of V."""
    blocks = list(system.map(Rows.matrix))
    return lambda x: np.asarray(sum(system.run.map(lambda block: block.T @ (block @ x), blocks)))


class _Lanczos:
    """The tridiagonal matrix of Lanczos's method, which CG's alpha and beta give for nothing.

    Its extreme eigenvalues approach those of the normal equations from within.
    """

    def __init__(self, outputs: int) -> None:
        self._steps: list[list[tuple[float, float]]] = [[] for _ in range(outputs)]

    def add(self, alpha: Array, beta: Array) -> None:
        """Record one iteration. An output that has converged has alpha 0, and is skipped."""
        for output in np.flatnonzero(alpha):
            self._steps[output].append((alpha[output], beta[output]))

    def extreme_eigenvalues(self) -> tuple[float, float]:
        """The lowest and the highest, from the output that has iterated longest."""
        steps = max(self._steps, key=len)
        if not steps:
            return 1.0, 1.0
        alpha, beta = np.array(steps).T
        diagonal = 1 / alpha + np.append(0.0, (beta / alpha)[:-1])
        values = linalg.eigvalsh_tridiagonal(diagonal, (np.sqrt(beta) / alpha)[:-1])
        return float(values[0]), float(values[-1])
