"""Monte Carlo with least squares: Algorithms 1 and 3 of Filipović et al. (2019).

`_GrowingFit.advance` takes the paper's four steps. Its interval, (7) and (8), is in `error_bar`
beside ours, and its choice of a solver, Figure 1, is in `choice`.
"""

from typing import Any, final

from attrs import evolve, frozen

from estimand.core.basis import Basis, Features
from estimand.core.capabilities import Convergence, convergence_of
from estimand.core.diagnostics import Diagnostic, without
from estimand.core.estimator import Estimator, Run
from estimand.core.problem import Observation, Problem
from estimand.core.result import Estimate
from estimand.core.sampler import Sampler
from estimand.core.solver import Solver
from estimand.kernels.jit import Array
from estimand.methods.least_squares.choice import checked_solver, choose_solver
from estimand.methods.least_squares.error_bar import INTERVALS, fit_estimate
from estimand.methods.least_squares.surrogate import Surrogate
from estimand.methods.least_squares.systems import SampledSystem
from estimand.sampling.sample import Sample
from estimand.sampling.stopping import missed
from estimand.support import checks
from estimand.support.errors import InvalidInput
from estimand.support.registry import resolve

# The first round under a tolerance. A smaller one would seldom give a fit whose residuals can be
# trusted, and each further round solves the system again.
_FIRST_POINTS = 4096
_FIRST_POINTS_PER_TERM = 10


@final
@frozen(init=False)
class MCLS(Estimator):
    """Monte Carlo with least squares: fit a basis to the sample, and integrate the fit exactly.

    Parameters
    ----------
    basis : Basis or str
        The functions to fit. Their exact means under the problem's law must be known.
    sampler : Sampler or str, optional
        The source of the points, by default ``"random"``. If it gives the points weights, the fit
        is a weighted one, as in the paper's equation (4).
    solver : Solver or str, optional
        The solver of the least-squares problem. The default, ``"auto"``, takes `CG` if the problem
        is well conditioned and `QR` if not, unless a plugin chooses another.
    interval : {"auto", "leave-one-out", "in-sample", "paper"}, optional
        The residuals from which the error bar is computed. ``"in-sample"`` corrects the ordinary
        residuals for the degrees of freedom. ``"paper"`` is formulas (7) and (8), whose interval is
        too narrow below about 10^4 points. The default, ``"auto"``, is ``"leave-one-out"``, or
        ``"in-sample"`` if the fit is large and well conditioned.

    Notes
    -----
    Let ``V[i, j] = phi_j(x_i)`` be basis function j at point i, and f the problem's values at the
    points. The coefficients c minimise the Euclidean norm of ``V c - f``, and the estimate is
    ``sum_j c_j E[phi_j]``. Its error is that of Monte Carlo on the residual, and its bias is of
    order 1/n. If the basis is just the constant, this is plain Monte Carlo.

    The estimate's `details` hold the fit as a callable ``surrogate``, its ``coefficients``, their
    number ``terms``, the ``condition_number`` of V, the ``variance_reduction`` relative to plain
    Monte Carlo, the ``solver`` with its ``iterations``, and the ``interval`` that was used.

    References
    ----------
    Filipović, Glau, Nakatsukasa and Statti (2019), *Weighted Monte Carlo with least squares and
    randomized extended Kaczmarz for option pricing*, Algorithms 1 and 3, and Proposition 3.1.

    Examples
    --------
    >>> import numpy as np
    >>> import estimand as es
    >>> problem = es.Integral(lambda x: np.exp(x[:, 0]), 1)
    >>> result = es.estimate(problem, es.MCLS(es.Legendre(5)), n=2000, seed=1)
    >>> round(result.value, 6), result.error < 1e-7
    (1.718282, True)
    >>> result.details["surrogate"]([0.5]).round(4)
    array([1.6487])
    """

    basis: Basis
    sampler: Sampler
    solver: Solver | str
    interval: str

    def __init__(
        self,
        basis: Basis | str,
        sampler: Sampler | str = "random",
        solver: Solver | str = "auto",
        *,
        interval: str = "auto",
    ) -> None:
        self.__attrs_init__(
            resolve("basis", basis, Basis),
            resolve("sampler", sampler, Sampler),
            checked_solver(solver),
            checks.one_of("interval", interval, INTERVALS),
        )

    @property
    def ordered(self) -> bool:
        return not self.sampler.independent

    @property
    def convergence(self) -> Convergence:
        """That of the sampler."""
        return convergence_of(self.sampler)

    @property
    def consults_plugins(self) -> bool:
        """Whether the plugins choose the solver."""
        return self.solver == "auto"

    def estimate(self, problem: Problem, run: Run) -> Estimate:
        features = self.basis.bind(problem)
        size = features.means.size  # Asked for now, so that missing means are refused first.
        sample = Sample(problem, self.sampler, run.seed, features)
        points = sample.fit(run.budget.n or len(sample.recorded or ()) or run.budget.cap)
        if sample.recorded is not None and len(sample.recorded) <= size:
            raise InvalidInput(
                f"basis has {size:,} functions, but there are only {len(sample.recorded):,} "
                "observations. A fit needs more points than functions: use a smaller basis."
            )
        if points <= size:
            raise InvalidInput(
                f"basis has {size:,} functions, but n gives {points:,} points. A fit needs more "
                "points than functions: raise n, or use a smaller basis."
            )
        fit = _GrowingFit(self, sample, features, run)
        first = max(_FIRST_POINTS, _FIRST_POINTS_PER_TERM * size)
        estimate = sample.grow(run, fit.advance, first=first, least=size + 1, control=fit.fitted)
        if fit.solved or Diagnostic.TOLERANCE_MISSED not in estimate.diagnostics:
            return estimate
        # The stopping rule advises a larger n, on which the solver would stop short again.
        kept = without(estimate.warnings, Diagnostic.TOLERANCE_MISSED)
        why = "No tolerance is met until the solver converges."
        return missed(run.budget, evolve(estimate, warnings=kept), why)


