"""The rule for a user's own phi, which may have kinks, jumps and several modes.

Each line's table is refined where phi proves rough. If the event has modes that lines along the
gradient would seldom reach, the space is divided into a cell for each mode, and each cell is
crossed by lines towards its own mode: the line sampling of reliability analysis.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
from attrs import evolve, frozen
from scipy import special

import estimand as es
from estimand.plugin import Array, Indices, Mode, Noise, Survey, survey
from estimand_smoothing_asgq._rules.panels import Panels
from estimand_smoothing_asgq._rules.tabulated import (
    FIRST_PANELS,
    MAX_REACH,
    MIN_PANEL_WIDTH,
    REACH_STEP,
    RELATIVE_ROUNDING,
    SINGLE_LINE_ACCURACY,
    Lines,
    pilot_noise,
)
from estimand_smoothing_asgq._smoothing.direction import Rotation
from estimand_smoothing_asgq._smoothing.rule import Accuracy, Outputs, Preintegral, Rule

# The search covers the leading coordinates: on paths, where the construction has put the important
# ones first, this many; and otherwise as many as keep its probes within about 64 MiB.
_SEARCHED_ON_PATHS, _SEARCHED = 32, 1024
# One line in 44 passes beyond a mode that lies this far from their axis, so a first sample sees it
# well. Where the event is common, a mode weighs no more than the lines that see it, and it matters
# only if a first sample may have none.
_HIDDEN_OFFSET, _HIDDEN_OFFSET_IF_COMMON = 2.0, 3.3
_MASS_SAFETY = 3.0  # A curved boundary may hold a few times the mass of its tangent half-space.
_MAX_CELLS = 64  # Each costs a line for every point.
_CENTRAL_SHARE = 2.0**-10  # Of the pilot's mean: it counts as one line of a first sample.
_PANEL_SHARE = 0.5  # Of the accuracy. Few panels on a line come near their limit.
# A few lines are also tabulated so finely that they show a spike of a hundredth of a standard
# deviation. A single line is all the work there is, and starts finer still.
_FINE_LINES, _SINGLE_LINE_WIDTH = 3, 2.0**-5


@frozen
class AnyPhiRule(Rule):
    """For a `Kink` that is not a function of a linear underlying."""

    def integrate(self, outputs: Outputs) -> Preintegral | None:
        if outputs.form is not None:
            return None
        (kink,) = outputs.functions
        lines = Lines.of(outputs, kink)
        plain = AnyPhi(_Cells(lines, [lines.rotation]), outputs._accuracy)
        if outputs._direction_setting != "auto" or not plain.noise.dim:
            return plain.checked()
        return _with_every_mode(outputs, plain, lines)


@frozen(eq=False)
class _Cells:
    """A line in each cell for every point. A single cell is the whole space.

    Attributes
    ----------
    lines : Lines
        It gives phi.
    rotations : list of Rotation
        One for each cell.
    distances : ndarray, shape (cells,), optional
        Those of the cells' modes. A point belongs to the mode whose half-space it is deepest in,
        or nearest to, so a line towards a mode enters its cell once and then stays.
    """

    lines: Lines
    rotations: list[Rotation]
    distances: Array | None = None

    def means(self, noise: Array, panels: Panels, accuracy: Accuracy) -> tuple[Array, Array, float]:
        """Each point's sum of the payoff's means, its error, and the payoff's size at the ends."""
        lines, cells = self.lines, len(self.rotations)
        directions = np.array([rotation.direction for rotation in self.rotations])
        origins = np.hstack([rotation.across(noise) for rotation in self.rotations])
        cell, starts = np.arange(cells).repeat(len(noise)), None
        if self.distances is not None and cells > 1:
            gains = 1 - directions @ directions.T + np.eye(cells)
            depths = origins.T @ directions.T - self.distances + self.distances[cell, np.newaxis]
            depths[np.arange(len(cell)), cell] = -math.inf
            starts = (depths / gains[cell]).max(axis=1)

        def phi(owners: Indices | slice, places: Array) -> Array:
            along = directions.T[:, cell[owners] if cells > 1 else [0], np.newaxis]
            points = origins[:, owners, np.newaxis] + along * places
            return lines.phi(points.reshape(len(points), -1).T).reshape(points.shape[1:])

        table, digital = phi(slice(None), panels.nodes), lines.digital
        both = panels.refined_integrals(table, phi, starts, accuracy, digital=digital)
        means, errors = np.reshape(both, (2, cells, -1)).sum(axis=1)
        return means, errors, cells * (1.0 if digital else float(np.abs(table[:, [0, -1]]).mean()))


