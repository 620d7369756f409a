"""Adaptive importance sampling, for rare events, far options and narrow peaks."""

from estimand.plugin import Component, hookimpl
from estimand_importance._importance import Importance
from estimand_importance._proposals import estimand_propose_methods as estimand_propose_methods

__all__ = ["Importance"]


@hookimpl
def estimand_components() -> dict[str, type[Component]]:
    """Name this plugin's components."""
    return {"importance": Importance}
