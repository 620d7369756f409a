"""Integrating across a kink when phi can only be evaluated."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from estimand.plugin import Array, Indices, Kink, Noise, Problem, Seed, gauss_rule, kernel
from estimand_smoothing_asgq._smoothing.direction import Rotation
from estimand_smoothing_asgq._smoothing.normal import bell, normal_mass
from estimand_smoothing_asgq._smoothing.part import Part
from estimand_smoothing_asgq._smoothing.roots import Intervals, positive_intervals

_DEGREE = 8
_LOBATTO = -np.cos(np.linspace(0, math.pi, _DEGREE + 1))
_TO_POWERS = np.linalg.inv(np.vander(_LOBATTO, increasing=True)).T
_SCAN = np.linspace(-1, 1, 7)
_LEGENDRE_POINTS = 24
_FIRST_REACH = _FIRST_WIDTH = 8.0
_MOST_REACH = 32.0
_LEAST_WIDTH = 0.25
_PILOT_POINTS = 32
_PILOT_SPREAD = 1.25  # Wrinkles in phi, as where a variance is clipped, lie mostly in the tails.
_ROUNDING = 1e-13
_SMALLEST_WEIGHT = 1e-200
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Accuracy(NamedTuple):
    """The one-dimensional rule may err by ``max(absolute, relative * abs(value))``."""

    absolute: float
    relative: float


_OUTRIGHT = Accuracy(0.0, 1e-12)  # With one line in all, accuracy costs nothing.


class Panels(NamedTuple):
    """Equal panels from `-reach` to `reach`, on each of which phi is taken for a polynomial."""

    reach: float
    width: float

    @property
    def centres(self) -> Array:
        """Shape (panels,)."""
        return np.arange(self.width / 2 - self.reach, self.reach, self.width)

    @property
    def nodes(self) -> Array:
        """Chebyshev points, shape (panels * degree + 1,). Neighbours share an end."""
        inner = self.centres[:, np.newaxis] + self.width / 2 * _LOBATTO[:-1]
        return np.append(inner, self.reach)


class Numerical(Part):
    """Tabulates phi along the direction, in one call of the problem for a whole block.

    Roots and integrals then come from the table's interpolant. A pilot widens and refines the
    table until it is accurate enough, or its panels are `least_width` wide, and measures the error
    that is left.

    Attributes
    ----------
    accurate : bool
        Whether the accuracy was reached.
    """

    name = "numerical"

    def __init__(
        self,
        problem: Problem,
        kink: Kink,
        direction: Array,
        accuracy: Accuracy,
        least_width: float = _LEAST_WIDTH,
    ) -> None:
        self._problem, self._kink = problem, kink
        self._rotation = Rotation(direction, problem.noise.normal)
        self.noise = Noise(self._rotation.remaining)
        accuracy = accuracy if self.noise.dim else _OUTRIGHT
        self._panels, self.error, self.accurate = self._tuned(accuracy, least_width)
        self.cost = self._panels.nodes.size
        self.width = self.cost * problem.width

    def evaluate(self, noise: Array) -> list[Array]:
        plane = self._rotation.across(noise)
        return [self._integrals(self._table(plane, self._panels.nodes), self._panels)]

    def _table(self, plane: Array, nodes: Array) -> Array:
        """Phi, shape (n, k), at `nodes`, shape (k,) or (n, k), on the lines through a plane."""
        direction = self._rotation.direction[:, np.newaxis, np.newaxis]
        rows = (plane[:, :, np.newaxis] + direction * nodes).reshape(len(plane), -1)
        return self._kink.moneyness(self._problem.inputs(rows.T)).reshape(plane.shape[1], -1)

    def _integrals(self, table: Array, panels: Panels) -> Array:
        powers, centres, half = _interpolants(table), panels.centres, panels.width / 2
        owner, low, high = positive_intervals(powers, _SCAN)
        point, panel = np.divmod(owner, len(centres))
        middle = centres[panel]
        if self._kink.digital:
            paid = normal_mass(middle + half * low, middle + half * high)
        else:
            nodes, weights = gauss_rule(_LEGENDRE_POINTS, False)
            places = low[:, np.newaxis] + np.outer(high - low, nodes)
            values = bell(middle[:, np.newaxis] + half * places)
            _times_polynomial(powers, owner, places, values)
            paid = values @ weights * (high - low) * (half / _ROOT_TWO_PI)
        return np.bincount(point, paid, len(table)).astype(np.float64)

    def _pilot(self) -> Array:
        """A few fixed points of the plane, shape (dim, points)."""
        shape = (_PILOT_POINTS if self.noise.dim else 1, self.noise.dim)
        uniforms = Seed(("pilot",)).generator().random(shape)
        return self._rotation.across(
            np.where(self.noise.mask, _PILOT_SPREAD * special.ndtri(uniforms), uniforms)
        )

    def _tuned(self, accuracy: Accuracy, least_width: float) -> tuple[Panels, float, bool]:
        plane, panels = self._pilot(), Panels(_FIRST_REACH, _FIRST_WIDTH)
        values = self._integrals(self._table(plane, panels.nodes), panels)
        while True:
            finer = Panels(panels.reach, panels.width / 2)
            table = self._table(plane, finer.nodes)
            better = self._integrals(table, finer)
            allowed = max(accuracy.absolute, accuracy.relative * better.mean())
            edge = 1.0 if self._kink.digital else np.abs(table[:, [0, -1]]).mean()
            beyond = 4 * edge * special.ndtr(-panels.reach)
            gap = 2 * np.abs(better - values).mean()
            if beyond > allowed and panels.reach < _MOST_REACH:
                panels = Panels(panels.reach + 4, panels.width)
                values = self._integrals(self._table(plane, panels.nodes), panels)
            elif gap > allowed and panels.width > least_width:
                panels, values = finer, better
            else:
                return panels, float(gap + beyond + _ROUNDING * better.mean()), bool(gap <= allowed)


class Laguerre(Numerical):
    """Newton's method to a tolerance, then Gauss rules on phi itself, on every side of each root.

    Bayer, Ben Hammouda and Tempone (2022), equation (2.17) and Remark 2.4. Its error is measured
    against the rule of `Numerical`, which also supplies the interpolant whose roots are sought.
    """

    name = "Laguerre"

    def __init__(
        self, problem: Problem, kink: Kink, direction: Array, points: int, tolerance: float
    ) -> None:
        super().__init__(problem, kink, direction, Accuracy(0.0, 1e-11))
        self._points, self._tolerance = points, tolerance
        plane = self._pilot()
        table = self._table(plane, self._panels.nodes)
        gaps = self._by_rules(plane, table) - self._integrals(table, self._panels)
        self.error += 2 * float(np.abs(gaps).mean())
        self.cost += points
        self.width += points * problem.width

    def evaluate(self, noise: Array) -> list[Array]:
        plane = self._rotation.across(noise)
        return [self._by_rules(plane, self._table(plane, self._panels.nodes))]

    def _stretches(self, table: Array) -> Intervals:
        """Where phi is positive, joined across panels; infinite where it is so at the edge."""
        centres, reach = self._panels.centres, self._panels.reach
        owner, *ends = positive_intervals(_interpolants(table), _SCAN, tolerance=self._tolerance)
        point, panel = np.divmod(owner, len(centres))
        low, high = centres[panel] + self._panels.width / 2 * np.array(ends)
        apart = np.ones(len(point) + 1, dtype=np.bool_)
        apart[1:-1] = (point[1:] != point[:-1]) | (low[1:] != high[:-1])
        point, low, high = point[apart[:-1]], low[apart[:-1]], high[apart[1:]]
        low[low == -reach], high[high == reach] = -math.inf, math.inf
        whole = np.isinf(low) & np.isinf(high)  # With no root, the line is cut at 0.
        return Intervals(
            np.append(point, point[whole]),
            np.append(np.where(whole, 0.0, low), low[whole]),
            np.append(high, np.zeros(whole.sum())),
        )

    def _by_rules(self, plane: Array, table: Array) -> Array:
        point, low, high = self._stretches(table)
        tail = np.isinf(high - low)[:, np.newaxis]
        start = np.where(np.isinf(low), high, low)[:, np.newaxis]
        scale = np.where(np.isinf(low), -1.0, np.where(np.isinf(high), 1.0, high - low))
        rule = np.where(tail, _laguerre(self._points), _legendre(self._points))
        nodes = start + scale[:, np.newaxis] * rule[0]
        weights = np.abs(scale)[:, np.newaxis] * rule[1] * bell(nodes) / _ROOT_TWO_PI
        if not self._kink.digital and point.size:
            nodes = np.where(weights > _SMALLEST_WEIGHT, nodes, start)  # Phi might overflow there.
            weights *= np.maximum(self._table(plane[:, point], nodes), 0.0)
        return np.bincount(point, weights.sum(axis=1), len(table)).astype(np.float64)


def _legendre(points: int) -> Array:
    return np.array(gauss_rule(points, False))[:, np.newaxis]


@functools.lru_cache(maxsize=32)
def _laguerre(points: int) -> Array:
    """Nodes, and weights for a plain integral from 0 to infinity; shape (2, 1, points)."""
    nodes, weights = special.roots_laguerre(points)
    return np.array([nodes, weights * np.exp(nodes)])[:, np.newaxis]


def _interpolants(table: Array) -> Array:
    """Each panel's polynomial on (-1, 1), shape (n * panels, degree + 1), in ascending powers."""
    places = np.arange(0, table.shape[1] - 1, _DEGREE)[:, np.newaxis] + np.arange(_DEGREE + 1)
    return np.asarray(table[:, places].reshape(-1, _DEGREE + 1) @ _TO_POWERS)


@kernel
def _times_polynomial(powers: Array, owner: Indices, places: Array, values: Array) -> None:
    for row in range(owner.size):
        coefficients, at, scaled = powers[owner[row]], places[row], values[row]
        for i in range(at.size):
            total = 0.0
            for k in range(_DEGREE, -1, -1):
                total = total * at[i] + coefficients[k]
            scaled[i] *= total
