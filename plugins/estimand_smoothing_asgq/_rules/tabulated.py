"""The rule for a phi that can only be evaluated: tabulate it, and integrate the interpolant."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from attrs import frozen
from scipy import special

from estimand.plugin import Array, Indices, Kink, Noise, Seed, gauss_rule, kernel
from estimand_smoothing_asgq._smoothing.direction import Rotation
from estimand_smoothing_asgq._smoothing.normal import ROOT_TWO_PI, gaussian, normal_mass
from estimand_smoothing_asgq._smoothing.roots import Intervals, positive_intervals
from estimand_smoothing_asgq._smoothing.rule import Accuracy, Outputs, Preintegral, Rule

# On each panel phi is interpolated at Chebyshev-Lobatto points. At this degree two panels, or 17
# points, follow an exponential of moderate volatility to several digits.
_DEGREE = 8
_LOBATTO = -np.cos(np.linspace(0, math.pi, _DEGREE + 1))
_TO_POWERS = np.linalg.inv(np.vander(_LOBATTO, increasing=True)).T
_SCAN = np.linspace(-1, 1, 7)  # A smooth phi turns at most once in a sixth of a panel.
_LEGENDRE_POINTS = 24  # They integrate the polynomial times the density on the widest panel.

# The table first reaches 8 standard deviations, beyond which lies 1e-15 of the probability. It is
# widened in steps for a rare event, at most to where the density nears underflow.
_FIRST_REACH, _REACH_STEP, _MAX_REACH = 8.0, 4, 32.0
_FIRST_PANEL_WIDTH = 8.0
MIN_PANEL_WIDTH = 0.25  # A line then takes over 500 calls. A phi that needs more is not smooth.

_PILOT_LINES = 32  # Enough for the mean gap between two rules, which is needed only roughly.
_PILOT_SCALE = 1.25  # Rough spots in phi, as where a variance is clipped, lie mostly in the tails.
_RELATIVE_ROUNDING = 1e-13  # That of the interpolation and the sums.
_SINGLE_LINE_ACCURACY = Accuracy(0.0, 1e-12)  # With one line in all, accuracy costs nothing.


@frozen
class TabulatedRule(Rule):
    """For any `Kink`, along the direction that `Smoothed` was given."""

    def integrate(self, outputs: Outputs) -> Preintegral:
        return EachOutput(tables_for(outputs))


def tables_for(outputs: Outputs, min_width: float = MIN_PANEL_WIDTH) -> list["Tabulated"]:
    """A tabulated rule for each of the outputs."""
    lines = (Lines.of(outputs, kink) for kink in outputs.functions)
    return [Tabulated(each, outputs._accuracy, min_width) for each in lines]


class EachOutput(Preintegral):
    """Rules for one output each, on the same lines."""

    def __init__(self, singles: Sequence[Preintegral]) -> None:
        self._singles, self.name, self.noise = singles, singles[0].name, singles[0].noise
        self.width = max(each.width for each in singles)
        self.cost = sum(each.cost for each in singles)
        self.error = max(each.error for each in singles)

    def evaluate(self, noise: Array) -> list[Array]:
        return [values for each in self._singles for values in each.evaluate(noise)]


@frozen(eq=False)
class Lines:
    """Phi on the lines along one direction: the function P of equation (2.14).

    Attributes
    ----------
    phi : callable
        From the original problem's noise, shape (n, dim), to shape (n,).
    digital : bool
        Whether the payoff is the indicator of ``phi > 0``, and not the positive part.
    rotation : Rotation
    width : int
        The original problem's.
    """

    phi: Callable[[Array], Array]
    digital: bool
    rotation: Rotation
    width: int

    @classmethod
    def of(cls, outputs: Outputs, kink: Kink) -> "Lines":
        """The lines of one of the outputs."""
        rotation = Rotation(outputs._direction, outputs.problem.noise.normal)
        return cls(outputs._phi(kink), kink.digital, rotation, outputs.problem.width)

    def table(self, origins: Array, nodes: Array) -> Array:
        """Phi, shape (n, k), at `nodes`, (k,) or (n, k), on lines through `origins`, (dim, n)."""
        direction = self.rotation.direction[:, np.newaxis, np.newaxis]
        rows = (origins[:, :, np.newaxis] + direction * nodes).reshape(len(origins), -1)
        return self.phi(rows.T).reshape(origins.shape[1], -1)

    def pilot_origins(self) -> Array:
        """The origins of a few fixed lines, shape (dim, lines)."""
        noise = Noise(self.rotation.remaining)
        shape = (_PILOT_LINES if noise.dim else 1, noise.dim)
        uniforms = Seed(("pilot",)).generator().random(shape)
        points = np.where(noise.mask, _PILOT_SCALE * special.ndtri(uniforms), uniforms)
        return self.rotation.across(points)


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

    def positive_intervals(self, table: Array, tolerance: float) -> Intervals:
        """Where each line's interpolant is positive, cut at the panels' ends."""
        centres = self.centres
        row, *ends = positive_intervals(_interpolants(table), _SCAN, tolerance=tolerance)
        line, panel = np.divmod(row, len(centres))
        return Intervals(line, *(centres[panel] + self.width / 2 * np.array(ends)))

    def integrals(self, table: Array, *, digital: bool) -> Array:
        """The payoff's mean on each line, shape (n,), from phi at the `nodes`, shape (n, nodes)."""
        powers, centres, half = _interpolants(table), self.centres, self.width / 2
        row, low, high = positive_intervals(powers, _SCAN)
        line, panel = np.divmod(row, len(centres))
        middle = centres[panel]
        if digital:
            pieces = normal_mass(middle + half * low, middle + half * high)
        else:
            nodes, weights = gauss_rule(_LEGENDRE_POINTS, False)
            points = low[:, np.newaxis] + np.outer(high - low, nodes)
            values = gaussian(middle[:, np.newaxis] + half * points)
            _times_polynomial(powers, row, points, values)
            pieces = values @ weights * (high - low) * (half / ROOT_TWO_PI)
        return np.bincount(line, pieces, len(table)).astype(np.float64)


