"""A stochastic differential equation of the user's own."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import ClassVar, final

import numpy as np
from attrs import field, frozen
from numpy.typing import ArrayLike

from estimand.core.model import Model, TimeGrid
from estimand.kernels.jit import Array, paths_first
from estimand.models.capabilities import Bridges
from estimand.models.time_dependence import Knots, find_knots, ignores_time
from estimand.models.units import warn_of_percentages
from estimand.support import checks
from estimand.support.calls.user_functions import call_guarded, require_finite
from estimand.support.component import described
from estimand.support.curve import Curve, real_or_curve
from estimand.support.errors import EvaluationError
from estimand.support.labels import Labels, labelled_reals, labels_of

Coefficient = Callable[[float, Array], ArrayLike]

# The step of the drift's finite differences: small enough to stay local, and far above rounding.
_RELATIVE_BUMP = 1e-6
_LEAST_SHARE_OF_DRIFT = 1e-3  # A coordinate is at least as large as a few hours of its drift.
_MAX_STABLE_STEPS = 512  # As for the first grid of any model.
_BLOWN_UP = 1e30  # Times a state's usual size: past any sound path, and short of a cube's overflow.
# The logarithms of the states at which time dependence is read, relative to the start.
_PROBE_MOVES = (-1.0, -0.3, 0.3, 1.0)
_MAX_SIGNALS = 64  # More numbers than this from one call are mixed down to as many, to save memory.
_BATCH_NUMBERS = 2**18  # The readings held before they are mixed down: a block's worth.


@final
@frozen(init=False, repr=False)
class Diffusion(Model):
    """Any equation ``dX = drift(t, X) dt + diffusion(t, X) dW``, by the Euler-Maruyama scheme.

    Parameters
    ----------
    x0 : float or array_like, shape (d,)
        The state at time 0. A payoff sees each coordinate as an asset.
    drift : callable
        Takes a time and an array of states, shape (n, d), and returns shape (n, d). If it does not
        depend on the state or the coordinate, it may return one number.
    diffusion : callable
        Takes the same arguments, and returns the diffusion matrix, shape (n, d, factors), where
        `factors` is the number of independent Brownian motions. If the matrix is diagonal, it may
        return just the diagonal, shape (n, d), or one number.
    rate : float or Curve, optional
        The rate at which payoffs are discounted, by default 0. It is not added to the drift.
    breakpoints : array_like, optional
        Times at which the two functions jump, by default none. Every time grid includes them, and
        each step then evaluates the functions at its middle time.

    Notes
    -----
    A step is ``X + drift(t, X) dt + diffusion(t, X) sqrt(dt) Z``, for standard normal Z. This has
    the weak order 1.

    If the option gives no `steps` and the functions depend on time, they are first evaluated at a
    few thousand times. The grids are then adapted to any jumps, spikes and oscillation that were
    found, and each step evaluates the functions at its middle time. A coordinate with a constant
    drift and no noise is a clock, and dependence on it counts as dependence on time.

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
    rate: float | Curve
    breakpoints: tuple[float, ...]

    def __init__(
        self,
        x0: ArrayLike,
        drift: Coefficient,
        diffusion: Coefficient,
        *,
        rate: float | Curve = 0.0,
        breakpoints: ArrayLike = (),
    ) -> None:
        self.__attrs_init__(
            labelled_reals("x0", x0),
            checks.function("drift", drift),
            checks.function("diffusion", diffusion),
            real_or_curve("rate", rate),
            _checked_breakpoints(breakpoints),
        )
        warn_of_percentages(rate=self.rate)

    def __repr__(self) -> str:
        return described(self, breakpoints=self.breakpoints)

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
        return self._time_scale_at(0.0)

    @cached_property
    def _sizes(self) -> Array:
        """Each coordinate's order of magnitude, shape (d,), in the user's own units."""
        start = self.initial_state
        try:
            drift = _coefficient("drift", self.drift, 0.0, start[np.newaxis], start.shape)
        except EvaluationError:
            return np.where(start, np.abs(start), 1.0)
        # A coordinate that starts at or near 0 is measured by its drift, or else by the others.
        sizes = np.maximum(np.abs(start), _LEAST_SHARE_OF_DRIFT * np.abs(drift[0]))
        return np.where(sizes, sizes, sizes.max() or 1.0)

    def _time_scale_at(self, time: float) -> float:
        start, bumps = self.initial_state, _RELATIVE_BUMP * self._sizes
        if time:
            start = self._moved_on(start[np.newaxis], [time])[0, 0]
        states = np.vstack([start, start + np.diag(bumps)])
        try:
            drifts = _coefficient("drift", self.drift, time, states, start.shape)
        except EvaluationError:  # The start may lie on the edge of the drift's domain.
            return math.inf
        # In units of the bumps, which leaves the eigenvalues as they are.
        speed = float(np.abs(np.linalg.eigvals((drifts[1:] - drifts[0]) / bumps)).max())
        # Cut to the digits that are known, so that rounding does not decide the number of steps.
        return (1 + _RELATIVE_BUMP) / float(f"{speed:.4g}") if speed else math.inf

    @cached_property
    def _knots_by_horizon(self) -> dict[float, Knots | None]:
        return {}

    def _time_knots(self, horizon: float) -> Knots | None:
        """The times before `horizon` that a grid must visit; None if nothing changes with time."""
        if horizon not in self._knots_by_horizon:
            self._knots_by_horizon[horizon] = self._found_knots(horizon)
        return self._knots_by_horizon[horizon]

    @cached_property
    def _probes(self) -> tuple[Array, Array]:
        """The start and states around it, shape (5, d); and the start alone, should those fail."""
        # A change may not show at the start: a speed of mean reversion does not, at the mean.
        start = self.initial_state
        moves = np.array([np.roll(_PROBE_MOVES, k) for k in range(start.size)]).T
        around = np.where(start, start * np.exp(moves), moves * self._sizes)
        return np.vstack([start, around]), start[np.newaxis]

    @cached_property
    def _clock_speeds(self) -> Array | None:
        """The drift of each coordinate that keeps time, and 0 for the rest; None if none does.

        A clock, such as an age or a time to expiry, has no noise and one drift at every probe.
        """
        dim = len(self.x0)
        for states in self._probes if dim > 1 else ():
            try:
                with np.errstate(all="ignore"):
                    drifts = _coefficient("drift", self.drift, 0.0, states, (dim,))
                    loads = _coefficient(
                        "diffusion", self.diffusion, 0.0, states, self._loading_shape
                    )
            except EvaluationError:
                continue
            noisy = loads.reshape(len(states), dim, -1).any(axis=(0, 2))
            speeds = np.where(noisy | (drifts != drifts[0]).any(axis=0), 0.0, drifts[0])
            return speeds if speeds.any() else None
        return None

    def _found_knots(self, horizon: float) -> Knots | None:
        both = (self.drift, (len(self.x0),)), (self.diffusion, self._loading_shape)
        speeds = self._clock_speeds
        functions = [each for each in both if speeds is not None or not ignores_time(each[0])]
        if not functions:
            return None
        for states in self._probes:
            try:
                with np.errstate(all="ignore"):
                    read = partial(_readings, functions, partial(self._moved_on, states))
                    knots = find_knots(read, horizon)
            except Exception:  # These states may be outside the functions' domain.
                continue
            if knots is None or (speeds is None and ignores_time(self.drift)):
                return knots
            return self._with_stable_steps(knots, horizon)
        return Knots((), complete=False)

    def _moved_on(self, states: Array, times: list[float]) -> Array:
        """States, shape (m, d), with their clocks set to each time: shape (times, m, d)."""
        moved = np.tile(states, (len(times), 1, 1))
        if (speeds := self._clock_speeds) is not None:
            clocks = self.initial_state + np.multiply.outer(times, speeds)
            moved[:, :, speeds != 0] = clocks[:, np.newaxis, speeds != 0]
        return moved

    def _with_stable_steps(self, knots: Knots, horizon: float) -> Knots:
        """Cut further any piece on which the drift is faster than at the start."""
        times: list[float] = []
        for start, end in itertools.pairwise((0.0, *knots.times, horizon)):
            scale = max(self._time_scale_at((start + end) / 2), horizon / _MAX_STABLE_STEPS)
            count = math.ceil((end - start) / scale) if scale < self.time_scale else 1
            times += [start + (end - start) * k / count for k in range(max(count, 1))]
        return knots._replace(times=tuple(times[1:]))

    def _on_first_grid(self, times: tuple[float, ...]) -> Model:
        """The same dynamics, with every time grid made by cutting the steps between these times."""
        return _GriddedDiffusion(
            self.x0, self.drift, self.diffusion, self.rate, self.breakpoints, times
        )

    @property
    def _follows_time(self) -> bool:
        """Whether the grids are fitted to the functions' changes in time."""
        return bool(self.breakpoints)

    def _reading_times(self, grid: TimeGrid) -> Array:
        """The time at which each step reads the coefficients, shape (steps,)."""
        # At the middle, change in time adds a bias of the second order only, and it does not matter
        # which side of a jump owns the instant itself.
        return grid.times[:-1] + grid.dt / 2 if self._follows_time else grid.times[:-1]

    def _reading_states(self, x: Array, dt: float) -> Array:
        """The states at which a step reads the coefficients: its clocks show the reading time."""
        if not self._follows_time or self._clock_speeds is None:
            return x
        return x + self._clock_speeds * (dt / 2)

    def simulate(self, start: Array, grid: TimeGrid, normals: Array) -> Array:
        count, dim = len(normals), len(self.x0)
        reported = paths_first(np.empty((grid.observed.size, dim, count)))
        x = np.empty((count, dim), order="F")
        x[:] = start
        if grid.slots[0] >= 0:
            reported[:, 0] = x
        times = self._reading_times(grid).tolist()
        for step, (time, dt) in enumerate(zip(times, grid.dt.tolist(), strict=True)):
            try:
                x = self._euler_step(x, time, dt, normals[:, step])
            except EvaluationError as error:
                if np.abs(x).max() / _BLOWN_UP < self._sizes.max():
                    raise
                raise EvaluationError(
                    f"{error} A path has blown up, as Euler's scheme does on long steps if the "
                    f"coefficients grow faster than linearly. This step is {dt:g} long: raise "
                    "steps, or list more breakpoints to shorten the first grid's."
                ) from error
            if grid.slots[step + 1] >= 0:
                reported[:, grid.slots[step + 1]] = x
        return reported

    def _euler_step(self, x: Array, time: float, dt: float, normals: Array) -> Array:
        """The states, shape (n, d), one step later; `normals` has the shape (n, factors)."""
        at = self._reading_states(x, dt)
        drift = _coefficient("drift", self.drift, time, at, (len(self.x0),))
        loading = _coefficient("diffusion", self.diffusion, time, at, self._loading_shape)
        with np.errstate(over="ignore", invalid="ignore"):
            if len(self._loading_shape) == 1:
                shock = loading * normals
            else:
                shock = np.einsum("ndf,nf->nd", loading, normals)
            shock *= dt**0.5
            shock += x
            shock += drift * dt
        return require_finite(f"The Euler step from t = {time:g}", shock, x)

    exact_bridges: ClassVar[bool] = False

    def bridges(self, grid: TimeGrid, normals: Array, states: Array) -> Bridges:
        """Each step's variance, with the coefficients frozen as Euler's rule has them."""
        variances = paths_first(np.empty((grid.steps, len(self.x0), len(states))))
        for step, time in enumerate(self._reading_times(grid).tolist()):
            x = self._reading_states(states[:, step], grid.dt[step])
            squares = _coefficient("diffusion", self.diffusion, time, x, self._loading_shape) ** 2
            variances[:, step] = grid.dt[step] * squares.reshape(*x.shape, -1).sum(axis=2)
        return Bridges(variances, logarithmic=False)

    def _expected_moves(self, grid: TimeGrid, states: Array) -> Array:
        """Each coordinate's mean change over each step, shape (n, steps, d)."""
        moves = paths_first(np.empty((grid.steps, len(self.x0), len(states))))
        for step, time in enumerate(self._reading_times(grid).tolist()):
            x = self._reading_states(states[:, step], grid.dt[step])
            drift = _coefficient("drift", self.drift, time, x, (len(self.x0),))
            moves[:, step] = grid.dt[step] * drift
        return moves


