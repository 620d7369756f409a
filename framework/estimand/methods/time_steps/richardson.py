"""Extrapolation over halved time grids."""

import math
from typing import final

from attrs import evolve, frozen

from estimand.core.capabilities import Convergence, convergence_of
from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.core.stepping import Stepping, stepping_of
from estimand.methods.estimate import MethodLike, as_estimator
from estimand.methods.time_steps.bias_bound import richardson_weights
from estimand.methods.time_steps.exact_steps import estimate_date_to_date
from estimand.methods.time_steps.grid_search import GridSearch
from estimand.problems.combination import GridSum
from estimand.problems.transformed import restated
from estimand.support import checks
from estimand.support.errors import InvalidInput, Unsupported

MAX_LEVEL = 8  # The finest grid then has 256 times the steps of the coarsest.


@final
@frozen(init=False)
class Richardson(Estimator):
    """Richardson's extrapolation, which cancels the leading terms of the time-step bias.

    The option's `steps` give the finest grid. The result is a weighted sum of the values on that
    grid and on coarser ones, each with half the steps of the one before. The error bar leaves out
    the bias that remains. If the option gives no `steps`, the grids are chosen as in `Multilevel`,
    and the error bar includes that bias.

    Parameters
    ----------
    method : Estimator, Sampler, Quadrature or str, optional
        The method that estimates the weighted sum, by default plain Monte Carlo. It gets the sum as
        one problem, with every grid on the same Brownian motion. If it cannot take a sum, it is run
        on each grid separately.
    level : int, optional
        The number of terms that are cancelled, which is also the number of coarser grids. It is 1
        by default, and at most 8. The steps between any two dates must be a multiple of
        ``2**level``.
    order : float, optional
        The power p of the step's length in the leading term of the bias. By default it is the
        scheme's weak order. The next terms are taken to have the powers p + 1, p + 2, and so on.

    Notes
    -----
    Let V(N) be the value with N steps. If ``V(N) = V + c N**-p + ...``, then
    ``(2**p V(N) - V(N/2)) / (2**p - 1)`` has no term in ``N**-p``. For p = 1 this is
    ``2 V(N) - V(N/2)``. Each further level repeats the step, with p one higher.

    References
    ----------
    Bayer, C., Ben Hammouda, C. and Tempone, R. (2022). Numerical smoothing with hierarchical
    adaptive sparse grids and quasi-Monte Carlo methods for efficient option pricing, section 2.3.

    Examples
    --------
    >>> import estimand as es
    >>> call = es.Option(es.BlackScholes(100, 0.4, scheme="euler"), es.Call(100), 1.0, steps=8)
    >>> es.estimate(call, es.Richardson("sobol"), seed=1).details["weights"]
    (-1.0, 2.0)
    """

    method: Estimator
    level: int
    order: float | None

    def __init__(
        self, method: MethodLike = "monte-carlo", *, level: int = 1, order: float | None = None
    ) -> None:
        self.__attrs_init__(
            as_estimator(method),
            checks.whole("level", level, minimum=1, maximum=MAX_LEVEL),
            None if order is None else checks.real("order", order, minimum=0.05, maximum=16),
        )
        if isinstance(self.method, Richardson):
            raise InvalidInput("method is Richardson already. Raise its level instead.")

    @property
    def ordered(self) -> bool:
        return self.method.ordered

    @property
    def chooses_steps(self) -> bool:
        return True

    @property
    def convergence(self) -> Convergence:
        """That of the inner method."""
        return convergence_of(self.method)

    def estimate(self, problem: Problem, run: Run) -> Estimate:
        if isinstance(problem, GridSum):
            # An outer method has chosen the grids and their weights.
            estimate = run.estimate(problem, self.method)
            method = evolve(self, method=estimate.method or self.method)
            note = "the outer method's time grids replace the inner Richardson's"
            return evolve(estimate, method=method, notes=(*estimate.notes, note))
        if (stepping := stepping_of(problem)) is None:
            raise Unsupported(
                "Richardson removes time-step bias, and this problem has none that it can reach: "
                "it is simulated exactly, or has no time grid to halve. Use the inner method "
                "alone, or a model with a scheme, such as BlackScholes(..., scheme='euler')."
            )
        stepping = evolve(stepping, order=self.order or stepping.order)
        if found := estimate_date_to_date(problem, self.method, run):
            note = "the bias is measured against exact steps, so nothing is extrapolated"
            estimate, inner = evolve(found[0], notes=(*found[0].notes, note)), found[1]
        elif stepping.open:
            search = GridSearch(problem, stepping, self.method, run, richardson_level=self.level)
            estimate, inner = search.estimate(), search.method
        else:
            estimate, inner = self._extrapolate(problem, stepping, run)
        return evolve(estimate, method=evolve(self, method=inner, order=stepping.order))

    def _extrapolate(
        self, problem: Problem, stepping: Stepping, run: Run
    ) -> tuple[Estimate, Estimator]:
        if stepping.coarsenings < self.level:
            raise Unsupported(self._cannot_halve(stepping.counts))
        coarse = stepping.coarsened(self.level)
        weights = richardson_weights(stepping.order, self.level)
        terms = tuple(restated(problem, coarse.counts, grid) for grid in range(self.level + 1))
        try:
            estimate = run.estimate(GridSum(terms, weights), self.method)
            method, coupled = estimate.method or self.method, True
        except Unsupported:
            search = GridSearch(problem, coarse, self.method, run, weights=weights, coupled=False)
            estimate, method, coupled = search.estimate(), search.method, False
        details = {
            **estimate.details,
            "steps": tuple(sum(coarse.counts) << grid for grid in range(self.level + 1)),
            "weights": weights,
            "coupled": coupled,
            "order": stepping.order,
            "richardson_level": self.level,
        }
        note = f"Richardson's level {self.level} removes most of that bias"
        return evolve(estimate, details=details, notes=(*estimate.notes, note)), method

    def _cannot_halve(self, counts: tuple[int, ...]) -> str:
        unit = 2**self.level
        enough = [unit * math.ceil(count / unit) for count in counts]
        if len(counts) == 1:
            cure = f"steps={enough[0]}"
        elif len(counts) <= 8:
            cure = f"steps={enough}"
        else:
            cure = f"steps=[{max(enough)}] * {len(counts)}"
        return (
            f"Richardson's level {self.level} needs the steps up to each date to be a multiple of "
            f"{unit}, but one count is {next(count for count in counts if count % unit)}. Give "
            f"{cure}, or steps=None to have them chosen."
        )
