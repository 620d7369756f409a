"""A fitted exercise policy, and the ordinary problem that following it makes."""

import functools
from typing import final

import numpy as np
from attrs import evolve, field, frozen
from numpy.typing import ArrayLike, NDArray
from scipy import special

import estimand as es
from estimand.plugin import (
    Array,
    Indices,
    Noise,
    Problem,
    Stepping,
    Transformed,
    checks,
    counting,
    paths_last,
)
from estimand_lsm._rare.tilt import Tilt, drifting, follow
from estimand_lsm._rule import Rule
from estimand_lsm._shortcuts.lognormal import European

_BOUNDARY_POINTS = 513  # Three passes narrow a critical price to 1e-8 of the range.


@final
@frozen(eq=False, repr=False)
class Policy:
    """The rule for exercising a Bermudan option that `LSM` has fitted.

    It is found in the estimate's ``details["policy"]``. Call it on paths to get their exercise
    dates.

    Attributes
    ----------
    probabilities : ndarray, shape (dates,)
        The fraction of the training paths that are exercised on each date. The rest lapse.

    Examples
    --------
    A put is exercised once the price is low enough. Here the first path falls to 30 on the
    second date, and the other never comes into the money:

    >>> import estimand as es
    >>> put = es.Bermudan(es.BlackScholes(40, 0.2, rate=0.06), es.Put(40), 1.0, dates=3)
    >>> policy = es.estimate(put, "lsm", n=2**12, seed=1).details["policy"]
    >>> policy([[41, 30, 30], [45, 45, 45]]).tolist()
    [1, 3]
    """

    _rule: Rule
    _contract: es.Bermudan
    _now: bool
    probabilities: Array
    _tilt: Tilt | None = None

    @property
    def times(self) -> tuple[float, ...]:
        """The exercise dates, in years."""
        return self._contract.times

    @property
    def problem(self) -> Problem:
        """The value of following this policy, as an ordinary problem for any method."""
        return Stopped(self._contract.european, self._rule, self._now, self._tilt)

    def __call__(self, paths: ArrayLike) -> Indices:
        """The date on which each path is exercised, as a position in `times`.

        Parameters
        ----------
        paths : array_like, shape (n, dates, variables)
            The model's whole state on each date: the prices, then any variance. With one
            variable, shape (n, dates) serves too.

        Returns
        -------
        ndarray, shape (n,)
            ``len(times)`` where the option lapses.
        """
        states = checks.real_array("paths", paths)
        wanted = len(self.times), self._contract.model.initial_state.size
        if states.ndim == 2 and wanted[1] == 1:
            states = states[:, :, np.newaxis]
        if states.shape[1:] != wanted:
            raise es.InvalidInput(
                f"paths must have shape (n, {wanted[0]}, {wanted[1]}): the model's whole state on "
                f"each exercise date. Got {np.shape(paths)}."
            )
        chosen, alive = np.full(len(states), wanted[0]), np.arange(len(states))
        for date in range(wanted[0]):
            if alive.size:
                stops = self._exercises(date, states[alive, date])
                chosen[alive[stops]], alive = date, alive[~stops]
        return chosen

    def boundary(self, *others: float) -> Array:
        """The price of the one asset at which exercise begins, on each date.

        Parameters
        ----------
        *others : float
            The model's other variables, such as the variance. By default those at time 0.

        Returns
        -------
        ndarray, shape (dates,)
            The highest price at which a put is exercised, or the lowest for a call. NaN where
            the decision is the same at every price that training visited, as it is at time 0.
        """
        model = self._contract.model
        if model.assets != 1:
            raise es.Unsupported(
                f"With {model.assets} assets the boundary is a surface. Call the policy on paths."
            )
        state = model.initial_state
        if others:
            if len(others) != state.size - 1:
                raise es.InvalidInput(
                    f"The model has {state.size - 1} variables besides its price; got {others}."
                )
            state = np.array([state[0], *checks.reals("others", others)])
        states = np.tile(state, (_BOUNDARY_POINTS, 1))
        return np.array([self._critical_price(date, states) for date in range(len(self.times))])

    def _exercises(self, date: int, states: Array) -> NDArray[np.bool_]:
        if self.times[date] == 0:
            return np.full(len(states), self._now)
        if date == len(self.times) - 1:
            return self._contract.exercise_value(date, states) > 0
        choices, stops = self._rule.choose(date, states), np.zeros(len(states), dtype=np.bool_)
        stops[choices.paths] = choices.exercised
        return stops

    def _critical_price(self, date: int, states: Array) -> float:
        low, high = self._rule.stages[date].span
        for _ in range(3):
            prices = states[:, 0] = np.linspace(low, high, len(states))
            changes = np.flatnonzero(np.diff(self._exercises(date, states)))
            if not changes.size:
                return np.nan
            # Of several, the one where exercise pays least is the first that a path meets.
            paid = self._contract.exercise_value(date, states)
            place = changes[np.argmin(paid[changes] + paid[changes + 1])]
            low, high = prices[place : place + 2]
        return (low + high) / 2

    def __repr__(self) -> str:
        early = self.probabilities[:-1].sum()
        return f"<Policy on {len(self.times)} dates, exercising early on {early:.1%} of paths>"


