"""An option with no early exercise."""

import math
from collections.abc import Hashable
from functools import cached_property
from typing import final

import numpy as np
from attrs import evolve, frozen
from numpy.typing import ArrayLike

from estimand.core.model import Model, TimeGrid
from estimand.core.noise import MAX_DIM, Noise
from estimand.core.problem import Observation, Problem
from estimand.core.stepping import Stepping
from estimand.kernels.jit import Array, Indices
from estimand.models.brownian import (
    CONSTRUCTIONS,
    NestedConstruction,
    nested,
    pca_fits,
    require_pca,
)
from estimand.models.capabilities import (
    ChoosesScheme,
    ConditionallyLogNormal,
    HasDrift,
    HasFirstGrid,
    HasTimeScale,
    NamesScheme,
    VariesInTime,
)
from estimand.models.time_dependence import Knots
from estimand.models.timeline import breakpoints_of, discount_of
from estimand.options import schedule
from estimand.options.barriers import Barrier
from estimand.options.hedges import hedging_gains
from estimand.options.paths import FinePaths
from estimand.options.payoffs import Payoff
from estimand.options.rules import PathFunction, PathRule, needs_dates
from estimand.options.terms import EveryStep, PayoffsLike, Terms, checked_payoff
from estimand.support import checks
from estimand.support.call_counts import counting, present_count
from estimand.support.errors import InvalidInput, Unsupported
from estimand.support.input_warnings import warn_input
from estimand.support.labels import labels_of
from estimand.support.protocols import offers
from estimand.support.registry import resolve
from estimand.support.user_functions import require_finite

_MAX_PATH_NUMBERS = 2**24  # One path then takes 128 MiB, and every thread holds at least one.
_FINE_COPIES = 2  # Between the dates, a payoff holds each price and its logarithm.
_LEAST_DISCOUNT = math.exp(-700)  # The exponential overflows just past 700.