class AnyPhi(Preintegral):
    """The sum of the payoff's means over one line in each cell. Call `checked` before use.

    Attributes
    ----------
    survey : Survey or None
        The modes, if they were sought.
    hidden_mass : float
        Roughly the least that a mode weighs, among those that needed cells; 0 without cells.
    has_far_mode : bool
        Whether a mode that matters lies beyond the reach of a first plain sample.
    undivided : AnyPhi
        The same along the gradient alone. It may be smoother, but reaches those modes only rarely.
    typical : float
        The mean on a few pilot lines.
    """

    name = "numerical"

    def __init__(self, cells: _Cells, accuracy: Accuracy, *, complement: bool = False) -> None:
        self._cells, self._complement, self._count = cells, complement, len(cells.rotations)
        self.noise, self.digital = Noise(cells.rotations[0].remaining), cells.lines.digital
        self.survey: Survey | None = None
        self.hidden_mass, self.undivided, self.typical = 0.0, self, 0.0
        self._accuracy = accuracy if self.noise.dim else SINGLE_LINE_ACCURACY
        self._pilot, self._checked, self.has_far_mode = pilot_noise(self.noise), False, False
        self._pilot[0] = self.noise.centre
        first = FIRST_PANELS if self.noise.dim else FIRST_PANELS._replace(width=_SINGLE_LINE_WIDTH)
        self._use(first)
        while self._truncation > self.allowed(self.typical) and self._panels.reach < MAX_REACH:
            self._use(self._panels._replace(reach=self._panels.reach + REACH_STEP))

    def allowed(self, value: float) -> float:
        """The error that the rule may make in a mean of this size."""
        return max(self._accuracy.absolute, self._accuracy.relative * value)

    def _means(self, noise: Array, panels: Panels) -> tuple[Array, Array, float]:
        absolute = _PANEL_SHARE * self.allowed(self.typical) / self._count
        accuracy = Accuracy(absolute, _PANEL_SHARE * self._accuracy.relative)
        return self._cells.means(noise, panels, accuracy)

    def _use(self, panels: Panels) -> None:
        """Start every line from these panels, and run the pilot on them."""
        self._values, errors, at_ends = self._means(self._pilot, panels)
        # The central line goes through the modes, and may be unlike any other.
        central = self._values[0] * (_CENTRAL_SHARE if self.noise.dim else 1.0)
        self._panels, self.typical = panels, float(self._values[1:].sum() / len(errors) + central)
        self._truncation = 4 * at_ends * special.ndtr(-panels.reach)  # Two tails, and doubled.
        rounding = RELATIVE_ROUNDING * (1.0 if self._complement else self.typical)
        self.error = float(errors[bool(self.noise.dim) :].mean() + self._truncation + rounding)
        self.cost = self._count * panels.nodes.size
        self.width = self._count * panels.nodes.size * self._cells.lines.width

    def checked(self) -> Self:
        """Compare a few lines with far finer tables: halving finds only what leaves some sign."""
        if self._checked:
            return self
        fine_panels = self._panels._replace(width=min(MIN_PANEL_WIDTH, self._panels.width / 2))
        fine = self._means(self._pilot[:_FINE_LINES], fine_panels)[0]
        while True:
            # The gap is judged against these lines' own size, and then scaled to a typical one's.
            size = max(self.typical, float(fine.mean()))
            gap = float(np.abs(fine - self._values[:_FINE_LINES]).mean())
            if gap <= self.allowed(size) or self._panels.width <= MIN_PANEL_WIDTH:
                break
            self._use(self._panels._replace(width=self._panels.width / 2))
        self.error += gap * (self.typical / size if gap <= self.allowed(size) and size else 1.0)
        self._checked = True
        return self

    def evaluate(self, noise: Array) -> list[Array]:
        means = self._means(noise, self._panels)[0]
        return [1 - means if self._complement else means]


