"""Running the compiled schemes of the stochastic-volatility models."""

import numpy as np

from estimand.core.model import TimeGrid
from estimand.kernels.exponential import returns_to_prices
from estimand.kernels.jit import Array, paths_first, paths_last
from estimand.kernels.paths import full_truncation_steps
from estimand.kernels.variance import FULL_TRUNCATION, LAW, LOG, PRICE, variance_steps

Dynamics = tuple[float, ...]
"""The carry (rate less dividend), kappa, theta, xi, rho, and up to two numbers for the scheme."""


def simulate_scheme(
    scheme: int, start: Array, grid: TimeGrid, normals: Array, dynamics: Dynamics, coordinates: str
) -> Array:
    """Simulate as `Model.simulate` does, by one of the schemes in `kernels.variance`.

    The reported variance is not clipped, so that a path restarts exactly where it stopped.
    """
    states = _run(scheme, LOG if coordinates == "log" else PRICE, start, grid, normals, dynamics)
    if coordinates == "log":
        returns_to_prices(states, paths_last(start), 1)
    else:
        states[:, 0] *= start[:, 0]
    return paths_first(states)


def conditional_law_of_scheme(
    scheme: int, start: Array, grid: TimeGrid, normals: Array, dynamics: Dynamics
) -> tuple[Array, Array]:
    """The `ConditionallyLogNormal.conditional_law` of `simulate_scheme` in log coordinates."""
    law = _run(scheme, LAW, start, grid, normals, dynamics)
    return law[:, 0].T, law[:, 1].T


def _run(
    scheme: int, mode: int, start: Array, grid: TimeGrid, normals: Array, dynamics: Dynamics
) -> Array:
    """What `variance_steps` writes in this mode, shape (dates, 2, n)."""
    out, rows = np.empty((grid.observed.size, 2, len(normals))), paths_last(normals)
    if scheme == FULL_TRUNCATION and mode != LAW:
        variance = paths_last(start)[1]
        full_truncation_steps(rows, grid.dt, grid.slots, variance, dynamics[:5], mode == LOG, out)
        return out
    variance = np.empty(len(normals))
    variance[:] = start[:, 1]
    # Padded to one length, so that the kernel is compiled once for all the schemes.
    carry, kappa, theta, xi, rho, first, second = (*dynamics, 0.0, 0.0)[:7]
    parameters = kappa, theta, xi, rho, first, second
    variance_steps(rows, grid.dt, grid.slots, variance, carry, parameters, scheme, mode, out)
    return out
