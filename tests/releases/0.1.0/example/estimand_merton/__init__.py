"""Merton's jump-diffusion, as a plugin for Estimand."""

from estimand.plugin import Component, hookimpl
from estimand_merton.model import Merton

__all__ = ["Merton"]


@hookimpl
def estimand_components() -> dict[str, type[Component]]:
    """Name this plugin's components."""
    return {"merton": Merton}