@final
@frozen(init=False)
class Option(Problem):
    """The value today of a payoff on a model's paths.

    Parameters
    ----------
    model : Model
        The dynamics of the prices, and the rate that discounts the payoff.
    payoff : Payoff, callable, or a list or dict of them
        A function takes paths, shape (n, dates, assets), and gives (n,) or (n, outputs). The
        payoffs of a list share one sample.
    maturity : float
        In years.
    dates : int or array_like, optional
        The times that the payoff sees. A count m means T/m, 2T/m, ..., T; time 0 counts only if it
        is listed. By default the maturity alone.
    steps : int or array_like of int, optional
        The time between dates is cut into equal steps no longer than ``maturity / steps``. A list
        gives the number of steps up to each date. The error leaves out the bias that they cause.
        By default the method chooses the steps, and the error includes their bias.
    construction : {"auto", "increments", "bridge", "pca"}, optional
        How noise becomes Brownian motion. It changes no expectation.
    halvings : int, optional
        Each of the `steps` is then halved this many times, by Brownian bridges on further noise.
        The noise of the option with fewer halvings is the leading part of this one's.

    Notes
    -----
    The value is ``model.discount(maturity) * E[payoff(S)]``, where S holds the prices on the dates.
    A payoff that pays earlier, as `CashFlows` does, has each payment discounted from its own time.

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
        total = sum(self._counts.tolist()) << self.halvings
        reported = total + 1 if self._terms.continuous else len(self.times)
        stored = reported * self.model.initial_state.size
        if total * self.model.factors > MAX_DIM or stored > _MAX_PATH_NUMBERS:
            raise InvalidInput(
                f"{total:,} steps of {self.model.factors:,} factors are past the limit of "
                f"{MAX_DIM:,} normals and {_MAX_PATH_NUMBERS:,} prices a path. "
                "Lower steps or dates."
            )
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
        """`payoff`, declared for smoothing: the value is `discount` times this of the paths."""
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
    def _visited(self) -> tuple[float, ...]:
        """The times that every grid visits: the dates, and the model's breakpoints among them."""
        breakpoints = breakpoints_of(self.model, between_dates=self._terms.continuous)
        return schedule.with_breakpoints(self.times, breakpoints)

    @cached_property
    def _steps(self) -> schedule.Steps:
        return schedule.steps_between(self._visited, self.times, self.steps)

    @cached_property
    def _counts(self) -> Indices:
        """The steps up to each visited time, before any halving."""
        return schedule.step_counts(self._visited, self.maturity, self._steps)

    def _halved_grid(self, halvings: int) -> TimeGrid:
        visited, first = self._visited, _first_grid(self.model)
        grid = schedule.grid(visited, self.maturity, self._steps, halvings, first)
        return grid if visited is self.times else schedule.reporting(grid, visited, self.times)

    @cached_property
    def _coarse_grid(self) -> TimeGrid:
        return self._halved_grid(0)

    @cached_property
    def grid(self) -> TimeGrid:
        """The times that the simulation visits."""
        return self._halved_grid(self.halvings)

    @cached_property
    def _gridded_model(self) -> Model:
        """The model that `on_grid` uses: open steps leave its scheme and their spacing open too."""
        model = self.model
        if self.steps is None and offers(model, ChoosesScheme):
            return model.for_refinement()
        if self._knots is not None and offers(model, VariesInTime):
            return model.on_first_grid(
                schedule.first_grid(self._visited, self._knots.times, _time_scale(model))
            )
        return model

    @property
    def _knots(self) -> Knots | None:
        if self._open and offers(self.model, VariesInTime):
            return self.model.time_knots(self.times[-1])
        return None

    @cached_property
    def stepping(self) -> Stepping | None:
        """The present time steps; None if the value does not depend on them."""
        model = self._gridded_model
        if not self._stepped:
            return None
        orders = self._terms.orders(model)
        counts = self._counts << self.halvings
        if self.steps is None:
            if self._lasting_bias:
                raise Unsupported(
                    f"The continuous-time value is out of reach: {self._lasting_bias}. Use "
                    "scheme='auto', or give steps and accept the bias."
                )
            if first := _first_grid(model):
                counts = np.diff(np.searchsorted(first, self._visited), prepend=0)
            else:
                counts = schedule.first_counts(self._visited, _time_scale(model))
        room = MAX_DIM // (sum(counts.tolist()) * model.factors)
        scheme = model.scheme if offers(model, NamesScheme) else None
        return Stepping(
            tuple(counts.tolist()),
            orders.expected,
            self.steps is None,
            room.bit_length() - 1,
            None if scheme is None else str(scheme),
            orders.safe,
            self._knots is None or self._knots.complete,
        )

    @property
    def _lasting_bias(self) -> str | None:
        return self.model.lasting_bias if offers(self.model, ChoosesScheme) else None

    def on_grid(self, counts: tuple[int, ...], halvings: int = 0) -> "Option":
        """The option with `counts` steps up to each date, each then halved `halvings` times."""
        # Every level of a run asks for this, so what cannot have changed is not checked again.
        option = object.__new__(Option)
        option.__attrs_init__(
            self._gridded_model,
            self.payoff,
            self.maturity,
            self.dates,
            schedule.checked_steps(counts),
            self.construction,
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

    @cached_property
    def _stepped(self) -> bool:
        """Whether the value depends on the time steps."""
        terms = self._terms
        inexact = self.model.weak_order is not None or terms.inexact
        return inexact and self.times[-1] > 0 and not terms.certain

    @cached_property
    def _open(self) -> bool:
        """Whether the value depends on time steps that are left to the method."""
        return self.steps is None and self._stepped

    @property
    def output_names(self) -> tuple[Hashable, ...] | None:
        """The keys of a dict of payoffs."""
        return labels_of(self.payoff)

    @property
    def constant(self) -> bool:
        if self._open:
            return False
        if self.times[-1] == 0 or self._terms.certain:
            return True
        return self.model.deterministic and "hit time" not in self._terms.watches

    @property
    def kinked(self) -> bool:
        return any(isinstance(each, Payoff) for each in self.payoffs)

    @property
    def notes(self) -> tuple[str, ...]:
        notes = []
        if self._stepped and self.steps is not None:
            notes.append(f"the error leaves out the time-step bias of {self.grid.steps} steps")
            if self._lasting_bias:
                notes.append(self._lasting_bias)
        if self.times[-1] < self.maturity:
            notes.append(f"the payoff sees no price after its last date, {self.times[-1]:g}")
        return tuple(notes)

    def arranged(self, *, ordered: bool) -> "Option":
        if self.construction != "auto" or not ordered:
            return self
        # With one step, every construction is the same.
        if self._coarse_grid.steps < 2 and not self._open:
            return self
        # The bridge suits a payoff on the last date, and a barrier on one; the PCA suits the rest.
        paid = (each.payoff if isinstance(each, Barrier) else each for each in self.payoffs)
        terminal = len(self.times) == 1 or all(
            isinstance(each, PathRule) and each.last_date_only for each in paid
        )
        if not terminal and self._open:
            return self  # Whether the PCA fits depends on the grid that is chosen.
        bridge = terminal or not pca_fits(self._coarse_grid)
        return evolve(self, construction="bridge" if bridge else "pca")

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
        """The model's normals, shape (n, steps, factors): an orthogonal map of the noise.

        A payoff that draws what happens between the dates keeps the first coordinates for that.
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
        with counting(len(noise), open_steps=self._open):
            return model.conditional_law(self._start, self.grid, construction.normals(noise))

    def _states(self, grid: TimeGrid, normals: Array) -> Array:
        if self._stepped and not self._open:
            present_count().met_fixed_steps = True
        with counting(len(normals), open_steps=self._open):
            return self.model.simulate(self._start, grid, normals)

    def inputs(self, noise: Array) -> Array:
        """The paths that this noise gives, shape (n, dates, assets)."""
        return self._states(self.grid, self.normals(noise))[:, :, : self.model.assets]

    @cached_property
    def _every_step(self) -> EveryStep:
        return EveryStep(self.model, self.grid)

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
        moves = self.model.expected_moves(self._every_step.grid, states)
        values = self._observed(noise, fine).values
        return values, hedging_gains(fine, moves, self._terms.watched_barriers)

    def evaluate(self, noise: Array) -> Array:
        return self.observe(noise).values


def _time_scale(model: Model) -> float:
    return model.time_scale if offers(model, HasTimeScale) else math.inf


def _first_grid(model: Model) -> tuple[float, ...]:
    return model.first_grid if offers(model, HasFirstGrid) else ()
