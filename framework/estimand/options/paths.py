"""What a payoff may see of its paths: their dates and discounts, and what happens between."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from attrs import field, frozen
from scipy import special

from estimand.kernels.jit import Array, Indices
from estimand.models.capabilities import Bridges
from estimand.options import crossing
from estimand.support.errors import InvalidInput

Watch = Literal["barrier", "hit time", "maximum", "minimum", "steps"]
"""What a rule reads between the dates."""

EXTRA_NORMALS: Mapping[Watch, int] = {"maximum": 1, "minimum": 1, "hit time": 2}
"""The normals that each takes for a whole path, besides the model's."""


@frozen(eq=False)
class FinePaths:
    """Simulated paths at every time of the grid, from time 0 to the last date.

    A `TimedPayoff` whose `continuous` is True gets it as ``paths.fine``.

    Attributes
    ----------
    prices : ndarray, shape (n, steps + 1, assets)
        The prices at each time.
    times : ndarray, shape (steps + 1,)
        The times of the grid, in years.
    discounts : ndarray, shape (steps + 1,)
        Today's value of 1 paid at each time.
    observed : ndarray of int, shape (dates,)
        The positions of the option's dates in `times`.
    """

    prices: Array
    times: Array
    discounts: Array
    observed: Indices
    _bridges: Callable[[], Bridges] | None = field(repr=False)  # Called only if they are needed.
    _normals: Mapping[Watch, Array] = field(repr=False)  # Each of shape (n, its EXTRA_NORMALS).
    _bent: crossing.BentBridge | None = field(default=None, repr=False)  # Of the first step.
    _survivals: dict[tuple[float | None, float | None], Array] = field(
        factory=dict, init=False, repr=False
    )

    def survival(self, below: float | None = None, above: float | None = None) -> Array:
        """The probability that no asset has touched a barrier by each time, given these prices.

        Between two times of the grid, each price is taken to follow its model's Brownian bridge.

        Parameters
        ----------
        below, above : float, optional
            The lower and the upper barrier. Give one or both.

        Returns
        -------
        ndarray, shape (n, steps + 1)
        """
        if below is None and above is None:
            raise InvalidInput("survival needs a barrier: give below, above or both.")
        return self._survival(below, above).T.copy(order="K")

    @property
    def _on_dates(self) -> Array:
        """The prices on the dates, shape (n, dates, assets), with the paths last in memory."""
        return np.moveaxis(np.moveaxis(self.prices, 0, -1)[self.observed], -1, 0)

    @cached_property
    def _legs(self) -> "_Legs":
        # A model that says nothing of its steps is taken to move in straight lines.
        bridges = self._bridges() if self._bridges else Bridges(np.zeros(1), logarithmic=False)
        # Measured in units of the first price, a level has the same digits at any scale.
        unit = float(np.abs(self.prices[0, 0]).max()) or 1.0

        def levels_of(prices: Array) -> Array:
            levels = np.divide(np.moveaxis(prices, 0, -1), unit, order="C")
            with np.errstate(divide="ignore"):
                return np.log(levels, out=levels) if bridges.logarithmic else levels

        levels, variances = levels_of(self.prices), _rows(bridges.variances)
        return _Legs(
            levels,
            levels[1:] if bridges.ends is None else levels_of(bridges.ends),
            variances if bridges.logarithmic else variances / unit / unit,
            None
            if bridges.skews is None
            else _rows(bridges.skews) / (1.0 if bridges.logarithmic else unit),
            unit,
            bridges.logarithmic,
            bridges.ends is not None,
        )

    def _staying(
        self, ends: Array, variances: Array, below: float | None, above: float | None
    ) -> Array:
        """The probability of no touch from each step's start to `ends`, shape (steps, n)."""
        legs = self._legs
        low, high = legs.level(below), legs.level(above)
        if low == -math.inf:  # A log-normal price gets to 0 only by a jump.
            low = None
        if low is None and high is None:
            return np.ones((len(ends), ends.shape[-1]))
        skews = None if legs.skews is None or variances is not legs.variances else legs.skews
        each = crossing.staying(legs.levels[:-1], ends, variances, low, high, skews)
        if self._bent is not None:
            first = each[0, 0]
            np.minimum(first * self._bent.correction(ends[0, 0], low, high), 1.0, out=first)
        return each[:, 0] if each.shape[1] == 1 else each.prod(axis=1)

    def _survival(self, below: float | None, above: float | None) -> Array:
        """`survival`, with the paths last. Payoffs that share their barriers share it."""
        if (below, above) not in self._survivals:
            self._survivals[below, above] = self._computed_survival(below, above)
        return self._survivals[below, above]

    def _computed_survival(self, below: float | None, above: float | None) -> Array:
        legs, alive = self._legs, np.empty((len(self.times), len(self.prices)))
        alive[0] = inside(self.prices[:, :1], below, above)[0]
        steps = self._staying(legs.ends, legs.variances, below, above)
        if legs.jumps:
            steps *= inside(self.prices[:, 1:], below, above)
        for step, staying in enumerate(steps):
            np.multiply(alive[step], staying, out=alive[step + 1])
        return alive

    def _paid_at_hit(self, alive: Array, below: float | None, above: float | None) -> Array:
        """Today's value of 1 paid at the first touch, if it comes in each step: (steps, n).

        With the discount D and the time of the touch tau, a step from s to t is worth
        ``D(t) P(tau <= t) + (D(s) - D(t)) P(tau <= u)``, for u drawn with a density in proportion
        to the slope of D. The bridge is drawn at u too, so the estimate has no bias.
        """
        legs, (when, where) = self._legs, self._normals["hit time"].T
        before, after = self.discounts[:-1, np.newaxis], self.discounts[1:, np.newaxis]
        # A step passes no breakpoint, so its rate is constant.
        falls, uniforms = after / before - 1, special.ndtr(when)
        with np.errstate(invalid="ignore"):
            shares = np.where(falls, np.log1p(falls * uniforms) / np.log1p(falls), uniforms)
            shares = shares[:, np.newaxis].clip(0.0, 1.0)
            variances = legs.variances * shares
            middle = legs.levels[:-1] * (1 - shares) + legs.ends * shares
            middle += np.sqrt(variances * (1 - shares)) * where
        early = alive[:-1] * (1 - self._staying(middle, variances, below, above))
        return np.asarray(after * (alive[:-1] - alive[1:]) + (before - after) * early)

    def _extreme(self, sign: int) -> Array:
        """The highest price (`sign` 1) or the lowest (-1) at any time, shape (n,)."""
        legs, normals = self._legs, self._normals["maximum" if sign > 0 else "minimum"][:, 0]
        seen = self.prices.max(axis=(1, 2)) if sign > 0 else self.prices.min(axis=(1, 2))
        if self._bridges is None or len(self.times) == 1:
            return np.asarray(seen)
        parts = [sign * legs.levels[:-1], sign * legs.ends, legs.variances]
        if legs.skews is not None:
            parts.append(sign * legs.skews)
        rows = (np.broadcast_to(each, legs.ends.shape).reshape(-1, len(seen)) for each in parts)
        starts, ends, variances, *skews = rows
        with np.errstate(invalid="ignore"):
            level = sign * crossing.highest(starts, ends, variances, normals, *skews)
        drawn = legs.unit * (np.exp(level) if legs.logarithmic else level)
        return np.asarray(np.fmax(seen, drawn) if sign > 0 else np.fmin(seen, drawn))