@frozen(repr=False)
class _GriddedDiffusion(Diffusion):  # type: ignore[misc]
    """A diffusion whose grids follow its coefficients, as a method restates it."""

    first_grid: tuple[float, ...] = field(repr=False)

    @property
    def _follows_time(self) -> bool:
        return True


def _checked_breakpoints(given: ArrayLike) -> tuple[float, ...]:
    checks.refuse_calendar("breakpoints", given)
    times = checks.real_array("breakpoints", given, minimum=0)
    return tuple(np.unique(times[times > 0]).tolist())


def _readings(
    functions: list[tuple[Coefficient, tuple[int, ...]]],
    states_at: Callable[[list[float]], Array],
    times: list[float],
) -> Array:
    """Functions, each with its shape at one state, read at each time's states: (times, signals).

    There are thousands of calls, so the guards of `_coefficient` are left to the simulation, and
    what is not finite counts as 0. A function that ignores its time reads many times in one call.
    """
    columns = []
    for function, shape in functions:
        each = len(_PROBE_MOVES) + 1
        batch, parts = max(_BATCH_NUMBERS // (each * math.prod(shape)), 1), []
        for first in range(0, len(times), batch):
            some = times[first : first + batch]
            states = states_at(some)
            size = states.shape[1] * math.prod(shape)
            rows = np.empty((len(some), size))
            if ignores_time(function):
                answer = np.asarray(function(some[0], states.reshape(-1, states.shape[2])))
                rows[:] = answer.reshape(-1, size) if answer.ndim else answer
            else:
                for k, time in enumerate(some):
                    rows[k] = np.asarray(function(time, states[k])).ravel()
            parts.append(_mixed_down(np.where(np.isfinite(rows), rows, 0.0)))
        columns.append(np.vstack(parts))
    return np.hstack(columns)


def _mixed_down(rows: Array) -> Array:
    """Sums of every `_MAX_SIGNALS`-th column, weighted unequally so that changes do not cancel."""
    count, size = rows.shape
    if size <= _MAX_SIGNALS:
        return rows
    padded = np.pad(rows * (1 + np.arange(size) / size), [(0, 0), (0, -size % _MAX_SIGNALS)])
    return np.asarray(padded.reshape(count, -1, _MAX_SIGNALS).sum(axis=1))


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
