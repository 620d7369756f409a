"""What the stochastic-variance models share: their parameters' checks, and their stepping."""

import math

import numpy as np

from estimand.core.model import TimeGrid
from estimand.kernels.exponential import returns_to_prices
from estimand.kernels.jit import Array, paths_first, paths_last
from estimand.kernels.paths import full_truncation_steps
from estimand.kernels.variance import FULL_TRUNCATION, JACOBI, LAW, LOG, PRICE, variance_steps
from estimand.support import checks

COORDINATES = ("log", "price")

Dynamics = tuple[float, ...]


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


def time_scale(v0: float, kappa: float, theta: float, xi: float) -> float:
    """The longest step at which a square-root variance's bias has begun to fall steadily.

    Reversion takes ``1 / kappa``. The noise takes ``v / xi^2`` to move the variance by its own
    size; the factor on that was measured with the QE scheme, at ratios down to 0.08.
    """
    level = (v0 + theta) / 2 if kappa else v0
    speed = max(kappa, xi * xi / (6 * level) if level else 0.0)
    return 1 / speed if speed else math.inf


def _stepped(
    rule: int, mode: int, start: Array, grid: TimeGrid, normals: Array, dynamics: Dynamics
) -> Array:
    """Run a rule of the kernel, giving shape (dates, 2, n)."""
    out, rows = np.empty((grid.observed.size, 2, len(normals))), paths_last(normals)
    if rule == FULL_TRUNCATION and mode != LAW:
        variance = paths_last(start)[1]
        full_truncation_steps(rows, grid.dt, grid.slots, variance, dynamics[:5], mode == LOG, out)
        return out
    variance = np.empty(len(normals))
    variance[:] = start[:, 1]
    carry, kappa, theta, xi, rho, first, second = (*dynamics, 0.0, 0.0)[:7]
    model = kappa, theta, xi, rho, first, second
    variance_steps(rows, grid.dt, grid.slots, variance, carry, model, rule, mode, out)
    return out


def simulate_rule(
    rule: int, start: Array, grid: TimeGrid, normals: Array, dynamics: Dynamics, coordinates: str
) -> Array:
    """Simulate as `Model.simulate` does, by one of the kernel's rules.

    `dynamics` is the carry, kappa, theta, xi, rho, and up to two numbers of the rule's own. The
    reported variance is not clipped, so that a path restarts exactly where it stopped.
    """
    states = _stepped(rule, LOG if coordinates == "log" else PRICE, start, grid, normals, dynamics)
    if coordinates == "log":
        returns_to_prices(states, paths_last(start), 1)
    else:
        states[:, 0] *= start[:, 0]
    return paths_first(states)


def law_of_rule(
    rule: int, start: Array, grid: TimeGrid, normals: Array, dynamics: Dynamics
) -> tuple[Array, Array]:
    """The `ConditionallyLogNormal.conditional_law` of `simulate_rule` in log coordinates."""
    law = _stepped(rule, LAW, start, grid, normals, dynamics)
    return law[:, 0].T, law[:, 1].T


def truncated_euler(
    start: Array,
    grid: TimeGrid,
    normals: Array,
    dynamics: Dynamics,
    coordinates: str,
    variance_range: tuple[float, float],
) -> Array:
    """Simulate the Jacobi model, with the variance clipped to its range wherever it is used."""
    return simulate_rule(JACOBI, start, grid, normals, (*dynamics, *variance_range), coordinates)


def truncated_law(
    start: Array,
    grid: TimeGrid,
    normals: Array,
    dynamics: Dynamics,
    variance_range: tuple[float, float],
) -> tuple[Array, Array]:
    """The conditional law of `truncated_euler` in log coordinates."""
    return law_of_rule(JACOBI, start, grid, normals, (*dynamics, *variance_range))