class _Legs(NamedTuple):
    """The bridges in their own coordinate, with the paths last."""

    levels: Array  # (steps + 1, assets, n).
    ends: Array  # (steps, assets, n), to which the next two broadcast.
    variances: Array
    skews: Array | None
    unit: float
    logarithmic: bool
    jumps: bool  # Whether `ends` may differ from the next levels.

    def level(self, price: float | None) -> float | None:
        if price is None or not self.logarithmic:
            return price and price / self.unit
        return math.log(price / self.unit) if price / self.unit > 0 else -math.inf


def _rows(array: Array) -> Array:
    """An array that broadcasts to (n, steps, assets), as one that does to (steps, assets, n)."""
    return np.moveaxis(np.reshape(array, (1,) * (3 - np.ndim(array)) + np.shape(array)), 0, -1)


def inside(prices: Array, below: float | None, above: float | None) -> Array:
    """Whether every asset is strictly between the barriers; (n, times, assets) to (times, n)."""
    rows = np.moveaxis(prices, 0, -1)
    result = np.ones((len(rows), len(prices)), dtype=bool)
    if below is not None:
        result &= rows.min(axis=1) > below
    if above is not None:
        result &= rows.max(axis=1) < above
    return result


@frozen(eq=False)
class Paths:
    """Simulated paths on an option's dates, as a `TimedPayoff` gets them. Do not modify them.

    Attributes
    ----------
    prices : ndarray, shape (n, dates, assets)
        The prices on the dates.
    times : ndarray, shape (dates,)
        The dates, in years.
    discounts : ndarray, shape (dates,)
        Today's value of 1 paid on each date.
    discount : float
        Today's value of 1 paid at maturity.
    """

    prices: Array
    times: Array
    discounts: Array
    discount: float
    _fine: FinePaths | None = field(default=None, repr=False)

    @property
    def fine(self) -> FinePaths:
        """The same paths at every time step, for a payoff that is `continuous`."""
        if self._fine is None:
            raise InvalidInput("Only a payoff with continuous = True sees between the dates.")
        return self._fine

    # A barrier weighs each payment by the probability that it is still owed. Those weights have a
    # row for each point in time: today and then the dates, or else every time of the grid.

    @property
    def _points(self) -> int:
        return len(self.times) + 1 if self._fine is None else len(self._fine.times)

    @property
    def _point_discounts(self) -> Array:
        return np.append(1.0, self.discounts) if self._fine is None else self._fine.discounts

    @property
    def _date_points(self) -> Indices:
        """The position of each date among the points."""
        return np.arange(1, self._points) if self._fine is None else self._fine.observed
