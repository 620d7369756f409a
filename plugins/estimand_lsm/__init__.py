"""Bermudan options, bounded from both sides: least-squares Monte Carlo and the random tree."""

from estimand.plugin import Component, hookimpl
from estimand_lsm._lsm import LSM
from estimand_lsm._policy import Policy
from estimand_lsm._proposals import estimand_propose_methods as estimand_propose_methods
from estimand_lsm._tree import RandomTree

__all__ = ["LSM", "Policy", "RandomTree"]


@hookimpl
def estimand_components() -> dict[str, type[Component]]:
    """Name the plugin's components."""
    return {"lsm": LSM, "random-tree": RandomTree}
