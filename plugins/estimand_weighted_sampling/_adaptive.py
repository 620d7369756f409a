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
_FIRST_SIZE = 1024  # The stopping rule's usual first round; a smaller one gives a poor variance.
# While the basis grows, sizes are planned for this rate. The true one depends on the smoothness,
# and lies above the 1/2 of a fixed basis.
_GROWING_RATE = 1.0


@final
@frozen(init=False)
class AdaptiveMCLS(Estimator):
    """`MCLS` on a number of basis functions that grows with the sample.

    The fit improves as the number of points N grows, so the error falls faster than N^(-1/2).
    ``details["terms"]`` is the number of basis functions that were used.

    Parameters
    ----------
    basis : Basis or str
        The functions to choose from, lowest degrees first. No more are used than it has, so give it
        a high degree.
    growth : {"sqrt", "near-linear"} or callable, default "sqrt"
        The number of functions for N points: sqrt(N), N / log(N), or ``growth(N)``. It is rounded
        down, and is at most N / 5.
    sampler : Sampler or str, default "weighted"
        The source of the points. Near-linear growth stays well conditioned only with `Weighted`.
    solver : Solver or str, default "auto"
        The least-squares solver. "auto" chooses one for each fit, by its size and condition number.

    Notes
    -----
    With m functions, the standard error is about e_m / sqrt(N), where e_m is the root mean square
    of the weighted residual. Letting m grow with N makes e_m fall too.

    References
    ----------
    Filipović, Glau, Nakatsukasa and Statti (2019), *Weighted Monte Carlo with least squares and
    randomized extended Kaczmarz for option pricing*, arXiv:1910.07241, section 3.2, where it is
    called MCLSA.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> from estimand_weighted_sampling import AdaptiveMCLS
    >>> kink = es.Integral(lambda x: np.abs(x[:, 0] - 0.5), dim=1)
    >>> result = es.estimate(kink, AdaptiveMCLS(es.Legendre(200)), n=2500, seed=1)
    >>> print(f"{result.value:.3f}", result.details["terms"])
    0.250 50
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
        features, budget, evaluations = self.basis.bind(problem), run.budget, 0
        if not offers(features, Nested):
            raise Unsupported(
                f"The functions of {self.basis!r} have no order to grow in. Use a polynomial "
                "basis, such as Legendre, or use MCLS."
            )
        sample = Sample(problem, self.sampler, run.seed, features.leading(1))

        def run_mcls(size: int, child: Run) -> Estimate:
            nonlocal evaluations
            terms = self._terms(size, features.size)
            method = MCLS(_BoundBasis(features.leading(terms)), self.sampler, self.solver)
            found = child.estimate(problem, method)
            evaluations += found.evaluations
            return evolve(found, evaluations=evaluations, method=self)

        def fresh_round(size: int) -> Estimate:
            # The points' law changes with the terms, so no round can reuse another's.
            return run_mcls(size, run.child(size, budget=Budget(size)))

        if isinstance(problem, Recorded):
            return run_mcls(sample.fit(budget.n or len(problem)), run)
        if not budget.has_tolerance:
            return run_mcls(sample.fit(budget.cap), run)
        if not self.sampler.independent and not (
            self.sampler.randomized and self.sampler.replicates > 1
        ):
            return run_mcls(
                sample.fit(budget.cap), run
            )  # MCLS refuses a tolerance with no error bar.

        end = self._end_of_growth(budget.cap, features.size)
        if end > _FIRST_SIZE and sample.fit(min(end, budget.cap)):
            growing = run.child(budget=evolve(budget, n=min(end, budget.cap)))
            found = until_accurate(
                growing, fresh_round, fit=sample.fit, first=_FIRST_SIZE, rate=_GROWING_RATE
            )
            if found.converged or end >= budget.cap:
                return found
        # The terms have stopped growing, so one sample can now be extended.
        return run_mcls(budget.cap, run)

    def _end_of_growth(self, cap: int, available: int) -> int:
        """The first doubling of the sample at which the basis has as many terms as at the cap."""
        size, final_terms = _FIRST_SIZE, self._terms(cap, available)
        while size < cap and self._terms(size, available) < final_terms:
            size *= 2
        return size

    def _terms(self, size: int, available: int) -> int:
        growth = _GROWTHS[self.growth] if isinstance(self.growth, str) else self.growth
        wanted = checks.real(f"growth({size})", growth(size), minimum=0)
        return max(min(int(wanted), size // _POINTS_PER_TERM, available), 1)


@frozen(eq=False)
class _BoundBasis(Basis):
    """Features that are already bound to the problem in hand."""

    features: Features

    def bind(self, problem: Problem) -> Features:
        return self.features
