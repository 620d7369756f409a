"""The paper's choice of solver."""

from typing import final

from attrs import evolve, frozen

from estimand.plugin import STORABLE_ENTRIES, Solution, Solver, System, checks, default_solver
from estimand_rek._kaczmarz import REK


@final
@frozen(init=False)
class PaperRule(Solver):
    """The choice among CG, QR and REK that Filipović et al. (2019) recommend.

    A matrix that can be stored goes to `CG` if its condition number is at most 10, and otherwise to
    `QR`. One that cannot goes to `REK`. ``details["chosen_solver"]`` says which ran.

    Parameters
    ----------
    storable_entries : int, default 10**8
        A matrix counts as storable if it has fewer entries than this. It can only be lowered.

    References
    ----------
    Filipović, Glau, Nakatsukasa and Statti (2019), *Weighted Monte Carlo with least squares and
    randomized extended Kaczmarz for option pricing*, arXiv:1910.07241, Figure 1.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> from estimand_rek import PaperRule
    >>> problem = es.Integral(lambda x: np.exp(x.sum(axis=1)), dim=2)
    >>> for rule in PaperRule(), PaperRule(storable_entries=1000):
    ...     result = es.estimate(problem, es.MCLS(es.Legendre(2), solver=rule), n=2000, seed=1)
    ...     print(type(result.details["chosen_solver"]).__name__)
    CG
    REK
    """

    storable_entries: int

    def __init__(self, *, storable_entries: int = STORABLE_ENTRIES) -> None:
        self.__attrs_init__(
            checks.whole("storable_entries", storable_entries, maximum=STORABLE_ENTRIES)
        )

    def solve(self, system: System) -> Solution:
        system.retain()  # A growing sample may come to need REK, which revisits every row.
        storable = system.rows * system.columns < self.storable_entries
        solver = default_solver(system) if storable else REK()
        solution = solver.solve(system)
        return evolve(solution, details={**solution.details, "chosen_solver": solver})
