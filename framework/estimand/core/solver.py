"""The Solver interface, and the least-squares systems that it solves."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np
from attrs import field, frozen

from estimand.core.basis import Features
from estimand.core.estimator import Run
from estimand.core.sampler import Span
from estimand.kernels.jit import Array, Indices
from estimand.support.component import Component
from estimand.support.protocols import Capability, offers

Result = TypeVar("Result")

STORABLE_ENTRIES = 10**8  # 800 MB, which leaves room for a solver's copies on an ordinary machine.
_SOLVER_ERROR_SHARE = 0.1  # Of a standard error. In quadrature it widens that by only 0.5%.


@runtime_checkable
class MatrixFree(Capability, Protocol):
    """Features whose `combine` and `correlate` are faster than reading a stored matrix."""

    @property
    def width(self) -> int:
        """Roughly how many numbers those products hold for each point."""

    def columns(self, arguments: Array, indices: Indices) -> Array:
        """``matrix(arguments)[:, indices]``, shape (n, indices)."""

    def squared_norms(self, arguments: Array) -> Array:
        """The sum of squares of each row of the matrix, shape (n,)."""


@frozen(eq=False)
class Rows:
    """A block of a system. Its methods scale each row by the root of its weight.

    Attributes
    ----------
    span : Span
        The block's address in the sample.
    features : Features
        The functions that make the columns.
    arguments : ndarray, shape (n, ...)
        Where they are evaluated.
    values : ndarray, shape (n, outputs)
        What is fitted.
    weights : ndarray, shape (n,), or None
        The likelihood ratios of a weighted sample.
    """

    span: Span
    features: Features
    arguments: Array
    values: Array
    weights: Array | None = None

    def _scaled(self, rows: Array) -> Array:
        return rows if self.weights is None else rows * np.sqrt(self.weights)[:, np.newaxis]

    def matrix(self) -> Array:
        """The rows, shape (n, columns)."""
        return self._scaled(self.features.matrix(self.arguments))

    def target(self) -> Array:
        """The right-hand sides, shape (n, outputs)."""
        return self._scaled(self.values)

    def combine(self, coefficients: Array) -> Array:
        """``matrix() @ coefficients``, without the matrix where the basis allows."""
        return self._scaled(self.features.combine(self.arguments, coefficients))

    def correlate(self, values: Array) -> Array:
        """``matrix().T @ values``, without the matrix where the basis allows."""
        return self.features.correlate(self.arguments, self._scaled(values))

    def columns(self, indices: Indices) -> Array:
        """``matrix()[:, indices]``, without the other columns where the basis allows."""
        if offers(self.features, MatrixFree):
            return self._scaled(self.features.columns(self.arguments, indices))
        return self.matrix()[:, indices]

    def squared_norms(self) -> Array:
        """The sum of squares of each row, shape (n,), without the matrix where the basis allows."""
        if not offers(self.features, MatrixFree):
            return np.asarray(np.square(self.matrix()).sum(axis=1))
        squares = self.features.squared_norms(self.arguments)
        return squares if self.weights is None else squares * self.weights


class System(ABC):
    """A least-squares problem whose rows come block by block, as often as they are asked for.

    Attributes
    ----------
    features : Features
        The functions that make the columns.
    run : Run
        The workers, and the seed for a randomised solver.
    solved : dict
        Solutions found while choosing a solver, by that solver and `rows`, for it to collect.
    """

    def __init__(self, features: Features, run: Run) -> None:
        self.features, self.run = features, run
        self.solved: dict[tuple[Solver, int], Solution] = {}
        self._folds: dict[object, tuple[int, Any]] = {}

    @property
    @abstractmethod
    def rows(self) -> int:
        """The number of rows."""

    @abstractmethod
    def map(self, task: Callable[[Rows], Result], start: int = 0) -> Iterator[Result]:
        """Yield ``task(rows)`` for each block in order, on the run's workers.

        `start`, an earlier value of `rows`, skips the blocks that the system had then.
        """

    def sweep(self, task: Callable[[Rows], Result]) -> Iterator[Result]:
        """As `map`, for a task that never calls `Rows.matrix`. The blocks may be much longer."""
        return self.map(task)

    def retain(self) -> None:  # noqa: B027 - a system in memory has nothing to do.
        """Keep every row's value from now on. A solver that makes several passes calls it first."""

    def pilot(self) -> "System":
        """Leading rows that cost no further evaluations to revisit; often the whole system."""
        return self

    @property
    def columns(self) -> int:
        """The number of unknowns."""
        return self.features.size

    @property
    def storable(self) -> bool:
        """Whether the matrix has fewer than 10^8 entries."""
        return self.rows * self.columns < STORABLE_ENTRIES

    def allowance(self, residual_squares: Array) -> Array:
        """The sum of squared errors in the fitted values at which an iterative solver may stop.

        An error of this size moves no linear function of the coefficients by more than a tenth of
        its standard error. Both arrays have shape (outputs,).
        """
        dof = self.rows - self.columns
        return residual_squares * (_SOLVER_ERROR_SHARE**2 / dof if dof > 0 else 0.0)

    def fold(
        self, task: Callable[[Rows], Result], merge: Callable[[Result, Result], Result]
    ) -> Result:
        """Merge ``task(rows)`` over the blocks, in order.

        The total is remembered under `task`, so that asking again costs only the rows added since.
        """
        start, total = self._folds.get(task, (0, None))
        for part in self.map(task, start):
            total = part if total is None else merge(total, part)
        self._folds[task] = self.rows, total
        return total  # type: ignore[no-any-return]


@frozen(eq=False, kw_only=True)
class Solution:
    """What a solver found.

    Attributes
    ----------
    coefficients : ndarray, shape (columns, outputs)
        The least-squares coefficients.
    converged : bool
        False if an iterative solver gave up.
    iterations : int or None
        How many it took, if it iterates.
    condition : float or None
        The matrix's condition number, or an estimate of it.
    whitener : ndarray, shape (columns, rank), or None
        A matrix W that makes the columns of ``matrix @ W`` orthonormal. It gives the leverages.
    residual_squares : ndarray, shape (outputs,), or None
        The residuals' sum of squares. A solver that did not call `System.retain` should give it.
    residual_norms : ndarray, shape (outputs,), or None
        Its root, which serves as well, and can be held at any scale of the values.
    details : mapping
        Anything else to report in the estimate's details.
    """

    coefficients: Array
    converged: bool = True
    iterations: int | None = None
    condition: float | None = None
    whitener: Array | None = None
    residual_squares: Array | None = None
    residual_norms: Array | None = None
    details: Mapping[str, Any] = field(factory=dict)


class Solver(Component):
    """Minimises the sum of squared residuals of a system."""

    __slots__ = ()
    kind = "solver"

    @abstractmethod
    def solve(self, system: System) -> Solution:
        """Find the coefficients for every output at once, reading the rows by `System.map`."""
