"""The direction of smoothing, and the rotation that makes it the first coordinate."""

from collections.abc import Callable

import numpy as np

import estimand as es
from estimand.plugin import Array, Invertible, Problem, Seed, paths_last

_PROBED_NUMBERS = 2**22
_STEP = 0.25  # A secant this wide sees past small wrinkles.
_NOISE = 1e-10


class Rotation:
    """The reflection that takes the first normal coordinate to a direction, up to its sign.

    It plays the part of the matrix in Bayer, Ben Hammouda and Tempone (2022), equation (2.13), at
    a cost that is linear in the dimension. The other coordinates keep their order, so problems on
    nested time grids stay coupled.

    Parameters
    ----------
    direction : ndarray, shape (dim,)
        Not zero, but zero in the coordinates that are not normal.
    normal : tuple of bool
    """

    def __init__(self, direction: Array, normal: tuple[bool, ...]) -> None:
        self._pivot = pivot = normal.index(True)
        unit = direction / np.abs(direction).max()
        unit /= np.linalg.norm(unit)
        self.direction: Array = -unit if unit[pivot] < -1e-6 else unit
        self.remaining = normal[:pivot] + normal[pivot + 1 :]
        self._reach = int(np.flatnonzero(unit)[-1]) + 1
        self._mirror = self.direction[: self._reach].copy()
        self._mirror[pivot] += 1

    def across(self, noise: Array) -> Array:
        """Map noise, shape (n, dim - 1), to the plane across the direction, shape (dim, n)."""
        pivot, reach, mirror = self._pivot, self._reach, self._mirror
        rows = np.empty((len(self.direction), len(noise)))
        rows[:pivot], rows[pivot], rows[pivot + 1 :] = noise.T[:pivot], 0.0, noise.T[pivot:]
        if reach > pivot + 1:
            rows[:reach] -= np.outer(mirror / mirror[pivot], mirror @ rows[:reach])
        return rows

    def restricted(self, matrix: Array) -> Array:
        """A linear map of the noise, shape (m, dim), as one of that plane's, (m, dim - 1)."""
        reach, mirror, moved = self._reach, self._mirror, matrix.copy()
        moved[:, :reach] -= np.outer(moved[:, :reach] @ mirror, mirror / mirror[self._pivot])
        return np.delete(moved, self._pivot, axis=1)


def _axes(problem: Problem) -> Array:
    """Unit vectors, shape (k, dim), along the leading normal coordinates: all, unless too many."""
    places = np.flatnonzero(problem.noise.mask)[: max(_PROBED_NUMBERS // problem.width, 8)]
    axes = np.zeros((len(places), problem.noise.dim))
    axes[np.arange(len(places)), places] = 1.0
    return axes


def gradient(problem: Problem, phi: Callable[[Array], Array]) -> Array:
    """Where phi, a function of the problem's inputs, rises fastest; shape (dim,).

    It is measured at the centre, or, if phi is level there, at another point.
    """
    axes, point = _axes(problem), problem.noise.centre
    for _ in range(2):
        values = phi(problem.inputs(np.concatenate([point + _STEP * axes, point - _STEP * axes])))
        slopes = values[: len(axes)] - values[len(axes) :]
        slopes[np.abs(slopes) <= _NOISE * np.abs(values).max()] = 0.0
        if slopes.any():
            return np.asarray(slopes @ axes)
        point = point + Seed(("gradient",)).generator().standard_normal(len(axes)) @ axes
    return np.asarray(axes[0])


def along_end_points(option: es.Option, weights: tuple[float, ...]) -> Array:
    """The direction, shape (dim,), of a weighted sum of the Brownian factors' final values."""
    if len(weights) != option.model.factors:
        raise es.InvalidInput(
            f"direction has {len(weights)} entries, but the model has {option.model.factors} "
            "factors. Give one weight for each."
        )
    axes = _axes(option)
    loads = np.sqrt(option.grid.dt) @ (np.array(weights) @ paths_last(option.normals(axes)))
    loads[np.abs(loads) <= _NOISE * np.abs(loads).max()] = 0.0
    return np.asarray(loads @ axes if loads.any() else axes[0])


def along_inputs(problem: Problem, weights: tuple[float, ...]) -> Array:
    """The direction, shape (dim,), in which the problem's inputs move by `weights`."""
    centre = problem.noise.centre[np.newaxis]
    inputs = problem.inputs(centre) if isinstance(problem, Invertible) else centre
    if inputs.shape[1:] != (len(weights),):
        raise es.InvalidInput(
            f"direction has {len(weights)} entries, but the problem has {inputs[0].size} inputs. "
            "Give one for each."
        )
    moves = np.array(weights)[np.newaxis]
    if isinstance(problem, Invertible):
        moves = problem.locate(inputs + moves)[0] - problem.locate(inputs)[0]
    if not moves.any() or moves[0, ~problem.noise.mask].any():
        raise es.InvalidInput("direction must move some normal input, and no other.")
    return np.asarray(moves[0])
