"""SALT, the sequential L2 approximation of Gobet and Surana (2014), as a control variate."""

from estimand.plugin import Component, hookimpl
from estimand_salt._damped import DampedHermite, DampedLaguerre
from estimand_salt._learning import Step
from estimand_salt._naive import NaiveProjection
from estimand_salt._salt import SALT

__all__ = ["SALT", "DampedHermite", "DampedLaguerre", "NaiveProjection", "Step"]


@hookimpl
def estimand_components() -> dict[str, type[Component]]:
    """Name the plugin's components."""
    return {
        "salt": SALT,
        "naive-projection": NaiveProjection,
        "damped-hermite": DampedHermite,
        "damped-laguerre": DampedLaguerre,
    }
