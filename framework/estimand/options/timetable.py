"""The time grid of an option, and how it may be refined."""

import math
from functools import cached_property

import numpy as np

from estimand.core.model import Model, TimeGrid
from estimand.core.noise import MAX_DIM
from estimand.core.stepping import Stepping
from estimand.models.black_scholes import BlackScholes
from estimand.models.capabilities import (
    ChoosesScheme,
    HasFirstGrid,
    HasTimeScale,
    NamesScheme,
    StepsExactly,
    VariesInTime,
)
from estimand.models.time_dependence import Knots
from estimand.models.timeline import breakpoints_of
from estimand.options import schedule
from estimand.options.crossing import BentBridge
from estimand.options.terms import Terms
from estimand.support.errors import InvalidInput, Unsupported
from estimand.support.protocols import offers

_MAX_PATH_NUMBERS = 2**24  # One path then takes 128 MiB, and every thread holds at least one.
# The fewest first steps for a payoff that watches between the dates. From two, a barrier's bias was
# seen to turn within the first three grids, and so to escape its bound. A bias of an order below 1
# takes longer still to settle.
_WATCHED_STEPS, _WATCHED_STEPS_IF_SLOW = 4, 8


class Timetable:
    """The steps that a model takes to reach the dates of some terms.

    Attributes
    ----------
    stepped : bool
        Whether the value depends on the time steps.
    open : bool
        Whether it does, and they are left to the method.
    bent : BentBridge or None
        The bridge of the first step, if that passes over pillars while a barrier is watched.
    """

    def __init__(
        self, model: Model, terms: Terms, maturity: float, steps: schedule.Steps, halvings: int
    ) -> None:
        self._model, self._terms, self._times = model, terms, terms.times
        self._maturity, self._halvings, self._given = maturity, halvings, steps is not None
        # Every grid visits the dates, and the model's breakpoints among them.
        breakpoints = breakpoints_of(model, between_dates=terms.continuous)
        self._visited = schedule.with_breakpoints(self._times, breakpoints)
        self.bent: BentBridge | None = None
        if breakpoints and steps is None and terms.watches == ("barrier",) and not terms.inexact:
            self._pass_over_first_pillars()
        self._steps = schedule.steps_between(self._visited, self._times, steps)
        self._counts = schedule.step_counts(self._visited, maturity, self._steps)
        inexact = model.weak_order is not None or terms.inexact
        self.stepped = inexact and self._times[-1] > 0 and not terms.certain
        self.open = self.stepped and not self._given

    def _pass_over_first_pillars(self) -> None:
        """Go to the first date or dividend in one step, if a table can stand for its pillars.

        A later step starts anywhere, so its table would have two dimensions, and gain nothing.
        """
        model = self._model
        if not isinstance(model, BlackScholes) or model.assets > 1 or model.scheme != "exact":
            return
        required = schedule.with_breakpoints(self._times, breakpoints_of(model))
        end = next(filter(None, required), 0.0)
        pillars = [time for time in self._visited if 0 < time < end]
        if pillars and not model.deterministic:
            drifts, variances = model.period_laws(np.array([0.0, *pillars, end]))
            if (bent := BentBridge(drifts[:, 0], variances[:, 0])).tractable:
                self.bent = bent
                self._visited = tuple(time for time in self._visited if not 0 < time < end)

    def check_size(self) -> None:
        """Raise `InvalidInput` if one path would be too large."""
        total, factors = sum(self._counts.tolist()) << self._halvings, self._model.factors
        reported = total + 1 if self._terms.continuous else len(self._times)
        stored = reported * self._model.initial_state.size
        if total * factors + self._terms.normals > MAX_DIM or stored > _MAX_PATH_NUMBERS:
            raise InvalidInput(
                f"{total:,} steps of {factors:,} factors are past the limit of "
                f"{MAX_DIM:,} normals and {_MAX_PATH_NUMBERS:,} prices a path. "
                "Lower steps or dates."
            )

    def grid(self, halvings: int) -> TimeGrid:
        """The grid with each step halved so many times. It reports the dates alone."""
        visited, times, first = self._visited, self._times, _first_grid(self._model)
        grid = schedule.grid(visited, self._maturity, self._steps, halvings, first)
        return grid if visited is times else schedule.reporting(grid, visited, times)

    @cached_property
    def gridded_model(self) -> Model:
        """The model for other grids: open steps leave its scheme and their spacing open too."""
        model = self._model
        if not self._given and offers(model, ChoosesScheme):
            return model.for_refinement()
        if self._knots is not None and offers(model, VariesInTime):
            return model._on_first_grid(
                schedule.first_grid(self._visited, self._knots.times, self._longest_step(model))
            )
        return model

    def date_to_date(self) -> tuple[tuple[int, ...], tuple[Model, Model]] | None:
        """The counts and the two models of `StepsExactly`, if they serve these open steps."""
        if not self.open or self._terms.continuous or not offers(self._model, StepsExactly):
            return None
        models, counts = self._model.date_to_date(), tuple(self._counts.tolist())
        if models is None or sum(counts) * models[0].factors + self._terms.normals > MAX_DIM:
            return None
        return counts, models

    def _longest_step(self, model: Model) -> float:
        """The longest step of the first grid."""
        scale = model.time_scale if offers(model, HasTimeScale) else math.inf
        if not self._terms.continuous:
            return scale
        slow = self._terms.orders(model).expected < 1
        return min(scale, self._times[-1] / (_WATCHED_STEPS_IF_SLOW if slow else _WATCHED_STEPS))

    @property
    def _knots(self) -> Knots | None:
        if self.open and offers(self._model, VariesInTime):
            return self._model._time_knots(self._times[-1])
        return None

    @property
    def lasting_bias(self) -> str | None:
        """A phrase for any bias of the model's scheme that no number of steps removes."""
        return self._model.lasting_bias if offers(self._model, ChoosesScheme) else None

    def stepping(self) -> Stepping | None:
        """The present time steps; None if the value does not depend on them."""
        if not self.stepped:
            return None
        model, counts = self.gridded_model, self._counts << self._halvings
        if self.open:
            if self.lasting_bias:
                raise Unsupported(
                    f"The continuous-time value is out of reach: {self.lasting_bias}. Use "
                    "scheme='auto', or give steps and accept the bias."
                )
            if first := _first_grid(model):
                counts = np.diff(np.searchsorted(first, self._visited), prepend=0)
            else:
                counts = schedule.first_counts(self._visited, self._longest_step(model))
        room = (MAX_DIM - self._terms.normals) // (sum(counts.tolist()) * model.factors)
        scheme = model.scheme if offers(model, NamesScheme) else None
        orders = self._terms.orders(model)
        return Stepping(
            tuple(counts.tolist()),
            orders.expected,
            self.open,
            room.bit_length() - 1,
            None if scheme is None else str(scheme),
            orders.safe,
            self._knots is None or self._knots.complete,
        )


def _first_grid(model: Model) -> tuple[float, ...]:
    return model.first_grid if offers(model, HasFirstGrid) else ()
