"""Algorithm 2 of Filipović, Glau, Nakatsukasa and Statti (2019): randomised extended Kaczmarz.

`extended_kaczmarz` is the algorithm, with the paper's names and line numbers. Its stopping tests
are in `_stopping`. How a row or a column is made fast, which changes no iterate, is in `_lines`.
"""

from collections.abc import Callable
from typing import final

import numpy as np
from attrs import frozen

from estimand.plugin import Array, Indices, Seed, Solution, Solver, System
from estimand_rek._lines import Lines
from estimand_rek._matrices import matrix_of
from estimand_rek._stopping import StoppingRule, checked_count, checked_tolerance

_CHECK_PERIOD = 8  # Times min(rows, columns): the iterations between tests, as in the paper.
# The default limit. 500 tests allow about a hundred times the iterations that a well-conditioned
# system takes. A small system's iterations cost so little that it may take many more.
_MAX_CHECKS, _MIN_ITERATION_LIMIT = 500, 10**5
_EQUAL_NORMS = 1e-9  # Squared norms this close, relatively, differ only by rounding.


def extended_kaczmarz(
    rows: Lines,
    columns: Lines,
    f: Array,
    stop: Callable[[Array, Array], bool],
    limit: int,
    seed: Seed,
) -> tuple[Array, int, bool]:
    """Minimise ``|V c - f|``, given V's rows and columns, and f, shape (N, outputs).

    Returns c, shape (n + 1, outputs), the iterations M, and whether ``stop(c, z)`` ended them.
    """
    pick_rows = _picker(rows.squared_norms, seed.child("rows").generator())
    pick_columns = _picker(columns.squared_norms, seed.child("columns").generator())
    period = _CHECK_PERIOD * min(len(rows), len(columns))

    c, z = np.zeros((f.shape[1], len(columns))), f.T.copy()  # Line 1.
    k = 0
    while not (converged := stop(c.T, z.T)) and k < limit:  # Line 2.
        # The picks do not depend on the iterates, nor z on c. So each line is carried out for all
        # the iterations up to the next test, which gives the same iterates as taking turns.
        steps = min(period, limit - k)
        i = pick_rows(steps)  # Line 3.
        j = pick_columns(steps)  # Line 4.
        # Line 5: project z onto V[:, j] . z = 0. Line 6 needs z[i] as it was before that.
        z_at_i = columns.project(z, j, np.zeros((len(z), steps)), record_at=i)
        # Line 6: project c onto V[i, :] . c = f[i] - z[i].
        rows.project(c, i, f[i].T - z_at_i, record_at=j)
        k += steps
    return c.T, k, converged  # Line 8.


def _picker(squared_norms: Array, random: np.random.Generator) -> Callable[[int], Indices]:
    """Draws rows, or columns, with probabilities in proportion to their squared norms."""
    if _all_equal(squared_norms):  # As the rows are under weighted sampling: Remark 2.1.
        return lambda count: random.integers(squared_norms.size, size=count)
    cumulative = np.cumsum(squared_norms)
    # A level is never 0, so a row of zeros is never picked.
    return lambda count: np.searchsorted(cumulative, (1 - random.random(count)) * cumulative[-1])


def _all_equal(squared_norms: Array) -> bool:
    return bool(np.ptp(squared_norms) <= _EQUAL_NORMS * squared_norms.max())


@final
@frozen(init=False)
class REK(Solver):
    """The randomised extended Kaczmarz solver for least squares.

    It minimises ``|V c - f|`` over c, and gives the solution of minimum norm. It computes each row
    and column of the matrix V when it needs it, and never stores a large V. On a well-conditioned
    system, `CG` is faster.

    Parameters
    ----------
    tolerance : float, optional
        It stops once ``|V c - (f - z)| <= tolerance |V|_F |c|`` and
        ``|V' z| <= tolerance |V|_F^2 |c|``, where z is defined below and ``|V|_F`` is the Frobenius
        norm. These tests are made every ``8 min(rows, columns)`` iterations. By default the
        tolerance is 1e-12, and a fit to a random sample also stops once the solver's error is about
        a tenth of the statistical error.
    max_iterations : int, optional
        The iterations after which it gives up, with a warning. By default
        ``4000 min(rows, columns)``, and at least 100,000.

    Notes
    -----
    It starts from c = 0 and z = f. Each iteration picks a row i and a column j, with probabilities
    proportional to their squared norms, and makes two projections::

        c += (f[i] - z[i] - V[i] @ c) / |V[i]|^2 * V[i]
        z -= (V[:, j] @ z) / |V[:, j]|^2 * V[:, j]

    So z tends to the least-squares residual, and c to a solution of ``V c = f - z``. The bound on
    the expected squared error falls by the factor ``1 - s^2 / |V|_F^2`` every two iterations, where
    s is the smallest nonzero singular value of V.

    Filipović et al. print the second stopping test with ``|V|_F`` in place of its square, which
    would make it depend on the scale of V.

    References
    ----------
    Filipović, Glau, Nakatsukasa and Statti (2019), *Weighted Monte Carlo with least squares and
    randomized extended Kaczmarz for option pricing*, arXiv:1910.07241, Algorithm 2 and equation
    (5).

    Zouzias and Freris (2013), *Randomized extended Kaczmarz for solving least squares*.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> from estimand_rek import REK
    >>> problem = es.Integral(lambda x: np.exp(x.sum(axis=1)), dim=2)
    >>> result = es.estimate(problem, es.MCLS(es.Legendre(5), "weighted", REK()), n=2000, seed=1)
    >>> print(f"{result.value:.3f}")
    2.952
    """

    tolerance: float | None
    max_iterations: int | None

    def __init__(
        self, *, tolerance: float | None = None, max_iterations: int | None = None
    ) -> None:
        self.__attrs_init__(
            checked_tolerance(tolerance), checked_count("max_iterations", max_iterations)
        )

    def solve(self, system: System) -> Solution:
        matrix, unit = matrix_of(system)
        rows, columns = matrix.lines()
        stop = StoppingRule(system, matrix, rows.squared_norms.sum(), self.tolerance)
        default_limit = max(_MAX_CHECKS * _CHECK_PERIOD * min(matrix.shape), _MIN_ITERATION_LIMIT)
        limit, seed = self.max_iterations or default_limit, system.run.seed.child("rek")
        c, iterations, converged = extended_kaczmarz(
            rows, columns, matrix.target, stop, limit, seed
        )
        row_picks = "uniform" if _all_equal(rows.squared_norms) else "by squared norm"
        return Solution(
            coefficients=c * unit,
            converged=converged,
            iterations=iterations,
            condition=stop.condition,
            details={"row_picks": row_picks},
        )
