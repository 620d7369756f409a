"""An option that may be exercised at any time."""

import math
from collections.abc import Hashable
from functools import cached_property
from itertools import compress
from typing import final

import numpy as np
from attrs import frozen

from estimand.core.model import Model
from estimand.core.noise import Noise
from estimand.core.problem import Problem
from estimand.kernels.jit import Array
from estimand.models.timeline import breakpoints_of, discounts_of, drop_times
from estimand.options.bermudan import Bermudan
from estimand.options.option import Option
from estimand.options.rules import PathFunction, apply_single
from estimand.options.terms import PayoffsLike
from estimand.support import checks
from estimand.support.calls.user_functions import require_finite
from estimand.support.component import restated
from estimand.support.curve import Curve, jumps_of
from estimand.support.errors import InvalidInput, Unsupported

_FIRST_PERIODS = 4  # Fewer show nothing of how the value grows with the dates.
_MAX_DATES = 2**16  # Past every method's reach, and a guard against a slip in `halvings`.
# The share of a dividend's time by which the last date before it comes earlier. It is well above
# the rounding within which two times are the same, and moves no value by more than itself.
_JUST_BEFORE = 1e-10
_LEAST_PERIOD = 1e-6  # Of the maturity. A pillar so near another gains nothing from its own date.
# A rate or a variance that changes by less than this share moves the exercise boundary little, so
# few paths are exercised at its pillar. It was set on exact values of random options.
_SLIGHT_CHANGE = 0.2
_SLIGHT_SPIKE = (
    0.08  # Less for a change that is taken back, since even dates may all miss a zigzag.
)
_SEARCH_POINTS, _SEARCHES = 2049, 3  # Without noise, they place the best time to 1e-9 of the span.


