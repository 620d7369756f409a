"""The variation of a function, and the Koksma-Hlawka inequality."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

import estimand as es
from estimand.plugin import Array, call_on_points, checks
from estimand_lattice_qmc._discrepancy import discrepancy, unit_points
from estimand_lattice_qmc._notes import variation_on_grid

_GRID_BITS = 18  # The grid has up to 2^18 cells. More would resolve more, at a call of f for each.
MAX_DIM = 6  # This leaves 8 cells on each axis. Fewer would say little of a derivative.
# A smooth function's variation barely changes when a fine grid is halved, while an infinite one
# grows by a fixed factor. The threshold between the two is this relative change.
_MAX_RELATIVE_CHANGE = 0.05


def variation(f: Callable[[Array], ArrayLike], dim: int) -> float:
    """The Hardy-Krause variation of a smooth function on the closed unit cube, anchored at 1.

    Parameters
    ----------
    f : callable
        The function. It maps points, shape (n, dim), to values, shape (n,).
    dim : int
        The number of variables, at most 6.

    Returns
    -------
    float
        An estimate that tends to be slightly too large.

    Warns
    -----
    AccuracyWarning
        If halving the grid's spacing raised it by over 5%, as it does if the variation is infinite.

    Notes
    -----
    The variation is the sum, over the faces that touch (1, ..., 1), of the integral of the absolute
    mixed derivative in that face's variables. Mixed differences on a grid approach it from below,
    so the gain from the last halving of the grid is added once more.

    Examples
    --------
    For x y, the square and its two edges through (1, 1) each contribute 1:

    >>> from estimand_lattice_qmc import variation
    >>> round(variation(lambda x: x[:, 0] * x[:, 1], 2), 6)
    3.0
    """
    dim = checks.whole("dim", dim, minimum=1, maximum=MAX_DIM)
    axis = np.linspace(0, 1, 2 ** (_GRID_BITS // dim) + 1)
    grid = np.stack(np.meshgrid(*[axis] * dim, indexing="ij")).reshape(dim, -1).T
    values = call_on_points("f", checks.function("f", f), grid)
    if values.size != len(grid):
        raise es.InvalidInput(f"f must have one output; it gave shape {values.shape}.")
    values = values.reshape((axis.size,) * dim)
    fine, coarse = (
        variation_on_grid(values),
        variation_on_grid(values[(slice(None, None, 2),) * dim]),
    )
    rounding = np.finfo(float).eps * np.abs(values).sum()
    if fine - coarse > _MAX_RELATIVE_CHANGE * fine + 2**dim * rounding:
        warnings.warn(
            f"The variation rose from {coarse:.3g} to {fine:.3g} as the grid was halved, so it may "
            "be far larger. It is infinite for most jumps and kinks that are not along an axis.",
            es.AccuracyWarning,
            stacklevel=2,
        )
    return fine + max(fine - coarse, 0.0)


def koksma_hlawka(f: Callable[[Array], ArrayLike], points: ArrayLike) -> float:
    """A bound on the error of averaging `f` over the points: its variation times their discrepancy.

    Parameters
    ----------
    f : callable
        Maps shape (n, dim) to (n,), and is smooth on the closed unit cube.
    points : array_like, shape (n, dim) or (n,)
        The points, in the unit cube. Where their star discrepancy is only bracketed, its upper
        bound is used.

    Returns
    -------
    float
        The right-hand side of the Koksma-Hlawka inequality, ``|mean(f(x_i)) - I(f)| <= V(f) D*``,
        with V from `variation` and D* from `discrepancy`.

    Examples
    --------
    >>> from estimand_lattice_qmc import koksma_hlawka
    >>> round(koksma_hlawka(lambda x: x[:, 0] ** 2, [0.125, 0.375, 0.625, 0.875]), 6)
    0.125
    """
    sample = unit_points(points)
    return variation(f, sample.shape[1]) * discrepancy(sample)
