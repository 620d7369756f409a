"""The rule for a phi that can only be evaluated: tabulate it, and integrate the interpolant."""

from collections.abc import Callable, Sequence

import numpy as np
from attrs import frozen
from scipy import special

from estimand.plugin import Array, Kink, Noise, Seed
from estimand_smoothing_asgq._rules.panels import Panels
from estimand_smoothing_asgq._smoothing.direction import Rotation
from estimand_smoothing_asgq._smoothing.rule import Accuracy, Outputs, Preintegral, Rule

# The table first reaches 8 standard deviations, beyond which lies 1e-15 of the probability. It is
# widened in steps for a rare event, at most to where the density nears underflow.
FIRST_PANELS, REACH_STEP, MAX_REACH = Panels(reach=8.0, width=8.0), 4, 32.0
MIN_PANEL_WIDTH = 0.25  # A line then takes over 500 calls. A phi that needs more is not smooth.

_PILOT_LINES = 32  # Enough for the mean gap between two rules, which is needed only roughly.
_PILOT_SCALE = 1.25  # Rough spots in phi, as where a variance is clipped, lie mostly in the tails.
RELATIVE_ROUNDING = 1e-13  # That of the interpolation and the sums.
SINGLE_LINE_ACCURACY = Accuracy(0.0, 1e-12)  # With one line in all, accuracy costs nothing.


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
        return self.rotation.across(pilot_noise(Noise(self.rotation.remaining)))


def pilot_noise(noise: Noise) -> Array:
    """A few fixed points of the noise that remains, shape (lines, dim)."""
    uniforms = Seed(("pilot",)).generator().random((_PILOT_LINES if noise.dim else 1, noise.dim))
    return np.where(noise.mask, _PILOT_SCALE * special.ndtri(uniforms), uniforms)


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
        accuracy = accuracy if self.noise.dim else SINGLE_LINE_ACCURACY
        self.panels, self.error, self.accurate = _tuned_panels(lines, accuracy, min_width)
        self.cost = nodes = self.panels.nodes.size
        self.width = nodes * lines.width

    def evaluate(self, noise: Array) -> list[Array]:
        table = self._lines.table(self._lines.rotation.across(noise), self.panels.nodes)
        return [self.panels.integrals(table, digital=self._lines.digital)]


def _tuned_panels(lines: Lines, accuracy: Accuracy, min_width: float) -> tuple[Panels, float, bool]:
    """The panels, a bound on their error, and whether they meet the accuracy."""
    origins, panels = lines.pilot_origins(), FIRST_PANELS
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
        if truncation > allowed and panels.reach < MAX_REACH:
            panels = Panels(panels.reach + REACH_STEP, panels.width)
            values = panels.integrals(lines.table(origins, panels.nodes), digital=lines.digital)
        elif interpolation > allowed and panels.width > min_width:
            panels, values = finer, better
        else:
            error = interpolation + truncation + RELATIVE_ROUNDING * better.mean()
            return panels, float(error), bool(interpolation <= allowed)
