"""A proposal in the automatic method's race, and what its pilots project."""

import math

import numpy as np
from attrs import define

from estimand.core.budget import Budget
from estimand.core.capabilities import QUADRATURE
from estimand.core.diagnostics import Diagnostic
from estimand.core.proposal import Proposal
from estimand.core.result import Estimate
from estimand.sampling.stopping import error_ratio

# A pilot's error from 16 replicates is uncertain by a fifth, and by more if it is skewed.
_UNRANKED_HANDICAP = 1.5
_MIN_RATE = 0.1  # An error that rose by chance must not project an infinite amount of work.
_MAX_LOG_GROWTH = 200.0  # Far past any cap, and short of overflow.

# A grid's error can fall abruptly once it resolves the function, so after one pilot it is given a
# quadrature's best rate. One this many times worse than the leader has usually met a kink instead,
# and is given no more than a scrambled net could reach.
_FAR_BEHIND = 20
_RATE_WHEN_FAR_BEHIND = 1.5

_UNRELIABLE_PENALTY = 10.0  # An unreliable error bar wins only if it is an order of magnitude less.
_FEW_POINTS_PENALTY = 2.0  # That warning is common in a small pilot, and the full run clears it.
# An unreliable bar that already meets the tolerance usually needs one more round, which is about
# the work of a bar this many times too wide.
_UNRELIABLE_RATIO = 2.5


@define(eq=False)
class Candidate:
    """A proposal, with what its latest pilot showed.

    Attributes
    ----------
    proposal : Proposal
    pilot : Estimate or None
    size : int
        The cap under which that pilot ran.
    final : Estimate or None
        Its run on the user's whole budget.
    evaluations : int
        Those of the last pilot that ran towards a tolerance.
    error_ratio : float
        That pilot's error over the tolerance, with a penalty if the error is unreliable.
    observed_rate : float or None
        The rate of convergence between the last two such pilots.
    """

    proposal: Proposal
    pilot: Estimate | None = None
    size: int = 0
    final: Estimate | None = None
    evaluations: int = 0
    error_ratio: float = math.inf
    observed_rate: float | None = None

    @property
    def ranked(self) -> bool:
        """Whether its priority says how it compares with the others. The default does not."""
        return self.proposal.priority != 0

    def record(self, pilot: Estimate, budget: Budget) -> None:
        """Take in a pilot that ran towards the budget's tolerance."""
        ratio = error_ratio(budget, pilot, pilot.value)
        if Diagnostic.UNRELIABLE_ERROR in pilot.diagnostics:
            ratio = _UNRELIABLE_RATIO if ratio <= 1 else ratio * _UNRELIABLE_PENALTY
        if math.isfinite(self.error_ratio + ratio) and ratio > 0:
            growth = max(pilot.evaluations / self.evaluations, 2.0)
            self.observed_rate = math.log(self.error_ratio / ratio) / math.log(growth)
        self.error_ratio, self.evaluations = max(ratio, 1e-300), max(pilot.evaluations, 1)

    def work(self, leader: "Candidate | None" = None) -> float:
        """The projected work to meet the tolerance, in plain evaluations.

        Against a `leader`, a speculative method is given the best rate that it might yet show.
        """
        rate = self.proposal.rate
        if self.observed_rate is not None:
            # Two pilots measure a rate roughly, so the declared one keeps a third of the weight.
            rate = max((rate + 2 * self.observed_rate) / 3, _MIN_RATE)
        if leader is not None and self.proposal.speculative:
            if self.observed_rate is not None:
                rate = max(2 * self.observed_rate, rate)  # A grid's convergence accelerates.
            elif self.error_ratio > _FAR_BEHIND * leader.error_ratio:
                rate = max(_RATE_WHEN_FAR_BEHIND, rate)
            else:
                rate = QUADRATURE.best_rate
        log_growth = math.log(max(self.error_ratio, 1.0)) / rate
        return self.proposal.cost * self.evaluations * math.exp(min(log_growth, _MAX_LOG_GROWTH))

    def projected_error(self, pilot: Estimate, size: int, cap: int) -> float:
        """The error at the size `cap`, from a pilot of a fixed `size`, with its penalties."""
        # A method may spend more than it was given, on the least size of each level.
        decline: float = (max(size, pilot.evaluations) / cap) ** self.proposal.rate
        penalty = _penalty(pilot) * (1.0 if self.ranked else _UNRANKED_HANDICAP)
        return float(np.max(pilot.error)) * decline * penalty

    def inefficiency(self) -> float:
        """The work that just meets the tolerance at the rate 1/2, to compare converged pilots."""
        ratio = self.error_ratio * (1.0 if self.ranked else _UNRANKED_HANDICAP)
        return self.proposal.cost * self.evaluations * ratio**2


def _penalty(pilot: Estimate) -> float:
    """The factor on the error of a pilot of a fixed size, for its warnings."""
    kinds = set(map(Diagnostic.of, pilot.warnings))
    if kinds == {Diagnostic.FEW_POINTS}:
        return _FEW_POINTS_PENALTY
    return _UNRELIABLE_PENALTY if kinds else 1.0
