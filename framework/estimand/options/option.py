"""An option with no early exercise."""

import math
from collections.abc import Hashable
from functools import cached_property
from typing import final

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from estimand.core.model import Model, TimeGrid
from estimand.core.noise import MAX_DIM, Noise
from estimand.core.problem import Observation, Problem
from estimand.core.stepping import Stepping
from estimand.kernels.jit import Array
from estimand.models.brownian import (
    CONSTRUCTIONS,
    NestedConstruction,
    nested,
    pca_fits,
    require_pca,
)
from estimand.models.capabilities import (
    ConditionallyLogNormal,
    HasDrift,
)
from estimand.models.timeline import discount_of
from estimand.options import schedule
from estimand.options.barriers import Barrier
from estimand.options.hedges import hedging_gains
from estimand.options.paths import FinePaths
from estimand.options.payoffs import Payoff
from estimand.options.rules import PathFunction, PathRule, needs_dates
from estimand.options.terms import EveryStep, PayoffsLike, Terms, checked_payoff
from estimand.options.timetable import Timetable
from estimand.support import checks
from estimand.support.calls.counts import counting, present_count
from estimand.support.calls.user_functions import require_finite
from estimand.support.component import restated
from estimand.support.errors import InvalidInput, Unsupported
from estimand.support.input_warnings import warn_input
from estimand.support.labels import labels_of
from estimand.support.protocols import offers
from estimand.support.registry import resolve
from estimand.support.seeds import Seed

_FINE_COPIES = 2  # Between the dates, a payoff holds each price and its logarithm.
_LEAST_DISCOUNT = math.exp(-700)  # The exponential overflows just past 700.


