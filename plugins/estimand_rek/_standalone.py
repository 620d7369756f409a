"""The solvers on a matrix of the user's own."""

import warnings
from typing import Any, Protocol

import numpy as np
from attrs import evolve
from numpy.typing import ArrayLike

from estimand import AccuracyWarning, Budget, InvalidInput
from estimand.plugin import (
    Array,
    ArraySystem,
    Run,
    Seed,
    Solution,
    Solver,
    checks,
    offers,
    resolve,
    seed_number,
)
from estimand_rek._matrices import GivenRows

_MAX_ENTRY = 1e40  # The solvers form products of six entries, which must stay within a double.


def lstsq(
    matrix: Any,
    target: ArrayLike,
    solver: Solver | str = "rek",
    *,
    seed: int | np.random.SeedSequence | np.random.Generator | None = None,
) -> Solution:
    """Minimise ``|matrix @ c - target|``. `REK` and `BlockREK` give the c of minimum norm.

    Parameters
    ----------
    matrix : array_like, sparse array or callable
        An array of shape (rows, columns), or a function from row numbers, shape (n,), to those
        rows, shape (n, columns). A function is asked for each row many times, and must always
        return the same values.
    target : array_like, shape (rows,) or (rows, outputs)
        The right-hand side, or one in each column.
    solver : Solver or str, default "rek"
        Any solver, or its name, such as "rek", "block-rek", "cg" or "qr".
    seed : int, SeedSequence or Generator, optional
        Fixes the random choices of the solver. By default they differ from call to call.

    Returns
    -------
    Solution
        Its ``coefficients`` have shape (columns,) or (columns, outputs).

    Warns
    -----
    AccuracyWarning
        If the solver gave up. The solution's ``converged`` is then False.

    Examples
    --------
    The line that best fits (0, 1), (1, 2) and (2, 4):

    >>> from estimand_rek import lstsq
    >>> lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 4], seed=1).coefficients.round(4)
    array([0.8333, 1.5   ])
    """
    solver, values = resolve("solver", solver, Solver), checks.real_array("target", target)
    if values.ndim not in (1, 2) or values.size == 0:
        raise InvalidInput(
            f"target must have shape (rows,) or (rows, outputs), and not be empty; got "
            f"{values.shape}."
        )
    run = Run(Budget(), Seed((seed_number(seed),)))
    row_numbers = np.arange(len(values), dtype=np.float64)
    solution = solver.solve(
        _DeterministicSystem(_features(matrix, len(values)), row_numbers, values, run)
    )
    if not solution.converged:
        warnings.warn(
            f"{solver!r} did not converge. Raise max_iterations or tolerance, or scale the columns "
            "to equal norms.",
            AccuracyWarning,
            stacklevel=2,
        )
    return evolve(solution, coefficients=solution.coefficients.reshape(-1, *values.shape[1:]))


class _Sparse(Protocol):
    """A sparse matrix, of SciPy's or of any library that converts to its format."""

    def tocsr(self) -> Any:
        """The matrix in compressed sparse rows."""


class _DeterministicSystem(ArraySystem):
    """A system that is not a sample. With no statistical error, a solver may not stop early."""

    def allowance(self, residual_squares: Array) -> Array:
        return np.zeros_like(residual_squares)


def _features(matrix: Any, rows: int) -> GivenRows:
    from scipy import sparse

    if callable(matrix):
        first = checks.real_array("matrix(indices)", matrix(np.zeros(1, dtype=np.int64)))
        if first.ndim != 2 or first.size == 0:
            raise InvalidInput(
                f"matrix(indices) must give shape (indices, columns); got {first.shape}."
            )
        _check_scale("matrix", first)
        return GivenRows(first.shape[1], matrix)
    entries: Any
    if offers(matrix, _Sparse):
        entries = sparse.csr_array(matrix.tocsr(), copy=True)
        entries.sum_duplicates()
        entries.data = checks.real_array("matrix.data", entries.data)
    else:
        entries = checks.real_array("matrix", matrix)
    if entries.ndim != 2 or entries.shape[0] != rows or entries.shape[1] == 0:
        raise InvalidInput(
            f"matrix must have one or more columns, and a row for each of the target's {rows:,}; "
            f"got shape {entries.shape}."
        )
    _check_scale("matrix", entries if isinstance(entries, np.ndarray) else entries.data)
    return GivenRows(entries.shape[1], entries)


def _check_scale(name: str, entries: Array) -> None:
    largest = np.abs(entries).max(initial=0.0)
    if largest and not 1 / _MAX_ENTRY <= largest <= _MAX_ENTRY:
        raise InvalidInput(
            f"The largest entry of {name} is {largest:.3g}, and the solvers need one between "
            f"{1 / _MAX_ENTRY:.0e} and {_MAX_ENTRY:.0e}. Rescale it."
        )
