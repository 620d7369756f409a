"""Weighted sampling and growing bases: Filipović, Glau, Nakatsukasa and Statti (2019)."""

from estimand.plugin import Component, hookimpl
from estimand_weighted_sampling._adaptive import AdaptiveMCLS
from estimand_weighted_sampling._weighted import Weighted

__all__ = ["AdaptiveMCLS", "Weighted"]


@hookimpl
def estimand_components() -> dict[str, type[Component]]:
    """Name this plugin's components."""
    return {"weighted": Weighted, "adaptive-mcls": AdaptiveMCLS}
