"""Most of the samples on coarse time grids, and few on the corrections."""

from typing import final

from attrs import evolve, frozen

from estimand.core.capabilities import Convergence, convergence_of
from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Problem
from estimand.core.result import Estimate
from estimand.core.stepping import stepping_of
from estimand.methods.estimate import MethodLike, as_estimator
from estimand.methods.time_steps.exact_steps import estimate_date_to_date
from estimand.methods.time_steps.grid_search import GridSearch


@final
@frozen(init=False)
class Multilevel(Estimator):
    """Multilevel Monte Carlo (Giles, 2008), with any method on each level.

    It estimates the value on a coarse time grid, and adds separate estimates of the differences
    between successively halved grids. The two grids of a difference follow the same Brownian
    motion, so the difference has a small variance and needs few points.

    If the option gives no `steps`, the continuous-time value is estimated, and `estimate` wraps
    your method in `Multilevel` for you. Grids are added until the bias is small. Richardson's
    extrapolation is applied if the differences shrink as the scheme's order predicts, and a bound
    on the remaining bias is part of the error bar. If the model has an exact scheme, no grid is
    refined: the only difference is that between the exact scheme and a cheap one.

    If the option gives its `steps`, the value on that grid is estimated. A problem with no time
    steps is passed to `method` unchanged.

    Parameters
    ----------
    method : Estimator, Sampler, Quadrature or str, optional
        The method that estimates the coarsest grid's value and each difference. By default plain
        Monte Carlo.

    Notes
    -----
    With P_l the payoff on the grid that is halved l times, and L the finest level,
    ``E[P_L] = E[P_0] + sum(E[P_l - P_(l-1)] for l in 1..L)``. If each later difference is at most
    r times the one before, the remaining bias is at most ``r / (1 - r)`` times the last difference.

    References
    ----------
    Giles, M. B. (2008). Multilevel Monte Carlo path simulation. Operations Research 56(3).

    Examples
    --------
    >>> import estimand as es
    >>> call = es.Option(es.BlackScholes(100, 0.2, scheme="euler"), es.Call(100), 1.0)
    >>> print(f"{es.estimate(call, es.Multilevel('sobol'), atol=0.005, seed=1):.1f}")
    8.0
    """

    method: Estimator

    def __init__(self, method: MethodLike = "monte-carlo") -> None:
        self.__attrs_init__(as_estimator(method))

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
        stepping = stepping_of(problem)
        halvings = 0 if stepping is None or stepping.open else stepping.coarsenings
        if stepping is None or not (stepping.open or halvings):
            estimate = run.estimate(problem, self.method)
            return evolve(estimate, method=Multilevel(estimate.method or self.method))
        if found := estimate_date_to_date(problem, self.method, run):
            return evolve(found[0], method=Multilevel(found[1]))
        weights = () if stepping.open else (0.0,) * halvings + (1.0,)
        coarsest = stepping.coarsened(halvings) if halvings else stepping
        search = GridSearch(problem, coarsest, self.method, run, weights=weights)
        estimate = search.estimate()
        return evolve(estimate, method=Multilevel(search.method))
