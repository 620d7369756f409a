"""Barriers, autocallables and lookbacks on one Black-Scholes asset, by backward induction.

Between two times the density of a path that touches no barrier is the normal density times the
Brownian bridge's probability of staying, which is the method of images. With flat parameters a
continuous barrier is one such period, and the quadrature gives the closed forms to rounding.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from estimand.closed_forms.induction import Walk, before_drop, composite_rule, convolve
from estimand.kernels.jit import Array
from estimand.models.black_scholes import BlackScholes
from estimand.models.timeline import breakpoints_of, discounts_of
from estimand.options import crossing
from estimand.options.barriers import Barrier, KnockOut
from estimand.options.cash_flows import Autocallable
from estimand.options.option import Option
from estimand.options.paths import inside
from estimand.options.payoffs import Cash, StrikePayoff
from estimand.options.schedule import with_breakpoints
from estimand.options.underlyings import Extreme
from estimand.support.errors import Unsupported

_TAIL_DEVIATIONS = 9.0  # The normal tail beyond this many standard deviations is below 1e-18.
# Under a strong drift, values change over a short distance from a barrier. So panels end at these
# multiples of a period's standard deviation from it, on either side.
_GRADING = np.outer([-1, 1], 4.0 ** -np.arange(6)).ravel()
_MAX_IMAGES = 1000  # More mean a corridor under a two-hundredth of a standard deviation wide.

_OnDate = Callable[[int, Array, Array], Array]
"""Maps a date's position, prices and the values of going on, each (n,), to the values."""


def _induction(
    option: Option,
    on_date: _OnDate,
    levels: Callable[[int], Sequence[float]],
    barrier: KnockOut | None = None,
) -> float:
    """Today's value of a contract that `on_date` describes, and that a barrier may end.

    `levels` gives the prices at which a date's values are not smooth. Values are all discounted.
    """
    model, dates = option.model, option.times
    assert isinstance(model, BlackScholes)
    continuous = barrier is not None and barrier.continuous
    breakpoints = breakpoints_of(model, between_dates=continuous)
    walk = Walk(model, with_breakpoints(dates, breakpoints))
    positions = {time: date for date, time in enumerate(dates)}
    discounts = discounts_of(model, np.append(0.0, walk.times))
    barriers = [] if barrier is None else [each or 0 for each in (barrier.below, barrier.above)]

    def settled(k: int, prices: Array, values: Array) -> Array:
        if (date := positions.get(walk.times[k])) is not None:
            values = on_date(date, prices, values)
        if barrier is None or (date is None and not continuous):
            return values
        alive = inside(prices[:, np.newaxis, np.newaxis], barrier.below, barrier.above)[0]
        return np.where(alive, values, barrier.rebate * discounts[k + 1])

    def at_time(k: int, later: Callable[[Array], Array], x: Array) -> Array:
        return settled(k, walk.prices(k, x), later(x))

    def states(k: int, prices: Sequence[float]) -> Array:
        return walk.states(k, np.array([each for each in prices if each > 0 and walk.spot]))

    value: Callable[[Array], Array] = np.zeros_like
    edges, worthless = np.zeros(0), np.zeros(1)  # The second is the value at a price of 0.
    for k in reversed(range(walk.times.size)):
        value, worthless = partial(at_time, k, value), settled(k, np.zeros(1), worthless)
        if not walk.spot:
            continue
        own = levels(positions[walk.times[k]]) if walk.times[k] in positions else ()
        edges = walk.edges(k, np.append(edges, states(k, [*own, *barriers])), walk.lows[k])
        if drop := walk.drops[k]:
            value = partial(before_drop, walk, k, value, worthless.item())
            edges = states(k, [drop, *(walk.prices(k, edges) + drop)])
        deviation = walk.deviations[k]
        if barrier is not None and continuous:
            near = np.add.outer(states(k, barriers), deviation * np.append(_GRADING, 0.0))
            edges = np.append(edges, near)
        edges = walk.edges(k, edges, walk.lows_before[k])
        if barrier is not None and continuous and walk.times[k]:
            period = _Watched(walk, k, barrier, discounts[k : k + 2])
            value, edges = period.before(value, edges), np.zeros(0)
        elif deviation:
            nodes, weights = composite_rule(edges)
            value, edges = partial(convolve, nodes, weights * value(nodes), deviation), np.zeros(0)
    return float(value(np.zeros(1))[0] if walk.spot else worthless[0])


