"""A system's matrix, reached by single rows and columns, which `System` itself does not offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from attrs import evolve, field, frozen

from estimand import InvalidInput, Unsupported
from estimand.plugin import (
    Array,
    ArraySystem,
    Features,
    Indices,
    Rows,
    System,
    checks,
    paths_last,
)

Result = TypeVar("Result")
Lines = tuple[Any, Indices]
"""Rows of a dense or CSR array, and which of them stands for each index that was asked for."""

_HELD_NUMBERS = 2**22
_LEAST_LINES = 8


class Matrix(ABC):
    """The matrix and the right-hand sides of a least-squares problem.

    Attributes
    ----------
    shape : (int, int)
    target : ndarray, shape (rows, outputs)
    batch : int
        The most lines to ask for at once.
    """

    shape: tuple[int, int]
    target: Array
    batch: int

    @abstractmethod
    def squared_norms(self) -> tuple[Array, Array]:
        """Those of the rows, and those of the columns."""

    @abstractmethod
    def rows(self, indices: Indices) -> Lines:
        """Some rows."""

    @abstractmethod
    def columns(self, indices: Indices) -> Lines:
        """Some columns, each laid out as a row."""

    @abstractmethod
    def part(self, indices: Indices) -> "Matrix":
        """The problem on some of the rows."""

    @abstractmethod
    def combine(self, coefficients: Array) -> Array:
        """The matrix times coefficients, shape (columns, outputs)."""

    @abstractmethod
    def correlate(self, values: Array) -> Array:
        """Its transpose times values, shape (rows, outputs)."""


class Stored(Matrix):
    """A dense or a CSR array in memory."""

    def __init__(self, entries: Any, target: Array) -> None:
        self.shape, self.target, self.batch = entries.shape, target, 2**16
        self._dense = isinstance(entries, np.ndarray)
        self._entries: Any = np.ascontiguousarray(entries) if self._dense else entries
        self._transposed: Any = None

    def squared_norms(self) -> tuple[Array, Array]:
        squares = self._entries**2
        return squares.sum(axis=1), squares.sum(axis=0)

    def rows(self, indices: Indices) -> Lines:
        return self._entries, indices

    def columns(self, indices: Indices) -> Lines:
        if self._transposed is None:
            self._transposed = paths_last(self._entries) if self._dense else self._entries.T.tocsr()
        return self._transposed, indices

    def part(self, indices: Indices) -> "Stored":
        return Stored(self._entries[indices], self.target[indices])

    def combine(self, coefficients: Array) -> Array:
        return np.asarray(self._entries @ coefficients)

    def correlate(self, values: Array) -> Array:
        return np.asarray(self._entries.T @ values)


class Regenerated(Matrix):
    """Lines made on demand from each row's arguments and weight, which are all that is held."""

    def __init__(self, whole: Rows, system: System) -> None:
        self._whole, self._origin = whole, system
        # The steps are short and many, so they stay on this process's threads.
        run = evolve(system.run, executor=None)
        self._system = ArraySystem(
            whole.features, whole.arguments, whole.values, run, whole.weights
        )
        self.shape, self.target = (self._system.rows, system.columns), whole.target()
        self.batch = max(_HELD_NUMBERS // max(self.shape), _LEAST_LINES)

    def _sweep(self, task: Callable[[Rows, slice], Result]) -> Iterator[Result]:
        return self._system.sweep(
            lambda rows: task(rows, slice(rows.span.start, rows.span.start + rows.span.size))
        )

    def _taken(self, indices: Indices) -> Rows:
        whole = self._whole
        weights = None if whole.weights is None else whole.weights[indices]
        return evolve(
            whole, arguments=whole.arguments[indices], values=whole.values[indices], weights=weights
        )

    def squared_norms(self) -> tuple[Array, Array]:
        def sums(rows: Rows) -> tuple[Array, Array]:
            squares = np.square(rows.matrix())
            return squares.sum(axis=1), squares.sum(axis=0)

        of_rows, of_columns = [], np.zeros(self.shape[1])
        for across, down in self._system.map(sums):
            of_rows.append(across)
            of_columns += down
        return np.concatenate(of_rows), of_columns

    def rows(self, indices: Indices) -> Lines:
        return np.ascontiguousarray(self._taken(indices).matrix()), np.arange(indices.size)

    def columns(self, indices: Indices) -> Lines:
        distinct, order = np.unique(indices, return_inverse=True)
        lines = np.empty((distinct.size, self.shape[0]))
        for part, block in self._sweep(lambda rows, part: (part, rows.columns(distinct))):
            lines[:, part] = block.T
        return lines, order

    def part(self, indices: Indices) -> "Regenerated":
        return Regenerated(self._taken(indices), self._origin)

    def combine(self, coefficients: Array) -> Array:
        return np.concatenate(list(self._system.sweep(lambda rows: rows.combine(coefficients))))

    def correlate(self, values: Array) -> Array:
        return np.asarray(sum(self._sweep(lambda rows, part: rows.correlate(values[part]))))


@frozen(eq=False)
class GivenRows(Features):
    """A user's matrix as features. The arguments are row numbers.

    Attributes
    ----------
    size : int
    source : ndarray, CSR array or callable
        The matrix, or a function from row numbers, shape (n,), to rows, shape (n, size).
    """

    size: int = field()
    source: Any

    def matrix(self, arguments: Array) -> Array:
        indices = arguments.astype(np.int64)
        if not callable(self.source):
            rows = self.source[indices]
            return rows if isinstance(rows, np.ndarray) else np.asarray(rows.toarray())
        rows = checks.real_array("matrix(indices)", self.source(indices))
        if rows.shape != (indices.size, self.size):
            raise InvalidInput(
                f"matrix(indices) must give one row for each index, shape "
                f"{(indices.size, self.size)}; got {rows.shape}."
            )
        return rows

    @property
    def means(self) -> Array:
        raise Unsupported("A given matrix has no law, and its columns have no means.")


def matrix_of(system: System) -> Matrix:
    """Evaluate a system's rows once, and hold what remakes them: a few numbers for each."""
    system.retain()
    # Copied, because a view would keep whole paths alive.
    blocks = list(system.sweep(lambda rows: evolve(rows, arguments=rows.arguments.copy("K"))))
    weighted = blocks[0].weights is not None
    whole = evolve(
        blocks[0],
        arguments=np.concatenate([rows.arguments for rows in blocks]),
        values=np.concatenate([rows.values for rows in blocks]),
        weights=np.concatenate([np.asarray(rows.weights) for rows in blocks]) if weighted else None,
    )
    if isinstance(system.features, GivenRows) and not callable(system.features.source):
        return Stored(system.features.source, whole.values)
    if system.rows * system.columns <= _HELD_NUMBERS:  # No larger than one batch of columns.
        return Stored(whole.matrix(), whole.target())
    return Regenerated(whole, system)