@final
@frozen(init=False)
class Option(Problem):
    """Today's value of a payoff on the prices that a model simulates, with no early exercise.

    Parameters
    ----------
    model : Model
        The dynamics of the prices, and the rate that discounts the payoff.
    payoff : Payoff, callable, or a list or dict of them
        A built-in payoff such as `Call`, or a function that takes the prices, shape
        (n, dates, assets), and returns the undiscounted amounts, shape (n,) or (n, outputs). The
        payoffs of a list or a dict are separate outputs, computed from the same paths.
    maturity : float
        The time T of the payment, in years from today.
    dates : int or array_like, optional
        The times at which the payoff observes the prices: increasing times in years, or a count m
        for T/m, 2T/m, ..., T. Today's prices are observed only if 0 is listed. By default the
        maturity is the only date.
    steps : int or array_like of int, optional
        The time steps of the simulation. With a number, each interval between dates is cut into
        equal steps no longer than ``maturity / steps``. A list gives the number of steps in each
        interval. The error bar then leaves out the time-step bias. By default the steps are left
        open: the method refines them, and the error bar includes their bias.
    construction : {"auto", "increments", "bridge", "pca"}, optional
        How the normal noise becomes Brownian motion: step by step, by the Brownian bridge, or by
        principal components. It affects the speed of convergence, and not the price. The default,
        ``"auto"``, takes increments for random points, and one of the other two for quasi-random
        points and sparse grids.
    halvings : int, optional
        The number of times that each of the `steps` is halved, by default 0. The midpoints come
        from Brownian bridges on further coordinates of the noise. So options that differ only in
        `halvings` follow the same Brownian motion, as multilevel methods need.

    Notes
    -----
    The value is ``model.discount(maturity) * E[payoff(S)]``, where S holds the prices on the dates.
    If a payoff pays earlier, as `CashFlows` does, each payment is discounted from its own time.

    Examples
    --------
    >>> import estimand as es
    >>> model = es.BlackScholes(spot=100, vol=0.2, rate=0.05)
    >>> barrier = es.Option(model, es.KnockOut(es.Call(100), below=90), maturity=1.0, dates=50)
    >>> print(f"{es.estimate(barrier, atol=0.02, seed=1):.1f}")
    9.2
    """

    model: Model
    payoff: PathFunction | tuple[PathFunction, ...]
    maturity: float
    dates: schedule.Dates
    steps: schedule.Steps
    construction: str
    halvings: int

    def __init__(
        self,
        model: Model,
        payoff: PayoffsLike,
        maturity: float,
        *,
        dates: ArrayLike | None = None,
        steps: ArrayLike | None = None,
        construction: str = "auto",
        halvings: int = 0,
    ) -> None:
        maturity = schedule.checked_maturity(maturity)
        model = resolve("model", model, Model)
        self.__attrs_init__(
            model,
            checked_payoff(payoff, model),
            maturity,
            schedule.checked_dates(dates, maturity),
            schedule.checked_steps(steps),
            checks.one_of("construction", construction, ("auto", *CONSTRUCTIONS)),
            checks.whole("halvings", halvings, maximum=MAX_DIM.bit_length()),
        )
        if self.halvings and self.steps is None:
            raise InvalidInput("halvings needs steps to halve. Give steps as well.")
        if not _LEAST_DISCOUNT < self.discount < 1 / _LEAST_DISCOUNT:
            raise InvalidInput("rate * maturity overflows. Give years, and 0.05 for 5%.")
        self._check_grid()
        if dates is None or schedule.looks_like_days(maturity):
            self._warn_of_slips()

    def _check_grid(self) -> None:
        self._timetable.check_size()
        if self.construction == "pca":
            require_pca(self._coarse_grid)

    def _warn_of_slips(self) -> None:
        sentences = []
        if schedule.looks_like_days(self.maturity):
            sentences.append(
                f"maturity={self.maturity:g} is read as years. If it counts days, divide it by 365."
            )
        if self.dates is None and self.maturity:
            sentences += [
                f"{each!r:.120} depends on the path, but without dates it sees only the price at "
                "maturity. Give dates, such as dates=12, or dates=1 if that is meant."
                for each in self.payoffs
                if needs_dates(each, self.model.assets)
            ][:1]
        if sentences:
            warn_input(" ".join(sentences))

    @property
    def payoffs(self) -> tuple[PathFunction, ...]:
        """The payoffs, as a tuple even when there is one."""
        return self.payoff if isinstance(self.payoff, tuple) else (self.payoff,)

    @property
    def path_payoff(self) -> PathFunction | tuple[PathFunction, ...]:
        """`payoff` as a function of the prices alone. A path is worth `discount` times this."""
        declared = self._terms.declared
        return declared if isinstance(self.payoff, tuple) else declared[0]

    @cached_property
    def _terms(self) -> Terms:
        return Terms(self.payoffs, self.model, self.times, self.discount)

    @cached_property
    def times(self) -> tuple[float, ...]:
        """The dates, in years."""
        return schedule.date_times(self.dates, self.maturity)

    @cached_property
    def discount(self) -> float:
        """The discount factor from maturity."""
        return discount_of(self.model, self.maturity)

    @cached_property
    def _timetable(self) -> Timetable:
        return Timetable(self.model, self._terms, self.maturity, self.steps, self.halvings)

    @cached_property
    def _coarse_grid(self) -> TimeGrid:
        return self._timetable.grid(0)

    @cached_property
    def grid(self) -> TimeGrid:
        """The times that the simulation visits."""
        return self._timetable.grid(self.halvings)

    @cached_property
    def stepping(self) -> Stepping | None:
        """A description of the time steps; None if the value does not depend on them."""
        return self._timetable.stepping()

    def on_grid(self, counts: tuple[int, ...], halvings: int = 0) -> "Option":
        """The same option with ``counts[k]`` steps up to date k, each halved `halvings` times."""
        return self._restepped(self._timetable.gridded_model, counts, halvings, self.construction)

    @cached_property
    def _date_to_date(self) -> tuple["Option", "Option"] | None:
        """With one step to each date, under the model's cheap scheme and its exact one; or None."""
        if (found := self._timetable.date_to_date()) is None:
            return None
        # Such a scheme's steps are far from linear in its normals, so the PCA would not pay.
        construction = "bridge" if self.construction == "auto" else self.construction
        cheap, exact = (self._restepped(each, found[0], 0, construction) for each in found[1])
        return cheap, exact

    def _restepped(
        self, model: Model, counts: tuple[int, ...], halvings: int, construction: str
    ) -> "Option":
        # Every level of a run asks for this, so what cannot have changed is not checked again.
        option = object.__new__(Option)
        option.__attrs_init__(
            model,
            self.payoff,
            self.maturity,
            self.dates,
            schedule.checked_steps(counts),
            construction,
            checks.whole("halvings", halvings, maximum=MAX_DIM.bit_length()),
        )
        object.__setattr__(option, "_terms", self._terms)
        option._check_grid()
        return option

    @cached_property
    def noise(self) -> Noise:
        return Noise.normals(self._terms.normals + self.grid.steps * self.model.factors)

    @property
    def width(self) -> int:
        reported = _FINE_COPIES * self.grid.steps if self._terms.continuous else len(self.times)
        return self.noise.dim + reported * self._start.size + len(self.payoffs)

    @property
    def output_names(self) -> tuple[Hashable, ...] | None:
        """The payoffs' keys if they were given as a dict, and otherwise None."""
        return labels_of(self.payoff)

    @property
    def constant(self) -> bool:
        if self._timetable.open:
            return False
        if self.times[-1] == 0 or self._terms.certain:
            return True
        return self.model.deterministic and "hit time" not in self._terms.watches

    def _known_outputs(self) -> tuple[Array, "Option"] | None:
        """If only some payoffs are certain: the outputs, NaN where they vary, and the others."""
        certain = self._terms.each_certain
        if not any(certain) or self.constant:
            return None
        outputs, count = [], present_count().nested(expects_open_steps=True)
        for payoff, known in zip(self.payoffs, certain, strict=True):
            # A function shows how many outputs it has only when it is called.
            alone = restated(self, payoff=(payoff,), steps=None, halvings=0, construction="auto")
            # Not on the central path, where a function is often singular.
            point = Seed(("outputs",)).generator().standard_normal((1, alone.noise.dim))
            values = count.run(alone.evaluate, point)[0]
            outputs.append(values if known else np.full(values.size, np.nan))
        present_count().calls += count.calls
        varying = (each for each, known in zip(self.payoffs, certain, strict=True) if not known)
        return np.concatenate(outputs), restated(self, payoff=tuple(varying))

    @property
    def kinked(self) -> bool:
        return any(isinstance(each, Payoff) for each in self.payoffs)

    @property
    def notes(self) -> tuple[str, ...]:
        notes = []
        if self._timetable.stepped and self.steps is not None:
            notes.append(f"the error leaves out the time-step bias of {self.grid.steps} steps")
            if self._timetable.lasting_bias:
                notes.append(self._timetable.lasting_bias)
        if self.times[-1] < self.maturity:
            notes.append(f"the payoff sees no price after its last date, {self.times[-1]:g}")
        return tuple(notes)

    def arranged(self, *, ordered: bool) -> "Option":
        if self.construction != "auto" or not ordered:
            return self
        # With one step, every construction is the same.
        if self._coarse_grid.steps < 2 and not self._timetable.open:
            return self
        # The bridge suits a payoff on the last date, and a barrier on one; the PCA suits the rest.
        paid = (each.payoff if isinstance(each, Barrier) else each for each in self.payoffs)
        terminal = len(self.times) == 1 or all(
            isinstance(each, PathRule) and each.last_date_only for each in paid
        )
        if not terminal and self._timetable.open:
            return self  # Whether the PCA fits depends on the grid that is chosen.
        bridge = terminal or not pca_fits(self._coarse_grid)
        # Nothing else changes, so what has been checked and worked out is kept.
        option = restated(self, construction="bridge" if bridge else "pca")
        for name in ("times", "discount", "_terms", "_timetable", "_date_to_date"):
            object.__setattr__(option, name, getattr(self, name))
        return option

    @cached_property
    def _start(self) -> Array:
        return self.model.initial_state[np.newaxis]

    def _constructed(self, factor_variances: Array) -> NestedConstruction:
        name = "increments" if self.construction == "auto" else self.construction
        return nested(name, self._coarse_grid, tuple(factor_variances.tolist()), self.halvings)

    @cached_property
    def _construction(self) -> NestedConstruction:
        return self._constructed(self.model.factor_variances)

    @cached_property
    def _conditioning(self) -> tuple[ConditionallyLogNormal, NestedConstruction]:
        model = self.model
        if not offers(model, ConditionallyLogNormal):
            raise Unsupported(
                f"{model!r} is not conditionally log-normal. Heston and Jacobi are, with "
                "coordinates='log'."
            )
        return model, self._constructed(self.model.factor_variances[:-1])

    def normals(self, noise: Array) -> Array:
        """Map noise, shape (n, dim), to the normals that drive the model, (n, steps, factors).

        The map is the orthogonal one that `construction` names. If a payoff samples a continuous
        extreme or the time of a touch, the first coordinates are used for that, and are skipped.
        """
        own = self._terms.normals
        return self._construction.normals(noise[:, own:] if own else noise)

    def conditional_law(self, noise: Array) -> tuple[Array, Array]:
        """The normal law of ``log(S_t / S_0)`` at the dates, given every factor but the last.

        Parameters
        ----------
        noise : ndarray, shape (n, steps * (factors - 1))
            The noise of those factors alone, under this option's construction and halvings.

        Returns
        -------
        mean, variance : ndarray, shape (n, dates)
        """
        model, construction = self._conditioning
        with counting(len(noise), open_steps=self._timetable.open):
            return model.conditional_law(self._start, self.grid, construction.normals(noise))

    def _states(self, grid: TimeGrid, normals: Array) -> Array:
        if self._timetable.stepped and not self._timetable.open:
            present_count().met_fixed_steps = True
        with counting(len(normals), open_steps=self._timetable.open):
            return self.model.simulate(self._start, grid, normals)

    def inputs(self, noise: Array) -> Array:
        """Map noise, shape (n, dim), to the prices on the dates, shape (n, dates, assets)."""
        return self._states(self.grid, self.normals(noise))[:, :, : self.model.assets]

    @cached_property
    def _every_step(self) -> EveryStep:
        return EveryStep(self.model, self.grid, self._timetable.bent)

    def observe(self, noise: Array) -> Observation:
        if self._terms.continuous:
            return self._observed(noise, self._fine_paths(noise)[0])
        return self._observed(noise, None)

    def _fine_paths(self, noise: Array) -> tuple[FinePaths, Array]:
        """The paths at every time step, and the model's states there."""
        normals, steps = self.normals(noise), self._every_step
        states = self._states(steps.grid, normals)
        return steps.paths(normals, states, self._terms.drawn(noise)), states

    def _observed(self, noise: Array, fine: FinePaths | None) -> Observation:
        prices = self.inputs(noise) if fine is None else fine._on_dates
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._terms.values(prices, fine, listed=isinstance(self.payoff, tuple))
            return Observation(noise, prices, require_finite("payoff", values, prices))

    @property
    def _has_limit_controls(self) -> bool:
        known = self.model.assets == 1 and offers(self.model, HasDrift)
        return known and bool(self._terms.watched_barriers)

    def _with_limit_controls(self, noise: Array) -> tuple[Array, Array]:
        """The values, and controls of shape (n, controls) whose means vanish with the steps."""
        assert offers(self.model, HasDrift)
        fine, states = self._fine_paths(noise)
        moves = self.model._expected_moves(self._every_step.grid, states)
        values = self._observed(noise, fine).values
        return values, hedging_gains(fine, moves, self._terms.watched_barriers)

    def evaluate(self, noise: Array) -> Array:
        return self.observe(noise).values