class _Watched:
    """One period of constant parameters, throughout which a barrier is watched."""

    def __init__(self, walk: Walk, k: int, barrier: KnockOut, discounts: Array) -> None:
        self._deviation, self._rebate = float(walk.deviations[k]), barrier.rebate * discounts[0]
        if not self._deviation:
            raise Unsupported("a continuous barrier needs a volatility at all times")
        self._interest = math.log(discounts[0] / discounts[1])
        # A state plus its offset is the log-return, in which the barriers do not move.
        self._start = -float(walk.states(k - 1, walk.spot)) if k else 0.0
        self._end = -float(walk.states(k, walk.spot))
        self._low, self._high = (
            math.log(each / walk.spot) if each and each > 0 else None
            for each in (barrier.below, barrier.above)
        )

    def before(self, value: Callable[[Array], Array], edges: Array) -> Callable[[Array], Array]:
        """The values at the period's start, from those at its end, which are smooth on panels."""
        nodes, weights = composite_rule(edges)
        alive = partial(
            convolve, nodes, weights * value(nodes), self._deviation, factor=self._stays
        )
        return (lambda x: alive(x) + self._rebate * self._touch(x)) if self._rebate else alive

    def _stays(self, x: Array, nodes: Array) -> Array:
        if self._low is None and self._high is None:
            return np.ones(1)
        starts, ends = np.broadcast_arrays(x + self._start, nodes + self._end)
        return crossing.staying(starts, ends, np.array(self._deviation**2), self._low, self._high)

    def _touch(self, x: Array) -> Array:
        """The value, at the period's start, of 1 paid at a first touch within it.

        In standard deviations, let the barrier be d away, the drift away from it m, and
        ``g^2 = m^2 + 2 * interest``. The value is ``exp(-d m)`` times the sum, over both signs, of
        ``exp(-+ d g) N(+-g - d)``. A second barrier adds an image of d at each double width.
        """
        low, high, deviation = self._low, self._high, self._deviation
        drift = (self._end - self._start) / deviation
        root, shifts = np.sqrt(complex(drift**2 + 2 * self._interest)), np.zeros((1, 1))
        y, total = x + self._start, np.zeros(x.size)
        if low is not None and high is not None:
            width = (high - low) / deviation
            count = math.ceil((_TAIL_DEVIATIONS + abs(root)) / (2 * width)) + 1
            if count > _MAX_IMAGES:
                raise Unsupported("its barriers are too close together")
            shifts = 2 * width * np.arange(-count, count + 1.0)[:, np.newaxis]
        y = y.clip(-np.inf if low is None else low, np.inf if high is None else high)
        for level, sign in ((low, 1), (high, -1)):
            if level is not None:
                d = sign * (y - level) / deviation
                far = np.abs(d + shifts)
                for g in (root, -root):
                    terms = np.exp(special.log_ndtr(g - far) - far * g - d * sign * drift).real
                    total += (np.where(d + shifts < 0, -1, 1) * terms).sum(axis=0)
        return total


def _terminal(
    option: Option, payoff: StrikePayoff | Cash, barrier: KnockOut | None = None
) -> float:
    """The value of a payoff on the last price, under any barrier."""
    last = len(option.times) - 1

    def on_date(date: int, prices: Array, values: Array) -> Array:
        paths = prices[:, np.newaxis, np.newaxis]
        return option.discount * payoff(paths) if date == last else values

    strikes = [payoff.strike] if isinstance(payoff, StrikePayoff) else []
    return _induction(option, on_date, lambda date: strikes if date == last else (), barrier)


def barrier_value(option: Option, barrier: Barrier, payoff: StrikePayoff | Cash) -> float:
    """Today's value of a barrier on `payoff`, which reads nothing but the last price."""
    if isinstance(barrier, KnockOut):
        return _terminal(option, payoff, barrier)
    out = KnockOut(payoff, below=barrier.below, above=barrier.above, continuous=barrier.continuous)
    rebate = _terminal(option, Cash(barrier.rebate), out) if barrier.rebate else 0.0
    return _terminal(option, payoff) - _terminal(option, payoff, out) + rebate


