"""The one-asset Black-Scholes Bermudan, by backward induction with Gauss-Legendre panels.

The value of waiting is a Gaussian average of the next date's value. That value is smooth between
the strike and the exercise boundaries, so panels that end at those points integrate it almost
exactly. Positions are those of the Brownian motion: the log-return less its mean.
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

MAX_NODES = 2**22
_REACH = 8.5  # Standard deviations. The normal tail beyond is below 1e-16.
_PANEL = 2.5  # Its width, in standard deviations of a period.
_PANEL_NODES = 10
_BLOCK_NUMBERS = 2**16

_Curve = Callable[[Array], Array]


@closed_form.register
def _bermudan_value(option: Bermudan) -> Value:
    if option.constant and option.european.stepping is None:
        return option.evaluate(option.noise.centre[np.newaxis])[0]
    model, values = option.model, []
    for single in option.singly():
        payoff = single.payoff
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
            values.append(_induct(single, model, payoff.strike))
    return np.array(values) if isinstance(option.payoff, tuple) else values[0]


def _induct(option: Bermudan, model: BlackScholes, strike: float) -> float:
    drift, variance = (part.item() for part in model.log_normal_law(1.0))
    spot, times = model.initial_state.item(), np.array(option.times)
    first = int(times[0] == 0)
    spreads = np.sqrt(variance * np.diff(times, prepend=0.0))
    # A panel must resolve the density that leads to its date, and the one that smooths its values.
    widths = _PANEL * np.minimum(spreads, np.append(spreads[1:], np.inf))
    lows = -_REACH * np.sqrt(variance * times)
    highs = variance * times - lows  # A call's value shifts the weight upwards.
    _check_size((highs - lows)[first:] / widths[first:], highs[-1] + abs(drift) * times[-1])

    def paid(date: int, x: Array) -> Array:
        return option.exercise_value(date, spot * np.exp(x + drift * times[date])[:, np.newaxis])

    waiting: _Curve = np.zeros_like
    for date in reversed(range(first, times.size)):
        low, high, exercise = lows[date], highs[date], partial(paid, date)
        edges = np.linspace(low, high, math.ceil((high - low) / widths[date]) + 1)
        if strike > 0 and low < (kink := math.log(strike / spot) - drift * times[date]) < high:
            edges = np.union1d(edges, [kink])
        edges = np.union1d(edges, _boundaries(exercise, waiting, edges))
        nodes, weights = _panels(edges)
        masses = weights * np.maximum(exercise(nodes), waiting(nodes))
        waiting = partial(_average, nodes, masses, spreads[date])
    origin = np.zeros(1)
    return float(max(waiting(origin)[0], paid(0, origin)[0] if first else 0.0))


def _check_size(panels: Array, largest_log_return: float) -> None:
    if not panels.sum() * _PANEL_NODES <= MAX_NODES or largest_log_return > 600:
        raise Unsupported(
            f"This Bermudan's exact value needs more than {MAX_NODES:,} nodes, or prices that "
            "overflow: its dates are too many or too close, or its variance too large. Use "
            "estimate with LSM(upper=True)."
        )


def _panels(edges: Array) -> tuple[Array, Array]:
    """Increasing nodes, and their weights, for an integral from the first edge to the last."""
    nodes, weights = gauss_rule(_PANEL_NODES, False)
    widths = np.diff(edges)[:, np.newaxis]
    return (edges[:-1, np.newaxis] + widths * nodes).ravel(), (widths * weights).ravel()


def _average(nodes: Array, masses: Array, spread: float, x: Array) -> Array:
    """The sum of the masses under the normal density around each x, over the nodes in reach."""
    starts = np.searchsorted(nodes, x - _REACH * spread)
    band = int((np.searchsorted(nodes, x + (_REACH + spread) * spread) - starts).max())
    starts = np.minimum(starts, nodes.size - band)
    sums, rows = np.empty(x.size), max(_BLOCK_NUMBERS // max(band, 1), 1)
    for row in range(0, x.size, rows):
        part = slice(row, row + rows)
        near = starts[part, np.newaxis] + np.arange(band)
        distances = (nodes[near] - x[part, np.newaxis]) / spread
        sums[part] = np.einsum("ij,ij->i", np.exp(-0.5 * distances**2), masses[near])
    return sums / (spread * math.sqrt(2 * math.pi))


def _boundaries(exercise: _Curve, waiting: _Curve, edges: Array) -> list[float]:
    """Where exercise and waiting change places, apart from changes that are only rounding."""
    from scipy.optimize import brentq

    def edge(x: float) -> float:
        point = np.array([x])
        return float(exercise(point)[0] - waiting(point)[0])

    probes = np.union1d(edges, _panels(edges)[0][1::3])
    paid, held = exercise(probes), waiting(probes)
    clear = np.abs(paid - held) > 1e-11 * np.maximum(paid, held)
    probes, better = probes[clear], (paid > held)[clear]
    changes = np.flatnonzero(np.diff(better))
    return [brentq(edge, probes[k], probes[k + 1], xtol=1e-11) for k in changes]