@final
@frozen
class Stopped(Transformed):
    """The discounted cash flow of a rule, less its control variate, on a European option's noise.

    That option, `inner`, gives the time grid and the path construction. With `now` the Bermudan is
    exercised at time 0 instead. With a `tilt`, one more coordinate comes first in the noise, and
    chooses the path's drift.
    """

    inner: es.Option
    rule: Rule = field(repr=False)
    now: bool = False
    tilt: Tilt | None = field(default=None, repr=False)

    def __attrs_post_init__(self) -> None:
        # The control variate is a function of the factors of the scheme that training chose.
        if (model := self.rule.option.model).factors != self.inner.model.factors:
            object.__setattr__(self, "inner", evolve(self.inner, model=model))

    @functools.cached_property
    def noise(self) -> Noise:
        return self.inner.noise if self.tilt is None else Noise.normals(self.inner.noise.dim + 1)

    @property
    def width(self) -> int:
        # The dates are visited one by one, so only the noise is held whole, and it is read once.
        fits = (stage.inside for stage in self.rule.stages if stage.inside is not None)
        return max([self.noise.dim, *(fit.features.size for fit in fits)]) // self.rule.stretch

    @property
    def constant(self) -> bool:
        return self.now or self.inner.constant

    @property
    def kinked(self) -> bool:
        return True

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self.inner.notes, "the value of one exercise policy")

    @property
    def stepping(self) -> Stepping | None:
        """The present time steps; None if the value does not depend on them."""
        return None if self.now else self.inner.stepping

    @functools.cached_property
    def _option(self) -> es.Bermudan:
        inner = self.inner
        model = self.rule.option.model if inner.steps is None else inner.model
        if inner.halvings and inner.stepping is not None:
            return evolve(self.rule.option, model=model, steps=inner.stepping.counts)
        return evolve(self.rule.option, model=model, steps=inner.steps)

    @functools.cached_property
    def _open_steps(self) -> bool:
        return self.inner.steps is None and self.stepping is not None

    def evaluate(self, noise: Array) -> Array:
        with counting(len(noise), open_steps=self._open_steps):
            if self.now:
                initial = self.inner.model.initial_state
                starts = np.broadcast_to(initial, (len(noise), initial.size))
                return self._option.exercise_value(0, starts)
            if self.tilt is not None:
                return self._tilted(self.tilt, noise)
            rows = paths_last(self.inner.normals(noise))
            return self.rule.from_start(self._option, self.inner.grid, rows)

    @functools.cached_property
    def _european(self) -> European | None:
        return European.of(self.rule.option)

    def _tilted(self, tilt: Tilt, noise: Array) -> Array:
        normals, ends = self.inner.normals(noise[:, 1:]), [0, *self.inner.grid.observed]
        chosen = (special.ndtr(noise[:, 0]) * len(tilt.drifts)).astype(np.int64)
        drifts = tilt.drifts.T.take(chosen, axis=1, mode="clip")
        walk = drifting(self._option, drifts, lambda date: normals[:, ends[date] : ends[date + 1]])
        return follow(self.rule, self._option, tilt, self._european, walk, len(noise)).values
