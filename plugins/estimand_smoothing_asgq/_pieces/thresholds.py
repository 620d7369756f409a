"""Pieces integrated along lines, whose direction a small pilot chooses."""

import copy

import numpy as np

from estimand.plugin import Array, Noise, Problem, counting
from estimand_smoothing_asgq._pieces.contract import Contract, varies_on_usual_points
from estimand_smoothing_asgq._pieces.intervals import means_along
from estimand_smoothing_asgq._pieces.lines import Block, ConditionalLines, Lines
from estimand_smoothing_asgq._smoothing.rule import Outputs, Preintegral
from estimand_smoothing_asgq._transform.pilots import pilot_points
from estimand_smoothing_asgq._transform.vanillas import Vanillas

# The direction's weight falls with time at one of these rates. The first suits levels that are met
# late, and the second those near the spot. The error changes slowly in between.
_DECAYS = (0.5, 2.0)
# The pilot's points come in pairs that share so many leading coordinates, which structured points
# integrate well. The gaps within the pairs then show the variance that decides the error.
_PILOT_PAIRS, _LEADING = 64, 4


class Thresholds(Preintegral):
    """A contract integrated along one direction, in which every price rises.

    The jumps are gone. What remains has kinks, where another date or asset sets a threshold.
    """

    name = "thresholds"
    cost = 2.0  # The further lines of each point, and the normal CDFs.
    _smooth = False

    def __init__(
        self, contract: Contract, lines: Lines, outputs: Outputs, controls: Vanillas | None = None
    ) -> None:
        self._contract, self._controls = contract, controls
        if controls is not None:
            self.name = f"{self.name}, with controls"
        self._has_corridor = contract.has_corridor
        self._use(lines)
        if "decay" not in outputs._decisions:
            outputs._decisions["decay"] = self._pilot()
        self._decay, self._near_the_money = outputs._decisions["decay"]

    def _use(self, lines: Lines) -> None:
        self._lines, self.noise = lines, Noise.normals(lines.dim)
        rows = max((len(each.cash) for each in self._contract.payments), default=1)
        self.width = lines.width + 2 * rows

    def _pilot(self) -> tuple[float, bool]:
        """The decay that leaves least to the later coordinates, and if every output then varies."""
        dim = self.noise.dim
        if not dim:
            return 0.0, True
        noise = pilot_points("decay", 2 * _PILOT_PAIRS, dim).T.copy()  # Shape (dim, points).
        leading = min(_LEADING, dim // 2)
        noise[:leading, _PILOT_PAIRS:] = noise[:leading, :_PILOT_PAIRS]
        with counting(2 * _PILOT_PAIRS), np.errstate(over="ignore", invalid="ignore"):
            along = self._lines.along(noise.T)
            values = np.array([self._means(along(each)) for each in _DECAYS])
            sizes = np.abs(values).max(axis=(0, 2))[:, np.newaxis]
            values /= np.where(sizes > 0, sizes, 1.0)
            gaps = np.square(values[..., :_PILOT_PAIRS] - values[..., _PILOT_PAIRS:]).sum(axis=2)
            best = int(np.argmin(gaps.sum(axis=1)))
        return _DECAYS[best], varies_on_usual_points(values[best])

    def moved_to(self, problem: Problem) -> "Thresholds | None":
        conditional = isinstance(self._lines, ConditionalLines)
        if not conditional or (lines := ConditionalLines.of(problem)) is None:
            return None
        moved = copy.copy(self)
        moved._use(lines)
        return moved

    def evaluate(self, noise: Array) -> list[Array]:
        lines = self._lines.along(noise)(self._decay)
        values = self._means(lines)
        return list(values if self._controls is None else values - self._controls(lines))

    def _means(self, lines: Block) -> Array:
        return lines.averaged(means_along(self._contract, lines))
