"""Stacked Monte Carlo: control variates that are learnt by cross-validation."""

from estimand.plugin import Component, hookimpl
from estimand_stacked._fitters import Fitter
from estimand_stacked._piecewise import PiecewiseLinear, TruncatedPolynomial
from estimand_stacked._proposals import estimand_propose_methods as estimand_propose_methods
from estimand_stacked._stacked import Stacked

__all__ = ["Fitter", "PiecewiseLinear", "Stacked", "TruncatedPolynomial"]


@hookimpl
def estimand_components() -> dict[str, type[Component]]:
    """Name the plugin's components."""
    return {
        "stacked": Stacked,
        "piecewise-linear": PiecewiseLinear,
        "truncated-polynomial": TruncatedPolynomial,
    }
