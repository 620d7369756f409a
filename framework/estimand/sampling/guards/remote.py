"""Inputs whose laws put a little mass far from the rest, which a small sample would miss."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from attrs import evolve

from estimand.core.diagnostics import Diagnostic
from estimand.core.result import Estimate
from estimand.kernels.jit import Array

HITS = 8  # A sample that expects so many points in a set misses it once in 3,000 times.
# Tail probabilities 2^-k. A first sample sees those before the first here, and no run is made to
# take the 2^22 points that those after the last would need.
_TAILS = 2.0 ** -np.arange(7, 20)
_GAP = 4.0  # As a tail's probability halves, a law with a mean at most doubles its distance.


class HasRemoteMass(Protocol):
    """A problem that knows its inputs' laws."""

    @property
    def _remote_mass(self) -> float:
        """About the least probability of a part of a law that lies far from the rest; else 1."""


def remote_mass(quantile: Callable[[Array], Array]) -> float:
    """That probability for one law, from its quantile function, shape (n,) to (n,)."""
    values = quantile(np.concatenate([[0.25, 0.5, 0.75], _TAILS, 1 - _TAILS]))
    with np.errstate(over="ignore", invalid="ignore"):
        distances = np.abs(values[3:] - values[1]).reshape(2, -1)
        gaps = np.diff(distances) > _GAP * (distances[:, :-1] + (values[2] - values[0]))
    return float(_TAILS[1:][gaps.any(axis=0)].min(initial=1.0))


def minding_remote_mass(
    advance: Callable[[int], Estimate], mass: float
) -> Callable[[int], Estimate]:
    """Warn of a sample that is too small to be sure of hitting a set of this probability."""
    needed = round(HITS / mass)
    warning = Diagnostic.FEW_POINTS.warning(
        f"An input's law has a probability of about {mass:.1g} far from the rest, which fewer than "
        f"{needed:,} points can miss. Raise n."
    )

    def checked(size: int) -> Estimate:
        estimate = advance(size)
        return (
            evolve(estimate, warnings=(*estimate.warnings, warning)) if size < needed else estimate
        )

    return checked
