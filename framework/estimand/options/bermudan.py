"""An option that may be exercised on any of its dates."""

from collections.abc import Hashable
from functools import cached_property
from typing import final

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike

from estimand.core.model import Model, TimeGrid
from estimand.core.noise import Noise
from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.models.timeline import discount_of
from estimand.options import schedule
from estimand.options.option import Option
from estimand.options.payoffs import reads_earlier_dates
from estimand.options.rules import PathFunction, apply_single
from estimand.options.terms import PayoffsLike
from estimand.support.calls.user_functions import require_finite
from estimand.support.errors import InvalidInput, Unsupported
from estimand.support.labels import labels_of


@final
@frozen(init=False)
class Bermudan(Problem):
    """Today's value of an option that may be exercised once, on any of its dates.

    Pricing it means choosing an exercise policy, so it needs a method such as ``"lsm"``. That is
    chosen automatically if no method is named.

    Parameters
    ----------
    model : Model
        The dynamics of the prices, and the rate that discounts each exercise.
    payoff : Payoff, callable, or a list or dict of them
        What exercise pays, at once. It sees only the current prices, in shape (n, 1, assets), and
        returns shape (n,). The payoffs of a list or a dict are separate options, each with its own
        exercise policy.
    maturity : float
        The time T at which the option expires, in years from today.
    dates : int or array_like
        The times at which exercise is allowed: increasing times in years, or a count m for
        T/m, 2T/m, ..., T. Exercise today is allowed only if 0 is listed.
    steps : int or array_like of int, optional
        The time steps of the simulation, as for `Option`. By default the method chooses them.
    construction : {"auto", "increments", "bridge", "pca"}, optional
        How the noise of the pricing paths becomes Brownian motion, as for `Option`. By default
        ``"auto"``.

    Notes
    -----
    The value is the supremum of ``E[model.discount(tau) * max(payoff(S_tau), 0)]`` over the
    stopping times tau that take values among the dates.

    Examples
    --------
    >>> import estimand as es
    >>> put = es.Bermudan(es.BlackScholes(36, 0.2, rate=0.06), es.Put(40), maturity=1.0, dates=50)
    >>> print(f"{es.estimate(put, atol=0.01, seed=1):.1f}")
    4.5
    """

    model: Model
    payoff: PathFunction | tuple[PathFunction, ...]
    maturity: float
    dates: schedule.Dates
    steps: schedule.Steps
    construction: str

    def __init__(
        self,
        model: Model,
        payoff: PayoffsLike,
        maturity: float,
        dates: ArrayLike,
        *,
        steps: ArrayLike | None = None,
        construction: str = "auto",
    ) -> None:
        held = Option(model, payoff, maturity, dates=dates, steps=steps, construction=construction)
        self.__attrs_init__(
            held.model, held.payoff, held.maturity, held.dates, held.steps, held.construction
        )
        for each in held.payoffs:
            if reads_earlier_dates(each):
                raise InvalidInput(
                    f"Early exercise sees the current prices alone, but {each!r} reads "
                    "earlier dates. Use Basket, Best, Worst or a function of the current prices; "
                    "to carry a running average, make it a coordinate of a Diffusion."
                )

    @cached_property
    def european(self) -> Option:
        """The same contract without early exercise. It holds the time grid and its noise."""
        # The settings were checked, and any slip was warned of, when this contract was made.
        held = Option.__new__(Option)
        held.__attrs_init__(
            self.model, self.payoff, self.maturity, self.dates, self.steps, self.construction, 0
        )
        return held

    @property
    def times(self) -> tuple[float, ...]:
        """The exercise dates, in years."""
        return self.european.times

    @cached_property
    def _discounts(self) -> tuple[float, ...]:
        return tuple(discount_of(self.model, time) for time in self.times)

    def singly(self) -> tuple["Bermudan", ...]:
        """A separate option for each of the payoffs."""
        return tuple(evolve(self, payoff=each) for each in self.european.payoffs)

    @cached_property
    def legs(self) -> tuple[TimeGrid, ...]:
        """For each date, the grid that leads to it from the date before, or from time 0."""
        grid = self.european.grid
        ends = grid.observed.tolist()
        return tuple(
            TimeGrid(grid.times[start : end + 1], np.array([end - start]))
            for start, end in zip([0, *ends], ends, strict=False)
        )

    def advance(self, date: int, states: Array, normals: Array) -> Array:
        """Move states from the date before `date` (or from time 0) to `date`.

        Parameters
        ----------
        date : int
            A position in `times`.
        states : ndarray, shape (n, variables)
            The states on the date before.
        normals : ndarray, shape (n, legs[date].steps, factors)
            Independent standard normals for the steps between.

        Returns
        -------
        ndarray, shape (n, variables)
        """
        leg = self.legs[date]
        return self.model.simulate(states, leg, normals)[:, 0] if leg.steps else states

    def exercise_value(self, date: int, states: Array) -> Array:
        """The payoff of exercise at ``times[date]``, discounted to today and floored at 0.

        `states` has shape (n, variables), and the result (n,), or (n, payoffs) for a list.
        """
        prices = states[:, np.newaxis, : self.model.assets]
        discount = self._discounts[date]
        with np.errstate(over="ignore", invalid="ignore"):
            if isinstance(self.payoff, tuple):
                paid = np.column_stack([apply_single("payoff", f, prices) for f in self.payoff])
            else:
                paid = apply_single("payoff", self.payoff, prices)
            values = require_finite("payoff", paid * discount, prices)
        return np.maximum(values, 0.0, out=values)

    @property
    def output_names(self) -> tuple[Hashable, ...] | None:
        """The payoffs' keys if they were given as a dict, and otherwise None."""
        return labels_of(self.payoff)

    @property
    def constant(self) -> bool:
        return self.european.constant

    @property
    def kinked(self) -> bool:
        return True

    @property
    def notes(self) -> tuple[str, ...]:
        return self.european.notes

    @property
    def advice(self) -> str:
        """Which methods take this problem."""
        return "Early exercise is priced by LSM ('lsm') or RandomTree."

    @property
    def noise(self) -> Noise:
        if not self.constant:
            raise Unsupported(
                "A Bermudan needs an exercise policy, which this method cannot choose. LSM takes a "
                "sampler, and the policy that it fits gives an ordinary problem, "
                "details['policy'].problem."
            )
        return self.european.noise

    def evaluate(self, noise: Array) -> Array:
        """The best discounted exercise value. It is defined only if the path is not random."""
        normals = self.european.normals(noise[:, : self.noise.dim])
        states = self.model.simulate(
            self.model.initial_state[np.newaxis], self.european.grid, normals
        )
        values = [self.exercise_value(date, states[:, date]) for date in range(len(self.times))]
        return np.asarray(np.max(values, axis=0))