def _with_every_mode(outputs: Outputs, plain: AnyPhi, lines: Lines) -> AnyPhi:
    """`plain`, if its lines see every mode that matters; otherwise a rule with a cell for each."""
    noise, gradient = outputs.problem.noise, lines.rotation.direction
    phi, mass = (
        partial(_of_normal_scores, lines.phi, noise),
        partial(Mode.mass, digital=lines.digital),
    )
    searched = min(noise.dim, _SEARCHED if outputs._paths is None else _SEARCHED_ON_PATHS)
    found = plain.survey = survey(
        phi, noise.normal[:searched], plain.allowed(plain.typical), digital=lines.digital
    )
    rest = np.zeros(noise.dim - searched)
    padded = (mode._replace(direction=np.append(mode.direction, rest)) for mode in found.modes)
    modes = sorted(padded, key=mass, reverse=True)
    offset = _HIDDEN_OFFSET_IF_COMMON if found.common else _HIDDEN_OFFSET
    hidden = [_MASS_SAFETY * mass(mode) for mode in modes if mode.offset_from(gradient) > offset]
    negligible = plain.allowed(max([plain.typical, *map(mass, modes)]))
    far = (mode for mode in modes if mode.distance > _HIDDEN_OFFSET_IF_COMMON)
    plain.has_far_mode = _MASS_SAFETY * sum(map(mass, far)) > negligible
    if sum(hidden) > negligible:
        leaders, left_out = _leaders(modes, offset, mass, negligible)
        normal = (True,) * noise.dim
        cells = _Cells(
            evolve(lines, phi=partial(_times, -1.0 if found.complement else 1.0, phi)),
            [Rotation(mode.direction, normal, keep_sign=True) for mode in leaders],
            np.array([mode.distance for mode in leaders]),
        )
        try:
            divided = AnyPhi(cells, outputs._accuracy, complement=found.complement).checked()
        except es.EvaluationError:
            pass  # Phi is not defined along the new lines, so the error must own up to the modes.
        else:
            divided.survey, divided.undivided = found, plain
            divided.has_far_mode = plain.has_far_mode
            divided.hidden_mass = max(min(hidden), negligible) / _MASS_SAFETY
            divided.error += left_out
            return divided
    plain.checked().error += sum(hidden)
    return plain


def _leaders(
    modes: list[Mode], offset: float, mass: Callable[[Mode], float], negligible: float
) -> tuple[list[Mode], float]:
    """The modes that get a cell, heaviest first, and a bound on those that no cell's lines see."""
    leaders: list[Mode] = []
    left_out = 0.0
    for mode in modes:
        near = (each for each in leaders if mode.direction @ each.direction > 0)
        if any(mode.offset_from(each.direction) <= offset for each in near):
            continue
        weight = _MASS_SAFETY * mass(mode)
        if leaders and (left_out + weight <= negligible or len(leaders) == _MAX_CELLS):
            left_out += weight
        else:
            leaders.append(mode)
    return leaders, left_out


def _of_normal_scores(phi: Callable[[Array], Array], noise: Noise, scores: Array) -> Array:
    """Phi where the leading coordinates have these normal scores, and the rest are central."""
    if scores.shape[1] < noise.dim:
        scores = np.pad(scores, ((0, 0), (0, noise.dim - scores.shape[1])))
    return phi(noise.from_scores(scores))


def _times(factor: float, phi: Callable[[Array], Array], points: Array) -> Array:
    return factor * phi(points)
