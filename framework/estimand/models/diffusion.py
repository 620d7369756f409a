"""A stochastic differential equation of the user's own."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import final

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from estimand.core.model import Model, TimeGrid
from estimand.kernels.jit import Array, paths_first
from estimand.models.units import warn_of_percentages
from estimand.support import checks
from estimand.support.errors import EvaluationError
from estimand.support.labels import Labels, labelled_reals, labels_of
from estimand.support.user_functions import call_guarded, require_finite

Coefficient = Callable[[float, Array], ArrayLike]

# The step of the drift's finite differences: small enough to stay local, and far above rounding.
_RELATIVE_BUMP = 1e-6
_LEAST_SCALE = 1e-3  # It stands in for the size of a coordinate that starts at or near 0.


@final
@frozen(init=False)
class Diffusion(Model):
    """``dX = drift(t, X) dt + diffusion(t, X) dW``, by the Euler-Maruyama scheme.

    Parameters
    ----------
    x0 : float or array_like, shape (d,)
        The state at time 0. A payoff sees every coordinate as an asset.
    drift : callable
        Takes a time and states, shape (n, d), and gives (n, d).
    diffusion : callable
        Takes the same, and gives (n, d) for one independent noise a coordinate, or (n, d, factors).
        Either function may give one number where it is the same everywhere.
    rate : float, optional
        It discounts payoffs, and does not enter the drift.

    Notes
    -----
    A step is ``X + drift(t, X) dt + diffusion(t, X) sqrt(dt) Z``, which has weak order 1.

    References
    ----------
    Filipović, Glau, Nakatsukasa and Statti (2019), *Weighted Monte Carlo with least squares and
    randomized extended Kaczmarz for option pricing*, equations (14) and (15).

    Examples
    --------
    An Ornstein-Uhlenbeck process, whose mean after a year is exp(-1):

    >>> import estimand as es
    >>> model = es.Diffusion(1.0, drift=lambda t, x: -x, diffusion=lambda t, x: 0.3)
    >>> end = es.Option(model, lambda paths: paths[:, -1, 0], maturity=1.0)
    >>> round(es.estimate(end, "sobol", atol=1e-3, seed=1).value, 2)
    0.37
    """

    x0: tuple[float, ...]
    drift: Coefficient
    diffusion: Coefficient
    rate: float

    def __init__(
        self, x0: ArrayLike, drift: Coefficient, diffusion: Coefficient, *, rate: float = 0.0
    ) -> None:
        self.__attrs_init__(
            labelled_reals("x0", x0),
            checks.function("drift", drift),
            checks.function("diffusion", diffusion),
            checks.real("rate", rate),
        )
        warn_of_percentages(rate=self.rate)

    @property
    def asset_labels(self) -> Labels | None:
        """The labels of `x0`, if it had any."""
        return labels_of(self.x0)

    @property
    def initial_state(self) -> Array:
        return np.array(self.x0)

    @cached_property
    def _loading_shape(self) -> tuple[int, ...]:
        """The shape of the diffusion at one point, found by trying it."""
        dim = len(self.x0)
        states = np.tile(self.x0, (dim + 1, 1))  # Never square, so a (d, d) answer is caught.
        shape = call_guarded("diffusion(0, x)", partial(self.diffusion, 0.0), states).shape
        return (dim, shape[2]) if len(shape) == 3 and shape[2] else (dim,)

    @property
    def factors(self) -> int:
        return self._loading_shape[-1]

    @property
    def weak_order(self) -> float:
        return 1.0

    @cached_property
    def time_scale(self) -> float:
        """The longest step that resolves the drift, from its Jacobian at the start."""
        start = self.initial_state
        bumps = _RELATIVE_BUMP * np.maximum(np.abs(start), _LEAST_SCALE)
        states = np.vstack([start, start + np.diag(bumps)])
        try:
            drifts = _coefficient("drift", self.drift, 0.0, states, start.shape)
        except EvaluationError:  # The start may lie on the edge of the drift's domain.
            return math.inf
        jacobian = (drifts[1:] - drifts[0]) / bumps[:, np.newaxis]
        speed = float(np.abs(np.linalg.eigvals(jacobian)).max())
        return 1 / speed if speed else math.inf

    def simulate(self, start: Array, grid: TimeGrid, normals: Array) -> Array:
        count, dim = len(normals), len(self.x0)
        reported = paths_first(np.empty((grid.observed.size, dim, count)))
        x = np.empty((count, dim), order="F")
        x[:] = start
        if grid.slots[0] >= 0:
            reported[:, 0] = x
        for step, (time, dt) in enumerate(zip(grid.times.tolist(), grid.dt.tolist(), strict=False)):
            drift = _coefficient("drift", self.drift, time, x, (dim,))
            loading = _coefficient("diffusion", self.diffusion, time, x, self._loading_shape)
            with np.errstate(over="ignore", invalid="ignore"):
                if len(self._loading_shape) == 1:
                    shock = loading * normals[:, step]
                else:
                    shock = np.einsum("ndf,nf->nd", loading, normals[:, step])
                shock *= dt**0.5
                shock += x
                shock += drift * dt
            x = require_finite(f"The Euler step from t = {time:g}", shock, x)
            if grid.slots[step + 1] >= 0:
                reported[:, grid.slots[step + 1]] = x
        return reported


def _coefficient(
    name: str, function: Coefficient, time: float, x: Array, shape: tuple[int, ...]
) -> Array:
    """The drift or the diffusion at states `x`, checked to be finite and shaped (n, *shape)."""
    name, wanted = f"{name}({time:g}, x)", (len(x), *shape)
    values = call_guarded(name, partial(function, time), x)
    if values.ndim == 0 or (values.shape == wanted[:1] and shape == (1,)):
        values = np.broadcast_to(values.reshape(-1, *(1 for _ in shape)), wanted)
    if values.shape != wanted:
        raise EvaluationError(
            f"{name} gave shape {values.shape} for x of shape {x.shape}, starting with "
            f"{x[0].tolist()}. It must give {wanted}."
        )
    return require_finite(name, values, x)