def autocallable_value(option: Option, note: Autocallable) -> float:
    """Today's value of a note on one asset."""
    (initial,), count = note.initial, len(option.times)
    triggers = np.broadcast_to(note.trigger, count)
    redeemed = discounts_of(option.model, option.times) * note.redemptions

    def on_date(date: int, prices: Array, values: Array) -> Array:
        p = prices / initial
        if date == count - 1:
            values = option.discount * np.where(p >= note.protection, 1.0, p)
        return np.where(p >= triggers[date], redeemed[date], values)

    return _induction(
        option, on_date, lambda date: (initial * triggers[date], initial * note.protection)
    )


class ExtremeLaw:
    """The law of a `Maximum` or a `Minimum` X, from the values of touches.

    With s its sign, ``E[max(s (X - K), 0)]`` is the integral of P(X reaches m) over the m past K.
    """

    def __init__(self, option: Option, extreme: Extreme) -> None:
        model = option.model
        assert isinstance(model, BlackScholes)
        if model.cash_dividends:
            raise Unsupported("with cash dividends, its extreme has no known law")
        self._option, self._extreme, self._sign = option, extreme, extreme._sign
        self._spot = model.initial_state.item()
        seen = [self._spot] if extreme.continuous or option.times[0] == 0 else []
        self._known = (max if self._sign > 0 else min)(
            [*np.ravel(extreme.past), *seen], default=None
        )
        means, variances = model.period_laws(np.array((0.0, *option.times)))
        self._deviation = math.sqrt(variances.sum())
        if not variances[np.array(option.times) > 0].all():
            raise Unsupported("its extreme needs a volatility at all times")
        self._finest = math.sqrt(variances[variances > 0][0])
        carries = model.period_laws(np.union1d((0.0, *option.times), model.breakpoints))[0]
        self._reach = float(np.abs(carries if extreme.continuous else means).sum())
        self._reach += self._deviation * (_TAIL_DEVIATIONS + self._deviation)

    def _reached(self, level: float) -> float:
        """The probability that the prices to come reach a level."""
        below, above = (None, level) if self._sign > 0 else (level, None)
        out = KnockOut(Cash(1), below=below, above=above, continuous=self._extreme.continuous)
        return 1 - _terminal(self._option, Cash(1), out) / self._option.discount

    def _beyond(self, level: float) -> float:
        """``E[max(s (X - level), 0)]``, for a level that is not short of the prices known."""
        if level <= 0 and self._sign < 0:
            return 0.0
        # In x = s log(m / spot). The integrand is 1 below -reach, and bends most near 0.
        start = self._sign * math.log(level / self._spot) if level > 0 else -math.inf
        first = min(max(start, -self._reach), self._reach)
        grades = self._finest * 2.0 ** np.arange(math.log2(self._deviation / self._finest))
        even = np.arange(-self._reach, self._reach, 2 * self._deviation)
        if self._extreme.continuous:  # A strong drift away from it leaves a thin layer.
            grades = np.append(grades, self._deviation * _GRADING)
        edges = np.union1d([first, self._reach, 0.0], np.concatenate([even, grades, -grades]))
        nodes, weights = composite_rule(edges[edges >= first])
        levels = self._spot * np.exp(self._sign * nodes)
        sure = abs(self._spot * math.exp(self._sign * first) - level) if start < first else 0.0
        return sure + float((weights * levels) @ [self._reached(each) for each in levels.tolist()])

    @property
    def mean(self) -> float:
        """E[X]."""
        floor = self._spot * math.exp(-self._sign * self._reach)
        known = floor if self._known is None else self._known
        return known + self._sign * self._beyond(known)

    def mean_payoff(self, strike: float, sign: int, digital: bool) -> float:
        """The undiscounted value of a call (`sign` 1) or a put (-1) on X."""
        known, outward = self._known, sign == self._sign
        gap = -math.inf if known is None else self._sign * (known - strike)
        if digital:
            reached = 1.0 if gap > 0 else self._reached(strike)
            return reached if outward else (0.0 if gap >= 0 else 1 - reached)
        if gap >= 0:
            return self._sign * (self.mean - strike) if outward else 0.0
        beyond = self._beyond(strike)
        return beyond if outward else max(beyond - self._sign * (self.mean - strike), 0.0)
