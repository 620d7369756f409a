"""Least squares on a basis that grows with the sample."""

import math
from collections.abc import Callable
from typing import final

from attrs import evolve, frozen

from estimand import MCLS, Budget, Estimate, Unsupported
from estimand.plugin import (
    Basis,
    Convergence,
    Estimator,
    Features,
    Nested,
    Problem,
    Recorded,
    Run,
    Sample,
    Sampler,
    Solver,
    checked_solver,
    checks,
    convergence_of,
    offers,
    resolve,
    until_accurate,
)

_GROWTHS: dict[str, Callable[[int], float]] = {
    "sqrt": math.isqrt,
    "near-linear": lambda size: size / math.log(max(size, 3)),
}
_POINTS_PER_TERM = 5  # With fewer, no sampling keeps the fit well conditioned.
_FIRST_SIZE = 1024


@final
@frozen(init=False)
class AdaptiveMCLS(Estimator):
    """`MCLS` on as many leading terms of a basis as the sample size affords.

    The MCLSA of Filipović, Glau, Nakatsukasa and Statti (2019), section 3.2. The fit improves as
    the sample grows, so the error falls faster than N^(-1/2). ``details["terms"]`` is the number
    that was used.

    Parameters
    ----------
    basis : Basis
        The terms to choose from, lowest degrees first. Its size is the most that will be used.
    growth : {"sqrt", "near-linear"} or callable, optional
        The number of terms for N points: sqrt(N), N / log(N), or ``growth(N)``. It is rounded down,
        and held to N / 5.
    sampler : Sampler or str, optional
        Near-linear growth stays well conditioned only under the default, `Weighted`.
    solver : Solver or str, optional
    """

    basis: Basis
    growth: str | Callable[[int], float]
    sampler: Sampler
    solver: Solver | str

    def __init__(
        self,
        basis: Basis | str,
        growth: str | Callable[[int], float] = "sqrt",
        sampler: Sampler | str = "weighted",
        solver: Solver | str = "auto",
    ) -> None:
        self.__attrs_init__(
            resolve("basis", basis, Basis),
            growth if callable(growth) else checks.one_of("growth", growth, _GROWTHS),
            resolve("sampler", sampler, Sampler),
            checked_solver(solver),
        )

    @property
    def ordered(self) -> bool:
        return not self.sampler.independent

    @property
    def convergence(self) -> Convergence:
        """That of the sampler, which is what remains once the basis has run out of terms."""
        return convergence_of(self.sampler)

    @property
    def consults_plugins(self) -> bool:
        """Whether the plugins choose the solver."""
        return self.solver == "auto"

    def estimate(self, problem: Problem, run: Run) -> Estimate:
        features, budget, spent = self.basis.bind(problem), run.budget, 0
        if not offers(features, Nested):
            raise Unsupported(
                f"The functions of {self.basis!r} have no order to grow in. Use a polynomial "
                "basis, such as Legendre, or use MCLS."
            )
        sample = Sample(problem, self.sampler, run.seed, features.leading(1))

        def fit(size: int, part: Run) -> Estimate:
            nonlocal spent
            terms = self._terms(size, features.size)
            method = MCLS(_Bound(features.leading(terms)), self.sampler, self.solver)
            found = part.estimate(problem, method)
            spent += found.evaluations
            return evolve(found, evaluations=spent, method=self)

        def afresh(size: int) -> Estimate:
            # The points' law changes with the terms, so no round can reuse another's.
            return fit(size, run.child(size, budget=Budget(size)))

        if isinstance(problem, Recorded):
            return fit(sample.fit(budget.n or len(problem)), run)
        if not budget.has_tolerance:
            return fit(sample.fit(budget.cap), run)
        if not self.sampler.independent and not (
            self.sampler.randomized and self.sampler.replicates > 1
        ):
            return fit(sample.fit(budget.cap), run)  # MCLS refuses a tolerance with no error bar.

        first, most = _FIRST_SIZE, self._terms(budget.cap, features.size)
        last = first
        while last < budget.cap and self._terms(last, features.size) < most:
            last *= 2
        if last > first and sample.fit(min(last, budget.cap)):
            growing = run.child(budget=evolve(budget, n=min(last, budget.cap)))
            found = until_accurate(growing, afresh, fit=sample.fit, first=first, rate=1.0)
            if found.converged or last >= budget.cap:
                return found
        # The terms have stopped growing, so one sample can now be extended.
        return fit(budget.cap, run)

    def _terms(self, size: int, most: int) -> int:
        growth = _GROWTHS[self.growth] if isinstance(self.growth, str) else self.growth
        wanted = checks.real(f"growth({size})", growth(size), minimum=0)
        return max(min(int(wanted), size // _POINTS_PER_TERM, most), 1)


@frozen(eq=False)
class _Bound(Basis):
    """Features that are already bound to the problem in hand."""

    features: Features

    def bind(self, problem: Problem) -> Features:
        return self.features
