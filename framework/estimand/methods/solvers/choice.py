"""What ``solver="auto"`` means."""

from estimand.core.registry import registry, resolve
from estimand.core.solver import Solver, System
from estimand.methods.solvers.cg import CG, condition_number
from estimand.methods.solvers.qr import MAX_COLUMNS, QR

WELL_CONDITIONED = 10.0


def checked_solver(solver: Solver | str) -> Solver | str:
    """Return "auto", or the solver that a user gave as itself or by name."""
    return "auto" if solver == "auto" else resolve("solver", solver, Solver)


def choose_solver(solver: Solver | str, system: System) -> Solver:
    """Return `solver`, or for "auto" the plugins' first answer for this system."""
    if solver == "auto":
        solver = registry.hooks.estimand_choose_solver(system=system)
    return resolve("solver", solver, Solver)


def default_solver(system: System) -> Solver:
    """CG for a storable matrix whose condition number is at most 10, else the streamed QR.

    Filipović, Glau, Nakatsukasa and Statti (2019), Figure 1.
    """
    if system.columns > MAX_COLUMNS:
        return CG()
    if system.storable and condition_number(system.pilot()) <= WELL_CONDITIONED:
        return CG()
    return QR()