@final
@frozen(init=False)
class American(Problem):
    """Today's value of an option that may be exercised once, at any time up to its maturity.

    It is the limit of `Bermudan` options as their dates get closer together. The method ``"lsm"``,
    which is chosen automatically, prices a few of those and extrapolates. Its error bar includes
    the error of the extrapolation.

    Parameters
    ----------
    model : Model
        The dynamics of the prices, and the rate that discounts each exercise.
    payoff : Payoff, callable, or a list or dict of them
        What exercise pays, at once. It sees only the current prices, in shape (n, 1, assets), and
        returns shape (n,). The payoffs of a list or a dict are separate options, each with its own
        exercise policy.
    maturity : float
        The time at which the option expires, in years from today.

    Notes
    -----
    The value is the supremum of ``E[model.discount(tau) * max(payoff(S_tau), 0)]`` over the
    stopping times tau from 0 to the maturity.

    Examples
    --------
    >>> import estimand as es
    >>> put = es.American(es.BlackScholes(36, 0.2, rate=0.06), es.Put(40), maturity=1.0)
    >>> print(f"{es.estimate(put, atol=0.02, seed=1):.1f}")
    4.5
    """

    model: Model
    payoff: PathFunction | tuple[PathFunction, ...]
    maturity: float

    def __init__(self, model: Model, payoff: PayoffsLike, maturity: float) -> None:
        held = Bermudan(model, payoff, maturity, dates=1)
        self.__attrs_init__(held.model, held.payoff, held.maturity)

    def singly(self) -> tuple["American", ...]:
        """A separate option for each of the payoffs."""
        return tuple(restated(self, payoff=each) for each in self._at_maturity.european.payoffs)

    def bermudan(self, halvings: int = 0, *, like: "American | None" = None) -> Bermudan:
        """The same contract, with exercise allowed on a finite set of dates after time 0.

        Parameters
        ----------
        halvings : int, optional
            With the default, 0, the dates are at most a quarter of the maturity apart. Each halving
            doubles their number.
        like : American, optional
            A contract that differs slightly from this one, as in a finite difference. The dates
            are then laid out in the same pattern as for that contract.

        Notes
        -----
        The dates include the instant before each cash dividend, and the model's breakpoints, except
        for pillars at which its curves change only slightly. Exercise concentrates at those times,
        so the value would converge erratically on dates that missed them.
        """
        halvings = checks.whole("halvings", halvings, maximum=_MAX_DATES.bit_length())
        if not self.maturity:
            return self._at_maturity
        return self._on(self._dates(halvings, like))

    def _edges(self, like: "American") -> Array:
        """Time 0, the breakpoints that matter to the contract it is `like`, and the maturity."""
        maturity, drops = self.maturity, drop_times(self.model, self.maturity)
        edges = [0.0, *drops[drops < maturity * (1 - _JUST_BEFORE / 100)].tolist(), maturity]
        times, abrupt = breakpoints_of(self.model, between_dates=True), _abrupt(like.model)
        for time in compress(times, abrupt if len(abrupt) == len(times) else _abrupt(self.model)):
            if (
                time < maturity
                and np.abs(np.subtract(edges, time)).min() > _LEAST_PERIOD * maturity
            ):
                edges.append(time)
        return np.sort(edges)

    def _dates(self, halvings: int, like: "American | None" = None) -> Array:
        edges = self._edges(like or self)
        if like is None or (pattern := like._edges(like)).size != edges.size:
            pattern = edges
        dates = [drop_times(self.model, self.maturity) * (1 - _JUST_BEFORE)]
        for start, end, span in zip(edges, edges[1:], np.diff(pattern), strict=False):
            periods = math.ceil(span / pattern[-1] * _FIRST_PERIODS * (1 - _LEAST_PERIOD))
            dates.append(np.linspace(start, end, (periods << halvings) + 1)[1:])
        return np.unique(np.concatenate(dates))

    def _on(self, dates: Array) -> Bermudan:
        if dates.size > _MAX_DATES:
            raise InvalidInput(
                f"{dates.size:,} exercise dates are past the limit of {_MAX_DATES:,}. Give fewer "
                "halvings, or curves with fewer pillars."
            )
        return restated(self._at_maturity, dates=tuple(dates.tolist()))

    @cached_property
    def _at_maturity(self) -> Bermudan:
        # The settings were checked, and any slip was warned of, when this contract was made.
        held = Bermudan.__new__(Bermudan)
        held.__attrs_init__(self.model, self.payoff, self.maturity, 1, None, "auto")
        return held

    @property
    def immediate_value(self) -> Array:
        """What exercise at time 0 pays: shape (), or (payoffs,) for a list."""
        start = self.model.initial_state[np.newaxis]
        return np.asarray(self._on(np.zeros(1)).exercise_value(0, start)[0])

    @property
    def output_names(self) -> tuple[Hashable, ...] | None:
        """The payoffs' keys if they were given as a dict, and otherwise None."""
        return self._at_maturity.output_names

    @property
    def constant(self) -> bool:
        return self._at_maturity.constant

    @property
    def kinked(self) -> bool:
        return True

    @property
    def advice(self) -> str:
        """Which method takes this problem."""
        return "Continuous exercise is priced by LSM ('lsm')."

    @property
    def noise(self) -> Noise:
        if not self.constant:
            raise Unsupported(
                "An American needs an exercise policy, which this method cannot choose."
            )
        return self._at_maturity.noise

    def evaluate(self, noise: Array) -> Array:
        """The best discounted exercise value. It is defined only if the path is not random."""
        count = len(noise[:, : self.noise.dim])
        values = [option._best_on_its_path() for option in self.singly()]
        return (
            np.tile(values, (count, 1))
            if isinstance(self.payoff, tuple)
            else np.repeat(values, count)
        )

    def _best_on_its_path(self) -> float:
        best = float(self.immediate_value)
        if not self.maturity:
            return best
        times = np.union1d(self._dates(0), np.linspace(0, self.maturity, _SEARCH_POINTS))
        for _ in range(_SEARCHES):
            held: Option = self._on(times).european
            prices = held.inputs(held.noise.centre[np.newaxis]).swapaxes(0, 1)
            with np.errstate(over="ignore", invalid="ignore"):
                paid = apply_single("payoff", held.payoffs[0], prices)
                values = require_finite("payoff", paid * discounts_of(self.model, times), prices)
            place, best = int(values.argmax()), max(best, float(values.max()))
            around = np.concatenate([[0.0], times, [self.maturity]])[[place, place + 2]]
            times = np.unique(np.linspace(around[0], around[1], _SEARCH_POINTS))
        return best


def _abrupt(model: Model) -> list[bool]:
    """For each breakpoint, whether it is more than a small change in the model's curves."""
    times = breakpoints_of(model, between_dates=True)
    required = set(breakpoints_of(model))
    if len(required) == len(times):
        return [True] * len(times)
    # Each curve, with the power of it that is integrated over time.
    curves = [
        (each, power)
        for name, power in (("rate", 1), ("dividend", 1), ("vol", 2))
        for setting in [getattr(model, name, None)]
        for each in (setting if isinstance(setting, tuple) else [setting])
        if isinstance(each, Curve)
    ]
    slight = set(jumps_of(*(curve for curve, _ in curves))) - required
    for curve, power in curves:
        values = np.array(curve.values) ** power
        changed = np.flatnonzero(np.diff(values))
        old, new = values[changed], values[changed + 1]
        changes = (new - old) / np.maximum(np.abs(old), np.abs(new))
        abrupt = np.abs(changes) > _SLIGHT_CHANGE
        spikes = changes[:-1] * changes[1:] < -(_SLIGHT_SPIKE**2)
        abrupt[:-1] |= spikes
        abrupt[1:] |= spikes
        slight -= set(np.array(curve.times)[changed[abrupt]].tolist())
    return [time not in slight for time in times]
