"""Least-squares Monte Carlo."""

from collections.abc import Sequence
from functools import partial
from typing import final

from attrs import evolve, frozen

import estimand as es
from estimand.plugin import (
    Basis,
    Convergence,
    Estimator,
    FittedPolicies,
    Problem,
    Run,
    Sampler,
    Solver,
    checked_solver,
    checks,
    convergence_of,
    resolve,
)
from estimand_lsm import _bounds as bounds
from estimand_lsm._american import DateExtrapolation
from estimand_lsm._bumped.policies import Policies
from estimand_lsm._pricing import Pricing
from estimand_lsm._trainer import Trainer

RULES = ("longstaff-schwartz", "tsitsiklis-van-roy")
MAX_NESTED = 2**24  # Outer or inner paths. Their product is the cost, so more is surely a slip.


@final
@frozen(init=False)
class LSM(Estimator):
    """Least-squares Monte Carlo, for a `Bermudan` or an `American` option.

    It fits an exercise policy by regression, and values the policy on new paths. That gives a lower
    bound on the price. Unless `upper` is true, the error bar leaves out what the policy loses
    against the best one.

    The estimate's ``details`` hold the fitted `Policy` as ``policy``, the ``lower`` bound, any
    ``upper`` bound, the regression's own ``in_sample`` estimate, and the number of ``training``
    paths. An `American` is extrapolated from a few Bermudan options, and the details are those of
    the one with the most ``dates``.

    Parameters
    ----------
    basis : Basis or str, optional
        Functions of the model's state. By default, the payoff and polynomials in the standardised
        state, with the prices sorted for `Best` and `Worst`. With the default basis and rule, the
        regression for a Black-Scholes call or put fits only its premium over the European value.
    sampler : Sampler or str, default "random"
        Draws the pricing paths. Training and the upper bound always use random paths.
    solver : Solver or str, optional
        The least-squares solver. By default the normal equations are solved, and any linearly
        dependent functions are dropped.
    rule : {"longstaff-schwartz", "tsitsiklis-van-roy"}, default "longstaff-schwartz"
        The first regresses realised cash flows, on the paths where exercise could pay. The second
        regresses the next date's estimated values, on all the paths.
    training : int, optional
        The number of paths that the policy is fitted on. By default ``n / 4``, kept between 2^12
        and 2^17, or as many as a tolerance needs.
    upper : bool, default False
        Whether to compute the duality upper bound too, so that the interval contains the price. A
        tolerance then applies to the whole interval.
    outer : int, optional
        The number of outer paths of the upper bound. By default ``n / 256``, kept between 512 and
        4,096, or as many as a tolerance needs.
    inner : int, optional
        The largest number of inner paths that start from one outer path on one date. By default
        ``sqrt(n)``, kept between 256 and 1,024, or as many as a tolerance needs.

    Notes
    -----
    Let X_ij be the state of path j on date i, f_i the discounted payoff, and psi the basis. The
    rule of Tsitsiklis and Van Roy, which is Algorithm 2.40 of the lecture notes, starts from
    ``V_mj = f_m(X_mj)`` on the last date m, and goes backwards::

        beta_i = argmin sum_j (V_(i+1)j - beta . psi(X_ij))^2
        V_ij = max(f_i(X_ij), beta_i . psi(X_ij))

    The mean of the values at time 0 is ``in_sample``. It is biased high, unless the basis grows
    with the sample. Longstaff and Schwartz regress the realised cash flow in place of V, and only
    where ``f_i > 0``. Either way, the policy exercises when ``f_i >= beta_i . psi``.

    References
    ----------
    Longstaff and Schwartz (2001), *Valuing American options by simulation: a simple least-squares
    approach*, Review of Financial Studies 14.

    Tsitsiklis and Van Roy (2001), *Regression methods for pricing complex American-style options*,
    IEEE Transactions on Neural Networks 12.

    Andersen and Broadie (2004), *Primal-dual simulation algorithm for pricing multidimensional
    American options*, Management Science 50.

    Examples
    --------
    >>> import estimand as es
    >>> from estimand_lsm import LSM
    >>> put = es.Bermudan(es.BlackScholes(36, 0.2, rate=0.06), es.Put(40), 1.0, dates=10)
    >>> low, high = es.estimate(put, LSM(upper=True), n=2**14, seed=1).interval
    >>> bool(low < es.exact(put) < high < low + 0.02)
    True
    """

    basis: Basis | None
    sampler: Sampler
    solver: Solver | str | None
    rule: str
    training: int | None
    upper: bool
    outer: int | None
    inner: int | None

    def __init__(
        self,
        basis: Basis | str | None = None,
        sampler: Sampler | str = "random",
        solver: Solver | str | None = None,
        *,
        rule: str = "longstaff-schwartz",
        training: int | None = None,
        upper: bool = False,
        outer: int | None = None,
        inner: int | None = None,
    ) -> None:
        self.__attrs_init__(
            None if basis is None else resolve("basis", basis, Basis),
            resolve("sampler", sampler, Sampler),
            None if solver is None else checked_solver(solver),
            checks.one_of("rule", rule, RULES),
            None if training is None else checks.whole("training", training, minimum=2),
            checks.flag("upper", upper),
            None if outer is None else checks.whole("outer", outer, minimum=32, maximum=MAX_NESTED),
            None if inner is None else checks.whole("inner", inner, minimum=1, maximum=MAX_NESTED),
        )
        if (outer or inner) and not upper:
            raise es.InvalidInput("outer and inner size the upper bound. Pass upper=True as well.")

    @property
    def convergence(self) -> Convergence:
        """That of the sampler, which draws the pricing paths."""
        return convergence_of(self.sampler)

    @property
    def consults_plugins(self) -> bool:
        """Whether the solver is left to the installed plugins' proposals."""
        return self.solver == "auto"

    def estimate(self, problem: Problem, run: Run) -> es.Estimate:
        if isinstance(problem, es.American):
            quick = evolve(self, upper=False, outer=None, inner=None)
            return bounds.for_each_payoff(
                problem, run, lambda one, own: DateExtrapolation(self, quick, one, own).estimate()
            )
        option = bounds.require_bermudan(self, problem)
        return bounds.for_each_payoff(
            option, run, lambda one, own: Pricing(self, one, own).estimate()
        )

    def policies(
        self, contract: Problem, bumped: Sequence[Problem], run: Run
    ) -> FittedPolicies | None:
        """Policies for a contract and for `bumped` copies of it, which give its derivatives."""
        if not isinstance(contract, es.Bermudan | es.American):
            return None
        return Policies(partial(Trainer, self), es.MonteCarlo(self.sampler), contract, bumped, run)
