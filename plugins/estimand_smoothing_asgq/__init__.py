"""Numerical smoothing and sparse grids, after Bayer, Ben Hammouda and Tempone (2022)."""

from estimand.plugin import Component, hookimpl
from estimand_smoothing_asgq.smoothing.smoothed import Smoothed

__all__ = ["Smoothed", "estimand_components"]


@hookimpl
def estimand_components() -> dict[str, type[Component]]:
    """Name the plugin's components."""
    return {"smoothed": Smoothed}