class _GrowingFit:
    """One run of `MCLS`, which keeps its evaluations as the sample grows."""

    def __init__(self, method: MCLS, sample: Sample, features: Features, run: Run) -> None:
        self._method, self._sample, self._features, self._run = method, sample, features, run
        self._system: SampledSystem | None = None
        self._solver = method.solver
        self._discarded = 0  # The evaluations of earlier samples that could not be extended.
        self.solved = True  # Whether the solver converged in the latest round.

    def fitted(self, seen: Observation) -> Array:
        """The latest fit at a block's points, shape (n, outputs)."""
        features = self._features
        arguments = seen.noise if features.on_noise else features.select(seen.inputs)
        return features.combine(arguments, self._coefficients)

    def advance(self, size: int) -> Estimate:
        """Fit and integrate on `size` points, a usable size of the sample."""
        system, sample = self._system, self._sample.at_size(size)
        if system is None or sample is not system.sample:
            self._discarded += system.evaluations if system else 0
            system = self._system = SampledSystem(sample, self._features, self._run)
        if not sample.sampler.independent:
            system.retain()  # Each replicate's residuals are needed in full.
        # Steps 1 and 2: draw the points, and evaluate f and the basis as the solver reads them.
        system.extend(size)
        solver = choose_solver(self._solver, system)
        solution = solver.solve(system)  # Step 3: the problem (1), or (4) with weights.
        if system.kept() is not system:
            self._solver = solver  # Another would have to evaluate the dropped rows again.
        self._coefficients, self.solved = solution.coefficients, solution.converged
        # Step 4: the sum of c_j times the exact mean of phi_j.
        estimate = fit_estimate(system, solution, self._method.interval)
        coefficients = solution.coefficients.reshape(-1, *system.values.pooled().shape)
        details: dict[str, Any] = {
            **solution.details,
            **estimate.details,
            "surrogate": Surrogate(sample.problem, self._features, coefficients),
            "coefficients": coefficients,
            "terms": system.columns,
            "condition_number": solution.condition,
            "solver": solver,
            "iterations": solution.iterations,
        }
        return evolve(
            estimate,
            evaluations=self._discarded + system.evaluations,
            method=evolve(self._method, solver=solver),
            details=details,
        )
