"""The one-asset Black-Scholes Bermudan, by backward induction with Gauss-Legendre panels.

Bellman's equation is V_i = max(f_i, C_i), where f_i is the exercise value and the continuation
value is C_i(x) = E[V_(i+1)(X_(i+1)) | X_i = x]. The state x is the log-return less its mean, a
Brownian motion, so C_i is the convolution of V_(i+1) with a normal density. V_(i+1) is smooth
between the strike and the exercise boundaries, so panels that end at those points integrate it
almost exactly. All values are discounted to time 0.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from attrs import evolve

from estimand.closed_forms.exact import closed_form, reads_last_price
from estimand.core.result import Value
from estimand.kernels.gauss import gauss_rule
from estimand.kernels.jit import Array
from estimand.models.black_scholes import BlackScholes
from estimand.options.bermudan import Bermudan
from estimand.options.payoffs import StrikePayoff
from estimand.support.errors import Unsupported

_MAX_NODES = (
    2**22
)  # Over all the dates. Each node costs tens of exponentials, so it bounds the time.
_TAIL_DEVIATIONS = 8.5  # The normal tail beyond this many standard deviations is below 1e-16.
# A panel's width, in standard deviations of a period, and its nodes. Narrower panels or more nodes
# cost time in proportion; a rule of degree 19 already follows a normal density over this width.
_PANEL_DEVIATIONS, _PANEL_NODES = 2.5, 10
_MAX_LOG_RETURN = 600  # exp overflows at 709; the rest is room for the spot and the discount.
_CHUNK_NUMBERS = 2**16  # The densities that are computed at once, few enough to stay in the cache.
# Values closer than this, relatively, may differ only by the quadrature's error. A boundary is
# located to the same accuracy.
_BOUNDARY_TOLERANCE = 1e-11

_ValueFunction = Callable[[Array], Array]
"""Maps states, shape (n,), to values, shape (n,)."""


@closed_form.register
def _bermudan_value(option: Bermudan) -> Value:
    if option.constant and option.european.stepping is None:
        return option.evaluate(option.noise.centre[np.newaxis])[0]
    model, values = option.model, []
    for single in option.singly():
        payoff = single.payoff
        # LogNormal gives the law at each time, but not that the increments are independent.
        if not (
            isinstance(model, BlackScholes)
            and isinstance(payoff, StrikePayoff)
            and reads_last_price(option.european, payoff)
        ):
            raise Unsupported(
                "A Bermudan has an exact value only for a call, put or digital on one "
                "BlackScholes asset. For any other, use estimate with LSM(upper=True)."
            )
        if model.deterministic:
            values.append(_bermudan_value(evolve(single, model=evolve(model, scheme="exact"))))
        else:
            values.append(_backward_induction(single, model, payoff.strike))
    return np.array(values) if isinstance(option.payoff, tuple) else values[0]


def _backward_induction(option: Bermudan, model: BlackScholes, strike: float) -> float:
    drift, variance = (part.item() for part in model.log_normal_law(1.0))
    spot, times = model.initial_state.item(), np.array(option.times)
    first = int(times[0] == 0)  # The first date after time 0.
    deviations = np.sqrt(variance * np.diff(times, prepend=0.0))  # Of the period before each date.
    # A panel must resolve the density that leads to its date, and the one that smooths its values.
    widths = _PANEL_DEVIATIONS * np.minimum(deviations, np.append(deviations[1:], np.inf))
    lows = -_TAIL_DEVIATIONS * np.sqrt(variance * times)
    highs = (
        variance * times - lows
    )  # A call grows like e^x, which shifts the density by a variance.
    _check_size((highs - lows)[first:] / widths[first:], highs[-1] + abs(drift) * times[-1])

    def exercise_at(date: int, x: Array) -> Array:
        return option.exercise_value(date, spot * np.exp(x + drift * times[date])[:, np.newaxis])

    continuation: _ValueFunction = np.zeros_like
    for date in reversed(range(first, times.size)):
        low, high, exercise = lows[date], highs[date], partial(exercise_at, date)
        edges = np.linspace(low, high, math.ceil((high - low) / widths[date]) + 1)
        if strike > 0 and low < (kink := math.log(strike / spot) - drift * times[date]) < high:
            edges = np.union1d(edges, [kink])
        edges = np.union1d(edges, _exercise_boundaries(exercise, continuation, edges))
        nodes, weights = _composite_rule(edges)
        weighted_values = weights * np.maximum(exercise(nodes), continuation(nodes))
        continuation = partial(_convolve, nodes, weighted_values, deviations[date])
    origin = np.zeros(1)
    return float(max(continuation(origin)[0], exercise_at(0, origin)[0] if first else 0.0))


def _check_size(panels: Array, largest_log_return: float) -> None:
    if not panels.sum() * _PANEL_NODES <= _MAX_NODES or largest_log_return > _MAX_LOG_RETURN:
        raise Unsupported(
            f"This Bermudan's exact value needs more than {_MAX_NODES:,} nodes, or prices that "
            "overflow: its dates are too many or too close, or its variance too large. Use "
            "estimate with LSM(upper=True)."
        )


def _composite_rule(edges: Array) -> tuple[Array, Array]:
    """Increasing nodes, and their weights, for an integral from the first edge to the last."""
    nodes, weights = gauss_rule(_PANEL_NODES, False)
    widths = np.diff(edges)[:, np.newaxis]
    return (edges[:-1, np.newaxis] + widths * nodes).ravel(), (widths * weights).ravel()


def _convolve(nodes: Array, weighted_values: Array, deviation: float, x: Array) -> Array:
    """``sum_j weighted_values[j] p(nodes[j] - x)`` for each x, where p is N(0, deviation^2).

    Each x needs only the band of consecutive nodes at which its density is not negligible.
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
        sums[chunk] = np.einsum("ij,ij->i", np.exp(-0.5 * distances**2), weighted_values[near])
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
    x = np.union1d(edges, _composite_rule(edges)[0][1::3])
    now, later = exercise(x), continuation(x)
    distinct = np.abs(now - later) > _BOUNDARY_TOLERANCE * np.maximum(now, later)
    x, exercised = x[distinct], (now > later)[distinct]
    changes = np.flatnonzero(np.diff(exercised))
    return [brentq(advantage, x[k], x[k + 1], xtol=_BOUNDARY_TOLERANCE) for k in changes]
