"""Numerical smoothing and sparse grids, after Bayer, Ben Hammouda and Tempone (2022)."""

from estimand.plugin import Component, hookimpl
from estimand_smoothing_asgq._grids.adaptive import AdaptiveSparseGrid
from estimand_smoothing_asgq._grids.smolyak import Smolyak
from estimand_smoothing_asgq._proposals import estimand_propose_methods as estimand_propose_methods
from estimand_smoothing_asgq._smoothing.declarations import LinearKink, PaysOnPaths
from estimand_smoothing_asgq._smoothing.rule import Outputs, Preintegral, Rule
from estimand_smoothing_asgq._smoothing.smoothed import Smoothed

__all__ = [
    "AdaptiveSparseGrid",
    "LinearKink",
    "Outputs",
    "PaysOnPaths",
    "Preintegral",
    "Rule",
    "Smolyak",
    "Smoothed",
]


@hookimpl
def estimand_components() -> dict[str, type[Component]]:
    """Name the plugin's components."""
    return {"smoothed": Smoothed, "asgq": AdaptiveSparseGrid, "smolyak": Smolyak}
