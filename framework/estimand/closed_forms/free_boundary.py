"""Continuous exercise on one Black-Scholes asset, by finite differences.

The value V(t, S) solves ``min(-V_t - L V, V - f) = 0``, where f is the payoff and
``L V = vol^2 S^2 V_SS / 2 + (rate - dividend) S V_S - rate V``. Time is stepped by the backward
differentiation formula of order 2, and each step's complementarity problem is solved by policy
iteration (Reisinger and Witte 2012, "On the use of policy iteration as an easy way of pricing
American options"). Both grids are doubled until Richardson's extrapolation settles.
"""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from estimand.kernels.jit import Array
from estimand.models.black_scholes import BlackScholes
from estimand.models.timeline import discounts_of, drop_times
from estimand.options.payoffs import StrikePayoff
from estimand.options.schedule import with_breakpoints
from estimand.support.errors import Unsupported

_FIRST_NODES, _FIRST_STEPS = 200, 24  # They give three digits, from which errors fall steadily.
_MAX_DOUBLINGS = 6  # The last takes a few seconds.
_TAIL_DEVIATIONS = 7.0  # The value is linear in the price beyond, to 1e-12.
_CORE_DEVIATIONS = 0.3  # The nodes are evenly spaced within this many of the spot, then spread out.
_LEAST_PRICE = 1e-3  # Of the spot. Dividends may take a price this low; the next node is 0.
_MAX_LOG_RETURN = 300  # The squares of larger prices overflow.
# Two extrapolations must agree to this share of the value, or of `_SMALL` times the payoff's unit.
_TOLERANCE, _SMALL = 1e-6, 0.01
_LAST_TOLERANCE = 2e-5  # What is accepted of the finest grid.
_ROUNDING = 1e-13  # Relative. A smaller gain does not change the decision at a node.


def american_value(model: BlackScholes, payoff: StrikePayoff, maturity: float) -> float:
    """The value of a call, put or digital, to about six digits."""
    problem = _FreeBoundary(model, payoff, maturity)
    least = _SMALL * (1.0 if payoff.digital else abs(payoff.strike))
    values, limits = [problem.solve(0)], [math.inf] * 2
    for doublings in range(1, _MAX_DOUBLINGS + 1):
        values.append(problem.solve(doublings))
        limits.append(values[-1] + (values[-1] - values[-2]) / 3)
        # The change before the last counts too, since one agreement may be by chance.
        change = max(abs(limits[-1] - limits[-2]), abs(limits[-2] - limits[-3]) / 8)
        tolerance = _TOLERANCE if doublings < _MAX_DOUBLINGS else _LAST_TOLERANCE
        if change <= tolerance * max(limits[-1], least):
            return max(limits[-1], 0.0)
    raise Unsupported(
        f"Finite differences have not settled on this American's value, which is near "
        f"{limits[-1]:.5g}. Use estimate."
    )


