"""The Solver interface, and the least-squares systems that it solves."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
from attrs import field, frozen

from estimand.core.basis import Features
from estimand.core.component import Component
from estimand.core.run import Run
from estimand.core.sampler import Span
from estimand.kernels.jit import Array

Result = TypeVar("Result")

STORABLE_ENTRIES = 10**8


@frozen(eq=False)
class Rows:
    """A block of a system. Its methods scale each row by the root of its weight.

    Attributes
    ----------
    span : Span
    features : Features
    arguments : ndarray, shape (n, ...)
    values : ndarray, shape (n, outputs)
    weights : ndarray, shape (n,), or None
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


class System(ABC):
    """A least-squares problem whose rows come block by block, as often as they are asked for.

    Attributes
    ----------
    features : Features
    run : Run
        The workers, and the seed for a randomised solver.
    """

    def __init__(self, features: Features, run: Run) -> None:
        self.features, self.run = features, run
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
    converged : bool
    iterations : int or None
    condition : float or None
        The matrix's condition number, or an estimate of it.
    whitener : ndarray, shape (columns, rank), or None
        A matrix W that makes the columns of ``matrix @ W`` orthonormal. It gives the leverages.
    residual_squares : ndarray, shape (outputs,), or None
        The residuals' sum of squares. A solver that did not call `System.retain` should give it.
    details : mapping
        Anything else to report in the estimate's details.
    """

    coefficients: Array
    converged: bool = True
    iterations: int | None = None
    condition: float | None = None
    whitener: Array | None = None
    residual_squares: Array | None = None
    details: Mapping[str, Any] = field(factory=dict)


class Solver(Component):
    """Minimises the sum of squared residuals of a system."""

    __slots__ = ()
    kind = "solver"

    @abstractmethod
    def solve(self, system: System) -> Solution:
        """Find the coefficients, for every output at once."""
