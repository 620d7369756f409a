"""Adaptive subdivision, and a double-exponential change of variable for singular ends."""

from estimand.plugin import Component, hookimpl
from estimand_subdivision._double_exponential import DoubleExponential
from estimand_subdivision._proposals import estimand_propose_methods as estimand_propose_methods
from estimand_subdivision._subdivision import Subdivision

__all__ = ["DoubleExponential", "Subdivision"]


@hookimpl
def estimand_components() -> dict[str, type[Component]]:
    """Name the plugin's components."""
    return {"subdivision": Subdivision, "double-exponential": DoubleExponential}
