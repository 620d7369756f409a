"""What ``solver="auto"`` means."""

from estimand.core.solver import Solver, System
from estimand.methods.least_squares.cg import CG, forms_gram, is_well_conditioned
from estimand.methods.least_squares.qr import MAX_QR_COLUMNS, QR
from estimand.support.registry import registry, resolve

WELL_CONDITIONED = 10.0  # The threshold on the condition number of Filipović et al., Figure 1.
# A matrix too large to store makes QR expensive, so CG is kept for longer. Past this condition
# number its passes, which grow in proportion, cost more than QR's one.
_MAX_CONDITION_UNSTORED = 100.0


def checked_solver(solver: Solver | str) -> Solver | str:
    """Validate a `solver` argument. Return "auto" unchanged, and otherwise a `Solver`.

    Parameters
    ----------
    solver : Solver or str
        The ``solver`` argument of a method. Anything else raises `InvalidInput`.

    Examples
    --------
    >>> from estimand.plugin import checked_solver
    >>> checked_solver("qr"), checked_solver("auto")
    (QR(), 'auto')
    """
    return "auto" if solver == "auto" else resolve("solver", solver, Solver)


def choose_solver(solver: Solver | str, system: System) -> Solver:
    """Return the solver for a system: `solver` itself, or for "auto" the plugins' choice.

    Parameters
    ----------
    solver : Solver or str
        A solver, its name, or "auto", which calls the hook ``estimand_choose_solver``.
    system : System
        The system that is to be solved. Choosing may take a pass over some or all of its rows.
    """
    if solver == "auto":
        solver = registry.hooks.estimand_choose_solver(system=system)
    return resolve("solver", solver, Solver)


def default_solver(system: System) -> Solver:
    """The built-in choice of a solver: `CG` if the condition number is at most 10, else `QR`.

    Parameters
    ----------
    system : System
        The system that is to be solved. `CG` reuses the work of measuring its condition number.

    Notes
    -----
    For a matrix too large to store, the paper takes the randomised extended Kaczmarz method. `CG`
    and `QR` both work without storing it, and are faster. If such a matrix also has too many
    columns for `CG` to form the normal equations, `QR` is expensive, so `CG` is chosen up to a
    condition number of 100. Beyond 8,192 columns, `CG` is always chosen.

    References
    ----------
    Filipović, Glau, Nakatsukasa and Statti (2019), *Weighted Monte Carlo with least squares and
    randomized extended Kaczmarz for option pricing*, Figure 1.
    """
    if system.columns > MAX_QR_COLUMNS:
        return CG()
    qr_is_expensive = not system.storable and not forms_gram(system)
    limit = _MAX_CONDITION_UNSTORED if qr_is_expensive else WELL_CONDITIONED
    return CG() if is_well_conditioned(system, limit) else QR()