class _FreeBoundary:
    """One option, cut into periods on which the model's parameters are constant."""

    def __init__(self, model: BlackScholes, payoff: StrikePayoff, maturity: float) -> None:
        self._spot, self._strike, self._payoff = model.initial_state.item(), payoff.strike, payoff
        times = np.array((0.0, *with_breakpoints((maturity,), model.breakpoints)))
        self._periods = np.diff(times)
        means, variances = (part[:, 0] for part in model.period_laws(times))
        interest = -np.diff(np.log(discounts_of(model, times)))
        self._yearly = np.array([variances, means + variances / 2, interest]) / self._periods
        self._drops = np.zeros(self._periods.size)  # At the end of each period.
        for time, (_, amount) in zip(
            drop_times(model, maturity), model.cash_dividends, strict=False
        ):
            self._drops[np.abs(times[1:] - time).argmin()] += np.sum(amount)
        deviation, drifts = math.sqrt(variances.sum()), np.cumsum(np.append(0.0, means))
        self._core = _CORE_DEVIATIONS * max(deviation, np.abs(drifts).max(), _TOLERANCE)
        reach = _TAIL_DEVIATIONS * deviation + self._core
        self._low, self._high = drifts.min() - reach, drifts.max() + reach + deviation**2
        if self._drops.any():
            self._low = min(self._low, math.log(_LEAST_PRICE))
        if max(self._high, -self._low) > _MAX_LOG_RETURN:
            raise Unsupported("This American's prices overflow. Give years, and 0.05 for 5%.")

    def _nodes(self, doublings: int) -> tuple[Array, int]:
        """Prices over the spot, from 0 up, with 1 and the strike among them; and the place of 1."""
        marks, strike = [self._low, 0.0, self._high], self._strike / self._spot
        if strike > 0 and self._low < math.log(strike) < self._high and abs(strike - 1) > 1e-9:
            marks = sorted([*marks, math.log(strike)])
        ends = np.arcsinh(np.array(marks) / self._core)
        counts = np.ceil(np.diff(ends) / np.ptp(ends) * _FIRST_NODES).astype(np.int64) << doublings
        places = np.append(0, np.cumsum(counts))
        logs = self._core * np.sinh(np.interp(np.arange(places[-1] + 1), places, ends))
        return np.append(0.0, np.exp(logs)), int(places[marks.index(0.0)]) + 1

    def _paid(self, nodes: Array) -> Array:
        moneyness = self._payoff.sign * (self._spot * nodes - self._strike)
        if self._payoff.digital:  # A price that touches the strike passes it at once.
            return np.where(moneyness >= -1e-9 * abs(self._strike), 1.0, 0.0)
        return np.asarray(np.maximum(moneyness, 0.0))

    def solve(self, doublings: int) -> float:
        """The value at the spot, on the first grids doubled so many times."""
        from scipy.interpolate import PchipInterpolator

        nodes, place = self._nodes(doublings)
        values = paid = self._paid(nodes)
        for k in reversed(range(self._periods.size)):
            if drop := self._drops[k] / self._spot:
                with np.errstate(over="ignore"):  # It takes the reciprocals of vanishing slopes.
                    after = PchipInterpolator(nodes, values)
                values = np.maximum(after(np.maximum(nodes - drop, 0.0)), paid)
            steps = math.ceil(_FIRST_STEPS * math.sqrt(self._periods[k] / self._periods.sum()))
            # The boundary moves like the root of the time from a period's end.
            elapsed = self._periods[k] * np.linspace(0, 1, (steps << doublings) + 1) ** 2
            values = _march(_generator(nodes, *self._yearly[:, k]), values, paid, np.diff(elapsed))
        return float(values[place])


def _generator(nodes: Array, variance: float, carry: float, rate: float) -> Array:
    """L's weights on the node below, the node itself and the node above, shape (3, nodes)."""
    bands, gaps, inner = np.zeros((3, nodes.size)), np.diff(nodes), nodes[1:-1]
    below, above, drift = gaps[:-1], gaps[1:], carry * inner
    # Where the drift outruns the noise, the least diffusion is added that keeps weights positive.
    diffusion = np.maximum(variance * inner**2, np.maximum(drift * above, -drift * below))
    bands[0, 1:-1] = (diffusion - drift * above) / (below * (below + above))
    bands[2, 1:-1] = (diffusion + drift * below) / (above * (below + above))
    bands[0, -1] = -carry * nodes[-1] / gaps[-1]  # The value is linear at the top.
    bands[1] = -bands[0] - bands[2] - rate
    return bands


def _march(generator: Array, values: Array, paid: Array, steps: Array) -> Array:
    """Take these steps back in time, the first by the implicit Euler rule."""
    earlier, exercised = values, (values <= paid) & (paid > 0)
    for before, step in itertools.pairwise([math.inf, *steps.tolist()]):
        ratio = step / before
        share = (1 + ratio) / (1 + 2 * ratio)
        known = values + ratio**2 / (1 + 2 * ratio) * (values - earlier)
        matrix = -share * step * generator
        matrix[1] += 1
        earlier, (values, exercised) = values, _complementary(matrix, known, paid, exercised)
    return values


def _complementary(
    matrix: Array, known: Array, paid: Array, exercised: NDArray[np.bool_]
) -> tuple[Array, NDArray[np.bool_]]:
    """Solve ``min(A v - known, v - paid) = 0`` from a guess at where the second is 0."""
    from scipy.linalg.lapack import dgtsv

    slack = _ROUNDING * paid
    for _ in range(known.size):
        below, diagonal, above = matrix * ~exercised
        diagonal += exercised
        values = dgtsv(below[1:], diagonal, above[:-1], np.where(exercised, paid, known))[3]
        residuals = matrix[1] * values - known
        residuals[1:] += matrix[0, 1:] * values[:-1]
        residuals[:-1] += matrix[2, :-1] * values[1:]
        better = np.where(exercised, residuals >= -slack * matrix[1], values < paid - slack)
        better &= paid > 0
        if np.array_equal(better, exercised):
            break
        exercised = better
    return values, exercised
