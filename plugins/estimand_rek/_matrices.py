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
    column_norms,
    paths_last,
    unit_of,
)

Result = TypeVar("Result")
Vectors = tuple[Any, Indices]
"""A dense or CSR array, and the row of it that holds each row or column that was asked for."""

# The entries that are regenerated at once, 32 MB. Each batch of columns costs a pass over the rows,
# so a larger one is faster, but the point of the method is to use little memory.
_BATCH_NUMBERS = 2**22
_MIN_BATCH = 8  # However long the columns are, this many share the cost of a pass.
_STORED_BATCH = 2**16  # A stored matrix needs memory only for the picks, so its batches are long.


class Matrix(ABC):
    """The matrix and the right-hand sides of a least-squares problem.

    Attributes
    ----------
    shape : (int, int)
    target : ndarray, shape (rows, outputs)
    batch : int
        The most rows or columns to ask for at once.
    """

    shape: tuple[int, int]
    target: Array
    batch: int

    @abstractmethod
    def squared_norms(self) -> tuple[Array, Array]:
        """The squared norms of the rows, shape (rows,), and of the columns, shape (columns,)."""

    @abstractmethod
    def rows(self, indices: Indices) -> Vectors:
        """The rows with these indices, which may repeat."""

    @abstractmethod
    def columns(self, indices: Indices) -> Vectors:
        """The columns with these indices, which may repeat, each laid out as a row."""

    @abstractmethod
    def submatrix(self, indices: Indices) -> "Matrix":
        """The problem on some of the rows."""

    @abstractmethod
    def matvec(self, coefficients: Array) -> Array:
        """The matrix times coefficients, shape (columns, outputs)."""

    @abstractmethod
    def rmatvec(self, values: Array) -> Array:
        """The matrix's transpose times values, shape (rows, outputs)."""


class Stored(Matrix):
    """A dense or a CSR array in memory."""

    def __init__(self, entries: Any, target: Array) -> None:
        self.shape, self.target, self.batch = entries.shape, target, _STORED_BATCH
        self._dense = isinstance(entries, np.ndarray)
        self._entries: Any = np.ascontiguousarray(entries) if self._dense else entries
        self._transposed: Any = None

    def squared_norms(self) -> tuple[Array, Array]:
        squares = self._entries**2
        return squares.sum(axis=1), squares.sum(axis=0)

    def rows(self, indices: Indices) -> Vectors:
        return self._entries, indices

    def columns(self, indices: Indices) -> Vectors:
        if self._transposed is None:
            self._transposed = paths_last(self._entries) if self._dense else self._entries.T.tocsr()
        return self._transposed, indices

    def submatrix(self, indices: Indices) -> "Stored":
        return Stored(self._entries[indices], self.target[indices])

    def matvec(self, coefficients: Array) -> Array:
        return np.asarray(self._entries @ coefficients)

    def rmatvec(self, values: Array) -> Array:
        return np.asarray(self._entries.T @ values)


class Regenerated(Matrix):
    """A matrix that is never stored: entries are computed from each row's point and weight."""

    def __init__(self, all_rows: Rows, system: System) -> None:
        self._all_rows, self._source = all_rows, system
        # The steps are short and many, so they stay on this process's threads.
        run = evolve(system.run, executor=None)
        self._system = ArraySystem(
            all_rows.features, all_rows.arguments, all_rows.values, run, all_rows.weights
        )
        self.shape, self.target = (self._system.rows, system.columns), all_rows.target()
        self.batch = max(_BATCH_NUMBERS // max(self.shape), _MIN_BATCH)

    def _sweep(self, task: Callable[[Rows, slice], Result]) -> Iterator[Result]:
        return self._system.sweep(
            lambda rows: task(rows, slice(rows.span.start, rows.span.start + rows.span.size))
        )

    def _subset(self, indices: Indices) -> Rows:
        all_rows = self._all_rows
        weights = None if all_rows.weights is None else all_rows.weights[indices]
        return evolve(
            all_rows,
            arguments=all_rows.arguments[indices],
            values=all_rows.values[indices],
            weights=weights,
        )

    def squared_norms(self) -> tuple[Array, Array]:
        def sums(rows: Rows) -> tuple[Array, Array]:
            squares = np.square(rows.matrix())
            return squares.sum(axis=1), squares.sum(axis=0)

        of_rows, of_columns = [], np.zeros(self.shape[1])
        for row_sums, column_sums in self._system.map(sums):
            of_rows.append(row_sums)
            of_columns += column_sums
        return np.concatenate(of_rows), of_columns

    def rows(self, indices: Indices) -> Vectors:
        return np.ascontiguousarray(self._subset(indices).matrix()), np.arange(indices.size)

    def columns(self, indices: Indices) -> Vectors:
        distinct, order = np.unique(indices, return_inverse=True)
        vectors = np.empty((distinct.size, self.shape[0]))
        for part, block in self._sweep(lambda rows, part: (part, rows.columns(distinct))):
            vectors[:, part] = block.T
        return vectors, order

    def submatrix(self, indices: Indices) -> "Regenerated":
        return Regenerated(self._subset(indices), self._source)

    def matvec(self, coefficients: Array) -> Array:
        return np.concatenate(list(self._system.sweep(lambda rows: rows.combine(coefficients))))

    def rmatvec(self, values: Array) -> Array:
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


def matrix_of(system: System) -> tuple[Matrix, Array]:
    """Evaluate a system's rows once, and keep the point, weight and value of each.

    The values are divided by a unit for each output, shape (outputs,), which is returned too. The
    squares that the iterations take of them are then in range at any scale.
    """
    system.retain()
    # Copied, because a view would keep whole paths alive.
    blocks = list(system.sweep(lambda rows: evolve(rows, arguments=rows.arguments.copy("K"))))
    weighted = blocks[0].weights is not None
    all_rows = evolve(
        blocks[0],
        arguments=np.concatenate([rows.arguments for rows in blocks]),
        values=np.concatenate([rows.values for rows in blocks]),
        weights=np.concatenate([np.asarray(rows.weights) for rows in blocks]) if weighted else None,
    )
    unit = unit_of(column_norms(all_rows.values))
    all_rows = evolve(all_rows, values=all_rows.values / unit)
    if isinstance(system.features, GivenRows) and not callable(system.features.source):
        return Stored(system.features.source, all_rows.values), unit
    if system.rows * system.columns <= _BATCH_NUMBERS:  # No larger than one batch of columns.
        return Stored(all_rows.matrix(), all_rows.target()), unit
    return Regenerated(all_rows, system), unit
