"""What the stochastic-variance models share: their parameters' checks and Euler's rule."""

import numpy as np

from estimand.core import checks
from estimand.core.model import TimeGrid
from estimand.kernels.exponential import returns_to_prices
from estimand.kernels.jit import Array, paths_first, paths_last
from estimand.kernels.paths import truncated_euler_law, truncated_euler_steps

COORDINATES = ("log", "price")


def checked_parameters(
    spot: float, v0: float, kappa: float, theta: float, xi: float, rho: float
) -> tuple[float, float, float, float, float, float]:
    """Return the parameters as floats, or raise `InvalidInput` naming the first bad one."""
    return (
        checks.real("spot", spot, minimum=0),
        checks.real("v0", v0, minimum=0),
        checks.real("kappa", kappa, minimum=0),
        checks.real("theta", theta, minimum=0),
        checks.real("xi", xi, minimum=0),
        checks.real("rho", rho, minimum=-1, maximum=1),
    )


def truncated_euler(
    start: Array,
    grid: TimeGrid,
    normals: Array,
    dynamics: tuple[float, float, float, float, float],
    coordinates: str,
    variance_range: tuple[float, float] | None = None,
) -> Array:
    """Simulate as `Model.simulate` does, with the variance clipped wherever it is used.

    `dynamics` is the carry, kappa, theta, xi and rho. A `variance_range` selects the Jacobi model.
    The reported variance is not clipped, so that a path restarts exactly where it stopped.
    """
    origin, in_logs = paths_last(start), coordinates == "log"
    states = np.empty((grid.observed.size, 2, len(normals)))
    model, jacobi = (*dynamics, *(variance_range or (0.0, 0.0))), variance_range is not None
    truncated_euler_steps(
        paths_last(normals), grid.dt, grid.slots, origin[1], model, jacobi, in_logs, states
    )
    if in_logs:
        returns_to_prices(states, origin, 1)
    else:
        states[:, 0] *= origin[0]
    return paths_first(states)


def truncated_law(
    start: Array,
    grid: TimeGrid,
    normals: Array,
    dynamics: tuple[float, float, float, float, float],
    variance_range: tuple[float, float] | None = None,
) -> tuple[Array, Array]:
    """The `ConditionallyLogNormal.conditional_law` of `truncated_euler` in log coordinates."""
    law, variance = np.empty((grid.observed.size, 2, len(normals))), np.empty(len(normals))
    variance[:] = start[:, 1]
    model, jacobi = (*dynamics, *(variance_range or (0.0, 0.0))), variance_range is not None
    truncated_euler_law(paths_last(normals), grid.dt, grid.slots, variance, model, jacobi, law)
    return law[:, 0].T, law[:, 1].T
