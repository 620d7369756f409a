"""Quasi-Monte Carlo: lattice rules, Sobol' and Halton points, with error bars from replicates."""

from estimand.plugin import Component, hookimpl
from estimand_lattice_qmc._cbc import LatticeRule, cbc
from estimand_lattice_qmc._halton import Halton
from estimand_lattice_qmc._sobol import Sobol

__all__ = ["Halton", "LatticeRule", "Sobol", "cbc"]


@hookimpl
def estimand_components() -> dict[str, type[Component]]:
    """Register the samplers."""
    return {"sobol": Sobol, "halton": Halton}
