"""The paper's rule: find the roots of phi, then take Gauss rules on either side of each.

Bayer, Ben Hammouda and Tempone (2022), sections 2.2.1 and 2.2.2, with Remark 2.4 for several roots.
"""

import functools
import math

import numpy as np
from attrs import frozen
from scipy import special

from estimand.plugin import Array, gauss_rule
from estimand_smoothing_asgq._rules.tabulated import MIN_PANEL_WIDTH, EachOutput, Lines, Tabulated
from estimand_smoothing_asgq._smoothing.normal import ROOT_TWO_PI, gaussian
from estimand_smoothing_asgq._smoothing.roots import Intervals
from estimand_smoothing_asgq._smoothing.rule import Accuracy, Outputs, Preintegral, Rule

# The table of phi is nearly exact, so that the errors left are the two that the paper studies.
_TABLE_ACCURACY = Accuracy(0.0, 1e-11)
_NEGLIGIBLE_WEIGHT = 1e-200  # Phi is not evaluated at such a node, since it might overflow there.


@frozen
class LaguerreRule(Rule):
    """For any `Kink`, with the paper's M_Lag as `points` and its TOL_Newton as `tolerance`."""

    points: int
    tolerance: float

    def integrate(self, outputs: Outputs) -> Preintegral:
        lines = (Lines.of(outputs, kink) for kink in outputs.functions)
        return EachOutput([_Laguerre(each, self.points, self.tolerance) for each in lines])


class _Laguerre(Preintegral):
    """Equation (2.17) for one output.

    Newton's method runs on an interpolant of phi, which also brackets every root. The error is
    measured against the integral of that interpolant.
    """

    name = "Laguerre"

    def __init__(self, lines: Lines, points: int, tolerance: float) -> None:
        self._lines, self._points, self._tolerance = lines, points, tolerance
        reference = Tabulated(lines, _TABLE_ACCURACY, MIN_PANEL_WIDTH)
        self._panels, self.noise = reference.panels, reference.noise
        self.cost, self.width = reference.cost + points, reference.width + points * lines.width
        origins = lines.pilot_origins()
        table = lines.table(origins, self._panels.nodes)
        values = self._preintegrate(origins, self._between_roots(table))
        gaps = values - self._panels.integrals(table, digital=lines.digital)
        self.error = reference.error + 2 * float(np.abs(gaps).mean())  # Doubled for safety.

    def evaluate(self, noise: Array) -> list[Array]:
        origins = self._lines.rotation.across(noise)
        intervals = self._between_roots(self._lines.table(origins, self._panels.nodes))
        return [self._preintegrate(origins, intervals)]

    def _between_roots(self, table: Array) -> Intervals:
        """Step 1, equation (2.14): where phi is positive; to infinity, if at the table's end."""
        line, low, high = self._panels.positive_intervals(table, self._tolerance)
        # Join the pieces that meet at a panel's end.
        apart = np.ones(len(line) + 1, dtype=np.bool_)
        apart[1:-1] = (line[1:] != line[:-1]) | (low[1:] != high[:-1])
        line, low, high = line[apart[:-1]], low[apart[:-1]], high[apart[1:]]
        reach = self._panels.reach
        low[low == -reach], high[high == reach] = -math.inf, math.inf
        whole = np.isinf(low) & np.isinf(high)  # With no root, the line is cut at 0.
        return Intervals(
            np.append(line, line[whole]),
            np.append(np.where(whole, 0.0, low), low[whole]),
            np.append(high, np.zeros(whole.sum())),
        )

    def _preintegrate(self, origins: Array, intervals: Intervals) -> Array:
        """Step 2, equation (2.18): Laguerre's rule on a half-line, and Legendre's between roots."""
        line, low, high = intervals
        half_line = np.isinf(high - low)[:, np.newaxis]
        start = np.where(np.isinf(low), high, low)[:, np.newaxis]
        scale = np.where(np.isinf(low), -1.0, np.where(np.isinf(high), 1.0, high - low))
        rule = np.where(half_line, _laguerre(self._points), _legendre(self._points))
        nodes = start + scale[:, np.newaxis] * rule[0]
        weights = np.abs(scale)[:, np.newaxis] * rule[1] * gaussian(nodes) / ROOT_TWO_PI
        if not self._lines.digital and line.size:
            nodes = np.where(weights > _NEGLIGIBLE_WEIGHT, nodes, start)
            weights *= np.maximum(self._lines.table(origins[:, line], nodes), 0.0)
        return np.bincount(line, weights.sum(axis=1), origins.shape[1]).astype(np.float64)


def _legendre(points: int) -> Array:
    """Nodes and weights on (0, 1), shape (2, 1, points)."""
    return np.array(gauss_rule(points, False))[:, np.newaxis]


@functools.lru_cache(maxsize=32)
def _laguerre(points: int) -> Array:
    """Nodes, and weights for a plain integral from 0 to infinity; shape (2, 1, points)."""
    nodes, weights = special.roots_laguerre(points)
    return np.array([nodes, weights * np.exp(nodes)])[:, np.newaxis]
