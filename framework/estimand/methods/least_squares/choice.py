"""What ``solver="auto"`` means."""

from estimand.core.solver import Solver, System
from estimand.methods.least_squares.cg import CG, forms_gram, is_conditioned
from estimand.methods.least_squares.qr import MAX_COLUMNS, QR
from estimand.support.registry import registry, resolve

WELL_CONDITIONED = 10.0
_WORTH_ITERATING = 100.0  # Past this condition number, CG's passes cost more than the streamed QR.


def checked_solver(solver: Solver | str) -> Solver | str:
    """Return "auto", or the solver that a user gave as itself or by name."""
    return "auto" if solver == "auto" else resolve("solver", solver, Solver)


def choose_solver(solver: Solver | str, system: System) -> Solver:
    """Return `solver`, or for "auto" the plugins' first answer for this system."""
    if solver == "auto":
        solver = registry.hooks.estimand_choose_solver(system=system)
    return resolve("solver", solver, Solver)


def default_solver(system: System) -> Solver:
    """CG for a storable matrix whose condition number is at most 10, else QR.

    That much is Filipović, Glau, Nakatsukasa and Statti (2019), Figure 1. For a matrix too large to
    store they take REK. Both CG and QR here work without storing it, and are faster; QR is taken
    only if the condition number defeats CG.
    """
    patient = not system.storable and not forms_gram(system)
    ceiling = _WORTH_ITERATING if patient else WELL_CONDITIONED
    return CG() if system.columns > MAX_COLUMNS or is_conditioned(system, ceiling) else QR()