class Tabulated(Preintegral):
    """Tabulates phi along each line, in one call of the problem for a whole block.

    Roots and integrals then come from the table's interpolant. A pilot widens and refines the
    table until it is accurate enough, or its panels are `min_width` wide, and measures the error
    that is left.

    Attributes
    ----------
    panels : Panels
    accurate : bool
        Whether the accuracy was reached.
    """

    name = "numerical"

    def __init__(self, lines: Lines, accuracy: Accuracy, min_width: float) -> None:
        self._lines, self.noise = lines, Noise(lines.rotation.remaining)
        accuracy = accuracy if self.noise.dim else _SINGLE_LINE_ACCURACY
        self.panels, self.error, self.accurate = _tuned_panels(lines, accuracy, min_width)
        self.cost = nodes = self.panels.nodes.size
        self.width = nodes * lines.width

    def evaluate(self, noise: Array) -> list[Array]:
        table = self._lines.table(self._lines.rotation.across(noise), self.panels.nodes)
        return [self.panels.integrals(table, digital=self._lines.digital)]


def _tuned_panels(lines: Lines, accuracy: Accuracy, min_width: float) -> tuple[Panels, float, bool]:
    """The panels, a bound on their error, and whether they meet the accuracy."""
    origins, panels = lines.pilot_origins(), Panels(_FIRST_REACH, _FIRST_PANEL_WIDTH)
    values = panels.integrals(lines.table(origins, panels.nodes), digital=lines.digital)
    while True:
        finer = Panels(panels.reach, panels.width / 2)
        table = lines.table(origins, finer.nodes)
        better = finer.integrals(table, digital=lines.digital)
        allowed = max(accuracy.absolute, accuracy.relative * better.mean())
        # Both errors are doubled for safety. The first is that of the two tails beyond the table.
        at_ends = 1.0 if lines.digital else np.abs(table[:, [0, -1]]).mean()
        truncation = 4 * at_ends * special.ndtr(-panels.reach)
        interpolation = 2 * np.abs(better - values).mean()
        if truncation > allowed and panels.reach < _MAX_REACH:
            panels = Panels(panels.reach + _REACH_STEP, panels.width)
            values = panels.integrals(lines.table(origins, panels.nodes), digital=lines.digital)
        elif interpolation > allowed and panels.width > min_width:
            panels, values = finer, better
        else:
            error = interpolation + truncation + _RELATIVE_ROUNDING * better.mean()
            return panels, float(error), bool(interpolation <= allowed)


def _interpolants(table: Array) -> Array:
    """Each panel's polynomial on (-1, 1), shape (n * panels, degree + 1), in ascending powers."""
    columns = np.arange(0, table.shape[1] - 1, _DEGREE)[:, np.newaxis] + np.arange(_DEGREE + 1)
    return np.asarray(table[:, columns].reshape(-1, _DEGREE + 1) @ _TO_POWERS)


@kernel
def _times_polynomial(powers: Array, owner: Indices, points: Array, values: Array) -> None:
    """Multiply each row of `values` by the polynomial ``powers[owner[row]]`` at its `points`."""
    for row in range(owner.size):
        coefficients, at, scaled = powers[owner[row]], points[row], values[row]
        for i in range(at.size):
            total = 0.0
            for k in range(_DEGREE, -1, -1):
                total = total * at[i] + coefficients[k]
            scaled[i] *= total
