"""The direction of smoothing, and the rotation that makes it the first coordinate."""

from collections.abc import Callable

import numpy as np

import estimand as es
from estimand.plugin import Array, Invertible, Problem, Seed, offers, paths_last
from estimand_smoothing_asgq._smoothing.declarations import PaysOnPaths

# The gradient is measured in as many leading coordinates as fit in this many numbers (32 MiB), and
# at least in 8. The construction has put the important ones first.
_PROBED_NUMBERS, _MIN_PROBED_AXES = 2**22, 8
_SECANT_STEP = 0.25  # A secant this wide sees past small kinks, as where a variance is clipped.
_NEGLIGIBLE_SLOPE = 1e-10  # Relative. Smaller ones are rounding, and zeros keep the rotation short.
_SIGN_TOLERANCE = 1e-6  # A first entry this near 0 must not flip the direction from grid to grid.


class Rotation:
    """The Householder reflection that takes the first normal coordinate to ± a direction.

    It plays the part of the matrix in Bayer, Ben Hammouda and Tempone (2022), equation (2.13), at
    a cost that is linear in the dimension. The other coordinates keep their order, so problems on
    nested time grids stay coupled.

    Parameters
    ----------
    direction : ndarray, shape (dim,)
        Not zero, but zero in the coordinates that are not normal.
    normal : tuple of bool
    keep_sign : bool, optional
        Whether the attribute `direction` must point the same way as the one given.
    """

    def __init__(
        self, direction: Array, normal: tuple[bool, ...], *, keep_sign: bool = False
    ) -> None:
        self._pivot = pivot = normal.index(True)
        unit = direction / np.abs(direction).max()
        unit /= np.linalg.norm(unit)
        upright = -unit if unit[pivot] < -_SIGN_TOLERANCE else unit
        self.direction: Array = unit if keep_sign else upright
        self.remaining = normal[:pivot] + normal[pivot + 1 :]
        self._support = int(np.flatnonzero(unit)[-1]) + 1
        self._householder = upright[: self._support].copy()
        self._householder[pivot] += 1

    def across(self, noise: Array) -> Array:
        """Map noise, shape (n, dim - 1), to the plane across the direction, shape (dim, n)."""
        pivot, support, householder = self._pivot, self._support, self._householder
        rows = np.empty((len(self.direction), len(noise)))
        rows[:pivot], rows[pivot], rows[pivot + 1 :] = noise.T[:pivot], 0.0, noise.T[pivot:]
        if support > pivot + 1:
            rows[:support] -= np.outer(
                householder / householder[pivot], householder @ rows[:support]
            )
        return rows

    def restricted(self, matrix: Array) -> Array:
        """A linear map of the noise, shape (m, dim), as one of that plane's, (m, dim - 1)."""
        support, householder, moved = self._support, self._householder, matrix.copy()
        moved[:, :support] -= np.outer(
            moved[:, :support] @ householder, householder / householder[self._pivot]
        )
        return np.delete(moved, self._pivot, axis=1)


def _axes(problem: Problem) -> Array:
    """Unit vectors, shape (k, dim), along the leading normal coordinates: all, unless too many."""
    positions = np.flatnonzero(problem.noise.mask)[
        : max(_PROBED_NUMBERS // problem.width, _MIN_PROBED_AXES)
    ]
    axes = np.zeros((len(positions), problem.noise.dim))
    axes[np.arange(len(positions)), positions] = 1.0
    return axes


def gradient(problem: Problem, phi: Callable[[Array], Array]) -> Array:
    """Where phi, a function of the problem's noise, rises fastest; shape (dim,).

    It is measured at the centre, or, if phi is level there, at another point.
    """
    axes, point = _axes(problem), problem.noise.centre
    for _ in range(2):
        values = phi(np.concatenate([point + _SECANT_STEP * axes, point - _SECANT_STEP * axes]))
        slopes = values[: len(axes)] - values[len(axes) :]
        slopes[np.abs(slopes) <= _NEGLIGIBLE_SLOPE * np.abs(values).max()] = 0.0
        if slopes.any():
            return np.asarray(slopes @ axes)
        point = point + Seed(("gradient",)).generator().standard_normal(len(axes)) @ axes
    return np.asarray(axes[0])


def along_end_points(problem: Problem, paths: PaysOnPaths, weights: tuple[float, ...]) -> Array:
    """The direction, shape (dim,), of a weighted sum of the Brownian factors' final values."""
    if len(weights) != paths.model.factors:
        raise es.InvalidInput(
            f"direction has {len(weights)} entries, but the model has {paths.model.factors} "
            "factors. Give one weight for each."
        )
    axes = _axes(problem)
    loads = np.sqrt(paths.grid.dt) @ (np.array(weights) @ paths_last(paths.normals(axes)))
    loads[np.abs(loads) <= _NEGLIGIBLE_SLOPE * np.abs(loads).max()] = 0.0
    return np.asarray(loads @ axes if loads.any() else axes[0])


def along_inputs(problem: Problem, weights: tuple[float, ...]) -> Array:
    """The direction, shape (dim,), in which the problem's inputs move by `weights`."""
    centre = problem.noise.centre[np.newaxis]
    inputs = problem.inputs(centre) if offers(problem, Invertible) else centre
    if inputs.shape[1:] != (len(weights),):
        raise es.InvalidInput(
            f"direction has {len(weights)} entries, but the problem has {inputs[0].size} inputs. "
            "Give one for each."
        )
    moves = np.array(weights)[np.newaxis]
    if offers(problem, Invertible):
        moves = problem.locate(inputs + moves)[0] - problem.locate(inputs)[0]
    if not moves.any() or moves[0, ~problem.noise.mask].any():
        raise es.InvalidInput("direction must move some normal input, and no other.")
    return np.asarray(moves[0])
