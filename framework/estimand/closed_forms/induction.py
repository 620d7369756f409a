"""Backward induction on one Black-Scholes asset, with Gauss-Legendre panels.

Bellman's equation is V_i = max(f_i, C_i), where f_i is the exercise value and the continuation
value is C_i(x) = E[V_(i+1)(X_(i+1)) | X_i = x]. The state x is the log-return less its drift, so
it moves by normal steps of mean 0, and C_i is the convolution of V_(i+1) with a normal density.
V_(i+1) is smooth between the strike and the exercise boundaries, so panels that end at those points
integrate it almost exactly. A cash dividend D moves the state: V(S) just before it is V(S - D).
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from attrs import frozen

from estimand.closed_forms.law import PriceLaw
from estimand.core.model import TimeGrid
from estimand.kernels.gauss import gauss_rule
from estimand.kernels.jit import Array
from estimand.models.black_scholes import BlackScholes
from estimand.models.cash_dividends import positions_on
from estimand.options.schedule import with_breakpoints
from estimand.support.errors import Unsupported

_MAX_NODES = 2**22  # Over all the dates. Each costs tens of exponentials, so it bounds the time.
_TAIL_DEVIATIONS = 8.5  # The normal tail beyond this many standard deviations is below 1e-16.
# A panel's width, in standard deviations of a period, and its nodes. Narrower panels or more nodes
# cost time in proportion; a rule of degree 19 already follows a normal density over this width.
_PANEL_DEVIATIONS, _PANEL_NODES = 2.5, 10
_MAX_LOG_RETURN = 600  # exp overflows at 709; the rest is room for the spot and the discount.
_CHUNK_NUMBERS = 2**16  # The densities that are computed at once, few enough to stay in the cache.
# Values closer than this, relatively, may differ only by the quadrature's error. A boundary is
# located to the same accuracy.
_BOUNDARY_TOLERANCE = 1e-11
# A period with less than this share of the whole variance is taken to have none. It moves a value
# by about that share.
_NEGLIGIBLE_VARIANCE = 1e-8
# A dividend that leaves less than this share of itself is taken to leave just so much, since the
# state is a logarithm. The error is the share squared: that of the price, times its probability.
_LEAST_LEFT = 1e-5

_ValueFunction = Callable[[Array], Array]
"""Maps states, shape (n,), to values, shape (n,)."""


def backward_induction(
    model: BlackScholes,
    dates: tuple[float, ...],
    exercise: Callable[[int, Array], Array],
    strike: float,
) -> float:
    """The value of claiming ``exercise(date, prices)`` on the best of the dates.

    Parameters
    ----------
    model : BlackScholes
        Of one asset, with any curves and cash dividends.
    dates : tuple of float
        Increasing, in years.
    exercise : callable
        Takes a position in `dates` and prices, shape (n,), and gives values that are never
        negative, shape (n,), discounted to time 0.
    strike : float
        The one price at which those values are not smooth.
    """
    walk = Walk(model, dates)
    value: _ValueFunction = np.zeros_like
    edges, worthless = np.zeros(0), 0.0  # The second is the value at a price of 0.
    for k in reversed(range(walk.times.size)):
        edges = walk.edges(k, edges, walk.lows[k])
        if (date := walk.slots[k]) >= 0:
            paid = _composed(partial(exercise, date), partial(walk.prices, k))
            if strike > 0 and walk.spot > 0:
                edges = walk.edges(k, np.append(edges, walk.states(k, strike)), walk.lows[k])
            edges = np.union1d(edges, _exercise_boundaries(paid, value, edges))
            value = partial(_larger, paid, value)
            worthless = max(worthless, float(exercise(date, np.zeros(1))[0]))
        if drop := walk.drops[k]:
            value = partial(before_drop, walk, k, value, worthless)
            moved = walk.states(k, np.append(walk.prices(k, edges), 0.0) + drop)
            edges = walk.edges(k, moved, walk.lows_before[k])
        if deviation := walk.deviations[k]:
            nodes, weights = composite_rule(edges)
            value, edges = partial(convolve, nodes, weights * value(nodes), deviation), np.zeros(0)
    return float(value(np.zeros(1))[0]) if walk.spot else worthless


class Walk:
    """The times of the dates and the dividends, and the range of the state at each."""

    def __init__(self, model: BlackScholes, dates: tuple[float, ...]) -> None:
        self.spot = model.initial_state.item()
        self.times = times = np.array(with_breakpoints(dates, tuple(dict(model.cash_dividends))))
        self.slots = TimeGrid(times, np.searchsorted(times, dates)).slots
        self.drops, edges = np.zeros(times.size), np.append(0.0, times)
        if model.price_drops is not None and self.spot:
            when, amounts = model.price_drops
            paid, places = positions_on(TimeGrid(edges, np.arange(0)), when)
            np.add.at(self.drops, places - 1, amounts[paid, 0])
        means, variances = (part[:, 0] for part in model.period_laws(edges))
        self._drifts = np.cumsum(means)
        variances = np.where(variances > _NEGLIGIBLE_VARIANCE * variances.sum(), variances, 0.0)
        self.deviations, totals = np.sqrt(variances), np.cumsum(variances)
        # A call grows like e^x, which shifts the density by a variance.
        self._highs = totals + _TAIL_DEVIATIONS * np.sqrt(totals)
        _check_size(0, self._highs[-1] + np.abs(self._drifts).max())
        self.lows_before, self.lows = self._lows(totals)
        # A panel must resolve the density that leads to its time, and the one that smooths its
        # values: those of the nearest periods that have a variance.
        moving = np.flatnonzero(variances)
        nearest = np.concatenate([[np.inf], self.deviations[moving], [np.inf]])
        past = np.searchsorted(moving, np.arange(times.size), "right")
        self._widths = _PANEL_DEVIATIONS * np.minimum(nearest[past], nearest[past + 1])
        _check_size(((self._highs - self.lows) / self._widths).sum(), 0)

    def _lows(self, totals: Array) -> tuple[Array, Array]:
        """The least state that matters at each time, before and after any dividend."""
        before, after, origin, since = np.empty(totals.size), np.empty(totals.size), 0.0, 0.0
        for k, total in enumerate(totals.tolist()):
            before[k] = after[k] = origin - _TAIL_DEVIATIONS * math.sqrt(total - since)
            if self.drops[k]:
                after[k] = origin = self.dropped(k, before[k : k + 1]).item()
                since = total
        return before, after

    def prices(self, k: int, states: Array) -> Array:
        return np.asarray(self.spot * np.exp(states + self._drifts[k]))

    def states(self, k: int, prices: Array | float) -> Array:
        return np.asarray(np.log(prices) - math.log(self.spot) - self._drifts[k])

    def dropped(self, k: int, states: Array) -> Array:
        """The states just after the dividend at time k, from those just before it."""
        drop = self.drops[k]
        return self.states(k, np.maximum(self.prices(k, states) - drop, _LEAST_LEFT * drop))

    def edges(self, k: int, breaks: Array, low: float) -> Array:
        """Edges of panels from `low` up that are narrow enough, and end at each of the `breaks`."""
        high = max(self._highs[k], low)
        even = np.linspace(low, high, math.ceil((high - low) / self._widths[k]) + 1)
        return np.union1d(even, breaks[(low < breaks) & (breaks < high)]) if breaks.size else even


def _composed(outer: _ValueFunction, inner: _ValueFunction) -> _ValueFunction:
    return lambda x: outer(inner(x))


def _larger(first: _ValueFunction, second: _ValueFunction, x: Array) -> Array:
    return np.asarray(np.maximum(first(x), second(x)))


def before_drop(walk: Walk, k: int, after: _ValueFunction, worthless: float, x: Array) -> Array:
    """The values just before the dividend at time k, from those `after` it and that at 0."""
    return np.where(walk.prices(k, x) > walk.drops[k], after(walk.dropped(k, x)), worthless)


def _check_size(panels: float, largest_log_return: float) -> None:
    if not panels * _PANEL_NODES <= _MAX_NODES or not largest_log_return <= _MAX_LOG_RETURN:
        raise Unsupported(
            f"This exact value needs more than {_MAX_NODES:,} nodes, or prices that overflow: its "
            "dates are too many or too close, or its variance too large. Use estimate, with "
            "LSM(upper=True) for early exercise."
        )


def composite_rule(edges: Array) -> tuple[Array, Array]:
    """Increasing nodes, and their weights, for an integral from the first edge to the last."""
    nodes, weights = gauss_rule(_PANEL_NODES, False)
    widths = np.diff(edges)[:, np.newaxis]
    return (edges[:-1, np.newaxis] + widths * nodes).ravel(), (widths * weights).ravel()


def convolve(
    nodes: Array,
    weighted_values: Array,
    deviation: float,
    x: Array,
    factor: Callable[[Array, Array], Array] | None = None,
) -> Array:
    """``sum_j weighted_values[j] p(nodes[j] - x)`` for each x, where p is N(0, deviation^2).

    Each x needs only the band of consecutive nodes at which its density is not negligible. Any
    ``factor(x, nodes)`` multiplies the density.
    """
    starts = np.searchsorted(nodes, x - _TAIL_DEVIATIONS * deviation)
    stops = np.searchsorted(nodes, x + (_TAIL_DEVIATIONS + deviation) * deviation)
    band = int((stops - starts).max())
    starts = np.minimum(starts, nodes.size - band)
    sums, rows = np.empty(x.size), max(_CHUNK_NUMBERS // max(band, 1), 1)
    for row in range(0, x.size, rows):
        chunk = slice(row, row + rows)
        near = starts[chunk, np.newaxis] + np.arange(band)
        distances = (nodes[near] - x[chunk, np.newaxis]) / deviation
        densities = np.exp(-0.5 * distances**2)
        if factor is not None:
            densities *= factor(x[chunk, np.newaxis], nodes[near])
        sums[chunk] = np.einsum("ij,ij->i", densities, weighted_values[near])
    return sums / (deviation * math.sqrt(2 * math.pi))


def _exercise_boundaries(
    exercise: _ValueFunction, continuation: _ValueFunction, edges: Array
) -> list[float]:
    """The states at which the exercise value crosses the continuation value."""
    from scipy.optimize import brentq

    def advantage(x: float) -> float:
        point = np.array([x])
        return float(exercise(point)[0] - continuation(point)[0])

    # Look for changes of sign at the edges and at every third node, then solve within each.
    x = np.union1d(edges, composite_rule(edges)[0][1::3])
    now, later = exercise(x), continuation(x)
    distinct = np.abs(now - later) > _BOUNDARY_TOLERANCE * np.maximum(now, later)
    x, exercised = x[distinct], (now > later)[distinct]
    changes = np.flatnonzero(np.diff(exercised))
    return [brentq(advantage, x[k], x[k + 1], xtol=_BOUNDARY_TOLERANCE) for k in changes]


@frozen
class DividendLaw(PriceLaw):
    """The price at a time of one `BlackScholes` asset that pays cash dividends."""

    model: BlackScholes
    time: float

    @property
    def forward(self) -> float:  # type: ignore[override]
        return self.mean_payoff(0.0, 1, False)

    def out_of_the_money(self, strike: float, sign: int, digital: bool) -> float:
        return self.mean_payoff(strike, sign, digital)

    def mean_payoff(self, strike: float, sign: int, digital: bool) -> float:
        def paid(_: int, prices: Array) -> Array:
            moneyness = sign * (prices - strike)
            return np.where(moneyness > 0, 1.0 if digital else moneyness, 0.0)

        return backward_induction(self.model, (self.time,), paid, strike)
